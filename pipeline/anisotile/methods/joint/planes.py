"""Gaussian blurs, mostly within Y-X planes, and how much of the noise they leave."""

import functools
import math

from anisotile.kernels.trained.noise import Description, autocorrelation, filtered_variance
from anisotile.methods.base import Floats, Grid
from anisotile.methods.blur import blur_taps


def blurred(values: Floats, sigma: float, holes: bool = False, along_z: float = 0.0) -> Floats:
    """`along_z` is a further σ across the planes of a volume."""
    from anisotile.kernels.filters.gaussian import blur

    planes = values.reshape(-1, *values.shape[-2:])
    if len(planes) == 1 and not along_z:
        return blur(planes[0], _taps(sigma), holes).reshape(values.shape)
    return blur(planes, (_taps(along_z)[0], *_taps(sigma)), holes).reshape(values.shape)


def radius(sigma: float) -> int:
    return len(_taps(sigma)[0]) - 1


@functools.lru_cache(1024)
def left_by_blur(noise: Description, sigma: float, along_z: float = 0.0) -> float:
    """The share of the noise's variance. Along Z that is without what every plane repeats."""
    across, deep = ((*half[:0:-1], *half) for half in (_taps(sigma)[0], _taps(along_z)[0]))
    lags = autocorrelation(noise.along_z, len(deep)).tolist()
    pairs = (a * b * lags[abs(i - j)] for i, a in enumerate(deep) for j, b in enumerate(deep))
    return filtered_variance(noise, across) * math.fsum(pairs)


@functools.cache
def _taps(sigma: float) -> tuple[tuple[float, ...], ...]:
    return blur_taps(sigma, Grid((1.0, 1.0)))
