"""Tells stripes from the scene, by their width and their length.

The differences between neighbouring columns are averaged down the columns over 8, 16, 32 and 64 rows, and then over
the whole window, with weights that fall at the scene's edges. What each length adds to the next is split into bands of
widths from 1 to 64 pixels. A band's power at a length too short for stripes predicts the scene's power at the next
length. What exceeds that is the stripes' power, and the two give a Wiener gain.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from anisotile.kernels.filters.scales import log_transform
from anisotile.kernels.simd.arithmetic import LOG2_E, exp2
from anisotile.kernels.simd.jit import inline, kernel
from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.stripes.pixels import BLOCK, ROWS, take_means

_BANDS = 7
_RIM = 96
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
    #: Beyond so many times the margin, the power of a single place counts as stripes.
    lone: float


_STREAKS = Prior(scene=0.24, margin=2.0, widening=1.9, least=0.23, outlying=0.08, damping=0.035, lone=25.0)
_LINES = Prior(scene=1.2, margin=20.0, widening=1.8, least=0.45, outlying=0.23, damping=0.3, lone=1e30)


@inline
def _box(row: Array, count: int, step: int) -> Array:
    """The mean of so many values, `step` apart. A running sum would round differently in each tile."""
    result, rim = np.empty_like(row), count // 2 * step
    result[:rim], result[-rim:] = row[0], row[-1]
    out = result[rim:-rim]
    for x in range(len(out)):
        total = row[x]
        for tap in range(1, count):
            total += row[x + tap * step]
        out[x] = total * (1 / count)
    return result


@kernel
def _across(row: Array, radius: int) -> Array:
    """The mean over a radius of 4, 13 or 40."""
    near = _box(row, 9, 1)
    return near if radius == 4 else _box(near, 3, 9) if radius == 13 else _box(near, 9, 9)


@kernel
def _rises(means: Array, lag: int, rises: Array, flips: Array, weights: Array) -> None:
    """Fill in each two rows' mean rise over `lag` columns, half their difference, and the mean's inverse variance."""
    for y in range(len(rises)):
        a, b, next_a, next_b = means[2 * y], means[2 * y + 1], means[2 * y, lag:], means[2 * y + 1, lag:]
        rise, flip, weight = rises[y], flips[y], weights[y]
        for x in range(len(next_a)):
            upper, lower = next_a[x] - a[x], next_b[x] - b[x]
            known = upper + lower == upper + lower
            rise[x], weight[x] = 0.5 * (upper + lower) if known else 0.0, known
            flip[x] = 0.5 * (upper - lower) if known else 0.0
        # Stripes cancel in a mean across the columns, and an edge that runs with them does not.
        spread = _across(rise, 4)
        for x in range(len(a)):
            spread[x] = flip[x] * flip[x] + 4 / lag * spread[x] * spread[x]
        near = _across(spread, 4)
        far = _box(near, 3, 9)
        for x in range(len(a)):
            weight[x] /= near[x] + 0.1 * far[x] + _TINY


@kernel
def _merged(rises: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean of each two rows, and the inverse of its variance, to which their disagreement adds."""
    means, trust = np.empty((2, len(rises) // 2, rises.shape[1]))
    for y in range(len(means)):
        a, b, of_a, of_b = rises[2 * y], rises[2 * y + 1], weights[2 * y], weights[2 * y + 1]
        mean, out = means[y], trust[y]
        for x in range(len(a)):
            share = of_b[x] / (of_a[x] + of_b[x] + _TINY)
            mean[x] = a[x] + share * (b[x] - a[x])
            out[x] = (b[x] - a[x]) * (b[x] - a[x]) * share * (1 - share)
        spread = _across(out, 4)
        for x in range(len(a)):
            out[x] = (of_a[x] + of_b[x]) / (1 + (of_a[x] + of_b[x]) * spread[x])
    return means, trust


@kernel
def _along(rises: Array, weights: Array, radius: int, centre: float) -> Array:
    """The weighted mean over the rows round each, in which its own counts `centre` times. With no weight it is 0."""
    means, total = np.empty_like(rises), np.empty(rises.shape[1])
    for y in range(len(rises)):
        mean = means[y]
        mean[:], total[:] = 0, _TINY
        for other in range(max(y - radius, 0), min(y + radius + 1, len(rises))):
            rise, weight, tap = rises[other], weights[other], centre if other == y else 1.0
            for x in range(len(mean)):
                mean[x] += tap * weight[x] * rise[x]
                total[x] += tap * weight[x]
        for x in range(len(mean)):
            mean[x] /= total[x]
    return means


@kernel
def _add_enlarged(fine: Array, coarse: Array, sign: float) -> None:
    for y in range(len(fine)):
        out, near, far = fine[y], coarse[y // 2], coarse[min(max(y // 2 + 2 * (y % 2) - 1, 0), len(coarse) - 1)]
        for x in range(len(out)):
            out[x] += sign * (0.75 * near[x] + 0.25 * far[x])


@kernel
def _drop_walls(rises: Array) -> None:
    """Zero the differences that are far above those round them: the sides of a road or a well."""
    for y in range(len(rises)):
        row, usual = rises[y], _across(np.sqrt(np.abs(rises[y])), 40)
        for x in range(len(row)):
            ratio = row[x] / (10 * usual[x] * usual[x] + _TINY)
            row[x] /= 1 + np.square(np.square(ratio * ratio))


@kernel
def _blurred(row: Array, lag: int) -> Array:
    result = row.copy()
    for x in range(lag, len(row) - lag):
        result[x] = 0.25 * (row[x - lag] + 2 * row[x] + row[x + lag])
    return result


@kernel
def _band(rises: Array, lag: int, band: Array, wider: Array) -> Array:
    """One band of an à trous transform of a row that is known only by its `rises` over `lag` pixels.

    It fills in the band, and the rises of the smoothed row over twice the lag, and returns the band's local power.
    """
    second, third, fourth, out, rise = rises[lag:], rises[2 * lag :], rises[3 * lag :], band[lag:], wider[lag:]
    band[:lag] = wider[:lag] = wider[-2 * lag :] = 0
    for x in range(len(second)):
        out[x] = 0.25 * (rises[x] - second[x])
    for x in range(len(fourth)):
        rise[x] = 0.25 * (rises[x] + fourth[x] + 3 * (second[x] + third[x]))
    return _across(band * band, 4 if lag < 4 else 13)


@kernel
def _wiener(narrow: Array, wide: Array, shorter: Array, bands: int, prior: Prior) -> Array:
    """Replace `narrow` by its stripes, in as many bands as `shorter` has the scene's power for.

    `narrow` holds rises over one column, and `wide` over eight. It returns the scene's power in the first `bands`,
    for each two rows.
    """
    height, width = narrow.shape
    longer, work = np.zeros((bands, (height + 1) // 2, width)), np.zeros((6, width))
    for y in range(height):
        out, rises, wider, band, finer, excess, weight = narrow[y], work[0], work[1], work[2], work[3], work[4], work[5]
        for x in range(width):
            rises[x], out[x], finer[x] = out[x], 0, 0
        scale, margin, most = prior.scene, prior.margin, 2.0
        for j in range(max(bands, len(shorter))):
            if j == 3:
                rises = _blurred(_blurred(_blurred(wide[y], 1), 2), 4)
            power = _band(rises, 1 << j, band, wider)
            rises, wider = wider, rises
            if j < len(shorter):
                seen, radius = shorter[j, y * shorter.shape[1] // height], 40 if j < 5 else 13
                for x in range(width):
                    weight[x] = 1 / (scale * seen[x] + prior.damping * power[x] + _TINY)
                    excess[x] = (power[x] - margin * scale * seen[x]) * weight[x]
                above, below = _across(excess, radius), _across(weight, radius)
                for x in range(width):
                    alone = power[x] - prior.lone * margin * scale * seen[x]
                    own = max(above[x] / below[x], alone, prior.least * finer[x])
                    finer[x] = min(own, (prior.least + most) * finer[x]) if j else own
                for x in range(width):
                    out[x] += band[x] * finer[x] / (max(finer[x] + scale * seen[x], prior.outlying * power[x]) + _TINY)
                    power[x] = min(power[x], 3 * scale * seen[x])
            if j < bands:
                pair = longer[j, y // 2]
                for x in range(width):
                    pair[x] += 0.5 * power[x]
            scale, margin, most = 0.85 * scale, prior.widening * margin, 0.8 * most
    return longer


@kernel
def _invert(logs: Array, light: Array, lines: bool) -> None:
    """Turn the logarithms of gains into the factors that undo them, and that keep the local mean of `light`.

    Whole lines are known well enough that their own local mean is undone too.
    """
    before, after, radius = np.empty(logs.shape[1]), np.empty(logs.shape[1]), 13 if lines else 40
    for y in range(len(logs)):
        row, upper, lower = logs[y], light[2 * y], light[2 * y + 1]
        drift = _across(row, radius) if lines else np.zeros(len(row))
        for x in range(len(row)):
            row[x] = exp2(min(max(row[x], -2.0), 2.0), -LOG2_E)
            before[x] = upper[x] + lower[x] if upper[x] + lower[x] > 0 else _TINY
            after[x] = before[x] * row[x]
        old, new = _across(before, radius), _across(after, radius)
        for x in range(len(row)):
            row[x] *= old[x] / new[x] * exp2(min(max(drift[x], -2.0), 2.0), -LOG2_E)


def corrections(planes: list[Array], phase: int, length: int, radius: int, multiplicative: bool) -> Iterator[Array]:
    """For each of like planes: what to add to each `2 * ROWS` rows, or to multiply them by.

    The window has `radius` blocks on either side. The planes' mean has less of the stripes than each, and a plane's
    difference from it has less of the scene, so the two are searched apart.
    """
    lights, shared = [_mirrored_means(plane, phase) for plane in planes], None
    for light in lights * multiplicative:
        light[light <= 0] = np.nan
    each = [log_transform(light) for light in lights] if multiplicative else lights
    if len(each) > 1:
        with np.errstate(all="ignore"):
            mean = sum(np.nan_to_num(means) for means in each) / sum(means == means for means in each)
            each = [np.subtract(means, mean, out=means) for means in each]
        shared = _stripes(mean, length, radius)
    for means, light in zip(each, lights, strict=True):
        stripes = _stripes(means, length, radius)
        if shared is not None:
            stripes += shared
        if multiplicative:
            _invert(stripes, light, length > 4 * BLOCK)
        yield stripes if multiplicative else np.negative(stripes, out=stripes)


def _stripes(means: Array, length: int, radius: int) -> Array:
    narrow, narrow_whole, flips, known = _details(means, ROWS, 1, radius)
    # Over a wider step, the ground on either side of a cell can be compared directly.
    wide, wide_whole, _, _ = _details(0.5 * (means[::2] + means[1::2]), 2 * ROWS, 8, radius)
    # The means of so many rows are searched for stripes up to a quarter as wide.
    searched = {rows: (rows // 4).bit_length() * (4 * rows >= length) for rows in narrow}
    *shorter, block = narrow
    scene = _wiener(flips, flips, np.empty((0, 1, 1)), searched[2 * ROWS], _STREAKS)
    for rows in shorter:
        wanted = _BANDS if 2 * rows == block else searched[2 * rows]
        scene = _wiener(narrow[rows], wide.get(rows, flips), scene[: searched[rows]], wanted, _STREAKS)
    _wiener(narrow[block], wide[block], scene[: searched[block]], 0, _STREAKS)
    if not searched[block]:
        _drop_walls(narrow_whole)
        _drop_walls(wide_whole)
    prior = _STREAKS._replace(scene=0.3) if searched[block] else _LINES
    _wiener(narrow_whole, wide_whole, _over_window(scene, known, radius), 0, prior)
    stripes = narrow_whole + narrow[block]
    for rows in reversed(shorter):
        _add_enlarged(narrow[rows], stripes, 1.0)
        stripes = narrow[rows]
    return stripes


def _mirrored_means(plane: Array, phase: int) -> Array:
    """The means of each `ROWS` rows, over whole blocks, with a mirrored rim on either side."""
    width = plane.shape[1]
    means = np.zeros((-(-(phase + len(plane)) // BLOCK) * (BLOCK // ROWS), width + 2 * _RIM))
    take_means(plane, phase, means, _RIM)
    columns = np.pad(np.arange(width) + _RIM, _RIM, "symmetric")
    means[:, :_RIM], means[:, -_RIM:] = means[:, columns[:_RIM]], means[:, columns[-_RIM:]]
    return means


def _details(means: Array, rows: int, lag: int, radius: int) -> tuple[dict[int, Array], Array, Array, Array]:
    """Split the rises over `lag` columns of means of so many rows.

    Returns what each number of rows adds to twice as many, the mean over the window, half the difference within each
    two rows, and which blocks have data.
    """
    rises, flips, weights = np.zeros((3, len(means) // 2, means.shape[1]))
    _rises(means, lag, rises, flips, weights)
    levels = {}
    while (rows := 2 * rows) <= BLOCK:
        levels[rows] = _along(rises, weights, 1, 2.0)
        if rows < BLOCK:
            rises, weights = _merged(rises, weights)
    for finer, coarser in pairwise(levels.values()):
        _add_enlarged(finer, coarser, -1.0)
    whole = _along(rises, weights, radius, 1.0)
    levels[BLOCK] -= whole
    return levels, whole, flips, np.sign(weights)


def _over_window(scene: Array, known: Array, radius: int) -> Array:
    """The scene's power in the mean over the window, from that in each block."""
    blocks = sliding_window_view(np.pad(known, ((radius, radius), (0, 0))), 2 * radius + 1, 0).sum(2)
    # A block's power already depends on two blocks on either side.
    return np.stack([_along(power, known, radius - 2, 1.0) for power in scene]) / np.maximum(blocks, 1)
