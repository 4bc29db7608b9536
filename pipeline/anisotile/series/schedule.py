"""Shares a file's images among the workers: each small one goes whole to one, and a large one is tiled over all."""

import logging
import os
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

from anisotile.errors import Notice, gathered_notices, log
from anisotile.execute.events import Listener, run_phase
from anisotile.execute.executors.base import Executor, WorkerRequirements
from anisotile.execute.executors.inline import InlineExecutor
from anisotile.execute.planning import plan_job
from anisotile.execute.tasks import StoredTile, TaskContext
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.image import KEEP_BYTES
from anisotile.formats.base.writer import Writer
from anisotile.images.base import Region
from anisotile.plan.files import Plan
from anisotile.plan.regions import Shape
from anisotile.resolve.job import Job
from anisotile.runtime.machine import PROCESS_BYTES, Machine
from anisotile.series.members import Members, Teller, WriterOf
from anisotile.storage.remote import aws_settings, using_aws_settings

#: An image that takes one worker longer is too much to lose in an interruption. A quicker one is not worth sharing.
_LONGEST_SECONDS, _SHORTEST_SECONDS = 30, 0.5
#: What a thread needs to measure an image's noise.
_MEASURING_BYTES = 60_000_000


@dataclass(frozen=True)
class Outcome:
    """What became of an image."""

    #: Its entry in the run's summary.
    summary: dict[str, Any]
    #: For assembling a container: the image's run record as JSON, its chunks, and its series in the output.
    record: str = ""
    chunks: Shape = ()
    series: int | str = 0
    #: Its place in the container and, if that is on a disk, the size of its files there.
    stored: tuple[str, int | None] = ("", None)
    notices: tuple[Notice, ...] = ()


class TooLargeError(Exception):
    """An image needs more memory than one worker has, though others of its kind do not."""


class MemberRunner(ABC):
    """Takes one image through to its output. It is sent to the workers."""

    members: Members

    @abstractmethod
    def run(self, number: int, executor: Executor, progress: Progress) -> Outcome:
        """With an `InlineExecutor`, it is within a task, and may raise `TooLargeError`."""


