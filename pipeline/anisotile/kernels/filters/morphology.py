"""Grey dilation and erosion along a line in the Y-X plane. NaN and what lies beyond the border take no part."""

import numpy as np

from anisotile.kernels.simd.jit import kernel
from anisotile.kernels.simd.vectors import Array

#: A step along Y and X.
Direction = tuple[int, int]


@kernel
def _extreme_along(result: Array, planes: Array, dy: int, dx: int, radius: int, highest: bool) -> None:
    height, width = planes.shape[1:]
    for z in range(len(planes)):
        for y in range(height):
            row = result[z, y]
            row[:] = np.nan
            for step in range(-radius, radius + 1):
                shift = step * dx
                if 0 <= y + step * dy < height and abs(shift) < width:
                    target, source = row[max(-shift, 0) :], planes[z, y + step * dy, max(shift, 0) :]
                    for x in range(width - abs(shift)):
                        target[x] = np.fmax(target[x], source[x]) if highest else np.fmin(target[x], source[x])


def along(values: Array, direction: Direction, radius: int, highest: bool) -> Array:
    """The highest or lowest value within `radius` steps each way. It is NaN where they all are."""
    planes = np.ascontiguousarray(values).reshape(-1, *values.shape[-2:])
    result = np.empty_like(planes)
    _extreme_along(result, planes, *direction, radius, highest)
    return result.reshape(values.shape)


def dilated(values: Array, radius: int) -> Array:
    """By a square."""
    return along(along(values, (0, 1), radius, True), (1, 0), radius, True)


def eroded(values: Array, radius: int) -> Array:
    return along(along(values, (0, 1), radius, False), (1, 0), radius, False)
