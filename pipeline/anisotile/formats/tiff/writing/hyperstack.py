"""What ImageJ's File > Open can read, and the description from which it takes dimensions, calibration and colours.

The limits are those of ImageJ 1.53, which the tests run.
"""

from typing import Any

import numpy as np
import tifffile

from anisotile.formats.base.tags import Tag
from anisotile.formats.tiff.metadata import imagej, tags
from anisotile.formats.tiff.writing.layout import PageLayout
from anisotile.images.metadata import LENGTHS, Metadata, unit_symbol

#: Types that it opens as 32-bit floats.
ROUNDED = ("int32", "uint32")
COMPRESSIONS = ("auto", "none", "deflate", "lzw")
#: A plane is one Java array, and one strip if it is not compressed.
MAX_PLANE_PIXELS, MAX_PLANE_BYTES = 2**31 - 16, 2**32 - 1
#: It overlays no more channels than this.
MAX_COMPOSITE = 7
_UNITS = {"micrometer": "um", "angstrom": "\\u00C5", "inch": "inch", "second": "sec", "microsecond": "us"}
_COLOUR_MAP = 320


def lacks_samples(layout: PageLayout) -> str | None:
    """Words for the pixels of a page, if ImageJ would refuse them or leave out a sample."""
    info, samples = layout.info, layout.samples
    rgb = samples == 3 and (layout.interleaved or layout.pages == 1)
    colour = rgb or (samples == 4 and info.alpha == 3 and layout.interleaved)
    deep = rgb or (samples == 4 and layout.pages == 1)
    if samples == 1 or (info.dtype == np.uint8 and colour) or (info.dtype == np.uint16 and deep):
        return None
    return f"{samples} samples of {info.dtype} to a pixel{' in a stack' * (layout.pages > 1)}"


def needs_raw(layout: PageLayout) -> bool:
    """Whether ImageJ reads such samples only uncompressed."""
    plain_rgb = layout.samples == 3 and layout.interleaved and layout.pages == 1
    return layout.info.dtype == np.uint16 and layout.samples > 1 and not plain_rgb


def lacks(layout: PageLayout, meta: Metadata, compression: str) -> tuple[str, str] | None:
    """What keeps ImageJ from opening the file, and the setting that would help; or None."""
    info = layout.info
    plane = info.length("Y") * info.length("X")
    if info.dtype.name not in (*imagej.DTYPES, *ROUNDED):
        return f"the type {info.dtype}", f"use --set write.dtype={'int16' if info.dtype == np.int8 else 'float32'}"
    if compression not in COMPRESSIONS:
        return f"{compression} compression", "use --set write.compression=deflate"
    if plane > MAX_PLANE_PIXELS or plane * layout.samples * info.dtype.itemsize > MAX_PLANE_BYTES:
        return "room for so large a plane", "choose a region with --roi"
    split = "use --set write.tiled=false, which stores the bands as channels"
    if words := lacks_samples(layout):
        return f"a type for {words}", split
    if layout.samples > 1 and (model := meta.native.get("photometric")) not in (None, "MINISWHITE"):
        return f"the colour model {model}", split
    if needs_raw(layout) and compression not in ("auto", "none"):
        return "compression for these samples", "use --set write.compression=none, or --set write.tiled=false"
    return None


def takes_predictor(layout: PageLayout, compression: str) -> bool:
    """ImageJ ignores the predictor of deflate, and then shows the differences as if they were the pixels."""
    return compression == "lzw" and layout.info.dtype.itemsize <= (2 if layout.samples == 1 else 1)


def hidden_by_compression(layout: PageLayout, meta: Metadata) -> str | None:
    """Words for what an ImageJ input has, and ImageJ reads only from a stack that is not compressed."""
    binary = meta.native.get("imagej", {}).get("binary", {}) if layout.pages > 1 else {}
    found = ["slice labels"] * any(binary.get("Labels") or ())
    found += ["overlays"] * (("ROI" in binary or "Overlays" in binary) and not meta.has_moved)
    return " and ".join(found) or None


def byte_order(meta: Metadata) -> Any:
    """ImageJ garbles text beyond Latin-1 in a little-endian file."""
    binary = meta.native.get("imagej", {}).get("binary", {})
    text = str([binary.get(key) for key in ("Info", "Labels", "Properties")])
    return ">" if max(text) > "\xff" else "<"


