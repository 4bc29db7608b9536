"""Leica's LIF and LOF, through liffile. It finds each image's block, whose pixels are then read by offset."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element

from anisotile.errors import InputError, Notice
from anisotile.formats.base.diagnosis import parsing_with
from anisotile.formats.base.raw import fill_raw, raw_chunks
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format, starts_with
from anisotile.formats.microscopy.pieces import PieceReader, Sizes, micrometres, number, summary, window
from anisotile.images.grid import Index, ReadTarget
from anisotile.images.metadata import LENGTHS, ChannelDisplay, convert, unit_name
from anisotile.images.series import few
from anisotile.storage.location import Damage, Location, Stream

DESCRIPTION = "Data/Image/ImageDescription"
#: liffile's letters for the wavelengths of emission and excitation, and for the tiles of a tile scan.
WAVELENGTHS, TILES = ("λ", "Λ"), "M"
#: By the name of a display table.
COLOURS = {
    "red": "FF0000",
    "green": "00FF00",
    "blue": "0000FF",
    "cyan": "00FFFF",
    "magenta": "FF00FF",
    "yellow": "FFFF00",
    "gray": "FFFFFF",
}


@dataclass(frozen=True)
class Field:
    """An image, or one tile of a tile scan."""

    name: str
    image: Any
    tile: int

    @property
    def sizes(self) -> Sizes:
        return [(label, n) for label, n in self.image.sizes.items() if label != TILES]


class LifDocument:
    def __init__(self, liffile: Any, file: Location) -> None:
        self.lif = liffile.LifFile(Stream(file))
        _number_namesakes(self.lif.xml_element)
        self.fields: list[Field] = []
        #: The names of the images that cannot be read, and why not.
        self.left_out: list[str] = []
        for image in self.lif.images:
            if reason := _unreadable(image, file):
                self.left_out.append(f"{image.path} ({reason})")
                continue
            tiles = image.sizes.get(TILES, 1)
            names = [f"{image.path}/tile{tile}" for tile in range(tiles)] if tiles > 1 else [image.path]
            self.fields += [Field(name, image, tile) for tile, name in enumerate(names)]
        self.names = [field.name for field in self.fields]
        self.details = [summary(field.sizes) for field in self.fields]


def _number_namesakes(root: Element) -> None:
    """Before 2026.10, liffile keeps only the last of the images that share a name."""
    for children in root.iter("Children"):
        seen: Counter[str] = Counter()
        for element in children.iterfind("Element"):
            name = element.get("Name", "")
            seen[name] += 1
            element.set("Name", name if seen[name] == 1 else f"{name} ({seen[name]})")


def _unreadable(image: Any, file: Location) -> str | None:
    if image.is_flim:
        return "raw FLIM data"
    if image.xml_element.find("Memory[@Size='0']") is not None:
        return "no pixels"
    try:
        block = image.memory_block
    except KeyError:
        raise Damage(f"the pixels of {image.path} are missing") from None
    if block.offset + block.size > file.size:
        raise Damage(f"the pixels of {image.path} reach past its end")
    channels = _channels(image)
    if len({(one.get("DataType"), math.ceil(int(one.get("Resolution", 0)) / 8)) for one in channels}) > 1:
        return "channels of different types"
    if any(one.get("BitInc", "0") != "0" for one in channels + _dimensions(image)):
        return "packed bits"
    if "X" not in image.sizes or not {"Y", "Z", "T"} & set(image.sizes):
        return "a line or a point"
    if image.nbytes > block.size:
        raise Damage(f"{image.path} needs {image.nbytes:,} bytes, but has {block.size:,}")
    return None


def _by_stride(elements: list[Element]) -> list[Element]:
    return sorted(elements, key=lambda element: int(element.attrib["BytesInc"]))


def _channels(image: Any) -> list[Element]:
    return _by_stride(image.xml_element.findall(f"{DESCRIPTION}/Channels/ChannelDescription"))


def _dimensions(image: Any) -> list[Element]:
    """Those that liffile gives a letter, slowest first."""
    found = image.xml_element.findall(f"{DESCRIPTION}/Dimensions/DimensionDescription")
    return _by_stride([one for one in found if int(one.attrib["NumberOfElements"]) > 1])[::-1]


class LifReader(PieceReader):
    libraries = ("liffile",)

    @parsing_with("liffile")
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        liffile = self.library("liffile")
        document = self.once("lif", lambda: LifDocument(liffile, self.file))
        if not document.fields:
            found = f" Not supported: {few(document.left_out)}." if document.left_out else ""
            raise InputError(f"{self.name} holds no image that can be read.{found} Export it from LAS X as TIFF.")
        field = document.fields[self.choose_series(document.names, details=document.details)]
        if document.left_out and self.series_number == 0:
            self.notices.append(
                Notice("unreadable-series", f"These images of {self.name} cannot be read: {few(document.left_out)}.")
            )
        self.image = image = field.image
        self.channels = _channels(image)
        scanned = [label for label in image.sizes if label[0] not in "CS"]
        self.dimensions = dict(zip(scanned, _dimensions(image), strict=True))
        strides = self._strides()
        self.offset = image.memory_block.offset + field.tile * strides.pop(TILES, 0)
        labels, self.shape = zip(*field.sizes, strict=True)
        self.strides = tuple(strides[label] for label in labels)
        tags = [channel.get("ChannelTag") for channel in self.channels[:3]]
        rgb = image.sizes.get("S") == 3 and set(tags) == {"1", "2", "3"}
        axes = self._letters(labels, rgb)
        chunks = raw_chunks(self.file, self.shape, axes if "Y" in axes else f"{axes}Y")
        self.arrange([], list(zip(axes, self.shape, strict=True)), image.dtype, chunks, bgr=rgb and tags[0] == "3")
        self.meta.rgb = rgb
        self._read_calibration(field.tile)
        self._read_channels(labels[axes.index("C")] if "C" in axes else "")

    def _strides(self) -> dict[str, int]:
        """Rows may be padded. Channels have no stride of their own, and follow what lies within them."""
        strides, extent = {}, self.image.dtype.itemsize
        for label, length in reversed(self.image.sizes.items()):
            strides[label] = int(self.dimensions[label].attrib["BytesInc"]) if label in self.dimensions else extent
            extent = strides[label] * length
        last = sum(strides[label] * (length - 1) for label, length in self.image.sizes.items())
        if min(strides.values()) < 1 or last >= self.image.memory_block.size:
            raise Damage(f"the axes of {self.image.path} do not fit its pixels")
        return strides

    @staticmethod
    def _letters(labels: Sequence[str], rgb: bool) -> str:
        """Wavelengths are the channels, unless there are others."""
        channel = next((label for label in ("C", *(() if rgb else "S"), *WAVELENGTHS) if label in labels), None)
        return "".join("C" if a == channel else a if a in ("T", "Z", "Y", "X", "S") else "Q" for a in labels)

    @parsing_with("liffile")
    def fill_piece(self, index: Index, targets: Sequence[ReadTarget]) -> None:
        fill_raw(self.file, self.offset, self.shape, self.image.dtype, targets, self.strides)

    def _scan(self, label: str) -> tuple[float, float, str | None]:
        """The start, the step and the unit of an axis. Its length is from the first pixel's centre to the last's."""
        element = self.dimensions[label]
        start, length = (number(element.get(key)) or 0.0 for key in ("Origin", "Length"))
        return start, length / (self.image.sizes[label] - 1), unit_name(element.get("Unit"))

    def _read_calibration(self, tile: int) -> None:
        steps, origin, seconds = {}, {}, None
        position = _tile_position(self.image.xml_element, tile)
        for label in self.dimensions:
            start, step, unit = self._scan(label)
            if label == "T":
                seconds = convert(step, unit, "second")
            elif label in ("Z", "Y", "X") and unit in LENGTHS:
                stage = position.get(label)
                steps[label] = micrometres(step, unit)
                origin[label] = round(convert(start, unit, "micrometer") if stage is None else stage, 9)
        self.calibrate(steps, origin, seconds)

    def _read_channels(self, label: str) -> None:
        self.set_bits(max(int(channel.attrib["Resolution"]) for channel in self.channels))
        self.meta.extras["instrument"] = "vendor-specific metadata"
        if label in WAVELENGTHS:
            start, step, unit = self._scan(label)
            lengths = [convert(start + i * step, unit, "nanometer") for i in range(self.image.sizes[label])]
            self.set_channels([ChannelDisplay(f"{length:.6g} nm" if step else None) for length in lengths])
            self.meta.bands = True
        elif not self.meta.rgb:
            self.meta.channels = tuple(_displays(self.image.xml_element, self.channels))


def _tile_position(image: Element, tile: int) -> dict[str, float]:
    """In micrometres along the image's axes. As in Bio-Formats, the stage's are swapped and then flipped."""
    scan = image.find("Data/Image/Attachment[@Name='TileScanInfo']")
    if scan is None or tile >= len(tiles := scan.findall("Tile")):
        return {}
    stage = [micrometres(tiles[tile].get(f"Pos{axis}")) for axis in ("YX" if scan.get("SwapXY") == "1" else "XY")]
    found = ((axis, value) for axis, value in zip("XY", stage, strict=True) if value is not None)
    return {axis: 0 - value if scan.get(f"Flip{axis}") == "1" else value for axis, value in found}


def _displays(image: Element, channels: list[Element]) -> list[ChannelDisplay]:
    dyes = _dyes(image)
    scalings = image.findall("Data/Image/Attachment[@Name='ViewerScaling']/ChannelScalingInfo")
    displays = []
    for i, channel in enumerate(channels):
        name = channel.findtext("ChannelProperty[Key='DyeName']/Value") or (
            dyes[i] if len(dyes) == len(channels) else ""
        )
        limits = None
        if len(scalings) == len(channels) and channel.get("DataType") == "0":
            top = 2 ** int(channel.attrib["Resolution"]) - 1
            limits = window(scalings[i].get("BlackValue"), scalings[i].get("WhiteValue"), top)
        colour = COLOURS.get(channel.get("LUTName", "").lower())
        displays.append(ChannelDisplay(name.removeprefix("Leica/") or None, colour, limits))
    return displays


def _dyes(image: Element) -> list[str]:
    """A confocal has a channel for each detector that is on, in each step of a sequential scan."""
    hardware = "Data/Image/Attachment[@Name='HardwareSetting']"
    steps = image.findall(f"{hardware}//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    names = []
    for step in steps or image.findall(f"{hardware}/ATLConfocalSettingDefinition"):
        dyes = {band.get("Channel"): band.get("DyeName") for band in step.iterfind("Spectro/MultiBand")}
        for detector in step.iterfind("DetectorList/Detector[@IsActive='1']"):
            names.append(dyes.get(detector.get("Channel")) or detector.get("Name", ""))
    return names


FORMAT = Format(
    LifReader,
    starts_with(rb"\x70\0\0\0.{4}\x2a.{4}(<\0)?L\0M\0S\0"),
    other_suffixes=(".lif", ".lof"),
    trusts_suffix=True,
)
