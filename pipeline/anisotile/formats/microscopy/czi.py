"""Zeiss's CZI, through pylibCZIrw, which lays a mosaic's tiles into one image."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError, Notice
from anisotile.formats.base.backed import fill_in_blocks
from anisotile.formats.base.diagnosis import Unsupported, parsing_with
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format, starts_with
from anisotile.formats.microscopy.pieces import PieceReader, Sizes, micrometres, number, summary, window
from anisotile.images.base import Region
from anisotile.images.grid import Index, ReadTarget
from anisotile.images.metadata import ChannelDisplay
from anisotile.images.series import few
from anisotile.storage.location import Damage

#: The type of a sample, and how many a pixel has.
PIXEL_TYPES = {
    "Gray8": ("u1", 1),
    "Gray16": ("u2", 1),
    "Gray32Float": ("f4", 1),
    "Bgr24": ("u1", 3),
    "Bgr48": ("u2", 3),
    "Bgr96Float": ("f4", 3),
}
#: None, JPEG XR, and two kinds of zstd.
CODECS = frozenset({0, 4, 5, 6})
OTHER_CODECS = {1: "JPEG", 2: "LZW"}
#: The dimensions along which an image has planes. H counts the phases or detectors of raw SIM and Airyscan data.
PLANE_AXES = {"H": "Q", "T": "T", "C": "C", "Z": "Z"}
#: The dimensions that tell images apart.
SERIES_AXES = {"S": "scene", "B": "block", "V": "view", "I": "illumination", "R": "rotation"}
#: Tiles overlap, so a block's edge costs the tiles on both sides of it. Large blocks have less edge.
BLOCK_BYTES = 32 * 2**20
#: Rows of (top, left, bottom, right).
Boxes = NDArray[np.int64]


@dataclass
class Scene:
    """The full-resolution tiles of one image."""

    #: Its index along each of `SERIES_AXES` that the file has.
    place: dict[str, int]
    pixel_type: str
    #: By their index along `PLANE_AXES`.
    tiles: dict[Index, Any] = field(default_factory=dict)
    codecs: set[int] = field(default_factory=set)

    def measure(self) -> None:
        self.tiles = {plane: np.array(boxes, np.int64) for plane, boxes in self.tiles.items()}
        boxes = np.concatenate(list(self.tiles.values()))
        self.top, self.left = boxes[:, :2].min(0).tolist()
        self.height, self.width = (boxes[:, 2:].max(0) - (self.top, self.left)).tolist()
        self.tile_shape = (boxes[:, 2:] - boxes[:, :2]).max(0).tolist()
        #: The file's index for each of the image's, along `PLANE_AXES`.
        self.indices: list[Sequence[int]] = [
            sorted(set(found)) if axis == "C" else range(min(found), max(found) + 1)
            for axis, found in zip(PLANE_AXES, zip(*self.tiles, strict=True), strict=True)
        ]

    @property
    def sizes(self) -> Sizes:
        outer = zip(PLANE_AXES.values(), map(len, self.indices), strict=True)
        return [*outer, ("Y", self.height), ("X", self.width), ("S", 3 if "Bgr" in self.pixel_type else 1)]


class CziDocument:
    """An open file. libCZI reads by offset and releases the GIL, so threads share it."""

    def __init__(self, czi: Any, path: str) -> None:
        self.reader = _open(czi, path)
        self.scenes, self.left_out = _scenes(self.reader)
        text = self.reader.raw_metadata
        self.xml = ElementTree.fromstring(text) if text.strip() else Element("ImageDocument")
        found = self.xml.iterfind("Metadata/Information/Image/Dimensions/S/Scenes/Scene")
        self.described = {number(scene.get("Index")): scene for scene in found}
        varying = [axis for axis in SERIES_AXES if len({scene.place.get(axis) for scene in self.scenes}) > 1]
        typed = len({scene.pixel_type for scene in self.scenes}) > 1
        self.names = [self._name(scene, varying, typed) for scene in self.scenes]
        self.details = [summary(scene.sizes) for scene in self.scenes]

    def _name(self, scene: Scene, varying: list[str], typed: bool) -> str:
        words = {axis: f"{SERIES_AXES[axis]}{scene.place.get(axis, 0)}" for axis in varying}
        described = self.described.get(scene.place.get("S"))
        if described is not None and (name := described.get("Name")):
            # The positions of a plate are numbered afresh in each well.
            well = described.findtext("ArrayName")
            words = {"S": ""} | words | {"S": f"{well}-{name}" if well and well not in name else name}
        return "_".join([*words.values(), *[scene.pixel_type] * typed])


def _open(czi: Any, path: str) -> Any:
    """libCZI gives only the first plane of a subblock that has several, and tells of the others only when strict."""
    try:
        return czi.CziReader(path, reader_options=czi.ReaderOptions(lax_subblock_coordinate_checks=False))
    except RuntimeError as error:
        if found := re.search(r"dimension '([^M])' is expected to be 1", str(error)):
            raise Unsupported(f"subblocks that each hold many planes along {found[1]}, as line scans do") from None
    return czi.CziReader(path)


def _scenes(reader: Any) -> tuple[list[Scene], list[int]]:
    """The images, and the channels with pixels of another size than the file's that are no level of a pyramid."""
    found: dict[tuple[Any, ...], Scene] = {}
    full, coarser, finer = set[int](), set[int](), set[int]()

    def add(_: int, block: Any) -> bool:
        at, box, kind = block.coordinate.to_dict(), block.logicalRect, block.pixelType.name
        stored = block.physicalSize
        if (stored.w, stored.h) != (box.w, box.h):
            (finer if stored.w > box.w else coarser).add(at.get("C", 0))
            return True
        full.add(at.get("C", 0))
        key = (*(at.get(axis, -1) for axis in SERIES_AXES), kind)
        if key not in found:
            found[key] = Scene({axis: at[axis] for axis in SERIES_AXES if axis in at}, kind)
        plane = tuple(at.get(axis, 0) for axis in PLANE_AXES)
        found[key].tiles.setdefault(plane, []).append((box.y, box.x, box.y + box.h, box.x + box.w))
        found[key].codecs.add(block.compressionModeRaw)
        return True

    reader.enumerate_subblocks(add)
    for scene in found.values():
        scene.measure()
    order = sorted(found, key=lambda key: (key[:-1], found[key].indices[2][0]))
    return [found[key] for key in order], sorted(finer | (coarser - full))


