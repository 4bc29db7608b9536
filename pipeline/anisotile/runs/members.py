"""One image of a container, through the same pipeline as a lone image.

An image that is tiled over the workers has a journal and a log, as a lone one has. One that a worker takes whole has
one file for both, which is written at its end.
"""

import itertools
import json
import pickle
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from anisotile import compat
from anisotile import config as configs
from anisotile.config.schema import Config
from anisotile.errors import ConfigError
from anisotile.formats.assembly.containers import Container
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.chunks.levels import stored_documents
from anisotile.formats.inputs.opening import FileImage
from anisotile.plan.regions import Shape
from anisotile.resolve.plates import Measurement
from anisotile.runs import preflight
from anisotile.runs.image import requirements_of
from anisotile.runs.items import Item, blaming
from anisotile.runs.sharing import NeedsClient
from anisotile.runs.workload import plan_job
from anisotile.runtime.pool import WorkerPool
from anisotile.runtime.tasks import Permit
from anisotile.state.identity import difference
from anisotile.state.journal import Journal
from anisotile.state.linelog import HeldLines, LineLog
from anisotile.state.record import run_record
from anisotile.state.workdir import LOG, markers_in, read_journal, write_journal
from anisotile.storage.location import Location
from anisotile.tiles.checks import StoredChunk, as_chunks, in_groups
from anisotile.tiles.pipeline import Pipeline
from anisotile.tiles.watch import InputWatch

_WHOLE = ".log"


@dataclass(frozen=True)
class MemberResult:
    #: Its entry in the run's summary.
    summary: dict[str, Any]
    #: For assembling the container: its run record as JSON, the shape of its chunks, and its series in the output.
    record: str
    chunks: Shape
    series: int | str
    #: Its final chunks and metadata, pickled and compressed in groups, since a plate may have millions.
    packed: list[bytes]

    def final_chunks(self) -> Iterator[StoredChunk]:
        return (chunk for group in self.packed for chunk in pickle.loads(zlib.decompress(group)))


@dataclass(frozen=True)
class MemberRunner:
    container: Container
    #: The folders for the images' journals and for their passes.
    journals: Location
    scratch: Location
    #: The container being made, if its images go straight into it.
    result: Location | None
    lease: Location

    def begun(self) -> dict[int, bool]:
        """The images that have a journal, and whether a worker took each whole, and so finished it."""
        stems = {name: name.removesuffix(_WHOLE) for name in sorted(self.journals.names())}
        return {int(stem): stem != name for name, stem in stems.items() if stem.isdecimal()}

    def levels(self, image: FileImage) -> Location:
        return (
            self.result / self.container.place(image) if self.result else self.scratch / f"{image.info.series}/levels"
        )

    def __call__(self, item: Item, pool: WorkerPool, progress: Progress, whole: bool) -> MemberResult:
        with blaming(item, len(self.container.numbers) > 1):
            return self._run(item, item.open(), pool, progress, whole)

    def _run(self, item: Item, image: FileImage, pool: WorkerPool, progress: Progress, whole: bool) -> MemberResult:
        home, scratch, levels = self.journals / str(item.number), self.scratch / str(item.number), self.levels(image)
        region, executor, permit = item.region(image), pool.executor, Permit(self.lease)
        journal, entries, notes = _read_whole(home + _WHOLE) if whole else (read_journal(home), [], None)
        measurement = _recalled(journal, notes, image, item.config) or item.measure(image)
        job = item.job(image, measurement)
        writer = self.container.writer(image, region, job.config.write)
        watch, record = InputWatch(job, region), run_record(job, item.roi)
        if journal and (difference(journal.record, record) or watch.revision not in (None, journal.revision)):
            journal = None
        plan = journal and plan_job(job, region, writer, executor.machine, journal.layout)
        if not (journal and plan and plan.fits):
            plan = plan_job(job, region, writer, executor.machine)
            preflight.check_memory(job, plan, writer, pool.own.memory)
            # An earlier attempt's chunks may be of another shape. The journals go first.
            for left in filter(Location.exists, (home + _WHOLE, home, scratch, levels)):
                if whole:
                    # A worker deletes no image, since it may stand still until a later attempt has finished it.
                    raise NeedsClient
                permit.check()
                left.remove()
            journal, entries = Journal.begin(record, plan.layout, None, watch.revision), []
        markers = [] if whole else markers_in(journal, scratch, levels if self.result else None)
        if not whole:
            permit.check()
            home.make()
            write_journal(home, journal)
            for marker in markers:
                marker.parent.make()
                marker.write(b"")
        requirements = replace(requirements_of(job, record, self.lease), markers=tuple(markers))
        executor.check_workers(requirements)
        lines = HeldLines(entries) if whole else LineLog(home / LOG, journal.run)
        pipeline = Pipeline(job, plan, writer, watch, lines, scratch, levels)
        pipeline.compute(executor, requirements, progress)
        finished = pipeline.finished_record(journal.record)
        permit.check()
        if pool.permit:
            pool.permit.confirm()
        with stored_documents() as documents:
            if self.result:
                pipeline.assemble(levels, finished, pool.own)
            else:
                self.container.stage(writer, pipeline.levels)
        for marker in markers:
            marker.remove()
        if whole:
            notes = measurement.findings, measurement.notices, measurement.noise_levels
            text = json.dumps([journal.encode().decode(), list(lines), notes]).encode()
            (home + _WHOLE).write(b"%08x " % zlib.crc32(text) + text, self.journals)
        names = {"input": image.info.name, "series": item.series, "output": self.container.name}
        summary = names | {"findings": list(job.findings), "config": job.config.plain(), "up_to_date": False}
        stored = itertools.chain(pipeline.final_chunks(), as_chunks(documents))
        packed = [zlib.compress(pickle.dumps(group), 1) for group in in_groups(stored)]
        series = self.container.series_of(image)
        return MemberResult(summary | pipeline.counts, json.dumps(finished), plan.partition.chunks, series, packed)


def _read_whole(file: Location) -> tuple[Journal | None, list[Any], Any]:
    """The journal, the log's entries, and what was said of the measurement."""
    content = file.read_if_present() or b""
    if content[:9] != b"%08x " % zlib.crc32(content[9:]):
        return None, [], None
    journal, entries, notes = json.loads(content[9:])
    return Journal.decode(journal.encode()), entries, notes


def _recalled(journal: Journal | None, notes: Any, image: FileImage, given: Config) -> Measurement | None:
    """What was measured for an image that has a journal.

    Measuring a small one takes as long as denoising it, and another release may have measured other numbers.
    """
    if journal is None or not (notes or compat.other_release(journal.record)):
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
        if notes:
            findings, notices, levels = notes
            return Measurement(config, tuple(findings), compat.member_notices(notices), tuple(levels))
        return Measurement.of(image, config)[0]
    return None
