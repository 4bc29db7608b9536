"""Block matching between two frames, to whole pixels.

Frames are C-contiguous (Z, Y, X). `shifts` has a (z, y, x) for each cell, and the frames' first pixel lies at `corner`
within the first cell.
"""

import itertools

import numpy as np

from anisotile.kernels.simd.jit import inline, kernel
from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.slabs import Triple

Pair = tuple[Array, Array]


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
