"""The one way to run: an image, a folder and a container all go through `run_files`."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from anisotile import compat
from anisotile.config.schema import Config, Execution
from anisotile.errors import Error, RunError, gathered_notices, notice
from anisotile.formats.assembly.writer import Progress
from anisotile.redaction import public_name
from anisotile.resolve.copying import refuse_flags
from anisotile.runs.areas import Area
from anisotile.runs.container import ContainerRun
from anisotile.runs.guard import check_apart
from anisotile.runs.image import ImageRun, requirements_of
from anisotile.runs.items import Output, measure_plates
from anisotile.runs.listing import FIELD, list_outputs, listed_files
from anisotile.runs.notices import first_of_each_code, give_about
from anisotile.runs.preflight import MemoryRefusal
from anisotile.runs.sharing import share
from anisotile.runs.sizing import Allotment, Kind, Kinds, allot
from anisotile.runs.survey import survey
from anisotile.runtime.pool import WorkerPool
from anisotile.runtime.tasks import Requirements
from anisotile.state.record import run_record
from anisotile.storage.location import Location, local_path
from anisotile.storage.remote import is_remote

Summary = dict[str, Any]


def run_files(
    source: str, output: str, config: Config, area: Area | None, overwrite: bool, progress: Progress | None
) -> Summary:
    """If INPUT is a folder or glob, or OUTPUT names a file for each image, failures are listed and not raised."""
    start = time.perf_counter()
    with first_of_each_code():
        paths = listed_files(source, config)
        outputs = list_outputs(source, paths, output, config, overwrite)
        read = survey(outputs, area)
        first = outputs[0]
        if paths is None and first.error and all(one.error for one in outputs):
            raise first.error
        check_apart(read, outputs, config.execution.work_dir)
        measure_plates([item for one in outputs if not one.error for item in one.items])
        runner, progress = _OutputRunner(config.execution, overwrite, os.getcwd()), progress or _ignore
        with WorkerPool(config.execution) as pool:
            if paths is not None or (FIELD in output and first.items[0].number is not None):
                summary = _run_several(outputs, runner, pool, progress)
            else:
                if image := first.items[0].image:
                    refuse_flags(image.info, config)
                summary = runner.run(first, pool, progress)
    return summary | {"seconds": time.perf_counter() - start}


def _ignore(done: int, total: int) -> None:
    pass


@dataclass(frozen=True)
class _OutputRunner:
    """Makes one output, in the client or on a worker."""

    execution: Execution
    overwrite: bool
    #: The client's, from which relative paths start.
    folder: str

    def run(self, output: Output, pool: WorkerPool, progress: Progress) -> Summary:
        path, work_dir = self._found(output.path), self.execution.work_dir
        place = Location.resolved(path), None if work_dir is None else self._found(work_dir)
        item = output.items[0]
        names = {"input": item.source.request.name, "output": public_name(output.path)}
        if output.container:
            run = ContainerRun(output, *place, pool, self.overwrite, progress)
            return names | run.perform() | {"files": run.summaries, "failed": [], "config": item.config.plain()}
        image = item.open()
        job = compat.job_for(image, item.own_config(image), path, item.roi, self.overwrite, partial(item.job, image))
        counts = ImageRun(job, item.roi, output.writer(item, image), *place, pool, self.overwrite, progress).perform()
        names |= {"input": image.info.name} | ({} if item.series is None else {"series": item.series})
        return names | counts | {"findings": list(job.findings), "config": job.config.plain()}

    def _found(self, path: str) -> str:
        """A path of the client's, as this process finds it."""
        return path if is_remote(path) or os.getcwd() == self.folder else os.path.join(self.folder, local_path(path))

    def __call__(self, output: Output, pool: WorkerPool, progress: Progress, whole: bool) -> Summary:
        """As one of several, whose failure does not stop the others."""
        try:
            return self.run(output, pool, progress)
        except Error as error:
            if whole and isinstance(error, MemoryRefusal):
                raise
            return _failure(output, error)


def _run_several(outputs: Sequence[Output], runner: _OutputRunner, pool: WorkerPool, progress: Progress) -> Summary:
    """`files` has a summary of each image that was done, and `failed` one of each output that was not."""
    summaries = {}
    for output in outputs:
        if output.error:
            with gathered_notices() as notices:
                summaries[output] = _failure(output, output.error)
            give_about(notices, output.label if output.items else public_name(output.source))
    if wanted := [output for output in outputs if not output.error]:
        pool.shared = True
        allotments, requirements = _plan(wanted, pool)
        pool.executor.check_workers(requirements)
        for output, one in zip(wanted, share(runner, wanted, allotments, pool, requirements, progress), strict=True):
            summaries[output] = one.value if "error" in one.value else one.value | one.summary
    ordered = [summaries[output] for output in outputs]
    files = [file for summary in ordered if "error" not in summary for file in summary.get("files", [summary])]
    counts = {key: sum(file[key] for file in files) for key in ("tiles_computed", "tiles_reused")}
    return counts | {"files": files, "failed": [summary for summary in ordered if "error" in summary]}


def _plan(outputs: Sequence[Output], pool: WorkerPool) -> tuple[list[Allotment], Requirements]:
    kinds, requirements = Kinds(pool.executor.machine), None
    planned: dict[Output, list[Kind]] = {}
    for output in outputs:
        # An output that cannot be planned is left to the client, where its own run says why.
        with suppress(Error):
            own = [kinds.of(output, item) for item in output.items]
            requirements = requirements or _requirements(own[0], output)
            planned[output] = own
    allotments = dict(zip(planned, allot(list(planned.values()), kinds.machine), strict=True))
    return [allotments.get(output, Allotment(False, 1, 0)) for output in outputs], requirements or Requirements()


def _requirements(kind: Kind, output: Output) -> Requirements:
    """A worker must see the first input and its output's folder, or it would write to a disk of its own."""
    folder = Location.resolved(output.path).parent
    while not folder.remote and not folder.exists():
        folder = folder.parent
    inputs = requirements_of(kind.job, run_record(kind.job, None), None)
    return replace(inputs, markers=() if folder.remote else (folder,))


def _failure(output: Output, error: Error) -> Summary:
    name, series = public_name(output.source), None if output.container or not output.items else output.items[0].series
    notice("skipped", f"Skipped {name if series is None else f'series {series}'}: {error}")
    failure = {"input": name, "series": series, "error": str(error), "refused": not isinstance(error, RunError)}
    return {key: value for key, value in failure.items() if value is not None}
