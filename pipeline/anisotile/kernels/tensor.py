"""Tensor diffusion of a tile: the constants and memory that the sweep needs, and the loop over steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from anisotile.kernels.gaussian import HEADROOM, Gaussian, Taps
from anisotile.kernels.guides import poisson_terms
from anisotile.kernels.lanes import Array
from anisotile.kernels.slabs import Layout, Region, allocate_slabs, lay_out, read_only, three_axes
from anisotile.kernels.tensor_cells import CUBE, SQUARE, Law
from anisotile.kernels.tensor_sweep import (
    EXCHANGE_SCALE,
    GAUSSIAN,
    POISSON,
    SPECKLE,
    Channels,
    Rings,
    Scheme,
    ring_counts,
    step_kernel,
)

#: The rows and columns of a slab, for each number of dimensions.
SLABS = {2: (1, 512), 3: (44, 160)}


class Channel(NamedTuple):
    """A channel's K in one step, and its noise."""

    k: float
    model: str
    gain: float
    offset: float


def diffuse(
    values: Array,
    keep: tuple[slice, ...],
    steps: Sequence[Sequence[Channel]],
    *,
    dt: float,
    spacing: tuple[float, ...],
    presmooth: Taps,
    integration: Taps,
    law: Law,
    holes: bool,
    weights: Array | None,
) -> Array:
    """Take the steps on (channel, *spatial) values, and return the part to keep."""
    ndim, dtype = len(spacing), values.dtype
    cell, shape = SQUARE if ndim == 2 else CUBE, three_axes(values.shape[1:], 1)
    first, second = Gaussian.of(presmooth, dtype), Gaussian.of(integration, dtype)
    reach = tuple(own + a + b for own, a, b in zip((1, ndim - 2, 1), first.radii, second.radii, strict=True))
    rate = -dt / min(spacing) ** 2 / (2 * 4 ** (ndim - 1)) / EXCHANGE_SCALE
    scheme = Scheme(first, second, law, _aspect(spacing, dtype), rate, bool(holes))
    counts = ring_counts(cell, len(values), first.radii[0], second.radii[0])
    layout = lay_out(shape, reach, SLABS[ndim])
    rings = Rings(*allocate_slabs(counts, layout, dtype))
    mapped = read_only(np.empty(0, dtype), (0, 0, 0)) if weights is None else read_only(weights, shape)
    buffers = [np.empty((len(values), *shape), dtype) for _ in steps[:2]]
    kept = three_axes(keep, slice(0, 1))
    for number, channels in enumerate(steps):
        source, values = read_only(values, (len(values), *shape)), buffers[number % 2]
        left = len(steps) - 1 - number
        start = tuple(max(part.start - left * r, 0) for part, r in zip(kept, reach, strict=True))
        stop = tuple(min(part.stop + left * r, n) for part, r, n in zip(kept, reach, shape, strict=True))
        constants = _constants(channels, spacing, dtype)
        for row in range(start[1], stop[1], layout.rows):
            for column in range(start[2], stop[2], layout.columns):
                block = Region(
                    (start[0], row, column),
                    (stop[0], min(row + layout.rows, stop[1]), min(column + layout.columns, stop[2])),
                )
                step_kernel(cell)(values, source, mapped, block, layout, scheme, constants, rings)
    return (values if ndim == 3 else values[:, :, 0])[:, *keep]


def _aspect(spacing: tuple[float, ...], dtype: DTypeLike) -> Array:
    x, y, z = (*(min(spacing) / h for h in reversed(spacing)), 0.0)[:3]
    return np.array([x, y, z, *(max(a * a, b * b) for a, b in ((x, y), (x, z), (y, z)))], dtype)


def _constants(channels: Sequence[Channel], spacing: tuple[float, ...], dtype: np.dtype) -> Channels:
    info = np.finfo(dtype)
    most, eps = float(info.max) * HEADROOM, float(info.eps)
    rows = []
    for k, model, gain, offset in channels:
        k = max(k, float(info.smallest_normal))
        if model == "poisson":
            shift, factor = poisson_terms(gain, offset)
            guide, factor, unit = POISSON, factor / math.sqrt(HEADROOM), gain
        elif model == "speckle":
            guide, shift, factor, unit = SPECKLE, 0.0, 1.0, 1.0
        else:
            # The shift rounds away gradients so far below K that their squares would be subnormal.
            guide, shift, factor, unit = GAUSSIAN, k * min(spacing), 1 / HEADROOM, k * min(spacing)
        scale = factor / k / 2 ** (len(spacing) - 1) / math.sqrt(len(channels))
        scales = [min(scale / h, most) for h in reversed(spacing)]
        rows.append(
            (
                guide,
                max(min(shift * HEADROOM, most), -most),
                scales,
                min(unit, 1e-4) * eps * eps * EXCHANGE_SCALE,
            )
        )
    guides, *numbers = zip(*rows, strict=True)
    return Channels(np.array(guides), *(np.array(column, dtype) for column in numbers))
