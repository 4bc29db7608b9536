"""The algebra on one cell, a square or cube of neighbouring pixels, for as many cells as there are lanes.

A cell's modes are its Haar transform. Bit a of a mode's or a corner's number stands for an axis, with x
as the lowest bit: mode 1 is the gradient along x, mode 2 along y, and mode 3 their twist.
Vectors are in the order x, y, z, and symmetric tensors xx, yy, xy, zz, xz, yz.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from anisotile.kernels.lanes import (
    Array,
    Lanes,
    epsilon,
    fused,
    greater,
    lanes_inline,
    lesser,
    load,
    smallest,
    steepest,
    store,
    where,
)

Several = tuple[Lanes, ...]
#: The conductance of a twist, as a fraction of the mean eigenvalue. Without it checkerboards survive.
TWIST = 0.2


class Law(NamedTuple):
    """How D's eigenvalues follow from the structure tensor's: λ = floor + (1 − floor) · g(contrast)."""

    #: The code of g.
    function: int
    floor: float
    along: float
    #: Whether the contrast is 1/(μ₁ − μᵢ)², and not μ₁ or along · μᵢ.
    coherence: bool


class Cell(NamedTuple):
    """What differs between two and three dimensions."""

    ndim: int
    #: How many slabs `decompose` fills. The first `ndim` are the contrasts, the rest describe the directions.
    spectrum_size: int
    corners: Callable[..., Any]
    gradient: Callable[..., Any]
    outer: Callable[..., Any]
    decompose: Callable[..., Any]
    exchange: Callable[..., Any]


@lanes_inline
def _contrast(mu: Lanes, top: Lanes, along: float, coherence: bool) -> Lanes:
    if coherence:
        return 1 / ((top - mu) * (top - mu))
    return greater(mu * along, 0)


@lanes_inline
def _modes(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Several:
    """A square's sum, its differences along x and y, and its twist."""
    low, high, low_rise, high_rise = a + b, c + d, b - a, d - c
    return low + high, low_rise + high_rise, high - low, high_rise - low_rise


@lanes_inline
def _to_corners(level: Lanes, x: Lanes, y: Lanes, twist: Lanes) -> Several:
    """The transpose of `_modes`."""
    low, high, low_rise, high_rise = level - y, level + y, x - twist, x + twist
    return low - low_rise, low + low_rise, high - high_rise, high + high_rise


@lanes_inline
def _corners_2d(low: Array, high: Array, i: int, _pitch: int, scale: float) -> Several:
    return load(low, i) * scale, load(low, i + 1) * scale, load(high, i) * scale, load(high, i + 1) * scale


@lanes_inline
def _gradient_2d(corners: Several) -> Several:
    rising, falling = corners[3] - corners[0], corners[1] - corners[2]
    return rising + falling, rising - falling


@lanes_inline
def _outer_2d(gradient: Several, scales: Array, limit: float) -> Several:
    x = lesser(greater(gradient[0] * scales[0], -limit), limit)
    y = lesser(greater(gradient[1] * scales[1], -limit), limit)
    return x * x, y * y, x * y


@lanes_inline
def _decompose_2d(spectrum: Array, i: int, tensor: Array, law: Law) -> None:
    """Write the two contrasts, and the cosine and sine of twice the first eigenvector's angle."""
    xx, yy, xy = load(tensor[0], i), load(tensor[1], i), load(tensor[2], i)
    mean, lean = (xx + yy) * 0.5, (xx - yy) * 0.5
    # With equal eigenvalues the tiny term leaves a cosine and sine of 0, and so the mean of the two λ.
    half_gap = math.sqrt(fused(lean, lean, fused(xy, xy, smallest(xx))))
    top, inverse = mean + half_gap, 1 / half_gap
    store(spectrum[0], i, _contrast(top, top, 1.0, law.coherence))
    store(spectrum[1], i, _contrast(mean - half_gap, top, law.along, law.coherence))
    store(spectrum[2], i, lean * inverse)
    store(spectrum[3], i, xy * inverse)


