"""Plans the images of a run, one of each kind, and decides which go whole to a worker."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from anisotile.errors import gathered_notices
from anisotile.formats.base.image import KEEP_BYTES
from anisotile.formats.base.writer import Writer
from anisotile.images.base import Region
from anisotile.plan.files import Plan
from anisotile.resolve.job import Job
from anisotile.resolve.plates import Measurement
from anisotile.runs.items import Item, Output, blaming
from anisotile.runs.workload import plan_job
from anisotile.runtime.machine import PROCESS_BYTES, Machine

#: Work that takes one worker longer is too much to lose in an interruption. Quicker work is not worth tiling.
_LONGEST_SECONDS, _SHORTEST_SECONDS = 30, 0.5
#: What a thread needs to measure an image's noise.
_MEASURING_BYTES = 60_000_000


def worker_share(machine: Machine) -> tuple[int, Machine]:
    """How many images a process works on at once, and the machine that each of them has."""
    room = machine.memory - PROCESS_BYTES
    threads = max(min(machine.threads, room // (_MEASURING_BYTES + KEEP_BYTES)), 1)
    return threads, Machine(1, 1, PROCESS_BYTES + room // threads)


@dataclass(eq=False)
class Kind:
    """The first of the images that have one shape, type and region."""

    job: Job
    region: Region
    writer: Writer
    machine: Machine

    def __post_init__(self) -> None:
        share = worker_share(self.machine)[1]
        #: For one worker.
        self.alone = plan_job(self.job, self.region, self.writer, share)
        # A small image is decoded once, and stays in memory.
        kept = min(self.job.image.info.nbytes, KEEP_BYTES)
        self.fits = max(self.alone.process_bytes, PROCESS_BYTES + self.writer.finish_bytes()) + kept <= share.memory
        #: What a worker holds while it has one of them whole.
        self.thread_bytes = max(self.alone.process_bytes - PROCESS_BYTES, _MEASURING_BYTES) + kept

    @cached_property
    def tiled(self) -> Plan:
        return plan_job(self.job, self.region, self.writer, self.machine)

    def plan(self, whole: bool) -> Plan:
        return self.alone if whole else self.tiled


class Kinds:
    """The noise is measured for the first of the images that are alike, and stands in for the others in their plans."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self._kinds: dict[Hashable, Kind] = {}
        self._measurements: dict[Hashable, Measurement] = {}

    def of(self, output: Output, item: Item) -> Kind:
        if item.kind not in self._kinds:
            with gathered_notices():
                image = item.open()
                if item.likeness not in self._measurements:
                    self._measurements[item.likeness] = item.measure(image)
                    item.measured = self._measurements[item.likeness] if output.container else None
                job = item.job(image, self._measurements[item.likeness])
                self._kinds[item.kind] = Kind(job, item.region(image), output.writer(item, image), self.machine)
            # So that the pixels which were read are let go.
            image.reopen()
        return self._kinds[item.kind]

    def of_container(self, output: Output) -> list[Kind]:
        """That of each image. An error says which it is about."""
        kinds = []
        for item in output.items:
            with blaming(item, len(output.items) > 1):
                kinds.append(self.of(output, item))
        return kinds


class Allotment(NamedTuple):
    """How a piece of work is done."""

    #: Whether it goes whole to one worker.
    whole: bool
    tiles: int
    #: Roughly, its part of the run's time.
    seconds: float
    #: The kind of its first image, if it could be planned.
    kind: Kind | None = None
    #: Whether an earlier attempt has done it, so that it is only checked.
    finished: bool = False


def allot(pieces: Sequence[Sequence[Kind]], machine: Machine) -> list[Allotment]:
    """From the kinds of each piece's images."""
    seconds = [sum(kind.alone.seconds for kind in kinds) for kinds in pieces]
    small = [
        time < _LONGEST_SECONDS and all(k.fits for k in kinds) for kinds, time in zip(pieces, seconds, strict=True)
    ]
    # With few pieces, the workers that get none would stand idle.
    many = sum(small) >= 3 * machine.workers or machine.workers == 1
    at_once = min(machine.processes * worker_share(machine)[0], sum(small))
    allotments = []
    for kinds, time, is_small in zip(pieces, seconds, small, strict=True):
        whole = is_small and (many or time < _SHORTEST_SECONDS)
        plans = [kind.plan(whole) for kind in kinds]
        elapsed = time / at_once if whole else sum(plan.seconds for plan in plans)
        allotments.append(Allotment(whole, sum(plan.tiles for plan in plans), elapsed, kinds[0]))
    return allotments
