"""What the trained steps are told about the noise, and the covariances that follow. This module loads no numba.

These numbers reach the pixels, so they use only + − × ÷ √, in a fixed order.
"""

import functools
import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
#: The correlation of the noise between neighbours along Y and along X.
Correlation = tuple[float, float]
#: The noise's power in each band of frequencies along Y (the rows) and along X. White noise has 1 in all.
Spectrum = tuple[tuple[float, ...], ...]

#: A band holds these coefficients of the cosine transform of a patch with this side.
PATCH_SIDE, BAND_EDGES = 16, (0, 1, 2, 4, 7, 10, 13, 16)


class Description(NamedTuple):
    """The noise, but for its level."""

    correlation: Correlation = (0.0, 0.0)
    #: Whether the level is a local estimate.
    uneven: bool = False
    #: The skew at a pixel is told as `skew + 2 · gain / (gain + level)`.
    skew: float = 0.0
    gain: float = 0.0
    #: If there is one, it stands in for `correlation`.
    spectrum: Spectrum = ()
    #: The share of the variance that all planes repeat, and how the rest correlates between neighbouring planes.
    fixed: float = 0.0
    along_z: float = 0.0
    #: The error that the level is expected to have, in its logarithm.
    doubt: float = 0.0
    #: The amplitude of the scene's coarse, middle and fine detail over the noise's level, if it is known.
    detail: tuple[float, ...] = ()


def autocorrelation(rho: float, lags: int) -> Array:
    """What the method assumes at lags from 0: a mixture of the exponential and the Gaussian shape."""
    powers = np.multiply.accumulate([1.0, *[rho] * (lags - 1) ** 2])
    return 0.3 * powers[:lags] + 0.7 * powers[np.arange(lags) ** 2]


def autocovariance(noise: Description, lags: int, halvings: int = 0) -> Array:
    """(lag along Y, lag along X) within a plane, relative to white noise that is halved as often."""
    powers, *axes = _terms(noise, lags << halvings)
    for _ in range(halvings):
        axes = [one[:, ::2] + 0.5 * (np.hstack([one[:, 1:2], one[:, 1:-2:2]]) + one[:, 1::2]) for one in axes]
    along_y, along_x = axes
    return dot(along_y.T[:, None], dot(powers, along_x.T[:, None]))


def window_covariance(window: Array, noise: Description, halvings: int) -> Array:
    """Between the (z, y, x) places of a window."""
    z, y, x = np.moveaxis(np.abs(window[:, None] - window), 2, 0)
    return between_planes(noise, 3)[z] * autocovariance(noise, 5, halvings)[y, x]


def between_planes(noise: Description, lags: int) -> Array:
    return noise.fixed + (1 - noise.fixed) * autocorrelation(noise.along_z, lags)


def filtered_variance(noise: Description, taps: tuple[float, ...]) -> float:
    """The share of the variance that is left by a filter with these taps along both Y and X."""

    def left(lags: list[float]) -> float:
        return math.fsum(a * b * lags[abs(i - j)] for i, a in enumerate(taps) for j, b in enumerate(taps))

    powers, *axes = _terms(noise, len(taps))
    along_y, along_x = (np.array([left(lags) for lags in one.tolist()]) for one in axes)
    return float(dot(along_y, dot(powers, along_x)))


def traits(noise: Description) -> Array:
    """The few numbers by which weights adapt to the noise. All are 0 for white noise whose level is known."""
    lags = autocovariance(noise, 9)
    rows, columns = (min(3 * max(far - lags[8, 8], 0), 1) for far in (lags[0, 8], lags[8, 0]))
    near = lags[1, 0], lags[0, 1], lags[2, 0] + lags[0, 2], between_planes(noise, 2)[1]
    scene = [0.0] * 6
    if noise.detail:
        coarse, middle, fine = noise.detail
        # Each over its usual size.
        ratios = coarse / 5, middle, fine / 0.2, middle / coarse / 0.2, fine / middle / 0.2
        scene = [0.5, *((ratio - 1) / (ratio + 1) for ratio in ratios)]
    doubt = 2 * noise.doubt / (noise.doubt + 0.3)
    return np.array([*near, rows, columns, doubt, noise.uneven, max(-noise.skew, 0), *scene])


def dot(a: Array, b: Array) -> Array:
    """Along the last axis, in a fixed order, which `matmul` and `sum` do not promise."""
    return np.add.accumulate(a * b, axis=-1)[..., -1]


def _terms(noise: Description, lags: int) -> tuple[Array, Array, Array]:
    """The autocovariance as a sum of products: each one's power, and its factors along Y and along X."""
    if not noise.spectrum:
        along_y, along_x = (autocorrelation(rho, lags)[None] for rho in noise.correlation)
        return np.ones((1, 1)), along_y, along_x
    bands, powers = _band_autocovariances(lags), np.array(noise.spectrum)
    return powers / dot(bands[:, 0], dot(powers, bands[:, 0])), bands, bands


@functools.cache
def _band_autocovariances(lags: int) -> Array:
    """(band, lag) along one axis, of the part of white noise that lies in each band."""
    # The sines of the multiples of π / 32, from the half-angle formula and Chebyshev's recurrence.
    cosine = 0.0
    for _ in range(4):
        cosine = math.sqrt((1 + cosine) / 2)
    sines = [0.0, math.sqrt(1 - cosine * cosine)]
    while len(sines) < 4 * PATCH_SIDE:
        sines.append(2 * cosine * sines[-1] - sines[-2])

    def below(edge: int, lag: int) -> float:
        return sines[edge * lag % len(sines)] / (math.pi * lag) if lag else edge / (2 * PATCH_SIDE)

    # Coefficient k covers the frequencies within half a step of its own.
    edges = [0, *(2 * edge - 1 for edge in BAND_EDGES[1:-1]), 2 * PATCH_SIDE]
    return np.array([[below(high, lag) - below(low, lag) for lag in range(lags)] for low, high in pairwise(edges)])
