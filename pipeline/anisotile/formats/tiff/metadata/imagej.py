"""ImageJ's description and its binary metadata."""

import re
from typing import Any

import numpy as np
import tifffile

from anisotile.formats.base.tags import Tag, raw_text
from anisotile.formats.tiff.metadata.tags import pixel_sizes
from anisotile.images.base import ImageInfo
from anisotile.images.metadata import ChannelDisplay, Metadata, positive, unit_name

DTYPES = ("uint8", "uint16", "int16", "float32")
#: ImageJ gives the channels of a composite these colours unless the file has tables.
COLOURS = ("FF0000", "00FF00", "0000FF", "FFFFFF", "00FFFF", "FF00FF", "FFFF00")
SHAPE_KEYS = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order")
BINARY_KEYS = ("Info", "Labels", "Ranges", "LUTs", "Properties", "Plot", "ROI", "Overlays")
#: Words for what no other kind of file takes over.
EXTRAS = {"Info": "info", "Properties": "info", "ROI": "overlays", "Overlays": "overlays"}
EXTRAS |= {"cf": "intensity calibration"}


def _unescaped(text: object) -> str:
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda found: chr(int(found[1], 16)), str(text or ""))


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _is_ramp(table: Any) -> bool:
    """Whether a channel's colour says all that its table does."""
    return np.shape(table) == (3, 256) and np.allclose(table, np.linspace(0, table[:, -1], 256).T, atol=2)


def read_metadata(tiff: Any, info: ImageInfo, meta: Metadata) -> None:
    page, values = tiff.pages.first, tiff.imagej_metadata
    # Micro-Manager puts this description second, after its OME-XML.
    texts = (raw_text(tag).decode("latin-1") for tag in page.tags.getall(270))
    text = next((text for text in texts if text.lstrip().startswith(("ImageJ=", "SCIFIO="))), "")
    lines = dict(line.split("=", 1) for line in text.splitlines() if "=" in line)
    binary = {key: values[key] for key in BINARY_KEYS if key in values}
    meta.native["imagej"] = {"lines": lines, "binary": binary}
    # Beyond 8 bits, ImageJ stores one channel's display table as a colour map of an image that it still calls grey.
    table = page.colormap if page.photometric != 3 and np.shape(page.colormap) == (3, 256) else None
    if table is not None and info.channels == 1:
        meta.native["imagej"]["table"] = table
        values = values | {"LUTs": [(table >> 8).astype(np.uint8)]}
    meta.channels = _channels(values, info)
    found = {words for key, words in EXTRAS.items() if key in values}
    if not all(map(_is_ramp, _as_list(values.get("LUTs")))):
        found.add("display tables")
    if any(_as_list(values.get("Labels"))) and not any(channel.name for channel in meta.channels):
        found.add("slice labels")
    if found:
        meta.extras["imagej"] = f"ImageJ {' and '.join(sorted(found))}"

    unit = unit_name(_unescaped(values.get("unit")))
    sizes: dict[str, Any] = pixel_sizes(page)
    if unit or "spacing" in values:
        # ImageJ leaves out a resolution or spacing of 1.
        sizes = {"X": 1.0, "Y": 1.0} | sizes
        if "spacing" in values or info.length("Z") > 1:
            sizes["Z"] = abs(values["spacing"]) if isinstance(values.get("spacing"), int | float) else 1.0
        units = {a: unit_name(_unescaped(values.get(f"{a.lower()}unit"))) or unit for a in "ZYX"}
        meta.set_lengths({letter: (size, units[letter]) for letter, size in sizes.items()})
    elif not meta.scale and len(set(sizes.values())) > 1:
        meta.set_lengths({letter: (size, None) for letter, size in sizes.items()})
    for letter in "ZYX":
        if isinstance(origin := values.get(f"{letter.lower()}origin"), int | float):
            meta.origin[letter] = -origin * meta.scale.get(letter, 1.0)
    meta.time_step = positive(values.get("finterval"))
    meta.time_unit = unit_name(_unescaped(values.get("tunit"))) or "second"


def _channels(values: dict[str, Any], info: ImageInfo) -> tuple[ChannelDisplay, ...]:
    tables, ranges, labels = (_as_list(values.get(key)) for key in ("LUTs", "Ranges", "Labels"))
    if not ranges and info.channels == 1 and all(isinstance(values.get(k), int | float) for k in ("min", "max")):
        ranges = [values["min"], values["max"]]
    # Labels belong to planes. They name channels only where every plane of a channel has the same one.
    named = info.length("C") == info.channels > 1 and labels and len(labels) % info.channels == 0
    named = named and labels == labels[: info.channels] * (len(labels) // info.channels)
    channels = []
    for i in range(info.channels):
        colour = COLOURS[i % 7] if values.get("mode") in ("composite", "color") else None
        if i < len(tables) and np.shape(tables[i]) == (3, 256):
            colour = bytes(tables[i][:, -1]).hex().upper()
        window = (ranges[2 * i], ranges[2 * i + 1]) if 2 * i + 1 < len(ranges) else None
        channels.append(ChannelDisplay((labels[i] or None) if named else None, colour, window))
    return tuple(channels)


def can_hold(info: ImageInfo) -> bool:
    letters = "".join(a for a, n in zip(info.axes, info.shape, strict=True) if n > 1 or a in "YX")
    return info.dtype.name in DTYPES and bool(re.fullmatch("(Q|T?Z?C?)YXS?", letters))


def description(info: ImageInfo, meta: Metadata, byte_order: Any) -> tuple[bytes, list[Tag]]:
    """The input's description and tags, for the output's shape."""
    native = meta.native["imagej"]
    before, binary = native["lines"], dict(native["binary"])
    counts = {"channels": info.length("C"), "slices": info.length("Z"), "frames": info.length("T")}
    planes = int(np.prod(list(counts.values()))) * info.length("Q")
    lines = {"ImageJ": before.get("ImageJ", "1.11a"), "images": planes}
    lines |= {key: count for key, count in counts.items() if count > 1}
    if "channels" in before and info.length("S") > 1 and "channels" not in lines and planes == 1:
        lines["channels"] = before["channels"]
    if sum(count > 1 for count in counts.values()) > 1 or "hyperstack" in before:
        lines["hyperstack"] = "true"
    lines |= {key: value for key, value in before.items() if key not in SHAPE_KEYS}
    if info.length("Z") > 1 and "Z" not in meta.scale and meta.unit and info.spacing:
        # Without this line ImageJ would read a spacing of 1.
        lines["spacing"] = info.spacing[0]
    for letter, start in zip("ZYX", (meta.cut and meta.cut.start("Z"), *meta.corner), strict=True):
        if start and letter in meta.origin:
            lines[f"{letter.lower()}origin"] = -meta.origin[letter] / meta.scale.get(letter, 1.0)
    if meta.has_moved:
        for key in ("ROI", "Overlays"):
            binary.pop(key, None)
    if meta.cut:
        binary["Labels"] = meta.cut.kept(_as_list(binary.get("Labels")))
    if len(_as_list(binary.get("Labels"))) != planes:
        binary.pop("Labels", None)
    text = "".join(f"{key}={value}\n" for key, value in lines.items())
    return text.encode("latin-1"), list(tifffile.imagej_metadata_tag(binary, byte_order))
