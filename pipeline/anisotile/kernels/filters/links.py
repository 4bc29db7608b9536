"""Sums along the links between two frames. Frames, `shifts` and `corner` are as in `motion.py`.

Each row of `runs` is a start and a stop in the flattened earlier frame, and what to add to those for their partners
in the later one.
"""

import math

import numpy as np

from anisotile.kernels.filters.motion import Pair
from anisotile.kernels.simd.jit import inline, kernel
from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.slabs import Triple, read_only

#: In units of the noise. A greater difference says no more, and its square might overflow.
_FAR = 1e4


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


def add_partners(
    sums: Array, frames: Pair, levels: Pair, runs: Array, links: Array, explained: Array, common: Array, later: bool
) -> None:
    """Add to four sums of one of the frames: the differences from its partners times their links' conductances, those
    conductances, the variance that they bring over the pixel's own, and the conductances times `common`.
    """
    along = links.reshape(-1), explained.reshape(-1), common.reshape(-1)
    _add_partners(sums.reshape(4, -1), _flat(frames), _flat(levels), runs, along, later)


@kernel
def _add_partners(sums: Array, frames: Pair, levels: Pair, runs: Array, along: tuple[Array, ...], later: bool) -> None:
    own, sign = int(later), 1.0 - 2 * later
    for run in runs:
        (here, there), noise, start = _ends(frames, run), _ends(levels, run), run[0] + own * run[2]
        links, explained, common = along[0][run[0] :], along[1][run[0] :], along[2][run[0] :]
        near, far = noise[own], noise[1 - own]
        change, weight, variance, shared = sums[0, start:], sums[1, start:], sums[2, start:], sums[3, start:]
        for x in range(len(here)):
            if links[x] > 0 and near[x] > 0:
                brought = links[x] * min(far[x] / near[x], _FAR)
                change[x] += sign * links[x] * (np.float64(there[x]) - here[x] - explained[x])
                weight[x] += links[x]
                variance[x] += brought * brought
                shared[x] += links[x] * common[x]


def exchange(sums: Array, frames: Pair, levels: Pair, totals: Pair, runs: Array, links: Array, later: bool) -> None:
    """For one of the two frames, add to its change, the share of itself that it gives, and the variance that it gets.

    A link's share is its conductance over the greater of the `totals` at its ends, as in Metropolis's rule.
    """
    _exchange(sums.reshape(3, -1), _flat(frames), _flat(levels), _flat(totals), runs, links.reshape(-1), later)


@kernel
def _exchange(sums: Array, frames: Pair, levels: Pair, totals: Pair, runs: Array, links: Array, later: bool) -> None:
    own, other = int(later), int(not later)
    for run in runs:
        values, (near, far), line = _ends(frames, run), _ends(totals, run), links[run[0] : run[1]]
        here, there, level, start = values[own], values[other], _ends(levels, run)[other], run[0] + own * run[2]
        change, given, received = sums[0, start:], sums[1, start:], sums[2, start:]
        for x in range(len(line)):
            if line[x] > 0:
                share = np.float64(line[x]) / max(near[x], far[x])
                noise = share * level[x]
                change[x] += share * (np.float64(there[x]) - here[x])
                given[x] += share
                received[x] += noise * noise


def _flat(pair: Pair) -> Pair:
    first, second = (read_only(array, (-1,)) for array in pair)
    return first, second
