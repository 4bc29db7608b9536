"""NetCDF 3 and 4."""

import re
from importlib.util import find_spec

from anisotile.errors import Notice
from anisotile.formats.base.extras import how_to_install
from anisotile.formats.base.reader import Reader, Request
from anisotile.formats.format import Format
from anisotile.formats.gdal.reader import GdalReader
from anisotile.formats.netcdf.reader import NetcdfReader
from anisotile.formats.netcdf.writer import NetcdfContainer, NetcdfWriter
from anisotile.storage.location import Location, suffix_among


def _guess_can_open(file: Location) -> bool:
    """NetCDF-4 is HDF5, and does not always have its own marks near the start."""
    if re.match(rb"CDF[\1\2\5]|\x89HDF.*(_NCProperties|_Netcdf4Dimid)", file.head, re.DOTALL):
        return True
    return file.head.startswith(b"\x89HDF") and bool(suffix_among(file.path, FORMAT.suffixes))


def _open(request: Request) -> Reader:
    # An installation of release 0.1.0 has GDAL alone.
    if not find_spec("netCDF4") and find_spec("rasterio"):
        reader = GdalReader(request)
        reader.notices.append(
            Notice(
                "netcdf-through-gdal",
                f"{request.name} is read through GDAL, which takes dates for bands and may take a mask for the image. "
                f"To read it as xarray does, {how_to_install('geo')}.",
            )
        )
        return reader
    return NetcdfReader(request)


FORMAT = Format(
    _open,
    _guess_can_open,
    writers=dict.fromkeys(NetcdfWriter.suffixes, NetcdfWriter),
    containers=dict.fromkeys(NetcdfWriter.suffixes, NetcdfContainer),
    other_suffixes=(".nc4", ".cdf"),
    sidecars="nowhere",
)
