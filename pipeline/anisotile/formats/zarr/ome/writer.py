"""Writing one OME-Zarr image."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from anisotile.config.schema import Write
from anisotile.errors import Notice
from anisotile.formats.assembly.writer import Assembly, FileWriter
from anisotile.formats.base.writer import Sink, StoredLevel
from anisotile.formats.chunks.levels import COMPRESSIONS, RegroupedLevel, ZarrLevel, array_document
from anisotile.formats.dataset import notes
from anisotile.formats.zarr.ome.groups import store_group
from anisotile.formats.zarr.ome.labels import LabelCopy, LabelImage, publish_labels
from anisotile.formats.zarr.ome.multiscales import AXIS_TYPES
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import sample_windows
from anisotile.images.metadata import LENGTHS, TIMES, ChannelDisplay
from anisotile.storage.location import Location

RGB = ("FF0000", "00FF00", "0000FF")


def _inner_side(length: int, most: int) -> int:
    """The side of a shard's chunks, which must divide the shard's."""
    side = next(n for n in range(min(length, most), 0, -1) if length % n == 0)
    return side if 4 * side >= min(length, most) else length


class NgffWriter(FileWriter):
    suffixes = (".ome.zarr",)
    direct = True
    has_one_nodata = True
    holds_pyramid = True
    compressions = tuple(COMPRESSIONS)
    keeps: tuple[str, ...] = notes.KEPT

    def __init__(self, path: str, source: Image, region: Region, options: Write) -> None:
        super().__init__(path, source, region, options)
        if options.pyramid is not False:
            self.add_pyramid()
        axes = self.info.axes
        # The format allows time, one further axis and space, so independent planes may have to join time.
        members = {"T": "TQ", "C": "CS"} if set(axes) & set("CS") else {"T": "T", "Q": "Q"}
        groups = {name: [i for i, a in enumerate(axes) if a in letters] for name, letters in members.items()}
        self.groups = {name: group for name, group in groups.items() if group}
        self.kept = [axes.index(letter) for letter in "ZYX" if letter in axes]
        self.letters = "".join(self.groups) + "".join(axes[axis] for axis in self.kept)
        self.version = 2 if options.ngff == "0.4" else 3
        self.labels: list[LabelCopy] = []
        if labels := self.meta.native.get("labels"):
            self._take_labels(labels, source.info, region)
        elif "labels" in self.meta.extras:
            self.keeps += ("labels",)
            left = f"The label images of {source.info.name} are left out. Use --series all to copy them."
            self.remarks = [Notice("labels-left-out", left)] * ("labels" not in self.meta.native)

    def _take_labels(self, labels: Sequence[LabelImage], source: ImageInfo, region: Region) -> None:
        # An image has as many levels as its labels, and none of theirs should be lost for that.
        while self.options.pyramid is not False and len(self.shapes) < max(len(label.levels) for label in labels):
            self.shapes.append(
                tuple(-(-n // 2) if a in "YX" else n for n, a in zip(self.shapes[-1], self.info.axes, strict=True))
            )
        count, codec = len(self.shapes), self.options.compression
        self.labels = [LabelCopy(label, source, region, count, self.version, codec) for label in labels]
        self.keeps += ("labels",)
        self.encoding_bytes = max(label.copying_bytes for label in self.labels)

    def to_encode(self, levels: list[StoredLevel]) -> list[tuple[Image, Sink]]:
        assert isinstance(levels[0], ZarrLevel)
        return [pair for label in self.labels for pair in label.copies(levels[0].array.folder.parent)]

    def preferred_chunks(self) -> tuple[int, ...]:
        chunks = super().preferred_chunks()
        growth = 1 if self.options.ngff == "0.4" else 2
        return tuple(
            min(length, size * growth) if letter in "YX" else size
            for letter, size, length in zip(self.info.axes, chunks, self.info.shape, strict=True)
        )

    def levels(self, location: str, chunks: tuple[int, ...]) -> list[StoredLevel]:
        return [self._level(Location(location) / str(i), info) for i, info in enumerate(self.level_infos(chunks))]

    def _level(self, folder: Location, info: ImageInfo) -> StoredLevel:
        groups = list(self.groups.values())
        shape = [math.prod(info.shape[a] for a in group) for group in groups] + [info.shape[a] for a in self.kept]
        unit = [1] * len(groups) + [info.chunks[axis] for axis in self.kept]
        inner = None
        if self.version == 3:
            side = 128 if len(info.spatial_axes) == 3 else 512
            inner = [_inner_side(n, side if a in "YX" else 32) for a, n in zip(self.letters, unit, strict=True)]
        document = array_document(self.version, shape, unit, info, self.options.compression, inner)
        if self.version == 3:
            document["dimension_names"] = list(self.letters.lower())
        return RegroupedLevel(folder, info, document, groups, self.kept)

    def complete(self, target: str, assembly: Assembly) -> None:
        ome = {"multiscales": [self._multiscale()], "omero": self._omero(assembly.levels[-1])}
        own = notes.attributes(self.info, self.meta, assembly.record)
        for level in assembly.levels:
            assert isinstance(level, ZarrLevel)
            level.publish()
        root = Location(target)
        if self.labels:
            publish_labels(self.labels, root, self.version)
        store_group(root, self.version, ome, own)

    def _multiscale(self) -> dict[str, Any]:
        meta = self.meta
        sizes = meta.scale | ({"T": meta.time_step} if meta.time_step else {})
        origin, axes = meta.origin | {"T": meta.time_origin}, []
        for letter in self.letters:
            unit, known = (meta.time_unit, TIMES) if letter == "T" else (meta.unit, LENGTHS)
            named = {"unit": unit} if letter in sizes and unit in known else {}
            axes.append({"name": letter.lower(), "type": AXIS_TYPES[letter], **named})
        datasets = []
        for number in range(len(self.shapes)):
            steps = [(a, sizes.get(a, 1.0), 2**number if a in "YX" else 1) for a in self.letters]
            # Coordinates are those of pixel centres, which move as pixels merge.
            shift = [origin.get(a, 0.0) + size * (factor - 1) / 2 for a, size, factor in steps]
            transforms = [
                {"type": "scale", "scale": [size * factor for _, size, factor in steps]},
                {"type": "translation", "translation": shift},
            ]
            datasets.append({"path": str(number), "coordinateTransformations": transforms})
        return {"name": meta.title or "image", "type": "mean", "axes": axes, "datasets": datasets}

    def _omero(self, smallest: StoredLevel) -> dict[str, Any]:
        """Display settings. Viewers need a colour and a window for every channel."""
        info, meta = self.info, self.meta
        before = meta.native.get("omero", {})
        entries = before.get("channels", ()) if meta.channels else ()
        channels = []
        for i, channel in enumerate(meta.channels or [ChannelDisplay()] * info.channels):
            sample = i % info.length("S") if "S" in info.axes else i
            start, end = channel.window or self._window(smallest, i)
            entry = {
                "active": i < 8 and i != info.alpha,
                "color": channel.colour or (RGB[sample] if meta.rgb and sample < 3 else "FFFFFF"),
                "window": {"min": min(start, 0), "max": end, "start": start, "end": end},
                **({"label": channel.name} if channel.name is not None else {}),
            }
            earlier = entries[i] if i < len(entries) else {}
            window = entry["window"] | (earlier.get("window") or {})  # type: ignore[operator]
            channels.append(entry | earlier | {"color": entry["color"], "window": window})
        model = {"rdefs": {"model": "color" if info.channels > 1 else "greyscale"}}
        if meta.cut and isinstance(shown := before.get("rdefs"), dict):
            moved = {a: shown[f"default{a}"] - meta.cut.start(a) for a in "ZT" if type(shown.get(f"default{a}")) is int}
            planes = {f"default{a}": min(max(index, 0), info.length(a) - 1) for a, index in moved.items()}
            before = before | {"rdefs": shown | planes}
        return model | {key: value for key, value in before.items() if key != "version"} | {"channels": channels}

    def _window(self, level: StoredLevel, channel: int) -> tuple[float, float]:
        info = level.info
        if info.dtype == np.uint8:
            return 0, 255
        index = np.unravel_index(channel, [info.shape[axis] for axis in info.channel_axes])
        own = {axis: slice(int(i), int(i) + 1) for axis, i in zip(info.channel_axes, index, strict=True)}
        windows = [
            tuple(own.get(axis, part) for axis, part in enumerate(window))
            for window in sample_windows(info.shape, info.axes, 4, 256)
        ]
        # In a small level they are all the same.
        windows = [window for number, window in enumerate(windows) if window not in windows[:number]]
        values = np.concatenate([pixels.ravel() for pixels in level.read_many(windows)])
        values = values[np.isfinite(values)] if info.dtype.kind == "f" else values
        values = values if info.nodata is None else values[values != info.nodata]
        return (values.min().item(), values.max().item()) if values.size else (0, 1)
