"""What an executor runs, and what a task may ask of its worker."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from anisotile.errors import Error, RunError
from anisotile.storage.location import Location

Item_contra = TypeVar("Item_contra", contravariant=True)
Result = TypeVar("Result")

_REMOTE_CHECK_SECONDS = 2.0


class Task(Protocol[Item_contra, Result]):
    """A function that workers call on each of many items. It must survive pickling, as must its items and results."""

    @property
    def threads(self) -> int:
        """How many items the memory lets each process work on at once."""

    def run(self, item: Item_contra, context: "TaskContext[Result]", /) -> Iterable[Result]:
        """Work on one item, and return the results that it has not given to `context.report`."""


class Permit:
    """Tells a task whether it may still write: it has not been cancelled, and its run holds the lease."""

    def __init__(self, lease: Location | None, is_wanted: Callable[[], bool] = lambda: True) -> None:
        self.lease, self.cancelled, self._is_wanted = lease, False, is_wanted
        self._trusted_until = 0.0

    def check(self) -> None:
        """Raise if nothing more may be written."""
        if self.lease and time.monotonic() >= self._trusted_until:
            self.cancelled |= not self.lease.exists()
            self._trusted_until = time.monotonic() + _REMOTE_CHECK_SECONDS * self.lease.remote
        if self.cancelled:
            cause = f"The lock {self.lease} is gone: it was deleted, or another run took over."
            raise RunError(cause if self.lease else "The run was cancelled.")

    def confirm(self) -> None:
        """`check`, and also ask the scheduler. A worker that stood still may not have heard that its run has ended."""
        self.cancelled |= not self._is_wanted()
        self.check()


@dataclass(frozen=True)
class TaskContext(Generic[Result]):
    permit: Permit
    #: Sends a result to the client at once, so that it is kept even if the task does not end.
    report: Callable[[Result], Any]


class RequiredInput(NamedTuple):
    name: str
    #: Called on the worker, where it must return `expected`.
    fingerprint: Callable[[], str]
    expected: str


@dataclass(frozen=True)
class Requirements:
    """What a worker must see to take part in a run."""

    inputs: tuple[RequiredInput, ...] = ()
    #: While this exists, the run goes on. Work that writes nothing has none.
    lease: Location | None = None
    #: A file in each folder that workers write to.
    markers: tuple[Location, ...] = ()

    def unmet(self) -> str | None:
        """What this process lacks, in words that follow a worker's name."""
        for name, fingerprint, expected in self.inputs:
            try:
                if fingerprint() != expected:
                    return f"sees another image at {name}"
            except (OSError, Error) as error:
                return f"cannot read {name} ({error})"
        files = filter(None, (self.lease, *self.markers))
        return next((f"does not see {file}" for file in files if not file.exists()), None)
