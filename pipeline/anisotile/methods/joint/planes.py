"""Gaussian blurs within Y-X planes, and how much of the noise they leave."""

import functools

from anisotile.kernels.trained.noise import Description, filtered_variance
from anisotile.methods.base import Floats, Grid
from anisotile.methods.blur import blur_taps


def blurred(values: Floats, sigma: float, holes: bool = False) -> Floats:
    from anisotile.kernels.filters.gaussian import blur

    return blur(values, (*[(1.0,)] * (values.ndim - 2), *_taps(sigma)), holes)


def radius(sigma: float) -> int:
    return len(_taps(sigma)[0]) - 1


@functools.lru_cache(1024)
def left_by_blur(noise: Description, sigma: float) -> float:
    """The share of the noise's variance."""
    half = _taps(sigma)[0]
    return filtered_variance(noise, (*half[:0:-1], *half))


@functools.cache
def _taps(sigma: float) -> tuple[tuple[float, ...], ...]:
    return blur_taps(sigma, Grid((1.0, 1.0)))
