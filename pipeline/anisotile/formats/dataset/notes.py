"""Our own attribute in a zarr output: the run record, and what zarr has no standard place for."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from anisotile.formats import geotiff
from anisotile.images.base import ImageInfo
from anisotile.images.georeference import Georeference
from anisotile.images.metadata import ChannelDisplay, Metadata

RECORD, NOTES = "anisotile", "anisotile_image"
#: At the root of a Dataset, what it was written with. A folder that holds anything more is never replaced.
CONTENTS = "anisotile_contents"
#: Also there: the sums of its variables that are no images of the run.
SUMS = "anisotile_sums"
OURS = (RECORD, NOTES, CONTENTS, SUMS)
VERSION = 1
SIMPLE_FIELDS = ("scale", "origin", "unit", "time_step", "time_unit", "rgb", "nodata")

#: The kinds of metadata that any zarr output holds.
KEPT = ("pixel size", "position", "time step", "channel names", "channel colours", "nodata value", "alpha", "bit depth")


def attributes(info: ImageInfo, meta: Metadata, record: dict[str, Any]) -> dict[str, Any]:
    return {RECORD: record, NOTES: image_notes(info, meta)}


def image_notes(info: ImageInfo, meta: Metadata) -> dict[str, Any]:
    notes = {name: getattr(meta, name) for name in SIMPLE_FIELDS}
    notes |= {"version": VERSION, "alpha": info.alpha, "channels": [asdict(c) for c in meta.channels]}
    if meta.time_origin:
        notes["time_origin"] = meta.time_origin
    if info.ceiling:
        notes["max_value"] = info.ceiling
    if info.flags:
        notes["flags"] = sorted(info.flags)
    if meta.geo:
        notes["geotiff"] = dict(zip(("tags", "items"), geotiff.encode(meta.geo), strict=True))
    return notes


def apply(attributes: dict[str, Any], meta: Metadata, calibration: bool) -> dict[str, Any]:
    """Fill in `meta`, and return the fields of `ImageInfo` that the attributes give.

    Without `calibration`, sizes and channels are left to the standard metadata, which others may have edited.
    """
    notes, record = attributes.get(NOTES), attributes.get(RECORD)
    if not (isinstance(notes, dict) and isinstance(record, dict)) or notes.get("version") != VERSION:
        return {}
    meta.rgb, meta.nodata = bool(notes["rgb"]), notes["nodata"] and str(notes["nodata"])
    meta.max_value = int(notes.get("max_value", 0)) or None
    meta.flags |= set(map(int, notes.get("flags", ())))
    if calibration:
        meta.set_lengths({letter: (size, notes["unit"]) for letter, size in notes["scale"].items()})
        meta.origin = {letter: float(value) for letter, value in notes["origin"].items()}
        meta.time_step, meta.time_unit = notes["time_step"], notes["time_unit"]
        meta.time_origin = float(notes.get("time_origin", 0))
        meta.channels = tuple(ChannelDisplay(**channel) for channel in notes["channels"])
    if geo := notes.get("geotiff"):
        meta.geo = geotiff.decode({int(code): v for code, v in geo["tags"].items()}, map(tuple, geo["items"]))
    return {"record": record, "alpha": notes["alpha"]}


def parsed(attributes: dict[str, Any], key: str) -> dict[str, Any] | None:
    """One of our attributes. A Dataset has them as JSON text, since NetCDF has nothing nested."""
    value = attributes.get(key)
    with suppress(ValueError, RecursionError):
        value = json.loads(value) if isinstance(value, str) else value
    return value if isinstance(value, dict) else None


def apply_to_variable(attributes: dict[str, Any], meta: Metadata, shape: Sequence[int]) -> dict[str, Any]:
    """As `apply`, where `meta` holds what a variable's attributes and coordinates say.

    xarray keeps attributes through any cropping or relabelling, so ours only add what the others have no place for.
    """
    if not isinstance(attributes.get(RECORD), str):
        return apply(attributes, meta, calibration=True)
    record, notes, noted = parsed(attributes, RECORD), parsed(attributes, NOTES), Metadata()
    fitting = notes and notes.get("shape") == list(shape)
    found = apply({RECORD: record, NOTES: notes}, noted, calibration=True) if fitting else {}
    if not found:
        return {"record": record}
    meta.rgb, meta.max_value, meta.flags = noted.rgb, noted.max_value, meta.flags | noted.flags
    if [one.name for one in meta.channels] in ([], [one.name for one in noted.channels]):
        meta.channels = noted.channels
    sizes = [(meta.scale.get(letter, size), size) for letter, size in noted.scale.items()]
    if all(math.isclose(*pair, rel_tol=1e-6) for pair in sizes):
        meta.scale, meta.unit, meta.origin = noted.scale, noted.unit, noted.origin
    if noted.geo:
        meta.geo = replace(meta.geo or Georeference(), rpcs=noted.geo.rpcs, items=noted.geo.items)
    return found


def noted_axes(attributes: dict[str, Any], dims: Sequence[str]) -> str | None:
    """The axes that a variable was written from, if it still has the dimensions that it was given."""
    notes = parsed(attributes, NOTES) or {}
    axes = notes.get("axes") if notes.get("dimensions") == list(dims) else None
    return axes if isinstance(axes, str) and len(axes) == len(dims) and {"Y", "X"} <= set(axes) else None


def container_record(attributes: dict[str, Any]) -> dict[str, Any] | None:
    """The record at the root of an output of several images."""
    record = parsed(attributes, RECORD)
    return record if record and "members" in record else None
