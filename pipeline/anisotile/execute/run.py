"""A run from file to file: deciding whether to start or resume, and seeing it through."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from anisotile import images
from anisotile.errors import ConfigError, InputError, RunError, log, notice
from anisotile.execute import guards
from anisotile.execute.crews import Pool, Terms
from anisotile.execute.folder import WorkFolder
from anisotile.execute.journal import Journal
from anisotile.execute.phases import Phases
from anisotile.execute.places import Place
from anisotile.execute.planning import check_fit, has_pyramid, plan_job
from anisotile.execute.record import difference, run_record
from anisotile.execute.resources import memory_budget
from anisotile.execute.schedulers import is_local, open_pool
from anisotile.plan.files import Plan
from anisotile.plan.regions import Roi, roi_region
from anisotile.resolve.job import Job

_KEPT = "The finished work is kept."
_ADVICE = "The finished work is kept: run the same command again to resume."
#: When the input turns out to be damaged, a run shorter than this is not worth keeping.
_BRIEF_SECONDS = 60


def run_job(
    job: Job,
    output: str,
    *,
    roi: Roi | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Write the job's result to `output`, keeping what an interrupted run has finished."""
    start = time.perf_counter()
    run = _Run(job, output, roi, overwrite, progress or (lambda done, total: None))
    try:
        counts = run.perform()
    except KeyboardInterrupt:
        raise KeyboardInterrupt(_ADVICE if run.journal else "Run the same command again to resume.") from None
    except (OSError, MemoryError) as error:
        cause = str(error) or "out of memory"
        if run.journal or isinstance(error, MemoryError) or error.errno not in guards.BAD_PLACE:
            raise RunError(f"Writing {run.folder.output} failed: {cause}. {_ADVICE}") from error
        raise InputError(
            f"{run.folder.output} cannot be written: {cause}. Choose another output or execution.work_dir."
        ) from error
    except (RunError, InputError) as error:
        if run.journal is None:
            raise
        advice = _KEPT if "same command" in str(error) else _ADVICE
        raise RunError(f"{error} {advice}") from error
    return counts | {"seconds": time.perf_counter() - start}


