"""The run that writes several images into one container."""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from anisotile import compat
from anisotile.caching import cached_property
from anisotile.config.schema import ImageOptions
from anisotile.errors import Error, InputError, gathered_notices, log
from anisotile.formats.assembly.containers import FinishedImage
from anisotile.formats.assembly.writer import ASSEMBLY_BYTES, Progress
from anisotile.formats.inputs.opening import open_image_set
from anisotile.images.digests.seal import seal
from anisotile.plan.files import Layout
from anisotile.plan.regions import Roi
from anisotile.runs import preflight
from anisotile.runs.disk import check_disk
from anisotile.runs.forecast import notice_slow_start_of_several
from anisotile.runs.image import requirements_of
from anisotile.runs.items import Item, Output, blaming, measure_plates, raise_if_none_can_be_made
from anisotile.runs.members import MemberResult, MemberRunner
from anisotile.runs.output import OutputRun
from anisotile.runs.sharing import share
from anisotile.runs.sizing import Allotment, Kind, Kinds, allot
from anisotile.runs.survey import fingerprint_of, is_unchanged
from anisotile.runtime.machine import PROCESS_BYTES
from anisotile.runtime.pool import WorkerPool
from anisotile.state.identity import container_settings_digest, difference
from anisotile.state.journal import Journal
from anisotile.state.record import container_record, finished_container_record, run_record
from anisotile.state.workdir import MEMBERS, WorkFolder
from anisotile.storage.location import Location
from anisotile.storage.threads import in_order
from anisotile.tiles.checks import StoredChunk
from anisotile.tiles.pipeline import logged
from anisotile.tiles.watch import InputChangedError


