"""The phases of a planned run, in order: the source's copy, the passes, the pyramid, and assembly."""

import os
import time
from collections.abc import Callable

import numpy as np

from anisotile import images
from anisotile.errors import log
from anisotile.execute.crews import Pool, Terms
from anisotile.execute.driver import Ledger, drive
from anisotile.execute.folder import WorkFolder
from anisotile.execute.journal import Journal
from anisotile.execute.resources import release_freed_memory, worker_count
from anisotile.execute.sweeps import Copying, Diffusing, Reducing, Stored, Sweep
from anisotile.execute.tiles import Advance
from anisotile.execute.values import Encoding
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import shape_of
from anisotile.images.output import Level, Writer
from anisotile.plan.costs import PROCESS_BYTES, Cut
from anisotile.plan.files import Plan
from anisotile.plan.regions import Shape, count_cells
from anisotile.resolve.job import Job

_REMARK_SECONDS = 15
_REDUCED_TOGETHER = 4
_ASSEMBLY_BYTES = 2**26


class Phases:
    def __init__(
        self,
        job: Job,
        plan: Plan,
        writer: Writer,
        folder: WorkFolder,
        journal: Journal,
        progress: Callable[[int, int], None],
    ) -> None:
        self.job, self.plan, self.writer, self.folder, self.journal = job, plan, writer, folder, journal
        self.progress = progress
        self.scratch, self.result = folder.scratch(journal), folder.result(journal)
        self.levels = writer.levels((self.result if writer.direct else self.scratch / "levels").url, plan.cut.chunks)
        #: How many tiles an earlier run finished.
        self.reused = 0

    def sweep(self, pool: Pool, terms: Terms) -> None:
        """Fill every level, from where the journal stands."""
        plan, journal = self.plan, self.journal
        sweeps = self._sweeps()
        tiles = [count_cells(one.area, one.cut.tile) * isinstance(one, Diffusing) for one in sweeps]
        total, self.reused = sum(tiles), sum(tiles[: journal.sweep])
        if journal.sweep < len(sweeps) and tiles[journal.sweep]:
            self.reused += Ledger(sweeps[journal.sweep], journal.finished).count
        if journal.sweep or journal.chunks:
            log.info("Resuming: %s of %s tiles are finished.", f"{self.reused:,}", f"{total:,}")
        self.progress(self.reused, total)

        for number in range(journal.sweep, len(sweeps)):
            sweep = sweeps[number]
            if tiles[number]:
                before = sum(tiles[:number])
                self._drive(sweep, pool, terms, lambda count, _, a=before: self.progress(a + count, total))
            elif isinstance(sweep, Copying):
                log.info("Copying the input into tiles first, since it is not stored that way.")
                self._drive(sweep, pool, terms, _Remarks("Copying the input"))
            else:
                if tiles[number - 1]:
                    log.info("Building the pyramid.")
                self._drive(sweep, pool, terms, _Remarks("Building a level of the pyramid"))
            if isinstance(sweep, Diffusing) and sweep.before:
                (self.scratch / f"pass-{number - (plan.copy is not None) - 1}").remove()

    def _drive(self, sweep: Sweep, pool: Pool, terms: Terms, tell: Callable[..., None]) -> None:
        journal = self.journal
        ledger = Ledger(sweep, journal.finished)

        def save() -> None:
            journal.mark(ledger.chunks)
            self.folder.save(journal)

        drive(sweep, ledger, pool, terms, save, tell)
        journal.sweep, journal.chunks = journal.sweep + 1, ""
        self.folder.save(journal)
        release_freed_memory()

    def assemble(self, budget: int) -> None:
        """Make the result a complete image."""
        plan, writer = self.plan, self.writer
        for name in ("copy", "mask") if plan.copy else ():
            (self.scratch / name).remove()
        if not writer.direct:
            if writer.info.nbytes > _ASSEMBLY_BYTES:
                log.info("Assembling %s.", self.folder.output.name)
            os.makedirs(os.path.dirname(self.result.url), exist_ok=True)
        planned = max(plan.process_bytes - PROCESS_BYTES, _ASSEMBLY_BYTES)
        memory = max(min(planned, budget - PROCESS_BYTES), writer.finish_bytes())
        workers = worker_count(self.job.config.execution)
        try:
            writer.finish(self.levels, self.result.url, self.journal.record, workers, memory, _Remarks("Assembling"))
        except BaseException:
            if not writer.direct:
                # Half a file is of no use, and may be what fills the disk.
                self.result.remove()
            raise

    def _sweeps(self) -> list[Sweep]:
        job, plan, info = self.job, self.plan, self.job.image.info
        sweeps: list[Sweep] = []
        image: Image = job.image
        if copy := plan.copy:
            masked = info.has_mask or info.alpha is not None
            mask = self._level("mask", copy.area, copy.chunks, np.dtype(np.uint8)) if masked else None
            image = Stored(self._level("copy", copy.area, copy.chunks, info.dtype), copy.area, info, mask)
            sweeps.append(Copying(copy.area, Cut(copy.chunks, copy.part, copy.part), copy.threads, job.image, image))
        before, threads = None, plan.machine.threads
        encoding = Encoding(self.writer.info.dtype, self.writer.info.nodata)
        for number, one in enumerate(plan.passes):
            advance = Advance(job.program, one.steps, info, encoding)
            level = self.levels[0]
            if not advance.last:
                level = self._level(f"pass-{number}", one.area, plan.cut.pass_chunks, info.working_dtype)
            target = Stored(level, one.area, info)
            sweeps.append(
                Diffusing(
                    one.area, plan.cut, threads, advance, one.halo, image, job.maps, before, target, plan.needs_graphs
                )
            )
            before = target
        for number, level in enumerate(self.levels[1:], 1):
            chunks, across = level.info.chunks, level.info.spatial_axes[-1]
            batch = tuple(size * (_REDUCED_TOGETHER if axis == across else 1) for axis, size in enumerate(chunks))
            sweeps.append(
                Reducing(level.info.whole, Cut(chunks, chunks, batch), threads, self.writer, self.levels, number)
            )
        return sweeps

    def _level(self, name: str, area: Region, chunks: Shape, dtype: np.dtype) -> Level:
        info = ImageInfo(name, shape_of(area), self.job.image.info.axes, dtype, chunks)
        return images.scratch_level((self.scratch / name).url, info)


class _Remarks:
    """Says now and then how far a phase has come that has no progress bar."""

    def __init__(self, activity: str) -> None:
        self.activity, self.last = activity, time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        if time.monotonic() > self.last + _REMARK_SECONDS:
            self.last = time.monotonic()
            log.info("%s: %d %%.", self.activity, 100 * done // total)
