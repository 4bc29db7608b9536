"""The run that writes several images into one container."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from anisotile import compat
from anisotile.caching import cached_property
from anisotile.config.schema import Config, ImageOptions
from anisotile.errors import ConfigError, Error, InputError, RunError, format_bytes, gathered_notices, log
from anisotile.execute import preflight
from anisotile.execute.disk import check_disk
from anisotile.execute.executors.base import Executor
from anisotile.execute.integrity.watch import InputChangedError
from anisotile.execute.lifecycle import Run
from anisotile.execute.pipeline import logged
from anisotile.execute.run import worker_requirements
from anisotile.execute.state.identity import container_settings_digest, difference
from anisotile.execute.state.journal import Journal
from anisotile.execute.state.record import container_record, finished_container_record, run_record
from anisotile.execute.state.resume import Action, earlier_record
from anisotile.execute.state.workdir import MEMBERS, WorkFolder
from anisotile.formats.assembly.containers import Container, FinishedImage
from anisotile.formats.assembly.writer import ASSEMBLY_BYTES, FileWriter, Progress, notice_losses
from anisotile.formats.base.writer import Writer
from anisotile.formats.inputs.opening import FileImage, open_image_set
from anisotile.images.base import Region
from anisotile.images.digests.seal import seal
from anisotile.plan.files import Layout
from anisotile.plan.regions import Roi
from anisotile.resolve.plates import PlateNoise
from anisotile.runtime.machine import PROCESS_BYTES
from anisotile.runtime.resources import worker_count
from anisotile.series.folders import Places, stored_bytes
from anisotile.series.member import ContainedImages
from anisotile.series.members import Locate, Members, Teller, is_unchanged, naming, survey
from anisotile.series.schedule import Kind, Outcome, first_of_each, plan_kind, run_members
from anisotile.storage.location import Location
from anisotile.storage.threads import in_order


def run_container(
    container: Container, config: Config, locate: Locate, *, overwrite: bool = False, progress: Progress | None = None
) -> dict[str, Any]:
    """Fill a container, keeping what an interrupted run has finished. `files` has a summary of each image."""
    run = _ContainerRun(container, config, locate, overwrite, progress or (lambda done, total: None))
    summary = run.perform()
    files = run.recorded() if summary["up_to_date"] else [outcome.summary for outcome in run.outcomes.values()]
    return summary | {"files": files, "failed": []}


class _ContainerRun(Run):
    def __init__(
        self, container: Container, config: Config, locate: Locate, overwrite: bool, progress: Progress
    ) -> None:
        folder = WorkFolder(Location.resolved(container.path), container, config.execution.work_dir)
        super().__init__(folder, config.execution, overwrite)
        self.container, self.locate, self.progress, self.tell = container, locate, progress, Teller()
        self.numbers = [*container.numbers, *container.copied()]
        self.members = Members(container.source, config, frozenset(container.copied()))
        self.outcomes: dict[int, Outcome] = {}

    def _writer(self, image: FileImage, region: Region, config: Config) -> Writer:
        writer = self.container.writer(image, region, config.write)
        if isinstance(writer, FileWriter):
            notice_losses(writer)
        return writer

    def _prepare(self) -> None:
        members = self.members
        self.series = members.source.series()
        self.survey = found = survey(members, self.numbers, self.locate, self._writer, self.tell)
        found.raise_refusals(self.series)
        self._measure(members.config)
        preflight.check_apart(self.first, self.folder, found.parts)
        names = [self.series.names[number] for number in self.numbers]
        rois = [found.rois.get(number) for number in self.numbers]
        self.record = container_record(self.first, members.config, names, rois, found.fingerprint)
        self.revision = found.fingerprint
        self._adopt_other_release(names, rois)
        self.tell(self.members.plate.notices)

    def _measure(self, config: Config) -> None:
        """The noise that a plate's fields share, and the first image's job."""
        first, plate = self.numbers[0], PlateNoise.measure(self.members.source, config)
        self.members = members = replace(self.members, config=config, rois=self.survey.rois, plate=plate, measured={})
        with gathered_notices(), naming(self.series.names[first]):
            image = members.open(first)
            members.measured[first] = members.measure(image)
            self.first = members.job(image, members.measured[first])

    def _adopt_other_release(self, names: list[str], rois: list[Roi | None]) -> None:
        """If the output holds another release's work of this command, take its identity and its settings."""
        earlier = earlier_record(self.container.path, self.overwrite)
        if not earlier or not compat.other_release(earlier) or not difference(earlier, self.record):
            return
        # The digest cannot be made again: it covers the first image's numbers, which may never have been stored.
        record = self.record | {"settings_digest": earlier.get("settings_digest")}
        if difference(earlier, record) or ("digest" in earlier and not self._has_regions(rois)):
            return
        digest = partial(container_settings_digest, self.first, names=names, rois=rois)
        if config := compat.container_config(self.members.config, self.container.path, earlier, self.first, digest):
            self.record = record
            if "digest" not in earlier:
                self._measure(config)

    def _has_regions(self, rois: list[Roi | None]) -> bool:
        """Whether the finished output has these. Its own record states only the first image's."""
        records = (self._published.get(self.series.key(number)) for number in self.numbers)
        return all(not own or own.get("roi") == (roi and list(roi)) for own, roi in zip(records, rois, strict=True))

    def _compute(self, executor: Executor, earlier: Journal | None, action: Action) -> None:
        folder, members, container = self.folder, self.members, self.container
        kinds: dict[int, Kind] = {}
        for kind, number, count in first_of_each(self.survey.kinds):
            with naming(self.series.names[number]):
                kinds[kind] = plan_kind(members, number, count, self._writer, executor.machine)
                self._check(kinds[kind])
        if earlier is None:
            large = max(kinds.values(), key=lambda kind: kind.writer.info.nbytes)
            check_disk(large.job, large.plan, large.writer, self.survey.output_bytes, folder)
        seconds = sum(kind.seconds(executor.machine) for kind in kinds.values())
        resuming = earlier is not None and action == "resume"
        needs = worker_requirements(self.first, run_record(self.first, None), folder.lease.file)
        # One pass, as the journal sees it, means that the run as a whole needs no scratch folder.
        layout = Layout((), (0,), None, ())
        with self._working(executor, needs, earlier, resuming, layout, seconds) as (journal, requirements):
            result = folder.result(journal) if container.direct else None
            self.places = Places(
                folder.output, folder.home / MEMBERS, folder.scratch(journal), result, folder.lease.file
            )
            runner = ContainedImages(members, container, self.places, self.budget)
            each = {number: kinds[kind] for number, kind in self.survey.kinds.items()}
            begun = self.places.begun() if resuming else {}
            try:
                self.outcomes = run_members(runner, each, executor, requirements, self.progress, self.tell, begun)
            except InputError:
                # An image whose files have gone, or were replaced, looks corrupt.
                self._confirm_input(finished=False)
                raise
            self._confirm_input(finished=True)
        # Nothing else reads a zarr's chunks before it is published.
        for place, size in (outcome.stored for outcome in self.outcomes.values()):
            if result and size is not None and stored_bytes(result / place) != size:
                raise RunError(f"Files of {result / place} were lost or damaged after they had been written.")

    def _check(self, kind: Kind) -> None:
        preflight.check_memory(kind.job, kind.plan, kind.writer, self.budget)
        # A task's passes are its own, so they may be on its own disk.
        if not (kind.whole and self.container.direct):
            preflight.check_work_dir(kind.job, kind.plan, self.folder)
        if (needed := PROCESS_BYTES + self.container.finish_bytes()) > self.budget and self.container.finish_bytes():
            raise ConfigError(
                f"Writing this format needs {format_bytes(needed)} of memory, but execution.memory allows "
                f"{format_bytes(self.budget)}. Raise it with --memory, or write an .ome.zarr."
            )

    def _confirm_input(self, finished: bool) -> None:
        """Each image watches its own files while it is under way. This is for those that came before or after."""
        if not is_unchanged(self.members, self.survey, self._digest_read if finished else None):
            raise InputChangedError(
                f"The input {self.first.image.info.name} changed during the run: the files of one of its images were "
                "modified or removed. Nothing was published."
            )

    def _digest_read(self, number: int) -> str:
        return str(json.loads(self.outcomes[number].record)["input"]["digest"])

    def _assemble(self) -> dict[str, int]:
        assert self.journal
        container, result = self.container, self.folder.result(self.journal)
        members = ((one.series, json.loads(one.record)) for one in map(self.outcomes.__getitem__, self.numbers))
        record = finished_container_record(self.journal.record, members)
        memory = max(min(4 * ASSEMBLY_BYTES[1], self.budget - PROCESS_BYTES), container.finish_bytes())
        if not container.direct:
            log.info("Assembling %s.", self.folder.output.name)
            result.parent.make()
        try:
            images = _FinishedImages(self)
            container.finish(images, result.path, record, worker_count(self.execution), memory, logged("Assembling"))
            if "sha256" in record["output"]:
                seal(result.path)
        except BaseException:
            if not container.direct:
                # Half a file is of no use, and may be what fills the disk.
                result.remove()
            raise
        summaries = [outcome.summary for outcome in self.outcomes.values()]
        return {key: sum(summary[key] for summary in summaries) for key in ("tiles_computed", "tiles_reused")}

    def finished(self, number: int) -> FinishedImage:
        container, outcome = self.container, self.outcomes[number]
        with gathered_notices():
            image = self.members.open(number)
            writer = container.writer(image, self.members.region(image), self.members.settings(number).write)
        location = self.places.levels(number, container.place(image) if container.direct else "")
        levels = writer.levels(location.path, outcome.chunks)
        return FinishedImage(number, self.series.names[number], image, writer, levels, json.loads(outcome.record))

    @cached_property
    def _published(self) -> dict[Any, dict[str, Any]]:
        """The config and the region of each image of a finished output, by its series in the input."""
        output = open_image_set(self.container.path, ImageOptions(series=0))

        def record_of(position: int) -> dict[str, Any]:
            with gathered_notices(), suppress(Error):
                record = output.open(position).info.record or {}
                return {key: record[key] for key in record.keys() & {"config", "roi"}}
            return {}

        found = in_order(record_of, range(len(self.numbers)), output.request.file.threads(0))
        return {record.get("config", {}).get("image", {}).get("series"): record for record in found}

    def recorded(self) -> list[dict[str, Any]]:
        """The summaries of the images of an output that was finished before, with the configs in their records."""
        configs = {series: record.get("config", {}) for series, record in self._published.items()}
        common: dict[str, Any] = {
            "input": self.first.image.info.name,
            "output": self.container.name,
            "findings": [],
            "notices": [],
            "tiles_computed": 0,
            "tiles_reused": 0,
            "up_to_date": True,
            "seconds": 0.0,
        }
        return [
            common | {"series": self.series.names[number], "config": configs.get(self.series.key(number), {})}
            for number in self.numbers
        ]


class _FinishedImages(Sequence[FinishedImage]):
    """Opens each image when it is asked for, so that a thousand take no more memory than one."""

    def __init__(self, run: _ContainerRun) -> None:
        self.run = run

    def __len__(self) -> int:
        return len(self.run.numbers)

    def __getitem__(self, index: Any) -> Any:
        chosen = self.run.numbers[index]
        return list(map(self.run.finished, chosen)) if isinstance(chosen, list) else self.run.finished(chosen)
