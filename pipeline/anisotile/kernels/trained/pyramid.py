"""The image at full, half and quarter size, as planes of weights, values and noise levels.

The halving grid is anchored at the image's origin, so every tile makes the same coarse pixels.
"""

from typing import Any

import numpy as np

from anisotile.kernels.simd.arithmetic import like
from anisotile.kernels.simd.jit import simd_kernel, simd_loop
from anisotile.kernels.simd.pointers import Pointer, at, moved
from anisotile.kernels.simd.vectors import Array, largest, where

#: Values are limited to this part of their type's range, so that no sum of a window overflows.
HEADROOM = 1 / 4096


@simd_kernel
def _split(planes: Array, values: Array, levels: Array, start: tuple[int, int, int]) -> None:
    zero, one, width = like(values[0, 0, 0], 0), like(values[0, 0, 0], 1), planes.shape[3]
    most = like(zero, largest(values) * HEADROOM)
    left = min(max(-start[2], 0), width)
    for z in range(planes.shape[1]):
        for y in range(planes.shape[2]):
            plane, row = start[0] + z, start[1] + y
            count = max(min(values.shape[2] - start[2], width) - left, 0) if 0 <= row < values.shape[1] else 0
            for field in range(3):
                line = at(planes, field, z, y)
                for x in range(left):
                    line[x] = zero
                for x in range(left + count, width):
                    line[x] = zero
            source = at(values, plane, row, start[2] + left)
            own = at(levels, plane % len(levels), row % levels.shape[1], start[2] + left)
            weight, value, level = at(planes, 0, z, y, left), at(planes, 1, z, y, left), at(planes, 2, z, y, left)
            for x in range(count):
                v, sigma = source[x], own[x]
                weight[x] = one if v == v else zero
                value[x] = min(max(v, -most), most) if v == v else zero
                level[x] = min(sigma, most) if v == v else zero


@simd_loop
def _halve_line(target: Pointer, values: Pointer, weights: Pointer, width: int, factor: float) -> None:
    """The weighted means of 2 × 2 pixels, times a factor. Where they are equal the mean is exactly their value."""
    below, lower, least = moved(values, width), moved(weights, width), like(factor, 1 / 1024)
    for x in range(width // 2):
        va, vb, vc, vd = values[2 * x], values[2 * x + 1], below[2 * x], below[2 * x + 1]
        wa, wb, wc, wd = weights[2 * x], weights[2 * x + 1], lower[2 * x], lower[2 * x + 1]
        base = where(wa > 0, va, where(wb > 0, vb, where(wc > 0, vc, vd)))
        excess = (wa * (va - base) + wb * (vb - base)) + (wc * (vc - base) + wd * (vd - base))
        total = wa + wb + wc + wd
        target[x] = factor * (base + excess / where(total > least, total, least))


@simd_kernel
def _halve(coarse: Array, fine: Array, columns: Any) -> None:
    height, width = fine.shape[2:]
    quarter, rest, least = like(columns[0], 0.25), like(columns[0], 0.75), like(columns[0], 1 / 1024)
    for z in range(fine.shape[1]):
        for y in range(height // 2):
            weights, values, levels = at(fine, 0, z, 2 * y), at(fine, 1, z, 2 * y), at(fine, 2, z, 2 * y)
            above, below = at(fine, 0, z, max(2 * y - 1, 0)), at(fine, 0, z, min(2 * y + 2, height - 1))
            upper, lower = like(rest, 0.25 * (y > 0)), like(rest, 0.25 * (2 * y + 2 < height))
            spread, weight, share = at(columns, 1), at(coarse, 0, z, y), at(coarse, 3, z, y)
            for x in range(width):
                spread[x] = rest * (weights[x] + weights[width + x]) + upper * above[x] + lower * below[x]
            for x in range(width // 2):
                total = weights[2 * x] + weights[2 * x + 1] + weights[width + 2 * x] + weights[width + 2 * x + 1]
                covered = rest * (spread[2 * x] + spread[2 * x + 1]) + quarter * (spread[2 * x - 1] + spread[2 * x + 2])
                weight[x], share[x] = quarter * total, total / where(covered > least, covered, least)
            _halve_line(at(coarse, 1, z, y), values, weights, width, like(rest, 1))
            _halve_line(at(coarse, 2, z, y), levels, weights, width, like(rest, 0.5))


def build_pyramid(values: Array, levels: Array, start: tuple[int, int, int], shape: Array, count: int) -> list[Array]:
    """(plane, z, y, x) arrays from the finest, for a box of the values that is made of whole pixels of the coarsest.

    NaN gets the weight 0, and so does any part of the box that is beyond the values along Y and X.
    `levels` has the shape of `values`, or is one line for all. A coarse array has a fourth plane: the factor
    with which the interpolation of a pixel's change keeps the sum, where some of it would fall on nodata.
    """
    pyramid = [np.empty((3, *shape), values.dtype)]
    _split(pyramid[0], values, levels, start)
    for _ in range(count - 1):
        _, depth, height, width = pyramid[-1].shape
        pyramid.append(np.empty((4, depth, height // 2, width // 2), values.dtype))
        _halve(pyramid[-1], pyramid[-2], np.zeros(width + 2, values.dtype))
    return pyramid
