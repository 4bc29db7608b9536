"""The process's arguments and output streams, as shells hand them over."""

import ctypes
import errno
import io
import os
import re
import sys
from typing import Any, TextIO

#: Windows gives the second for a pipe whose reader has gone.
_CLOSED = (errno.EPIPE, errno.EINVAL)


def given_arguments() -> list[str]:
    r"""Those after the program's name.

    Windows PowerShell completes a folder as `'.\my data\'`, and passes that on as `".\my data\"`. Python reads the last
    two characters as a quote within the name, which then runs on into the next arguments.
    """
    arguments = sys.argv[1:]
    if sys.platform == "win32" and any(os.path.isdir(one.partition('"')[0]) for one in arguments if '"' in one):
        kernel = ctypes.WinDLL("kernel32")
        kernel.GetCommandLineW.restype = ctypes.c_wchar_p
        return split_literally(kernel.GetCommandLineW())[len(sys.orig_argv) - len(arguments) :]
    return arguments


def split_literally(line: str) -> list[str]:
    """The words of a command line in which a backslash escapes nothing."""
    return [word.replace('"', "") for word in re.findall(r'(?:"[^"]*"|\S)+', line)]


class _Pipe(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in _CLOSED:
                raise
            return len(data)


def outlasting_its_reader(stream: TextIO | None) -> TextIO:
    """A stream that drops its text once the reader, such as `head`, has what it wanted. The command goes on."""
    if stream is None:
        return open(os.devnull, "w", encoding="utf-8")
    if stream.isatty():
        return stream
    pipe = _Pipe(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(io.BufferedWriter(pipe), stream.encoding, stream.errors, line_buffering=True)