def resolution(meta: Metadata) -> dict[str, Any]:
    """tifffile's arguments for the tags that go with `description`, where those of any TIFF would not do."""
    if not _calibrated(meta):
        return {}
    # ImageJ converts from centimetres to microns, and takes any other unit from the description alone.
    if meta.unit == "micrometer":
        values, unit = [1e4 / meta.scale[letter] for letter in "XY"], tags.CENTIMETRE
    else:
        values, unit = [1 / meta.scale[letter] for letter in "XY"], 1
    return {"resolution": values, "resolutionunit": unit} if all(1e-9 < v < 2**32 - 1 for v in values) else {}


def _calibrated(meta: Metadata) -> bool:
    return {"Y", "X"} <= set(meta.scale) and not (meta.geo and meta.geo.is_on_map)


def description(layout: PageLayout, meta: Metadata, raw: bool) -> list[Tag]:
    """Tags for ImageJ in a file whose first description is of another kind. ImageJ reads the last, others the first."""
    info = layout.info
    channels = info.channels // layout.samples
    # Of 16-bit samples it makes channels, and fails if it is told how many pages they fill.
    expanded = layout.samples if info.dtype == np.uint16 else 1
    counts = {"channels": channels * expanded, "slices": info.length("Z"), "frames": info.length("T")}
    if info.length("Q") < layout.pages or expanded > 1:
        counts["frames"] *= info.length("Q")
    lines: dict[str, Any] = {"ImageJ": "1.11a"} | ({"images": layout.pages} if expanded == 1 else {})
    lines |= {key: count for key, count in counts.items() if count > 1}
    if sum(count > 1 for count in counts.values()) > 1:
        lines["hyperstack"] = "true"
    binary, extra = {}, []
    shown = meta.channels if layout.samples == 1 else ()
    colours = [channel.colour for channel in shown]
    if counts["channels"] > 1:
        overlaid = counts["channels"] <= MAX_COMPOSITE and (any(colours) or meta.rgb)
        lines["mode"] = "composite" if overlaid else "color" if any(colours) else "grayscale"
        if any(colours):
            binary["LUTs"] = [_ramp(colour or "FFFFFF") for colour in colours]
        if shown and all(channel.window for channel in shown):
            binary["Ranges"] = [float(end) for channel in shown for end in channel.window or ()]
    elif shown:
        if shown[0].window and info.dtype != np.int16:
            lines["min"], lines["max"] = map(float, shown[0].window)
        if colours[0] not in (None, "FFFFFF") and meta.palette is None:
            extra = colour_map(_ramp(colours[0] or "").astype(np.uint16) * 257)
    if raw and any(channel.name for channel in shown):
        binary["Labels"] = [channel.name or "" for channel in shown] * (layout.pages // channels)
    text = "".join(f"{key}={value}\n" for key, value in (lines | _calibration(layout, meta)).items())
    return [(270, "s", 0, text, True), *extra, *tifffile.imagej_metadata_tag(binary, "<")]


def _calibration(layout: PageLayout, meta: Metadata) -> dict[str, Any]:
    info, lines = layout.info, dict[str, Any]()
    if resolution(meta):
        if meta.unit:
            lines["unit"] = _unit(meta.unit)
        if info.length("Z") > 1 and info.spacing:
            lines["spacing"] = meta.scale.get("Z", info.spacing[0])
        for letter, position in meta.origin.items():
            if position and letter in meta.scale and (meta.unit in LENGTHS or meta.has_moved):
                lines[f"{letter.lower()}origin"] = -position / meta.scale[letter]
    elif unit := {tags.INCH: "inch", tags.CENTIMETRE: "cm"}.get(meta.native.get("resolution", (0, 1))[1]):
        lines["unit"] = unit
    if meta.time_step:
        lines |= {"finterval": meta.time_step, "tunit": _unit(meta.time_unit or "second")}
    return lines


def _unit(name: str) -> str:
    """As a value of a Java properties file, in which nothing but printable ASCII is safe."""
    if known := _UNITS.get(name) or unit_symbol(name):
        return known
    return "".join(c if " " <= c <= "~" and c != "\\" else f"\\u{min(ord(c), 0xFFFD):04X}" for c in name)


def _ramp(colour: str) -> Any:
    return np.rint(np.linspace(0, list(bytes.fromhex(colour)), 256).T).astype(np.uint8)


def colour_map(table: Any) -> list[Tag]:
    """The display table of one channel. ImageJ's has 256 entries for every type, and the image still counts as grey."""
    return [] if table is None else [(_COLOUR_MAP, "H", 768, np.ravel(table).tolist(), True)]
