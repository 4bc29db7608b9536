"""Feeds a task's items to the workers, and hands the results to the client."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeVar

from anisotile.errors import Error, RunError
from anisotile.runtime.machine import Machine
from anisotile.runtime.tasks import Requirements, Task

Item = TypeVar("Item")
Result = TypeVar("Result")

_POLL_SECONDS = 0.1
#: Each result is handed on at once, unless that would take more than this share of the time.
_HANDLING_SHARE = 0.1


class Event(NamedTuple):
    """News from the work on one item."""

    results: list[Any]
    ended: bool = False
    error: BaseException | None = None


class Executor(ABC):
    """Runs one task at a time, on many items."""

    machine: Machine

    def check_workers(self, requirements: Requirements) -> None:  # noqa: B027
        """Refuse the run unless every worker meets the requirements."""

    def ask_each(self, question: Callable[[], Result]) -> list[Result]:
        """The answer of each of the workers' processes that gives one."""
        return [question()]

    @abstractmethod
    def map(
        self,
        task: Task[Item, Result],
        items: Iterable[Item],
        requirements: Requirements,
        on_results: Callable[[list[Result]], Any],
        on_abort: Callable[[list[Result]], Any] = lambda results: None,
    ) -> None:
        """Run the task on every item, and give each result once to `on_results`, in this thread.

        After an error or an interruption, `on_abort` gets the results that had come since the last call.
        """


class QueueExecutor(Executor):
    """Its workers put their events on a queue."""

    @abstractmethod
    def _start(self, task: Task[Any, Any], requirements: Requirements, events: SimpleQueue[Event]) -> None: ...

    @abstractmethod
    def _capacity(self) -> int:
        """How many items should be running or waiting now. Raises if the workers are gone for good."""

    @abstractmethod
    def _submit(self, item: Any) -> None: ...

    @abstractmethod
    def _cancel(self) -> None:
        """Drop the items that have not ended, without waiting for long."""

    def map(
        self,
        task: Task[Item, Result],
        items: Iterable[Item],
        requirements: Requirements,
        on_results: Callable[[list[Result]], Any],
        on_abort: Callable[[list[Result]], Any] = lambda results: None,
    ) -> None:
        events, remaining = SimpleQueue[Event](), iter(items)
        news: list[Result] = []
        running, due = 0, 0.0
        self._start(task, requirements, events)
        try:
            while True:
                for _, item in zip(range(self._capacity() - running), remaining, strict=False):
                    self._submit(item)
                    running += 1
                start = time.monotonic()
                if news and (start >= due or not running):
                    on_results(news)
                    news, due = [], start + min((time.monotonic() - start) / _HANDLING_SHARE, 1.0)
                if not running:
                    break
                for event in _arrivals(events, _POLL_SECONDS):
                    news += event.results
                    running -= event.ended
                    _raise(event.error)
        except BaseException:
            try:
                self._cancel()
            finally:
                on_abort(news + [result for event in _arrivals(events, 0) for result in event.results])
            raise
        self._cancel()


def _arrivals(events: SimpleQueue[Event], seconds: float) -> Iterator[Event]:
    with suppress(Empty):
        yield events.get(timeout=seconds)
    for _ in range(events.qsize()):
        yield events.get()


def _raise(error: BaseException | None) -> None:
    if isinstance(error, Error | OSError | KeyboardInterrupt):
        raise error
    if error is not None:
        raise RunError(f"A worker failed: {type(error).__name__}: {error}") from error
