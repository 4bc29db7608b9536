"""Acquisitions that stopped early: sound files that hold fewer planes than their description declares.

A file that was cut short is another matter. Its last page points beyond its end, and `parsing` refuses it.
"""

import itertools
import math
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile
from numpy.typing import NDArray

from anisotile.errors import InputError
from anisotile.formats.tiff.filesets import unread_files
from anisotile.images.base import ImageInfo
from anisotile.images.metadata import Metadata
from anisotile.images.series import few
from anisotile.storage.location import Damage, Location

WORDS = {"T": "time points", "Z": "slices", "C": "channels", "R": "positions"}


class CompletePart(NamedTuple):
    """The part of a series that has every plane."""

    pages: list[Any]
    shape: tuple[int, ...]
    notice: str


def imagej_series(tiff: Any) -> Any:
    """The series of an ImageJ file with too few pages, and None for each that it lacks. None for any other file."""
    values, first = tiff.imagej_metadata, tiff.pages.first
    counts = {"T": values.get("frames", 1), "Z": values.get("slices", 1), "C": values.get("channels", 1)}
    if not all(isinstance(n, int) and n > 0 for n in counts.values()) or not tiff.pages.is_multipage:
        return None
    if counts["C"] == first.samplesperpixel and values.get("images") != math.prod(counts.values()):
        counts["C"] = 1
    declared = math.prod(counts.values())
    # A stack of over 4 GB follows its first page, and the other pages may be left out.
    end = first.dataoffsets[0] + declared * first.nbytes
    if (first.is_final and end <= tiff.pages.get(1).offset) or not len(tiff.pages) < declared < 10**7:
        return None
    order = str(values.get("order")).upper()[::-1]
    order = order if sorted(order) == sorted(counts) else "TZC"
    pages = [*tiff.pages, *[None] * (declared - len(tiff.pages))]
    if any(page is not None and page.hash != first.hash for page in pages):
        return None
    shape = (*(counts[letter] for letter in order), *first.shape)
    return tifffile.TiffPageSeries(pages, shape, first.dtype, order + first.axes, kind="imagej")


def complete_part(name: str, file: Location, series: Any) -> CompletePart | None:
    """What can be denoised of a series that lacks planes; None if it lacks none."""
    pages = series._pages
    if series.kind == "mmstack" and any(page is not None and not page.dataoffsets[0] for page in pages):
        raise Damage("its index lists planes beyond the end of a file")
    present = np.array([page is not None for page in pages])
    if present.all():
        return None
    for page in itertools.compress(pages, present):
        if page.dataoffsets[-1] + page.databytecounts[-1] > page.parent.filehandle.size:
            raise Damage("it ends within a plane")
    outer = len(series.shape) - len(series.keyframe.shape)
    declared, letters = series.shape[:outer], series.axes[:outer]
    held = _complete_shape(present.reshape(declared), letters)
    absent = unread_files(series.parent, file) if series.kind == "ome" else []
    advice = (
        f" Its set lacks {few([other.name for other in absent], 3)}, which must be in the same folder."
        if absent
        else ""
    )
    if held is None:
        raise InputError(
            f"{name} lacks {int((~present).sum()):,} of its {present.size:,} planes, and not just the last ones."
            + (advice or " Export the planes that exist.")
        )
    numbers = np.arange(present.size).reshape(declared)[tuple(map(slice, held))].ravel()
    cuts = zip(letters, held, declared, strict=True)
    lengths = " and ".join(f"{n:,} of its {all_:,} {WORDS.get(a, 'planes')}" for a, n, all_ in cuts if n < all_)
    spare = int(present.sum()) - numbers.size
    notice = (
        f"{name} holds only {lengths}, as when an acquisition stops early. Those are denoised."
        + (f" The incomplete rest, {spare:,} plane{'s' * (spare > 1)}, is left out." if spare else "")
        + advice
    )
    return CompletePart([pages[i] for i in numbers], (*held, *series.shape[outer:]), notice)


def _complete_shape(present: NDArray[np.bool_], letters: str) -> tuple[int, ...] | None:
    """The whole time points, or else the whole part of the first. None if no order of acquisition fits the gaps."""
    count = int(present.sum())
    for order in itertools.permutations(sorted(range(present.ndim), key=lambda axis: letters[axis] != "T")):
        if present.transpose(order).ravel()[:count].all():
            shape = list(present.shape)
            for axis in order:
                whole = count // (math.prod(shape) // shape[axis])
                shape[axis] = max(whole, 1)
                if whole:
                    return tuple(shape)
    return None


def trim_metadata(meta: Metadata, info: ImageInfo) -> None:
    """Drop what is said about planes and channels that the image does not have."""
    meta.channels = meta.channels[: info.channels]
    if "ome" not in meta.native:
        return
    xml, number = meta.native["ome"]
    root = ElementTree.fromstring(xml)
    pixels = root.findall("{*}Image")[number].findall("{*}Pixels")[0]
    lengths = {letter: info.length(letter) for letter in "TZC"}
    pixels.attrib |= {"SizeT": str(lengths["T"]), "SizeZ": str(lengths["Z"]), "SizeC": str(info.channels)}
    absent = set(pixels.findall("{*}Channel")[lengths["C"] :])
    for plane in pixels.findall("{*}Plane"):
        if any(int(plane.get(f"The{letter}", 0)) >= length for letter, length in lengths.items()):
            absent.add(plane)
    pixels[:] = [child for child in pixels if child not in absent]
    meta.native["ome"] = ElementTree.tostring(root, encoding="unicode"), number
