"""Joint time: a step of diffusion along the motion between frames, before each frame is denoised alone.

Each pixel is linked to the pixels that match it in the next few frames. A link conducts where noise explains the
differences round it, and so not across a cut or where something appears. What one end gains the other loses, which
keeps the mean. The step is linear in the noise, so the level that it leaves at each pixel is known.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from anisotile.kernels.trained.noise import Description
from anisotile.methods.base import Floats
from anisotile.methods.joint.planes import blurred, left_by_blur, radius

#: How many frames ahead a pixel is linked to, and how many pixels it may have moved along Y and X by then.
SPAN, SEARCH = 4, 4
#: Motion is found for cells of this size, from the image's corner, each matched with so many cells round it.
CELL, RING = 8, 2
#: Each a σ in pixels: the blur before matching, the window for the differences, and the same two for slow ones.
_GUIDE, _WINDOW, _SLOW, _SLOW_WINDOW = 0.7, 2.0, 1.5, 3.0
#: The σ of the window in which the noise that two frames share is measured. It reaches no further than the slow two.
_COMMON_WINDOW = 4.8
#: Speckle is partly coherent between dates, and its level is too uncertain to show by how much. This share is assumed.
_COHERENT = 0.15

#: Along T, Y and X. A link's share depends on the other links at both its ends.
_IN_PLANE = 3 * SEARCH + radius(_SLOW) + radius(_SLOW_WINDOW) + (RING + 1) * CELL - 1 + radius(_GUIDE)
POOLING_REACH = (2 * SPAN, _IN_PLANE, _IN_PLANE)
POOLING_NANOSECONDS = 450

_Pair = tuple[Floats, Floats]


def pooling_bytes(shape: tuple[int, ...], itemsize: int) -> int:
    """An upper bound on what `pooled_frames` allocates."""
    padded = math.prod(length + 2 * (CELL + SEARCH) for length in shape[1:])
    # The links and two sums of the frames that are under way, those ready for matching, and the planes of one step.
    planes = min(shape[0], 2 * SPAN) * (SPAN + 1) + min(shape[0], 3 * SPAN + 1) * 2 + 2 * (SPAN + 1) + 24
    return planes * padded * itemsize


class _Links(NamedTuple):
    """From each pixel of one frame to a later one."""

    #: (cell row, cell column, 2): the motion along Y and X.
    shifts: NDArray[np.intp]
    #: In 0..1, and 0 where either end is nodata or outside.
    conductance: Floats


def pooled_frames(
    values: Floats, level: Floats, origin: tuple[int, ...], wanted: slice, noise: Description, speckle: bool
) -> Iterator[tuple[Floats, Floats]]:
    """For each wanted frame of (T, Y, X): its change, and the noise level that is left. Both are finite.

    `level` is the noise's, at each pixel or as one line for all. `origin` is as in `Tile`.
    """
    if level.ndim == 1:
        level = np.broadcast_to(np.broadcast_to(level, values.shape[1:]).copy(), values.shape)
    chain = _Chain(values, level, (origin[1] % CELL, origin[2] % CELL), noise)
    # A frame is ready once all the links of the frames that it is linked to are known.
    for first in range(max(wanted.start - 2 * SPAN, 0), wanted.stop + SPAN):
        for last in range(max(first + 1, wanted.start - SPAN), min(first + SPAN + 1, len(values))):
            chain.link(first, last)
        if first - SPAN >= wanted.start:
            yield chain.pooled(first - SPAN, _COHERENT * speckle)
        chain.forget(first)


class _Chain:
    """The links between the frames that are under way."""

    def __init__(self, values: Floats, levels: Floats, corner: tuple[int, int], noise: Description) -> None:
        self.values, self.levels, self.corner, self.noise = values, levels, corner, noise
        self.links: dict[tuple[int, int], _Links] = {}
        self.guides: dict[int, _Pair] = {}
        #: At each pixel of a frame: 1 plus its links' conductances, and their sum times the noise that is in common.
        self.totals: dict[int, Floats] = defaultdict(lambda: np.ones_like(values[0]))
        self.commons: dict[int, Floats] = defaultdict(lambda: np.zeros_like(values[0]))

    def link(self, first: int, last: int) -> None:
        from anisotile.kernels.filters.motion import add_at_ends

        for t in {first, last} - self.guides.keys():
            self.guides[t] = _guide(self.values[t], self.corner)
        frames, levels = ((planes[first], planes[last]) for planes in (self.values, self.levels))
        link, common = _linked(frames, levels, (self.guides[first], self.guides[last]), self.corner, self.noise)
        self.links[first, last] = link
        for sums, added in ((self.totals, link.conductance), (self.commons, link.conductance * common)):
            add_at_ends(sums[first], sums[last], link.shifts, added, self.corner, CELL)

    def pooled(self, t: int, least_common: float) -> _Pair:
        from anisotile.kernels.filters.motion import exchange

        level, sums = self.levels[t], np.zeros((3, *self.values.shape[1:]))
        for (first, last), link in self.links.items():
            if t in (first, last):
                frames, levels = ((planes[first], planes[last]) for planes in (self.values, self.levels))
                totals = self.totals[first], self.totals[last]
                exchange(sums, frames, levels, totals, *link, self.corner, CELL, t == last)
        change, given, received = sums
        before = np.square(level, dtype=float)
        common = np.maximum(self.commons[t] / np.maximum(self.totals[t] - 1, 1e-3), least_common)
        left = np.sqrt(common * before + (1 - common) * (np.square(1 - given) * before + received)).astype(level.dtype)
        return np.nan_to_num(change.astype(level.dtype), copy=False), np.where(given > 0, left, level)

    def forget(self, first: int) -> None:
        """Drop what is not needed once this frame has its links, and the one `SPAN` before it is pooled."""
        self.guides.pop(first, None)
        self.links = {ends: link for ends, link in self.links.items() if ends[1] > first - SPAN}
        for sums in (self.totals, self.commons):
            sums.pop(first - 2 * SPAN, None)


def _padded(plane: Floats, corner: tuple[int, int]) -> Floats:
    """With zeros to whole cells, and for as far as the search goes beyond those."""
    widths = [(before + SEARCH, -(before + n) % CELL + SEARCH) for before, n in zip(corner, plane.shape, strict=True)]
    return np.pad(plane, widths)


def _guide(frame: Floats, corner: tuple[int, int]) -> tuple[Floats, Floats]:
    """The frame as it is matched, and 1 where it has data."""
    smooth = blurred(frame, _GUIDE, holes=True)
    valid = np.isfinite(smooth)
    return _padded(np.where(valid, smooth, 0), corner), _padded(valid.astype(frame.dtype), corner)


def _linked(
    frames: _Pair,
    levels: _Pair,
    guides: tuple[_Pair, _Pair],
    corner: tuple[int, int],
    noise: Description,
) -> tuple[_Links, Floats]:
    """The links between two frames, and the share of the noise that is the same at both ends of each."""
    from anisotile.kernels.filters.motion import differences, match_cells

    scale = np.divide(1, levels[0], out=np.zeros_like(frames[0]), where=levels[0] > 0)
    shifts = match_cells(*guides, _padded(scale, corner), CELL, RING, SEARCH)
    apart = differences(frames, levels, shifts, corner, CELL)
    # Both are 1 for noise alone. A faint but wide change shows in the second only.
    energy = blurred(np.square(apart), _WINDOW, holes=True)
    slow = blurred(np.square(blurred(apart, _SLOW, holes=True)), _SLOW_WINDOW, holes=True)
    slow /= left_by_blur(noise, _SLOW)
    excess = np.maximum(energy - 1.15, 0) / 0.8 + np.maximum(slow - 1.5, 0) / 1.5
    conductance = np.fmax((9 - excess) / (9 + 9 * excess), 0)
    # Frames that differ by less than their noise have some of it in common, as with a fixed pattern.
    common = np.fmax(1 - blurred(np.square(apart), _COMMON_WINDOW, holes=True) / 0.92, 0)
    return _Links(shifts, conductance), common
