"""What a run may keep of earlier attempts, and so which tiles it has to compute.

A logged chunk is *trusted* if it was made from the present input: what its batch read has the same checksum now, and
the chunks that it was made from are trusted. That is settled from the first phase forwards. Then, from the last phase
backwards, the files of the trusted chunks that are still *needed* are checked. A tile with a needed chunk that fails
is pending, and what it is made from is needed in turn, even if that pass has been deleted.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from anisotile.errors import notice
from anisotile.images.base import Region
from anisotile.plan.regions import hull
from anisotile.runtime.tasks import Task, TaskContext
from anisotile.tiles.checks import StoredChunk, in_groups
from anisotile.tiles.chunklog import ChunkLog, Reading, StoredTile, bounds_of, region_at
from anisotile.tiles.phases import Phase, input_checksum
from anisotile.tiles.table import UNTRUSTED, ChunkTable, Flags

#: `Executor.map`, with the run's requirements.
Mapper = Callable[[Task[Any, Any], Iterable[Any], Callable[[list[Any]], Any]], None]

#: What a value of the input may take while it is read again: itself, its mask, and its chunk being decoded.
_BYTES_PER_VALUE = 32


class Reuse:
    """Judges the logged work of these phases. `memory` is what each of a phase's threads may use."""

    def __init__(self, phases: list[ChunkTable], chunk_log: ChunkLog, run: Mapper, memory: int) -> None:
        self.phases, self.log, self.run, self.memory = phases, chunk_log, run, memory

    def settle_trust(self) -> None:
        """Fill in the checksums of the trusted chunks, and take the lines of the others from the log."""
        for number, tile in self._entries():
            self.phases[number].add([tile])
        logged = self._count_trusted()
        if stale := self.stale_tiles():
            notice(
                "stale-tiles",
                "The input's pixels have changed since some tiles were finished, so those are computed again.",
            )
        for number, region in stale:
            self.phases[number].checksums[self.phases[number].under(region)] = UNTRUSTED
        for one in self.phases:
            # Phases follow each other, so a gap in a source means that its line was lost, or its input has changed.
            if one.checksums.any() and not all(source.checksums.all() for source, _ in one.sources(one.area)):
                for chunk in one.regions(one.checksums != UNTRUSTED):
                    if not all(source.checksums[index].all() for source, index in one.sources(chunk)):
                        one.checksums[one.under(chunk)] = UNTRUSTED
        if self._count_trusted() < logged:
            # Once their sources are computed again, nothing else would show that those lines are out of date.
            self.log.keep(lambda number, tile: number < len(self.phases) and self._is_trusted(number, tile))

    def stale_tiles(self) -> list[tuple[int, Region]]:
        """The logged tiles, with their phases, whose batch would now read other pixels."""
        seen: dict[int, dict[tuple[int, ...], set[int]]] = {}
        for number, tile in self._entries():
            if tile.reading:
                seen.setdefault(number, {}).setdefault(bounds_of(tile.reading.area), set()).add(tile.reading.checksum)
        now: dict[tuple[int, tuple[int, ...]], int] = {}
        for number, areas in seen.items():
            phase, readings = self.phases[number].phase, list[Reading]()
            task = _ReadInput(phase, phase.threads, max(self.memory // _BYTES_PER_VALUE, 1))
            self.run(task, map(region_at, areas), readings.extend)
            found = ((bounds_of(area), checksum) for area, checksum in readings)
            now |= {(number, bounds): checksum for bounds, checksum in found if areas[bounds] != {checksum}}
        return [
            (number, tile.region)
            for number, tile in (self._entries() if now else ())
            if (read := tile.reading) and now.get((number, bounds_of(read.area)), read.checksum) != read.checksum
        ]

    def find_pending(self, final: list[ChunkTable]) -> None:
        """Check the chunks that are needed to complete the phases from which the output is made."""
        needed = {one: np.full(one.shape, one in final) for one in self.phases}
        for one in self.phases:
            # The digests need each chunk's sums, which are lost with its line.
            needed[one] |= bool(one.phase.output_sums or one.phase.input_sums) & (one.checksums == UNTRUSTED)
        damaged = 0
        for one in reversed(self.phases):
            intact = self._check(one, needed[one])
            # Where none is left, the run itself has deleted them.
            if intact.any():
                damaged += int((needed[one] & (one.checksums != UNTRUSTED) & ~intact).sum())
            one.set_pending(needed.pop(one) & ~intact)
            for tiles in one.batches():
                # A batch reads all that lies between its tiles.
                for source, index in one.sources(hull(tiles)):
                    needed[source][index] = True
        if damaged:
            notice(
                "damaged-chunks",
                f"Of the unfinished run's chunks, {damaged:,} had been lost or damaged, and will be computed again.",
            )

    def _check(self, one: ChunkTable, needed: Flags) -> Flags:
        intact = np.zeros(one.shape, bool)

        def note(regions: list[Region]) -> None:
            for region in regions:
                intact[one.under(region)] = True

        if (wanted := needed & (one.checksums != UNTRUSTED)).any():
            chunks = ((region, one.chunk(region)) for region in one.regions(wanted))
            self.run(_FindIntact(one.phase.threads), in_groups(chunks), note)
        return intact

    def _entries(self) -> Iterator[tuple[int, StoredTile]]:
        return (entry for entry in self.log if entry[0] < len(self.phases))

    def _is_trusted(self, number: int, tile: StoredTile) -> bool:
        one = self.phases[number]
        return bool(one.checksums[one.under(tile.region)].all())

    def _count_trusted(self) -> int:
        return sum(int(np.count_nonzero(one.checksums)) for one in self.phases)


@dataclass(frozen=True)
class _FindIntact:
    threads: int

    def run(self, chunks: list[tuple[Region, StoredChunk]], context: TaskContext[Region]) -> list[Region]:
        return [region for region, chunk in chunks if chunk.is_intact()]


@dataclass(frozen=True)
class _ReadInput:
    """Gives the checksum of what the phase would now read of the input and the maps."""

    phase: Phase
    threads: int
    #: The most values to read at once. The areas may be from a run with more memory.
    values: int

    def run(self, area: Region, context: TaskContext[Reading]) -> list[Reading]:
        return [Reading(area, input_checksum(self.phase.inputs(area), self.values))]
