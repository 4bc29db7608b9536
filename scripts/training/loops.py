"""The loops of a training step, and their derivatives.

A plane is one flat line of pixels, and a neighbour is an offset along it. Padding has the weight 0, like nodata.
Unlike the product's kernels, these need not give the same bits everywhere.
"""

from typing import Any

import numba
import numpy as np

from anisotile.kernels.simd.pointers import first, moved
from anisotile.kernels.simd.vectors import register_length
from anisotile.kernels.trained.products import Cursor
from anisotile.kernels.trained.step import plain_product
from training.scenes import Floats

_loop = numba.njit(fastmath=True, error_model="numpy", cache=True)
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
#: A line's length is a multiple of this, and so of every CPU's run of pixels.
RUN = 48


@_loop
def times(matrix: Floats, lines: Floats, out: Floats) -> Floats:
    """`matrix @ lines`, twice as fast as BLAS at these sizes. `out` has room for a multiple of four rows."""
    (rows, columns), length = matrix.shape, lines.shape[1]
    packed = np.zeros((-(rows // -4), columns + 1, 4), np.float32)
    for row in range(rows):
        for column in range(columns):
            packed[row // 4, column + 1, row % 4] = matrix[row, column]
    run = 3 * register_length(lines)
    ahead = np.arange(len(packed) * columns) % columns * length + run
    for x in range(0, length, run):
        inputs, outputs = moved(first(lines), x), moved(first(out), x)
        plain_product(Cursor(first(packed), inputs, first(ahead)), rows, columns, 0, inputs, length, (outputs, length))
    # Pointers do not keep their arrays alive.
    return out[:rows] if packed.size + ahead.size else out


@_loop
def product(matrix: Floats, lines: Floats) -> Floats:
    return times(matrix, lines, np.empty((len(matrix) + 3, lines.shape[1]), np.float32))


@_loop
def inner_products(a: Floats, b: Floats) -> Floats:
    """`a @ b.T`, in blocks of 4 × 3 sums that stay in registers."""
    out, m, n = np.zeros((len(a) + 3, len(b) + 2), np.float32), len(a) - 1, len(b) - 1
    for i in range(0, len(a), 4):
        a0, a1, a2, a3 = a[i], a[min(i + 1, m)], a[min(i + 2, m)], a[min(i + 3, m)]
        for j in range(0, len(b), 3):
            b0, b1, b2 = b[j], b[min(j + 1, n)], b[min(j + 2, n)]
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = u0 = u1 = u2 = u3 = _ZERO
            for x in range(len(a0)):
                p, q, r = b0[x], b1[x], b2[x]
                s0, t0, u0 = s0 + a0[x] * p, t0 + a0[x] * q, u0 + a0[x] * r
                s1, t1, u1 = s1 + a1[x] * p, t1 + a1[x] * q, u1 + a1[x] * r
                s2, t2, u2 = s2 + a2[x] * p, t2 + a2[x] * q, u2 + a2[x] * r
                s3, t3, u3 = s3 + a3[x] * p, t3 + a3[x] * q, u3 + a3[x] * r
            for k, value in enumerate((s0, t0, u0, s1, t1, u1, s2, t2, u2, s3, t3, u3)):
                out[i + k // 3, j + k % 3] = value
    return out[: len(a), : len(b)]


@_loop
def _overlap(here: Floats, there: Floats, offset: int) -> tuple[Floats, Floats]:
    """Views in which each pixel of one line faces its neighbour in the other."""
    start, stop = min(max(-offset, 0), len(here)), max(len(here) - max(offset, 0), 0)
    return here[start:stop], there[max(start + offset, 0) :]


@_loop
def _add_neighbour(total: Floats, plane: Floats, offset: int) -> None:
    here, there = _overlap(total, plane, offset)
    for i in range(len(here)):
        here[i] += there[i]


@_loop
def window_sum(plane: Floats, offsets: Any) -> Floats:
    total = np.zeros_like(plane)
    for offset in offsets:
        _add_neighbour(total, plane, offset)
    return total


@_loop
def unfold(u: Floats, weights: Floats, inverse_support: Floats, offsets: Any) -> Floats:
    """Each pixel's window, less its weighted mean, times the weights."""
    mean = window_sum(u * weights, offsets) * inverse_support
    windows = np.empty((len(offsets), len(u)), u.dtype)
    for j, offset in enumerate(offsets):
        windows[j, : max(-offset, 0)] = windows[j, max(len(u) - max(offset, 0), 0) :] = 0
        out, values = _overlap(windows[j], u, offset)
        centres, own = _overlap(mean, weights, offset)
        for i in range(len(out)):
            out[i] = own[i] * (values[i] - centres[i])
    return windows


@_loop
def fold(windows: Floats, weights: Floats, inverse_support: Floats, offsets: Any) -> Floats:
    """The transpose of `unfold`, divided by the weights."""
    mean, total = np.zeros_like(weights), np.zeros_like(weights)
    for j, offset in enumerate(offsets):
        out, own = _overlap(mean, weights, offset)
        terms = windows[j, max(-offset, 0) :]
        for i in range(len(out)):
            out[i] += own[i] * terms[i]
        _add_neighbour(total, windows[j], -offset)
    return total - window_sum(mean * inverse_support, offsets)


@_loop
def pool(out: Floats, planes: Floats, taps: Any, counts: Any) -> None:
    """The sum of each plane over its own taps. They are symmetric, so this is its own transpose."""
    for c in range(len(planes)):
        out[c] = 0
        for tap in taps[c, : counts[c]]:
            _add_neighbour(out[c], planes[c], tap)


@_loop
def saturate(responses: Floats, sizes: Floats, knee: Floats, valid: Floats) -> None:
    """Turn each response r into r / (|r| + knee), and give its size."""
    for c in range(len(responses)):
        own, size = responses[c], sizes[c]
        for i in range(len(own)):
            q = valid[i] * own[i] / (abs(own[i]) + knee[i])
            own[i], size[i] = q, abs(q)


@_loop
def rectify(hidden: Floats, valid: Floats) -> None:
    for c in range(len(hidden)):
        own = hidden[c]
        for i in range(len(own)):
            own[i] = max(own[i], _ZERO) * valid[i]


@_loop
def rectify_back(gradient: Floats, later: Floats, hidden: Floats) -> None:
    for c in range(len(hidden)):
        own, other, value = gradient[c], later[c], hidden[c]
        for i in range(len(own)):
            total = own[i] + other[i]
            own[i] = total if value[i] > 0 else _ZERO


@_loop
def conduct(drives: Floats, saturated: Floats, knee: Floats) -> Floats:
    """The fluxes. Each drive becomes its conductance."""
    fluxes = np.empty_like(drives)
    for c in range(len(drives)):
        y, q, out = drives[c], saturated[c], fluxes[c]
        for i in range(len(y)):
            g = min(max(y[i], _ZERO), _ONE)
            y[i], out[i] = g, g * q[i] * knee[i]
    return fluxes


@_loop
def conduct_back(by_flux: Floats, conductances: Floats, saturated: Floats, knee: Floats) -> Floats:
    """The gradient by the drives."""
    by_drive = np.empty_like(by_flux)
    for c in range(len(by_flux)):
        d, g, q, out = by_flux[c], conductances[c], saturated[c], by_drive[c]
        for i in range(len(d)):
            product = d[i] * q[i] * knee[i]
            out[i] = product if abs(g[i] - _HALF) < _HALF else _ZERO
    return by_drive


@_loop
def saturate_back(by_flux: Floats, by_size: Floats, conductances: Floats, saturated: Floats, scale: Floats) -> None:
    """Turn the gradient by the fluxes into that by the responses. `scale` is 1 / knee, and 0 at nodata."""
    for c in range(len(by_flux)):
        d, e, g, q = by_flux[c], by_size[c], conductances[c], saturated[c]
        for i in range(len(d)):
            through_flux = d[i] * g[i]
            total = through_flux + (e[i] if q[i] > 0 else -e[i]) * scale[i]
            d[i] = total * (_ONE - abs(q[i])) ** 2 if scale[i] > 0 else _ZERO
