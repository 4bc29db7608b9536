"""What a run may keep of earlier attempts, and so which tiles it has to compute.

A logged chunk is *trusted* if it was made from the present input: what its batch read has the same checksum now, and
the chunks that it was made from are trusted. That is settled from the first phase forwards. Then, from the last phase
backwards, the files of the trusted chunks that are still *needed* are checked. A tile with a needed chunk that fails
is pending, and what it is made from is needed in turn, even if that pass has been deleted.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import notice
from anisotile.execute.events import Listener
from anisotile.execute.integrity.checks import DECODES, UNREADABLE, ChunkCheck, DecodingCheck, InputCheck
from anisotile.execute.state.chunklog import ChunkLog
from anisotile.execute.state.journal import Inherited
from anisotile.execute.tasks import Phase, StoredTile, Work, bounds_of, region_at
from anisotile.images.base import Region
from anisotile.images.grid import chunk_counts, shape_of, shifted
from anisotile.methods.base import within
from anisotile.plan.regions import Shape, cells, count_cells, hull
from anisotile.storage.checksums import has_size

Flags = NDArray[np.bool_]
#: Has workers do batches of work, and tells the listener of the results.
Runner = Callable[[Work, Iterator[list[Region]], Listener], None]

_CHECKED_TOGETHER = 32
#: What a value of the input may take while it is read again: itself, its mask, and its chunk being decoded.
_BYTES_PER_VALUE = 32


class PhaseChunks(Listener):
    """The checksums of a phase's chunks, and the tiles that are pending. Without an earlier run, all are."""

    def __init__(self, phase: Phase) -> None:
        self.phase, self.area, self.partition = phase, phase.target.area, phase.partition
        self.shape = chunk_counts(shape_of(self.area), self.partition.chunks)
        self.total = self.pending = count_cells(self.area, self.partition.tile)
        #: What `Phase.sums` gave for each chunk, along the last axis.
        self.words = np.zeros((*self.shape, 0), np.uint64)
        self._tiles: Flags | None = None

    @cached_property
    def checksums(self) -> NDArray[np.uint64]:
        """`UNREADABLE` for a chunk that is not trusted. By chunk, since a resumed run may have other tiles."""
        return np.zeros(self.shape, np.uint64)

    def on_stored(self, tiles: list[StoredTile]) -> None:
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

    def regions(self, chunks: Flags) -> Iterator[Region]:
        for number in np.flatnonzero(chunks):
            rows = zip(map(int, np.unravel_index(number, self.shape)), self.partition.chunks, self.area, strict=True)
            yield tuple(slice(part.start + i * n, min(part.start + (i + 1) * n, part.stop)) for i, n, part in rows)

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

    def first_lost(self) -> str | None:
        """The name of a local chunk that has lost its size since it was stored or checked."""
        known = self.checksums > DECODES
        for chunk, checksum in zip(self.regions(known), self.checksums[known], strict=True):
            if not has_size(int(checksum), files := self.phase.target.files(chunk)):
                return str(files[0])
        return None


