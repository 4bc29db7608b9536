"""Regions, and the chunks that they touch."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Region

Index = tuple[int, ...]
#: An array to read into, and the region of the image or chunk that fills it.
ReadTarget = tuple[NDArray[Any], Region]
T = TypeVar("T")
_LISTED = 2**14


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def region_of(shape: Sequence[int]) -> Region:
    return tuple(slice(0, length) for length in shape)


def replaced(region: Region, parts: dict[int, slice]) -> Region:
    return tuple(parts.get(axis, part) for axis, part in enumerate(region))


def shifted(region: Region, origin: Region) -> Region:
    """A region of the window `origin`, as a region of the image that the window was cut from."""
    return tuple(slice(a.start + b.start, a.stop + b.start) for a, b in zip(region, origin, strict=True))


def chunk_counts(shape: Sequence[int], chunks: Sequence[int]) -> tuple[int, ...]:
    return tuple(-(-length // size) for length, size in zip(shape, chunks, strict=True))


def lazy_product(make: Callable[[int, int], T], spans: Sequence[range], first: int = 0) -> Iterator[tuple[T, ...]]:
    """The product of `make(axis, number)` over the spans. Unlike `itertools.product`, it lists no long axis."""
    if all(len(span) <= _LISTED for span in spans):
        return itertools.product(*([make(axis, i) for i in span] for axis, span in enumerate(spans, first)))
    heads = (make(first, i) for i in spans[0])
    return ((head, *rest) for head in heads for rest in lazy_product(make, spans[1:], first + 1))


def overlaps(region: Region, chunks: Sequence[int]) -> Iterator[tuple[Index, Region, Region]]:
    """For each chunk that a region touches: its index, and their overlap in the chunk and in the region."""

    def cut(axis: int, i: int) -> tuple[int, slice, slice]:
        part, size = region[axis], chunks[axis]
        low, high = max(part.start, i * size), min(part.stop, (i + 1) * size)
        return i, slice(low - i * size, high - i * size), slice(low - part.start, high - part.start)

    spans = [range(part.start // size, -(-part.stop // size)) for part, size in zip(region, chunks, strict=True)]
    for combination in lazy_product(cut, spans):
        index, in_chunk, in_region = zip(*combination, strict=True)
        yield index, in_chunk, in_region


def targets_by_chunk(targets: Iterable[ReadTarget], chunks: Sequence[int]) -> dict[Index, list[ReadTarget]]:
    """Split needs of a whole array into needs of its chunks."""
    found: dict[Index, list[ReadTarget]] = {}
    for result, region in targets:
        for index, in_chunk, in_region in overlaps(region, chunks):
            found.setdefault(index, []).append((result[in_region], in_chunk))
    return found


def empty_targets(regions: Sequence[Region], dtype: np.dtype[Any]) -> list[ReadTarget]:
    return [(np.empty(shape_of(region), dtype), region) for region in regions]


def blocks(shape: Sequence[int], block: Sequence[int]) -> Iterator[Region]:
    """Regions of this shape, or less at the edges, that cover an array in C order."""
    return (in_region for _, _, in_region in overlaps(region_of(shape), block))


def contiguous_parts(shape: Sequence[int], pixels: int) -> Iterator[Region]:
    """Regions of at most so many pixels that follow each other in a C-ordered array."""
    return blocks(shape, block_shape(shape, [1] * len(shape), shape, pixels))


def block_shape(shape: Sequence[int], unit: Sequence[int], wanted: Sequence[int], pixels: int) -> tuple[int, ...]:
    """Whole units that cover `wanted`, cut down from the first axis on to so many pixels, or to one unit."""
    counts = list(chunk_counts(tuple(map(min, wanted, shape)), unit))
    for axis in range(len(shape)):
        others = math.prod(min(counts[a] * unit[a], shape[a]) for a in range(len(shape)) if a != axis)
        if others * min(counts[axis] * unit[axis], shape[axis]) > pixels:
            counts[axis] = max(pixels // (others * unit[axis]), 1)
    return tuple(min(count * size, length) for count, size, length in zip(counts, unit, shape, strict=True))


def sample_windows(shape: Sequence[int], axes: str, count: int, size: int) -> list[Region]:
    """Square windows of single planes, spread evenly and the same on every machine."""
    windows = []
    for i in range(count):
        region = []
        for axis, (length, letter) in enumerate(zip(shape, axes, strict=True)):
            extent = min(length, size if letter in "YX" else 1)
            start = (length - extent + 1) * (i * (6181 + 1367 * axis) % 10_000) // 10_000
            region.append(slice(start, start + extent))
        windows.append(tuple(region))
    return windows
