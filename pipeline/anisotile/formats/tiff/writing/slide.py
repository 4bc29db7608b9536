"""Slides, in Aperio's form: the only plain TIFF from which OpenSlide takes a magnification and a pixel size."""

import numpy as np

from anisotile.images.base import ImageInfo
from anisotile.images.metadata import LENGTHS, Metadata, convert

#: Readers recognise the format by its first words.
HEADER = "Aperio Image Library (written by anisotile)"
THUMBNAIL_SIDE = 512
_SEPARATORS = str.maketrans("|\0", "¦ ")


def is_slide(info: ImageInfo, meta: Metadata) -> bool:
    """Whether it is one plane of 8-bit colour that came from a scanner, or in a pyramid, and lies on no map."""
    plane = info.length("S") == 3 and info.nbytes == 3 * info.length("Y") * info.length("X")
    colour = plane and info.dtype == np.uint8 and meta.rgb and info.alpha is None
    scanned = meta.has_pyramid or meta.native.get("scanner")
    return bool(colour and scanned and not meta.geo and not meta.native.get("photometric"))


def microns_per_pixel(meta: Metadata) -> float | None:
    return convert(meta.scale["X"], meta.unit, "micrometer") if meta.unit in LENGTHS and "X" in meta.scale else None


def description(info: ImageInfo, meta: Metadata, tile: tuple[int, int], codec: str) -> bytes:
    """A line on the image, then entries: those of an Aperio input, and what else is known."""
    own = meta.native.get("slide") or ""
    text = meta.native.get("description", b"").decode(errors="replace")
    pairs = (entry.partition("=") for entry in own.split("|")[1:])
    entries = {key.strip(): value.strip() for key, found, value in pairs if found}
    if any(meta.corner):
        # The place on the glass of a pixel that is no longer the first.
        entries = {key: value for key, value in entries.items() if key not in ("Left", "Top")}
    known = {"AppMag": meta.magnification and f"{meta.magnification:g}", "MPP": microns_per_pixel(meta)}
    known |= {"Title": meta.title, "Description": text}
    entries |= {key: str(value) for key, value in known.items() if value and not (key in entries and key != "MPP")}
    width, height = info.length("X"), info.length("Y")
    line = f"{width}x{height} [0,0 {width}x{height}] ({tile[1]}x{tile[0]}) {codec.upper()}/RGB"
    body = "".join(f"|{key} = {value.translate(_SEPARATORS)}" for key, value in entries.items())
    return f"{HEADER}\r\n{line}{body}".encode(errors="replace")


def level_description(info: ImageInfo, level: ImageInfo) -> str:
    return f"{HEADER}\r\n{info.length('X')}x{info.length('Y')} -> {level.length('X')}x{level.length('Y')}"
