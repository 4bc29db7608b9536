"""One pass as a lazy dask array, for a user's dask array and for a batch of a file alike."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from anisotile.images.base import Region
from anisotile.plan.regions import Shape
from anisotile.tiles.passes import Pixels, TilePass


def map_pass(one: TilePass, tiles: Any, area: Region, original: Any = None, name: str | None = None) -> Any:
    """Return the pass's result over `area`, with a block for each block of `tiles`.

    `tiles` is a dask array of the area and its halo, with no block shorter than the halo. The outer blocks hold
    the area's halo, and dask supplies the ghost zones between blocks. `original` is the input image in the result's
    blocks, where it cannot be read from `one.image`. A batch gives a `name`. Without one, dask hashes the
    arguments, and the graph is made small at the cost of a copy.
    """
    import dask.array as da

    spans = tuple(map(_spans, tiles.chunks, one.window(area), area))
    depth = {axis: halo * (tiles.numblocks[axis] > 1) for axis, halo in enumerate(one.halo)}
    # Ghost zones take 3 tasks for a block along one axis, 9 along two and 27 along three, so it pays to take turns.
    for axis in [axis for axis, halo in depth.items() if halo][:-2] if name is None else ():
        tiles = da.overlap.overlap(tiles, {axis: depth.pop(axis)}, "none", allow_rechunk=False)
    return da.map_overlap(
        _Block(one, spans).compute,
        *([tiles] if original is None else [tiles, original]),
        depth=depth if original is None else [depth, 0],
        boundary="none",
        # Each step leaves out the halo that later steps do not need, so a result has none left to trim.
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        chunks=tuple(tuple(span.stop - span.start for span in own) for own in spans),
        meta=np.empty((0,) * tiles.ndim, one.dtype),
        **({"name": name} if name else {"token": "anisotile"}),
    )


@dataclass(frozen=True)
class _Block:
    one: TilePass
    #: For each axis: the part of the image that each block gives.
    spans: tuple[tuple[slice, ...], ...]

    def compute(self, pixels: Pixels, original: Pixels | None = None, block_id: Shape = ()) -> Pixels:
        return self.one(pixels, tuple(own[i] for own, i in zip(self.spans, block_id, strict=True)), original)


def _spans(lengths: Sequence[int], window: slice, area: slice) -> tuple[slice, ...]:
    edges = itertools.pairwise(itertools.accumulate(lengths, initial=window.start))
    return tuple(slice(max(start, area.start), min(stop, area.stop)) for start, stop in edges)
