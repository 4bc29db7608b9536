"""How a level is cut into blocks, and the memory that they need. This module loads no numba."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from anisotile.kernels.trained.noise import Array
from anisotile.kernels.trained.weights import Level

#: The most that a full-size wavefront keeps along Z, Y and X, in 2-D and in 3-D. Wider ones fall out of the cache,
#: and narrower ones spend more on their halos. It is never cut along Y.
WAVEFRONT = {2: (1, 1 << 30, 2100), 3: (128, 1 << 30, 256)}
#: The most that is kept at full size from one wavefront of each coarser level.
PIECE = {2: (1, 1 << 30, 2400), 3: (128, 1 << 30, 512)}
#: The wavefronts take turns after so many pixels, unless that would be fewer rows than `_LEAST_ROWS`.
STRIP_PIXELS, _LEAST_ROWS = 1 << 19, 16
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

    def clipped(self, outer: "Bounds") -> "Bounds":
        """The part within another box, which may be empty."""
        return Bounds(*(np.minimum(np.maximum(corner, outer.start), outer.stop) for corner in self))

    def rows(self, start: int, stop: int) -> "Bounds":
        """The part within these rows."""
        return Bounds(np.array([0, start, 0]), np.array([self.stop[0], stop, self.stop[2]])).clipped(self)

    def scaled(self, factors: Array) -> "Bounds":
        return Bounds(self.start * factors, self.stop * factors)

    def loaded(self, level: Level, shape: Array, even: bool) -> "Bounds":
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


def strip_rows(depth: int, width: int) -> int:
    return max(STRIP_PIXELS // (depth * width), _LEAST_ROWS)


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


def _below(shape: Array) -> Array:
    """The largest shape that `Bounds.below` gives for a box of this one."""
    return shape // [1, 2, 2] + [0, 3, 3]


def working_bytes(levels: tuple[Level, ...], shape: tuple[int, ...], kept: tuple[int, ...], itemsize: int) -> int:
    """An upper bound on what the diffusion of a 2-D or 3-D tile allocates for a result of shape `kept`."""
    ndim, sides = len(shape), np.array((1, *shape)[-3:]) + np.array([0, 8, 8])
    box = np.minimum(PIECE[ndim], (1, *kept)[-3:])
    blocks = -int(box[2] // -WAVEFRONT[ndim][2])
    values, needed, whole = math.prod(kept), np.array((1, *kept)[-3:]), sides
    for number, level in enumerate(levels):
        needed = np.minimum(needed + 2 * level.reach + [0, 2, 2], whole)
        values += 4 * math.prod(needed.tolist()) * bool(number)
        needed, whole = _below(needed), whole // [1, 2, 2] + [0, 1, 1]
    # Beside the result and those coarse images: the pyramid from which a part of them is copied, or the wavefronts.
    halving = 4.25 * min(math.prod(sides.tolist()), STRIP_PIXELS + (_LEAST_ROWS + 16) * int(sides[2]))
    strip, rows = 0.0, min(strip_rows(int(box[0]), int(box[2])), int(box[1]))
    for number, level in enumerate(levels):
        # The planes of the image's strip and their sources, or those of a strip of the level's result and its tails.
        given = (1 + len(levels[number - 1].pool_ends)) * int(box[0] * box[2]) * (rows + 4) if number else 0
        box, rows = np.minimum(box + 2 * level.reach + [0, 2, 2], sides), rows + 2 * int(level.reach[1]) + 2
        strip += given or 5 * int(box[0] * box[2]) * rows
        width = (box[2] + (blocks - 1) * (2 * level.reach[2] + 2)) // blocks + 1
        strip += blocks * sum(map(math.prod, ring_shapes(level, np.array([box[0], 0, width]))[0]))
        box, sides, rows, blocks = _below(box), sides // [1, 2, 2] + [0, 1, 1], rows // 2 + 3, 1
    # A small tile keeps its whole pyramid.
    beside = strip + halving if math.prod(shape) <= STRIP_PIXELS else max(strip, halving)
    return int(values + beside) * itemsize + (1 << 20)
