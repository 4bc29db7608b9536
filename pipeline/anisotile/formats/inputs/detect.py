"""Recognises a file's format by its content, and opens it with that format's reader."""

import contextlib
import json
import os
import stat
import zlib
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

from anisotile.errors import InputError, Notice
from anisotile.formats import gdal, registry, tiff
from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.extras import how_to_install
from anisotile.formats.base.reader import ComplexValues, Reader, Request
from anisotile.formats.format import Format
from anisotile.formats.inputs.masks import apply_nodata_values
from anisotile.formats.inputs.overlay import with_sidecars
from anisotile.formats.inputs.sidecars import find_sidecars, is_plane
from anisotile.storage.location import Damage, Location
from anisotile.storage.packed import unpacked
from anisotile.storage.remote import is_web


def identify(file: Location) -> Format | None:
    """The format by content, or None for a file of no known kind. Any other folder raises IsADirectoryError."""
    if file.remote:
        return _identify_remote(file)
    mode = os.stat(file.path).st_mode
    if stat.S_ISREG(mode):
        return registry.format_of_file(file)
    if not stat.S_ISDIR(mode):
        raise InputError(f"{file} is a pipe or a device. Save the image to a file first.")
    if kind := registry.format_of_folder(file):
        return kind
    raise IsADirectoryError(str(file))


def _identify_remote(file: Location) -> Format | None:
    """A server does not say whether an address is a file or a folder, so the likelier is tried first."""
    for kind in registry.FORMATS:
        named = kind.is_folder and any(suffix in str(file).lower() for suffix in kind.suffixes)
        if named and kind.guess_can_open_folder(file):
            return kind
    try:
        found = registry.format_of_file(file)
    except (FileNotFoundError, IsADirectoryError, InputError):
        if found := registry.format_of_folder(file):
            return found
        raise
    # A web server may answer for a folder with a page that lists it.
    return found or (registry.format_of_folder(file) if is_web(file.path) else None)


def looks_like_image(path: str) -> bool:
    """Whether the content is that of an image, sound or not."""
    try:
        file = Location(path)
        return bool(identify(file) or registry.format_of_file(unpacked(file)))
    except (OSError, ValueError, zlib.error, Damage, InputError):
        return False


def open_reader(request: Request) -> Reader:
    with reading(request.name):
        kind, file = (gdal.FORMAT, request.file) if request.gdal_name else _choose_format(request)
        request = replace(request, file=file)
        try:
            reader = (
                kind.open(request) if kind else gdal.open_unrecognised(request, registry.format_named(request.name))
            )
        except ComplexValues:
            if not (request.as_intensity and kind is tiff.FORMAT and not file.packed):
                raise
            kind, reader = gdal.FORMAT, gdal.FORMAT.open(request)
        if reader.series is None:
            reader.choose_series([None])
        if kind is None or kind.sidecars == "nowhere" or request.level is not None:
            return reader
        return _as_gdal_has_it(reader, kind)


def _choose_format(request: Request) -> tuple[Format | None, Location]:
    """The format, and the file to read, which for a gzipped image is its content."""
    file, name, named = request.file, request.name, registry.format_named(request.name)
    try:
        kind = identify(file)
    except IsADirectoryError:
        if named and named.is_folder:
            raise InputError(
                f"{name} has no zarr metadata, so it is unfinished or "
                "damaged. If a run was writing it, run the same command again."
            ) from None
        raise InputError(
            f"{name} is a folder, not an image. Give one of its files. "
            "Or, to run them as one stack, use --set image.stack=Z, or T for time points."
        ) from None
    if kind is None and file.size == 0:
        raise Damage("it is empty")
    if kind is None and (content := unpacked(file)).packed and (kind := registry.format_of_file(content)):
        if not kind.reads_gzip:
            raise InputError(f"{name} is gzipped, and its format cannot be read that way. Unpack it with gunzip.")
        return kind, content
    return named if named and named.trusts_suffix and kind in (None, gdal.FORMAT) else kind, file


def _as_gdal_has_it(reader: Reader, kind: Format) -> Reader:
    """The reader with the position and the mask that GDAL would take from its sidecars and its items."""
    # A URL without the format's suffix is likely a service, which has no files beside it.
    searched = not reader.file.remote or (kind.sidecars == "anywhere" and registry.format_named(reader.file.name))
    if searched and (sidecars := find_sidecars(reader)):
        if find_spec("rasterio") and is_plane(reader):
            reader = with_sidecars(reader, sidecars)
        else:
            remedy = "" if find_spec("rasterio") else f" To use it, {how_to_install('geo')}."
            first = next(iter(sidecars.values()))
            reader.notices.append(
                Notice(
                    "sidecar-ignored",
                    f"The metadata in {first.name}, which belongs to {reader.name}, is ignored.{remedy}",
                )
            )
    apply_nodata_values(reader)
    return reader


def sidecar_record(file: Location) -> dict[str, Any] | None:
    """The run record beside an image whose format cannot hold one."""
    with contextlib.suppress(ValueError, OSError, InputError, RecursionError):
        note = json.loads((file + ".json").read_if_present() or b"null")
        # Other programs name their sidecars the same way.
        if isinstance(note, dict) and isinstance(note.get("config"), dict) and "anisotile" in json.dumps(note):
            return note
    return None
