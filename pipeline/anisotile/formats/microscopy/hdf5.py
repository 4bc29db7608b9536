"""Which of the formats that are built on HDF5 a file is in."""

import contextlib
import re
from importlib.util import find_spec

from anisotile.formats import registry
from anisotile.formats.base.reader import Reader, Request

IMARIS = "microscopy.ims:ImsReader"


def read(request: Request) -> Reader:
    reader: Reader = registry.load(_microscope_reader(request) or registry.GDAL.reader)(request)
    return reader


def _microscope_reader(request: Request) -> str | None:
    """The names of the first groups are nearly always at the start, which saves opening the file."""
    head = request.file.head
    if b"ImarisDataSet" in head or registry.image_suffix(request.name) == ".ims":
        return IMARIS
    if b"resolutions\0" in head and b"subdivisions" in head:
        return registry.BDV.reader
    if not find_spec("h5py"):
        return None
    with contextlib.suppress(OSError, RuntimeError, KeyError):
        files = registry.load("microscopy.volumes:Files")(request.name)
        root = files[request.file]
        if "DataSet/ResolutionLevel 0" in root:
            return IMARIS
        if any(re.fullmatch(r"s\d\d+", str(name)) and f"{name}/resolutions" in root for name in root):
            return registry.BDV.reader
    return None
