"""PNG, of 8 or 16 bits."""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from anisotile.config.schema import Write
from anisotile.errors import Notice
from anisotile.formats.base.diagnosis import parsing_with
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format, starts_with
from anisotile.formats.pictures.base import PictureReader, WholePictureWriter, exif_of, read_exif
from anisotile.images.base import Image, Region
from anisotile.storage.location import Damage

#: The signature and the IHDR chunk.
HEADER_BYTES = 33
SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
#: Chunks on colour and pixel size, which stay true.
KEPT = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pHYs")
MAX_PROFILE_BYTES = 2**24
#: Deflate shrinks nothing by more than 1032, and a palette of 2 bits expands by up to 16.
MAX_RATIO = 1032 * 16


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    position = 8
    while position + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, position)
        end = position + 8 + length
        if end + 4 > len(data):
            break
        content = memoryview(data)[position + 4 : end]
        if zlib.crc32(content) == int.from_bytes(data[end : end + 4]):
            yield kind, content[4:]
        elif kind[:1].isupper() or kind == b"tRNS":
            raise Damage(f"the checksum of its {kind.decode('latin-1')!r} chunk is wrong")
        if kind == b"IEND":
            return
        position = end + 4
    raise Damage("it ends before its last chunk")


def _chunk(kind: bytes, content: bytes) -> bytes:
    return len(content).to_bytes(4) + kind + content + zlib.crc32(kind + content).to_bytes(4)


class PngReader(PictureReader):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.check_decodable(self.file.size)
        chunks = dict(_chunks(self.file.read()))
        width, height, bits, colour = struct.unpack_from(">IIBB", chunks[b"IHDR"])
        if bits == 1:
            self.check_dtype(np.dtype(bool))
        samples = SAMPLES[colour] + (b"tRNS" in chunks and colour < 4)
        if width * height * samples > MAX_RATIO * self.file.size:
            raise Damage(f"its header claims a size of {height:,} × {width:,}")
        self.describe_picture(height, width, samples, bits)
        self.meta.native["png"] = {kind: bytes(chunks[kind]) for kind in KEPT if kind in chunks}
        if b"sBIT" in chunks and len(significant := bytes(chunks[b"sBIT"])) == samples:
            self.meta.native["sBIT"] = significant
            self.meta.bits = max(significant[: 3 if samples > 2 else 1])
        if b"iCCP" in chunks:
            packed = bytes(chunks[b"iCCP"]).partition(b"\0")[2][1:]
            self.meta.icc = zlib.decompressobj().decompress(packed, MAX_PROFILE_BYTES)
        if b"eXIf" in chunks:
            read_exif(bytes(chunks[b"eXIf"]), self.meta)
        if b"acTL" in chunks:
            self.notices.append(Notice("animated", f"{self.name} is animated, and only its first frame is read."))

    @parsing_with("imagecodecs")
    def decode(self, data: bytes) -> NDArray[Any]:
        return np.asarray(imagecodecs.png_decode(data))


class PngWriter(WholePictureWriter):
    suffixes = (".png",)
    dtypes = ("uint8", "uint16")
    compressions = ("deflate",)
    samples = (1, 2, 3, 4)
    holds = "one plane of grey or RGB, with or without alpha, of up to a million pixels a side"
    longest_side = 1_000_000

    def __init__(self, path: str, source: Image, region: Region, options: Write) -> None:
        super().__init__(path, source, region, options)
        # In another format's values, the significant bits are the low ones. Here they would be taken for the high.
        if "sBIT" in self.meta.native and self.info.dtype == self.source_dtype:
            self.keeps = (*self.keeps, "bit depth")

    def encode(self, pixels: NDArray[Any]) -> list[bytes]:
        data = bytes(imagecodecs.png_encode(pixels, 3))
        chunks = dict(self.meta.native.get("png", {}))
        if "bit depth" in self.keeps:
            chunks[b"sBIT"] = self.meta.native["sBIT"]
        if self.meta.icc:
            chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(self.meta.icc)
        if exif := exif_of(self.meta):
            chunks[b"eXIf"] = exif
        return [data[:HEADER_BYTES], *(_chunk(*entry) for entry in chunks.items()), data[HEADER_BYTES:]]


FORMAT = Format(
    PngReader,
    starts_with(rb"\x89PNG\r\n\x1a\n"),
    writers=dict.fromkeys(PngWriter.suffixes, PngWriter),
    reads_gzip=True,
    sidecars="anywhere",
)
