"""Bytes, on disk or behind a URL."""

import contextlib
import io
import mmap
import os
import uuid
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any
from urllib.parse import unquote

from anisotile.errors import RunError
from anisotile.images.grid import in_order
from anisotile.images.remote import (
    Answer,
    aws_settings,
    filesystem,
    is_remote,
    is_web,
    public_name,
    web_get,
    with_retries,
)

HEAD_BYTES = 2**16
#: What a `Stream` fetches at a time.
BLOCK_BYTES = 2**14
#: Neighbouring ranges are fetched together up to this size.
REQUEST_BYTES = 4 * 2**20
REQUESTS_AT_ONCE = 8
Bytes = bytes | memoryview


class Damage(Exception):
    """A file is truncated or corrupt. The text says how; whoever knows the image's name adds it."""


def local_path(path: str) -> str:
    return unquote(path[7:]) if path.lower().startswith("file://") else os.path.expanduser(path)


class File:
    """A file or folder. It holds nothing open, and takes the AWS settings with it when pickled."""

    def __init__(self, path: str, settings: dict[str, Any] | None = None) -> None:
        self.remote = is_remote(path)
        self.path = path if self.remote else os.path.abspath(local_path(path))
        self.settings = settings or (aws_settings() if self.remote else None)
        self._whole: bytes | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return File, (self.path, self.settings)

    def __truediv__(self, key: str) -> "File":
        return self._extended(f"/{key}") if key else self

    @property
    def parent(self) -> "File":
        base, mark, query = self._parts
        return File(os.path.dirname(base) + mark + query, self.settings)

    def beside(self, suffix: str) -> "File":
        """The file whose name is this one's and then `suffix`."""
        return self._extended(suffix)

    def _extended(self, text: str) -> "File":
        base, mark, query = self._parts
        return File(base + text + mark + query, self.settings)

    @property
    def _parts(self) -> tuple[str, str, str]:
        """The path, and apart from it any query string."""
        base, mark, query = self.path.partition("?") if is_web(self.path) else (self.path, "", "")
        return base.rstrip("/"), mark, query

    @property
    def name(self) -> str:
        return public_name(self.path)

    @cached_property
    def _store(self) -> tuple[Any, str]:
        return filesystem(self.path, self.settings)

    @cached_property
    def stamp(self) -> tuple[int, str]:
        """The size, and the modification time or ETag."""
        if not self.remote:
            status = os.stat(self.path)
            return status.st_size, str(status.st_mtime_ns // 1000)
        fs, key = self._store
        if is_web(self.path):
            return with_retries(lambda: self._ask(0, 1), self.path)[1:]
        found = with_retries(lambda: fs.info(key), self.path)
        if found["type"] == "directory":
            raise IsADirectoryError(self.name)
        return found["size"], str(found.get("ETag") or found.get("etag") or found.get("mtime") or "")

    @property
    def size(self) -> int:
        return self.stamp[0]

    @cached_property
    def head(self) -> bytes:
        """The first bytes, by which a format is recognised."""
        return self.read(0, min(HEAD_BYTES, self.size))

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """All the bytes of a range. A negative start counts from the end."""
        if stop is not None and stop <= start:
            return b""
        if self.remote:
            data = with_retries(lambda: self._fetch(start, stop), self.path)
        else:
            with open(self.path, "rb") as stream:
                size = os.fstat(stream.fileno()).st_size
                first = stream.seek(min(start, size) if start >= 0 else max(0, size + start))
                data = stream.read(max(0, min(size, size if stop is None else stop) - first))
        if len(data) < (-start if stop is None else stop - start):
            raise Damage(f"{os.path.basename(self.name)} ends before byte {stop or -start:,}")
        return data

    def _fetch(self, start: int, stop: int | None) -> bytes:
        fs, key = self._store
        if not is_web(self.path):
            return bytes(fs.cat_file(key, start=start or None, end=stop))
        data = self._ask(start, stop).data if self._whole is None else b""
        return data if self._whole is None else self._whole[start:stop]

    def _ask(self, start: int, stop: int | None) -> Answer:
        answer = web_get(*self._store, start, stop)
        if len(answer.data) == answer.size:
            self._whole = answer.data
        return answer

    def read_if_present(self) -> bytes | None:
        try:
            return self.read()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def read_ranges(self, ranges: Sequence[tuple[int, int]]) -> Iterator[Bytes]:
        """The bytes of each (start, stop), in order, by few requests and in bounded memory."""
        gap = 2**16 if self.remote else 64
        groups: list[list[tuple[int, int]]] = []
        for start, stop in ranges:
            if groups and 0 <= start - groups[-1][-1][1] <= gap and stop - groups[-1][0][0] <= REQUEST_BYTES:
                groups[-1].append((start, stop))
            else:
                groups.append([(start, stop)])

        def fetch(group: list[tuple[int, int]]) -> list[Bytes]:
            first = group[0][0]
            data = self.read(first, group[-1][1])
            if len(group) == 1:
                return [data]
            return [memoryview(data)[start - first : stop - first] for start, stop in group]

        largest = max((stop - start for start, stop in ranges), default=0)
        for parts in in_order(fetch, groups, min(len(groups), self.threads(largest))):
            yield from parts

    def threads(self, nbytes: int) -> int:
        """How many requests of this size to have under way at once."""
        if not self.remote:
            return 1
        return max(1, min(REQUESTS_AT_ONCE, REQUESTS_AT_ONCE * REQUEST_BYTES // max(1, nbytes)))

    def view(self, start: int, stop: int) -> Bytes:
        """Like `read`, but on disk only the pages that are touched cost anything."""
        if self.remote:
            return self.read(start, stop)
        skip = start % mmap.ALLOCATIONGRANULARITY
        with open(self.path, "rb", buffering=0) as stream:
            try:
                pages = mmap.mmap(stream.fileno(), stop - start + skip, access=mmap.ACCESS_READ, offset=start - skip)
            except (OSError, ValueError):
                return self.read(start, stop)
        return memoryview(pages)[skip:]

    def write(self, data: Bytes, staging: "File") -> None:
        """Replace the file atomically. On disk the bytes go first to the folder `staging`."""
        if self.remote:
            fs, key = self._store
            with_retries(lambda: fs.pipe_file(key, bytes(data)), self.path)
            return
        partial = os.path.join(staging.path, uuid.uuid4().hex)
        with writing(self.path):
            try:
                try:
                    _write_and_move(data, partial, self.path)
                except FileNotFoundError:
                    for folder in (staging.path, os.path.dirname(self.path)):
                        os.makedirs(folder, exist_ok=True)
                    _write_and_move(data, partial, self.path)
            except OSError:
                with contextlib.suppress(OSError):
                    os.unlink(partial)
                raise


def _write_and_move(data: Bytes, partial: str, path: str) -> None:
    with open(partial, "wb") as stream:
        stream.write(data)
    os.replace(partial, path)


@contextlib.contextmanager
def writing(path: str) -> Iterator[None]:
    """Report a failure of the disk as ours."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Make room or fix the folder's permissions, then run the same command again."
        ) from error


class Stream(io.RawIOBase):
    """A remote file for a parser that seeks and reads a few bytes at a time."""

    def __init__(self, file: File) -> None:
        self.file = file
        self.position = 0
        self._block = lru_cache(2048)(self._fetch_block)

    def _fetch_block(self, number: int) -> bytes:
        start, stop = number * BLOCK_BYTES, min((number + 1) * BLOCK_BYTES, self.file.size)
        return self.file.head[start:stop] if stop <= HEAD_BYTES else self.file.read(start, stop)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = offset + (0, self.position, self.file.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        start, stop = self.position, min(self.position + len(target), self.file.size)
        if stop <= start:
            return 0
        if stop - start > 2 * BLOCK_BYTES:
            data = self.file.read(start, stop)
        else:
            blocks = map(self._block, range(start // BLOCK_BYTES, (stop - 1) // BLOCK_BYTES + 1))
            data = b"".join(blocks)[start % BLOCK_BYTES :][: stop - start]
        target[: len(data)] = data
        self.position = stop
        return len(data)
