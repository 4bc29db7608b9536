"""Joint time: each frame is averaged with what matches it in its neighbours, before it is denoised alone.

The average is linear in the noise, so the level that it leaves at each pixel is known. It also flattens what changes
from frame to frame, which `changes.py` restores.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from anisotile.kernels.trained.noise import Description
from anisotile.methods.base import Floats, Grid, Tile, grown, within
from anisotile.methods.joint.changes import CHANGES_REACH, SHARES_REACH, changed_shares, with_changes
from anisotile.methods.joint.links import Links, Matching, Pair, Triple

#: Gives the change in a part of one frame, from its values and its noise's level.
Diffuse = Callable[[Floats, Floats, tuple[slice, ...]], Floats]

#: Speckle is partly coherent between dates, and its level is too uncertain to show by how much. This share is assumed.
_COHERENT = 0.15


class Pooled(NamedTuple):
    """One frame, averaged along its links. All are finite where it has data."""

    change: Floats
    #: The noise's level in the average, and in the change.
    left: Floats
    taken: Floats


class Pooling(NamedTuple):
    """How frames are averaged."""

    #: How many frames ahead a pixel is linked to.
    span: int
    matching: Matching
    #: Roughly what one pixel costs, without its diffusion.
    nanoseconds: float
    #: Whether what one end of a link gains the other loses, in place of restoring the changes. That keeps only the
    #: mean of the whole series, and a link's share depends on the other links at both its ends.
    mutual: bool = False

    def reach(self, ndim: int) -> tuple[int, ...]:
        """How far `frames` looks along T and a frame's axes."""
        hops, matching = 1 + self.mutual, self.matching
        own = [link + hops * step for link, step in zip(matching.reach, matching.search, strict=True)]
        return hops * self.span, *own[1 - ndim :]

    def total_reach(self, diffusion: tuple[int, ...]) -> tuple[int, ...]:
        """How far `change` looks, from the reach of one frame's diffusion."""
        ndim = len(diffusion)
        if not self.mutual:
            inputs = map(max, diffusion, SHARES_REACH[-ndim:])
            diffusion = tuple(map(operator.add, inputs, CHANGES_REACH[-ndim:]))
        return tuple(map(operator.add, self.reach(ndim + 1), (0, *diffusion)))

    def scratch_bytes(self, shape: tuple[int, ...], itemsize: int) -> int:
        """An upper bound on what `change` allocates for values of this shape, beside its result and the diffusion."""
        count, *depth, height, width = shape
        rim = 2 * (self.matching.cell[1] + self.matching.search[1])
        span, held = self.span, min(count, self.span * (1 + self.mutual))
        # The links, two sums and a guide for each frame that is under way, and the planes of one step.
        links = held * (span + 1) if self.mutual else held * (span + 3) // 2
        planes = 2.75 * links + 2 * min(count, held + self.mutual * span + 1) + 2 * (span + 1) + 22
        return int(planes * math.prod(depth) * (height + rim) * (width + rim) * itemsize)

    def change(
        self,
        values: Floats,
        level: Floats,
        ground: Floats | None,
        tile: Tile,
        noise: Description,
        speckle: bool,
        diffuse: Diffuse,
    ) -> Floats:
        """What to add to the kept part of (T, [Z,] Y, X).

        `level` is at each pixel, or one line for all. `ground` is as in `with_changes`.
        """
        change, times, keep = np.empty_like(values[tile.keep]), tile.keep[0], tile.keep[1:]
        whole = tuple(slice(0, length) for length in values.shape[1:])
        wide = grown(keep, CHANGES_REACH[-len(keep) :], whole)
        seen = grown(wide, SHARES_REACH[-len(keep) :], whole)
        pooled = self.frames(values, level, tile.origin, times, noise, speckle)
        for out, t, (gained, left, taken) in zip(change, range(times.start, times.stop), pooled, strict=True):
            if self.mutual:
                np.add(gained[keep], diffuse(values[t] + gained, left, keep), out=out)
                continue
            joint = gained[wide] + diffuse(values[t] + gained, left, wide)
            alone = diffuse(values[t], level if level.ndim == 1 else level[t], wide)
            patches, spots = (share[within(wide, seen)] for share in changed_shares(gained[seen], taken[seen], noise))
            own = None if ground is None else ground[t][wide]
            out[...] = with_changes(values[t][wide], joint, alone, patches, spots, own)[within(keep, wide)]
        return change

    def frames(
        self, values: Floats, level: Floats, origin: tuple[int, ...], wanted: slice, noise: Description, speckle: bool
    ) -> Iterator[Pooled]:
        """The wanted frames of (T, [Z,] Y, X). `origin` is as in `Tile`."""
        shape, (z, y, x) = (len(values), 1, *values.shape[1:]), (0, *origin[1:])[-3:]
        frames = values.reshape(shape[0], *shape[-3:])
        if level.ndim == 1:
            level = np.broadcast_to(np.broadcast_to(level, frames.shape[1:]).copy(), frames.shape)
        chain, lag = _Chain(self, frames, level.reshape(frames.shape), (z, y, x), noise), self.span * self.mutual
        # A frame is ready once its links are known and, if they are mutual, those of the frames that it is linked to.
        for first in range(max(wanted.start - self.span - lag, 0), wanted.stop + lag):
            for last in range(max(first + 1, wanted.start - lag), min(first + self.span + 1, len(values))):
                chain.link(first, last)
            if first - lag >= wanted.start:
                yield Pooled(*(one.reshape(values.shape[1:]) for one in chain.pooled(first - lag, _COHERENT * speckle)))
            chain.forget(first, lag)


