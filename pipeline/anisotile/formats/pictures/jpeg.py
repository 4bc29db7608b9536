"""JPEG."""

import struct
from collections.abc import Iterator
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError
from anisotile.formats.base.diagnosis import parsing_with
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format, starts_with
from anisotile.formats.pictures.base import PictureReader, WholePictureWriter, exif_of, read_exif
from anisotile.storage.location import Damage

APP0, APP1, APP2, SCAN = 0xE0, 0xE1, 0xE2, 0xDA
FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
START, END = b"\xff\xd8", b"\xff\xd9"
EXIF, ICC = b"Exif\0\0", b"ICC_PROFILE\0"
SEGMENT_BYTES = 65533
#: Even a flat image takes a bit for each block of 8 × 8 pixels.
MAX_PIXELS_PER_BYTE = 8 * 64 * 4


def _segments(data: bytes) -> Iterator[tuple[int, bytes, int]]:
    """The marker, content and end of each segment up to the first scan's header."""
    position = len(START)
    while 0 <= (position := data.find(b"\xff", position)) <= len(data) - 4:
        marker, length = struct.unpack_from(">BH", data, position + 1)
        if marker in (0, 0xFF):
            position += 1
            continue
        yield marker, data[position + 4 : position + 2 + length], position + 2 + length
        if marker == SCAN:
            return
        position += 2 + length
    raise Damage("it ends before its pixels begin")


def _segment(marker: int, content: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(content) + 2) + content


class JpegReader(PictureReader):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.check_decodable(self.file.size)
        data = self.file.read()
        segments = list(_segments(data))
        # The decoder would fill what is missing with grey.
        if data.find(END, segments[-1][2]) < 0:
            raise Damage("it ends before its pixels do")
        frames = [content for marker, content, _ in segments if marker in FRAMES]
        if not frames:
            raise Damage("it does not give its size")
        bits, height, width, samples = struct.unpack_from(">BHHB", frames[0])
        if samples not in (1, 3):
            raise InputError(f"{self.name} has {samples} colour components, as CMYK does. Convert it to RGB first.")
        if height * width > MAX_PIXELS_PER_BYTE * len(data):
            raise Damage(f"its header claims a size of {height:,} × {width:,}")
        self.describe_picture(height, width, samples, bits)
        profile = []
        for marker, content, _ in segments:
            if marker == APP1 and content.startswith(EXIF) and "exif" not in self.meta.native:
                read_exif(content[len(EXIF) :], self.meta)
            elif marker == APP2 and content.startswith(ICC):
                profile.append(content[len(ICC) :])
            elif marker == APP0 and content.startswith(b"JFIF\0"):
                self.meta.native["jfif"] = content[:12] + bytes(2)
        self.meta.icc = b"".join(part[2:] for part in sorted(profile)) or None

    @parsing_with("imagecodecs")
    def decode(self, data: bytes) -> NDArray[Any]:
        return np.asarray(imagecodecs.jpeg_decode(data))


class JpegWriter(WholePictureWriter):
    suffixes = (".jpg", ".jpeg")
    dtypes = ("uint8",)
    compressions = ("jpeg",)
    lossy = True
    samples = (1, 3)
    holds = "one plane of grey or RGB, without alpha, of up to 65,500 pixels a side"
    longest_side = 65_500

    def encode(self, pixels: NDArray[Any]) -> list[bytes]:
        data = bytes(imagecodecs.jpeg8_encode(pixels, self.options.quality, subsampling="444"))
        marker, jfif, end = next(_segments(data))
        segments = [_segment(marker, self.meta.native.get("jfif", jfif))]
        if 0 < len(exif := exif_of(self.meta)) <= SEGMENT_BYTES - len(EXIF):
            segments.append(_segment(APP1, EXIF + exif))
        profile, size = self.meta.icc or b"", SEGMENT_BYTES - len(ICC) - 2
        starts = range(0, len(profile), size)
        for number, start in enumerate(starts if len(starts) < 256 else (), 1):
            segments.append(_segment(APP2, ICC + bytes([number, len(starts)]) + profile[start : start + size]))
        return [START, *segments, data[end:]]


FORMAT = Format(
    JpegReader,
    starts_with(rb"\xff\xd8\xff"),
    writers=dict.fromkeys(JpegWriter.suffixes, JpegWriter),
    reads_gzip=True,
    sidecars="anywhere",
)
