"""Calls a function on regions: on an executor's workers, or inside one task."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from anisotile.execute.events import Listener, run_phase
from anisotile.execute.executors.base import Executor, WorkerRequirements
from anisotile.execute.tasks import StoredTile, TaskContext
from anisotile.images.base import Region
from anisotile.runtime.machine import PROCESS_BYTES

T = TypeVar("T")


@dataclass(frozen=True)
class Workers:
    """With no executor, the calling thread does the work."""

    #: What the calls that one process makes at once may hold together.
    memory: int
    executor: Executor | None = None
    requirements: WorkerRequirements | None = None

    @classmethod
    def of(cls, executor: Executor, requirements: WorkerRequirements) -> "Workers":
        return cls(executor.machine.memory - PROCESS_BYTES, executor, requirements)

    def inline(self, memory: int) -> "Workers":
        return replace(self, memory=min(memory, self.memory), executor=None, requirements=None)

    def each(
        self, function: Callable[[Region], T], regions: Iterable[Region], size: int, take: Callable[[Region, T], None]
    ) -> None:
        """Give `take` each result, in any order. A call holds up to `size` bytes, and no two regions share a corner."""
        if self.executor is None or self.requirements is None:
            for region in regions:
                take(region, function(region))
            return
        work = _Calls(function, max(min(self.executor.machine.threads, self.memory // size), 1))
        events = self.executor.start(work, self.requirements)
        run_phase(self.executor, events, ([region] for region in regions), [_Taker(take)])


@dataclass(frozen=True)
class _Answer(StoredTile):
    value: Any = None


@dataclass(frozen=True)
class _Calls:
    function: Callable[[Region], Any]
    threads: int

    def run(self, regions: list[Region], _context: TaskContext, /) -> list[StoredTile]:
        return [_Answer(region, (), value=self.function(region)) for region in regions]


class _Taker(Listener):
    def __init__(self, take: Callable[[Region, Any], None]) -> None:
        self.take = take

    def on_stored(self, tiles: list[StoredTile]) -> None:
        for answer in tiles:
            assert isinstance(answer, _Answer)
            self.take(answer.region, answer.value)