class _Run:
    def __init__(
        self, job: Job, output: str, roi: Roi | None, overwrite: bool, progress: Callable[[int, int], None]
    ) -> None:
        self.job, self.roi, self.overwrite, self.progress = job, roi, overwrite, progress
        self.region = roi_region(job.image.info, roi)
        self.writer = images.choose_writer(output, job.image, self.region, job.config.write)
        self.folder = WorkFolder(Place.of(output), self.writer, job.config.execution.work_dir)
        self.budget = memory_budget(job.config.execution)
        #: Set from the moment that there is work to keep.
        self.journal: Journal | None = None

    def perform(self) -> dict[str, Any]:
        folder = self.folder
        guards.check_apart(self.job, folder)
        self.record = run_record(self.job, self.roi)
        folder.lease.wait_until_free()
        # Once before the lease, so that a refusal touches nothing, and again when nobody else can interfere.
        if self._is_finished(folder.read_journal()) and not folder.home.exists():
            return self._nothing_to_do()
        with folder.held():
            earlier = folder.read_journal()
            if self._is_finished(earlier):
                if earlier is None or self._matches(earlier):
                    if earlier and (earlier.assembled or folder.in_place):
                        folder.publish(earlier)
                    folder.clear(earlier)
                return self._nothing_to_do()
            with open_pool(self.job.config.execution) as pool:
                try:
                    phases = self._compute(pool, earlier)
                except BaseException:
                    # This stops the workers, for which closing a cluster waits.
                    folder.lease.release()
                    raise
            # By now a cluster of ours is closed, and has given back its nodes and its memory.
            return self._finish(phases)

    def _matches(self, journal: Journal) -> bool:
        return difference(journal.record, self.record) is None

    def _is_published(self) -> bool:
        output = self.folder.output
        # A record beside the image is written last, so a newer image is not the one that it describes.
        for suffix in () if output.remote else self.folder.sidecars:
            with suppress(OSError):
                if os.path.getmtime(output.url) > os.path.getmtime(output.url + suffix):
                    return False
        published = guards.record_of(output)
        return published is not None and difference(published, self.record) is None

    def _is_finished(self, earlier: Journal | None) -> bool:
        """Whether the output is already what is asked for. Refuses a run that would destroy something."""
        folder = self.folder
        if (folder.in_place or not self.overwrite) and self._is_published():
            return True
        if earlier and not self._matches(earlier) and not self.overwrite:
            raise InputError(
                f"{folder.output} has an unfinished run, but since it began "
                f"{difference(earlier.record, self.record)}. Use --overwrite to discard it and start again, "
                "or go back to what it had."
            )
        if earlier is None and not self.overwrite and (folder.home / "journal.json").exists():
            raise InputError(
                f"{folder.home} is damaged, or is from another version of anisotile. "
                "Use --overwrite to discard it and start again."
            )
        ours = earlier and folder.in_place and folder.markers(earlier)[-1].exists()
        replacing = bool(earlier and earlier.assembled and (earlier.replaces or not folder.result(earlier).exists()))
        if not ours or guards.record_of(folder.output):
            guards.check_replaceable(folder, self.record, self.overwrite or replacing)
        return False

    def _nothing_to_do(self) -> dict[str, Any]:
        log.info("%s is already finished, from this input and these settings.", self.folder.output)
        return {"tiles_computed": 0, "tiles_reused": 0, "up_to_date": True}

    def _compute(self, pool: Pool, earlier: Journal | None) -> Phases:
        folder = self.folder
        plan = self._resumed_plan(pool, earlier) if earlier else None
        resuming = plan is not None
        if plan is None:
            plan = plan_job(self.job, self.region, self.writer, pool.machine)
            check_fit(self.job, plan, self.writer, self.budget)
            self._check_work_dir(plan)
            if earlier is None:
                guards.check_disk(self.job, plan, self.writer, has_pyramid(self.writer), folder)
        if plan.machine.workers < pool.machine.workers and self.job.config.execution.workers != "auto":
            notice(f"execution.memory leaves room for {plan.machine.workers} workers. Raise it to use more.")
        terms = self._terms()
        pool.admit(terms)
        if earlier and resuming:
            self.journal = earlier
        else:
            folder.discard(earlier)
        try:
            journal = self.journal or folder.begin(self.record, plan.layout)
            terms = replace(terms, markers=tuple(folder.markers(journal)))
            pool.admit(replace(terms, inputs=()))
        except BaseException:
            if not resuming:
                with suppress(OSError):
                    folder.discard(folder.read_journal())
            raise
        self.journal = journal
        phases = Phases(self.job, plan, self.writer, folder, journal, self.progress)
        try:
            phases.sweep(pool, terms)
        except InputError:
            # A cluster's workers may still be writing, and only the journal could tell whose chunks those are.
            traceless = is_local(self.job.config.execution) or not folder.in_place
            if not resuming and traceless and plan.seconds < _BRIEF_SECONDS:
                folder.discard(journal)
                self.journal = None
            raise
        return phases

    def _finish(self, phases: Phases) -> dict[str, Any]:
        folder, journal = self.folder, phases.journal
        if not journal.assembled:
            phases.assemble(self.budget)
            if not folder.in_place:
                guards.check_replaceable(folder, self.record, self.overwrite)
            journal.assembled, journal.replaces = True, self.overwrite
            folder.save(journal)
        folder.publish(journal)
        folder.clear(journal)
        return {"tiles_computed": phases.plan.tiles - phases.reused, "tiles_reused": phases.reused, "up_to_date": False}

    def _terms(self) -> Terms:
        inputs = [(self.job.image, self.record["input"]["fingerprint"])]
        maps = zip(self.job.maps, self.record["maps"], strict=True)
        inputs += [(one.image, noted["fingerprint"]) for one, noted in maps if one]
        return Terms(self.record["versions"]["anisotile"], tuple(inputs), self.folder.lease.file, ())

    def _resumed_plan(self, pool: Pool, earlier: Journal) -> Plan | None:
        if not self._matches(earlier):
            return None
        if not self.folder.holds_work(earlier) and not (earlier.assembled and self._is_published()):
            log.info("The files of the unfinished run are gone, so it starts again.")
            return None
        plan = plan_job(self.job, self.region, self.writer, pool.machine, earlier.layout)
        if self.overwrite and not plan.fits:
            return None
        check_fit(self.job, plan, self.writer, self.budget, resuming=True)
        return plan

    def _check_work_dir(self, plan: Plan) -> None:
        execution, folder = self.job.config.execution, self.folder
        needed = not self.writer.direct or len(plan.passes) > 1 or plan.copy
        if needed and folder.output.remote and execution.work_dir is None and not is_local(execution):
            raise ConfigError(
                f"This run keeps passes or staged tiles, and with the remote output {folder.output} it has "
                "no place for them. Set execution.work_dir to a folder or URL that every worker sees."
            )
