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
def _split(planes: Array, values: Array, levels: Array, corner: tuple[int, int]) -> None:
    most, zero, one = (
        like(values[0, 0, 0], largest(values) * HEADROOM),
        like(values[0, 0, 0], 0),
        like(values[0, 0, 0], 1),
    )
    for z in range(values.shape[0]):
        for y in range(values.shape[1]):
            source, own = at(values, z, y), at(levels, z % len(levels), y % levels.shape[1])
            weight, value = at(planes, 0, z, corner[0] + y, corner[1]), at(planes, 1, z, corner[0] + y, corner[1])
            level = at(planes, 2, z, corner[0] + y, corner[1])
            for x in range(values.shape[2]):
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


def clear_outside(planes: Array, inside: tuple[slice, ...]) -> None:
    """Set to 0 what lies outside a box of the last axes."""
    for axis, part in enumerate(inside, planes.ndim - len(inside)):
        lines = np.moveaxis(planes, axis, 0)
        lines[: part.start] = lines[part.stop :] = 0


def build_pyramid(values: Array, levels: Array, corner: tuple[int, int], count: int) -> list[Array]:
    """(plane, z, y, x) arrays from the finest, in which `values` start at `corner`. NaN gets the weight 0.

    `levels` has the shape of `values`, or is one line for all. A coarse array has a fourth plane: the factor
    with which the interpolation of a pixel's change keeps the sum, where some of it would fall on nodata.
    """
    cell = 1 << count - 1
    sides = [-((start + length) // -cell) * cell for start, length in zip(corner, values.shape[1:], strict=True)]
    pyramid = [np.empty((3, len(values), *sides), values.dtype)]
    clear_outside(pyramid[0], tuple(slice(start, start + n) for start, n in zip(corner, values.shape[1:], strict=True)))
    _split(pyramid[0], values, levels, corner)
    for _ in range(count - 1):
        _, depth, height, width = pyramid[-1].shape
        pyramid.append(np.empty((4, depth, height // 2, width // 2), values.dtype))
        _halve(pyramid[-1], pyramid[-2], np.zeros(width + 2, values.dtype))
    return pyramid
