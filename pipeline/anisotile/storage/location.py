"""Files and folders, on disk or behind a URL."""

import contextlib
import glob
import io
import mmap
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from pathlib import PurePath
from typing import Any, TypeVar

from anisotile.errors import RunError
from anisotile.redaction import public_name, remember
from anisotile.storage import local
from anisotile.storage.paths import SEPARATORS, last_name, local_path, nearest_existing
from anisotile.storage.remote import (
    aws_settings,
    filesystem,
    is_remote,
    is_web,
    with_retries,
)
from anisotile.storage.threads import in_order
from anisotile.storage.web import RangeResponse, web_get

HEAD_BYTES = 2**16
#: What a `Stream` fetches at a time.
BLOCK_BYTES = 2**14
#: Neighbouring ranges are fetched together up to this size.
REQUEST_BYTES = 4 * 2**20
REQUESTS_AT_ONCE = 8
Bytes = bytes | memoryview
T = TypeVar("T")


class Damage(Exception):
    """A file is truncated or corrupt. The text says how; whoever knows the image's name adds it."""


class Location:
    """The path or URL of a file or folder, with the operations that mean the same on disk and in an object store.

    It holds nothing open, and takes the AWS settings with it when pickled, so that a worker asks the same server.
    `str` gives it without credentials.
    """

    #: Whether the bytes that are read are the content of a gzip file.
    packed = False

    def __init__(self, path: str, settings: dict[str, Any] | None = None) -> None:
        self.remote = is_remote(path)
        #: An absolute path, or a URL with any credentials.
        self.path = path if self.remote else os.path.abspath(local_path(path))
        self.settings = settings or (aws_settings() if self.remote else None)
        self._whole: bytes | None = None
        if "?" in path and "://" in path:
            remember(path)

    @classmethod
    def resolved(cls, path: str) -> "Location":
        """The location with links among its folders followed. A last part that is a link stays one, to be replaced."""
        if is_remote(path):
            return cls(path) + ""
        given = PurePath(local_path(path))
        return cls(os.path.join(os.path.realpath(given.parent), given.name))

    def __reduce__(self) -> tuple[Any, ...]:
        return Location, (self.path, self.settings)

    def __str__(self) -> str:
        return public_name(self.path)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Location) and self.path == other.path

    def __hash__(self) -> int:
        return hash(self.path)

    def __truediv__(self, key: str) -> "Location":
        return self + f"/{key}" if key else self

    def __add__(self, suffix: str) -> "Location":
        base, mark, query = self.parts
        return Location(base + suffix + mark + query, self.settings)

    def without(self, ending: str) -> "Location":
        """The location whose name lacks this ending, in any letter case."""
        base, mark, query = self.parts
        kept = len(base) - len(ending) * base.lower().endswith(ending.lower())
        return Location(base[:kept] + mark + query, self.settings)

    @property
    def stored(self) -> "Location":
        """The file itself, and not its unpacked content."""
        return self

    @property
    def parent(self) -> "Location":
        base, mark, query = self.parts
        return Location(os.path.dirname(base) + mark + query, self.settings)

    @property
    def parts(self) -> tuple[str, str, str]:
        """The path, and apart from it any query string."""
        base, mark, query = self.path.partition("?") if is_web(self.path) else (self.path, "", "")
        return base.rstrip("/"), mark, query

    @property
    def name(self) -> str:
        """The last part of the path."""
        return last_name(str(self))

    @cached_property
    def _store(self) -> tuple[Any, str]:
        return filesystem(self.path, self.settings)

    def request(self, call: Callable[[Any, str], T]) -> T:
        """Call with the remote file system and the path within it, again if the network fails. No listing is stale."""
        fs, key = self._store
        fs.invalidate_cache()
        return with_retries(lambda: call(fs, key), self.path)

    def exists(self) -> bool:
        if not self.remote:
            return os.path.lexists(self.path)
        with contextlib.suppress(FileNotFoundError):
            return bool(self.stamp) if is_web(self.path) else self.request(_holds_an_object)
        return False

    def names(self) -> list[str]:
        """What the folder holds; nothing, if there is no such folder or it is on a web server."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if not self.remote:
                return os.listdir(self.path)
            entries = [] if is_web(self.path) else self.request(lambda fs, key: fs.ls(key, detail=False))
            return [entry.rstrip("/").rpartition("/")[2] for entry in entries]
        return []

    @cached_property
    def stamp(self) -> tuple[int, str]:
        """The size, and the modification time or ETag, as they were when first asked for."""
        if not self.remote:
            status = os.stat(self.path)
            return status.st_size, str(status.st_mtime_ns // 1000)
        fs, key = self._store
        if is_web(self.path):
            return with_retries(lambda: self._web_get(0, 1), self.path)[1:]
        found = with_retries(lambda: fs.info(key), self.path)
        if found["type"] == "directory":
            raise IsADirectoryError(str(self))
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
            with local.open_file(self.path) as stream:
                size = os.fstat(stream.fileno()).st_size
                first = stream.seek(min(start, size) if start >= 0 else max(0, size + start))
                data = stream.read(max(0, min(size, size if stop is None else stop) - first))
        if len(data) < (-start if stop is None else stop - start):
            raise Damage(f"{self.name} ends before byte {stop or -start:,}")
        return data

    def _fetch(self, start: int, stop: int | None) -> bytes:
        fs, key = self._store
        if not is_web(self.path):
            return bytes(fs.cat_file(key, start=start or None, end=stop))
        data = self._web_get(start, stop).data if self._whole is None else b""
        return data if self._whole is None else self._whole[start:stop]

    def _web_get(self, start: int, stop: int | None) -> RangeResponse:
        reply = web_get(*self._store, start, stop)
        if len(reply.data) == reply.size:
            self._whole = reply.data
        return reply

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
        with local.open_file(self.path, buffering=0) as stream:
            try:
                pages = mmap.mmap(stream.fileno(), stop - start + skip, access=mmap.ACCESS_READ, offset=start - skip)
            except (OSError, ValueError):
                return self.read(start, stop)
        return memoryview(pages)[skip:]

    def write(self, data: Bytes, staging: "Location | None" = None) -> None:
        """Replace the file atomically.

        On disk the bytes go first to the same name with `.tmp`, and the folder must exist. With `staging` they
        go to a new name in that folder, so that two writers may race, and missing folders are made.
        """
        if self.remote:
            fs, key = self._store
            with_retries(lambda: fs.pipe_file(key, bytes(data)), self.path)
            return
        partial = (staging / uuid.uuid4().hex).path if staging else f"{self.path}.tmp"
        try:
            try:
                _write_and_move(data, partial, self.path)
            except FileNotFoundError:
                if staging is None:
                    raise
                for folder in (staging, self.parent):
                    folder.make()
                _write_and_move(data, partial, self.path)
        except BaseException:
            with contextlib.suppress(OSError):
                local.patiently(os.unlink, partial)
            raise

    def make(self) -> list[str]:
        """Create the folder, and return those that had to be created for that, innermost first."""
        if self.remote:
            return []
        missing, folder, outermost = [], self.path, nearest_existing(self.path)
        while folder != outermost:
            missing.append(folder)
            folder = os.path.dirname(folder)
        if missing:
            os.makedirs(self.path, exist_ok=True)
        return missing

    def remove(self) -> None:
        """Delete the file or the whole folder, if it exists. No link is followed."""
        if not self.remote:
            return local.remove(self.path)
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            self.request(_remove_objects)


def _holds_an_object(fs: Any, key: str) -> bool:
    # Some object stores go on listing a folder after its last object has gone.
    return fs.info(key)["type"] != "directory" or any(files for _, _, files in fs.walk(key))


def _remove_objects(fs: Any, key: str) -> None:
    files = fs.find(key)
    if glob.has_magic(key):
        # `rm` would read the name as a pattern.
        for file in files:
            fs.rm_file(file)
    elif files:
        fs.rm(files)


def _write_and_move(data: Bytes, partial: str, path: str) -> None:
    with local.open_file(partial, "wb") as stream:
        stream.write(data)
    local.rename(partial, path)


@contextlib.contextmanager
def writing(path: str | Location) -> Iterator[None]:
    """Turn a failure to write into a `RunError` that names the file."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"Cannot write {path}: {error.strerror or error}. Make room, or fix the folder's permissions."
        ) from error


class Stream(io.RawIOBase):
    """A remote file for a parser that seeks and reads a few bytes at a time."""

    def __init__(self, file: Location) -> None:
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


def suffix_among(path: str, suffixes: Iterable[str]) -> str:
    """The longest of these lower-case suffixes that the path ends with, or an empty string."""
    name = public_name(path).rstrip(SEPARATORS).lower()
    return max((suffix for suffix in suffixes if name.endswith(suffix)), key=len, default="")
