"""The separable Gaussian, mirrored at the border and renormalised where nodata is within its window.

Taps add up to exactly 1 in the order in which they are applied. So dividing by the blurred validity changes
no bit where the window is whole, and a tile with nodata agrees with one that has none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from anisotile.kernels.lanes import (
    Array,
    fused,
    greater,
    lane_count,
    lanes_inline,
    lanes_kernel,
    lanes_loop,
    largest,
    lesser,
    load,
    load_wide,
    store,
    where,
)
from anisotile.kernels.slabs import (
    Layout,
    Region,
    Triple,
    allocate_slabs,
    block_at,
    gather,
    lay_out,
    read_only,
    scatter,
    slabs_size,
    three_axes,
)

#: For each spatial axis, the weights from the centre outwards.
Taps = Sequence[Sequence[float]]
#: The part of a slab that a loop covers, in whole rows.
Span = tuple[int, int]
#: Values are blurred at this fraction of their size, so that sums of the largest floats do not overflow.
HEADROOM = 1 / 16


class Gaussian(NamedTuple):
    """Taps in the working type."""

    across: Array
    rows: Array
    columns: Array

    @classmethod
    def of(cls, taps: Taps, dtype: DTypeLike) -> "Gaussian":
        return cls(*(_adding_to_one(own, np.dtype(dtype)) for own in three_axes(tuple(taps), (1.0,))))

    @property
    def radii(self) -> Triple:
        return len(self.across) - 1, len(self.rows) - 1, len(self.columns) - 1


def _adding_to_one(taps: Sequence[float], dtype: np.dtype) -> Array:
    # A tap too small to matter would only breed subnormal numbers.
    rounded = np.array([tap for tap in taps if tap > float(np.finfo(dtype).eps) ** 2], dtype)
    rounded[0] = 1 - sum(2 * rounded[:0:-1], dtype.type(0))
    return rounded


@lanes_loop
def _weigh(target: Array, centre: Array, stride: int, slot: int, taps: Array, span: Span) -> None:
    """Sum a ring of 2 · radius + 1 lines, `stride` apart, in which `centre` has the place `slot`."""
    radius = len(taps) - 1
    depth = 2 * radius + 1
    for i in range(span[0], span[1], 2 * lane_count(target)):
        middle = load_wide(centre, i)
        total = middle * 0
        for k in range(radius, 0, -1):
            behind = -k if slot >= k else depth - k
            ahead = k if slot + k < depth else k - depth
            # Pairing the two sides keeps a mirrored image exactly symmetric.
            pair = load_wide(centre, i + behind * stride) + load_wide(centre, i + ahead * stride)
            total = fused(pair, taps[k], total)
        store(target, i, fused(middle, taps[0], total))


@lanes_inline
def blur_within(target: Array, slab: Array, spare: Array, gaussian: Gaussian, span: Span, pitch: int) -> None:
    """Blur along a slab's own axes."""
    if len(gaussian.rows) > 1:
        _weigh(spare, slab, pitch, len(gaussian.rows) - 1, gaussian.rows, span)
        slab = spare
    _weigh(target, slab, 1, len(gaussian.columns) - 1, gaussian.columns, span)


@lanes_inline
def blur_across(target: Array, ring: Array, slot: int, part: int, gaussian: Gaussian, span: Span) -> None:
    """Blur along the first axis. `ring` is (slot, part, slab), and holds just the window round `slot`."""
    _weigh(target, ring[slot, part], ring.shape[1] * ring.shape[2], slot, gaussian.across, span)


@lanes_loop
def split_nodata(pair: Array, original: Array, span: Span) -> None:
    """Zero `pair[0]` where the original is NaN, and write the validity, 0 or 1, to `pair[1]`."""
    for i in range(span[0], span[1], lane_count(pair)):
        u = load(original, i)
        valid = u == u
        store(pair[0], i, where(valid, load(pair[0], i), 0))
        store(pair[1], i, where(valid, fused(u, 0, 1), 0))


@lanes_loop
def renormalise(blurred: Array, validity: Array, original: Array, span: Span) -> None:
    """Divide by the blurred validity, and put the original's NaN back."""
    for i in range(span[0], span[1], lane_count(blurred)):
        u = load(original, i)
        store(blurred, i, where(u == u, load(blurred, i) / load(validity, i), u))


@lanes_loop
def _rescale(target: Array, slab: Array, factor: float, span: Span) -> None:
    limit = largest(slab)
    for i in range(span[0], span[1], lane_count(target)):
        store(target, i, greater(-limit, lesser(limit, load(slab, i) * factor)))


@lanes_inline
def _blur_block(
    target: Array, source: Array, gaussian: Gaussian, holes: bool, block: Region, layout: Layout, work: Array
) -> None:
    originals, ring, pair, spare = work
    radius, rows = layout.halo[0], block.stop[1] - block.start[1]
    whole = 0, (rows + 2 * layout.halo[1]) * layout.pitch
    inner = layout.halo[1] * layout.pitch, (layout.halo[1] + rows) * layout.pitch
    for t in range(block.stop[0] - block.start[0] + 2 * radius):
        original = originals[t % len(originals)]
        gather(original, source, block.start[0] - radius + t, block, layout)
        _rescale(pair[0], original, HEADROOM, whole)
        if holes:
            split_nodata(pair, original, whole)
        for part in range(1 + holes):
            blur_within(ring[t % len(ring), part], pair[part], spare, gaussian, inner, layout.pitch)
        if t < 2 * radius:
            continue
        for part in range(1 + holes):
            blur_across(pair[part], ring, (t - radius) % len(ring), part, gaussian, inner)
        if holes:
            renormalise(pair[0], pair[1], originals[(t - radius) % len(originals)], inner)
        _rescale(spare, pair[0], 1 / HEADROOM, inner)
        scatter(target[block.start[0] + t - 2 * radius], spare, block, layout)


@lanes_kernel
def _blur(target: Array, source: Array, gaussian: Gaussian, holes: bool, layout: Layout, work: Array) -> None:
    region = Region((0, 0, 0), source.shape)
    for row in range(0, region.stop[1], layout.rows):
        for column in range(0, region.stop[2], layout.columns):
            _blur_block(target, source, gaussian, holes, block_at(region, layout, row, column), layout, work)


def _blur_slabs(shape: tuple[int, ...], gaussian: Gaussian) -> tuple[list[tuple[int, ...]], Layout]:
    radius = gaussian.radii[0]
    layout = lay_out(three_axes(shape, 1), gaussian.radii, (1, 1024) if len(shape) == 2 else (48, 288))
    return [(radius + 1,), (2 * radius + 1, 2), (2,), ()], layout


def blur(values: Array, taps: Taps, holes: bool = False, out: Array = None) -> Array:
    """Blur a C-contiguous 2-D or 3-D image. With `holes`, its NaNs take no part and stay NaN.

    `out`, if given, is C-contiguous and does not overlap `values`.
    """
    out = np.empty_like(values) if out is None else out
    gaussian = Gaussian.of(taps, values.dtype)
    counts, layout = _blur_slabs(values.shape, gaussian)
    work = tuple(allocate_slabs(counts, layout, values.dtype))
    shape = three_axes(values.shape, 1)
    _blur(out.reshape(shape), read_only(values, shape), gaussian, bool(holes), layout, work)
    return out
