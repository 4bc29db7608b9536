"""TIFF, and the kinds of metadata that it carries."""

import re
from collections.abc import Collection

from anisotile.config.schema import Write
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format
from anisotile.formats.tiff.filesets import is_tiff
from anisotile.formats.tiff.ndtiff import is_ndtiff
from anisotile.formats.tiff.reader import TiffReader
from anisotile.formats.tiff.writing.cog import CogWriter
from anisotile.formats.tiff.writing.container import OmeTiffContainer
from anisotile.formats.tiff.writing.writer import OME_SUFFIXES, TiffWriter
from anisotile.images.base import Image, Region
from anisotile.storage.location import Location, suffix_among

#: Micro-Manager goes on in `name_1`, `name_2` and so on when a file reaches 4 GB.
_CONTINUED = re.compile(r"(.*(?:MMStack.*|NDTiffStack))_\d+(\.ome\.tif|\.tif)")


def _companions(file: Location, listed: Collection[Location]) -> list[Location]:
    """The file itself, if it continues another of the listed files."""
    continued = _CONTINUED.fullmatch(file.name)
    if not continued or (first := file.parent / "".join(continued.groups())) not in listed:
        return []
    if "NDTiffStack" in file.name:
        return [file] if is_ndtiff(file.parent) else []
    reader = TiffReader(Request(file, str(file), None, 2**62))
    return [file] if len(reader.series or ()) == 1 and first.path in reader.parts() else []


def _writer(path: str, source: Image, region: Region, options: Write) -> TiffWriter:
    is_cog = options.cog and not suffix_among(path, OME_SUFFIXES)
    return (CogWriter if is_cog else TiffWriter)(path, source, region, options)


FORMAT = Format(
    TiffReader,
    is_tiff,
    writers=dict.fromkeys(TiffWriter.suffixes, _writer),
    containers=dict.fromkeys(TiffWriter.suffixes, OmeTiffContainer),
    other_suffixes=(".svs", ".ndpi", ".scn", ".qptiff", ".btf", ".lsm"),
    reads_gzip=True,
    sidecars="anywhere",
    companions=_companions,
)
