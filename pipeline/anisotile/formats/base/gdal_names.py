"""GDAL's names for what is inside a file, such as `NETCDF:sst.nc:sst` and `/vsizip/scene.zip/B04.tif`."""

import os
import re
from dataclasses import dataclass
from importlib.util import find_spec

from anisotile.errors import InputError

_BEGINS = re.compile(r"/vsi\w+[/?]|vrt://|(?:[A-Z][A-Z0-9_]+|netcdf|netCDF):(?!//)")
_ON_A_SERVER = re.compile(r"/vsi(curl|s3|gs|az|adls|oss|swift|hdfs|webhdfs)|(https?|ftp)://")
_VARIABLE = re.compile(r"(?i)(NETCDF|ZARR):\"?")


@dataclass(frozen=True)
class GdalName:
    """A name, cut round the path of the file that it leads into."""

    before: str
    #: A path or URL. Where only GDAL can reach the file, the whole name.
    file: str
    after: str
    #: Whether `file` is the whole name.
    opaque: bool = False

    @property
    def variable(self) -> str | None:
        """The variable of a Dataset that it names, if it says nothing else. That needs no GDAL."""
        found = re.fullmatch(r'"?:"?/*([^:"]+)"?', self.after)
        return found[1] if found and _VARIABLE.fullmatch(self.before) else None

    @property
    def is_plain(self) -> bool:
        """Whether it means no more than its file does."""
        return not self.opaque and self.after in ("", '"') and bool(not self.before or _VARIABLE.fullmatch(self.before))


def is_gdal_name(path: str) -> bool:
    return bool(_BEGINS.match(path)) and not os.path.lexists(path)


def parse(name: str) -> GdalName:
    if found := re.fullmatch(r'(NETCDF:"|ZARR:")?(?:/vsicurl/)?(https?://[^"]*)(".*)?', name):
        return GdalName(found[1] or "", found[2], found[3] or "")
    if name.startswith("/vsis3/") and find_spec("s3fs"):
        return GdalName("", f"s3://{name.removeprefix('/vsis3/')}", "")
    if _ON_A_SERVER.search(name):
        return GdalName("", name, "", opaque=True)
    starts = [mark.end() for mark in re.finditer(r'/vsi\w+(?=/)/|^vrt://|[:"{,]', name)]
    starts += [mark.end() for mark in re.finditer(r"(?<=/)vsi\w+/", name)]
    ends = [mark.start() for mark in re.finditer(r'[/\\:"}?]|$', name)]
    for start, end in ((start, end) for start in sorted(set(starts)) for end in ends if end > start):
        path = os.path.expanduser(name[start:end])
        may_be_folder = name.startswith("ZARR:") and name[end : end + 1] not in ("/", "\\")
        if os.path.isfile(path) or (may_be_folder and os.path.isdir(path)):
            return GdalName(name[:start], path, name[end:])
    raise InputError(f"{name} does not exist, either as a file or as GDAL's name for a part of one. Check the path.")


def file_name(name: str) -> str:
    """A name for what it leads to: `sst.nc` for `NETCDF:sst.nc:sst`, and `B04.tif` within an archive."""
    words = re.split(r'[/\\:"{}?]+', name)
    return next((word for word in reversed(words) if "." in word), words[-1])