@dataclass(frozen=True)
class Kind:
    """The first of the images that have one shape, type and region, and how they are run."""

    job: Job
    writer: Writer
    plan: Plan
    count: int
    #: Whether each goes whole to one worker.
    whole: bool

    def seconds(self, machine: Machine) -> float:
        """Roughly, for all of them."""
        if not self.whole:
            return self.count * self.plan.seconds
        return -(-self.count // (machine.processes * worker_share(machine)[0])) * self.plan.seconds

    @property
    def thread_bytes(self) -> int:
        """What a worker holds while it has one of them whole."""
        return max(self.plan.process_bytes - PROCESS_BYTES, _MEASURING_BYTES) + _kept_bytes(self.job)


def _kept_bytes(job: Job) -> int:
    """A small image is decoded once, and stays in memory."""
    return min(job.image.info.nbytes, KEEP_BYTES)


def worker_share(machine: Machine) -> tuple[int, Machine]:
    """How many images a process works on at once, and the machine that each of them has."""
    room = machine.memory - PROCESS_BYTES
    threads = max(min(machine.threads, room // (_MEASURING_BYTES + KEEP_BYTES)), 1)
    return threads, Machine(1, 1, PROCESS_BYTES + room // threads)


def plan_kind(members: Members, number: int, count: int, writer_of: WriterOf, machine: Machine) -> Kind:
    """Plan the image as the first of `count` like it. Its measurement is kept in `members`."""
    with gathered_notices():
        image = members.open(number)
        members.measured[number] = members.measure(image)
        job, region = members.job(image, members.measured[number]), members.region(image)
        writer = writer_of(image, region, job.config)
    share = worker_share(machine)[1]
    plan = plan_job(job, region, writer, share)
    fits = max(plan.process_bytes, PROCESS_BYTES + writer.finish_bytes()) + _kept_bytes(job) <= share.memory
    # With few images, the workers that get none would stand idle.
    even = plan.seconds < _SHORTEST_SECONDS or count >= 3 * machine.workers or machine.workers == 1
    whole = fits and even and plan.seconds < _LONGEST_SECONDS
    # Reopened, so that the pixels which were read are let go.
    image.reopen()
    return Kind(job, writer, plan if whole else plan_job(job, region, writer, machine), count, whole)


def first_of_each(kinds: dict[int, int]) -> Iterator[tuple[int, int, int]]:
    """Each kind, with the number of its first image and how many it has."""
    counts, firsts = Counter(kinds.values()), {kind: number for number, kind in reversed(kinds.items())}
    return ((kind, firsts[kind], count) for kind, count in counts.items())


def run_members(
    runner: MemberRunner,
    kinds: dict[int, Kind],
    executor: Executor,
    requirements: WorkerRequirements,
    progress: Progress,
    tell: Teller,
    earlier: Mapping[int, bool] | None = None,
) -> dict[int, Outcome]:
    """Run the images with these numbers and kinds.

    `earlier` has those that an earlier attempt began: True if one worker took it, and so finished it.
    """
    earlier = earlier or {}
    tally = _Tally({number: kind.plan.tiles for number, kind in kinds.items()}, progress, tell)
    whole = [number for number, kind in kinds.items() if earlier.get(number, kind.whole)]
    tally.start([number for number in whole if number in earlier])
    if whole:
        work = _WholeImages(runner, *worker_share(executor.machine), aws_settings())
        batches: Iterator[list[Region]] = ([(slice(number, number + 1),)] for number in whole)
        run_phase(executor, executor.start(work, requirements), batches, [tally])
    for position, number in enumerate(kinds, 1):
        if number not in tally.outcomes:
            log.info("Image %d of %d.", position, len(kinds))
            tally.add(number, _timed(runner, number, executor, tally.within(number)))
    return {number: tally.outcomes[number] for number in kinds}


def _timed(runner: MemberRunner, number: int, executor: Executor, progress: Progress) -> Outcome:
    start = time.perf_counter()
    with gathered_notices() as notices:
        outcome = runner.run(number, executor, progress)
    summary = outcome.summary | {"seconds": time.perf_counter() - start, "notices": [one.text for one in notices]}
    return replace(outcome, summary=summary, notices=tuple(notices))


@dataclass(frozen=True)
class _Ended(StoredTile):
    """The result of a task. Its region holds the image's number."""

    #: None if the image has to be shared among the workers after all.
    outcome: Outcome | None = None


@dataclass(frozen=True)
class _WholeImages:
    runner: MemberRunner
    threads: int
    machine: Machine
    #: The client's, for the outputs and maps that the task opens by their names.
    aws: dict[str, Any]

    def run(self, regions: list[Region], context: TaskContext) -> list[StoredTile]:
        (region,) = regions
        try:
            with _no_remarks(), using_aws_settings(self.aws):
                executor = InlineExecutor(self.machine, context)
                outcome = _timed(self.runner, region[0].start, executor, lambda done, total: context.check())
        except TooLargeError:
            return [_Ended(region, ())]
        return [_Ended(region, (), outcome=outcome)]


@dataclass
class _Tally(Listener):
    """Collects the outcomes, and counts the tiles of all the images on one bar."""

    tiles: dict[int, int]
    progress: Progress
    tell: Teller
    outcomes: dict[int, Outcome] = field(default_factory=dict)

    def start(self, finished: list[int]) -> None:
        self.total, self.done = sum(self.tiles.values()), sum(self.tiles[number] for number in finished)
        self.tiles |= dict.fromkeys(finished, 0)
        if finished:
            log.info(
                "Resuming: %s of %s images are finished, and are checked.", f"{len(finished):,}", f"{len(self.tiles):,}"
            )
        self.progress(self.done, self.total)

    def on_stored(self, tiles: list[StoredTile]) -> None:
        for tile in tiles:
            if isinstance(tile, _Ended) and tile.outcome:
                self.add(tile.region[0].start, tile.outcome)

    def add(self, number: int, outcome: Outcome) -> None:
        self.outcomes[number] = outcome
        self.tell(outcome.notices, outcome.summary["series"])
        self.done += self.tiles[number]
        self.progress(self.done, self.total)

    def within(self, number: int) -> Progress:
        """For an image that is tiled. It may have other tiles than the first of its kind."""
        return lambda done, total: self.progress(self.done + self.tiles[number] * done // total, self.total)


_within_task = ContextVar("within_task", default=False)
_PACKAGE = os.path.dirname(os.path.dirname(__file__))
log.addFilter(
    lambda record: record.levelno > logging.INFO or not (_within_task.get() and record.pathname.startswith(_PACKAGE))
)


@contextmanager
def _no_remarks() -> Iterator[None]:
    """Leave out what this thread's pipeline says of its progress, which would be said for every image."""
    token = _within_task.set(True)
    try:
        yield
    finally:
        _within_task.reset(token)
