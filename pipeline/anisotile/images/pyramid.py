"""Reduced levels: each pixel is the mean of those of its 2 × 2 parents that are not nodata.

A band of flags or classes takes the first of the four instead.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import overlaps, replaced, shape_of, shifted
from anisotile.images.meaning.windows import channel_region
from anisotile.images.nodata import beside_nodata, is_nodata

#: Pixels of the reduced level that are made at a time, so that the arithmetic stays in the cache.
PIECE_SIDE = 512


def level_shapes(info: ImageInfo, top_side: int) -> list[tuple[int, ...]]:
    """The shapes from full resolution down to one that fits a square of this side."""
    shapes = [info.shape]
    while max(shapes[-1][axis] for axis in info.spatial_axes[-2:]) > top_side:
        shapes.append(tuple(-(-n // 2) if a in "YX" else n for n, a in zip(shapes[-1], info.axes, strict=True)))
    return shapes


def parent_region(region: Region, parent: ImageInfo) -> Region:
    return replaced(
        region,
        {
            axis: slice(2 * region[axis].start, min(2 * region[axis].stop, parent.shape[axis]))
            for axis in parent.spatial_axes[-2:]
        },
    )


def _block_sums(values: NDArray[Any], axes: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """Sums over 2 × 2 blocks. At an odd edge the last line counts twice."""
    for axis in axes:
        if values.shape[axis] % 2:
            values = np.concatenate([values, values.take([-1], axis)], axis)
        before = (slice(None),) * axis
        values = np.add(values[(*before, slice(0, None, 2))], values[(*before, slice(1, None, 2))], dtype=dtype)
    return values


def halve(pixels: NDArray[Any], missing: NDArray[np.bool_] | None, info: ImageInfo) -> NDArray[Any]:
    axes = info.spatial_axes[-2:]
    floats = info.dtype.kind == "f"
    for absent in (
        None if info.nodata is None else is_nodata(pixels, info.nodata, info.dtype, info.loose_nodata),
        ~np.isfinite(pixels) if floats else None,
    ):
        if absent is not None:
            missing = absent if missing is None else missing | absent
    if missing is not None and not missing.any():
        missing = None
    if missing is None and not floats and info.dtype.itemsize <= 2:
        sums = _block_sums(pixels, axes, np.int32)
        # Ties go to the even neighbour; rounding them all up would brighten each level.
        sums += 1 + ((sums >> 2) & 1)
        means = (sums >> 2).astype(info.dtype)
    else:
        valid = np.broadcast_to(True if missing is None else ~missing, pixels.shape)
        counts = _block_sums(valid, axes, np.uint8)
        quarters = np.multiply(np.where(valid, pixels, 0), 0.25, dtype=np.float64)
        exact = _block_sums(quarters, axes, np.float64) / np.maximum(counts, 1) * 4
        if not floats:
            exact = np.minimum(np.rint(exact), np.nextafter(float(np.iinfo(info.dtype).max) + 1, 0))
        means = exact.astype(info.dtype)
        if missing is not None:
            _leave_nodata(means, info)
            return np.where(counts > 0, means, _corners(pixels, info))
    _leave_nodata(means, info)
    return means


def _leave_nodata(means: NDArray[Any], info: ImageInfo) -> None:
    """Move a mean that happens to equal the nodata value off it."""
    if info.nodata is None:
        return
    below, above = beside_nodata(info.nodata, info.dtype, info.loose_nodata)
    means[is_nodata(means, info.nodata, info.dtype, info.loose_nodata)] = below if info.nodata > 0 else above


def reduced(parent: Image, region: Region, mask: "MaskPyramid | None", number: int) -> NDArray[Any]:
    """A region of level `number`, from the level before it."""
    info = parent.info
    above = parent_region(region, info)
    pixels = parent.read(above)
    missing = mask.read(number - 1, above) if mask else None
    if info.alpha is not None:
        clear = parent.read(channel_region(info, above, info.alpha)) == 0
        # Alpha itself is averaged over all four, so that an edge fades.
        missing = (clear if missing is None else clear | missing) & (_channel_numbers(info, above) != info.alpha)
    if missing is not None:
        missing = np.broadcast_to(missing, pixels.shape)
    result = np.empty(shape_of(region), info.dtype)
    whole = tuple(slice(0, n) for n in result.shape)
    piece = [PIECE_SIDE if a in "YX" else n if a == "S" else 1 for a, n in zip(info.axes, result.shape, strict=True)]
    for _, _, part in overlaps(whole, piece):
        source = parent_region(part, info)
        result[part] = halve(pixels[source], None if missing is None else missing[source], info)
    if info.flags:
        np.copyto(result, _corners(pixels, info), where=np.isin(_channel_numbers(info, above), list(info.flags)))
    return result


def _channel_numbers(info: ImageInfo, region: Region) -> NDArray[np.intp]:
    """In a shape that broadcasts to the region's."""
    numbers = np.arange(info.channels).reshape([n if a in info.channel_axes else 1 for a, n in enumerate(info.shape)])
    return numbers[tuple(part if axis in info.channel_axes else slice(None) for axis, part in enumerate(region))]


def _corners(pixels: NDArray[Any], info: ImageInfo) -> NDArray[Any]:
    """The first pixel of each 2 × 2 block."""
    return pixels[replaced((slice(None),) * pixels.ndim, dict.fromkeys(info.spatial_axes[-2:], slice(0, None, 2)))]


class MaskPyramid:
    """The stored mask of a window, at any level. A reduced pixel is nodata if all its parents are."""

    def __init__(self, source: Image, window: Region) -> None:
        self.source, self.window = source, window

    def read(self, number: int, region: Region) -> NDArray[np.bool_]:
        """True for nodata, with one channel."""
        info = self.source.info
        region = replaced(region, dict.fromkeys(info.channel_axes, slice(0, 1)))
        if number == 0:
            every_channel = {axis: info.whole[axis] for axis in info.channel_axes}
            mask = self.source.read_mask(replaced(shifted(region, self.window), every_channel))
            assert mask is not None
            return np.broadcast_to(mask.all(info.channel_axes, keepdims=True), shape_of(region))
        axes = info.spatial_axes[-2:]
        limits = [-(-length // 2 ** (number - 1)) for length in shape_of(self.window)]
        result = np.empty(shape_of(region), bool)
        for _, _, part in overlaps(region, [PIECE_SIDE] * len(region)):
            piece = shifted(part, region)
            above = {a: slice(2 * piece[a].start, min(2 * piece[a].stop, limits[a])) for a in axes}
            result[part] = _block_sums(self.read(number - 1, replaced(piece, above)), axes, np.uint8) == 4
        return result
