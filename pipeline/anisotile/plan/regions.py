"""Arithmetic on boxes of pixels."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from anisotile.errors import ConfigError
from anisotile.images.base import ImageInfo, Region
from anisotile.images.grid import chunk_counts, lazy_product, replaced, shape_of

Shape = tuple[int, ...]
#: y, x, height, width.
Box = tuple[int, int, int, int]


class Roi(NamedTuple):
    """A part of an image: a box of each plane, and ranges along Z and T. What is not given is whole."""

    box: Box | None = None
    #: The letter, "z" or "t", then the start and the stop.
    ranges: tuple[tuple[str, int, int], ...] = ()

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Roi":
        box, ranges = record.get("roi"), record.get("ranges", {})
        return cls(box and tuple(box), tuple((letter, *ends) for letter, ends in sorted(ranges.items())))

    def entries(self) -> dict[str, Any]:
        """Of a run record."""
        ranges = {letter: [start, stop] for letter, start, stop in self.ranges}
        return {"roi": self.box and [int(number) for number in self.box]} | ({"ranges": ranges} if ranges else {})


def roi_region(info: ImageInfo, roi: Roi | None) -> Region:
    """With all of every other axis."""
    box, ranges = roi or Roi()
    chosen = {_range_axis(info, *one): slice(*one[1:]) for one in ranges}
    if box:
        y, x, height, width = box
        rows, columns = info.spatial_shape[-2:]
        if min(y, x) < 0 or min(height, width) < 1 or y + height > rows or x + width > columns:
            raise ConfigError(
                f"The region {y},{x},{height},{width} does not lie within {info.name}, which is {rows} pixels "
                f"high and {columns} wide. Give y,x,height,width of a part of it, counting from 0."
            )
        chosen |= zip(info.spatial_axes[-2:], (slice(y, y + height), slice(x, x + width)), strict=True)
    return replaced(info.wanted, chosen)


def _range_axis(info: ImageInfo, letter: str, start: int, stop: int) -> int:
    name = letter.upper()
    if name not in info.axes:
        renamed = [info.axes.replace(own, name, 1) for own in "QZT" if info.length(own) > 1]
        remedy = f" If they should be {renamed[0]}, add --set image.axes={renamed[0]}." if renamed else ""
        raise ConfigError(
            f"There is a range along {letter}, but {info.name} has the axes {info.axes}, with no {name}.{remedy}"
        )
    if not 0 <= start < stop <= (length := info.length(name)):
        raise ConfigError(
            f"The range {letter}={start}:{stop} does not lie within {info.name}, whose whole range is "
            f"{letter}=0:{length}. Count from 0; the end is not included."
        )
    return info.axes.index(name)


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
