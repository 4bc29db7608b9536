"""The label images of an OME-Zarr image, which go into its output with their values unchanged."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.reader import distinct_axes
from anisotile.formats.base.writer import Sink
from anisotile.formats.chunks.array import ZarrArray
from anisotile.formats.chunks.levels import ZarrLevel, array_document
from anisotile.formats.zarr.nodes import Node, child_of
from anisotile.formats.zarr.ome.groups import checked_path, split_attributes, store_group
from anisotile.formats.zarr.ome.multiscales import axes_of, axis_letters
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.digests.arrays import plain_info
from anisotile.images.grid import chunk_counts, region_of, shape_of, shifted
from anisotile.storage.location import Damage, Location

FOLDER = "labels"


@dataclass(frozen=True)
class LabelImage:
    path: str
    node: Node
    axes: str
    levels: tuple[ZarrArray, ...]

    def stamps(self) -> list[Any]:
        return [self.path, self.node.attributes, [[level.document, level.stamps()] for level in self.levels]]


def open_labels(group: Node) -> tuple[LabelImage, ...]:
    found = []
    for path in dict.fromkeys(map(checked_path, group.ome.get("labels", ()))):
        node = child_of(group, path)
        multiscale = node.ome["multiscales"][0]
        parts = [child_of(node, dataset["path"]) for dataset in multiscale["datasets"]]
        levels = tuple(ZarrArray(part.folder, part.array, complete=False) for part in parts if part.array)
        if not parts or len(levels) < len(parts):
            raise Damage(f"a level of its label image {path!r} is not an array")
        axes = distinct_axes(axis_letters(multiscale, len(levels[0].shape)))
        if not {"Y", "X"} <= set(axes) or any(len(level.shape) != len(axes) for level in levels):
            raise Damage(f"the axes of its label image {path!r}, {axes}, do not describe its arrays")
        found.append(LabelImage(path, node, axes, levels))
    return tuple(found)


class _Window(Image):
    """A region of a stored level."""

    def __init__(self, array: ZarrArray, region: Region, info: ImageInfo) -> None:
        self.array, self.region, self.info = array, region, info

    def read(self, region: Region) -> NDArray[Any]:
        result = np.empty(shape_of(region), self.info.dtype)
        with reading(str(self.array.folder)):
            self.array.fill([(result, shifted(region, self.region))])
        return result


def stored_level(image: Node, path: str) -> Image:
    """A level of one of an image's labels, as a plain array."""
    labels = open_labels(child_of(image, FOLDER))
    for array in (level for label in labels for level in label.levels if level.folder == image.folder / path):
        chunks = tuple(map(min, array.chunks, array.shape))
        return _Window(array, region_of(array.shape), plain_info(str(array.folder), array.shape, array.dtype, chunks))
    raise Damage("it is not among the labels")


class _Thinned(Image):
    """Every second row and column of a level. A mean of labels would be another label."""

    def __init__(self, parent: Image, info: ImageInfo) -> None:
        self.parent, self.info = parent, info

    def read(self, region: Region) -> NDArray[Any]:
        steps = _halving(self.info.axes)
        above = (slice(part.start * n, (part.stop - 1) * n + 1) for part, n in zip(region, steps, strict=True))
        return self.parent.read(tuple(above))[tuple(slice(None, None, n) for n in steps)]


