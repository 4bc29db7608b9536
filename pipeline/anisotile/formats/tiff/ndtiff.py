"""Micro-Manager's NDTiff: a folder of TIFF files, and an index of their planes that tifffile parses."""

import contextlib
import io
import json
import os
import tempfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tifffile

from anisotile.errors import InputError
from anisotile.formats.base.diagnosis import Unsupported, parsing_with
from anisotile.formats.base.raw import fill_raw, raw_chunks
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format
from anisotile.formats.microscopy.pieces import PieceReader, Sizes, number, summary, window
from anisotile.formats.tiff.parsing import logged
from anisotile.images.grid import Index, ReadTarget
from anisotile.images.metadata import ChannelDisplay
from anisotile.storage.location import Damage, Location

#: The file that marks an NDTiff folder, in versions 3 and 2.
INDICES = ("NDTiff.index", "Full resolution/NDTiff.index")
#: The type of a sample, its significant bits, and how many a pixel has.
PIXEL_TYPES = {0: ("u1", 8, 1), 1: ("<u2", 16, 1), 2: ("u1", 8, 3)}
PIXEL_TYPES |= {code: ("<u2", bits, 1) for code, bits in ((3, 10), (4, 12), (5, 14), (6, 11))}
#: Any other axis, such as position, row or column, tells images apart.
PLANE_AXES = {"time": "T", "channel": "C", "z": "Z"}


class IndexEntry(NamedTuple):
    """A plane, as the index describes it."""

    axes: dict[str, int | str]
    file: str
    offset: int
    width: int
    height: int
    pixel_type: int
    compression: int
    notes_offset: int
    notes_length: int
    notes_compression: int


class Position:
    """The planes of one image."""

    def __init__(self, name: str, entries: list[IndexEntry]) -> None:
        self.name, self.first = name, entries[0]
        #: The file's value for each index along `PLANE_AXES`.
        self.values = [_values([e.axes[axis] for e in entries if axis in e.axes], axis) for axis in PLANE_AXES]
        self.planes = {self._index(entry): entry for entry in entries}

    def _index(self, entry: IndexEntry) -> Index:
        pairs = zip(PLANE_AXES, self.values, strict=True)
        return tuple(values.index(entry.axes[axis]) if axis in entry.axes else 0 for axis, values in pairs)

    @property
    def sizes(self) -> Sizes:
        outer = zip(PLANE_AXES.values(), map(len, self.values), strict=True)
        samples = PIXEL_TYPES.get(self.first.pixel_type, ("", 0, 1))[2]
        return [*outer, ("Y", self.first.height), ("X", self.first.width), ("S", samples)]


def _values(found: list[Any], axis: str) -> Sequence[Any]:
    """Names in the order in which they come. Numbers may be negative, and a gap in them is a missing plane."""
    if not found or not all(isinstance(value, int) for value in found):
        return list(dict.fromkeys(found)) or [None]
    return sorted(set(found)) if axis == "channel" else range(min(found), max(found) + 1)


class NdtiffIndex:
    def __init__(self, file: Location) -> None:
        candidates = [file] if file.name == INDICES[0] else [file / name for name in INDICES]
        found = next(((one, data) for one in candidates if (data := one.read_if_present()) is not None), None)
        if found is None:
            raise FileNotFoundError(str(file))
        self.index, data = found
        self.folder = self.index.parent
        entries = _entries(data)
        self.files = {name: self.folder / os.path.basename(name) for name in dict.fromkeys(e.file for e in entries)}
        groups: dict[tuple[Any, ...], list[IndexEntry]] = {}
        for entry in entries:
            place = tuple(sorted(item for item in entry.axes.items() if item[0] not in PLANE_AXES))
            groups.setdefault((place, entry.width, entry.height, entry.pixel_type), []).append(entry)
        self.positions = [Position(_name(key[0]), group) for key, group in groups.items()]
        self.names = [position.name for position in self.positions]
        self.details = [summary(position.sizes) for position in self.positions]
        self.ends = {entry.file: entry.notes_offset + entry.notes_length for entry in entries}

    def notes(self, entry: IndexEntry) -> dict[str, Any]:
        return _json(self.files[entry.file].read(entry.notes_offset, entry.notes_offset + entry.notes_length))

    def summary(self) -> dict[str, Any]:
        with logged():
            found = tifffile.read_micromanager_metadata(io.BytesIO(next(iter(self.files.values())).head), {"Summary"})
        return found.get("Summary") or {}

    def displays(self) -> dict[str, Any]:
        """Version 2 keeps them above the folder that has the index."""
        folder = self.folder.parent if self.folder.name == os.path.dirname(INDICES[1]) else self.folder
        return _json((folder / "display_settings.txt").read_if_present() or b"")


@parsing_with("tifffile")
def _entries(data: bytes) -> list[IndexEntry]:
    # tifffile takes only a path.
    with tempfile.TemporaryDirectory() as folder, logged() as complaints:
        copy = Location(folder) / "index"
        copy.write(data)
        entries = [IndexEntry(*fields) for fields in tifffile.read_ndtiff_index(copy.path)]
    # An acquisition that was killed leaves the rest of the index as it was made: zeros.
    unfinished = data.endswith(bytes(64)) and data.count(b".tif") == len(entries)
    if not entries or (complaints and not unfinished):
        raise Damage(f"its index breaks off after {len(entries):,} planes")
    return entries


