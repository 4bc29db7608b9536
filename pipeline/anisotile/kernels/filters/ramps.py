"""The noise level at each pixel from its brightness, by a variance that is a sum of ramps."""

import numpy as np

from anisotile.kernels.simd.arithmetic import like
from anisotile.kernels.simd.jit import kernel
from anisotile.kernels.simd.vectors import Array, where

_PIECE = 1024


@kernel
def _levels(values: Array, darkest: float, ramps: Array, unit: float, variances: Array) -> None:
    zero, inverse = like(unit, 0), like(unit, 1) / unit
    for first in range(0, len(values), len(variances)):
        piece = values[first : first + len(variances)]
        variances[:] = darkest
        for number in range(len(ramps)):
            start, width, slope = ramps[number, 0], ramps[number, 1], ramps[number, 2]
            for i in range(len(piece)):
                along = (piece[i] - start) * inverse
                variances[i] += slope * where(along > zero, where(along < width, along, width), zero)
        for i in range(len(piece)):
            piece[i] = np.sqrt(where(variances[i] > zero, variances[i], zero)) * unit


def to_levels(brightness: Array, darkest: float, ramps: list[tuple[float, float, float]], unit: float) -> Array:
    """In place, for C-contiguous values. The arguments are as `NoiseProfile.segments` gives them."""
    real = brightness.dtype.type
    table, scratch = np.array(ramps, real), np.empty(_PIECE, real)
    _levels(brightness.reshape(-1), real(darkest), table, max(real(unit), np.finfo(real).tiny), scratch)
    return brightness
