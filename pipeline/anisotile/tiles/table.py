"""What the client knows of a phase's chunks: their checksums, their sums, and which are still to be computed."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Region
from anisotile.images.grid import chunk_counts, shape_of, shifted
from anisotile.methods.base import within
from anisotile.plan.regions import Shape, cells, count_cells, hull
from anisotile.tiles.checks import StoredChunk
from anisotile.tiles.chunklog import StoredTile
from anisotile.tiles.phases import Phase, TileGroup

Flags = NDArray[np.bool_]
#: Stands for the checksum of a chunk that has not been stored, or may not be reused.
UNTRUSTED = 0


class ChunkTable:
    """Without an earlier run, all the tiles are pending."""

    def __init__(self, phase: Phase, earlier: Sequence["ChunkTable"]) -> None:
        """`earlier` has the tables of the phases before this one."""
        self.phase, self.area, self.partition = phase, phase.target.area, phase.partition
        self.shape = chunk_counts(shape_of(self.area), self.partition.chunks)
        self.total = self.pending = count_cells(self.area, self.partition.tile)
        #: What `Phase.sums` gave for each chunk, along the last axis.
        self.words = np.zeros((*self.shape, 0), np.uint64)
        self._tiles: Flags | None = None
        read = {id(level) for level, _ in phase.sources(self.area)}
        self._by_level = {key: one for one in earlier if (key := id(one.phase.target.level)) in read}

    @cached_property
    def checksums(self) -> NDArray[np.uint64]:
        """By chunk, since a resumed run may have other tiles."""
        return np.zeros(self.shape, np.uint64)

    def add(self, tiles: list[StoredTile]) -> None:
        for tile in tiles:
            index = self.under(tile.region)
            self.checksums[index] = np.array(tile.checksums, np.uint64).reshape(self.checksums[index].shape)
            if tile.sums:
                words = np.frombuffer(tile.sums, "<u8").reshape(*self.checksums[index].shape, -1)
                if not self.words.size:
                    self.words = np.zeros((*self.shape, words.shape[-1]), np.uint64)
                self.words[index] = words

    def under(self, region: Region, cell: Shape | None = None) -> Region:
        """The chunks that a region touches, as an index."""
        parts = zip(within(region, self.area), cell or self.partition.chunks, strict=True)
        return tuple(slice(max(part.start, 0) // size, -(-part.stop // size)) for part, size in parts)

    def sources(self, region: Region) -> list[tuple["ChunkTable", Region]]:
        """The earlier phases that a region is made from, each with the index of those chunks."""
        found = [(self._by_level.get(id(level)), part) for level, part in self.phase.sources(region)]
        return [(source, source.under(shifted(part, source.area))) for source, part in found if source]

    def regions(self, chunks: Flags) -> Iterator[Region]:
        return (self._region(np.unravel_index(number, self.shape)) for number in np.flatnonzero(chunks))

    def _region(self, position: Sequence[int | np.integer]) -> Region:
        rows = zip(map(int, position), self.partition.chunks, self.area, strict=True)
        return tuple(slice(part.start + i * n, min(part.start + (i + 1) * n, part.stop)) for i, n, part in rows)

    def chunk(self, region: Region) -> StoredChunk:
        return StoredChunk(self.phase.target.files(region), self.checksums[self.under(region)].item())

    def chunks(self, index: Region | None = None) -> Iterator[StoredChunk]:
        """Those at an index, or all."""
        parts = zip(index or (slice(None),) * len(self.shape), self.shape, strict=True)
        return map(self.chunk, map(self._region, itertools.product(*(range(n)[part] for part, n in parts))))

    def set_pending(self, chunks: Flags) -> None:
        for axis, step in enumerate(chunk_counts(self.partition.tile, self.partition.chunks)):
            chunks = np.logical_or.reduceat(chunks, range(0, chunks.shape[axis], step), axis)
        self._tiles, self.pending = chunks, int(chunks.sum())

    def batches(self) -> Iterator[list[Region]]:
        """The pending tiles of each batch."""
        size = self.partition.tile
        for batch in cells(self.area, self.partition.batch) if self.pending else ():
            if self._tiles is None:
                yield list(cells(batch, size))
            elif (pending := self._tiles[self.under(batch, size)]).any():
                yield list(itertools.compress(cells(batch, size), pending.flat))

    def task_item(self, batch: list[Region]) -> list[TileGroup]:
        return [
            TileGroup(tiles, [chunk for source, index in self.sources(hull(tiles)) for chunk in source.chunks(index)])
            for tiles in self.phase.groups(batch)
        ]
