"""The run of an output that holds one image."""

from collections.abc import Iterable
from typing import Any

from anisotile import compat
from anisotile.errors import notice
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.writer import Writer
from anisotile.plan.regions import Roi, roi_region
from anisotile.resolve.job import Job
from anisotile.runs import preflight
from anisotile.runs.disk import check_disk, has_pyramid, output_bytes
from anisotile.runs.forecast import notice_slow_start
from anisotile.runs.output import OutputRun
from anisotile.runs.workload import check_size, plan_job
from anisotile.runtime.pool import WorkerPool
from anisotile.runtime.tasks import RequiredInput, Requirements
from anisotile.state.journal import Journal
from anisotile.state.linelog import LineLog
from anisotile.state.record import run_record
from anisotile.state.workdir import LOG, WorkFolder
from anisotile.storage.location import Location
from anisotile.tiles.checks import StoredChunk
from anisotile.tiles.pipeline import Pipeline
from anisotile.tiles.watch import InputWatch


def requirements_of(job: Job, record: dict[str, Any], lease: Location | None) -> Requirements:
    """The input, its side images and the maps, with the fingerprints in the job's record."""
    images = [(job.image, record["input"]), *((image, record[key]) for key, image in job.image.side_images.items())]
    images += [(one.image, noted) for one, noted in zip(job.maps, record["maps"], strict=True) if one]
    inputs = (RequiredInput(image.info.name, image.fingerprint, noted["fingerprint"]) for image, noted in images)
    return Requirements(tuple(inputs), lease)


class ImageRun(OutputRun):
    def __init__(
        self,
        job: Job,
        roi: Roi | None,
        writer: Writer,
        output: Location,
        pool: WorkerPool,
        overwrite: bool,
        progress: Progress,
    ) -> None:
        super().__init__(WorkFolder(output, writer, job.config.execution.work_dir), pool, overwrite, progress)
        self.job, self.roi, self.region, self.writer = job, roi, roi_region(job.image.info, roi), writer

    def _describe(self) -> None:
        check_size(self.region, self.writer, self.pool.own.memory)
        self.watch = InputWatch(self.job, self.region)
        self.record, self.revision = run_record(self.job, self.roi), self.watch.revision

    def _compute(self, earlier: Journal | None, resuming: bool) -> None:
        job, writer, folder, executor = self.job, self.writer, self.folder, self.pool.executor
        plan = plan_job(job, self.region, writer, executor.machine, earlier.layout if earlier and resuming else None)
        if resuming and self.overwrite and not plan.fits and not self.pool.permit:
            plan, resuming = plan_job(job, self.region, writer, executor.machine), False
        preflight.check_memory(job, plan, writer, self.pool.own.memory, resuming)
        if not resuming:
            preflight.check_work_dir(plan, folder, self.pool)
        if earlier is None:
            check_disk(job, plan, writer, output_bytes(writer.info, has_pyramid(writer)), folder)
        if plan.machine.workers < executor.machine.workers and job.config.execution.workers != "auto":
            notice(
                "fewer-workers",
                f"The memory budget leaves room for {plan.machine.workers} worker{'s' * (plan.machine.workers > 1)}. "
                "To use more, raise --memory.",
            )
        needs = requirements_of(job, self.record, folder.lease.file)
        with self._working(needs, earlier, resuming, plan.layout, plan.seconds) as (journal, requirements):
            if not self.pool.shared and not self.pool.permit:
                notice_slow_start(job, plan, plan.seconds, self.pool, resuming)
            scratch, lines = folder.scratch(journal), LineLog(folder.own / LOG, journal.run)
            levels = folder.result(journal) if writer.direct else scratch / "levels"
            self.pipeline = Pipeline(job, plan, writer, self.watch, lines, scratch, levels)
            if journal.inherited:
                compat.log_inherited_chunks(self.pipeline, journal.inherited, executor, requirements)
                journal.inherited = None
                folder.save(journal)
            self.pipeline.compute(executor, requirements, self.progress)
        self.counts = self.pipeline.counts

    def _assemble(self, result: Location, journal: Journal) -> None:
        self.pipeline.assemble(result, self.pipeline.finished_record(journal.record), self.pool.own)
        if not self.folder.in_place:
            self.watch.check_quickly()

    def _final_chunks(self) -> Iterable[StoredChunk]:
        return self.pipeline.final_chunks()
