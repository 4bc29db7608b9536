"""Tags that belong to no particular kind of TIFF."""

from typing import Any

from anisotile.formats.base.tags import Tag, raw_text
from anisotile.images.metadata import LENGTHS, Metadata, convert, positive

#: A private tag, with JSON that holds the run record and the axes.
NOTES = 65431
NOTES_VERSION = 1
ORIENTATION, MAX_SAMPLE_VALUE, ICC = 274, 281, 34675
#: Document name, make, model, date, artist and copyright.
CREDITS = (269, 271, 272, 306, 315, 33432)
#: XMP, IPTC, EXIF and GPS.
CAMERA_TAGS = (700, 33723, 34665, 34853)
INCH, CENTIMETRE = 2, 3
#: The last two are not in the standard, but tifffile writes them.
RESOLUTION_UNITS = {INCH: "inch", CENTIMETRE: "centimeter", 4: "millimeter", 5: "micrometer"}
#: A coarser resolution in inches is a setting for printers, not a calibration.
PRINT_DPI = 1200
SHAPED_KEYS = ("shape", "axes", "truncated")


def pixel_sizes(page: Any) -> dict[str, float]:
    """The inverse of the resolution tags."""
    sizes = {}
    for letter, code in (("X", 282), ("Y", 283)):
        value = page.tags.valueof(code)
        if isinstance(value, tuple) and len(value) == 2 and positive(value[0]) and positive(value[1]):
            sizes[letter] = value[1] / value[0]
    return sizes


def read_metadata(page: Any, meta: Metadata) -> None:
    tags = page.tags
    sizes, unit = pixel_sizes(page), int(tags.valueof(296, INCH))
    if len(sizes) == 2:
        if unit in (1, INCH, CENTIMETRE):
            meta.native["resolution"] = (tags.valueof(282), tags.valueof(283)), unit
        if (name := RESOLUTION_UNITS.get(unit)) and (unit != INCH or sizes["X"] < 1 / PRINT_DPI):
            meta.set_lengths({a: (convert(size, name, "micrometer"), "micrometer") for a, size in sizes.items()})
    meta.icc = bytes(tags.valueof(ICC, b"")) or None
    orientation = tags.valueof(ORIENTATION, 1)
    meta.orientation = int(orientation) if orientation in range(1, 9) else 1
    meta.native["credits"] = {c: raw_text(tags[c]) for c in CREDITS if c in tags and tags[c].dtype == 2}
    if any(code in tags for code in CAMERA_TAGS):
        meta.extras["camera tags"] = "EXIF, XMP or IPTC tags"


def read_depth(page: Any, meta: Metadata, ours: bool) -> None:
    """The bits of packed samples, and the greatest value that a sample may have."""
    if isinstance(page.bitspersample, int) and page.bitspersample < 8 * page.dtype.itemsize:
        meta.bits = page.bitspersample
    stated = page.tags.valueof(MAX_SAMPLE_VALUE)
    highest = max(stated) if isinstance(stated, tuple) and stated else stated
    # Other programs may store the greatest value that occurs, which limits nothing.
    if isinstance(highest, int) and (ours or (highest + 1).bit_count() == 1):
        meta.max_value = highest


def read_description(tiff: Any, series: Any, meta: Metadata) -> None:
    """Free text, or what a user of tifffile added to its JSON."""
    key = series.keyframe
    if series.kind == "shaped":
        entries: dict[str, Any] = next(iter(tiff.shaped_metadata[tiff.all_series.index(series) :]), {})
        if own := {name: value for name, value in entries.items() if name not in SHAPED_KEYS}:
            meta.native["shaped"] = own
    if series.kind in ("generic", "uniform", "shaped") and not key.is_ome:
        texts = [raw_text(tag) for tag in key.tags.getall(270, ()) if tag.dtype == 2]
        if text := next((text for text in texts if not text.startswith((b'{"shape"', b"shape=", b"ImageJ="))), b""):
            meta.native["description"] = text
    meta.extras |= {kind: "description" for kind in ("shaped", "description") if kind in meta.native}


def common_tags(meta: Metadata) -> list[Tag]:
    tags: list[Tag] = [(code, "s", 0, text, True) for code, text in meta.native.get("credits", {}).items()]
    if meta.orientation != 1:
        tags.append((ORIENTATION, "H", 1, meta.orientation, False))
    return tags


def resolution(meta: Metadata, factor: int) -> dict[str, Any]:
    """tifffile's arguments for the resolution of a level whose pixels are `factor` times as large."""
    if meta.unit in LENGTHS and {"Y", "X"} <= set(meta.scale) and not meta.geo:
        per_cm = [1 / convert(meta.scale[letter] * factor, meta.unit, "centimeter") for letter in "XY"]
        if factor > 1 or meta.native.get("resolution", (0, 1))[1] == 1:
            fits = all(1e-6 < value < 2**32 - 1 for value in per_cm)
            return {"resolution": per_cm, "resolutionunit": CENTIMETRE} if fits else {}
    if factor == 1 and "resolution" in meta.native:
        return dict(zip(("resolution", "resolutionunit"), meta.native["resolution"], strict=True))
    return {}
