"""The formats. A format's module is imported only when a file needs it."""

import re
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from anisotile.storage.remote import public_name


@dataclass(frozen=True)
class Format:
    """How a format is recognised, and where its reader and writers are."""

    #: Matches the first bytes of such a file; None if the format is not recognised that way.
    signature: bytes | None
    #: As "module:name" under `formats`, a callable that takes a `Request` and gives a `Reader`.
    reader: str
    #: The same for the `FileWriter` of each suffix.
    writers: dict[str, str]
    #: Further suffixes that mark a file as meant to be an image.
    suffixes: str = ""
    #: Whether its reader needs only the file's bytes, and so can be given the content of a gzip file.
    unpacks: bool = False


def _each(suffixes: str, writer: str) -> dict[str, str]:
    return dict.fromkeys(suffixes.split(), writer)


_TIFF_WRITERS = _each(".tif .tiff .ome.tif .ome.tiff", "tiff.writing.writer:choose")
_ZARR_WRITERS = {".ome.zarr": "zarr.ome.writer:NgffWriter", ".zarr": "zarr.plain:choose"}
#: An XML's first element, after any declaration and comments.
_BDV = rb"(\xef\xbb\xbf)?(?>\s*(<\?.*?\?>|<!--.*?-->))*\s*<SpimData\b"
#: The file that marks an NDTiff folder, in versions 3 and 2.
NDTIFF_INDICES = ("NDTiff.index", "Full resolution/NDTiff.index")
_GDAL = (
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51|\s*(<\?xml[^>]*>\s*)?<VRTDataset|EHFA_|NITF0"
    rb"|GIF8[79]a|RIFF.{4}WEBP"
)
_SLIDES = ".svs .ndpi .scn .qptiff .btf .lsm"

TIFF = Format(rb"II[*+]\0|MM\0[*+]", "tiff.reader:TiffReader", _TIFF_WRITERS, _SLIDES, unpacks=True)
ZARR = Format(None, "zarr.reader:ZarrReader", _ZARR_WRITERS)
MRC = Format(rb".{208}MAP[ \0]", "mrc:MrcReader", _each(".mrc", "mrc:MrcWriter"), ".mrcs .rec .st .ali", unpacks=True)
PNG = Format(rb"\x89PNG\r\n\x1a\n", "pictures.png:PngReader", _each(".png", "pictures.png:PngWriter"), unpacks=True)
JPEG = Format(
    rb"\xff\xd8\xff", "pictures.jpeg:JpegReader", _each(".jpg .jpeg", "pictures.jpeg:JpegWriter"), unpacks=True
)
VENDOR = Format(rb"OLYMPUSRAW", "microscopy.vendor:refuse", {}, ".ims .oir .oib .vsi")
#: Their suffix outweighs GDAL's claim: an old ND2 file begins as JPEG 2000 does.
MICROSCOPES = (
    Format(rb"ZISRAWFILE", "microscopy.czi:CziReader", {}, ".czi"),
    Format(rb"\xda\xce\xbe\x0a", "microscopy.nd2:Nd2Reader", {}, ".nd2"),
    Format(rb"\x70\0\0\0.{4}\x2a.{4}(<\0)?L\0M\0S\0", "microscopy.lif:LifReader", {}, ".lif .lof"),
    VENDOR,
)
BDV = Format(_BDV, "microscopy.bdv:BdvReader", {})
NDTIFF = Format(None, "tiff.ndtiff:NdtiffReader", {})
ENVI = Format(rb"ENVI\s*\n", "gdal.envi:read", {})
NETCDF = Format(
    rb"CDF[\1\2\5]|\x89HDF.*(_NCProperties|_Netcdf4Dimid)",
    "netcdf.reader:read",
    {".nc": "netcdf.writer:NetcdfWriter"},
    ".nc4 .cdf",
)
HDF5 = Format(rb"\x89HDF", "microscopy.hdf5:read", {})
GDAL = Format(_GDAL, "gdal.reader:GdalReader", {}, ".vrt .jp2 .j2k .img .ntf .bmp .gif .webp")
FORMATS = (
    TIFF,
    ZARR,
    Format(rb"\x93NUMPY", "npy:NpyReader", _each(".npy", "npy:NpyWriter"), unpacks=True),
    PNG,
    JPEG,
    Format(
        rb"P[1-6]\s+[#\d]", "pictures.pnm:read", _each(".pgm .ppm", "pictures.pnm:PnmWriter"), ".pnm .pbm", unpacks=True
    ),
    MRC,
    NETCDF,
    HDF5,
    *MICROSCOPES,
    BDV,
    ENVI,
    GDAL,
)
WRITERS = {suffix: writer for kind in FORMATS for suffix, writer in kind.writers.items()}
#: As "module:name", the `Container` of each suffix whose format can hold several images.
CONTAINERS: dict[str, str] = _each(" ".join(_TIFF_WRITERS), "tiff.writing.container:OmeTiffContainer")
CONTAINERS |= {".ome.zarr": "zarr.ome.hierarchy:NgffContainer"}
CONTAINERS |= {".nc": "netcdf.writer:NetcdfContainer", ".zarr": "zarr.dataset_writer:ZarrDatasetContainer"}
_BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in (*kind.writers, *kind.suffixes.split())}


def load(reference: str) -> Any:
    module, name = reference.split(":")
    return getattr(import_module(f"anisotile.formats.{module}"), name)


def format_of(head: bytes) -> Format | None:
    return next((k for k in FORMATS if k.signature and re.match(k.signature, head, re.DOTALL)), None)


def image_suffix(path: str) -> str:
    """The longest suffix of an image format that the name ends with, in lower case; or nothing."""
    name = public_name(path).rstrip("/").lower()
    return max((suffix for suffix in _BY_SUFFIX if name.endswith(suffix)), key=len, default="")


def format_named(path: str) -> Format | None:
    return _BY_SUFFIX.get(image_suffix(unpacked_name(path)))


def unpacked_name(path: str) -> str:
    return re.sub(r"(?i)\.gz$", "", public_name(path))
