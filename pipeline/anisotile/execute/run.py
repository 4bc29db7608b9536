"""The run of one image from file to file: its checks, its plan and its pipeline."""

from typing import Any

from anisotile import formats
from anisotile.errors import log, notice
from anisotile.execute import preflight
from anisotile.execute.disk import check_disk, output_bytes
from anisotile.execute.executors.base import Executor, WorkerRequirements
from anisotile.execute.integrity.watch import InputWatch
from anisotile.execute.lifecycle import Run
from anisotile.execute.pipeline import Pipeline
from anisotile.execute.planning import check_size, has_pyramid, plan_job
from anisotile.execute.state.journal import Journal
from anisotile.execute.state.record import run_record
from anisotile.execute.state.resume import Action
from anisotile.execute.state.workdir import WorkFolder
from anisotile.formats.assembly.writer import Progress
from anisotile.plan.files import Plan
from anisotile.plan.regions import Roi, roi_region
from anisotile.resolve.job import Job
from anisotile.storage.location import Location


def run_job(
    job: Job,
    output: str,
    *,
    roi: Roi | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    executor: Executor | None = None,
) -> dict[str, Any]:
    """Write the job's result to `output`, keeping what an interrupted run has finished."""
    return _ImageRun(job, output, roi, overwrite, progress or (lambda done, total: None), executor).perform()


def worker_requirements(job: Job, record: dict[str, Any], lease: Location | None) -> WorkerRequirements:
    inputs = [(job.image, record["input"]["fingerprint"])]
    maps = zip(job.maps, record["maps"], strict=True)
    inputs += [(one.image, noted["fingerprint"]) for one, noted in maps if one]
    inputs += [(job.image.run_mask.image, record["mask"]["fingerprint"])] if job.image.run_mask else []
    return WorkerRequirements(record["versions"]["anisotile"], tuple(inputs), lease)


class _ImageRun(Run):
    def __init__(
        self, job: Job, output: str, roi: Roi | None, overwrite: bool, progress: Progress, executor: Executor | None
    ) -> None:
        self.job, self.roi, self.progress = job, roi, progress
        self.region = roi_region(job.image.info, roi)
        self.writer = formats.choose_writer(output, job.image, self.region, job.config.write)
        execution = job.config.execution
        super().__init__(
            WorkFolder(Location.resolved(output), self.writer, execution.work_dir), execution, overwrite, executor
        )

    def _prepare(self) -> None:
        preflight.check_apart(self.job, self.folder)
        check_size(self.region, self.writer, self.budget)
        self.watch = InputWatch(self.job, self.region)
        self.record, self.revision = run_record(self.job, self.roi), self.watch.revision

    def _compute(self, executor: Executor, earlier: Journal | None, action: Action) -> None:
        job, folder = self.job, self.folder
        plan = self._resumed_plan(executor, earlier) if earlier and action == "resume" else None
        resuming = plan is not None
        if plan is None:
            plan = plan_job(job, self.region, self.writer, executor.machine)
            preflight.check_memory(job, plan, self.writer, self.budget)
            if not self.inline:
                preflight.check_work_dir(job, plan, folder)
            if earlier is None:
                size = output_bytes(self.writer.info, has_pyramid(self.writer))
                check_disk(job, plan, self.writer, size, folder)
        if plan.machine.workers < executor.machine.workers and job.config.execution.workers != "auto":
            notice(
                "fewer-workers",
                f"execution.memory leaves room for {plan.machine.workers} workers. Raise it to use more.",
            )
        needs = worker_requirements(job, self.record, folder.lease.file)
        with self._working(executor, needs, earlier, resuming, plan.layout, plan.seconds) as (journal, requirements):
            self.pipeline = Pipeline(job, plan, self.writer, folder, journal, self.watch)
            self.pipeline.compute(executor, requirements, self.progress)

    def _assemble(self) -> dict[str, int]:
        pipeline = self.pipeline
        pipeline.assemble(self.budget)
        return {"tiles_computed": pipeline.plan.tiles - pipeline.reused, "tiles_reused": pipeline.reused}

    def _look_at_input(self) -> None:
        self.watch.glance()

    def _resumed_plan(self, executor: Executor, earlier: Journal) -> Plan | None:
        if not self.folder.holds_work(earlier):
            log.info("The files of the unfinished run are gone, so it starts again.")
            return None
        plan = plan_job(self.job, self.region, self.writer, executor.machine, earlier.layout)
        if self.overwrite and not plan.fits:
            return None
        preflight.check_memory(self.job, plan, self.writer, self.budget, resuming=True)
        return plan
