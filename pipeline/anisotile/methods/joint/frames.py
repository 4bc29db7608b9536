"""Joint time: each frame is averaged with what matches it in its neighbours, before it is denoised alone.

`links.py` finds the matches, and `averages.py` averages along them. That also flattens what changes from frame to
frame, which `changes.py` restores.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from anisotile.kernels.trained.noise import Description
from anisotile.methods.base import Floats, Grid, Tile, grown, within
from anisotile.methods.joint.averages import Pooled, mutual_averages, weighted_averages
from anisotile.methods.joint.changes import CHANGES_REACH, SHARES_REACH, changed_shares, with_changes
from anisotile.methods.joint.links import Linker, Matching

Shape = tuple[int, ...]
#: Gives the change in a part of one frame, from its values and its noise's level.
Diffuse = Callable[[Floats, Floats, tuple[slice, ...]], Floats]

#: Speckle is partly coherent between dates, and its level is too uncertain to show by how much. This share is assumed.
_COHERENT = 0.15


class Pooling(NamedTuple):
    """How frames are averaged."""

    #: How many frames ahead a pixel is linked to.
    span: int
    matching: Matching
    #: Roughly what one pixel costs, without its diffusion.
    nanoseconds: float
    #: Whether it takes `mutual_averages`, and restores no changes.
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

    def scratch_bytes(
        self, shape: Shape, kept: Shape, itemsize: int, diffusion: Callable[[Shape], int], speckle: bool
    ) -> int:
        """An upper bound on what `change` allocates. `diffusion` gives that for a part of one frame."""
        count, *depth, height, width = shape
        plane, rim = math.prod(shape[1:]) * itemsize, 2 * self.matching.search[1] + 2 * self.matching.cell[1]
        guide = 2 * math.prod(depth) * (height + rim) * (width + rim) * itemsize
        wide = _widened(kept[1:], CHANGES_REACH, shape[1:])
        seen = math.prod(_widened(wide, SHARES_REACH, shape[1:])) * itemsize
        # The result, the even level, and the frames that are under way.
        held = math.prod(kept) * itemsize + plane + min(count, self.span + 1) * guide
        if self.mutual:
            held += (min(count, 2 * self.span) * (2 * self.span + 6) + 10) * plane
        held += min(kept[0], self.span + 1) * 4 * plane
        # Then a link is made, or a frame is diffused, or it gets its changes back.
        return held + max(guide + 7 * plane, diffusion(wide) + plane + seen, (22 if speckle else 12) * seen)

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

        def finish(t: int, gained: Floats, left: Floats, taken: Floats) -> Floats:
            if self.mutual:
                return gained[keep] + diffuse(values[t] + gained, left, keep)
            joint = gained[wide] + diffuse(values[t] + gained, left, wide)
            own = level if level.ndim == 1 else level[t]
            alone = diffuse(values[t], own, wide)
            shares = [share[within(wide, seen)] for share in changed_shares(gained[seen], taken[seen], noise)]
            own, share = own[wide[-own.ndim :]], None if ground is None else ground[t][wide]
            return with_changes(values[t][wide], own, joint, alone, shares, share)[within(keep, wide)]

        pooled = self.frames(values, level, tile.origin, times, noise, speckle)
        for t in range(times.start, times.stop):
            change[t - times.start] = finish(t, *next(pooled))
        return change

    def frames(
        self, values: Floats, level: Floats, origin: tuple[int, ...], wanted: slice, noise: Description, speckle: bool
    ) -> Iterator[Pooled]:
        """The wanted frames of (T, [Z,] Y, X). `origin` is as in `Tile`."""
        shape, (z, y, x) = (len(values), 1, *values.shape[1:]), (0, *origin[1:])[-3:]
        frames = values.reshape(shape[0], *shape[-3:])
        if level.ndim == 1:
            level = np.broadcast_to(np.broadcast_to(level, frames.shape[1:]).copy(), frames.shape)
        linker = Linker(self.matching, frames, level.reshape(frames.shape), (z, y, x), noise)
        averages = mutual_averages if self.mutual else weighted_averages
        for pooled in averages(linker, self.span, range(wanted.start, wanted.stop), _COHERENT * speckle):
            yield Pooled(*(one.reshape(values.shape[1:]) for one in pooled))
            del pooled


PLANES = Pooling(4, Matching((1, 8, 8), 2, (0, 4, 4), 1.12), 650)
VOLUMES = Pooling(2, Matching((4, 8, 8), 1, (2, 3, 3), 1.12, depth=1.2), 400)
#: The arithmetic of release 0.2.0.
MUTUAL = Pooling(4, Matching((1, 8, 8), 2, (0, 4, 4), 1.05, refined=False), 450, mutual=True)


def pooling_for(grid: Grid, keeps_changes: bool) -> Pooling:
    """Volumes always keep their changes, since no release has pooled them otherwise."""
    return VOLUMES if grid.ndim == 4 else PLANES if keeps_changes else MUTUAL


def _widened(shape: Shape, reach: Shape, most: Shape) -> Shape:
    return tuple(map(min, (n + 2 * depth for n, depth in zip(shape, reach[-len(shape) :], strict=True)), most))
