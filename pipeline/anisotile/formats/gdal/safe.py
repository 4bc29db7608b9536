"""A Sentinel-1 product as it is downloaded: a `.SAFE` folder, or the zip that holds one."""

import os
import re
import zipfile
from contextlib import suppress
from dataclasses import replace

from anisotile.formats.base.gdal_names import GdalName
from anisotile.formats.base.reader import Reader, Request
from anisotile.formats.format import Format
from anisotile.formats.gdal.reader import GdalReader, NotOpened
from anisotile.storage.location import Damage, Location, Stream

_MANIFEST = "manifest.safe"
#: Sentinel-2's products have such a manifest too, but no such folder.
_MEASUREMENT = re.compile(r"((?:[^/]+/)?)measurement/s1[^/]*\.tiff?")


def _is_product(folder: Location) -> bool:
    if folder.remote and not folder.name.upper().endswith(".SAFE"):
        return False
    with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return b"sentinel-1" in (folder / _MANIFEST).head.lower()
    return False


def _is_zipped_product(file: Location) -> bool:
    # The first entry has the product's name, so a download that was cut short is recognised too.
    return file.head.startswith(b"PK\3\4") and bool(re.match(rb"S1\w+\.SAFE/", file.head[30:]) or _zipped_folder(file))


def _zipped_folder(file: Location) -> re.Match[str] | None:
    """Its first group is the product's folder within the zip."""
    source = Stream(file) if file.remote else file.path
    with suppress(zipfile.BadZipFile, NotImplementedError, ValueError), zipfile.ZipFile(source) as archive:
        return next(filter(None, map(_MEASUREMENT.fullmatch, archive.namelist())), None)
    return None


def _open(request: Request) -> Reader:
    file = request.file
    if os.path.isdir(file.path) or (file.remote and _is_product(file)):
        try:
            return GdalReader(replace(request, file=file / _MANIFEST))
        except NotOpened as error:
            raise Damage(
                "GDAL finds no measurement file in it that has both its annotation and its calibration file"
            ) from error
    if not (found := _zipped_folder(file)):
        raise Damage("its list of files is missing, or names no measurement")
    return GdalReader(replace(request, gdal_name=GdalName("/vsizip/{", file.path, f"}}/{found[1]}{_MANIFEST}")))


FORMAT = Format(_open, _is_zipped_product, _is_product, sidecars="nowhere")