PLANES = Pooling(4, Matching((1, 8, 8), 2, (0, 4, 4), 1.12), 650)
VOLUMES = Pooling(2, Matching((4, 8, 8), 1, (2, 3, 3), 1.12, depth=1.2), 400)
#: The arithmetic of release 0.2.0.
MUTUAL = Pooling(4, Matching((1, 8, 8), 2, (0, 4, 4), 1.05, refined=False), 450, mutual=True)


def pooling_for(grid: Grid, keeps_changes: bool) -> Pooling:
    """Volumes always keep their changes, since no release has pooled them otherwise."""
    return VOLUMES if grid.ndim == 4 else PLANES if keeps_changes else MUTUAL


class _Chain:
    """The links between the frames that are under way."""

    def __init__(self, pooling: Pooling, values: Floats, levels: Floats, origin: Triple, noise: Description) -> None:
        self.pooling, self.values, self.levels, self.origin, self.noise = pooling, values, levels, origin, noise
        self.links: dict[tuple[int, int], Links] = {}
        self.guides: dict[int, Pair] = {}
        #: At each pixel of a frame: 1 plus its links' conductances, and their sum times the noise that is in common.
        self.totals: dict[int, Floats] = defaultdict(lambda: np.ones_like(values[0]))
        self.commons: dict[int, Floats] = defaultdict(lambda: np.zeros_like(values[0]))

    def link(self, first: int, last: int) -> None:
        from anisotile.kernels.filters.motion import add_at_ends

        matching = self.pooling.matching
        for t in {first, last} - self.guides.keys():
            self.guides[t] = matching.guide(self.values[t], self.origin)
        frames, levels = ((planes[first], planes[last]) for planes in (self.values, self.levels))
        link, common = matching.links(frames, levels, (self.guides[first], self.guides[last]), self.origin, self.noise)
        self.links[first, last] = link
        for sums, added in ((self.totals, link.conductance), (self.commons, link.conductance * common)):
            add_at_ends((sums[first], sums[last]), added, link.runs)

    def pooled(self, t: int, least_common: float) -> Pooled:
        from anisotile.kernels.filters.motion import exchange

        level, sums, mutual = self.levels[t], np.zeros((3, *self.values.shape[1:])), self.pooling.mutual
        for (first, last), link in self.links.items():
            if t in (first, last):
                frames, levels = ((planes[first], planes[last]) for planes in (self.values, self.levels))
                totals = (self.totals[first], self.totals[last]) if mutual else (self.totals[t],) * 2
                exchange(sums, frames, levels, totals, link.runs, link[1:], t == last, mutual)
        change, given, received = sums
        before = np.square(level, dtype=float)
        common = np.maximum(self.commons[t] / np.maximum(self.totals[t] - 1, 1e-3), least_common)
        left = np.sqrt(common * before + (1 - common) * (np.square(1 - given) * before + received)).astype(level.dtype)
        taken = np.sqrt(np.square(given) * before + received).astype(level.dtype)
        return Pooled(np.nan_to_num(change.astype(level.dtype), copy=False), np.where(given > 0, left, level), taken)

    def forget(self, first: int, lag: int) -> None:
        """Drop what is not needed once this frame has its links, and the one `lag` before it is pooled."""
        self.guides.pop(first, None)
        self.links = {ends: link for ends, link in self.links.items() if ends[1] > first - lag}
        for sums in (self.totals, self.commons):
            sums.pop(first - 2 * lag, None)
