"""Opening, renaming and deleting local files.

Windows refuses these while another program has the file open, as virus scanners and indexers do for a moment with
every new one. So there each is tried for some seconds.
"""

import ctypes
import errno
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar

from anisotile.storage.paths import WINDOWS, long_form, nearest_existing

T = TypeVar("T")
#: The pause before each further attempt, in seconds.
PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6) if WINDOWS else ()
#: The reparse tag of a junction, which is Windows' usual link to a folder.
_JUNCTION = 0xA0000003


def patiently(operation: Callable[..., T], *arguments: Any) -> T:
    """Call, and again if the failure may mean that another program has a file open."""
    pauses = iter(PAUSES)
    while True:
        try:
            return operation(*arguments)
        except OSError as error:
            if not _may_be_held(error):
                raise
            if (pause := next(pauses, None)) is None:
                error.strerror = f"{error.strerror} (close any program that has it open)"
                raise
            time.sleep(pause)


def _may_be_held(error: OSError) -> bool:
    # A file that is deleted while it is open stays in its folder until it is closed.
    return bool(PAUSES) and (isinstance(error, PermissionError) or error.errno == errno.ENOTEMPTY)


def open_file(path: str, mode: str = "rb", buffering: int = -1) -> IO[bytes]:
    return patiently(_open, path, mode, buffering)


def _open(path: str, mode: str, buffering: int) -> IO[bytes]:
    try:
        return open(path, mode, buffering)
    except PermissionError:
        # Windows has no error of its own for this.
        if os.path.isdir(path):
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path) from None
        raise


def rename(source: str, target: str) -> None:
    """It replaces a file that has the target's name."""
    patiently(os.replace, source, target)


def remove(path: str, ignore_errors: bool = False) -> None:
    """Delete the file or the whole folder, if it exists. No link is followed."""
    ignored = (OSError,) if ignore_errors else ()

    def try_again(operation: Callable[..., Any], place: str, failure: Any) -> None:
        with suppress(*ignored):
            if operation not in (os.unlink, os.rmdir) or not _may_be_held(failure[1]):
                raise failure[1]
            # Windows deletes nothing that is marked read-only, as OneDrive marks its folders.
            os.chmod(place, stat.S_IRWXU)
            patiently(operation, place)

    with suppress(FileNotFoundError, NotADirectoryError, *ignored):
        status = os.lstat(path)
        if stat.S_ISDIR(status.st_mode) and getattr(status, "st_reparse_tag", 0) != _JUNCTION:
            shutil.rmtree(long_form(path), onerror=try_again)
        else:
            patiently(os.unlink, path)


def remove_if_empty(folder: str) -> None:
    with suppress(OSError):
        if not os.listdir(folder):
            patiently(os.rmdir, folder)


if sys.platform == "win32":
    from ctypes import wintypes

    _READ_ATTRIBUTES, _SHARE_ALL, _OPEN_EXISTING, _FOLDERS_TOO, _BASIC_INFO = 0x80, 7, 3, 0x02000000, 0
    _kernel = ctypes.WinDLL("kernel32")
    _kernel.CreateFileW.restype = wintypes.HANDLE

    def change_time(path: str, status: os.stat_result) -> int | None:
        """Here `st_ctime` is the time of creation, and Python does not give that of the last change."""
        opened = _kernel.CreateFileW(path, _READ_ATTRIBUTES, _SHARE_ALL, None, _OPEN_EXISTING, _FOLDERS_TOO, None)
        # FILE_BASIC_INFO has the times of creation, access, writing and change, and the attributes.
        handle, facts = wintypes.HANDLE(opened), (ctypes.c_int64 * 5)()
        _kernel.GetFileInformationByHandleEx(handle, _BASIC_INFO, facts, ctypes.sizeof(facts))
        _kernel.CloseHandle(handle)
        # It stays 0 if a call has failed, and on a disk that keeps no such time.
        return facts[3] or None

    def ascii_alias(path: str) -> str:
        """The path with short names, such as `MLLER~1`, as far as it exists and the disk keeps them."""
        existing, short = nearest_existing(path), ctypes.create_unicode_buffer(2**15)
        if path.isascii() or not _kernel.GetShortPathNameW(existing, short, len(short)):
            return path
        return short.value + path[len(existing) :]

else:

    def ascii_alias(path: str) -> str:
        """Only Windows has such second names."""
        return path

    def change_time(path: str, status: os.stat_result) -> int | None:
        """When the file or its attributes last changed, which no writer can set. None if that is not known."""
        return status.st_ctime_ns
