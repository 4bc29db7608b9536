"""The images of a folder or glob."""

import glob
import os
import re
from contextlib import suppress

from anisotile.errors import Error, InputError, RunError
from anisotile.formats import registry
from anisotile.formats.base import gdal_names
from anisotile.formats.base.diagnosis import reading
from anisotile.formats.inputs.detect import looks_like_image
from anisotile.storage.location import Location
from anisotile.storage.paths import last_name, local_path, nearest_existing
from anisotile.storage.remote import filesystem, is_web, public_name, with_retries

#: These hold an image's overviews, mask or unfinished copy, and so look like images themselves.
SIDECARS = (".ovr", ".msk", ".aux", ".rrd", ".part", ".partial", ".tmp", "~")


def list_inputs(path: str) -> list[str] | None:
    """The images of a folder or glob in natural order, or None if the path is one image."""
    if gdal_names.is_gdal_name(os.fspath(path)):
        return None
    return list_images(Location(path), os.fspath(path))


def list_images(file: Location, path: str) -> list[str] | None:
    try:
        found = _remote_entries(file) if file.remote else _local_entries(local_path(path))
    except RunError as error:
        raise InputError(str(error)) from error
    except OSError as error:
        raise InputError(f"Cannot list {public_name(path)}: {error.strerror or error}. Check the path.") from error
    if found is None:
        return None
    images = [entry for entry in found if _is_input(entry, file.remote)]
    images = images if file.remote else _without_companions(images)
    if not images:
        raise InputError(f"{public_name(path)} is a folder or pattern with no image in it. Check the path.")
    return sorted(images, key=_natural_order)


def _without_companions(paths: list[str]) -> list[str]:
    """Of these images on disk, those that are not a part of another."""
    files = {Location(path): path for path in paths}
    parts: set[Location] = set()
    for path in filter(lambda path: os.path.isfile(local_path(path)), paths):
        # A new Location, so that the first bytes of every file do not stay in memory.
        file, named = Location(path), registry.format_named(path)
        for kind in [named] if named else registry.FORMATS:
            with suppress(Error), reading(path):
                parts.update(kind.companions(file, files))
    return [path for file, path in files.items() if file not in parts]


def _natural_order(path: str) -> tuple[list[str | int], str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path.casefold()))], path


def _is_input(path: str, remote: bool) -> bool:
    name = last_name(path)
    if name.startswith(".") or name.lower().endswith(SIDECARS):
        return False
    return bool(registry.format_named(name)) or (not remote and looks_like_image(path))


def _local_entries(path: str) -> list[str] | None:
    if os.path.isdir(path):
        named = registry.format_named(path)
        if (named and named.is_folder) or registry.format_of_folder(Location(path)):
            return None
        return [os.path.join(path, name) for name in os.listdir(path)]
    if os.path.lexists(path) or not glob.has_magic(path):
        return None
    # Brackets in the name of a folder that exists are part of the name.
    folder = nearest_existing(path)
    pattern = path[len(folder) :]
    literal = pattern.replace("[", "[[]")
    found = glob.glob(glob.escape(folder) + pattern, recursive=True)
    found = found or glob.glob(glob.escape(folder) + literal, recursive=True)
    return found if found or re.search(r"[*?]", pattern) else None


def _remote_entries(file: Location) -> list[str] | None:
    if is_web(file.path):
        return None
    fs, key = filesystem(file.path, file.settings)
    if re.search(r"[*?]", key):
        names = with_retries(lambda: fs.glob(key), file.path)
    else:
        is_folder = not registry.image_suffix(key) and with_retries(lambda: fs.isdir(key), file.path)
        if not is_folder or registry.format_of_folder(file):
            return None
        names = with_retries(lambda: fs.ls(key, detail=False), file.path)
    return [fs.unstrip_protocol(name) for name in names]
