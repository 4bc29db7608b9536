"""The motion that whole pixels leave, by least squares on the gradient as in Lucas and Kanade (1981).

Frames, guides, `scale`, `shifts` and `corner` are as in `motion.py`.
"""

import numpy as np

from anisotile.kernels.filters.motion import Pair
from anisotile.kernels.simd.jit import inline, kernel
from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.slabs import Triple, read_only

#: The variance of a difference in units of the noise, over that of the motion in pixels. It pulls a doubtful one to 0.
_RIDGE = 20.0


def explained_differences(
    frames: Pair, guides: tuple[Pair, Pair], scale: Array, shifts: Array, corner: Triple, cell: Triple, margin: int
) -> Array:
    """The part of each pixel's difference from its partner that a motion by less than a pixel explains.

    A cell's motion is fitted to it and the eight cells round it. `margin` is that of the guides.
    """
    earlier, later = (read_only(frame, frame.shape) for frame in frames)
    slopes, moments = np.zeros((3, *earlier.shape), earlier.dtype), np.zeros((*np.add(shifts.shape[:3], [0, 2, 2]), 9))
    _gather(slopes, moments, (earlier, later), guides[0], guides[1], scale, shifts, corner, cell, margin)
    out = np.empty_like(earlier)
    _explain(out, slopes, moments, corner, cell)
    return out


@inline
def _rise(guide: Pair, z: int, y: int, x: int, step: Triple) -> float:
    """Between the pixels on either side. It is 0 if one of them has no data."""
    before, after = (z - step[0], y - step[1], x - step[2]), (z + step[0], y + step[1], x + step[2])
    if before[0] < 0 or after[0] >= len(guide[0]):
        return 0.0
    return float((np.float64(guide[0][after]) - guide[0][before]) * (guide[1][after] * guide[1][before]))


@kernel
def _gather(
    slopes: Array,
    moments: Array,
    frames: Pair,
    earlier: Pair,
    later: Pair,
    scale: Array,
    shifts: Array,
    corner: Triple,
    cell: Triple,
    margin: int,
) -> None:
    """The gradient midway along each link, and each cell's sums for the normal equations."""
    depth, height, width = frames[0].shape
    for z in range(depth):
        for y in range(height):
            layer, row, top = (z + corner[0]) // cell[0], (y + corner[1]) // cell[1], y + corner[1] + margin
            for column in range(shifts.shape[2]):
                deeper, down, right = shifts[layer, row, column]
                if not (0 <= z + deeper < depth and 0 <= y + down < height):
                    continue
                start, sums = column * cell[2] - corner[2], moments[layer, row + 1, column + 1]
                for x in range(max(start, 0, -right), min(start + cell[2], width - max(right, 0))):
                    left = x + corner[2] + margin
                    there = z + deeper, top + down, left + right
                    a = (_rise(earlier, z, top, left, (1, 0, 0)) + _rise(later, *there, (1, 0, 0))) / 4
                    b = (_rise(earlier, z, top, left, (0, 1, 0)) + _rise(later, *there, (0, 1, 0))) / 4
                    c = (_rise(earlier, z, top, left, (0, 0, 1)) + _rise(later, *there, (0, 0, 1))) / 4
                    slopes[0, z, y, x], slopes[1, z, y, x], slopes[2, z, y, x] = a, b, c
                    unit = scale[z, top, left]
                    d = (np.float64(frames[1][z + deeper, y + down, x + right]) - frames[0][z, y, x]) * unit
                    if d == d:
                        a, b, c = a * unit, b * unit, c * unit
                        for i, product in enumerate((a * a, b * b, c * c, a * b, a * c, b * c, a * d, b * d, c * d)):
                            sums[i] += product


@inline
def _solved(moments: Array) -> tuple[float, float, float]:
    """The motion along Z, Y and X, by Cramer's rule. It is 0 if it comes out at over 2 pixels."""
    aa, bb, cc, ab, ac, bc, ad, bd, cd = moments
    aa, bb, cc = aa + _RIDGE, bb + _RIDGE, cc + _RIDGE
    p, q, r, s = bb * cc - bc * bc, ac * bc - ab * cc, ab * bc - ac * bb, ab * ac - aa * bc
    determinant = aa * p + ab * q + ac * r
    z = (p * ad + q * bd + r * cd) / determinant
    y = (q * ad + (aa * cc - ac * ac) * bd + s * cd) / determinant
    x = (r * ad + s * bd + (aa * bb - ab * ab) * cd) / determinant
    return (z, y, x) if z * z + y * y + x * x < 4 else (0.0, 0.0, 0.0)


@kernel
def _explain(out: Array, slopes: Array, moments: Array, corner: Triple, cell: Triple) -> None:
    depth, height, width = out.shape
    sums = np.empty(9)
    for layer, row, column in np.ndindex(len(moments), moments.shape[1] - 2, moments.shape[2] - 2):
        sums[:] = 0
        for down, right, i in np.ndindex(3, 3, 9):
            sums[i] += moments[layer, row + down, column + right, i]
        a, b, c = _solved(sums)
        front, top, left = layer * cell[0] - corner[0], row * cell[1] - corner[1], column * cell[2] - corner[2]
        for z in range(max(front, 0), min(front + cell[0], depth)):
            for y in range(max(top, 0), min(top + cell[1], height)):
                for x in range(max(left, 0), min(left + cell[2], width)):
                    out[z, y, x] = a * slopes[0, z, y, x] + b * slopes[1, z, y, x] + c * slopes[2, z, y, x]
