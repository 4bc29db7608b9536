"""The interface between a run and its workers: submit, cancel, and a queue of events."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from queue import SimpleQueue

from anisotile.errors import Error
from anisotile.execute.state.record import own_version
from anisotile.execute.tasks import StoredTile, Work
from anisotile.images.base import Image, Region
from anisotile.runtime.machine import Machine
from anisotile.storage.location import Location


@dataclass(frozen=True)
class TaskEnd:
    """A task has returned the tiles that it stored, or has failed."""

    tiles: list[StoredTile]
    error: BaseException | None = None


Events = SimpleQueue[StoredTile | TaskEnd]


@dataclass(frozen=True)
class WorkerRequirements:
    """What a worker must have and see to take part in a run."""

    version: str
    #: The input and the maps, each with its fingerprint.
    inputs: tuple[tuple[Image, str], ...]
    #: While this exists, the run goes on. Work that writes nothing has none.
    lease: Location | None
    #: A file in each folder that workers write to.
    markers: tuple[Location, ...] = ()

    def unmet(self) -> str | None:
        """What this process lacks, in words that follow a worker's name."""
        if own_version() != self.version:
            return f"has anisotile {own_version()}, not {self.version}"
        for image, fingerprint in self.inputs:
            try:
                if image.fingerprint() != fingerprint:
                    return f"sees another image at {image.info.name}"
            except (OSError, Error) as error:
                return f"cannot read {image.info.name} ({error})"
        files = filter(None, (self.lease, *self.markers))
        return next((f"does not see {file}" for file in files if not file.exists()), None)


class Executor(ABC):
    """Runs the tasks of one phase at a time, from `start` to `cancel`."""

    machine: Machine

    def check_workers(self, requirements: WorkerRequirements) -> None:  # noqa: B027
        """Refuse the run unless every worker meets the requirements."""

    @abstractmethod
    def start(self, phase: Work, requirements: WorkerRequirements) -> Events:
        """Begin a phase, and return the queue on which its events arrive."""

    @abstractmethod
    def capacity(self) -> int:
        """How many tasks should be running or waiting now. Raises if the workers are gone for good."""

    @abstractmethod
    def submit(self, tiles: list[Region]) -> None:
        """Have `run_batch` called on a worker. A `TaskEnd` follows."""

    @abstractmethod
    def cancel(self) -> None:
        """End the phase. Tasks that have not ended are dropped, without waiting for long."""
