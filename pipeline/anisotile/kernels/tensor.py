"""Tensor diffusion of a tile: the constants and memory that the sweep needs, and the loop over steps."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from anisotile.kernels.gaussian import HEADROOM, Gaussian, Taps
from anisotile.kernels.guides import poisson_terms
from anisotile.kernels.lanes import Array
from anisotile.kernels.slabs import Region, Triple, allocate_slabs, blocks, lay_out, read_only, three_axes
from anisotile.kernels.tensor_cells import SQUARE, Aspect, Law
from anisotile.kernels.tensor_cubes import CUBE
from anisotile.kernels.tensor_loops import EXCHANGE_SCALE, GAUSSIAN, POISSON, SPECKLE, Rules
from anisotile.kernels.tensor_sweep import Channels, Scheme, ring_counts, step_kernel


class Noise(Protocol):
    @property
    def model(self) -> str: ...
    @property
    def gain(self) -> float: ...
    @property
    def offset(self) -> float: ...


def diffuse(
    values: Array,
    keep: tuple[slice, ...],
    thresholds: Array,
    *,
    noises: Sequence[Noise],
    dt: float,
    spacing: tuple[float, ...],
    presmooth: Taps,
    integration: Taps,
    law: Law,
    holes: bool,
    weights: Array | None,
    slab: tuple[int, int],
) -> Array:
    """Step (channel, *spatial) values once for each row of K in `thresholds`, and return the part to keep."""
    ndim, dtype, shape = len(spacing), values.dtype, three_axes(values.shape[1:], 1)
    cell = SQUARE if ndim == 2 else CUBE
    first, second = Gaussian.of(presmooth, dtype), Gaussian.of(integration, dtype)
    rules = Rules(law, _aspect(spacing), bool(holes), weights is not None)
    scheme = Scheme(first, second, rules, -dt / min(spacing) / min(spacing) / (1 << (2 * ndim - 1)) / EXCHANGE_SCALE)
    z, y, x = (own + a + b for own, a, b in zip((1, ndim - 2, 1), first.radii, second.radii, strict=True))
    layout = lay_out(shape, (z, y, x), slab)
    rings = tuple(allocate_slabs(ring_counts(cell, len(values), scheme), layout, dtype))
    mapped = read_only(values if weights is None else weights, (-1, *shape))
    buffers = [np.empty((len(values), *shape), dtype) for _ in thresholds[:2]]
    for step, k in enumerate(thresholds):
        source, values = read_only(values, (-1, *shape)), buffers[step % 2]
        channels = _channels(k.tolist(), noises, spacing, dtype)
        needed = _needed(keep, len(thresholds) - 1 - step, layout.halo, shape)
        for block in blocks(needed, layout):
            step_kernel(cell)(values, source, mapped, block, layout, scheme, channels, rings)
    return (values if ndim == 3 else values[:, :, 0])[:, *keep]


def _needed(keep: tuple[slice, ...], steps: int, reach: Triple, shape: Triple) -> Region:
    """What so many further steps need of the image, for the sake of the part to keep."""
    axes = zip(three_axes(keep, slice(0, 1)), reach, shape, strict=True)
    bounds = [(int(max(own.start - steps * r, 0)), int(min(own.stop + steps * r, n))) for own, r, n in axes]
    return Region(*zip(*bounds, strict=True))


def _aspect(spacing: tuple[float, ...]) -> Aspect:
    x, y, z = (*(min(spacing) / h for h in reversed(spacing)), 1.0)[:3]
    twists = (max(a * a, b * b) for a, b in ((x, y), (x, z), (y, z)))
    return x * x, y * y, x * y, z * z, x * z, y * z, *twists


def _channels(
    thresholds: list[float], noises: Sequence[Noise], spacing: tuple[float, ...], dtype: np.dtype
) -> Channels:
    most, eps = float(np.finfo(dtype).max) * HEADROOM, float(np.finfo(dtype).eps)
    rows = []
    for k, noise in zip(thresholds, noises, strict=True):
        # The kernel's guide times the factor is the true one. The unit is a typical change in the image.
        if noise.model == "poisson":
            shift, factor = poisson_terms(noise.gain, noise.offset)
            guide, factor, unit = POISSON, factor / math.sqrt(HEADROOM), noise.gain
        elif noise.model == "speckle":
            guide, shift, factor, unit = SPECKLE, 0.0, 1.0, 1.0
        else:
            # The shift rounds away gradients so far below K that their squares would be subnormal.
            guide, shift, factor, unit = GAUSSIAN, k * min(spacing), 1 / HEADROOM, k * min(spacing)
        scale = factor / k / (1 << (len(spacing) - 1)) / math.sqrt(len(noises))
        scales = [min(scale / h, most) for h in reversed(spacing)]
        negligible = min(unit, 1e-4) * eps * eps * EXCHANGE_SCALE
        rows.append((guide, max(min(shift * HEADROOM, most), -most), scales, negligible))
    guides, *numbers = zip(*rows, strict=True)
    return Channels(np.array(guides), *(np.array(column, dtype) for column in numbers))
