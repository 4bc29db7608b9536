"""Reads stored chunks back, and compares them with the checksums from when they were written."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from anisotile.errors import RunError
from anisotile.runtime.executor import Executor
from anisotile.runtime.tasks import Requirements, TaskContext
from anisotile.storage.checksums import joined, stored_checksum
from anisotile.storage.location import Location

T = TypeVar("T")

_CHECKED_TOGETHER = 32


class StoredChunk(NamedTuple):
    files: list[Location]
    #: The `joined` checksum of the files as they were written.
    checksum: int

    @classmethod
    def found(cls, files: list[Location]) -> "StoredChunk":
        """With the checksum that the files have now. They need not be decoded for that."""
        return cls(files, joined(map(stored_checksum, files)))

    def is_intact(self) -> bool:
        try:
            return self.found(self.files) == self
        except OSError:
            return False

    def check(self) -> None:
        if not self.is_intact():
            raise RunError(f"{self.files[0]} was lost or damaged after it had been written.")


def as_chunks(checksums: dict[Location, int]) -> list[StoredChunk]:
    """From the `file_checksum` of each of some files."""
    return [StoredChunk([file], joined([checksum])) for file, checksum in checksums.items()]


def check_chunks(chunks: Iterable[StoredChunk], executor: Executor) -> None:
    """Have the workers read the chunks back. The first that is not intact is raised."""
    executor.map(_CheckChunks(executor.machine.threads), in_groups(chunks), Requirements(), lambda results: None)


@dataclass(frozen=True)
class _CheckChunks:
    threads: int

    def run(self, chunks: list[StoredChunk], context: TaskContext[None]) -> list[None]:
        for chunk in chunks:
            chunk.check()
        return []


def in_groups(chunks: Iterable[T]) -> Iterator[list[T]]:
    """As many as make a task worth sending."""
    remaining = iter(chunks)
    return iter(lambda: list(itertools.islice(remaining, _CHECKED_TOGETHER)), [])
