"""The one way to run: an image, a folder and a container all go through `run_files`."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from anisotile import compat
from anisotile.config.schema import Config
from anisotile.errors import Error, RunError, gathered_notices, notice
from anisotile.formats.assembly.writer import Progress
from anisotile.redaction import public_name
from anisotile.resolve.copying import refuse_flags
from anisotile.runs.areas import Area, pixel_roi
from anisotile.runs.container import ContainerRun
from anisotile.runs.forecast import notice_slow_start_of_several
from anisotile.runs.guard import check_apart
from anisotile.runs.image import ImageRun, requirements_of
from anisotile.runs.items import Output, measure_plates, raise_if_none_can_be_made
from anisotile.runs.listing import FIELD, list_outputs, listed_files
from anisotile.runs.notices import first_of_each_code, give_about
from anisotile.runs.output import RESUME_ADVICE
from anisotile.runs.preflight import MemoryRefusal
from anisotile.runs.sharing import share
from anisotile.runs.sizing import Allotment, Kind, Kinds, allot
from anisotile.runs.survey import survey
from anisotile.runtime.pool import WorkerPool
from anisotile.runtime.tasks import Requirements
from anisotile.state.record import run_record
from anisotile.storage.location import Location
from anisotile.storage.paths import local_path, nearest_existing
from anisotile.storage.remote import is_remote

Summary = dict[str, Any]


def run_files(
    source: str, output: str, config: Config, area: Area | None, overwrite: bool, progress: Progress | None
) -> Summary:
    """If INPUT is a folder or glob, or OUTPUT names a file for each image, failures are listed and not raised."""
    start = time.perf_counter()
    with first_of_each_code(), WorkerPool(config.execution) as pool:
        paths = listed_files(source, config)
        outputs = _in_range(list_outputs(source, paths, output, config, overwrite), area, config)
        read = survey(outputs, area, keep_open=paths is None)
        check_apart(read, outputs, config.execution.work_dir)
        measure_plates(outputs)
        if paths is None:
            raise_if_none_can_be_made(outputs)
        runner, progress = _OutputRunner(area, overwrite, os.getcwd()), progress or _ignore
        if paths is not None or (FIELD in output and outputs[0].items[0].series is not None):
            summary = _run_several(outputs, runner, pool, progress)
        else:
            if image := outputs[0].items[0].image:
                refuse_flags(image.info, config)
            summary = runner.run(outputs[0], pool, progress)
    return summary | {"seconds": time.perf_counter() - start}


def _in_range(outputs: list[Output], area: Area | None, config: Config) -> list[Output]:
    """Of a stack whose planes each have an output, those that the range along it names."""
    for letter, start, stop in area.ranges if area else ():
        if letter.upper() == config.image.stack and outputs[0].items[0].plane is not None:
            # This refuses a range that passes the stack's end.
            pixel_roi(outputs[0].items[0].open(), area)
            return outputs[start:stop]
    return outputs


class _Failure(NamedTuple):
    """An entry of the summary's `failed`."""

    input: str
    series: str | None
    error: str
    refused: bool


def _ignore(done: int, total: int) -> None:
    pass


@dataclass(frozen=True)
class _OutputRunner:
    """Makes one output, in the client or on a worker."""

    area: Area | None
    overwrite: bool
    #: The client's, from which relative paths start.
    folder: str

    def run(self, output: Output, pool: WorkerPool, progress: Progress) -> Summary:
        path, item = output.path, output.items[0]
        if not is_remote(path) and os.getcwd() != self.folder:
            path = os.path.join(self.folder, local_path(path))
        place = Location.resolved(path)
        names = {"input": item.source.request.name, "output": public_name(output.path)}
        if output.container:
            run = ContainerRun(output, place, pool, self.overwrite, progress)
            return names | run.perform() | {"files": run.summaries, "failed": [], "config": item.config.plain()}
        # The file may have changed since the survey.
        image = item.open()
        item.roi = pixel_roi(image, self.area)
        job = compat.job_for(image, item.own_config(image), path, item.roi, self.overwrite, partial(item.job, image))
        counts = ImageRun(job, item.roi, output.writer(item, image), place, pool, self.overwrite, progress).perform()
        names |= {"input": image.info.name} | ({} if item.series is None else {"series": item.series})
        return names | counts | {"findings": list(job.findings), "config": job.config.plain()}

    def __call__(self, output: Output, pool: WorkerPool, progress: Progress, whole: bool) -> Summary | _Failure:
        """As one of several, whose failure does not stop the others."""
        try:
            return self.run(output, pool, progress)
        except Error as error:
            if whole and isinstance(error, MemoryRefusal):
                raise
            return _failure(output, error)


def _run_several(outputs: Sequence[Output], runner: _OutputRunner, pool: WorkerPool, progress: Progress) -> Summary:
    """`files` has a summary of each image that was done, and `failed` one of each output that was not."""
    results: dict[Output, Summary | _Failure] = {}
    for output in outputs:
        if output.error:
            with gathered_notices() as notices:
                results[output] = _failure(output, output.error)
            give_about(notices, output.label if output.items else public_name(output.source))
    if wanted := [output for output in outputs if not output.error]:
        pool.shared = True
        allotments, requirements = _plan(wanted, pool)
        pool.executor.check_workers(requirements)
        notice_slow_start_of_several(allotments, pool, resuming=_is_begun(wanted[0]))
        try:
            finished = share(runner, wanted, allotments, pool, requirements, progress)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(RESUME_ADVICE) from None
        for output, one in zip(wanted, finished, strict=True):
            results[output] = one.value if isinstance(one.value, _Failure) else one.value | one.summary
    files, failed = [], []
    for result in map(results.__getitem__, outputs):
        if isinstance(result, _Failure):
            failed.append({key: value for key, value in result._asdict().items() if value is not None})
        else:
            files += result.get("files", [result])
    counts = {key: sum(file[key] for file in files) for key in ("tiles_computed", "tiles_reused")}
    return counts | {"files": files, "failed": failed}


def _is_begun(output: Output) -> bool:
    return compat.earlier_record(output.path, overwrite=False) is not None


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
    inputs = requirements_of(kind.job, run_record(kind.job, None), None)
    return replace(inputs, markers=() if folder.remote else (Location(nearest_existing(folder.path)),))


def _failure(output: Output, error: Error) -> _Failure:
    name, series = public_name(output.source), None if output.container or not output.items else output.items[0].series
    notice("skipped", f"Skipped {name if series is None else f'series {series}'}: {error}")
    return _Failure(name, series, str(error), not isinstance(error, RunError))
