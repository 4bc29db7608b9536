"""What Micro-Manager's own metadata adds to one of its TIFF files."""

import contextlib
from dataclasses import replace
from typing import Any

from anisotile.errors import Error, Notice
from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.reader import Reader, Request
from anisotile.formats.microscopy.pieces import number
from anisotile.formats.tiff.ndtiff import NdtiffReader, colour_of

#: The JSON that each page has.
NOTES = 51123


def _summary(tiff: Any) -> dict[str, Any]:
    found = (tiff.micromanager_metadata or {}).get("Summary")
    return found if isinstance(found, dict) else {}


def _notes(page: Any) -> dict[str, Any]:
    found = page.tags.valueof(NOTES)
    return found if isinstance(found, dict) else {}


def position_name(tiff: Any, series: Any) -> str | None:
    """Its OME-XML gives every position the same name."""
    page = next((page for page in series if page is not None and page.parent is tiff), None)
    name = _notes(page.aspage()).get("PositionName") if page is not None and series.kind == "ome" else None
    return name if isinstance(name, str) and name != "Default" else None


def read_metadata(tiff: Any, series: Any, reader: Reader) -> None:
    meta = reader.meta
    if series.kind == "ndtiff":
        _read_dataset(reader)
        return
    summary = _summary(tiff)
    bits = number((summary | _notes(tiff.pages.first)).get("BitDepth"))
    if meta.bits is None and bits and reader.info.dtype.kind == "u" and 0 < bits < 8 * reader.info.dtype.itemsize:
        meta.bits = int(bits)
    colours = summary.get("ChColors")
    if isinstance(colours, list) and len(colours) == len(meta.channels):
        pairs = zip(meta.channels, colours, strict=True)
        meta.channels = tuple(replace(one, colour=one.colour or colour_of(argb)) for one, argb in pairs)


def _read_dataset(reader: Reader) -> None:
    """A file of an NDTiff folder opens as tifffile reads it, with all positions along one axis."""
    meta = reader.meta
    with contextlib.suppress(Error), reading(reader.name):
        dataset = NdtiffReader(Request(reader.file.parent, reader.name, 0, reader.request.memory))
        found = dataset.meta
        meta.channels, meta.bits = found.channels, found.bits
        meta.time_step, meta.time_unit = found.time_step, found.time_unit
        if found.scale:
            meta.scale, meta.unit = found.scale, found.unit
        if len(dataset.document.positions) > 1:
            reader.notices.append(
                Notice(
                    "positions-as-series",
                    f"To read the positions of {reader.name} as series, give its folder as the input.",
                )
            )