class ContainerRun(OutputRun):
    def __init__(self, output: Output, place: Location, pool: WorkerPool, overwrite: bool, progress: Progress) -> None:
        assert output.container
        super().__init__(
            WorkFolder(place, output.container, output.items[0].config.execution.work_dir), pool, overwrite, progress
        )
        self.output, self.container = output, output.container
        self.results: dict[Item, MemberResult] = {}
        self._summaries: list[dict[str, Any]] = []

    def _describe(self) -> None:
        items, path = self.output.items, self.folder.output.path
        names, rois = [item.series or "" for item in items], [item.roi for item in items]
        self._measure_first()
        self.revision = fingerprint_of(items)
        self.record = container_record(self.first, items[0].config, names, rois, self.revision)
        earlier = compat.earlier_record(path, self.overwrite)
        if not earlier or not compat.other_release(earlier) or not difference(earlier, self.record):
            return
        # If it is another release's work of this command, its identity and its settings are taken over. The digest
        # cannot be made again: it covers the first image's numbers, which may never have been stored.
        record = self.record | {"settings_digest": earlier.get("settings_digest")}
        if difference(earlier, record) or ("digest" in earlier and not self._has_regions()):
            return
        digest = partial(container_settings_digest, self.first, names=names, rois=rois)
        if config := compat.container_config(items[0].config, self.container.path, earlier, self.first, digest):
            self.record = record
            if "digest" not in earlier:
                self.output = self.output.with_config(config)
                measure_plates([self.output])
                raise_if_none_can_be_made([self.output])
                self._measure_first()

    def _measure_first(self) -> None:
        item = self.output.items[0]
        with gathered_notices(), blaming(item, len(self.container.numbers) > 1):
            item.measured = item.measure(image := item.open())
            self.first = item.job(image)

    def _has_regions(self) -> bool:
        """Whether the finished output has the same. Its own record states only the first image's."""
        pairs = ((item.roi, self._published_record(item)) for item in self.output.items)
        return all(not own or Roi.of_record(own) == (roi or Roi()) for roi, own in pairs)

    def _compute(self, earlier: Journal | None, resuming: bool) -> None:
        folder, items = self.folder, self.output.items
        allotments = self._plan(is_new=earlier is None)
        needs = requirements_of(self.first, run_record(self.first, None), folder.lease.file)
        # One pass, as the journal sees it, means that the run as a whole needs no scratch folder.
        layout, seconds = Layout((), (0,), None, ()), sum(one.seconds for one in allotments)
        with self._working(needs, earlier, resuming, layout, seconds) as (journal, requirements):
            if not self.pool.shared and not self.pool.permit:
                notice_slow_start_of_several(allotments, self.pool, resuming)
            result = folder.result(journal) if folder.direct else None
            places = folder.own / MEMBERS, folder.scratch(journal), result, folder.lease.file
            self.runner = MemberRunner(self.container, *places)
            begun = self.runner.begun()
            for position, item in enumerate(items):
                if (whole := begun.get(item.number or 0)) is not None:
                    allotments[position] = allotments[position]._replace(whole=whole, finished=whole)
            if count := sum(begun.values()):
                log.info("Resuming: %s of %s images are finished, and are checked.", f"{count:,}", f"{len(items):,}")
            try:
                finished = share(self.runner, items, allotments, self.pool, requirements, self.progress)
            except InputError:
                # An image whose files have gone, or were replaced, looks corrupt.
                self._confirm_input()
                raise
            self.results = {item: one.value for item, one in zip(items, finished, strict=True)}
            self._confirm_input()
        self._summaries = [one.value.summary | one.summary for one in finished]
        self.counts = {key: sum(summary[key] for summary in self._summaries) for key in self.counts}

    def _plan(self, is_new: bool) -> list[Allotment]:
        """Refuses a run of which any image could not be done."""
        items, pool = self.output.items, self.pool
        kinds = Kinds(pool.executor.machine).of_container(self.output)
        allotments = allot([[kind] for kind in kinds], pool.executor.machine)
        firsts: dict[Kind, tuple[bool, Item]] = {}
        for kind, allotment, item in zip(kinds, allotments, items, strict=True):
            firsts.setdefault(kind, (allotment.whole, item))
        for kind, (whole, item) in firsts.items():
            with blaming(item, False):
                preflight.check_memory(kind.job, kind.plan(whole), kind.writer, pool.own.memory)
                # A task's passes are its own, so they may be on its own disk.
                if not (whole and self.container.direct):
                    preflight.check_work_dir(kind.plan(whole), self.folder, pool)
        preflight.check_assembly(self.container, pool.own.memory)
        if is_new:
            large, size = max(firsts, key=lambda kind: kind.writer.info.nbytes), sum(i.output_bytes for i in items)
            check_disk(large.job, large.plan(firsts[large][0]), large.writer, size, self.folder)
        return allotments

    def _confirm_input(self) -> None:
        """Each image watches its own files while it is under way. This is for those that came before or after."""

        def digest_read(item: Item) -> str:
            return str(json.loads(self.results[item].record)["input"]["digest"])

        if not is_unchanged(self.output.items, digest_read if self.results else None):
            raise InputChangedError(
                f"The input {self.first.image.info.name} changed during the run: the files of one of its images were "
                "modified or removed. Nothing was published."
            )

    def _assemble(self, result: Location, journal: Journal) -> None:
        container, own = self.container, self.pool.own
        members = ((one.series, json.loads(one.record)) for one in self.results.values())
        record = finished_container_record(journal.record, members)
        memory = max(min(4 * ASSEMBLY_BYTES[1], own.memory - PROCESS_BYTES), container.finish_bytes())
        if not container.direct:
            log.info("Assembling %s.", container.name)
        container.finish(_FinishedImages(self), result.path, record, own.threads, memory, logged("Assembling"))
        if "sha256" in record["output"]:
            seal(result.path)

    def _final_chunks(self) -> Iterable[StoredChunk]:
        return (chunk for result in self.results.values() for chunk in result.final_chunks())

    def finished(self, item: Item) -> FinishedImage:
        with gathered_notices():
            image = item.open()
            writer = self.output.writer(item, image)
        levels = writer.levels(self.runner.levels(image).path, self.results[item].chunks)
        record = json.loads(self.results[item].record)
        return FinishedImage(image.info.series, item.series or "", image, writer, levels, record)

    @property
    def summaries(self) -> list[dict[str, Any]]:
        """One for each image. If the output was finished before, they have the configs in their records."""
        names = {"input": self.first.image.info.name, "output": self.container.name}
        idle = names | self.counts | {"findings": [], "notices": [], "up_to_date": True, "seconds": 0.0}
        return self._summaries or [
            idle | {"series": item.series, "config": self._published_record(item).get("config", {})}
            for item in self.output.items
        ]

    def _published_record(self, item: Item) -> dict[str, Any]:
        return self._published.get(self.container.source.series().key(item.number or 0), {})

    @cached_property
    def _published(self) -> dict[Any, dict[str, Any]]:
        """The config and the region of each image of a finished output, by its series in the input."""
        output = open_image_set(self.folder.output.path, ImageOptions(series=0))

        def record_of(position: int) -> dict[str, Any]:
            with gathered_notices(), suppress(Error):
                record = output.open(position).info.record or {}
                return {key: record[key] for key in record.keys() & {"config", "roi", "ranges"}}
            return {}

        found = in_order(record_of, range(len(self.output.items)), output.request.file.threads(0))
        return {record.get("config", {}).get("image", {}).get("series"): record for record in found}


class _FinishedImages(Sequence[FinishedImage]):
    """Opens each image when it is asked for, so that a thousand take no more memory than one."""

    def __init__(self, run: ContainerRun) -> None:
        self.run = run

    def __len__(self) -> int:
        return len(self.run.output.items)

    def __getitem__(self, index: Any) -> Any:
        chosen = self.run.output.items[index]
        return list(map(self.run.finished, chosen)) if isinstance(chosen, list) else self.run.finished(chosen)
