"""Links each pixel of a frame to the pixel that matches it in a later one. Frames are (Z, Y, X), also if Z is 1.

A link conducts where noise explains the differences round it, and so not across a cut or where something appears.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from anisotile.kernels.trained.noise import Description
from anisotile.methods.base import Floats
from anisotile.methods.joint.planes import blurred, left_by_blur, radius

#: Each a σ in pixels: the blur before matching, the window for the differences, and the same two for slow ones.
_GUIDE, _WINDOW, _SLOW, _SLOW_WINDOW = 0.7, 2.0, 1.5, 3.0
#: The σ of the window in which the noise that two frames share is measured. It reaches no further than the slow two.
_COMMON_WINDOW = 4.8

Pair = tuple[Floats, Floats]
Triple = tuple[int, int, int]


class Links(NamedTuple):
    """From each pixel of one frame to a later one."""

    #: Which pixels are linked, as in `kernels.filters.links`.
    runs: NDArray[np.intp]
    #: In 0..1, and 0 where either end is nodata or outside.
    conductance: Floats
    #: The part of the difference that is motion by less than a pixel.
    explained: Floats
    #: The share of the noise's variance that is the same at both ends.
    common: Floats


class Matching(NamedTuple):
    """How motion is found. Triples are along Z, Y and X, and the same along the last two."""

    #: Motion is found for cells of this size, from the image's corner, each with so many rings of cells in its plane.
    cell: Triple
    ring: int
    #: How many pixels a cell may have moved.
    search: Triple
    #: Any motion must match this many times better than none, or noise would choose it.
    reluctance: float
    #: The σ along Z of the blurs with which differences are judged.
    depth: float = 0.0
    #: Whether motion is also followed by fractions of a pixel.
    refined: bool = True

    @property
    def reach(self) -> Triple:
        """How far a link looks from its earlier end."""
        block = (self.ring + 1 + self.refined) * self.cell[1] - 1
        across = radius(_SLOW) + radius(_SLOW_WINDOW) + block + self.search[1] + radius(_GUIDE)
        return 2 * radius(self.depth) + self.cell[0] - 1 + self.search[0] + (self.search[0] > 0), across, across

    def guide(self, frame: Floats, origin: Triple) -> Pair:
        """The frame as it is matched, and 1 where it has data. `origin` is as in `Tile`."""
        smooth = blurred(frame, _GUIDE, holes=True)
        valid = np.isfinite(smooth)
        return self._padded(np.where(valid, smooth, 0), origin), self._padded(valid.astype(frame.dtype), origin)

    def motion(
        self, frames: Pair, guides: tuple[Pair, Pair], level: Floats, origin: Triple
    ) -> tuple[NDArray[np.intp], Floats]:
        """Each cell's shift, and the differences that a fraction of a pixel more explains.

        `level` is that of the earlier frame's noise.
        """
        from anisotile.kernels.filters.motion import match_cells
        from anisotile.kernels.filters.subpixel import explained_differences

        scale = self._padded(np.divide(1, level, out=np.zeros_like(level), where=level > 0), origin)
        corner = self.corner(origin)
        shifts = match_cells(*guides, scale, corner[0], self.cell, self.ring, self.search, self.reluctance)
        if not self.refined:
            return shifts, np.zeros_like(frames[0])
        return shifts, explained_differences(frames, guides, scale, shifts, corner, self.cell, self.search[1])

    def corner(self, origin: Triple) -> Triple:
        """Where a frame's first pixel lies within its cell."""
        z, y, x = (int(start) % side for start, side in zip(origin, self.cell, strict=True))
        return z, y, x

    def _padded(self, frame: Floats, origin: Triple) -> Floats:
        """Along Y and X, with zeros to whole cells, and for as far as the search goes beyond those."""
        side, margin, ends = self.cell[1], self.search[1], zip(self.corner(origin)[1:], frame.shape[1:], strict=True)
        return np.pad(frame, [(0, 0), *((before + margin, -(before + n) % side + margin) for before, n in ends)])


class Linker:
    """Links the frames of (T, Z, Y, X). `levels` has the noise's at each pixel, and `origin` is that of a frame."""

    def __init__(self, matching: Matching, values: Floats, levels: Floats, origin: Triple, noise: Description) -> None:
        self.matching, self.values, self.levels, self.origin, self.noise = matching, values, levels, origin, noise
        self._guides: dict[int, Pair] = {}

    def ends(self, first: int, last: int) -> tuple[Pair, Pair]:
        """The two frames, and their levels."""
        return (self.values[first], self.values[last]), (self.levels[first], self.levels[last])

    def link(self, first: int, last: int) -> Links:
        from anisotile.kernels.filters.links import differences, linked_runs

        matching, (frames, levels) = self.matching, self.ends(first, last)

        def mean(values: Floats, sigma: float) -> Floats:
            return blurred(values, sigma, holes=True, along_z=matching.depth)

        for t in {first, last} - self._guides.keys():
            self._guides[t] = matching.guide(self.values[t], self.origin)
        shifts, explained = matching.motion(frames, (self._guides[first], self._guides[last]), levels[0], self.origin)
        runs = linked_runs(shifts, matching.corner(self.origin), matching.cell, frames[0].shape)
        apart = differences(frames, levels, runs, explained)
        # Both mean squares are 1 for noise alone. A faint but wide change shows in the slow one only.
        excess = mean(np.square(mean(apart, _SLOW)), _SLOW_WINDOW) / left_by_blur(self.noise, _SLOW, matching.depth)
        excess = np.maximum(excess - 1.5, 0) / 1.5
        squares = np.square(apart, out=apart)
        excess += np.maximum(mean(squares, _WINDOW) - 1.15, 0) / 0.8
        conductance = np.fmax((9 - excess) / (9 + 9 * excess), 0, out=excess)
        # Frames that differ by less than their noise have some of it in common, as with a fixed pattern.
        return Links(runs, conductance, explained, np.fmax(1 - mean(squares, _COMMON_WINDOW) / 0.92, 0))

    def forget(self, t: int) -> None:
        """Once a frame has all its links."""
        self._guides.pop(t, None)
