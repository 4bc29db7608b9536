"""The sweeps of a run over the image: copying the source, a pass, and a level of the pyramid.

A sweep is handed to workers, which read and write the pixels themselves, a batch of tiles at a time.
"""

import itertools
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from anisotile.execute.tiles import Advance, Inputs, Pixels
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import shape_of
from anisotile.images.output import Level, Writer
from anisotile.methods.base import within
from anisotile.plan.costs import Cut
from anisotile.plan.regions import Shape, cells, grown, merged
from anisotile.resolve.job import WeightMap


class Foreman(Protocol):
    """What a worker answers to."""

    def check(self) -> None:
        """Raise if the run has stopped, and nothing more may be written."""

    def done(self, tile: Region) -> None: ...


class Stored(Image):
    """Levels that hold an area of an image, addressed as the image is."""

    def __init__(self, level: Level, area: Region, info: ImageInfo, mask: Level | None = None) -> None:
        self.level, self.area, self.info, self.mask = level, area, info, mask

    def read(self, region: Region) -> Pixels:
        return self.level.read(within(region, self.area))

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        return None if self.mask is None else self.mask.read(within(region, self.area)).view(bool)

    def write(self, region: Region, pixels: Pixels, mask: NDArray[np.bool_] | None = None) -> None:
        self.level.write(within(region, self.area), pixels)
        if self.mask is not None and mask is not None:
            self.mask.write(within(region, self.area), np.broadcast_to(mask.view(np.uint8), pixels.shape))


@dataclass(frozen=True)
class Sweep(ABC):
    area: Region
    cut: Cut
    #: How many batches the memory lets each process work on at once.
    threads: int

    @abstractmethod
    def run(self, tiles: list[Region], foreman: Foreman) -> None:
        """Compute and store these tiles, which are of one batch."""


@dataclass(frozen=True)
class Copying(Sweep):
    source: Image
    target: Stored

    def run(self, tiles: list[Region], foreman: Foreman) -> None:
        for tile in tiles:
            pixels, mask = self.source.read(tile), self.source.read_mask(tile)
            foreman.check()
            self.target.write(tile, pixels, mask)
            foreman.done(tile)


@dataclass(frozen=True)
class Reducing(Sweep):
    writer: Writer
    levels: list[Level]
    number: int

    def run(self, tiles: list[Region], foreman: Foreman) -> None:
        for tile in tiles:
            foreman.check()
            self.writer.reduce(self.levels, self.number, tile)
            foreman.done(tile)


@dataclass(frozen=True)
class Diffusing(Sweep):
    advance: Advance
    halo: Shape
    image: Image
    maps: tuple[WeightMap | None, ...]
    #: The result of the pass before.
    before: Stored | None
    target: Stored
    #: False where every batch is one tile, and loading dask would take longer than the run.
    graphs: bool

    def run(self, tiles: list[Region], foreman: Foreman) -> None:
        box = tuple(
            slice(min(part.start for part in parts), max(part.stop for part in parts))
            for parts in zip(*tiles, strict=True)
        )
        # The batch and its ring are read at once, so that no stored chunk is decoded twice for it.
        ring = grown(box, self.halo, self.image.info.shape)
        inputs = Inputs(self.image, self.maps, ring, kept=box if self.before else ring)
        pixels = self.before.read(ring) if self.before else inputs.pixels(ring)

        def compute(block: Pixels, region: Region) -> None:
            wanted = [tile for tile in cells(region, self.cut.tile) if tile in tiles]
            if wanted:
                foreman.check()
                result = self.advance(block, grown(region, self.halo, self.image.info.shape), region, inputs)
                foreman.check()
                self.target.write(region, result)
            for tile in wanted:
                foreman.done(tile)

        if self.graphs:
            map_batch(compute, pixels, within(box, ring), self.cut.tile, self.halo, box)
        else:
            compute(pixels, box)
        # For the reason that `map_batch` gives.
        del pixels
        inputs.release()


def map_batch(
    compute: Callable[[Pixels, Region], None], pixels: Pixels, inner: Region, tile: Shape, halo: Shape, box: Region
) -> None:
    """Call `compute` with each tile of `box` and its halo, through `map_overlap`, on this thread.

    `pixels` hold the box, at `inner`, and its ring. The ring is part of the outer tiles' blocks. A tile
    shorter than the halo shares a block with its neighbour, or `map_overlap` would cut the array anew.
    """
    import dask.array as da
    from dask.local import get_sync

    chunks = tuple(map(_block_lengths, inner, tile, halo, pixels.shape))
    spans = [list(_spans(lengths)) for lengths in chunks]
    # Named and built by hand: dask would hash the pixels to name them, and `from_array` copies them.
    name = f"batch-{secrets.token_hex(8)}"
    places = np.ndindex(*map(len, chunks))
    parts = zip(places, itertools.product(*spans), strict=True)
    views = {(name, *at): (partial(lambda part: pixels[part], part),) for at, part in parts}
    nothing = np.empty((0,) * pixels.ndim, pixels.dtype)

    def block(values: Pixels, block_id: Shape = ()) -> Pixels:
        region = (
            slice(max(own[i].start, part.start) + shift, min(own[i].stop, part.stop) + shift)
            for own, i, part, outer in zip(spans, block_id, inner, box, strict=True)
            for shift in [outer.start - part.start]
        )
        compute(values, tuple(region))
        return nothing

    result: Any = da.map_overlap(
        block,
        da.Array(views, name, chunks, meta=nothing),
        depth={axis: depth * (len(chunks[axis]) > 1) for axis, depth in enumerate(halo)},
        boundary="none",
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        meta=nothing,
        name=f"diffuse-{name}",
    )
    get_sync(dict(result.__dask_graph__()), result.__dask_keys__(), callbacks=[])
    # dask leaves reference cycles that hold the graph and its callers' frames. The pixels must not wait with them.
    pixels = nothing


def _block_lengths(inner: slice, size: int, depth: int, length: int) -> tuple[int, ...]:
    lengths = [shape_of(cell)[0] for cell in cells((inner,), (size,))]
    lengths[0] += inner.start
    lengths[-1] += length - inner.stop
    return merged(lengths, depth)


def _spans(lengths: tuple[int, ...]) -> Iterator[slice]:
    return itertools.starmap(slice, itertools.pairwise(itertools.accumulate(lengths, initial=0)))
