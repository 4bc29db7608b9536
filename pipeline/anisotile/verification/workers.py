"""Calls a function on items: on an executor's workers, or inside one task."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from anisotile.runtime.executor import Executor
from anisotile.runtime.machine import PROCESS_BYTES
from anisotile.runtime.tasks import Requirements, TaskContext

Item = TypeVar("Item")
T = TypeVar("T")


@dataclass(frozen=True)
class Readers:
    """With no executor, the calling thread does the work."""

    #: What the calls that one process makes at once may hold together.
    memory: int
    executor: Executor | None = None
    requirements: Requirements = field(default_factory=Requirements)

    @classmethod
    def of(cls, executor: Executor, requirements: Requirements) -> "Readers":
        return cls(executor.machine.memory - PROCESS_BYTES, executor, requirements)

    def inline(self, memory: int) -> "Readers":
        return replace(self, memory=min(memory, self.memory), executor=None)

    def each(
        self, function: Callable[[Item], T], items: Iterable[Item], size: int, take: Callable[[Item, T], None]
    ) -> None:
        """Give `take` each result, in any order. A call holds up to `size` bytes."""
        if self.executor is None:
            for item in items:
                take(item, function(item))
            return

        def take_all(results: list[tuple[Item, T]]) -> None:
            for result in results:
                take(*result)

        task = _Calls(function, max(min(self.executor.machine.threads, self.memory // size), 1))
        self.executor.map(task, items, self.requirements, take_all)


@dataclass(frozen=True)
class _Calls(Generic[Item, T]):
    function: Callable[[Item], T]
    threads: int

    def run(self, item: Item, _context: TaskContext[tuple[Item, T]], /) -> list[tuple[Item, T]]:
        return [(item, self.function(item))]
