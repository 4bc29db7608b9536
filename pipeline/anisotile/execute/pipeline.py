"""The phases of a planned run, in order: the input's copy, the passes, the pyramid and compression; then assembly."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from anisotile import formats
from anisotile.caching import cached_property
from anisotile.errors import Error, RunError, log
from anisotile.execute.events import Listener, run_phase
from anisotile.execute.executors.base import Executor, WorkerRequirements
from anisotile.execute.integrity.reuse import PhaseChunks, Reuse
from anisotile.execute.integrity.summing import contents_of, input_digest, sum_remainder, with_sums
from anisotile.execute.integrity.watch import InputChangedError, InputWatch
from anisotile.execute.state.chunklog import ChunkLog
from anisotile.execute.state.journal import Journal
from anisotile.execute.state.lease import Lease
from anisotile.execute.state.record import finished_record
from anisotile.execute.state.workdir import WorkFolder
from anisotile.execute.tasks import CopyPhase, PassPhase, Phase, PyramidPhase, StoredArea, StoredTile, Work
from anisotile.execute.tiles import TilePass
from anisotile.execute.values import Encoding
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.writer import StoredLevel, Writer
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.digests.seal import seal
from anisotile.images.grid import block_shape, shape_of
from anisotile.plan.costs import Partition
from anisotile.plan.files import Plan
from anisotile.plan.regions import Shape
from anisotile.resolve.job import Job
from anisotile.runtime.machine import PROCESS_BYTES
from anisotile.runtime.resources import release_freed_memory, worker_count

_LOG_SECONDS = 15
#: A shorter run leaves little to free, and the next image of a plate would have to ask for it again.
_BRIEF_SECONDS = 0.5
_BATCH_CHUNKS = 4
_ASSEMBLY_BYTES = 2**26


class Pipeline:
    def __init__(
        self, job: Job, plan: Plan, writer: Writer, folder: WorkFolder, journal: Journal, watch: InputWatch
    ) -> None:
        self.job, self.plan, self.writer, self.folder, self.journal = job, plan, writer, folder, journal
        self.watch, self.log = watch, folder.log(journal)
        self.scratch, self.result = folder.scratch(journal), folder.result(journal)
        location = self.result if writer.direct else self.scratch / "levels"
        self.levels = writer.levels(location.path, plan.partition.chunks)
        self.phases = [PhaseChunks(phase) for phase in with_sums(self._phases(), job.image.info, self.levels)]
        #: How many tiles an earlier run finished.
        self.reused = 0

    def compute(self, executor: Executor, requirements: WorkerRequirements, progress: Progress) -> None:
        """Fill every level, keeping what is sound of earlier attempts. `progress` counts the tiles of the passes."""

        def run(work: Work, batches: Iterator[list[Region]], *listeners: Listener) -> None:
            run_phase(executor, executor.start(work, requirements), batches, listeners)

        reuse = Reuse(self.phases, self.log, run, self.plan.machine.thread_memory)
        output = [one for one in self.phases if any(one.phase.target.level is level for level in self.levels)]
        passes = [one for one in self.phases if isinstance(one.phase, PassPhase)]
        try:
            if resuming := bool(self.journal.inherited or self.log.exists()):
                self._take_over(reuse, output)
            total = sum(one.total for one in passes)
            self.reused = total - sum(one.pending for one in passes)
            if resuming:
                log.info("Resuming: %s of %s tiles are finished.", f"{self.reused:,}", f"{total:,}")
            progress(self.reused, total)
            tiles = _Counter(progress, self.reused, total)
            for number, one in enumerate(self.phases):
                if one.pending:
                    counter = tiles if isinstance(one.phase, PassPhase) else self._announce(one)
                    # The journal comes first, so that a tile that has been counted is never lost.
                    logger = _Logger(self.log, number, self.folder.lease)
                    run(one.phase, one.batches(), logger, one, counter, self.watch)
                    self._tidy_after(number)
            for one in self.phases:
                sum_remainder(one, self.job.image, run)
            self._confirm_input(reuse)
        except InputChangedError:
            raise
        except (Error, OSError):
            # A file that is replaced under its reader looks corrupt.
            self.watch.check()
            raise
        # Nothing else reads a zarr's chunks before it is published.
        for one in output if self.writer.direct and not self.result.remote else ():
            if lost := one.first_lost():
                raise RunError(f"{lost} was lost or damaged after it had been written.")

    @cached_property
    def record(self) -> dict[str, Any]:
        """The run record with its digests, once `compute` has returned."""
        return finished_record(self.journal.record, input_digest(self.phases[0]), contents_of(self.phases, self.writer))

    def _take_over(self, reuse: Reuse, output: list[PhaseChunks]) -> None:
        log.info("Checking the work of the unfinished run.")
        journal = self.journal
        if not reuse.settle_trust(journal.inherited):
            if journal.inherited:
                # Its chunks can no longer be told from those that were since written over them.
                journal.inherited = None
                self.folder.save(journal, durable=True)
                reuse.settle_trust(None)
            reuse.forget_untrusted()
        reuse.find_pending(output)

    def _confirm_input(self, reuse: Reuse) -> None:
        if not self.watch.check():
            log.info("Reading the input again, since the times of its files do not prove that it is unchanged.")
            self.watch.reopen()
            if reuse.stale_tiles():
                raise self.watch.error("it has other pixels than were read from it")

    def _announce(self, one: PhaseChunks) -> Listener:
        activity = "Compressing a level"
        if isinstance(one.phase, PyramidPhase):
            activity = "Building a level of the pyramid"
            if one.phase.number == 1:
                log.info("Building the pyramid.")
        elif one is self.phases[0]:
            activity = "Copying the input"
            log.info("Copying the input into tiles first, since it is not stored that way.")
        return _Counter(logged(activity), one.total - one.pending, one.total)

    def _tidy_after(self, number: int) -> None:
        if self.plan.seconds > _BRIEF_SECONDS:
            release_freed_memory()
        phase = self.phases[number].phase
        if isinstance(phase, PassPhase) and phase.before:
            (self.scratch / f"pass-{number - (self.plan.copy is not None) - 1}").remove()
            if not (before := self.phases[number - 1]).words.size:
                del before.checksums

    def assemble(self, budget: int) -> None:
        """Make the result a complete image."""
        plan, writer = self.plan, self.writer
        for name in ("copy", "mask") if plan.copy else ():
            (self.scratch / name).remove()
        if not writer.direct:
            if writer.info.nbytes > _ASSEMBLY_BYTES:
                log.info("Assembling %s.", self.folder.output.name)
            self.result.parent.make()
        planned = max(plan.process_bytes - PROCESS_BYTES, _ASSEMBLY_BYTES)
        memory = max(min(planned, budget - PROCESS_BYTES), writer.finish_bytes())
        workers = worker_count(self.job.config.execution)
        try:
            writer.finish(self.levels, self.result.path, self.record, workers, memory, logged("Assembling"))
            if writer.lossy:
                seal(self.result.path, writer.sidecars)
        except BaseException:
            if not writer.direct:
                # Half a file is of no use, and may be what fills the disk.
                self.result.remove()
            raise

    def _phases(self) -> list[Phase]:
        job, plan, info = self.job, self.plan, self.job.image.info
        phases: list[Phase] = []
        image: Image = job.image
        if copy := plan.copy:
            masked = info.has_mask or info.alpha is not None
            mask = self._level("mask", copy.area, copy.chunks, np.dtype(np.uint8)) if masked else None
            image = StoredArea(self._level("copy", copy.area, copy.chunks, info.dtype), copy.area, info, mask)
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


class _Logger(Listener):
    def __init__(self, chunk_log: ChunkLog, phase: int, lease: Lease) -> None:
        self.log, self.phase, self.lease = chunk_log, phase, lease

    def on_stored(self, tiles: list[StoredTile]) -> None:
        self.lease.check()
        self.log.append(self.phase, tiles)

    def on_abort(self, tiles: list[StoredTile]) -> None:
        # A full disk may have no room even for this, and then those tiles are computed again.
        with suppress(OSError, Error):
            self.on_stored(tiles)


class _Counter(Listener):
    """Calls `progress` with each count of finished tiles."""

    def __init__(self, progress: Progress, done: int, total: int) -> None:
        self.progress, self.done, self.total = progress, done, total

    def on_stored(self, tiles: list[StoredTile]) -> None:
        for _ in tiles:
            self.done += 1
            self.progress(self.done, self.total)


def logged(activity: str) -> Progress:
    """Logs the progress now and then, for work that has no progress bar."""
    due = time.monotonic() + _LOG_SECONDS

    def progress(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + _LOG_SECONDS
            log.info("%s: %d %%.", activity, 100 * done // total)

    return progress
