"""Tells stripes from the scene, by their width and their length.

The differences between neighbouring columns are averaged down the columns over 8, 16, 32 and 64 rows, and then over
the whole window, with weights that fall at the scene's edges. What each length adds to the next is split into bands of
widths from 1 to 32 pixels. A band's power at a length too short for stripes predicts the scene's power at the next
length. What exceeds that is the stripes' power, and the two give a Wiener gain.
"""

from typing import NamedTuple

import numpy as np

from anisotile.kernels.filters.scales import exp_transform, log_transform
from anisotile.kernels.simd.jit import kernel
from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.stripes.pixels import BLOCK, block_means

_BANDS = 6
_MIRRORED = 64
_TINY = 1e-200


class Prior(NamedTuple):
    """What is expected of a kind of stripes. The figures are fitted to simulated ones."""

    #: The scene's power in the finest band, over what the shorter length shows. It falls by 0.85 for each band.
    scene: float
    #: Power counts as stripes beyond so many times the scene's, and this factor more for each band.
    margin: float
    widening: float
    #: The least power of a band, over that of the one before. Independent lines have 0.5.
    least: float
    #: Where a band has 1/this times the power of the stripes, the rest is taken for the scene's.
    outlying: float
    #: How little a place with much power counts towards the stripes' power.
    damping: float


_STREAKS = Prior(scene=0.15, margin=2.0, widening=1.9, least=0.2, outlying=0.1, damping=0.09)
_LINES = Prior(scene=3.2, margin=10.0, widening=1.6, least=0.45, outlying=0.23, damping=0.3)


@kernel
def _across(row: Array, radius: int) -> Array:
    """The mean over a radius of 4, 13 or 40. A running sum would round differently in each tile."""
    step = 1
    while step <= radius:
        wider = row.copy()
        out, middle, right = wider[step:-step], row[step:], row[2 * step :]
        for x in range(len(out)):
            out[x] = (row[x] + middle[x] + right[x]) * (1 / 3)
        row, step = wider, 3 * step
    return row


@kernel
def _differences(means: Array) -> tuple[Array, Array]:
    """To the next column, and a weight that is 0 where there is none."""
    steps, weights = np.empty((2, len(means), means.shape[1] - 1))
    for y in range(len(means)):
        left, right, step, weight = means[y], means[y, 1:], steps[y], weights[y]
        for x in range(len(step)):
            one = right[x] - left[x]
            step[x], weight[x] = one if one == one else 0.0, one == one
    return steps, weights