class Reuse:
    """Judges the logged work of these phases. `memory` is what each of a phase's threads may use."""

    def __init__(self, phases: list[PhaseChunks], chunk_log: ChunkLog, run: Runner, memory: int) -> None:
        self.phases, self.log, self.run, self.memory = phases, chunk_log, run, memory
        self._by_level = {id(one.phase.target.level): one for one in phases}

    def settle_trust(self, inherited: Inherited | None) -> bool:
        """Fill in the checksums of the trusted chunks. Returns whether every logged chunk is trusted."""
        for number, one in enumerate(self.phases):
            one.checksums[...] = DECODES * inherited.chunks_of(number, one.shape) if inherited else UNREADABLE
        for number, tile in self._entries():
            self.phases[number].on_stored([tile])
        logged = self._count_trusted()
        if stale := self.stale_tiles():
            notice(
                "stale-tiles",
                "Some finished tiles were made from other pixels than the input has now, and are not reused.",
            )
        for number, region in stale:
            self.phases[number].checksums[self.phases[number].under(region)] = UNREADABLE
        for one in self.phases:
            # Phases follow each other, so a gap in a source means that its line was lost, or its input has changed.
            if one.checksums.any() and not all(source.checksums.all() for source, _ in self._sources(one, one.area)):
                for chunk in one.regions(one.checksums > DECODES):
                    if not all(source.checksums[index].all() for source, index in self._sources(one, chunk)):
                        one.checksums[one.under(chunk)] = UNREADABLE
        return self._count_trusted() == logged

    def stale_tiles(self) -> list[tuple[int, Region]]:
        """The logged tiles, with their phases, whose batch would now read other pixels."""
        seen: dict[int, dict[tuple[int, ...], set[int]]] = {}
        for number, tile in self._entries():
            if tile.reading:
                seen.setdefault(number, {}).setdefault(bounds_of(tile.reading.area), set()).add(tile.reading.checksum)
        now: dict[tuple[int, tuple[int, ...]], int] = {}
        for number, areas in seen.items():

            def note(area: StoredTile, number: int = number) -> None:
                if seen[number][bounds := bounds_of(area.region)] != {area.checksums[0]}:
                    now[number, bounds] = area.checksums[0]

            phase = self.phases[number].phase
            check = InputCheck(phase, phase.threads, max(self.memory // _BYTES_PER_VALUE, 1))
            self.run(check, ([region_at(bounds)] for bounds in areas), _Each(note))
        return [
            (number, tile.region)
            for number, tile in (self._entries() if now else ())
            if (read := tile.reading) and now.get((number, bounds_of(read.area)), read.checksum) != read.checksum
        ]

    def forget_untrusted(self) -> None:
        """Take their lines from the log. Once their sources are computed again, nothing else would show them up."""
        self.log.keep(lambda number, tile: number < len(self.phases) and self._is_trusted(number, tile))

    def find_pending(self, output: list[PhaseChunks]) -> None:
        """Check the chunks that are needed to complete the output's levels, and what assembly reads."""
        needed = {one: np.zeros(one.shape, bool) for one in self.phases}
        consumed = {source for one in self.phases for source, _ in self._sources(one, one.area) if one not in output}
        for one in output:
            # Assembly reads what was made from such a level. Only a digest may need its chunks that have no line.
            needed[one][...] = one.checksums <= DECODES if one in consumed else True
        for one in self.phases[self.phases.index(output[-1]) + 1 :]:
            needed[one][...] = True
        damaged = 0
        for one in reversed(self.phases):
            sound = self._check(one, needed[one])
            # Where none is left, the run itself has deleted them.
            if sound.any():
                damaged += int((needed[one] & (one.checksums != UNREADABLE) & ~sound).sum())
            one.set_pending(needed.pop(one) & ~sound)
            for tiles in one.batches():
                # A batch reads all that lies between its tiles.
                for source, index in self._sources(one, hull(tiles)):
                    needed[source][index] = True
        if damaged:
            notice(
                "damaged-chunks",
                f"Of the unfinished run's chunks, {damaged:,} had been lost or damaged, and will be computed again.",
            )

    def _check(self, one: PhaseChunks, needed: Flags) -> Flags:
        sound = np.zeros(one.shape, bool)

        def note(chunk: StoredTile) -> None:
            index = one.under(chunk.region)
            sound[index] = one.checksums[index] == np.uint64(chunk.checksums[0])

        for check, chunks in ((ChunkCheck, one.checksums > DECODES), (DecodingCheck, one.checksums == DECODES)):
            if (chunks := chunks & needed).any():
                self.run(check(one.phase, one.phase.threads), _grouped(one.regions(chunks)), _Each(note))
        return sound

    def _sources(self, one: PhaseChunks, region: Region) -> list[tuple[PhaseChunks, Region]]:
        """The earlier phases that a region is made from, each with the index of those chunks."""
        found = [(self._by_level.get(id(level)), part) for level, part in one.phase.sources(region)]
        return [(source, source.under(shifted(part, source.area))) for source, part in found if source]

    def _entries(self) -> Iterator[tuple[int, StoredTile]]:
        return (entry for entry in self.log if entry[0] < len(self.phases))

    def _is_trusted(self, number: int, tile: StoredTile) -> bool:
        one = self.phases[number]
        return bool(one.checksums[one.under(tile.region)].all())

    def _count_trusted(self) -> int:
        return sum(int(np.count_nonzero(one.checksums)) for one in self.phases)


class _Each(Listener):
    def __init__(self, call: Callable[[StoredTile], None]) -> None:
        self.call = call

    def on_stored(self, tiles: list[StoredTile]) -> None:
        for tile in tiles:
            self.call(tile)


def _grouped(regions: Iterable[Region]) -> Iterator[list[Region]]:
    remaining = iter(regions)
    return iter(lambda: list(itertools.islice(remaining, _CHECKED_TOGETHER)), [])
