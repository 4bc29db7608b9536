"""Files beside an image, on disk or behind a URL, in which GIS programs keep its position, nodata value or mask."""

import os
import re

from anisotile.errors import InputError
from anisotile.formats.base.reader import Reader
from anisotile.formats.tiff.filesets import is_tiff
from anisotile.storage.location import Location
from anisotile.storage.threads import in_order

#: Most .aux.xml files hold only statistics.
MATTERS = re.compile(
    rb"<(SRS|GeoTransform|GCPList|NoDataValue|Scale|Offset|Description|CategoryNames)\b|domain=.RPC|NODATA_VALUES"
    # A column of text in an attribute table, and items that mark a band of flags.
    rb"|<Type[^>]*>2</Type>|key=.flag_(values|masks)"
)
#: The names that sidecars have beside a file called a.tif.
WORLD, TABLE, RPB, RPC, NOTES, MASK = "a.tfw", "a.tab", "a.rpb", "a_rpc.txt", "a.tif.aux.xml", "a.tif.msk"


def is_plane(reader: Reader) -> bool:
    """Whether GDAL would see all of the image, so that a sidecar can describe it."""
    return set(reader.info.axes) <= set("YXS")


def find_sidecars(reader: Reader) -> dict[str, Location]:
    """Those that exist, by their kind. Over a network, only those that could matter are asked for."""
    file = reader.file
    if file.remote:
        if not is_plane(reader):
            return {}
    elif not os.path.isfile(file.path):
        return {}
    whole = file.without(".gz") if file.packed else file
    suffix = os.path.splitext(whole.name)[1]
    wanted = [(MASK, whole + ".msk"), (NOTES, whole + ".aux.xml")]
    if not (file.remote and reader.meta.geo and reader.meta.geo.transform):
        endings = {f"{suffix[:2]}{suffix[-1:]}w": WORLD, f"{suffix}w": WORLD, ".wld": WORLD}
        endings |= {".tab": TABLE, ".rpb": RPB, "_rpc.txt": RPC}
        base = whole.without(suffix)
        wanted += [(kind, base + case(end)) for end, kind in endings.items() for case in (str.lower, str.upper)]
    answers = in_order(lambda entry: _is_sidecar(*entry, file), wanted, file.threads(0))
    found: dict[str, Location] = {}
    for (kind, sidecar), there in zip(wanted, answers, strict=True):
        if there:
            found.setdefault(kind, sidecar)
    return found


def _is_sidecar(kind: str, sidecar: Location, image: Location) -> bool:
    """The content decides, since some web servers answer any address with a page, or with the image."""
    if not (sidecar.remote or os.path.isfile(sidecar.path)):
        return False
    try:
        head = sidecar.head
    except (FileNotFoundError, IsADirectoryError, InputError):
        # A bucket that may not be listed answers "forbidden" for a key that is not there.
        return False
    if kind == MASK:
        return is_tiff(sidecar) and head != image.head
    if kind == NOTES:
        return b"<PAMDataset" in head and bool(MATTERS.search(sidecar.read()))
    starts = {
        WORLD: rb"\s*[-+.\d]",
        TABLE: rb"(?is)\s*!table.*raster",
        RPB: rb"(?is).*lineOffset",
        RPC: rb"(?is).*LINE_OFF",
    }
    return bool(re.match(starts[kind], head))
