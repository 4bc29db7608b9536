"""A gzipped file as if it were unpacked, with no copy on disk.

One pass finds its size and checks its sums. On the way the decompressor's state is kept at a bounded number of places,
so that a later read starts near its bytes. Each process makes that pass once.

indexed_gzip would take a truncated file for a shorter one, and rapidgzip refuses a file that ends with padding.
"""

import bisect
import threading
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from anisotile.errors import format_bytes, log
from anisotile.storage.location import HEAD_BYTES, Bytes, Damage, Location

SIGNATURE = b"\x1f\x8b\x08"
GZIP = 16 + zlib.MAX_WBITS
#: A checkpoint takes up to 72 kB: zlib's window and tables, and input that it has not yet used.
MAX_CHECKPOINTS, FIRST_SPACING = 512, 2**20
FEED_BYTES, PIECE_BYTES = 2**15, 2**18
#: What is fetched of the packed file at a time, on disk and over a network.
FETCH_BYTES = 2**18, 2**21
#: So many reads can each be continued where they ended.
CURSORS = 16
#: A pass over more packed bytes than this is worth a remark.
SLOW_BYTES = 2**28


@dataclass
class _Cursor:
    """A decompressor that has given `position` bytes, from the packed ones before `offset`."""

    position: int
    offset: int
    state: Any

    def copy(self) -> "_Cursor":
        return replace(self, state=self.state.copy())

    def pieces(self, file: Location, stop: int | None = None) -> Iterator[bytes]:
        """The bytes from here to `stop`, or to the end."""
        fetched, fetched_from = b"", 0
        while stop is None or self.position < stop:
            if not 0 <= self.offset - fetched_from < len(fetched):
                fetched_from = self.offset
                fetched = file.read(self.offset, min(self.offset + FETCH_BYTES[file.remote], file.size))
            feed = fetched[self.offset - fetched_from : self.offset - fetched_from + FEED_BYTES]
            if self.state.eof:
                # Another member may follow, as pigz and bgzip write them, or padding.
                if not feed.startswith(SIGNATURE[:1]):
                    return
                self.state = zlib.decompressobj(GZIP)
            piece = self.state.decompress(feed, PIECE_BYTES if stop is None else min(PIECE_BYTES, stop - self.position))
            if not (feed or piece or self.state.eof):
                raise Damage("its gzip stream ends too soon")
            self.offset += len(feed) - len(self.state.unused_data if self.state.eof else self.state.unconsumed_tail)
            self.position += len(piece)
            yield piece


def unpacked(file: Location) -> Location:
    """The file's content if it is gzipped, and otherwise the file."""
    return Unpacked(file) if file.head.startswith(SIGNATURE) else file


def _start() -> _Cursor:
    return _Cursor(0, 0, zlib.decompressobj(GZIP))


class _Index:
    def __init__(self, file: Location) -> None:
        if file.size > SLOW_BYTES:
            log.info("Reading through %s (%s), since gzip has no index.", file.name, format_bytes(file.size))
        self.file, self.spacing, self.checkpoints = file, FIRST_SPACING, [_start()]
        cursor = _start()
        for _ in cursor.pieces(file):
            if cursor.position >= self.checkpoints[-1].position + self.spacing:
                self.checkpoints.append(cursor.copy())
            if len(self.checkpoints) > MAX_CHECKPOINTS:
                self.checkpoints, self.spacing = self.checkpoints[::2], 2 * self.spacing
        self.size = cursor.position
        self._ends: deque[_Cursor] = deque(maxlen=CURSORS)
        self._lock = threading.Lock()

    def read(self, start: int, stop: int) -> bytes:
        with self._lock:
            checkpoint = self.checkpoints[bisect.bisect(self.checkpoints, start, key=lambda c: c.position) - 1]
            nearer = [end for end in self._ends if checkpoint.position < end.position <= start]
            cursor = max(nearer, key=lambda end: end.position, default=checkpoint).copy()
        deque(cursor.pieces(self.file, start), maxlen=0)
        data = b"".join(cursor.pieces(self.file, stop))
        with self._lock:
            self._ends.append(cursor)
        return data


_indexing = threading.Lock()


@lru_cache(2)
def _index_of(file: Location, stamp: tuple[int, str]) -> _Index:
    """A run opens its input several times."""
    return _Index(file)


class Unpacked(Location):
    """The content of a gzip file. It can only be read."""

    packed = True

    def __init__(self, file: Location) -> None:
        super().__init__(file.path, file.settings)
        self.file = file

    def __reduce__(self) -> tuple[Any, ...]:
        return Unpacked, (self.file,)

    @property
    def stored(self) -> Location:
        return self.file

    @cached_property
    def _index(self) -> _Index:
        with _indexing:
            return _index_of(self.file, self.file.stamp)

    @cached_property
    def stamp(self) -> tuple[int, str]:
        return self._index.size, self.file.stamp[1]

    @cached_property
    def head(self) -> bytes:
        return b"".join(_start().pieces(self.file, HEAD_BYTES))

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        if stop is not None and stop <= start:
            return b""
        first, last = start + self.size * (start < 0), self.size if stop is None else stop
        if first < 0 or last > self.size:
            raise Damage(f"{self.name} ends before byte {stop or -start:,}")
        return self._index.read(first, last)

    def view(self, start: int, stop: int) -> Bytes:
        return self.read(start, stop)

    def threads(self, nbytes: int) -> int:
        return 1

    @property
    def checkpoint_spacing(self) -> int:
        """The distance in bytes between the places at which a read can start."""
        return self._index.spacing
