"""Streaming an image through the cache, a block at a time and each block a slab at a time.

Images have three axes here; a 2-D one is (Y, 1, X). A block spans the first axis. A slab is its cross-section
with the halo: rows `pitch` apart in one flat line, so that every operation on it is a single loop with
no border case. Results near a row's ends are meaningless, and are never copied out.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from anisotile.kernels.lanes import WIDE, WIDTH, Array, copy, lanes_inline, lanes_loop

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


def slabs_size(counts: list[tuple[int, ...]], layout: Layout) -> int:
    """How many floats `allocate_slabs` takes."""
    return sum(map(math.prod, counts)) * layout.slab_size + 2 * layout.pitch + WIDTH


def allocate_slabs(counts: list[tuple[int, ...]], layout: Layout, dtype: DTypeLike) -> list[Array]:
    """Arrays of slabs with these leading shapes. A loop may read up to a row beyond either end of any slab."""
    memory = np.zeros(slabs_size(counts, layout), dtype)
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


@lanes_inline
def block_at(region: Region, layout: Layout, row: int, column: int) -> Region:
    last_row = min(row + layout.rows, region.stop[1])
    last_column = min(column + layout.columns, region.stop[2])
    return Region((region.start[0], row, column), (region.stop[0], last_row, last_column))


@lanes_inline
def mirrored(index: int, length: int) -> int:
    """The pixel that `index` shows when the image is mirrored about its outer edges."""
    while index < 0 or index >= length:
        index = -1 - index if index < 0 else 2 * length - 1 - index
    return index


@lanes_loop
def gather(slab: Array, image: Array, index: int, block: Region, layout: Layout) -> None:
    """Copy the block's cross-section at `index`, with its halo, out of the mirrored image."""
    depth, height, width = image.shape
    plane = image[mirrored(index, depth)]
    left, right = block.start[2] - layout.halo[2], block.stop[2] + layout.halo[2]
    inside = max(left, 0)
    origin = -left
    for y in range(block.start[1] - layout.halo[1], block.stop[1] + layout.halo[1]):
        row = plane[mirrored(y, height)]
        copy(slab, origin + inside, row, inside, min(right, width) - inside)
        for x in range(left, 0):
            slab[origin + x] = row[mirrored(x, width)]
        for x in range(width, right):
            slab[origin + x] = row[mirrored(x, width)]
        origin += layout.pitch


@lanes_loop
def scatter(plane: Array, slab: Array, block: Region, layout: Layout) -> None:
    """Copy a slab, without its halo, to its place in a cross-section of the image."""
    origin = layout.halo[1] * layout.pitch + layout.halo[2]
    for y in range(block.start[1], block.stop[1]):
        copy(plane[y], block.start[2], slab, origin, block.stop[2] - block.start[2])
        origin += layout.pitch
