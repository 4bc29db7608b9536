"""The images that one run takes from a file: looking them over before it, and the job of each."""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

from anisotile import config as configs
from anisotile.config.schema import Config
from anisotile.errors import Error, InputError, Notice, gathered_notices, log, notice
from anisotile.execute.disk import output_bytes
from anisotile.execute.planning import has_pyramid
from anisotile.formats.assembly.containers import ImageSet
from anisotile.formats.base.writer import Writer
from anisotile.formats.inputs.opening import FileImage
from anisotile.images.base import Region
from anisotile.images.digests.table import region_digest
from anisotile.images.series import SeriesList, few
from anisotile.plan.regions import Roi, roi_region
from anisotile.resolve.job import Job
from anisotile.resolve.plates import Measurement, PlateNoise
from anisotile.storage.threads import in_order

#: Opening an image over a network is all waiting.
_REMOTE_THREADS = 24
Locate = Callable[[FileImage], Roi | None]
WriterOf = Callable[[FileImage, Region, Config], Writer]


@dataclass(frozen=True)
class Members:
    """What any process needs to make the job of an image, given its number in the file."""

    source: ImageSet
    config: Config
    #: Images that go into the output unchanged.
    copied: frozenset[int] = frozenset()
    rois: dict[int, Roi] = field(default_factory=dict)
    plate: PlateNoise = field(default_factory=lambda: PlateNoise({}))
    #: Of the images that were measured in order to plan the run.
    measured: dict[int, Measurement] = field(default_factory=dict)

    def settings(self, number: int) -> Config:
        return self._copying if number in self.copied else self.config

    @cached_property
    def _copying(self) -> Config:
        """No steps, and the image as its file describes it."""
        write = self.config.write.model_copy(update={"dtype": None})
        idle = configs.load({"method": "heat", "schedule": {"iterations": 0}})
        return idle.model_copy(update={"write": write, "execution": self.config.execution})

    def open(self, number: int) -> FileImage:
        source = self.source
        return (replace(source, options=self.settings(number).image) if number in self.copied else source).open(number)

    def measure(self, image: FileImage) -> Measurement:
        number = image.info.series
        return self.measured.get(number) or self.plate.measurement(image, self.settings(number))

    def job(self, image: FileImage, measurement: Measurement) -> Job:
        for one in measurement.notices:
            one.give()
        return measurement.job(image, image.series.key(image.info.series))

    def region(self, image: FileImage) -> Region:
        return roi_region(image.info, self.rois.get(image.info.series))


def summary_of(image: FileImage, job: Job, output: str) -> dict[str, Any]:
    """What a run's summary says of an image, but for its counts."""
    names = {"input": image.info.name, "series": image.series.names[image.info.series], "output": output}
    return {**names, "findings": list(job.findings), "config": job.config.plain()}


@dataclass
class Survey:
    """What is known of the images before any is run."""

    #: The images that can be run, in their order, each with its kind. Those of one kind share a plan.
    kinds: dict[int, int] = field(default_factory=dict)
    rois: dict[int, Roi] = field(default_factory=dict)
    refused: dict[int, Error] = field(default_factory=dict)
    #: Changes when the files of any image do. It takes no pixels, or the client would read the whole input.
    fingerprint: str = ""
    #: The same for the files' `FileState.trace`. None if one of them could change with no trace.
    traces: str | None = None
    output_bytes: int = 0
    #: The paths of the files that the images draw on.
    parts: set[str] = field(default_factory=set)

    def raise_refusals(self, series: SeriesList) -> None:
        for number, error in self.refused.items():
            refuse(error, series, number, list(self.refused) if self.kinds else [])


def refuse(error: Error, series: SeriesList, number: int, dispensable: list[int]) -> NoReturn:
    """Raise an image's error, with the advice to leave out those images."""
    if dispensable:
        refused = few([series.label(number) for number in dispensable])
        error.args = (f"{error} To do without {refused}, list the other images in --series.",)
    with naming(series.names[number]):
        raise error


