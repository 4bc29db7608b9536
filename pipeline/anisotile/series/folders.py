"""Where an image of a container keeps its unfinished work, within that of the container."""

import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from anisotile.execute.state.chunklog import ChunkLog, LineLog
from anisotile.execute.state.journal import Journal
from anisotile.execute.state.lease import Lease
from anisotile.execute.state.workdir import WorkFolder, read_journal
from anisotile.execute.tasks import TaskContext
from anisotile.storage.location import Location

_SUFFIX = ".log"


@dataclass(frozen=True)
class Places:
    """The folders of a container's run."""

    output: Location
    #: For the images' journals.
    journals: Location
    scratch: Location
    #: The container being made, if its images go straight into it.
    result: Location | None
    lease: Location

    def begun(self) -> dict[int, bool]:
        """The images that have a journal, and whether it is that of a `SmallFolder`."""
        stems = {name: name.removesuffix(_SUFFIX) for name in sorted(self.journals.names())}
        return {int(stem): stem != name for name, stem in stems.items() if stem.isdecimal()}

    def levels(self, number: int, place: str) -> Location:
        return self.scratch / f"{number}/levels" if self.result is None else self.result / place


def stored_bytes(folder: Location) -> int | None:
    """The size of all the files in a local folder."""
    if folder.remote:
        return None
    return sum(
        os.path.getsize(os.path.join(path, name))
        for path, _, names in os.walk(folder.path)
        for name in names
        if not _is_hidden(name)
    )


def _is_hidden(name: str) -> bool:
    """File managers leave such files in the folders that they show."""
    return name.startswith(".") and not name.startswith(".z")


class _HeldLease(Lease):
    """The container's lease, as far as its images need it."""

    def __init__(self, context: TaskContext) -> None:
        self.context = context

    def check(self) -> None:
        self.context.check()


class MemberFolder(WorkFolder):
    """For an image that is tiled over the workers. It has a journal and a log of its own, as a lone image has."""

    def __init__(self, places: Places, number: int, place: str, context: TaskContext) -> None:
        self.places, self.number, self.place = places, number, place
        self.output, self.direct, self.sidecars = places.output, places.result is not None, ()
        self.home, self.lease, self.work_dir = places.journals / str(number), _HeldLease(context), None
        self._created = []

    def scratch(self, journal: Journal) -> Location:
        return self.places.scratch / str(self.number)

    def result(self, journal: Journal) -> Location:
        return self.places.levels(self.number, self.place)

    def earlier(self) -> Journal | None:
        return read_journal(self.home)

    def take_up(self, journal: Journal, durable: bool) -> None:
        self.home.make()
        super().take_up(journal, durable)

    def empty(self) -> None:
        """Remove what an earlier attempt has left, whose chunks may be of another shape. The journals go first."""
        self.lease.check()
        places = self.places
        for folder in (self.home + _SUFFIX, self.home, places.scratch / str(self.number)):
            folder.remove()
        if self.direct:
            places.levels(self.number, self.place).remove()

    def close(self, journal: Journal, notes: Any) -> None:
        """The image is finished."""
        for marker in self.markers(journal):
            marker.remove()


class SmallFolder(MemberFolder):
    """For an image that one task takes from start to end. Its journal and log are one file, written at the end."""

    #: What `close` was given in the earlier attempt.
    notes: Any = None

    def __init__(self, places: Places, number: int, place: str, context: TaskContext) -> None:
        super().__init__(places, number, place, context)
        self._lines = _HeldLines()

    def earlier(self) -> Journal | None:
        content = (self.home + _SUFFIX).read_if_present() or b""
        if content[:9] != b"%08x " % zlib.crc32(content[9:]):
            return None
        journal, self._lines.entries, self.notes = json.loads(content[9:])
        return Journal.decode(journal.encode())

    def log(self, journal: Journal) -> ChunkLog:
        return ChunkLog(self._lines)

    def save(self, journal: Journal, durable: bool = False) -> None:
        """Nothing is worth keeping before the end."""

    def take_up(self, journal: Journal, durable: bool) -> None:
        """Nor does another worker have to see its folders."""

    def markers(self, journal: Journal) -> list[Location]:
        return []

    def empty(self) -> None:
        self._lines.entries = []
        super().empty()

    def close(self, journal: Journal, notes: Any) -> None:
        self.lease.check()
        text = json.dumps([journal.encode().decode(), self._lines.entries, notes]).encode()
        (self.home + _SUFFIX).write(b"%08x " % zlib.crc32(text) + text, self.places.journals)


class _HeldLines(LineLog):
    def __init__(self) -> None:
        self.entries: list[Any] = []

    def append(self, entries: Iterable[Any]) -> None:
        self.entries += entries

    def __iter__(self) -> Iterator[Any]:
        return iter(self.entries)

    def exists(self) -> bool:
        return bool(self.entries)

    def keep(self, wanted: Callable[[Any], bool]) -> None:
        self.entries = list(filter(wanted, self.entries))
