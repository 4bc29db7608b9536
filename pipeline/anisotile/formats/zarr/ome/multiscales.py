"""What the metadata of an OME-Zarr image says of its axes, calibration and channels."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from anisotile.formats.zarr.nodes import Node, find_node
from anisotile.images.metadata import ChannelDisplay, Metadata, convert, positive, unit_name
from anisotile.storage.location import Damage, Location

AXIS_TYPES = {"T": "time", "C": "channel", "Q": "other", "Z": "space", "Y": "space", "X": "space"}


def axes_of(multiscale: dict[str, Any], ndim: int) -> list[dict[str, Any]]:
    # Before version 0.3 they were always these five, before 0.4 plain names, and after 0.5 they move.
    systems = multiscale.get("coordinateSystems") or [{}]
    axes = multiscale.get("axes") or systems[0].get("axes") or list("tczyx"[-ndim:])
    return [{"name": axis} if isinstance(axis, str) else axis for axis in axes]


def axis_letters(multiscale: dict[str, Any], ndim: int) -> str:
    axes = axes_of(multiscale, ndim)
    names = [str(axis["name"]).upper() for axis in axes]
    spatial = [i for i, axis in enumerate(axes) if axis.get("type") == "space"]
    by_place = dict(zip(spatial[::-1], "XYZ", strict=False)) if not {"Y", "X"} <= set(names) else {}
    by_type = {"time": "T", "channel": "C", "space": "Z"}
    return "".join(
        by_place.get(i) or (name if name in AXIS_TYPES else by_type.get(axis.get("type", ""), "Q"))
        for i, (name, axis) in enumerate(zip(names, axes, strict=True))
    )


def owner_of(array: Location) -> tuple[Node, int] | None:
    """The image of which this array is a level, and the level's number."""
    folder, path = array.parent, array.name
    # A level's path may have two parts, as in scale0/image.
    for _ in range(2):
        with suppress(Damage, OSError, KeyError, IndexError, TypeError):
            if (node := find_node(folder)) and node.array is None:
                paths = [str(one["path"]).strip("/") for one in node.ome["multiscales"][0]["datasets"]]
                return (node, paths.index(path)) if path in paths else None
        folder, path = folder.parent, f"{folder.name}/{path}"
    return None


def read_metadata(ome: dict[str, Any], letters: str, meta: Metadata, level: int = 0) -> None:
    multiscale = ome["multiscales"][0]
    scale, origin = np.ones(len(letters)), np.zeros(len(letters))
    for owner in (multiscale["datasets"][level], multiscale):
        steps = list(owner.get("coordinateTransformations") or ())
        for step in steps:
            steps += step.get("transformations", ())
            scale, origin = (scale * step.get("scale", 1), origin * step.get("scale", 1) + step.get("translation", 0))
    units = {a: unit_name(axis.get("unit")) for a, axis in zip(letters, axes_of(multiscale, len(letters)), strict=True)}
    sizes = {a: (size, units[a]) for a, size in zip(letters, scale.tolist(), strict=True) if a in "ZYX"}
    # A scale is compulsory, so 1 with no unit is how a writer says that it does not know.
    if any(unit for _, unit in sizes.values()) or all(size == 1 for size, _ in sizes.values()):
        sizes = {letter: pair for letter, pair in sizes.items() if pair != (1, None)}
    meta.set_lengths(sizes)
    meta.origin = {
        a: convert(value, units[a], meta.unit)
        for a, value in zip(letters, origin.tolist(), strict=True)
        if a in "ZYX" and value
    }
    if "T" in letters and (units["T"] or scale[letters.index("T")] != 1):
        meta.time_step, meta.time_unit = positive(scale[letters.index("T")]), units["T"]
    meta.time_origin = float(origin[letters.index("T")]) if "T" in letters else 0.0
    meta.title = multiscale.get("name") or None
    meta.has_pyramid = len(multiscale["datasets"]) > 1
    omero = ome.get("omero") or {}
    meta.channels = tuple(map(_channel, omero.get("channels") or ()))
    meta.native["omero"] = omero


def _channel(entry: dict[str, Any]) -> ChannelDisplay:
    colour = re.fullmatch(r"#?([0-9A-Fa-f]{6})", str(entry.get("color")))
    window = entry.get("window") or {}
    limits = (window.get("start"), window.get("end"))
    return ChannelDisplay(
        None if entry.get("label") is None else str(entry["label"]),
        colour[1].upper() if colour else None,
        limits if all(isinstance(limit, int | float) for limit in limits) else None,  # type: ignore[arg-type]
    )
