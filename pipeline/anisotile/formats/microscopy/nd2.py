"""Nikon's ND2, through nd2."""

import contextlib
import math
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import Notice
from anisotile.formats.base.diagnosis import Unsupported, parsing_with
from anisotile.formats.base.raw import fill_raw, raw_chunks
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format, starts_with
from anisotile.formats.microscopy.pieces import PieceReader, summary
from anisotile.images.grid import Index, ReadTarget
from anisotile.images.metadata import ChannelDisplay, positive
from anisotile.storage.location import Damage, Location, Stream

#: Any other kind of loop is Q.
LOOPS = {"TimeLoop": "T", "NETimeLoop": "T", "ZStackLoop": "Z", "XYPosLoop": "P"}
#: The size of the first chunk, which has the version.
LEAST_BYTES = 112


class Nd2Document:
    """An open file, whose frames are counted through its loops. A frame has the axes Y, X, C and S."""

    def __init__(self, nd2: Any, file: Location) -> None:
        warnings.filterwarnings("ignore", module=r"nd2\b")
        if file.size < LEAST_BYTES:
            raise Damage("it ends within its header")
        # Given a path, nd2 maps the whole file, and every page that is read stays resident.
        self.nd2 = handle = nd2.ND2File(Stream(file))
        self.lock = threading.Lock()
        try:
            self.attributes = own = handle.attributes
        except ValueError as error:
            if "ChunkMap signature" in str(error) or "Not a legacy" in str(error):
                raise Damage("the table of contents is missing from its end, as in an unfinished file") from None
            raise
        self.loops = list(handle.experiment)
        self.sizes = [(LOOPS.get(loop.type, "Q"), loop.count) for loop in self.loops]
        self.shape = tuple(n for _, n in self.sizes)
        self.frame_shape = (own.heightPx, own.widthPx, own.channelCount or 1, handle.components_per_channel)
        self.channels = list(handle.metadata.channels or ())
        #: Where each stored frame's pixels begin. nd2 itself gives zeros for a frame that is not there.
        self.offsets: dict[int, int] = (
            dict.fromkeys(range(min(own.sequenceCount, file.size)), 0)
            if handle.is_legacy
            else handle._rdr._frame_offsets
        )
        self.positions = self._positions()

    def _positions(self) -> list[tuple[Index, dict[Index, int]]]:
        """For each position that was visited: its index, and the number of the frame at each index of other loops."""
        found: dict[Index, dict[Index, int]] = {}
        numbers = [frame for frame in self.offsets if 0 <= frame < math.prod(self.shape)]
        indices = np.transpose(np.unravel_index(np.array(numbers, int), (1, *self.shape)))[:, 1:]
        is_position = np.array([letter == "P" for letter, _ in self.sizes], bool)
        places, others = indices[:, is_position].tolist(), indices[:, ~is_position].tolist()
        for frame, place, index in zip(numbers, places, others, strict=True):
            found.setdefault(tuple(place), {})[tuple(index)] = frame
        return sorted(found.items())

    def points(self, place: Index) -> list[Any]:
        loops = [loop for loop in self.loops if loop.type == "XYPosLoop"]
        return [loop.parameters.points[i] for loop, i in zip(loops, place, strict=True)]

    def name(self, place: Index) -> str:
        return "_".join(point.name or f"position{i}" for point, i in zip(self.points(place), place, strict=True))

    def frame_channel(self, frame: int) -> Any:
        """The time and stage position of a frame, if the file has them."""
        with self.lock, contextlib.suppress(LookupError, AttributeError):
            return self.nd2.frame_metadata(frame).channels[0]
        return None


