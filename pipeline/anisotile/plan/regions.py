"""Arithmetic on boxes of pixels."""

import itertools
import math
from collections.abc import Iterator, Sequence

from anisotile.errors import ConfigError
from anisotile.images.base import ImageInfo, Region
from anisotile.images.grid import chunk_counts, lazy_product, shape_of

Shape = tuple[int, ...]
#: y, x, height, width.
Roi = tuple[int, int, int, int]


def roi_region(info: ImageInfo, roi: Roi | None) -> Region:
    """The region for (y, x, height, width), with all that is wanted of every other axis."""
    if roi is None:
        return info.wanted
    y, x, height, width = roi
    rows, columns = info.spatial_shape[-2:]
    if min(y, x) < 0 or min(height, width) < 1 or y + height > rows or x + width > columns:
        raise ConfigError(
            f"The region {y},{x},{height},{width} does not lie within {info.name}, which is {rows} pixels "
            f"high and {columns} wide. Give y,x,height,width of a part of it, counting from 0."
        )
    chosen = dict(zip(info.spatial_axes[-2:], (slice(y, y + height), slice(x, x + width)), strict=True))
    return tuple(chosen.get(axis, part) for axis, part in enumerate(info.wanted))


def spread(spatial: Sequence[int], info: ImageInfo, others: Sequence[int] | None = None) -> Shape:
    """A number for every axis, from those for the spatial axes. The rest come from `others`, or are 0."""
    given = dict(zip(info.spatial_axes, spatial, strict=True))
    return tuple(given.get(axis, others[axis] if others else 0) for axis in range(len(info.shape)))


def count_cells(region: Region, cell: Shape) -> int:
    return math.prod(chunk_counts(shape_of(region), cell))


def cells(region: Region, cell: Shape) -> Iterator[Region]:
    """Cut a region into cells from its first corner. The last along each axis may be short."""
    starts = [range(part.start, part.stop, size) for part, size in zip(region, cell, strict=True)]
    return lazy_product(lambda axis, start: slice(start, min(start + cell[axis], region[axis].stop)), starts)


def merged(lengths: Sequence[int], least: int, last: int | None = None) -> tuple[int, ...]:
    """Join neighbouring lengths until each is at least `least` and not 0, or only one is left.

    The last of them need only be as long as `last`.
    """
    joined, pending = [], 0
    for length in lengths:
        pending += length
        if pending >= max(least, 1):
            joined.append(pending)
            pending = 0
    if last is not None and pending >= max(last, 1):
        return (*joined, pending)
    return (*joined[:-1], joined[-1] + pending) if joined else (pending,)


def block_lengths(area: slice, tile: int, halo: int, window: slice) -> tuple[int, ...]:
    """Cut a window into dask's blocks along one axis: the area's tiles, with its halo joined to the outer ones.

    A tile shorter than the halo shares a block with its neighbour, since a ghost zone comes from one block.
    """
    edges = [window.start, *range(area.start + tile, area.stop, tile), window.stop]
    return merged([stop - start for start, stop in itertools.pairwise(edges)], halo)


def hull(regions: Sequence[Region]) -> Region:
    """The smallest region that holds them all."""
    axes = zip(*regions, strict=True)
    return tuple(slice(min(part.start for part in parts), max(part.stop for part in parts)) for parts in axes)