@dataclass(frozen=True)
class _Sighting:
    kind: Hashable
    roi: Roi | None
    stamp: tuple[str, str | None]
    output_bytes: int
    parts: list[str]
    notices: Iterable[Notice]


def survey(members: Members, numbers: Sequence[int], locate: Locate, writer_of: WriterOf, tell: "Teller") -> Survey:
    """Open each image and make its writer, so that what is refused is refused before the work begins."""

    def look(number: int) -> _Sighting | Error:
        try:
            with gathered_notices() as notices:
                image = members.open(number)
                info, roi = image.info, locate(image)
                writer = writer_of(image, roi_region(info, roi), members.settings(number))
            kind = info.shape, info.axes, info.dtype, info.chunks, roi, number in members.copied
            size = output_bytes(writer.info, has_pyramid(writer))
            return _Sighting(kind, roi, _stamp(image), size, image.parts(), notices)
        except Error as error:
            return error

    found, kinds, stamps = Survey(), dict[Hashable, int](), list[tuple[str, str | None]]()
    for number, seen in zip(numbers, in_order(look, numbers, _threads(members.source)), strict=True):
        if isinstance(seen, Error):
            found.refused[number] = seen
            continue
        found.kinds[number] = kinds.setdefault(seen.kind, len(kinds))
        found.rois |= {number: seen.roi} if seen.roi else {}
        found.output_bytes += seen.output_bytes
        found.parts.update(seen.parts)
        stamps.append(seen.stamp)
        tell(seen.notices)
    found.fingerprint, found.traces = _joined(stamps)
    return found


def is_unchanged(members: Members, found: Survey, digest_read: Callable[[int], str] | None) -> bool:
    """Whether the images are as they were surveyed. Where their files' times cannot prove it, their pixels do."""
    afresh, numbers = replace(members, source=members.source.afresh()), list(found.kinds)

    def opened(number: int) -> FileImage:
        with gathered_notices():
            return afresh.open(number)

    def digest_now(number: int) -> str:
        image = opened(number)
        return region_digest(image, members.region(image))

    try:
        stamps = list(in_order(lambda number: _stamp(opened(number)), numbers, _threads(members.source)))
        fingerprint, traces = _joined(stamps)
        if fingerprint != found.fingerprint or (traces and traces == found.traces) or digest_read is None:
            return fingerprint == found.fingerprint
        log.info("Reading the input again, since the times of its files do not prove that it is unchanged.")
        return all(digest_now(number) == digest_read(number) for number in numbers)
    except InputError:
        return False


def _stamp(image: FileImage) -> tuple[str, str | None]:
    """Hashes of its files' stamps and of their traces."""
    files, traces, blind = hashlib.sha256(image.fingerprint(pixels=False).encode()), hashlib.sha256(), False
    # A fingerprint looks at only some of a large zarr's chunks.
    for state in image.file_states(image.info.whole):
        files.update(repr(state.stamp).encode())
        traces.update(repr(state.trace).encode())
        blind |= state.trace is None
    return files.hexdigest(), None if blind else traces.hexdigest()


def _joined(stamps: Sequence[tuple[str, str | None]]) -> tuple[str, str | None]:
    def hashed(texts: Sequence[str]) -> str:
        return hashlib.sha256("".join(texts).encode()).hexdigest()[:32]

    traces = [trace for _, trace in stamps if trace]
    return hashed([stamp for stamp, _ in stamps]), hashed(traces) if len(traces) == len(stamps) else None


def _threads(source: ImageSet) -> int:
    return _REMOTE_THREADS if source.request.file.remote else 1


class Teller:
    """Gives each of the images' notices once."""

    def __init__(self) -> None:
        self._told: set[Notice] = set()

    def __call__(self, notices: Iterable[Notice], series: str | None = None) -> None:
        for one in notices:
            if one not in self._told:
                self._told.add(one)
                notice(one.code, one.text if series is None else f"Series {series}: {one.text}")


@contextmanager
def naming(series: str) -> Iterator[None]:
    """Make an error say which image it is about."""
    try:
        yield
    except Error as error:
        error.args = (f"Series {series}: {error}",)
        raise
