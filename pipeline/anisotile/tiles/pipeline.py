"""The phases of a planned run, in order: the input's copy, the passes, the pyramid and compression; then assembly."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from anisotile import formats
from anisotile.errors import Error, log
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.writer import StoredLevel, Writer
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.digests.seal import seal
from anisotile.images.grid import block_shape, shape_of
from anisotile.plan.costs import Partition
from anisotile.plan.files import Plan
from anisotile.plan.regions import Shape
from anisotile.resolve.job import Job
from anisotile.runtime.executor import Executor
from anisotile.runtime.machine import PROCESS_BYTES, Machine
from anisotile.runtime.resources import release_freed_memory
from anisotile.runtime.tasks import Permit, Requirements, Task
from anisotile.state.linelog import LineLog
from anisotile.state.record import finished_record
from anisotile.storage.location import Location
from anisotile.tiles.checks import StoredChunk
from anisotile.tiles.chunklog import ChunkLog, StoredTile
from anisotile.tiles.passes import TilePass
from anisotile.tiles.phases import CopyPhase, PassPhase, Phase, PyramidPhase, StoredArea
from anisotile.tiles.reuse import Reuse
from anisotile.tiles.summing import contents_of, input_digest, with_sums
from anisotile.tiles.table import ChunkTable
from anisotile.tiles.values import Encoding
from anisotile.tiles.watch import InputChangedError, InputWatch

_LOG_SECONDS = 15
#: A shorter run leaves little to free, and the next image of a plate would have to ask for it again.
_BRIEF_SECONDS = 0.5
_BATCH_CHUNKS = 4
_ASSEMBLY_BYTES = 2**26


class Pipeline:
    def __init__(
        self,
        job: Job,
        plan: Plan,
        writer: Writer,
        watch: InputWatch,
        lines: LineLog,
        scratch: Location,
        levels: Location,
    ) -> None:
        """The passes go into the folder `scratch`, and the output's levels into the folder `levels`."""
        self.job, self.plan, self.writer, self.watch, self.log = job, plan, writer, watch, ChunkLog(lines)
        self.scratch, self.levels = scratch, writer.levels(levels.path, plan.partition.chunks)
        self.phases: list[ChunkTable] = []
        for phase in with_sums(self._phases(), job.image.info, self.levels):
            self.phases.append(ChunkTable(phase, self.phases))
        #: How many tiles of the passes there are, how many are finished, and how many an earlier run finished.
        self.total = self.done = self.reused = 0

    def compute(self, executor: Executor, requirements: Requirements, progress: Progress) -> None:
        """Fill every level, keeping what is intact of earlier attempts. `progress` counts the tiles of the passes."""

        def run(task: Task[Any, Any], items: Iterable[Any], on_results: Callable[[list[Any]], Any]) -> None:
            executor.map(task, items, requirements, on_results)

        reuse = Reuse(self.phases, self.log, run, self.plan.machine.thread_memory)
        passes = [one for one in self.phases if isinstance(one.phase, PassPhase)]
        try:
            if resuming := self.log.lines.exists():
                log.info("Checking the work of the unfinished run.")
                reuse.settle_trust()
                reuse.find_pending(self._final_phases())
            self.total = sum(one.total for one in passes)
            self.reused = self.done = self.total - sum(one.pending for one in passes)
            if resuming:
                log.info("Resuming: %s of %s tiles are finished.", f"{self.reused:,}", f"{self.total:,}")
            progress(self.done, self.total)
            for number, one in enumerate(self.phases):
                if one.pending:
                    self._run_phase(number, executor, requirements, progress)
                    # Attempts share the passes in `execution.work_dir`.
                    Permit(requirements.lease).check()
                    self._tidy_after(number)
            self._confirm_input(reuse)
        except InputChangedError:
            raise
        except (Error, OSError):
            # A file that is replaced under its reader looks corrupt.
            self.watch.check()
            raise

    def _run_phase(self, number: int, executor: Executor, requirements: Requirements, progress: Progress) -> None:
        table, permit = self.phases[number], Permit(requirements.lease)
        count = partial(self._count_tile, progress) if isinstance(table.phase, PassPhase) else self._announce(table)

        def on_stored(tiles: list[StoredTile]) -> None:
            permit.check()
            # The log comes first, so that a tile that has been counted is never lost.
            self.log.append(number, tiles)
            table.add(tiles)
            for _ in tiles:
                count()
            self.watch.check_if_due()

        def on_abort(tiles: list[StoredTile]) -> None:
            # A full disk may have no room even for this, and then those tiles are computed again.
            with suppress(OSError, Error):
                permit.check()
                self.log.append(number, tiles)

        executor.map(table.phase, map(table.task_item, table.batches()), requirements, on_stored, on_abort)

    def _count_tile(self, progress: Progress) -> None:
        self.done += 1
        progress(self.done, self.total)

    @property
    def counts(self) -> dict[str, int]:
        return {"tiles_computed": self.total - self.reused, "tiles_reused": self.reused}

    def finished_record(self, record: dict[str, Any]) -> dict[str, Any]:
        """The run record with its digests, once `compute` has returned."""
        return finished_record(record, input_digest(self.phases[0]), contents_of(self.phases, self.writer))

    def final_chunks(self) -> Iterator[StoredChunk]:
        """Those that are the output, or from which it is assembled."""
        for table in self._final_phases():
            yield from table.chunks()

    def _final_phases(self) -> list[ChunkTable]:
        """The levels, but for those that are compressed first; and then the phases that compress or copy."""
        first = next(i for i, one in enumerate(self.phases) if one.phase.target.level is self.levels[0])
        copies = self.phases[first + len(self.levels) :]
        compressed = {source for one in copies for source, _ in one.sources(one.area)}
        return [one for one in self.phases[first:] if one not in compressed]

    def _confirm_input(self, reuse: Reuse) -> None:
        if not self.watch.check():
            log.info("Reading the input again, to check that it has not changed during the run.")
            self.watch.reopen()
            if reuse.stale_tiles():
                raise self.watch.error("its pixels differ from those that were read earlier")

    def _announce(self, one: ChunkTable) -> Callable[[], None]:
        activity = "Compressing a level"
        if isinstance(one.phase, PyramidPhase):
            activity = "Building a level of the pyramid"
            if one.phase.number == 1:
                log.info("Building the pyramid (smaller copies, for viewing zoomed out).")
        elif one is self.phases[0]:
            activity = "Copying the input"
            log.info("Making a temporary copy of the input in tiles, which are faster to read.")
        progress, counts = logged(activity), iter(range(one.total - one.pending + 1, one.total + 1))
        return lambda: progress(next(counts, one.total), one.total)

    def _tidy_after(self, number: int) -> None:
        if self.plan.seconds > _BRIEF_SECONDS:
            release_freed_memory()
        phase = self.phases[number].phase
        if isinstance(phase, PassPhase) and phase.before:
            (self.scratch / f"pass-{number - (self.plan.copy is not None) - 1}").remove()
            if not (before := self.phases[number - 1]).words.size:
                del before.checksums

    def assemble(self, result: Location, record: dict[str, Any], machine: Machine) -> None:
        """Make `result` a complete image with this finished record."""
        plan, writer = self.plan, self.writer
        if plan.copy:
            (self.scratch / "copy").remove()
            (self.scratch / "mask").remove()
        if not writer.direct and writer.info.nbytes > _ASSEMBLY_BYTES:
            log.info("Assembling %s.", writer.info.name)
        planned = max(plan.process_bytes - PROCESS_BYTES, _ASSEMBLY_BYTES)
        memory = max(min(planned, machine.memory - PROCESS_BYTES), writer.finish_bytes())
        writer.finish(self.levels, result.path, record, machine.threads, memory, logged("Assembling"))
        if writer.lossy:
            seal(result.path, writer.sidecars)

    def _phases(self) -> list[Phase]:
        job, plan, info = self.job, self.plan, self.job.image.info
        phases: list[Phase] = []
        image: Image = job.image
        if copy := plan.copy:
            masked = info.has_mask or info.alpha is not None
            mask = self._level("mask", copy.area, copy.chunks, np.dtype(np.uint8)) if masked else None
            image = StoredArea(self._level("copy", copy.area, copy.chunks, info.dtype), copy.area, info, mask)
            image = image.with_calibration(job.image.calibration)
            phases.append(CopyPhase(image, Partition(copy.chunks, copy.part, copy.part), copy.threads, job.image, True))
        before, threads = None, plan.machine.threads
        encoding = Encoding.of(self.writer.info, self.writer.info.dtype)
        for number, one in enumerate(plan.passes):
            tile_pass = TilePass(job.program, one.steps, one.halo, image, job.stored_fields, encoding)
            level = self.levels[0]
            if not tile_pass.last:
                level = self._level(f"pass-{number}", one.area, plan.partition.pass_chunks, info.working_dtype)
            phases.append(PassPhase(StoredArea(level, one.area, info), plan.partition, threads, tile_pass, before))
            before = phases[-1].target
        for number, level in enumerate(self.levels[1:], 1):
            chunks, across = level.info.chunks, level.info.spatial_axes[-1]
            batch = tuple(size * (_BATCH_CHUNKS if axis == across else 1) for axis, size in enumerate(chunks))
            target, partition = StoredArea(level, level.info.whole, level.info), Partition(chunks, chunks, batch)
            phases.append(PyramidPhase(target, partition, threads, self.writer, self.levels, number))
        for source, sink in self.writer.to_encode(self.levels):
            shape, chunks = sink.info.shape, sink.info.chunks
            partition = Partition(chunks, chunks, block_shape(shape, chunks, shape, _BATCH_CHUNKS * math.prod(chunks)))
            fitting = min(max((plan.machine.memory - PROCESS_BYTES) // self.writer.encoding_bytes, 1), threads)
            phases.append(CopyPhase(StoredArea(sink, sink.info.whole, sink.info), partition, fitting, source))
        return phases

    def _level(self, name: str, area: Region, chunks: Shape, dtype: np.dtype) -> StoredLevel:
        info = ImageInfo(name, shape_of(area), self.job.image.info.axes, dtype, chunks)
        return formats.scratch_level((self.scratch / name).path, info)


def logged(activity: str) -> Progress:
    """Logs the progress now and then, for work that has no progress bar."""
    due = time.monotonic() + _LOG_SECONDS

    def progress(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + _LOG_SECONDS
            log.info("%s: %d %%.", activity, 100 * done // total)

    return progress
