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
from anisotile.formats import registry
from anisotile.formats.base.reader import Reader, Request, reading
from anisotile.formats.inputs.masks import apply_nodata_values
from anisotile.formats.inputs.sidecars import find_sidecars, is_plane
from anisotile.formats.registry import Format
from anisotile.storage.location import Damage, Location
from anisotile.storage.packed import unpacked
from anisotile.storage.remote import is_web

ZARR_ROOTS = ("zarr.json", ".zarray", ".zgroup")
GEO_EXTRA = 'run pip install ".[geo]" in the anisotile folder'


def is_zarr(file: Location) -> bool:
    if not file.remote:
        return any(os.path.isfile((file / name).path) for name in ZARR_ROOTS)
    refusals = []
    for name in ZARR_ROOTS:
        try:
            if ((file / name).read_if_present() or b"").lstrip().startswith(b"{"):
                return True
        except InputError as refusal:
            # A bucket that may not be listed answers "forbidden" for a key that is not there.
            refusals.append(refusal)
    if len(refusals) == len(ZARR_ROOTS):
        raise refusals[0]
    return False


def is_ndtiff(folder: Location) -> bool:
    with contextlib.suppress(InputError):
        for name in registry.NDTIFF_INDICES:
            with contextlib.suppress(OSError):
                # A web server may answer for any path with a page of its own.
                return (folder / name).head[4:5] == b"{" or not folder.remote
    return False


def identify(file: Location) -> Format | None:
    """The format by content, or None for a file of no known kind. A mere folder is an IsADirectoryError."""
    if file.name == registry.NDTIFF_INDICES[0]:
        return registry.NDTIFF
    if not file.remote:
        mode = os.stat(file.path).st_mode
        if stat.S_ISDIR(mode) and is_zarr(file):
            return registry.ZARR
        if stat.S_ISDIR(mode) and is_ndtiff(file):
            return registry.NDTIFF
        if not (stat.S_ISDIR(mode) or stat.S_ISREG(mode)):
            raise InputError(f"{file} is a pipe or a device. Save the image to a file first.")
        if stat.S_ISDIR(mode):
            raise IsADirectoryError(str(file))
        return registry.format_of(file.head)
    if ".zarr" in str(file).lower() and is_zarr(file):
        return registry.ZARR
    try:
        kind = registry.format_of(file.head)
    except (FileNotFoundError, IsADirectoryError, InputError):
        if is_zarr(file):
            return registry.ZARR
        if not registry.image_suffix(file.path) and is_ndtiff(file):
            return registry.NDTIFF
        raise
    # A web server may answer for a folder with a page that lists it.
    if kind or not is_web(file.path):
        return kind
    return registry.ZARR if is_zarr(file) else registry.NDTIFF if is_ndtiff(file) else None


def looks_like_image(path: str) -> bool:
    """Whether the content is that of an image, sound or not."""
    try:
        file = Location(path)
        return bool(identify(file) or registry.format_of(unpacked(file).head))
    except (OSError, ValueError, zlib.error, Damage, InputError):
        return False


def open_reader(request: Request) -> Reader:
    file, name = request.file, request.name
    with reading(name):
        try:
            kind = registry.GDAL if request.gdal_name else identify(file)
        except IsADirectoryError:
            if registry.format_named(name) is registry.ZARR:
                raise InputError(
                    f"{name} has no zarr metadata, so it is unfinished or damaged. "
                    "If a run was writing it, run the same command again."
                ) from None
            raise InputError(
                f"{name} is a folder, not an image. To read its files as one, set image.stack to Z or T."
            ) from None
        if kind is None and file.size == 0:
            raise Damage("it is empty")
        named = registry.format_named(name)
        if kind is None and (content := unpacked(file)).packed:
            kind = registry.format_of(content.head) or (registry.MRC if registry.load("mrc:fits")(content) else None)
            if kind and not kind.unpacks:
                raise InputError(f"{name} is gzipped, and its format cannot be read that way. Unpack it with gunzip.")
            request = replace(request, file=content) if kind else request
        if (named is registry.NETCDF and kind is registry.HDF5) or (
            named is not None and named in registry.MICROSCOPES and kind in (None, registry.GDAL)
        ):
            kind = named
        elif kind is None:
            kind = registry.MRC if registry.load("mrc:fits")(file) else registry.GDAL
        reader: Reader = registry.load(kind.reader)(request)
        if reader.series is None:
            reader.choose_series([None])
        if kind in (registry.GDAL, registry.NETCDF) or request.level is not None:
            return reader
        return _as_gdal_has_it(reader)


def _as_gdal_has_it(reader: Reader) -> Reader:
    """With the position and the mask that GDAL would take from its sidecars and its items."""
    if sidecars := find_sidecars(reader):
        if find_spec("rasterio") and is_plane(reader):
            from anisotile.formats.inputs.overlay import with_sidecars

            reader = with_sidecars(reader, sidecars)
        else:
            remedy = "" if find_spec("rasterio") else f" To use it, {GEO_EXTRA}."
            first = next(iter(sidecars.values()))
            reader.notices.append(
                Notice("sidecar-ignored", f"What {first.name} says about {reader.name} is ignored.{remedy}")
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
