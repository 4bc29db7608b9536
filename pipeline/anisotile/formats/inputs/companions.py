"""Files that make up one image between them, and so count once in a folder or glob."""

import contextlib
import os
import re

from anisotile.errors import Error
from anisotile.formats import registry
from anisotile.formats.base.reader import Request
from anisotile.formats.inputs.detect import is_ndtiff, open_reader
from anisotile.storage.location import Location

#: Micro-Manager goes on in `name_1`, `name_2` and so on when a file reaches 4 GB.
CONTINUED = re.compile(r"(.*(?:MMStack.*|NDTiffStack))_\d+(\.ome\.tif|\.tif)")


def without_companions(paths: list[str]) -> list[str]:
    """Of these images on disk, those that are not a part of another."""
    files = {Location(path): path for path in paths}
    parts: set[Location] = set()
    for file in files:
        with contextlib.suppress(OSError, Error):
            parts.update(_parts(file, files))
    return [path for file, path in files.items() if file not in parts]


def _parts(file: Location, listed: dict[Location, str]) -> list[Location]:
    """The files that this one stands for; or itself, if another in the list stands for it."""
    if continued := CONTINUED.fullmatch(file.name):
        first = file.parent / "".join(continued.groups())
        return [file] if first in listed and _continues(file, first) else []
    if registry.image_suffix(file.name) or not os.path.isfile(file.path):
        return []
    kind = registry.format_of(file.head)
    if kind is registry.BDV:
        return list(registry.load("microscopy.bdv:data_files")(file))
    return [file] if kind is registry.ENVI and registry.load("gdal.envi:data_file")(file) in listed else []


def _continues(file: Location, first: Location) -> bool:
    if "NDTiffStack" in file.name:
        return is_ndtiff(file.parent)
    reader = open_reader(Request(file, str(file), None, 2**62))
    return len(reader.series or ()) == 1 and first.path in reader.parts()
