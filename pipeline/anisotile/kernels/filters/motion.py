"""Block matching between two frames, and the exchange between the pixels that it links.

Frames are C-contiguous (Z, Y, X). `shifts` has a (z, y, x) for each cell, and the frames' first pixel lies at `corner`
within the first cell. Each row of `runs` is a start and a stop in the flattened earlier frame, and what to add to
those for their partners in the later one.
"""

import itertools
import math

import numpy as np

from anisotile.kernels.simd.jit import inline, kernel
from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.slabs import Triple, read_only

Pair = tuple[Array, Array]

#: In units of the noise. A greater difference says no more, and its square might overflow.
_FAR = 1e4


def match_cells(
    earlier: Pair, later: Pair, scale: Array, first: int, cell: Triple, ring: int, search: Triple, reluctance: float
) -> Array:
    """The shifts with the least mean squared difference, times `scale`, over each cell and the rings round it.

    Each frame is its values and their validity, 0 or 1. Along Y and X, all have whole cells and a margin of `search`.
    Their first plane is number `first` of its cell. Any motion must match `reluctance` times better than none.
    """
    rows, columns = ((length - 2 * search[1]) // cell[1] for length in scale.shape[1:])
    steps = itertools.product(*(range(-most, most + 1) for most in search))
    trials = np.array(sorted(steps, key=lambda shift: sum(step * step for step in shift)))
    sums = np.zeros((len(trials), 2, rows + 2 * ring, columns + 2 * ring), scale.dtype)
    tops = range(-first, len(scale), cell[0])
    shifts = np.zeros((len(tops), rows, columns, 3), np.intp)
    for layer, top in zip(shifts, tops, strict=True):
        planes = max(top, 0), min(top + cell[0], len(scale))
        _sum_cells(sums, earlier, later, scale, planes, trials, cell[1], ring, search[1])
        _choose(layer, sums, trials, ring, reluctance)
    return shifts


@inline
def _add_squares(squares: Array, counts: Array, here: Pair, there: Pair, scale: Array) -> None:
    for x in range(len(squares)):
        both = here[1][x] * there[1][x]
        difference = (there[0][x] - here[0][x]) * both * scale[x]
        squares[x] += difference * difference
        counts[x] += both


@kernel
def _sum_cells(
    sums: Array,
    earlier: Pair,
    later: Pair,
    scale: Array,
    planes: tuple[int, int],
    trials: Array,
    cell: int,
    ring: int,
    search: int,
) -> None:
    """For each trial and each cell of these planes: the squared differences and their number, in every other row."""
    width = scale.shape[2] - 2 * search
    squares, counts = np.empty(width, scale.dtype), np.empty(width, scale.dtype)
    for row in range(sums.shape[2] - 2 * ring):
        for trial in range(len(trials)):
            deeper, down, left = trials[trial, 0], trials[trial, 1], search + trials[trial, 2]
            squares[:] = 0
            counts[:] = 0
            for z in range(max(planes[0], -deeper), min(planes[1], len(scale) - deeper)):
                for y in range(search + row * cell, search + (row + 1) * cell, 2):
                    here = earlier[0][z, y, search:], earlier[1][z, y, search:]
                    there = later[0][z + deeper, y + down, left:], later[1][z + deeper, y + down, left:]
                    _add_squares(squares, counts, here, there, scale[z, y, search:])
            for column in range(width // cell):
                total, count = squares[column * cell], counts[column * cell]
                for x in range(column * cell + 1, (column + 1) * cell):
                    total += squares[np.uintp(x)]
                    count += counts[np.uintp(x)]
                sums[trial, 0, ring + row, ring + column] = total
                sums[trial, 1, ring + row, ring + column] = count


@inline
def _window_sums(out: Array, line: Array, cells: Array, row: int, side: int) -> None:
    line[:] = 0
    for y in range(row, row + side):
        for x in range(len(line)):
            line[x] += cells[y, x]
    out[:] = 0
    for step in range(side):
        moved = line[step:]
        for x in range(len(out)):
            out[x] += moved[x]


@kernel
def _choose(shifts: Array, sums: Array, trials: Array, ring: int, reluctance: float) -> None:
    columns = shifts.shape[1]
    line, squares, counts, least = np.empty(sums.shape[3]), np.empty(columns), np.empty(columns), np.empty(columns)
    for row in range(len(shifts)):
        least[:] = np.inf
        for trial in range(len(trials)):
            _window_sums(squares, line, sums[trial, 0], row, 2 * ring + 1)
            _window_sums(counts, line, sums[trial, 1], row, 2 * ring + 1)
            for x in range(columns):
                cost = squares[x] / max(counts[x], 1.0) * (reluctance if trial else 1.0)
                if counts[x] and cost < least[x]:
                    least[x] = cost
                    for axis in range(3):
                        shifts[row, x, axis] = trials[trial, axis]


@kernel
def linked_runs(shifts: Array, corner: Triple, cell: Triple, shape: Triple) -> Array:
    """The runs of all pixels whose partners lie in the frame, in order."""
    depth, height, width = shape
    runs, count = np.empty((depth * height * shifts.shape[2], 3), np.intp), 0
    for z in range(depth):
        for y in range(height):
            cells, line = shifts[(z + corner[0]) // cell[0], (y + corner[1]) // cell[1]], (z * height + y) * width
            for column in range(len(cells)):
                deeper, down, right = cells[column, 0], cells[column, 1], cells[column, 2]
                start = line + max(column * cell[2] - corner[2], 0, -right)
                stop = line + min((column + 1) * cell[2] - corner[2], width - max(right, 0))
                if start < stop and 0 <= z + deeper < depth and 0 <= y + down < height:
                    offset = (deeper * height + down) * width + right
                    if not count or runs[count - 1, 1] != start or runs[count - 1, 2] != offset:
                        runs[count, 0], runs[count, 2] = start, offset
                        count += 1
                    runs[count - 1, 1] = stop
    return runs[:count].copy()


@inline
def _ends(pair: Pair, run: Array) -> Pair:
    """A run in the first of two flattened frames, and its partners in the second."""
    return pair[0][run[0] : run[1]], pair[1][run[0] + run[2] : run[1] + run[2]]


def differences(frames: Pair, levels: Pair, runs: Array, explained: Array) -> Array:
    """Between each pixel and its partner, less what is `explained`, in units of their noise.

    NaN where either is nodata, or has no noise.
    """
    out = np.full_like(frames[0], np.nan)
    _differences(out.reshape(-1), _flat(frames), _flat(levels), runs, explained.reshape(-1))
    return out


@kernel
def _differences(out: Array, frames: Pair, levels: Pair, runs: Array, explained: Array) -> None:
    for run in runs:
        (here, there), (near, far), line = _ends(frames, run), _ends(levels, run), out[run[0] : run[1]]
        known = explained[run[0] :]
        for x in range(len(line)):
            variance = np.float64(near[x]) * near[x] + np.float64(far[x]) * far[x]
            apart = (np.float64(there[x]) - here[x] - known[x]) / math.sqrt(variance)
            line[x] = (_FAR if abs(apart) > _FAR else apart) if (variance > 0) & (variance < np.inf) else np.nan


def add_at_ends(sums: Pair, links: Array, runs: Array) -> None:
    """Add each link's value to the pixels at both its ends."""
    _add_at_ends((sums[0].reshape(-1), sums[1].reshape(-1)), links.reshape(-1), runs)


@kernel
def _add_at_ends(sums: Pair, links: Array, runs: Array) -> None:
    for run in runs:
        (here, there), line = _ends(sums, run), links[run[0] : run[1]]
        for x in range(len(line)):
            here[x] += line[x]
            there[x] += line[x]


def exchange(
    sums: Array, frames: Pair, levels: Pair, totals: Pair, runs: Array, links: Pair, later: bool, mutual: bool
) -> None:
    """For one of the two frames, add to its change, the share of itself that it gives, and the variance that it gets.

    `links` are the conductances and the explained differences. A link's share is its conductance over this frame's
    total. If `mutual`, it is over the greater of the `totals` at its ends, as in Metropolis's rule, so that what one
    end gains the other loses.
    """
    _exchange(sums.reshape(3, -1), _flat(frames), _flat(levels), _flat(totals), runs, _flat(links), later, mutual)


@kernel
def _exchange(
    sums: Array, frames: Pair, levels: Pair, totals: Pair, runs: Array, links: Pair, later: bool, mutual: bool
) -> None:
    own, other = int(later), int(not later)
    for run in runs:
        values, total, line = _ends(frames, run), _ends(totals, run), links[0][run[0] : run[1]]
        known, sign = links[1][run[0] :], 1.0 - 2 * own
        here, there, level = values[own], values[other], _ends(levels, run)[other]
        near, far, start = total[own], total[other if mutual else own], run[0] + own * run[2]
        change, given, received = sums[0, start:], sums[1, start:], sums[2, start:]
        for x in range(len(line)):
            if line[x] > 0:
                share = np.float64(line[x]) / max(near[x], far[x])
                noise = share * level[x]
                change[x] += share * (np.float64(there[x]) - here[x] - sign * known[x])
                given[x] += share
                received[x] += noise * noise


def _flat(pair: Pair) -> Pair:
    first, second = (read_only(array, (-1,)) for array in pair)
    return first, second
