"""The run that writes each of a file's images to an output of its own."""

import os
import time
from dataclasses import dataclass, replace
from typing import Any

from anisotile import compat, formats, storage
from anisotile.config.schema import Config
from anisotile.errors import Error, InputError, RunError
from anisotile.execute.executors import keep_cluster, open_executor
from anisotile.execute.executors.base import Executor, WorkerRequirements
from anisotile.execute.executors.inline import InlineExecutor
from anisotile.execute.planning import plan_job
from anisotile.execute.preflight import check_apart
from anisotile.execute.run import run_job, worker_requirements
from anisotile.execute.state.record import run_record
from anisotile.execute.state.workdir import WorkFolder
from anisotile.formats.assembly.containers import ImageSet
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.writer import Writer
from anisotile.formats.inputs.opening import FileImage
from anisotile.images.base import Region
from anisotile.resolve.plates import PlateNoise
from anisotile.series.members import Locate, Members, Teller, summary_of, survey
from anisotile.series.schedule import (
    Kind,
    MemberRunner,
    Outcome,
    TooLargeError,
    first_of_each,
    plan_kind,
    run_members,
)
from anisotile.storage.location import Location, local_path


def run_each(
    source: ImageSet,
    outputs: dict[int, str],
    config: Config,
    locate: Locate,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write the images with these numbers to these outputs. Those that fail are listed, and the rest are done."""
    start, tell, members = time.perf_counter(), Teller(), Members(source, config)

    def writer_of(image: FileImage, region: Region, config: Config) -> Writer:
        return formats.choose_writer(outputs[image.info.series], image, region, config.write)

    found = survey(members, list(outputs), locate, writer_of, tell)
    if not found.kinds:
        raise next(iter(found.refused.values()))
    _check_apart(outputs, found.parts)
    members = replace(members, rois=found.rois, plate=PlateNoise.measure(source, config))
    tell(members.plate.notices)
    failures = {number: _failure(error) for number, error in found.refused.items()}
    with keep_cluster(config.execution), open_executor(config.execution) as executor:
        kinds: dict[int, Kind] = {}
        while unplanned := {number: kind for number, kind in found.kinds.items() if kind not in kinds}:
            kind, number, count = next(first_of_each(unplanned))
            try:
                planned = plan_kind(members, number, count, writer_of, executor.machine)
                # Workers show by its fingerprint that they see the input, so it must be readable.
                planned.job.image.fingerprint()
                kinds[kind] = planned
            except Error as error:
                failures[number] = _failure(error)
                del found.kinds[number]
        outcomes = {}
        if kinds:
            requirements = _requirements(next(iter(kinds.values())), outputs)
            executor.check_workers(requirements)
            runner = _SeparateImages(members, outputs, os.getcwd(), overwrite)
            each = {number: kinds[kind] for number, kind in found.kinds.items()}
            outcomes = run_members(runner, each, executor, requirements, progress or (lambda done, total: None), tell)
    failures |= {number: outcome.summary for number, outcome in outcomes.items() if "error" in outcome.summary}
    done = [outcome.summary for number, outcome in outcomes.items() if number not in failures]
    names = source.series().names
    failed = [
        {"input": source.request.name, "series": names[number]}
        | {key: failures[number][key] for key in ("error", "refused")}
        for number in outputs
        if number in failures
    ]
    counts = {key: sum(summary[key] for summary in done) for key in ("tiles_computed", "tiles_reused")}
    return {**counts, "seconds": time.perf_counter() - start, "files": done, "failed": failed}


def _failure(error: Error) -> dict[str, Any]:
    return {"error": str(error), "refused": not isinstance(error, RunError)}


def _requirements(first: Kind, outputs: dict[int, str]) -> WorkerRequirements:
    job = first.job
    output = Location.resolved(outputs[job.image.info.series])
    check_apart(job, WorkFolder(output, first.writer, job.config.execution.work_dir))
    # A worker that does not see the folder would write to a disk of its own.
    folder = output.parent
    while not folder.remote and not folder.exists():
        folder = folder.parent
    return replace(worker_requirements(job, run_record(job, None), None), markers=() if folder.remote else (folder,))


def _check_apart(outputs: dict[int, str], parts: set[str]) -> None:
    """An image's own run knows its own files, and not those of the others."""
    read = {os.path.realpath(path) for path in parts if not storage.is_remote(path)}
    for output in outputs.values():
        if not storage.is_remote(output) and os.path.realpath(Location(output).path) in read:
            raise InputError(f"{output} is a part of the input, which is never written to. Choose another output.")


@dataclass(frozen=True)
class _SeparateImages(MemberRunner):
    members: Members
    outputs: dict[int, str]
    #: The client's, from which relative paths start.
    folder: str
    overwrite: bool

    def run(self, number: int, executor: Executor, progress: Progress) -> Outcome:
        try:
            return Outcome(self._run(number, executor, progress))
        except Error as error:
            if isinstance(executor, InlineExecutor):
                executor.context.check()
            return Outcome(_failure(error) | {"series": self.members.source.series().names[number]})

    def _found(self, path: str) -> str:
        """A path of the client's, as this process finds it."""
        same = storage.is_remote(path) or os.getcwd() == self.folder
        return path if same else os.path.join(self.folder, local_path(path))

    def _run(self, number: int, executor: Executor, progress: Progress) -> dict[str, Any]:
        members, output = self.members, self._found(self.outputs[number])
        image, roi = members.open(number), members.rois.get(number)
        options = members.config.image.model_copy(update={"series": image.series.key(number)})
        config = members.config.model_copy(update={"image": options})
        job = compat.job_for(
            image, config, output, roi, self.overwrite, lambda: members.job(image, members.measure(image))
        )
        summary = summary_of(image, job, storage.public_name(self.outputs[number]))
        if (work_dir := job.config.execution.work_dir) is not None:
            execution = job.config.execution.model_copy(update={"work_dir": self._found(work_dir)})
            job = replace(job, config=job.config.model_copy(update={"execution": execution}))
        if isinstance(executor, InlineExecutor):
            region = members.region(image)
            writer = formats.choose_writer(output, image, region, job.config.write, quiet=True)
            if not plan_job(job, region, writer, executor.machine).fits:
                raise TooLargeError
        return summary | run_job(job, output, roi=roi, overwrite=self.overwrite, progress=progress, executor=executor)
