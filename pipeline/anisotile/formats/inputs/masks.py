"""Masks that a reader is given after it has opened its file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.formats.base.reader import Reader
from anisotile.images.base import Region
from anisotile.images.grid import empty_targets, replaced
from anisotile.images.metadata import held_value
from anisotile.images.nodata import is_nodata


def _read(reader: Reader, region: Region) -> NDArray[Any]:
    targets = empty_targets([region], reader.info.dtype)
    if targets[0][0].size:
        reader.fill(targets)
    return targets[0][0]


def mask_by_values(reader: Reader, values: Sequence[float | None], together: bool) -> None:
    """Mask each band where it has its own value or, if `together`, all bands where all have theirs."""
    info = reader.info
    held = [None if value is None else held_value(value, info.dtype) for value in values]
    axis = next((axis for axis in info.channel_axes if info.shape[axis] > 1), None)

    def read_mask(region: Region) -> NDArray[np.bool_]:
        if axis is not None and together:
            region = replaced(region, {axis: slice(0, len(held))})
        pixels = _read(reader, region)
        mask = np.zeros(pixels.shape, bool)
        for i, value in enumerate(held if axis is None else held[region[axis]]):
            band = replaced((slice(None),) * mask.ndim, {} if axis is None else {axis: slice(i, i + 1)})
            if value is not None:
                mask[band] = is_nodata(pixels[band], value, info.dtype, loose=not together)
        return np.asarray(mask.all(axis, keepdims=True)) if together and axis is not None else mask

    reader.added_mask, reader.info = read_mask, replace(info, has_mask=True)


def apply_nodata_values(reader: Reader) -> None:
    """GDAL's item NODATA_VALUES has a value for each band. It overrules a nodata value, but not a stored mask."""
    info, meta = reader.info, reader.meta
    items = meta.geo.items if meta.geo else ()
    text = next((value for item, value in items if item == {"name": "NODATA_VALUES"}), "")
    try:
        values = [float(word) for word in text.split()]
    except ValueError:
        return
    if len(values) != info.channels or sum(info.shape[axis] > 1 for axis in info.channel_axes) > 1:
        return
    if meta.nodata is not None:
        meta.nodata, meta.extras["overruled nodata"] = None, "nodata value, which its NODATA_VALUES overrules"
    if not info.has_mask:
        mask_by_values(reader, values, together=True)


def mask_by_file(reader: Reader, mask: Reader) -> bool:
    """Use a .msk file, which has one band or one for each of the image's. False if it is not this image's mask."""
    info, own = reader.info, mask.info
    flagged = any(
        item.get("name") == "INTERNAL_MASK_FLAGS_1" for item, _ in (mask.meta.geo.items if mask.meta.geo else ())
    )
    fits = all(own.length(letter) == info.length(letter) for letter in "YX") and own.channels in (1, info.channels)
    if not (flagged and fits and set(own.axes) <= set("YXS")):
        return False

    def read_mask(region: Region) -> NDArray[np.bool_]:
        parts = dict(zip(info.axes, region, strict=True))
        missing = _read(mask, tuple(parts[letter] for letter in own.axes)) == 0
        axes = own.axes if "S" in own.axes or "S" not in info.axes else f"{own.axes}S"
        return np.transpose(missing if axes == own.axes else missing[..., None], [axes.index(a) for a in info.axes])

    reader.added_mask, reader.info = read_mask, replace(info, has_mask=True)
    return True
