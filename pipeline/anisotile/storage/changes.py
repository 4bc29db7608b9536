"""The state of an image's files, by which a run notices that they have changed."""

import os
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

from anisotile.errors import InputError
from anisotile.storage.local import change_time
from anisotile.storage.location import Location
from anisotile.storage.paths import local_path
from anisotile.storage.remote import is_web
from anisotile.storage.threads import in_order

#: Requests for a file's state carry no pixels, so many can be under way.
_REQUESTS_AT_ONCE = 32
#: A web server's Last-Modified counts whole seconds.
_TICK_SECONDS = 2


class FileState(NamedTuple):
    path: str
    #: The size, and the modification time or ETag. None if there is no such file.
    stamp: tuple[int, str] | None
    #: Changes even if a writer restores the stamp, but also for harmless reasons such as `chmod`.
    #: None where the file could change with no trace at all.
    trace: str | None = ""


def file_states(files: Iterable[Location], remote: bool) -> Iterator[FileState]:
    """The present state of each file, and of every file in each local folder. `remote` says that some may be."""
    if not remote:
        return (state for file in files for state in local_states(file.path))
    return (state for states in in_order(_states, files, _REQUESTS_AT_ONCE) for state in states)


def opened_state(file: Location) -> FileState:
    """The state of a file with the stamp that its reader saw. A folder has none."""
    try:
        if file.remote:
            return FileState(file.path, file.stamp)
        status = os.stat(file.path)
        return FileState(file.path, None if stat.S_ISDIR(status.st_mode) else file.stamp, _trace(file.path, status))
    except (OSError, InputError):
        return FileState(file.path, None)


def local_states(path: str) -> Iterator[FileState]:
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        yield FileState(path, None)
        return
    if not stat.S_ISDIR(status.st_mode):
        yield FileState(path, (status.st_size, str(status.st_mtime_ns // 1000)), _trace(path, status))
        return
    for name in sorted(os.listdir(path)):
        # File managers leave hidden files in the folders that they show.
        if not name.startswith(".") or name.startswith(".z"):
            yield from local_states(local_path(os.path.join(path, name)))


def listed_states(folder: Location, keys: Iterable[str]) -> Iterator[FileState]:
    """The states of files in a bucket's folder, from one listing of it if that is allowed."""

    def listing(fs: Any, root: str) -> dict[str, Any]:
        found = fs.find(root, detail=True)
        return {key[len(root) :].lstrip("/"): _object_state("", facts)[1:] for key, facts in found.items()}

    try:
        found = folder.request(listing)
    except (FileNotFoundError, InputError):
        yield from file_states((folder / key for key in keys), remote=True)
    else:
        yield from (FileState((folder / key).path, *found.get(key, (None, ""))) for key in keys)


def _trace(path: str, status: os.stat_result) -> str | None:
    # Not the inode's number, which some network file systems make up anew.
    changed = change_time(path, status)
    return None if changed is None else str(changed)


def _states(file: Location) -> list[FileState]:
    if not file.remote:
        return list(local_states(file.path))
    try:
        if not is_web(file.path):
            return [_object_state(file.path, file.request(lambda fs, key: fs.info(key)))]
        stamp = Location(file.path, file.settings).stamp
    except (FileNotFoundError, IsADirectoryError):
        return [FileState(file.path, None)]
    return [FileState(file.path, stamp, "" if _tells_every_change(stamp[1]) else None)]


def _object_state(path: str, facts: dict[str, Any]) -> FileState:
    if facts["type"] == "directory":
        return FileState(path, None)
    version = str(facts.get("ETag") or facts.get("etag") or facts.get("mtime") or "")
    return FileState(path, (facts["size"], version), str(facts.get("LastModified", "")) if version else None)


def _tells_every_change(version: str) -> bool:
    with suppress(ValueError):
        return time.time() - parsedate_to_datetime(version).timestamp() > _TICK_SECONDS
    return bool(version)
