"""Why a file could not be read: it is damaged, it uses what is not supported, or anisotile is at fault."""

import contextlib
import errno
import gzip
import re
import struct
import sys
import traceback
import zlib
from collections.abc import Iterator

from anisotile.errors import Error, InputError, RunError
from anisotile.storage.location import Damage

#: What code raises when a header holds a value that it did not expect.
BAD_VALUE = (LookupError, ValueError, TypeError, ArithmeticError, RecursionError, OSError, struct.error)
#: Packages that parse no format, so that what they raise is due to their caller.
GENERAL = re.compile(r"(anisotile|numpy(?!\.lib\.\w*format))\b")
SAYS_DAMAGED = re.compile(r"truncat|corrupt|checksum|\bcrc|\bEOF\b|end of (file|data)", re.IGNORECASE)
SAYS_UNSUPPORTED = re.compile(r"unsupported|not (supported|implemented|available)", re.IGNORECASE)


class Unsupported(Exception):
    """A file uses something that cannot be read. The text is a noun phrase, such as "JPEG XR compression"."""


class InternalError(RunError):
    """A bug in anisotile, which no content of a file excuses."""


@contextlib.contextmanager
def reading(name: str, remedy: str = "Copy or export it again.") -> Iterator[None]:
    """Turn a failure to read the named file into an error that says whose fault it is."""
    try:
        yield
    except Error:
        raise
    except Exception as error:
        if (message := _diagnosis(error, name, remedy)) is None:
            raise InternalError(
                f"Reading {name} failed with {error!r}. This is a fault in anisotile; --debug shows where."
            ) from error
        raise InputError(message) from error


def _diagnosis(error: Exception, name: str, remedy: str) -> str | None:
    cause = str(error).rstrip(".")[:300]
    convert = "Save it in another way, such as a TIFF or a zarr with a common codec."
    if isinstance(error, FileNotFoundError):
        return f"{name} does not exist. Check the path."
    if isinstance(error, MemoryError):
        return f"Reading {name} ran out of memory. Lower --workers. If it is a small file, its header is wrong."
    if isinstance(error, OSError) and error.strerror and error.errno != errno.EINVAL:
        return f"Cannot read {name}: {error.strerror}. Check the path and its permissions."
    if isinstance(error, Unsupported):
        return f"{name} uses {cause}, which is not supported. {convert}"
    # A reader may have taken whatever a codec raised for damage.
    original = (error.__cause__ or error) if isinstance(error, Damage) else error
    if isinstance(original, NotImplementedError | ImportError):
        return f"{name} uses something that is not supported: {cause or type(error).__name__}. {convert}"
    if isinstance(error, Damage) and (original is error or not SAYS_UNSUPPORTED.search(str(original))):
        return f"{name} is truncated or corrupt: {cause}. {remedy}"
    parser = _parser_that_raised(original)
    if isinstance(error, EOFError | zlib.error | gzip.BadGzipFile) or (parser and SAYS_DAMAGED.search(cause)):
        return f"{name} is truncated or corrupt: {cause or 'it ends too soon'}. {remedy}"
    if isinstance(error, KeyError):
        cause = f"there is no entry {cause}"
    elif not isinstance(error, Damage | ValueError | RuntimeError | OSError) or not cause:
        cause = f"{type(error).__name__}: {cause}".rstrip(": ")
    if parser or isinstance(error, Damage):
        return (
            f"{name} cannot be read: {cause}. It is damaged, or of a kind that {parser or 'its codec'} "
            f"does not support. {remedy}"
        )
    misplaced = isinstance(error, AttributeError) and isinstance(error.obj, str | int | float | list | tuple | dict)
    if isinstance(error, BAD_VALUE) or misplaced:
        return (
            f"{name} cannot be interpreted: {cause}. If other programs read it, this is a fault in anisotile, "
            f"and --debug shows where. If not: {remedy[0].lower()}{remedy[1:]}"
        )
    return None


def _parser_that_raised(error: BaseException) -> str | None:
    """The library that we called and that gave up, unless it is one that knows nothing of files."""
    modules = [str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_tb(error.__traceback__)]
    ours = max((i for i, module in enumerate(modules) if module.startswith("anisotile.")), default=-1)
    # A compiled library leaves no frame, but has exceptions of its own.
    for module in (*modules[ours + 1 : ours + 2], type(error).__module__):
        package = module.partition(".")[0]
        installed = "-packages" in (getattr(sys.modules.get(package), "__file__", None) or "")
        if installed and not GENERAL.match(module):
            return package
    return None
