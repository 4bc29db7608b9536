"""The journal's log, to which a run adds a line for each stored tile."""

import json
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from anisotile.storage.local import open_file
from anisotile.storage.location import Location

#: A file of the log is read whole. An object store cannot append, so there it is also written whole.
_LOCAL_BYTES, _REMOTE_BYTES = 2**24, 2**16


class LineLog:
    """JSON values in files that only grow, so that an entry costs the same however many came before it.

    Each line has its own checksum, and one that fails it is skipped. So nothing here is forced to the disk.
    """

    def __init__(self, folder: Location, run: str) -> None:
        self.folder = folder
        # Seeded with the run's name, so that the lines of no other run pass.
        self._seed = zlib.crc32(run.encode())
        self._file: Location | None = None
        self._content = b""
        self._size = 0

    def append(self, entries: Iterable[Any]) -> None:
        if not (lines := self._encode(entries)):
            return
        if self._file is None or self._size > (_REMOTE_BYTES if self.folder.remote else _LOCAL_BYTES):
            self.folder.make()
            self._file, self._content, self._size = self.folder / f"{max(self._numbers(), default=0) + 1}", b"", 0
        self._size += len(lines)
        if self.folder.remote:
            self._content += lines
            self._file.write(self._content)
        else:
            with open_file(self._file.path, "ab") as stream:
                stream.write(lines)

    def __iter__(self) -> Iterator[Any]:
        """The sound entries, the latest last."""
        for number in self._numbers():
            yield from self._entries(self.folder / str(number))

    def exists(self) -> bool:
        return bool(self._numbers())

    def keep(self, wanted: Callable[[Any], bool]) -> None:
        """Drop the other entries."""
        self._file = None
        for file in (self.folder / str(number) for number in self._numbers()):
            file.write(self._encode(filter(wanted, self._entries(file))))

    def _numbers(self) -> list[int]:
        return sorted(int(name) for name in self.folder.names() if name.isdecimal())

    def _entries(self, file: Location) -> Iterator[Any]:
        lines = (file.read_if_present() or b"").split(b"\n")
        return (json.loads(line[9:]) for line in lines if line[:9] == self._prefix(line[9:]))

    def _encode(self, entries: Iterable[Any]) -> bytes:
        texts = (json.dumps(entry, separators=(",", ":")).encode() for entry in entries)
        # The break comes first, so that a line that was cut short by a full disk does not take the next with it.
        return b"".join(b"\n" + self._prefix(text) + text for text in texts)

    def _prefix(self, text: bytes) -> bytes:
        return b"%08x " % zlib.crc32(text, self._seed)


class HeldLines(LineLog):
    """A log in memory, for work that is too brief to be resumed half done."""

    def __init__(self, entries: Iterable[Any] = ()) -> None:
        self.entries = list(entries)

    def append(self, entries: Iterable[Any]) -> None:
        self.entries += entries

    def __iter__(self) -> Iterator[Any]:
        return iter(self.entries)

    def exists(self) -> bool:
        return bool(self.entries)

    def keep(self, wanted: Callable[[Any], bool]) -> None:
        self.entries = list(filter(wanted, self.entries))
