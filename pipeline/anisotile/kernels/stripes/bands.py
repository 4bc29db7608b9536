"""Tells stripes from the scene, by their width and their length.

The means of eight rows, called cells, are split into bands of widths from 1 to 32 pixels. Each band is averaged down
the columns, with weights that fall where the scene is active in that band: over a long window for whole lines, and
also over 16, 32 and 64 rows for streaks. The activity and the shorter lengths predict the scene's power in what each
length adds to the next. What exceeds that is the stripes' power, and the two give a Wiener gain.
"""

import math
from typing import NamedTuple

import numpy as np

from anisotile.kernels.simd.jit import inline, kernel
from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.stripes.filters import known_or, of_five, of_three, regional
from anisotile.kernels.stripes.pixels import BLOCK, CELL

_BANDS, _CELLS = 6, BLOCK // CELL
#: Stripes of a greater `length` are whole lines.
LONGEST_STREAK = 4 * BLOCK
#: Its square is still a normal number.
_TINY = 1e-140


class Prior(NamedTuple):
    """What is expected of a kind of stripes in one band. The figures are fitted to simulated stripes and scenes."""

    #: How much a cell's own power, and the activity of the band before, add to its activity.
    own: float
    finer: float
    #: How much more a bright cell counts than a dark one. Shadows are dark, and most objects are bright.
    brightness: float
    #: The scene's power, over the activity and over the power at the shorter length.
    active: float
    shorter: float
    #: Power counts as stripes beyond so many times the scene's in a region, or beyond `lone` times in one place.
    margin: float
    lone: float
    #: How little a place with much power counts towards that of its region.
    damping: float
    #: The limits of the stripes' power, over theirs in the band before. If they are equal, it is not measured.
    least: float
    most: float
    #: Where a band has 1/this times the power of the stripes, the rest is taken for the scene's, such as a road's.
    outlying: float


def prior_of(band: int, length: int) -> Prior:
    def grown(first: float, factor: float) -> float:
        # Not a power, which libm would compute.
        return math.prod([first] + [factor] * band)

    widest = band == _BANDS - 1
    if length > LONGEST_STREAK:
        least = 0.83 if widest else 0.33
        return Prior(
            # In the finest bands, a cell's own power is mostly the stripes'.
            own=grown(0.3, 1.56) * (band > 1),
            finer=0.56,
            brightness=0.0,
            active=grown(0.00022, 0.545),
            shorter=grown(0.033, 1.06),
            margin=grown(8.3, 1.96),
            lone=1e30,
            damping=0.064,
            least=least,
            most=least if widest else least + grown(0.28, 0.7),
            outlying=0.097,
        )
    # Short streaks come in many widths, and some stand alone.
    least, lone = (1.3, 6.3) if length < BLOCK else (0.83, 38.0)
    return Prior(
        own=grown(0.082, 2.21),
        finer=0.098,
        brightness=0.76,
        active=grown(0.0027, 1.49),
        shorter=grown(0.048, 1.18),
        margin=grown(0.58, 1.9),
        lone=lone,
        damping=0.017,
        least=0.47 if widest else least,
        most=0.47 if widest else least + grown(5.0, 0.7),
        outlying=0.008,
    )


#: For streaks of so many rows: the factors of `Prior.active` and `Prior.shorter`, and what makes up for interpolating.
_LENGTHS = {16: (15.0, 0.0, 1.8), 32: (6.0, 2.6, 1.4), 64: (2.5, 2.6, 1.2)}


