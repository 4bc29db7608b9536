"""Tensor diffusion of a tile: the constants and memory that a step needs, and the loop over steps."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from anisotile.kernels.anscombe import anscombe_terms
from anisotile.kernels.filters.gaussian import HEADROOM, Gaussian, Taps
from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.slabs import Box, Triple, allocate_slabs, blocks, choose_blocking, read_only, three_axes
from anisotile.kernels.tensor.cells import SQUARE, Aspect, Law
from anisotile.kernels.tensor.cubes import CUBE
from anisotile.kernels.tensor.loops import EXCHANGE_SCALE, GAUSSIAN, POISSON, SPECKLE, Rules
from anisotile.kernels.tensor.step import Channels, Constants, buffer_counts, step_kernel


class StabiliserLike(Protocol):
    """A channel's variance-stabilising transform."""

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
    stabilisers: Sequence[StabiliserLike],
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
    rate = -dt / min(spacing) / min(spacing) / (1 << (2 * ndim - 1)) / EXCHANGE_SCALE
    constants = Constants(first, second, rules, rate)
    z, y, x = (own + a + b for own, a, b in zip((1, ndim - 2, 1), first.radii, second.radii, strict=True))
    blocking = choose_blocking(shape, (z, y, x), slab)
    buffers = tuple(allocate_slabs(buffer_counts(cell, len(values), constants), blocking, dtype))
    mapped = read_only(values if weights is None else weights, (-1, *shape))
    results = [np.empty((len(values), *shape), dtype) for _ in thresholds[:2]]
    for step, k in enumerate(thresholds):
        source, values = read_only(values, (-1, *shape)), results[step % 2]
        channels = _channels(k.tolist(), stabilisers, spacing, dtype)
        needed = _needed(keep, len(thresholds) - 1 - step, blocking.halo, shape)
        for block in blocks(needed, blocking):
            step_kernel(cell)(values, source, mapped, block, blocking, constants, channels, buffers)
    return (values if ndim == 3 else values[:, :, 0])[:, *keep]


def _needed(keep: tuple[slice, ...], steps: int, reach: Triple, shape: Triple) -> Box:
    """What so many further steps need of the image, for the sake of the part to keep."""
    axes = zip(three_axes(keep, slice(0, 1)), reach, shape, strict=True)
    bounds = [(int(max(own.start - steps * r, 0)), int(min(own.stop + steps * r, n))) for own, r, n in axes]
    return Box(*zip(*bounds, strict=True))


def _aspect(spacing: tuple[float, ...]) -> Aspect:
    x, y, z = (*(min(spacing) / h for h in reversed(spacing)), 1.0)[:3]
    twists = (max(a * a, b * b) for a, b in ((x, y), (x, z), (y, z)))
    return x * x, y * y, x * y, z * z, x * z, y * z, *twists


def _channels(
    thresholds: list[float], stabilisers: Sequence[StabiliserLike], spacing: tuple[float, ...], dtype: np.dtype
) -> Channels:
    most, eps = float(np.finfo(dtype).max) * HEADROOM, float(np.finfo(dtype).eps)
    rows = []
    for k, stabiliser in zip(thresholds, stabilisers, strict=True):
        # The kernel's guide image times the factor is the true one. The unit is a typical change in the image.
        if stabiliser.model == "poisson":
            shift, factor = anscombe_terms(stabiliser.gain, stabiliser.offset)
            model, factor, unit = POISSON, factor / math.sqrt(HEADROOM), stabiliser.gain
        elif stabiliser.model == "speckle":
            model, shift, factor, unit = SPECKLE, 0.0, 1.0, 1.0
        else:
            # The shift rounds away gradients so far below K that their squares would be subnormal.
            model, shift, factor, unit = GAUSSIAN, k * min(spacing), 1 / HEADROOM, k * min(spacing)
        scale = factor / k / (1 << (len(spacing) - 1)) / math.sqrt(len(stabilisers))
        scales = [min(scale / h, most) for h in reversed(spacing)]
        negligible = min(unit, 1e-4) * eps * eps * EXCHANGE_SCALE
        rows.append((model, max(min(shift * HEADROOM, most), -most), scales, negligible))
    models, *numbers = zip(*rows, strict=True)
    return Channels(np.array(models), *(np.array(column, dtype) for column in numbers))