@kernel
def _merged(steps: Array, weights: Array, first: bool) -> tuple[Array, Array]:
    """The weighted mean of each two rows, and the inverse of its variance, to which their disagreement adds."""
    means, trust = np.empty((2, len(steps) // 2, steps.shape[1]))
    for y in range(len(means)):
        a, b, of_a, of_b, mean = steps[2 * y], steps[2 * y + 1], weights[2 * y], weights[2 * y + 1], means[y]
        spread, out = np.empty(len(a)), trust[y]
        for x in range(len(a)):
            share = of_b[x] / (of_a[x] + of_b[x] + _TINY)
            mean[x] = a[x] + share * (b[x] - a[x])
            spread[x] = (b[x] - a[x]) * (b[x] - a[x]) * share * (1 - share)
        if first:
            # Stripes cancel in a mean across the columns, and an edge that runs with them does not.
            slope = _across(mean, 4)
            for x in range(len(a)):
                spread[x] += 4 * slope[x] * slope[x]
            near, far = _across(spread, 4), _across(spread, 13)
            for x in range(len(a)):
                out[x] = of_a[x] * of_b[x] / (near[x] + 0.15 * far[x] + _TINY)
        else:
            near = _across(spread, 4)
            for x in range(len(a)):
                out[x] = (of_a[x] + of_b[x]) / (1 + (of_a[x] + of_b[x]) * near[x])
    return means, trust


@kernel
def _along(steps: Array, weights: Array, taps: Array) -> Array:
    """The weighted mean over the rows round each, or 0 where they have no weight."""
    means, radius = np.zeros_like(steps), len(taps) // 2
    for y in range(len(steps)):
        mean, total = means[y], np.zeros(steps.shape[1])
        for other in range(max(y - radius, 0), min(y + radius + 1, len(steps))):
            step, weight, tap = steps[other], weights[other], taps[other - y + radius]
            for x in range(len(mean)):
                mean[x] += tap * weight[x] * step[x]
                total[x] += tap * weight[x]
        for x in range(len(mean)):
            mean[x] /= total[x] + _TINY
    return means


@kernel
def _add_enlarged(fine: Array, coarse: Array, sign: float) -> None:
    for y in range(len(fine)):
        out, near, far = fine[y], coarse[y // 2], coarse[min(max(y // 2 + 2 * (y % 2) - 1, 0), len(coarse) - 1)]
        for x in range(len(out)):
            out[x] += sign * (0.75 * near[x] + 0.25 * far[x])


@kernel
def _drop_walls(steps: Array) -> None:
    """Zero the differences that are far above those round them: the sides of a road or a well."""
    for y in range(len(steps)):
        row, usual = steps[y], _across(np.sqrt(np.abs(steps[y])), 40)
        for x in range(len(row)):
            ratio = row[x] / (10 * usual[x] * usual[x] + _TINY)
            row[x] /= 1 + np.square(np.square(ratio * ratio))


@kernel
def _band(rises: Array, lag: int) -> tuple[Array, Array, Array]:
    """One band of an à trous transform of a row that is known only by its `rises` over `lag` pixels.

    Returns the band, its local power, and the rises of the smoothed row over twice the lag.
    """
    band, squares, wider = np.zeros(len(rises)), np.zeros(len(rises)), np.zeros(len(rises))
    second, third, fourth = rises[lag:], rises[2 * lag :], rises[3 * lag :]
    out, square, rise = band[lag:], squares[lag:], wider[lag:]
    for x in range(len(second)):
        out[x] = 0.25 * (rises[x] - second[x])
        square[x] = out[x] * out[x]
    for x in range(len(fourth)):
        rise[x] = 0.25 * (rises[x] + fourth[x] + 3 * (second[x] + third[x]))
    return band, _across(squares, 4 if lag < 4 else 13), wider


@kernel
def _wiener(detail: Array, shorter: Array, bands: int, prior: Prior) -> tuple[Array, Array]:
    """The stripes in as many bands as `shorter` has powers for, and the scene's power in `bands` for each two rows."""
    width = detail.shape[1]
    stripes, longer = np.zeros_like(detail), np.zeros((bands, (len(detail) + 1) // 2, width))
    for y in range(len(detail)):
        rises, out, finer = detail[y], stripes[y], np.zeros(width)
        scale, margin, most = prior.scene, prior.margin, 2.0
        for j in range(max(bands, len(shorter))):
            band, power, rises = _band(rises, 1 << j)
            if j < len(shorter):
                seen, weight, excess = shorter[j, y], np.empty(width), np.empty(width)
                for x in range(width):
                    weight[x] = 1 / (scale * seen[x] + prior.damping * power[x] + _TINY)
                    excess[x] = (power[x] - margin * scale * seen[x]) * weight[x]
                excess, weight = _across(excess, 40 if j < 5 else 13), _across(weight, 40 if j < 5 else 13)
                for x in range(width):
                    own = max(excess[x] / weight[x], prior.least * finer[x])
                    finer[x] = own = min(own, (prior.least + most) * finer[x]) if j else own
                    out[x] += band[x] * own / (max(own + scale * seen[x], prior.outlying * power[x]) + _TINY)
                    power[x] = min(power[x], 3 * scale * seen[x])
            if j < bands:
                pair = longer[j, y // 2]
                for x in range(width):
                    pair[x] += 0.5 * power[x]
            scale, margin, most = 0.85 * scale, prior.widening * margin, 0.8 * most
    return stripes, longer


@kernel
def _factors(logs: Array) -> Array:
    """What undoes gains with these logarithms, and keeps the mean."""
    factors = np.empty_like(logs)
    for y in range(len(logs)):
        row, out = logs[y], factors[y]
        for x in range(len(row)):
            out[x] = 0.5 * row[x] * row[x]
        bias = _across(out, 13)
        for x in range(len(row)):
            out[x] = min(max(bias[x] - row[x], -2.0), 2.0)
    return factors


def correction(plane: Array, phase: int, size: int, length: int, radius: int, multiplicative: bool) -> Array:
    """What to add to each `size` rows, or to multiply them by. The window has `radius` blocks on either side."""
    means = np.pad(block_means(plane, phase, size), ((0, 0), (_MIRRORED, _MIRRORED + 1)), "symmetric")
    if multiplicative:
        means[means <= 0] = np.nan
        log_transform(means, means)
    steps, weights = _differences(means)
    levels = [steps]
    while size << len(levels) <= BLOCK:
        steps, weights = _merged(steps, weights, len(levels) == 1)
        levels.append(_along(steps, weights, np.array([1.0, 2.0, 1.0])))
    whole = _along(steps, weights, np.ones(2 * radius + 1))

    def bands(rows: int) -> int:
        """How many are searched for stripes in the means of so many rows: those at most a quarter as wide."""
        return (rows // 4 or 1).bit_length() if 4 * rows >= length else 0

    parts, scene = [], np.empty((0, 1, 1))
    for number, detail in enumerate(levels[:-1]):
        rows = size << number
        if wanted := _BANDS if 2 * rows == BLOCK else bands(2 * rows):
            _add_enlarged(detail, levels[number + 1], -1.0)
            part, scene = _wiener(detail, scene[: bands(rows)], wanted, _STREAKS)
            parts.append(part)
        else:
            parts.append(np.zeros_like(detail))
    stripes = _wiener(levels[-1] - whole, scene[: bands(BLOCK)], 0, _STREAKS)[0]
    if not bands(BLOCK):
        _drop_walls(whole)
    prior = _STREAKS._replace(scene=0.3) if bands(BLOCK) else _LINES
    stripes += _wiener(whole, _over_window(scene, weights, radius), 0, prior)[0]
    for part in reversed(parts):
        _add_enlarged(part, stripes, 1.0)
        stripes = part
    change = exp_transform(_factors(stripes)) if multiplicative else np.negative(stripes, out=stripes)
    return np.ascontiguousarray(change[:, _MIRRORED:-_MIRRORED])


def _over_window(scene: Array, weights: Array, radius: int) -> Array:
    """The scene's power in the mean over the window, from that in each block."""
    known = np.sign(weights)
    blocks = _along(known, np.ones_like(known), np.ones(2 * radius + 1))
    rows = np.arange(len(known))
    blocks *= (np.minimum(rows, radius) + np.minimum(rows[::-1], radius) + 1)[:, None]
    # A block's power already depends on two blocks on either side.
    return np.stack([_along(power, known, np.ones(2 * radius - 3)) for power in scene]) / np.maximum(blocks, 1)