@lanes_inline
def _exchange_2d(corners: Several, spectrum: Array, i: int, aspect: Array) -> Several:
    """What each corner loses, times 8 h²."""
    _, x, y, twist = _modes(corners[0], corners[1], corners[2], corners[3])
    x, y = x * aspect[0], y * aspect[1]
    across, along = load(spectrum[0], i), load(spectrum[1], i)
    both, cosine, sine = (
        across + along,
        (across - along) * load(spectrum[2], i),
        (across - along) * load(spectrum[3], i),
    )
    x, y = fused(both + cosine, x, sine * y) * aspect[0], fused(both - cosine, y, sine * x) * aspect[1]
    twist = twist * (both * TWIST)
    low_rise, high_rise = x - twist, x + twist
    return -y - low_rise, low_rise - y, y - high_rise, y + high_rise


@lanes_inline
def _corners_3d(low: Array, high: Array, i: int, pitch: int, scale: float) -> Several:
    return _corners_2d(low, low[pitch:], i, 0, scale) + _corners_2d(high, high[pitch:], i, 0, scale)


@lanes_inline
def _gradient_3d(corners: Several) -> Several:
    low = _modes(corners[0], corners[1], corners[2], corners[3])
    high = _modes(corners[4], corners[5], corners[6], corners[7])
    return low[1] + high[1], low[2] + high[2], high[0] - low[0]


@lanes_inline
def _outer_3d(gradient: Several, scales: Array, limit: float) -> Several:
    x = lesser(greater(gradient[0] * scales[0], -limit), limit)
    y = lesser(greater(gradient[1] * scales[1], -limit), limit)
    z = lesser(greater(gradient[2] * scales[2], -limit), limit)
    return x * x, y * y, x * y, z * z, x * z, y * z


@lanes_inline
def _six(slabs: Array, first: int, i: int) -> Several:
    return (
        load(slabs[first], i),
        load(slabs[first + 1], i),
        load(slabs[first + 2], i),
        load(slabs[first + 3], i),
        load(slabs[first + 4], i),
        load(slabs[first + 5], i),
    )


