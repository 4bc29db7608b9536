"""Streaming an image through the cache, a block at a time and each block a slab at a time.

Images have three axes here; a 2-D one is (Y, 1, X). A block spans the first axis. A slab is its cross-section
with the halo: rows `pitch` apart in one flat line, so that every operation on it is a single loop with
no border case. Results near a row's ends are meaningless, and are never copied out.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from anisotile.kernels.lanes import WIDE, WIDTH, Array, copy, lanes_inline, lanes_loop
from anisotile.kernels.pointers import Pointer
from anisotile.kernels.rings import at

Triple = tuple[int, int, int]


class Region(NamedTuple):
    start: Triple
    stop: Triple


class Layout(NamedTuple):
    """The largest block's rows and columns, the halo round it, and the distance between a slab's rows."""

    rows: int
    columns: int
    halo: Triple
    pitch: int

    @property
    def slab_size(self) -> int:
        # The odd cache line keeps the slabs of a ring from competing for the same cache sets.
        return (self.rows + 2 * self.halo[1]) * self.pitch + WIDTH


class Span(NamedTuple):
    """The whole rows of a slab that a loop covers, and the distances to the next row and the next slab."""

    start: int
    stop: int
    pitch: int
    size: int


def three_axes(per_axis: tuple[Any, ...], middle: Any) -> tuple[Any, Any, Any]:
    """Give what describes a 2-D image an entry for the middle axis."""
    first, *between, last = per_axis
    return first, between[0] if between else middle, last


def lay_out(shape: Triple, halo: Triple, slab: tuple[int, int]) -> Layout:
    """Cut a region of this shape into equal blocks, whose slabs are about `slab` unless the halo is wide."""
    rows, columns = (
        math.ceil(length / math.ceil(length / max(most - 2 * depth, 4 * depth)))
        for length, depth, most in zip(shape[1:], halo[1:], slab, strict=True)
    )
    pitch = math.ceil((columns + 2 * halo[2]) / WIDE) * WIDE
    return Layout(rows, pitch - 2 * halo[2], halo, pitch)


def allocate_slabs(counts: list[tuple[int, ...]], layout: Layout, dtype: DTypeLike) -> list[Array]:
    """Arrays of slabs with these leading shapes. A loop may read up to a row beyond any slab's ends."""
    memory = np.zeros(sum(map(math.prod, counts)) * layout.slab_size + 2 * layout.pitch + WIDTH, dtype)
    start = layout.pitch + (-memory.ctypes.data // memory.itemsize) % WIDTH
    arrays = []
    for count in counts:
        stop = start + math.prod(count) * layout.slab_size
        arrays.append(memory[start:stop].reshape(*count, layout.slab_size))
        start = stop
    return arrays


def read_only(array: Array, shape: tuple[int, ...]) -> Array:
    """A view of this shape. numba would compile a kernel twice if some of its inputs were writable."""
    view = array.reshape(shape)
    view.flags.writeable = False
    return view


def blocks(region: Region, layout: Layout) -> Iterator[Region]:
    (front, top, left), (back, bottom, right) = region
    for y in range(top, bottom, layout.rows):
        for x in range(left, right, layout.columns):
            yield Region((front, y, x), (back, min(y + layout.rows, bottom), min(x + layout.columns, right)))


@lanes_inline
def rows_of(block: Region, layout: Layout, size: int, before: int, after: int) -> Span:
    """The block's rows in a slab, with so many of the halo's."""
    first, last = layout.halo[1] - before, layout.halo[1] + block.stop[1] - block.start[1] + after
    return Span(first * layout.pitch, last * layout.pitch, layout.pitch, size)


@lanes_inline
def mirrored(index: int, length: int) -> int:
    """The pixel that `index` shows when the image is mirrored about its outer edges."""
    while index < 0 or index >= length:
        index = -1 - index if index < 0 else 2 * length - 1 - index
    return index


@lanes_loop
def gather(slab: Pointer, image: Array, channel: int, index: int, block: Region, layout: Layout) -> None:
    """Copy the block's cross-section at `index`, with its halo, out of a channel of the mirrored image."""
    _, depth, height, width = image.shape
    left, right = block.start[2] - layout.halo[2], block.stop[2] + layout.halo[2]
    inside = max(left, 0)
    origin = -left
    for y in range(block.start[1] - layout.halo[1], block.stop[1] + layout.halo[1]):
        row = at(image, channel, mirrored(index, depth), mirrored(y, height))
        copy(slab, origin + inside, row, inside, min(right, width) - inside)
        for x in range(left, 0):
            slab[origin + x] = row[mirrored(x, width)]
        for x in range(width, right):
            slab[origin + x] = row[mirrored(x, width)]
        origin += layout.pitch


@lanes_loop
def scatter(slab: Pointer, image: Array, channel: int, index: int, block: Region, layout: Layout) -> None:
    """Copy a slab, without its halo, to its place in the image."""
    origin = layout.halo[1] * layout.pitch + layout.halo[2]
    for y in range(block.start[1], block.stop[1]):
        copy(at(image, channel, index, y), block.start[2], slab, origin, block.stop[2] - block.start[2])
        origin += layout.pitch
