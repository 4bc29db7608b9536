"""One image of a container, through the same pipeline as a lone image."""

import json
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from anisotile import compat
from anisotile import config as configs
from anisotile.config.schema import Config
from anisotile.errors import ConfigError, Notice
from anisotile.execute import preflight
from anisotile.execute.executors.base import Executor
from anisotile.execute.executors.inline import InlineExecutor
from anisotile.execute.integrity.watch import InputWatch
from anisotile.execute.pipeline import Pipeline
from anisotile.execute.planning import plan_job
from anisotile.execute.run import worker_requirements
from anisotile.execute.state.identity import difference
from anisotile.execute.state.journal import Journal
from anisotile.execute.state.record import run_record
from anisotile.execute.tasks import TaskContext
from anisotile.formats.assembly.containers import Container
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.writer import Writer
from anisotile.formats.inputs.opening import FileImage
from anisotile.images.base import Region
from anisotile.plan.files import Layout, Plan
from anisotile.resolve.job import Job
from anisotile.resolve.plates import Measurement, likeness
from anisotile.runtime.machine import Machine
from anisotile.series.folders import MemberFolder, Places, SmallFolder, stored_bytes
from anisotile.series.members import Members, naming, summary_of
from anisotile.series.schedule import MemberRunner, Outcome, TooLargeError

_KEPT_PLANS = 8


@dataclass(frozen=True)
class ContainedImages(MemberRunner):
    members: Members
    container: Container
    places: Places
    #: The client's memory.
    budget: int
    _plans: dict[str, Plan] = field(default_factory=dict)

    def run(self, number: int, executor: Executor, progress: Progress) -> Outcome:
        image = self.members.open(number)
        with naming(image.series.names[number]):
            return self._run(image, executor, progress)

    def _run(self, image: FileImage, executor: Executor, progress: Progress) -> Outcome:
        members, number, region = self.members, image.info.series, self.members.region(image)
        place = self.container.place(image) if self.container.direct else ""
        if inline := isinstance(executor, InlineExecutor):
            folder: MemberFolder = SmallFolder(self.places, number, place, executor.context)
        else:
            folder = MemberFolder(self.places, number, place, TaskContext(self.places.lease, lambda tile: None))
        journal = folder.earlier()
        measurement = _recalled(journal, folder, image, members.settings(number)) or members.measure(image)
        job = members.job(image, measurement)
        writer = self.container.writer(image, region, job.config.write)
        watch, record = InputWatch(job, region), run_record(job, members.rois.get(number))
        if journal and (difference(journal.record, record) or journal.revision != watch.revision):
            journal = None
        plan = journal and self._plan(job, region, writer, executor.machine, journal.layout)
        if not (journal and plan and plan.fits):
            plan = self._plan(job, region, writer, executor.machine, None)
            if inline and not plan.fits:
                raise TooLargeError
            preflight.check_memory(job, plan, writer, self.budget)
            folder.empty()
            journal = folder.begin(record, plan.layout, watch.revision, durable=False)
        else:
            folder.take_up(journal, durable=False)
        requirements = worker_requirements(job, record, self.places.lease)
        requirements = replace(requirements, markers=tuple(folder.markers(journal)))
        executor.check_workers(requirements)
        pipeline = Pipeline(job, plan, writer, folder, journal, watch)
        pipeline.compute(executor, requirements, progress)
        folder.lease.check()
        if self.container.direct:
            pipeline.assemble(executor.machine.memory if inline else self.budget)
        else:
            self.container.stage(writer, pipeline.levels)
        folder.close(journal, [measurement.findings, measurement.notices, measurement.noise_levels])
        counts = {"tiles_computed": plan.tiles - pipeline.reused, "tiles_reused": pipeline.reused, "up_to_date": False}
        summary = summary_of(image, job, self.container.name) | counts
        size = stored_bytes(pipeline.result) if self.container.direct else None
        series = self.container.series_of(image)
        return Outcome(summary, json.dumps(pipeline.record), plan.partition.chunks, series, (place, size))

    def _plan(self, job: Job, region: Region, writer: Writer, machine: Machine, layout: Layout | None) -> Plan:
        """The fields of a plate have one program, and planning each would take as long as storing it."""
        key = repr(
            (likeness(job.image.info), job.program, region, writer.info.dtype, writer.info.chunks, machine, layout)
        )
        if (plan := self._plans.get(key)) is None:
            if len(self._plans) >= _KEPT_PLANS:
                self._plans.clear()
            plan = self._plans[key] = plan_job(job, region, writer, machine, layout)
        return plan


def _recalled(journal: Journal | None, folder: MemberFolder, image: FileImage, given: Config) -> Measurement | None:
    """What was measured for an image that has a journal.

    Measuring a small one takes as long as denoising it, and another release may have measured other numbers.
    """
    if journal is None or not (isinstance(folder, SmallFolder) or compat.other_release(journal.record)):
        return None
    if journal.record["input"]["fingerprint"] != image.fingerprint():
        return None
    with suppress(ConfigError):
        # A record leaves out the credentials in a map's address.
        addresses = [
            {f"stages.{number}.conductance": stage.conductance.model_dump(include={"map", "map_scale"})}
            for number, stage in enumerate(given.stages)
            if "://" in (stage.conductance.map or "")
        ]
        recorded = configs.load(journal.record, addresses)
        chosen: dict[str, Any] = {key: getattr(recorded.image, key) for key in ("spacing", "channels")}
        options = given.image.model_copy(
            update={key: chosen[key] for key in chosen.keys() & recorded.image.model_fields_set}
        )
        config = given.model_copy(update={"stages": recorded.stages, "noise": recorded.noise, "image": options})
        if isinstance(folder, SmallFolder):
            findings, notices, levels = folder.notes
            kept = (Notice(one, one) if isinstance(one, str) else Notice(*one) for one in notices)
            return Measurement(config, tuple(findings), tuple(kept), tuple(levels))
        return Measurement.of(image, config)[0]
    return None