@lanes_inline
def _dot(a: Lanes, b: Lanes, c: Lanes, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    return fused(a, x, fused(b, y, c * z))


@lanes_inline
def _half_square_norm(tensor: Several) -> Lanes:
    """Half the sum of the squared eigenvalues. A tiny term keeps it from 0, and from subnormal numbers."""
    xx, yy, xy, zz, xz, yz = tensor
    diagonal = fused(xx, xx, fused(yy, yy, fused(zz, zz, 64 * smallest(xx))))
    return fused(xy, xy, fused(xz, xz, fused(yz, yz, diagonal * 0.5)))


@lanes_inline
def _lone_eigenvalue(tensor: Several) -> Lanes:
    """The eigenvalue farthest from the other two, for a tensor whose eigenvalues solve β³ − 3β = det.

    Unlike the other two it is always well conditioned, for √3 ≤ |β| ≤ 2.
    """
    xx, yy, xy, zz, xz, yz = tensor
    det = _dot(xx, xy, xz, fused(yy, zz, -yz * yz), fused(xz, yz, -xy * zz), fused(xy, yz, -xz * yy))
    size = abs(det)
    # This cubic is within 5e-5 of the root, and each of Newton's steps squares the error.
    beta = fused(fused(fused(size, 0.00233, -0.020346), size, 0.16533), size, 1.732133)
    for _ in range(1 if epsilon(xx) > 1e-8 else 2):
        square = beta * beta
        beta = beta - fused(square - 3, beta, -size) / fused(square, 3, -3)
    return where(det > 0, beta, -beta)


@lanes_inline
def _decompose_3d(spectrum: Array, i: int, tensor: Array, law: Law) -> None:
    """Write the contrasts of the lone eigenvalue and of the upper and lower of the other two, then two tensors:
    the projection onto the lone eigenvector, and the upper's projection minus the lower's.
    """
    xx, yy, xy, zz, xz, yz = _six(tensor, 0, i)
    mean = (xx + yy + zz) * (1 / 3)
    # Differences first, or the trace would not vanish when the eigenvalues are close.
    over_y, over_z = (xx - yy) * (1 / 3), (xx - zz) * (1 / 3)
    xx, yy = over_y + over_z, fused(over_y, -2, over_z)
    zz = -xx - yy
    spread = math.sqrt(_half_square_norm((xx, yy, xy, zz, xz, yz)) * (1 / 3))
    unit = 1 / spread
    b = xx, yy, xy, zz, xz, yz = xx * unit, yy * unit, xy * unit, zz * unit, xz * unit, yz * unit
    beta = _lone_eigenvalue(b)

    # The other eigenvalues are the roots of x² + βx + β² − 3, so that polynomial of B is a projection.
    constant = fused(beta, beta, -3)
    norm = 1 / fused(constant, 3, 6)
    pxx = (_dot(xx + beta, xy, xz, xx, xy, xz) + constant) * norm
    pyy = (_dot(xy, yy + beta, yz, xy, yy, yz) + constant) * norm
    pxy, pxz, pyz = (
        fused(xz, yz, (beta - zz) * xy),
        fused(xy, yz, (beta - yy) * xz),
        fused(xy, xz, (beta - xx) * yz),
    )
    lone = pxx, pyy, pxy * norm, 1 - pxx - pyy, pxz * norm, pyz * norm

    # What is left of B has the eigenvalues 0 and ±half_gap. Its norm finds the gap without cancellation.
    middle, weight = beta * -0.5, beta * -1.5
    rest = (
        fused(lone[0], weight, xx - middle),
        fused(lone[1], weight, yy - middle),
        fused(lone[2], weight, xy),
        fused(lone[3], weight, zz - middle),
        fused(lone[4], weight, xz),
        fused(lone[5], weight, yz),
    )
    half_gap = math.sqrt(_half_square_norm(rest))

    # Eigenvalues that only rounding tells apart have no directions, and share the mean of their λ.
    noise = fused(mean, 256 * epsilon(mean), 1 / (steepest(mean) * steepest(mean)))
    distinct = spread > noise
    inverse = where(distinct, where(half_gap * spread > noise, 1 / half_gap, 0), 0)
    for k in range(6):
        store(spectrum[3 + k], i, where(distinct, lone[k], 1 / 3 if k in (0, 1, 3) else 0.0))
        store(spectrum[9 + k], i, rest[k] * inverse)

    single, upper = fused(beta, spread, mean), fused(middle + half_gap, spread, mean)
    lower, top = fused(middle - half_gap, spread, mean), greater(single, upper)
    first, second = (
        _contrast(top, top, 1.0, law.coherence),
        _contrast(lesser(single, upper), top, law.along, law.coherence),
    )
    store(spectrum[0], i, where(single > upper, first, second))
    store(spectrum[1], i, where(single > upper, second, first))
    store(spectrum[2], i, _contrast(lower, top, law.along, law.coherence))


@lanes_inline
def _exchange_3d(corners: Several, spectrum: Array, i: int, aspect: Array) -> Several:
    """What each corner loses, times 32 h²."""
    low = _modes(corners[0], corners[1], corners[2], corners[3])
    high = _modes(corners[4], corners[5], corners[6], corners[7])
    x, y, z = (low[1] + high[1]) * aspect[0], (low[2] + high[2]) * aspect[1], (high[0] - low[0]) * aspect[2]

    single, upper, lower = load(spectrum[0], i), load(spectrum[1], i), load(spectrum[2], i)
    pair = upper + lower
    excess, split = fused(single, 2, -pair), upper - lower
    lone, rest = _six(spectrum, 3, i), _six(spectrum, 9, i)
    xx, yy, zz = (
        fused(lone[0], excess, fused(rest[0], split, pair)),
        fused(lone[1], excess, fused(rest[1], split, pair)),
        fused(lone[3], excess, fused(rest[3], split, pair)),
    )
    xy, xz, yz = (
        fused(lone[2], excess, rest[2] * split),
        fused(lone[4], excess, rest[4] * split),
        fused(lone[5], excess, rest[5] * split),
    )
    x, y, z = (
        _dot(xx, xy, xz, x, y, z) * aspect[0],
        _dot(xy, yy, yz, x, y, z) * aspect[1],
        _dot(xz, yz, zz, x, y, z) * aspect[2],
    )

    twist = (single + pair) * (2 * TWIST / 3)
    xy = (low[3] + high[3]) * (twist * aspect[3])
    xz = (high[1] - low[1]) * (twist * aspect[4])
    yz = (high[2] - low[2]) * (twist * aspect[5])
    xyz = (high[3] - low[3]) * twist
    return _to_corners(-z, x - xz, y - yz, xy - xyz) + _to_corners(z, x + xz, y + yz, xy + xyz)


SQUARE = Cell(2, 4, _corners_2d, _gradient_2d, _outer_2d, _decompose_2d, _exchange_2d)
CUBE = Cell(3, 15, _corners_3d, _gradient_3d, _outer_3d, _decompose_3d, _exchange_3d)
