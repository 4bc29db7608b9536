"""The list of formats, and looking one up by a file's content or name."""

import os
import re

from anisotile.formats import gdal, mrc, netcdf, npy, tiff, zarr
from anisotile.formats.base import gdal_names
from anisotile.formats.format import Format
from anisotile.formats.gdal import envi, safe
from anisotile.formats.microscopy import bdv, czi, ims, lif, nd2, vendor
from anisotile.formats.pictures import jpeg, png, pnm
from anisotile.formats.tiff import ndtiff
from anisotile.storage.location import Location, suffix_among
from anisotile.storage.paths import last_name
from anisotile.storage.remote import public_name

#: The first format whose probe accepts a file opens it. GDAL comes last, since it accepts any HDF5 file.
FORMATS = (
    tiff.FORMAT,
    zarr.FORMAT,
    ndtiff.FORMAT,
    npy.FORMAT,
    png.FORMAT,
    jpeg.FORMAT,
    pnm.FORMAT,
    mrc.FORMAT,
    netcdf.FORMAT,
    czi.FORMAT,
    nd2.FORMAT,
    lif.FORMAT,
    ims.FORMAT,
    bdv.FORMAT,
    vendor.FORMAT,
    safe.FORMAT,
    envi.FORMAT,
    gdal.FORMAT,
)
WRITERS = {suffix: writer for kind in FORMATS for suffix, writer in kind.writers.items()}
CONTAINERS = {suffix: container for kind in FORMATS for suffix, container in kind.containers.items()}
_BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}


def format_of_file(file: Location) -> Format | None:
    return next((kind for kind in FORMATS if kind.guess_can_open(file)), None)


def format_of_folder(folder: Location) -> Format | None:
    return next((kind for kind in FORMATS if kind.guess_can_open_folder(folder)), None)


def format_named(path: str) -> Format | None:
    """The format that the suffix names. A final .gz is ignored."""
    return _BY_SUFFIX.get(image_suffix(_without_gz(path)))


def image_suffix(path: str) -> str:
    """The longest suffix of an image format that the name ends with, in lower case, or an empty string."""
    return suffix_among(path, _BY_SUFFIX)


def stem(path: str) -> str:
    """The name without its folder and its image suffix."""
    if gdal_names.is_gdal_name(path):
        path = gdal_names.file_name(public_name(path))
    name = last_name(_without_gz(path))
    suffix = image_suffix(name)
    return name[: -len(suffix)] if suffix else os.path.splitext(name)[0]


def _without_gz(path: str) -> str:
    return re.sub(r"(?i)\.gz$", "", public_name(path))
