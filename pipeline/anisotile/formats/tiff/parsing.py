"""Running tifffile's parser so that what it merely logs cannot pass unseen.

The overrides of its guesses and the reading of its log are all here. It promises to keep neither, so pyproject.toml
bounds its version.
"""

import contextlib
import logging
import math
import re
import struct
import threading
import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import tifffile

from anisotile.errors import InputError
from anisotile.formats.base.diagnosis import LibraryError, parsing_with
from anisotile.formats.tiff import filesets, incomplete
from anisotile.formats.tiff.metadata.tags import NOTES
from anisotile.storage.location import Damage, Location, Stream

_complaints: ContextVar[list[logging.LogRecord] | None] = ContextVar("complaints", default=None)
#: Warnings after which tifffile goes on with another shape than the file's. Planes that it lacks show as None.
SERIOUS = re.compile(r"OME series contains invalid|invalid or corrupted")
#: Newer releases log those as errors, but whether they are damage is for `incomplete` to say.
GAPS = re.compile(r"OME series (contains index out of range|failed to read|is missing)")
#: Tags that say what the pixels are or where they lie. Any other may be unreadable without harm.
VITAL = re.compile(r"TiffTag (25[4-9]|26[26]|27[03789]|28[234]|317|32[02-5]|33[089]|347|3[34]\d\d\d|4211[23]|50844) ")
MAX_PLANES = 10**7
#: Size, codec, colour model, samples, their layout and the predictor.
ENCODING_TAGS = frozenset((256, 257, 259, 262, 277, 284, 317))


def _collect(record: logging.LogRecord) -> bool:
    complaints = _complaints.get()
    if complaints is not None:
        complaints.append(record)
    return complaints is None


logging.getLogger("tifffile").addFilter(_collect)


@contextlib.contextmanager
def parsed(file: Location) -> Iterator[tifffile.TiffFile]:
    """The open file, with its series in `all_series`. On leaving, any damage that the parser met is raised."""
    with _judged() as complaints, _open(file) as tiff:
        _prepare(tiff, file, complaints)
        yield tiff


class SharedParse:
    """A file that is parsed once for the readers of all its series, which take turns. It is open while they last."""

    def __init__(self, file: Location) -> None:
        self._lock = threading.Lock()
        with _judged() as complaints:
            self._tiff = _open(file)
            weakref.finalize(self, self._tiff.close)
            _prepare(self._tiff, file, complaints)

    @contextlib.contextmanager
    def parsed(self) -> Iterator[tifffile.TiffFile]:
        with self._lock, _judged():
            yield self._tiff


@contextlib.contextmanager
def logged() -> Iterator[list[logging.LogRecord]]:
    """What tifffile logs meanwhile, which is then not printed."""
    complaints: list[logging.LogRecord] = []
    token = _complaints.set(complaints)
    try:
        yield complaints
    finally:
        _complaints.reset(token)


@contextlib.contextmanager
def _judged() -> Iterator[list[logging.LogRecord]]:
    try:
        with logged() as complaints:
            yield complaints
    except (Damage, LibraryError, LookupError, ValueError, RuntimeError, TypeError, AttributeError):
        _raise_damage(complaints)
        raise
    _raise_damage(complaints)


@parsing_with("tifffile")
def _prepare(tiff: Any, file: Location, complaints: list[logging.LogRecord]) -> None:
    _check_chain(tiff)
    _check_planes(tiff)
    _prefer_richer_description(tiff)
    _ignore_stale_shape(tiff)
    _allow_early_stop(tiff, file, complaints)


@parsing_with("tifffile")
def _open(file: Location) -> Any:
    def opened(xml: str | None) -> Any:
        source: Any = Stream(file) if file.remote or file.packed else file.path
        return tifffile.TiffFile(source, omexml=xml)

    with contextlib.ExitStack() as cleanup:
        tiff = cleanup.enter_context(opened(None))
        later = None if tiff.is_ome else _later_ome_xml(tiff)
        if xml := filesets.own_xml(later or tiff.ome_metadata or "", file) or later:
            tiff = opened(xml)
        else:
            cleanup.pop_all()
    if tiff.is_ome and "BinaryOnly" not in tiff.ome_metadata:
        # tifffile would prefer Micro-Manager's index, which has no calibration and joins the positions.
        tiff.is_mmstack = False
    return tiff


def _later_ome_xml(tiff: Any) -> str | None:
    """tifffile looks for OME-XML in the first description only."""
    texts = (tag.value for tag in tiff.pages.first.tags.getall(270, ()) if isinstance(tag.value, str))
    return next((text for text in texts if text.endswith("OME>") and "TiffData" in text), None)