class Nd2Reader(PieceReader):
    libraries = ("nd2",)

    @parsing_with("nd2")
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        nd2 = self.library("nd2")
        self.document = document = self.once("nd2", lambda: Nd2Document(nd2, self.file))
        own, legacy = document.attributes, document.nd2.is_legacy
        if own.compressionType == "lossy":
            raise Unsupported("lossy compression")
        if not document.positions:
            raise Damage("it holds no frames")
        height, width, channels, samples = document.frame_shape
        outer = [size for size in document.sizes if size[0] != "P"]
        inner = [("C", channels), ("Y", height), ("X", width), ("S", samples)]
        names = self.once("nd2 names", lambda: [document.name(place) for place, _ in document.positions])
        chosen = self.choose_series(names, details=[summary(outer + inner)] * len(names))
        self.place, self.frames = document.positions[chosen]
        self.dtype = document.nd2.dtype.newbyteorder("<")
        self.compressed = legacy or own.compressionType == "lossless"
        y, x, c, s = document.frame_shape if self.compressed else raw_chunks(self.file, document.frame_shape, "YXCS")
        self.arrange(outer, inner, self.dtype, (c, y, x, s), bgr=samples == 3 and not legacy)
        pixel = channels * samples * self.dtype.itemsize
        self.strides = (own.widthBytes or width * pixel, pixel, pixel // channels, self.dtype.itemsize)
        if self.strides[0] < width * pixel or channels * samples != own.componentCount:
            raise Damage("the size of its frames is inconsistent")
        end = max(document.offsets[frame] for frame in self.frames.values()) + height * self.strides[0]
        if end > self.file.size and not self.compressed:
            raise Damage(f"its frames reach to byte {end:,}, but the file has {self.file.size:,}")
        self.hold_only(self.frames, "frames")
        if (stored := len(document.offsets)) > (described := math.prod(document.shape)):
            self.notices.append(
                Notice(
                    "undescribed-frames",
                    f"{self.name} holds {stored:,} frames, but describes only the first {described:,}. "
                    "The others are left out.",
                )
            )
        self._read_metadata()

    @parsing_with("nd2")
    def fill_piece(self, index: Index, targets: Sequence[ReadTarget]) -> None:
        document, frame = self.document, self.frames[index]
        if self.compressed:
            pixels = self._decoded(frame)
            for result, region in targets:
                result[...] = pixels[region]
            return
        stored = [(np.moveaxis(result, 0, 2), (y, x, c, s)) for result, (c, y, x, s) in targets]
        fill_raw(self.file, document.offsets[frame], document.frame_shape, self.dtype, stored, self.strides)

    def _decoded(self, frame: int) -> NDArray[Any]:
        # nd2 holds a lock of its own while it reads, and none while it decompresses.
        height, width, channels, samples = self.document.frame_shape
        return np.reshape(self.document.nd2.read_frame(frame), (channels, height, width, samples))

    def _read_metadata(self) -> None:
        document = self.document
        stacks = [loop.parameters for loop in document.loops if loop.type == "ZStackLoop"]
        steps = {"Z": stacks[-1].stepUm} if stacks else {}
        for volume in [channel.volume for channel in document.channels[:1]]:
            found = zip("XY", volume.axesCalibration, volume.axesCalibrated, volume.axesInterpretation, strict=False)
            steps |= {a: step for a, step, known, meaning in found if known and meaning == "distance"}
        first = document.frame_channel(min(self.frames.values()))
        points = [first.position] if first else document.points(self.place)
        origin = dict(zip("XYZ", points[-1].stagePositionUm, strict=True)) if points else {}
        if stacks and not stacks[-1].bottomToTop:
            origin.pop("Z", None)
        self.calibrate(steps, origin, self._time_step())
        described = [channel.channel for channel in document.channels]
        self.set_channels(
            [ChannelDisplay(one.name or None, bytes(one.color[:3]).hex().upper()) for one in described],
            [one.emissionLambdaNm for one in described],
        )
        self.set_bits(document.attributes.bitsPerComponentSignificant)
        self.meta.extras["instrument"] = "vendor-specific metadata"

    def _time_step(self) -> float | None:
        """The mean time between frames, as it was and not as it was planned. None if the plan had several."""
        loops = [loop for loop in self.document.loops if loop.type != "XYPosLoop"]
        axis = next((i for i in reversed(range(len(loops))) if LOOPS.get(loops[i].type) == "T"), None)
        if axis is None:
            return None
        phases = getattr(loops[axis].parameters, "periods", [loops[axis].parameters])
        if len({phase.periodMs for phase in phases}) != 1:
            return None
        start = min(self.frames)
        end = max(i for i in self.frames if (*i[:axis], start[axis], *i[axis + 1 :]) == start)
        first, last = (self.document.frame_channel(self.frames[index]) for index in (start, end))
        measured = None
        if first and last and end != start:
            measured = (last.time.relativeTimeMs - first.time.relativeTimeMs) / (end[axis] - start[axis])
        stated = getattr(phases[0].periodDiff, "avg", None)
        milliseconds = positive(stated) or positive(measured) or positive(phases[0].periodMs)
        return milliseconds and milliseconds / 1000


# An old ND2 file begins as JPEG 2000 does, so only its suffix keeps it from GDAL.
FORMAT = Format(Nd2Reader, starts_with(rb"\xda\xce\xbe\x0a"), other_suffixes=(".nd2",), trusts_suffix=True)
