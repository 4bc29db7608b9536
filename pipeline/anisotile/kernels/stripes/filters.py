"""Means along a row, across the stripes. They mirror the row at its ends, and take a missing value for the central one.

A running sum would be quicker, but would round differently in each tile.
"""

import numpy as np

from anisotile.kernels.simd.jit import inline, kernel
from anisotile.kernels.simd.vectors import Array


@inline
def _mirrored(row: Array, rim: int) -> Array:
    width = len(row)
    result = np.empty(width + 2 * rim)
    inner = result[rim:]
    for x in range(width):
        inner[x] = row[x]
    for i in range(rim):
        # In a row shorter than the rim, this copies what has just been mirrored at the other end.
        result[rim - 1 - i], inner[width + i] = inner[i], result[rim + width - 1 - i]
    return result


@inline
def known_or(value: float, other: float) -> float:
    return value if value == value else other


@kernel
def of_three(row: Array, step: int, side: float) -> Array:
    """The mean of three values, `step` apart, of which each outer one has the weight `side`."""
    left, result = _mirrored(row, step), np.empty(len(row))
    right = left[2 * step :]
    for x in range(len(row)):
        here = row[x]
        result[x] = here + side * (known_or(left[x] - here, 0.0) + known_or(right[x] - here, 0.0))
    return result


@kernel
def of_five(row: Array, step: int) -> Array:
    """The mean of five values, `step` apart."""
    a, result = _mirrored(row, 2 * step), np.empty(len(row))
    b, c, d = a[step:], a[3 * step :], a[4 * step :]
    for x in range(len(row)):
        here = row[x]
        result[x] = 0.2 * (
            known_or(a[x], here) + known_or(b[x], here) + here + known_or(c[x], here) + known_or(d[x], here)
        )
    return result


@kernel
def regional(row: Array) -> Array:
    """The mean of every third value within 36 on either side."""
    return of_five(of_five(row, 3), 15)