def _check_chain(tiff: Any) -> None:
    """Visit every page. tifffile would follow a long loop for hours, and judges all pages by three."""
    first = tiff.pages.first
    if tiff.is_imagej and first.is_final and not tiff.filehandle.is_file:
        images = tiff.imagej_metadata.get("images", 1)
        if isinstance(images, int) and first.dataoffsets[0] + images * first.nbytes <= tiff.filehandle.size:
            return
    seen: dict[int, None] = {}
    encodings = set()
    layout, handle = tiff.tiff, tiff.filehandle
    order: Any = "little" if tiff.byteorder == "<" else "big"
    offset = tiff.pages.first.offset
    while 0 < offset < handle.size:
        if offset in seen:
            raise Damage("its pages form a loop")
        seen[offset] = None
        handle.seek(offset)
        tags = int.from_bytes(handle.read(layout.tagnosize), order)
        if not tags and tiff.is_micromanager:
            # Micro-Manager sets room aside and points to the next page before it writes that.
            tiff.pages._offsets, tiff.pages._indexed = list(seen)[:-1], True
            return
        end = offset + layout.tagnosize + tags * layout.tagsize
        if end + layout.offsetsize > handle.size:
            raise Damage(f"it ends within the description of page {len(seen) - 1}")
        block = handle.read(tags * layout.tagsize)
        entries = struct.iter_unpack(f"{tiff.byteorder}H{layout.tagsize - 2}s", block)
        encodings.add(tuple(entry for entry in entries if entry[0] in ENCODING_TAGS))
        offset = int.from_bytes(handle.read(layout.offsetsize), order)
    if offset:
        raise Damage(f"it ends before page {len(seen)}")
    if len(encodings) > 1:
        tiff.is_uniform = False


def _check_planes(tiff: Any) -> None:
    """tifffile makes a list as long as the OME-XML asks for."""
    for element in re.findall(r"<(?:\w+:)?(?:Pixels|TiffData)\s[^>]*", tiff.ome_metadata or ""):
        counts = re.findall(
            r"""(?:Size[CZT]|PlaneCount|NumPlanes)=["'](\d+)["']""", element.replace("PhysicalSize", "")
        )
        if (planes := math.prod(map(int, counts))) > MAX_PLANES:
            raise Damage(f"its header claims {planes:,} planes")


def _prefer_richer_description(tiff: Any) -> None:
    """tifffile adds its own description to OME's or ImageJ's, and then prefers it. That is right if theirs is stale."""
    # In our own files, the description for ImageJ is the poorer one.
    if not (tiff.is_shaped and (tiff.is_ome or tiff.is_imagej)) or NOTES in tiff.pages.first.tags:
        return
    size, tiff.is_shaped = 0, False
    with logged() as complaints, contextlib.suppress(LookupError, ValueError, RuntimeError, TypeError, AssertionError):
        if tiff.series[0].kind in ("ome", "imagej") and not complaints:
            size = sum(series.size for series in tiff.series)
    tiff.pages._clear()
    # Where it keeps its series depends on the release.
    vars(tiff).pop("series", None)
    getattr(tiff, "_series", {}).clear()
    tiff.pages.useframes = False
    tiff.is_shaped = size != sum(page.size for page in tiff.pages)


def _allow_early_stop(tiff: Any, file: Location, complaints: list[logging.LogRecord]) -> None:
    """Leave a gap for each plane that was never written, but not for one in a file that could not be read."""
    richer = tiff.is_shaped or tiff.is_ome or tiff.is_mmstack
    stopped = tiff.is_imagej and not richer and incomplete.imagej_series(tiff)
    tiff.all_series = [stopped] if stopped else list(tiff.series)
    if not any("OME series failed" in record.getMessage() for record in complaints):
        return
    for other in filesets.unread_files(tiff, file):
        if not tiff.filehandle.is_file:
            raise InputError(
                f"{file} has planes in {other.name}. An image in several files must be on a disk, unpacked."
            )
        if other.exists() and other.size:
            raise Damage(f"{other.name}, which holds some of its planes, cannot be read")


def _ignore_stale_shape(tiff: Any) -> None:
    """A program that cuts one plane from a stack may copy the description of the whole stack."""
    page = tiff.pages.first
    if tiff.pages.is_multipage or not (tiff.is_imagej or tiff.is_shaped):
        return
    # A stack can hide behind one page only if it is uncompressed and follows that page.
    if page.is_final and page.offset < page.dataoffsets[0] and not tiff.is_geotiff:
        return
    if tiff.is_imagej and tiff.imagej_metadata.get("images", 1) > page.samplesperpixel:
        tiff.is_imagej = False
        _ = tiff.series
        tiff.is_imagej = True
    elif tiff.is_shaped:
        stated = re.search(r"shape\W+([\d, ]+)", page.shaped_description)
        tiff.is_shaped = stated and math.prod(map(int, re.findall(r"\d+", stated[1]))) == page.size


def _raise_damage(complaints: list[logging.LogRecord]) -> None:
    for record in complaints:
        text = record.getMessage()
        if "TiffTag" in text:
            serious = record.levelno >= logging.ERROR and bool(VITAL.search(text))
        else:
            serious = (record.levelno >= logging.ERROR and not GAPS.search(text)) or bool(SERIOUS.search(text))
        if serious and "ByteCounts tag" not in text:
            raise Damage(re.sub(r"^<tifffile\.TiffFile [^>]*> |\.? Missing data are (zeroed|filled)", "", text))
