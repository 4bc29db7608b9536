"""Running tifffile's parser so that what it merely logs cannot pass unseen."""

import contextlib
import logging
import re
from collections.abc import Iterator
from contextvars import ContextVar

import tifffile

from anisotile.images.storage import Damage, File, Stream

_complaints: ContextVar[list[logging.LogRecord] | None] = ContextVar("complaints", default=None)
#: Warnings after which tifffile goes on with zeros, or with another shape than the file's.
SERIOUS = re.compile(
    r"missing|zeroed|failed to re|invalid or corrupted|out of range|does not match page shape"
)
#: Tags that say what the pixels are or where they lie. Any other may be unreadable without harm.
VITAL = re.compile(
    r"TiffTag (25[4-9]|26[26]|27[03789]|28[234]|317|32[02-5]|33[089]|347|3[34]\d\d\d|4211[23]|50844) "
)


def _collect(record: logging.LogRecord) -> bool:
    complaints = _complaints.get()
    if complaints is not None:
        complaints.append(record)
    return complaints is None


logging.getLogger("tifffile").addFilter(_collect)


@contextlib.contextmanager
def parsed(file: File) -> Iterator[tifffile.TiffFile]:
    """The open file. On leaving, any damage that the parser met is raised."""
    complaints: list[logging.LogRecord] = []
    token = _complaints.set(complaints)
    try:
        with tifffile.TiffFile(Stream(file) if file.remote else file.path) as tiff:  # type: ignore[arg-type]
            _check_chain(tiff)
            yield tiff
    except (LookupError, ValueError, RuntimeError, TypeError, AttributeError):
        _raise_damage(complaints)
        raise
    finally:
        _complaints.reset(token)
    _raise_damage(complaints)


def _check_chain(tiff: tifffile.TiffFile) -> None:
    """tifffile would follow a long loop of pages for hours."""
    if tiff.is_imagej and tiff.pages.first.is_final and not tiff.filehandle.is_file:
        return
    seen: set[int] = set()
    layout, handle = tiff.tiff, tiff.filehandle
    order = "little" if tiff.byteorder == "<" else "big"
    offset = tiff.pages.first.offset
    while 0 < offset < handle.size:
        if offset in seen:
            raise Damage("its pages form a loop")
        seen.add(offset)
        handle.seek(offset)
        tags = int.from_bytes(handle.read(layout.tagnosize), order)  # type: ignore[arg-type]
        end = offset + layout.tagnosize + tags * layout.tagsize
        if end + layout.offsetsize > handle.size:
            raise Damage(f"it ends within the description of page {len(seen) - 1}")
        handle.seek(end)
        offset = int.from_bytes(handle.read(layout.offsetsize), order)  # type: ignore[arg-type]
    if offset:
        raise Damage(f"it ends before page {len(seen)}")


def _raise_damage(complaints: list[logging.LogRecord]) -> None:
    for record in complaints:
        text = record.getMessage()
        if "TiffTag" in text:
            serious = record.levelno >= logging.ERROR and VITAL.search(text)
        else:
            serious = record.levelno >= logging.ERROR or SERIOUS.search(text)
        if serious and "ByteCounts tag" not in text:
            raise Damage(re.sub(r"^<tifffile\.TiffFile [^>]*> |\.? Missing data are zeroed", "", text))
