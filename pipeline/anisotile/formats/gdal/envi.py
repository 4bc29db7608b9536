"""An ENVI header as the name of its image, which GDAL opens only by the file that has the pixels."""

import contextlib
import os
from dataclasses import replace

from anisotile.errors import InputError
from anisotile.formats import registry
from anisotile.formats.base.reader import Reader, Request
from anisotile.storage.location import Location

#: What the pixels' file has in place of `.hdr`.
SUFFIXES = ("", ".raw", ".img", ".dat", ".bil", ".bip", ".bsq", ".bin", ".cube", ".hyspex", ".envi")


def data_file(header: Location) -> Location | None:
    base = os.path.splitext(header.name)[0]
    for suffix in dict.fromkeys((*SUFFIXES, *map(str.upper, SUFFIXES))):
        data = header.parent / (base + suffix)
        with contextlib.suppress(OSError):
            if data != header and data.head:
                return data
    return None


def has_header(data: Location) -> bool:
    """Whether a file on disk holds the pixels of an ENVI header beside it."""
    for base in (data.path, os.path.splitext(data.path)[0]):
        for header in (Location(base + suffix) for suffix in (".hdr", ".HDR")):
            if os.path.isfile(header.path) and registry.format_of(header.head) is registry.ENVI:
                return data_file(header) == data
    return False


def read(request: Request) -> Reader:
    if (data := data_file(request.file)) is None:
        raise InputError(
            f"{request.name} is an ENVI header, but the file with its pixels is not beside it. "
            "Give that file as the input, or give it the header's name with .raw, .img, .dat or no suffix."
        )
    name = request.name.removesuffix(request.file.name) + data.name
    reader: Reader = registry.load(registry.GDAL.reader)(replace(request, file=data, name=name))
    return reader
