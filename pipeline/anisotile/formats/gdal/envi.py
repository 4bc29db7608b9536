"""An ENVI header as the name of its image, which GDAL opens only by the file that has the pixels."""

import contextlib
import os
from collections.abc import Collection
from dataclasses import replace

from anisotile.errors import InputError
from anisotile.formats.base.reader import Reader, Request
from anisotile.formats.format import Format, starts_with
from anisotile.formats.gdal import open_unrecognised
from anisotile.storage.location import Location

#: What the pixels' file has in place of `.hdr`.
SUFFIXES = ("", ".raw", ".img", ".dat", ".bil", ".bip", ".bsq", ".bin", ".cube", ".hyspex", ".envi")
_is_header = starts_with(rb"ENVI\s*\n")


def _data_file(header: Location) -> Location | None:
    base = os.path.splitext(header.name)[0]
    for suffix in dict.fromkeys((*SUFFIXES, *map(str.upper, SUFFIXES))):
        data = header.parent / (base + suffix)
        with contextlib.suppress(OSError):
            if data != header and data.head:
                return data
    return None


def _has_header(data: Location) -> bool:
    """Whether a file on disk holds the pixels of an ENVI header beside it."""
    for base in (data.path, os.path.splitext(data.path)[0]):
        for header in (Location(base + suffix) for suffix in (".hdr", ".HDR")):
            if os.path.isfile(header.path) and _is_header(header):
                return _data_file(header) == data
    return False


def _guess_can_open(file: Location) -> bool:
    return _is_header(file) or (not file.remote and _has_header(file))


def _open(request: Request) -> Reader:
    if not _is_header(request.file):
        return open_unrecognised(request)
    if (data := _data_file(request.file)) is None:
        raise InputError(
            f"{request.name} is an ENVI header, but the file with its pixels is not beside it. "
            "Give that file as the input, or name it like the header, with .raw, .img, .dat or no suffix."
        )
    name = request.name.removesuffix(request.file.name) + data.name
    return open_unrecognised(replace(request, file=data, name=name))


def _companions(file: Location, listed: Collection[Location]) -> list[Location]:
    return [file] if _is_header(file) and _data_file(file) in listed else []


FORMAT = Format(_open, _guess_can_open, sidecars="nowhere", companions=_companions)