class LabelCopy:
    """A label image as an output holds it: under the output's region, and with as many levels, as the format asks."""

    def __init__(
        self, label: LabelImage, image: ImageInfo, region: Region, count: int, version: int, codec: str
    ) -> None:
        self.label, self.version, self.codec = label, version, codec
        self.windows = [_under(region, image, label.axes, level.shape) for level in label.levels[:count]]
        #: The description and the coordinate transformations of each level.
        self.levels: list[tuple[ImageInfo, list[dict[str, Any]]]] = []
        for number, window in enumerate(self.windows):
            scale, shift = self._placement(number)
            shift += scale * [part.start for part in window]
            self._add(shape_of(window), scale, shift)
        halving = _halving(label.axes)
        while len(self.levels) < count:
            scale = scale * halving
            self._add(chunk_counts(self.levels[-1][0].shape, halving), scale, shift)

    @property
    def copying_bytes(self) -> int:
        """The four chunks from which one is thinned, that one as it is encoded, and one of the input being decoded."""
        source, info = self.label.levels[0], self.levels[0][0]
        return (8 * math.prod(info.chunks) + 3 * math.prod(source.chunks)) * info.dtype.itemsize

    def _placement(self, number: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        levels = self.label.levels
        steps = self.label.node.ome["multiscales"][0]["datasets"][number].get("coordinateTransformations") or ()
        given = {step["type"]: step.get(step["type"]) for step in steps}
        # Before version 0.4 only the shapes say how a level is scaled.
        scale = given.get("scale") or np.rint(np.divide(levels[0].shape, levels[number].shape))
        return np.array(scale, float), np.array(given.get("translation") or np.zeros(len(scale)), float)

    def _add(self, shape: tuple[int, ...], scale: NDArray[np.float64], shift: NDArray[np.float64]) -> None:
        label = self.label
        info = ImageInfo(label.path, shape, label.axes, label.levels[0].dtype.newbyteorder("="), shape)
        sides = {"Z": 32, "Y": 256, "X": 256} if info.length("Z") > 1 else {"Y": 1024, "X": 1024}
        chunks = tuple(min(n, sides.get(letter, 1)) for letter, n in zip(label.axes, shape, strict=True))
        steps = [{"type": "scale", "scale": scale.tolist()}]
        steps += [{"type": "translation", "translation": shift.tolist()}] * bool(shift.any())
        self.levels.append((replace(info, chunks=chunks), steps))

    def _stored(self, image: Location) -> list[ZarrLevel]:
        stored = []
        for number, (info, _) in enumerate(self.levels):
            document = array_document(self.version, info.shape, info.chunks, info, self.codec)
            if self.version == 3:
                document["dimension_names"] = [axis["name"] for axis in self._axes()]
            path = f"{FOLDER}/{self.label.path}/{number}"
            stored.append(ZarrLevel(image / path, info, document))
            stored[-1].path = path
        return stored

    def _axes(self) -> list[dict[str, Any]]:
        kinds = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
        axes = axes_of(self.label.node.ome["multiscales"][0], len(self.label.axes))
        return [
            ({"type": kinds[a]} if a in kinds else {}) | axis for a, axis in zip(self.label.axes, axes, strict=True)
        ]

    def copies(self, image: Location) -> Iterator[tuple[Image, Sink]]:
        """What fills each level in the image's folder, in the order in which it must be done."""
        stored = self._stored(image)
        for number, level in enumerate(stored):
            if number < len(self.windows):
                yield _Window(self.label.levels[number], self.windows[number], level.info), level
            else:
                yield _Thinned(stored[number - 1], level.info), level

    def publish(self, image: Location) -> None:
        for level in self._stored(image):
            level.publish()
        ome, others = split_attributes(self.label.node)
        datasets = [{"path": str(i), "coordinateTransformations": steps} for i, (_, steps) in enumerate(self.levels)]
        multiscale = ome["multiscales"][0] | {"axes": self._axes(), "datasets": datasets}

        ome |= {"multiscales": [multiscale], "image-label": ome.get("image-label") or {}}
        store_group(image / FOLDER / self.label.path, self.version, ome, others)


def publish_labels(copies: list[LabelCopy], image: Location, version: int) -> None:
    paths = [one.label.path for one in copies]
    for one in copies:
        one.publish(image)
    between = {path.rsplit("/", depth)[0] for path in paths for depth in range(1, path.count("/") + 1)}
    for path in sorted(between - set(paths)):
        store_group(image / FOLDER / path, version)
    store_group(image / FOLDER, version, {"labels": paths})


def _halving(axes: str) -> list[int]:
    return [2 if letter in "YX" else 1 for letter in axes]


def _under(region: Region, image: ImageInfo, axes: str, shape: tuple[int, ...]) -> Region:
    """The part of a level that covers a region of the image, whose pixels may be of another size."""
    parts = list(region_of(shape))
    for letter in (letter for letter in "TZYX" if letter in axes and letter in image.axes):
        own, theirs = axes.index(letter), image.axes.index(letter)
        part, length = region[theirs], image.shape[theirs]
        parts[own] = slice(part.start * shape[own] // length, -(-part.stop * shape[own] // length))
    return tuple(parts)