def _name(place: tuple[tuple[str, Any], ...]) -> str:
    return "_".join(value if isinstance(value, str) else f"{axis}{value}" for axis, value in place)


def _json(data: bytes) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(found := json.loads(data), dict):
            return found
    return {}


class NdtiffReader(PieceReader):
    libraries = ("tifffile",)

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.document = document = self.once("ndtiff", lambda: NdtiffIndex(self.file))
        self.once("ndtiff files", self._check_files)
        self.position = position = document.positions[self.choose_series(document.names, details=document.details)]
        if position.first.pixel_type not in PIXEL_TYPES:
            raise Unsupported(f"the NDTiff pixel type {position.first.pixel_type}")
        if any(entry.compression for entry in position.planes.values()):
            raise Unsupported("compressed NDTiff planes")
        kind, bits, _ = PIXEL_TYPES[position.first.pixel_type]
        self.dtype, self.shape = np.dtype(kind), [n for _, n in position.sizes[3:]]
        self.arrange(position.sizes[:3], position.sizes[3:], self.dtype, raw_chunks(self.file, self.shape, "YXS"))
        self.hold_only(position.planes, "planes")
        self.set_bits(bits)
        self._read_metadata()

    def _check_files(self) -> None:
        for name, file in self.document.files.items():
            try:
                if file.size < self.document.ends[name]:
                    raise Damage(f"{file.name} ends before byte {self.document.ends[name]:,}")
            except FileNotFoundError:
                raise Damage(f"its part {file.name} is missing") from None

    def fill_piece(self, index: Index, targets: Sequence[ReadTarget]) -> None:
        entry = self.position.planes[index]
        fill_raw(self.document.files[entry.file], entry.offset, self.shape, self.dtype, targets)

    def _read_metadata(self) -> None:
        document, planes = self.document, self.position.planes
        start = min(planes)
        notes = document.summary() | document.notes(planes[start])

        def step(axis: int, *keys: str) -> float | None:
            """The mean change in a plane's metadata along an axis."""
            end = max(i for i in planes if (*i[:axis], start[axis], *i[axis + 1 :]) == start)
            first, last = _first(notes, *keys), _first(document.notes(planes[end]), *keys)
            return None if end == start or first is None or last is None else (last - first) / (end[axis] - start[axis])

        size = _first(notes, "PixelSizeUm", "PixelSize_um")
        depth = step(2, *_stage("Z")) or _first(notes, "z-step_um")
        milliseconds = step(0, "ElapsedTime-ms") or _first(notes, "Interval_ms")
        origin = {a: _first(notes, *_stage(a)) for a in "ZYX"}
        self.calibrate({"Z": depth, "Y": size, "X": size}, origin, milliseconds and milliseconds / 1000)
        displays = document.displays()
        channels = (self._channel_name(index, notes.get("ChNames")) for index in range(len(self.position.values[1])))
        self.set_channels([_display(name, displays.get(str(name))) for name in channels])
        self.meta.extras["instrument"] = "vendor-specific metadata"

    def _channel_name(self, index: int, listed: Any) -> Any:
        """Where the index only numbers the channels, their planes' metadata or the summary's list has the names."""
        value = self.position.values[1][index]
        if isinstance(value, str):
            return value
        entry = next(entry for at, entry in self.position.planes.items() if at[1] == index)
        name = self.document.notes(entry).get("Channel")
        if not name and isinstance(listed, list) and 0 <= (value or 0) < len(listed):
            name = listed[value or 0]
        return name if name and name != "Default" else value

    def parts(self) -> list[str]:
        return [file.path for file in (self.document.index, *self.document.files.values())]

    def stamps(self) -> list[Any]:
        return [file.stamp for file in (self.document.index, *self.document.files.values())]


def _stage(axis: str) -> tuple[str, str]:
    return f"{axis}Position_um_Intended", f"{axis}PositionUm"


def _first(notes: dict[str, Any], *keys: str) -> float | None:
    return next((value for key in keys if (value := number(notes.get(key))) is not None), None)


def colour_of(argb: Any) -> str | None:
    return f"{argb & 0xFFFFFF:06X}" if isinstance(argb, int) else None


def _display(name: Any, settings: Any) -> ChannelDisplay:
    settings = settings if isinstance(settings, dict) else {}
    limits = window(settings.get("Min"), settings.get("Max"))
    return ChannelDisplay(name if isinstance(name, str) else None, colour_of(settings.get("Color")), limits)


def is_ndtiff(folder: Location) -> bool:
    with contextlib.suppress(InputError):
        for name in INDICES:
            with contextlib.suppress(OSError):
                # A web server may answer for any path with a page of its own.
                return (folder / name).head[4:5] == b"{" or not folder.remote
    return False


def _is_index(file: Location) -> bool:
    return file.name == INDICES[0]


FORMAT = Format(NdtiffReader, _is_index, is_ndtiff, companions=lambda file, listed: [file] if _is_index(file) else [])
