"""How a level is cut into blocks, and the memory that they need. This module loads no numba."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from anisotile.kernels.trained.noise import Array
from anisotile.kernels.trained.weights import Level

#: The most that a wavefront keeps along Z, Y and X, in 2-D and in 3-D. Wider ones fall out of the cache, and
#: narrower ones spend more on their halos.
WAVEFRONT = {2: (1, 1 << 30, 2100), 3: (128, 1 << 30, 256)}
#: The most that is kept at full size from one piece of the half-size level, whose hidden planes are held meanwhile.
PIECE = {2: (1, 1100, 2400), 3: (128, 256, 256)}
#: Columns between the lines of a row, and at each end of it. No tap or run of pixels crosses them.
_SPACER, _SLACK = 4, 80
#: The lines of a row's fields. `VALID` is 0 or 1, `SHARE` is 1 over the sum of the window's weights, and `GAP`
#: is the part of the window that is missing.
WEIGHT, NOISY, LEVEL, KNEE, SKEW, VALID, SHARE, GAP, FIELDS = range(9)


class Bounds(NamedTuple):
    """A box, from `start` up to `stop` along Z, Y and X."""

    start: Array
    stop: Array

    @property
    def shape(self) -> Array:
        return self.stop - self.start

    def slices(self, outer: "Bounds") -> tuple[slice, ...]:
        return tuple(map(slice, self.start - outer.start, self.stop - outer.start))

    def loaded(self, level: Level, shape: tuple[int, ...], even: bool) -> "Bounds":
        """With the level's halo, as far as its array goes, and then to even Y and X if asked."""
        start, stop = np.maximum(self.start - level.reach, 0), np.minimum(self.stop + level.reach, shape)
        odd = np.array([0, even, even])
        return Bounds(start - start % 2 * odd, stop + stop % 2 * odd)

    def below(self) -> "Bounds":
        """The pixels of the next coarser level from which these are interpolated. They may pass its border by one."""
        return Bounds(self.start // [1, 2, 2] - [0, 1, 1], self.stop // [1, 2, 2] + [0, 1, 1])

    def split(self, most: tuple[int, int, int]) -> Iterator["Bounds"]:
        """Into boxes of about equal size."""
        counts = -(self.shape // -np.array(most))
        for index in itertools.product(*map(range, counts)):
            yield Bounds(*(self.start + self.shape * (np.array(index) + side) // counts for side in (0, 1)))


def ring_shapes(level: Level, shape: Array) -> tuple[list[tuple[int, ...]], int, int]:
    """The shapes of the rings of a block's fields, values, exchanges and states; then their margin and pitch."""
    steps, (deep, radius, _), lead = len(level.reaction), level.radius.tolist(), level.lead.tolist()
    pitch = int(shape[2]) + _SPACER
    margin = -((max(deep, lead[0]) * pitch + _SPACER) // -16) * 16
    # An odd number of cache lines keeps the lines from competing for the same cache sets.
    length = 16 * ((2 * margin + int(shape[0]) * pitch + _SLACK) // 16 + 1 | 1)
    slots = 2 * radius + lead[1] + 1
    shapes: list[tuple[int, ...]] = [
        (int(level.reach[1]) + 1, FIELDS, length),
        (steps + 1, slots, length),
        (steps, slots, length),
        (steps + 1, slots, len(level.pool_ends), length),
    ]
    return shapes, margin, pitch


def working_bytes(levels: tuple[Level, ...], shape: tuple[int, ...], itemsize: int) -> int:
    """An upper bound on what the diffusion of a 2-D or 3-D tile allocates, result included."""
    ndim, sides = len(shape), np.array((1, *shape)[-3:]) + np.array([0, 16, 16])
    pixels = math.prod(sides.tolist())
    piece = np.minimum(PIECE[ndim] + 2 * levels[0].reach + np.array([0, 8, 8]), sides)
    # The pyramid, the result, the coarsest level's planes, and a piece of the middle level's.
    values = pixels * (3 + 4 / 4 + 4 / 16 + 1 + (1 + len(levels[1].pool_ends)) / 16)
    values += math.prod(piece.tolist()) * (1 + len(levels[0].pool_ends)) / 4
    blocks = (np.minimum(WAVEFRONT[ndim] + 2 * one.reach + 2, sides // [1, 1, 2**i]) for i, one in enumerate(levels))
    rings = max(sum(map(math.prod, ring_shapes(*pair)[0])) for pair in zip(levels, blocks, strict=True))
    return int(values + rings) * itemsize + (1 << 20)
