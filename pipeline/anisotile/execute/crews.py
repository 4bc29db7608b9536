"""What every scheduler has in common, and the one that needs no cluster."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from queue import SimpleQueue

from anisotile.errors import Error, InputError, RunError
from anisotile.execute.places import Place
from anisotile.execute.record import own_version
from anisotile.execute.sweeps import Sweep
from anisotile.images.base import Image, Region
from anisotile.plan.costs import Machine

_STOP_SECONDS = 1.0
_REMOTE_CHECK_SECONDS = 2.0


@dataclass(frozen=True)
class Ended:
    """A batch has ended. All its tiles are stored, unless there is an error."""

    tiles: list[Region]
    error: BaseException | None = None


#: A tile that is stored, or the end of a batch.
Events = SimpleQueue[Region | Ended]


@dataclass(frozen=True)
class Terms:
    """What a worker must find, to be of use to a run."""

    version: str
    #: The input and the maps, each with its fingerprint.
    inputs: tuple[tuple[Image, str], ...]
    #: While this exists, the run goes on.
    lease: Place
    #: A file in each folder that workers write to.
    markers: tuple[Place, ...]

    def verify(self) -> None:
        """Raise an error whose message follows a worker's name."""
        if own_version() != self.version:
            raise InputError(f"has anisotile {own_version()}, not {self.version}")
        for image, fingerprint in self.inputs:
            try:
                same = image.fingerprint() == fingerprint
            except (OSError, Error) as error:
                raise InputError(f"cannot read {image.info.name} ({error})") from error
            if not same:
                raise InputError(f"sees another image at {image.info.name}")
        for file in (self.lease, *self.markers):
            if not file.exists():
                raise InputError(f"does not see {file}")


class LeaseForeman:
    """Lets a worker write for as long as the lease exists."""

    def __init__(self, lease: Place, done: Callable[[Region], None]) -> None:
        self.lease, self.done = lease, done
        self.stopped = False
        self._trusted_until = 0.0

    def check(self) -> None:
        if time.monotonic() >= self._trusted_until:
            self.stopped |= not self.lease.exists()
            self._trusted_until = time.monotonic() + _REMOTE_CHECK_SECONDS * self.lease.remote
        if self.stopped:
            raise RunError(f"The lock {self.lease} is gone: it was deleted, or another run took over.")


class Crew(ABC):
    """The workers, while they are on one sweep."""

    @abstractmethod
    def capacity(self) -> int:
        """How many batches should be under way or waiting now. Raises if the workers are gone for good."""

    @abstractmethod
    def submit(self, tiles: list[Region]) -> None: ...

    @abstractmethod
    def dismiss(self) -> None:
        """Drop the batches that have not ended, without waiting for long."""


class Pool(ABC):
    machine: Machine

    def admit(self, terms: Terms) -> None:  # noqa: B027
        """Refuse the run unless the workers meet the terms."""

    @abstractmethod
    def crew(self, sweep: Sweep, terms: Terms, events: Events) -> Crew: ...


class ThreadPool(Pool):
    def __init__(self, machine: Machine) -> None:
        self.machine = machine

    def crew(self, sweep: Sweep, terms: Terms, events: Events) -> Crew:
        return _Threads(sweep, LeaseForeman(terms.lease, events.put), events)


class _Threads(Crew):
    def __init__(self, sweep: Sweep, foreman: LeaseForeman, events: Events) -> None:
        self.sweep, self.foreman, self.events = sweep, foreman, events
        self.inbox: SimpleQueue[list[Region] | None] = SimpleQueue()
        self.threads: list[threading.Thread] = []

    def capacity(self) -> int:
        return 2 * self.sweep.threads

    def submit(self, tiles: list[Region]) -> None:
        self.inbox.put(tiles)
        if len(self.threads) < self.sweep.threads:
            # A kernel cannot be interrupted, and the process must be able to end without waiting for one.
            thread = threading.Thread(target=self._work, name="anisotile-worker", daemon=True)
            thread.start()
            self.threads.append(thread)

    def dismiss(self) -> None:
        self.foreman.stopped = True
        for _ in range(self.sweep.threads):
            self.inbox.put(None)
        deadline = time.monotonic() + _STOP_SECONDS
        for thread in self.threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _work(self) -> None:
        while (tiles := self.inbox.get()) is not None:
            try:
                self.foreman.check()
                self.sweep.run(tiles, self.foreman)
            except BaseException as error:
                self.events.put(Ended(tiles, error))
            else:
                self.events.put(Ended(tiles))