class CziReader(PieceReader):
    libraries = ("pylibCZIrw",)

    @parsing_with("pylibCZIrw")
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        czi = self.library("pylibCZIrw.czi")
        if self.file.remote:
            raise InputError(f"{self.name} is a CZI file, which can only be read from a disk. Download it first.")
        self.document = document = self.once("czi", lambda: CziDocument(czi, self.file.path))
        if not document.scenes:
            raise InputError(f"{self.name} holds no pixels of the size that it declares. Export it again from ZEN.")
        self.scene = scene = document.scenes[self.choose_series(document.names, details=document.details)]
        if document.left_out:
            self.notices.append(
                Notice(
                    "unreadable-channels",
                    f"These channels of {self.name} have finer or coarser pixels than the rest, as a PALM image does, "
                    f"and those are left out: {few(list(map(str, document.left_out)))}. Export them from ZEN as TIFF.",
                )
            )
        if scene.pixel_type not in PIXEL_TYPES:
            raise Unsupported(f"the pixel type {scene.pixel_type}")
        for codec in scene.codecs - CODECS:
            raise Unsupported(f"{OTHER_CODECS.get(codec, f'type {codec}')} compression")
        kind, samples = PIXEL_TYPES[scene.pixel_type]
        self.tile = (*scene.tile_shape, samples)
        if min(self.tile) < 1:
            raise Damage("its tiles have no size")
        self.arrange(scene.sizes[:-3], scene.sizes[-3:], np.dtype(kind), self.tile, bgr=samples == 3)
        across = max(1, math.isqrt(BLOCK_BYTES // (math.prod(self.tile) * self.info.dtype.itemsize)))
        self.block = (across * self.tile[0], across * self.tile[1], samples)
        self.hold_only(map(self._index_of, scene.tiles), "planes")
        layouts = {boxes.tobytes(): boxes for boxes in scene.tiles.values()}
        if any(_leave_gaps(boxes - (scene.top, scene.left) * 2, scene) for boxes in layouts.values()):
            self.info = replace(self.info, has_mask=True)
        self._read_metadata(document.xml)

    def _index_of(self, plane: Index) -> Index:
        return tuple(indices.index(i) for indices, i in zip(self.scene.indices, plane, strict=True))

    def _plane_at(self, index: Index) -> Index:
        return tuple(indices[i] for indices, i in zip(self.scene.indices, index, strict=True))

    def _compose(self, scene: Scene, plane: Index, box: tuple[int, int, int, int]) -> NDArray[Any]:
        at = dict(zip(PLANE_AXES, plane, strict=True)) | scene.place
        return np.asarray(self.document.reader.read(box, at, scene.place.get("S"), pixel_type=scene.pixel_type))

    @parsing_with("pylibCZIrw")
    def fill_piece(self, index: Index, targets: Sequence[ReadTarget]) -> None:
        scene = self.scene

        def read(region: Region) -> NDArray[Any]:
            y, x, samples = region
            box = (int(scene.left + x.start), int(scene.top + y.start), int(x.stop - x.start), int(y.stop - y.start))
            return self._compose(scene, self._plane_at(index), box)[..., samples]

        fill_in_blocks(read, targets, self.tile, self.block)
        if self.info.has_mask and self.bright_field[index[2]]:
            for result, region in targets:
                gaps = np.ones((*result.shape[:2], 1), bool)
                self.mask_piece(index, gaps, region)
                np.copyto(result, 2 ** (self.meta.bits or 8 * result.itemsize) - 1, where=gaps)

    def mask_piece(self, index: Index, mask: NDArray[np.bool_], region: Region) -> None:
        corner = (self.scene.top + region[0].start, self.scene.left + region[1].start)
        boxes = np.clip(self.scene.tiles[self._plane_at(index)] - corner * 2, 0, mask.shape[:2] * 2)
        for top, left, bottom, right in boxes[(boxes[:, 2:] > boxes[:, :2]).all(1)]:
            mask[top:bottom, left:right] = False

    @parsing_with("pylibCZIrw")
    def verify(self) -> None:
        """The list of tiles may come first in the file, and outlast those that were cut off."""
        last = self.document.scenes[-1]
        plane, boxes = next(reversed(last.tiles.items()))
        if last.pixel_type in PIXEL_TYPES and last.codecs <= CODECS and last.tile_shape == self.scene.tile_shape:
            bottom, right = boxes[-1, 2:].tolist()
            self.once("czi end", lambda: self._compose(last, plane, (right - 1, bottom - 1, 1, 1)))

    def _read_metadata(self, xml: Element) -> None:
        scene, image = self.scene, "Metadata/Information/Image"
        steps = {a: micrometres(xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value")) for a in "ZYX"}
        origin = {a: start * step for a, start in (("Y", scene.top), ("X", scene.left)) if (step := steps[a])}
        self.calibrate(steps, origin, _time_step(xml))
        acquired = xml.findall(f"{image}/Dimensions/Channels/Channel")
        shown = xml.findall("Metadata/DisplaySetting/Channels/Channel")
        pairs = [(_item(acquired, c), _item(shown, c)) for c in scene.indices[2]]
        top = np.iinfo(self.info.dtype).max if self.info.dtype.kind == "u" else None
        self.set_channels([_display(*pair, top) for pair in pairs], [_wavelength(own) for own, _ in pairs])
        #: For each channel, whether the gaps of a mosaic are white, like an empty slide.
        self.bright_field = [bool(top) and _is_bright_field(own, bool(self.meta.rgb)) for own, _ in pairs]
        common = xml.findtext(f"{image}/ComponentBitCount")
        self.set_bits(max(number(own.findtext("ComponentBitCount") or common) or 64 for own, _ in pairs))
        self.meta.has_pyramid = bool(number(xml.findtext(f"{image}/Dimensions/S//PyramidLayersCount")))
        self.meta.extras["instrument"] = "vendor-specific metadata"


def _leave_gaps(boxes: Boxes, scene: Scene) -> bool:
    """Whether some row of the scene is not covered from end to end."""
    boxes = boxes[np.argsort(boxes[:, 1])]
    # A gap begins at the top, or below a tile.
    for row in {0, *boxes[:, 2].tolist()} - {scene.height}:
        crossed = boxes[(boxes[:, 0] <= row) & (row < boxes[:, 2])]
        reached = np.maximum.accumulate([0, *crossed[:, 3]])
        if reached[-1] < scene.width or (crossed[:, 1] > reached[:-1]).any():
            return True
    return False


def _item(elements: list[Element], position: int) -> Element:
    return elements[position] if 0 <= position < len(elements) else Element("Channel")


def _display(acquired: Element, shown: Element, top: int | None) -> ChannelDisplay:
    # As #RRGGBB or #AARRGGBB.
    text = (shown.findtext("Color") or acquired.findtext("Color") or "").strip().upper()
    colour = text[-6:] if len(text) > 6 and not text[-6:].strip("0123456789ABCDEF") else None
    low, high = shown.findtext("Low"), shown.findtext("High")
    limits = window(low or 0, high or 1, top) if top and (low or high) else None
    return ChannelDisplay(acquired.get("Name") or shown.get("Name") or None, colour, limits)


def _is_bright_field(channel: Element, colour: bool) -> bool:
    """Colour is, unless the file says otherwise."""
    if method := channel.findtext("ContrastMethod"):
        return method == "Brightfield" or (colour and not re.search("Fluorescence|Darkfield|Polarized", method))
    return colour and channel.findtext("IlluminationType") != "Epifluorescence"


def _wavelength(channel: Element) -> float | None:
    detected = (channel.findtext("DetectionWavelength/Ranges") or "").partition("-")[0]
    return number(detected) or number(channel.findtext("EmissionWavelength")) or number(channel.get("Name"))


def _time_step(xml: Element) -> float | None:
    """As it was recorded, or else as it was planned. pylibCZIrw does not give the list of time stamps."""
    positions = "Metadata/Information/Image/Dimensions/T/Positions"
    if step := number(xml.findtext(f"{positions}/Interval/Increment")):
        return step
    times = [t for word in xml.findtext(f"{positions}/List/Offsets", "").split() if (t := number(word)) is not None]
    if len(times) > 1:
        return (times[-1] - times[0]) / (len(times) - 1)
    plans = xml.iterfind("Metadata/Experiment//TimeSeriesSetup[@IsActivated='true']")
    planned = {
        # In another unit, it is not known whether the value is in that unit or only shown in it.
        number(span.findtext("Value")) if span.findtext("DefaultUnitFormat") == "s" else None
        for plan in plans
        if plan.findtext("IsFastAsPossible") != "true"
        for span in plan.iterfind("Interval/TimeSpan")
    }
    return planned.pop() if len(planned) == 1 else None


FORMAT = Format(CziReader, starts_with(rb"ZISRAWFILE"), other_suffixes=(".czi",), trusts_suffix=True)