@inline
def _step(lag: int) -> int:
    """Of the mean that gives a band's local power."""
    return min(max(lag // 2, 1), 8)


@kernel
def _split_off(smooth: Array, activity: Array, lag: int, prior: Prior, sharp: bool, sums: Array) -> None:
    """Take the next band of an à trous transform out of `smooth`, and replace `activity` by that band's.

    `sums` gets, for each few cells, the sum of their weights, and the weighted sums of the band and its activity.
    """
    width, together = smooth.shape[1], len(smooth) // sums.shape[1]
    bands, found = np.empty((_CELLS, width)), np.empty(width)
    for top in range(0, len(smooth), _CELLS):
        for i in range(_CELLS):
            row, band, blurred = smooth[top + i], bands[i], of_three(smooth[top + i], lag, 0.25)
            for x in range(width):
                band[x], row[x] = row[x] - blurred[x], blurred[x]
        for i in range(_CELLS):
            # Neighbours come from the same block, which keeps the reach short.
            above, band, below = bands[abs(i - 1)], bands[i], bands[i + 1 if i + 1 < _CELLS else i - 1]
            active = activity[top + i]
            for x in range(width):
                up, down = np.square(band[x] - above[x]), np.square(band[x] - below[x])
                own = prior.own * np.square(band[x] + prior.brightness * abs(band[x]))
                found[x] = known_or(up, down) + known_or(down, up) + own + prior.finer * active[x]
            near, y = of_five(found, _step(lag)), (top + i) // together
            weights, values, activities = sums[0, y], sums[1, y], sums[2, y]
            if i % together == 0:
                weights[:], values[:], activities[:] = 0, 0, 0
            for x in range(width):
                active[x] = near[x] + _TINY
                found[x] = known_or(1 / (active[x] * active[x] if sharp else active[x]), 0.0)
            for x in range(width):
                weights[x] += found[x]
                values[x] += known_or(found[x] * band[x], 0.0)
            for x in range(width):
                activities[x] += known_or(found[x] * active[x], 0.0)


@kernel
def _along(sums: Array, radius: int, centre: float, means: Array) -> None:
    """Fill in the later sums over the first, in the rows round each, of which its own counts `centre` times."""
    count, height, width = sums.shape
    weights = np.empty(width)
    for y in range(height):
        for k in range(count):
            total, row = means[k - 1, y] if k else weights, sums[k, y]
            for x in range(width):
                total[x] = centre * row[x]
            for other in range(max(y - radius, 0), min(y + radius + 1, height)):
                row = sums[k, other]
                for x in range(width * (other != y)):
                    total[x] += row[x]
            for x in range(width * (k > 0)):
                total[x] /= weights[x]


@kernel
def _add_enlarged(fine: Array, coarse: Array, factor: float) -> None:
    """Add so many times `coarse`, interpolated down the columns. Where it is missing it counts as 0."""
    size = len(fine) // len(coarse)
    for y in range(len(fine)):
        i, rest = divmod(2 * y + 1 - size, 2 * size)
        out, above, below = fine[y], coarse[max(i, 0)], coarse[min(i + 1, len(coarse) - 1)]
        lower = factor * rest / (2 * size)
        for x in range(len(out)):
            out[x] += (factor - lower) * known_or(above[x], 0.0) + lower * known_or(below[x], 0.0)


@kernel
def _blur(powers: Array, lag: int) -> Array:
    """Make a band's powers local ones, in place."""
    for y in range(len(powers)):
        row, near = powers[y], of_five(powers[y], _step(lag))
        for x in range(len(row)):
            row[x] = near[x]
    return powers


@kernel
def _wiener(details: Array, activity: Array, shorter: Array, lag: int, prior: Prior, found: Array) -> None:
    """Add the stripes in one band's `details` to `found[0]`, and replace `found[1]`, their power in the band before.

    `shorter` is the power at the shorter length, and becomes what the scene may have at this one.
    """
    width = details.shape[1]
    scene, weight, excess = np.empty(width), np.empty(width), np.empty(width)
    for y in range(len(details)):
        detail, active, seen, stripes, finer = details[y], activity[y], shorter[y], found[0, y], found[1, y]
        power = of_five(detail * detail, _step(lag))
        for x in range(width):
            scene[x] = prior.active * active[x] + prior.shorter * known_or(seen[x], 0.0)
            seen[x] = min(power[x], 2.5 * scene[x])
        for x in range(width):
            weight[x] = known_or(1 / (scene[x] + prior.damping * power[x]), 0.0)
            excess[x] = known_or((power[x] - prior.margin * scene[x]) * weight[x], 0.0)
        if prior.most > prior.least:
            above, below = regional(excess), regional(weight)
            for x in range(width):
                own = max(above[x] / below[x], power[x] - prior.lone * scene[x], prior.least * finer[x])
                finer[x] = min(own, prior.most * finer[x]) if lag > 1 else own
        else:
            finer *= prior.least
        for x in range(width):
            stripes[x] += known_or(detail[x] * finer[x] / max(finer[x] + scene[x], prior.outlying * power[x]), 0.0)


class _Length:
    """The arrays for the means of so many rows. All bands use the same, since fresh memory is slow to fill."""

    def __init__(self, cells: Array, rows: int, searched: bool) -> None:
        shape = len(cells) * CELL // rows, cells.shape[1]
        self.sums, self.means, self.shorter = np.empty((3, *shape)), np.empty((2, *shape)), np.empty(shape)
        #: The stripes so far, and their power in the last band.
        self.found = np.zeros((2 * searched, *shape))


def stripes_of(cells: Array, length: int, radius: int) -> Array:
    """The stripes in each of these cells, which it overwrites. The window has `radius` blocks on either side."""
    lines, activity, window = length > LONGEST_STREAK, np.zeros(cells.shape), _Length(cells, BLOCK, True)
    lengths = {} if lines else {rows: _Length(cells, rows, 4 * rows >= length) for rows in _LENGTHS}
    for band in range(_BANDS):
        prior, lag = prior_of(band, length), 1 << band
        used = {rows: one for rows, one in lengths.items() if 2 * lag <= rows}
        _split_off(cells, activity, lag, prior, lines, next(iter(used.values()), window).sums)
        with np.errstate(all="ignore"):
            if lines:
                _scatter(window, lag, radius)
            else:
                _search_lengths(used, window, lag, radius, prior)
        _wiener(*window.means, window.shorter, lag, prior, window.found)
    cells[...] = 0
    _add_enlarged(cells, window.found[0], 1.0)
    for rows, one in lengths.items():
        for stripes in one.found[:1]:
            _add_enlarged(cells, stripes, _LENGTHS[rows][2])
    return cells


def _scatter(window: _Length, lag: int, radius: int) -> None:
    """Take the window's means. Whole lines are the same in every block, so the blocks' scatter is all the scene's."""
    weights, values, squares = window.sums
    _along(window.sums, radius, 1.0, window.means)
    squares[...] = np.where(weights > 0, values / weights * values, 0)
    _along(window.sums[::2].copy(), radius, 1.0, window.shorter[None])
    window.shorter -= np.square(window.means[0])
    _blur(np.maximum(window.shorter, 0, out=window.shorter), lag)


def _search_lengths(lengths: dict[int, _Length], window: _Length, lag: int, radius: int, prior: Prior) -> None:
    """Search each length for streaks up to a quarter as wide. In wider ones it shows the scene's power."""
    for rows, one in lengths.items():
        _along(one.sums, 1, 4.0, one.means)
        if rows < BLOCK:
            np.add(one.sums[:, ::2], one.sums[:, 1::2], out=lengths[2 * rows].sums)
    _along(lengths[BLOCK].sums, radius, 1.0, window.means)
    next(iter(lengths.values())).shorter[...] = 0
    for rows, one in lengths.items():
        (details, activity), longer = one.means, lengths.get(2 * rows, window)
        _add_enlarged(details, longer.means[0], -1.0)
        if len(one.found) and 4 * lag <= rows:
            active, shorter, _ = _LENGTHS[rows]
            own = prior._replace(active=active * prior.active, shorter=shorter * prior.shorter)
            _wiener(details, activity, one.shorter, lag, own, one.found)
        else:
            _blur(np.square(details, out=one.shorter), lag)
        np.mean(one.shorter.reshape(len(longer.shorter), -1, details.shape[1]), 1, out=longer.shorter)
