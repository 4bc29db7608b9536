"""Forcing files to the disk, so that a power cut cannot take what has been published."""

import ctypes
import errno
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from functools import partial

from anisotile.storage.local import patiently
from anisotile.storage.location import Location
from anisotile.storage.paths import WINDOWS, long_form
from anisotile.storage.threads import in_order

#: Up to so many files are forced one by one, which does not wait for what other programs have written.
_FEW_FILES = 64
#: File systems merge the flushes that are under way together.
_THREADS = 8
#: What a file system says if it cannot force this kind of file, as some cannot a folder.
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.ENOTTY, errno.EBADF, errno.EACCES)
#: Windows flushes only what is open for writing. In text mode, opening would cut off a last byte of 26, as Ctrl-Z.
_TO_FLUSH = os.O_RDWR | getattr(os, "O_BINARY", 0) if WINDOWS else os.O_RDONLY


def sync_tree(place: Location) -> None:
    """Return when the file, or the folder and all in it, is on the disk. An object store has it already."""
    if place.remote or not place.exists():
        return
    few = list(itertools.islice(_paths(place.path), _FEW_FILES + 1))
    if len(few) <= _FEW_FILES or not _sync_file_system(place.path):
        for _ in in_order(partial(_force, os.fsync), _paths(place.path), min(len(few), _THREADS)):
            pass
        _empty_drive_cache(place.path)


def sync(path: str) -> None:
    """Force one file to the disk, or one folder's list of names."""
    _force(os.fsync, path)
    _empty_drive_cache(path)


def _empty_drive_cache(path: str) -> None:
    """A Mac's fsync leaves the data in the drive's cache. This is slow, and serves for all that was forced before."""
    if sys.platform == "darwin":
        import fcntl

        _force(lambda descriptor: fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC), path)


def _force(flush: Callable[[int], object], path: str) -> None:
    # Windows cannot open a folder for writing.
    if WINDOWS and os.path.isdir(path):
        return
    try:
        descriptor = patiently(os.open, path, _TO_FLUSH)
        try:
            flush(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def _sync_file_system(path: str) -> bool:
    """Linux's syncfs, which takes one flush however many files there are. False where there is none."""
    syncfs = getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None) if sys.platform == "linux" else None
    if syncfs is None:
        return False
    descriptor = os.open(path, os.O_RDONLY)
    try:
        # It also fails for errors in other programs' files. Then each of ours is asked.
        return bool(syncfs(descriptor) == 0)
    finally:
        os.close(descriptor)


def _paths(path: str) -> Iterator[str]:
    yield path
    for folder, folders, files in os.walk(long_form(path)):
        yield from (os.path.join(folder, name) for name in (*folders, *files))
