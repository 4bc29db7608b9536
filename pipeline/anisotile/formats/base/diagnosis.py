"""Why a file could not be read: it is damaged, it uses what is not supported, or anisotile is at fault."""

import contextlib
import errno
import gzip
import re
import struct
import zlib
from collections.abc import Iterator
from xml.etree.ElementTree import ParseError

from anisotile.errors import Error, InputError, RunError
from anisotile.storage.location import Damage

#: What code raises when a header holds a value that it did not expect.
BAD_VALUE = (LookupError, ValueError, TypeError, ArithmeticError, RuntimeError, OSError, struct.error, ParseError)
SAYS_DAMAGED = re.compile(r"truncat|corrupt|checksum|\bcrc|\bEOF\b|end of (file|data)", re.IGNORECASE)
SAYS_UNSUPPORTED = re.compile(r"unsupported|not (supported|implemented|available)", re.IGNORECASE)
#: What Windows says of a name that no file can have.
_INVALID_NAME = 123


class Unsupported(Exception):
    """A file uses something that cannot be read. The text is a noun phrase, such as "JPEG XR compression"."""


class InternalError(RunError):
    """A bug in anisotile, which no content of a file excuses."""


class LibraryError(Exception):
    """The library that parses a file gave up. The text is its name, and the cause is what it raised."""


@contextlib.contextmanager
def parsing_with(library: str) -> Iterator[None]:
    """Blame a failure on the file or on the named library, and not on anisotile. Also works as a decorator."""
    try:
        yield
    except (Error, Damage, Unsupported, LibraryError, NameError):
        raise
    except Exception as error:
        raise LibraryError(library) from error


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


def _diagnosis(error: BaseException, name: str, remedy: str) -> str | None:
    parser = None
    if isinstance(error, LibraryError) and error.__cause__:
        parser, error = str(error), error.__cause__
    cause = str(error).rstrip(".")[:300]
    convert = "Save it in another way, such as a TIFF or a zarr with a common compression."
    if isinstance(error, FileNotFoundError) or getattr(error, "winerror", None) == _INVALID_NAME:
        return f"{name} does not exist. Check the path."
    if isinstance(error, MemoryError):
        return (
            f"Reading {name} ran out of memory. Lower --workers. If the file is small, its header is probably damaged."
        )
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
    if isinstance(error, EOFError | zlib.error | gzip.BadGzipFile) or (parser and SAYS_DAMAGED.search(cause)):
        return f"{name} is truncated or corrupt: {cause or 'it ends too soon'}. {remedy}"
    if isinstance(error, KeyError):
        cause = f"there is no entry {cause}"
    elif not isinstance(error, Damage | ValueError | RuntimeError | OSError) or not cause:
        cause = f"{type(error).__name__}: {cause}".rstrip(": ")
    if parser or isinstance(error, Damage):
        return (
            f"{name} cannot be read: {cause}. "
            f"It is damaged, or of a kind that {parser or 'its decompressor'} does not support. {remedy}"
        )
    misplaced = isinstance(error, AttributeError) and isinstance(error.obj, str | int | float | list | tuple | dict)
    if isinstance(error, BAD_VALUE) or misplaced:
        return (
            f"{name} cannot be interpreted: {cause}. If other programs read it, this is a fault in anisotile, "
            f"and --debug shows where. If not: {remedy[0].lower()}{remedy[1:]}"
        )
    return None
