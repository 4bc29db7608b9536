"""PGM and PPM. Values are taken as they stand, and the file's maximum is their ceiling."""

import re
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from anisotile.config.schema import Write
from anisotile.formats.assembly.writer import Assembly
from anisotile.formats.base.raw import RawReader
from anisotile.formats.base.reader import Reader, Request, check_dtype
from anisotile.formats.format import Format, starts_with
from anisotile.formats.pictures.base import PictureReader, PictureWriter
from anisotile.images.base import Image, Region
from anisotile.images.grid import blocks
from anisotile.storage.location import Damage

_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d+)"
HEADER = re.compile(rb"P([2356])" + 3 * _NUMBER + rb"\s")


def _open(request: Request) -> Reader:
    if request.file.head[1:2] in b"14":
        check_dtype(request.name, np.dtype(bool))
    header = HEADER.match(request.file.head)
    if not header or not 0 < int(header[4]) < 2**16:
        raise Damage("its header does not give a width, a height and a maximum up to 65535")
    kind, width, height, maximum = map(int, header.groups())
    samples, bits = 3 if kind in (3, 6) else 1, 8 if maximum < 256 else 16
    reader: Reader
    if kind >= 5:
        reader = RawReader(request)
        shape = (height, width, 3) if samples == 3 else (height, width)
        # A Windows program may end the header with two characters instead of one.
        end = header.end()
        size = height * width * samples * bits // 8
        end += request.file.head[end - 1 : end + 1] == b"\r\n" and request.file.size == end + size + 1
        reader.locate(end, shape, "YXS"[: len(shape)], np.dtype(f">u{bits // 8}"))
    else:
        if 2 * height * width * samples > request.file.size:
            raise Damage(f"its header claims a size of {height:,} × {width:,}")
        reader = _TextReader(request)
        reader.check_decodable(3 * request.file.size)
        reader.describe_picture(height, width, samples, bits)
    reader.meta.rgb = samples == 3
    reader.meta.max_value = maximum
    return reader


class _TextReader(PictureReader):
    def decode(self, data: bytes) -> NDArray[Any]:
        text = re.sub(rb"#[^\r\n]*", b"", data[2:])
        if re.search(rb"[^\d\s]", text):
            raise Damage("it holds something other than numbers")
        values = np.fromstring(text, np.int64, sep=" ")[3:]
        if values.size != np.prod(self.info.shape) or values.max() > self.meta.max_value:
            raise Damage(f"its {values.size:,} values do not fit its header")
        return values.reshape(self.info.shape)


class PnmWriter(PictureWriter):
    suffixes = (".pgm", ".ppm")
    dtypes = ("uint8", "uint16")

    def __init__(self, path: str, source: Image, region: Region, options: Write) -> None:
        colour = path.lower().endswith(".ppm")
        self.samples = (3,) if colour else (1,)
        self.holds = "one plane of RGB (grey goes in a .pgm)" if colour else "one plane of grey (RGB goes in a .ppm)"
        super().__init__(path, source, region, options)
        # The maximum also says how many bytes a sample has.
        if self.info.ceiling and (self.info.ceiling < 256) == (self.info.dtype == np.uint8):
            self.keeps = ("bit depth",)

    def write(self, stream: BinaryIO, assembly: Assembly) -> bytes:
        info = self.info
        maximum = int(np.iinfo(info.dtype).max)
        if info.ceiling and "bit depth" in self.keeps:
            # Pixels that broke the input's declaration may have been missed when it was checked.
            level = assembly.levels[0]
            if all(level.read(chunk).max() <= info.ceiling for chunk in blocks(info.shape, level.info.chunks)):
                maximum = info.ceiling
        header = f"P{6 if info.channels == 3 else 5}\n{info.length('X')} {info.length('Y')}\n{maximum}\n".encode()
        stream.seek(len(header))
        assembly.write_raw(stream, self.order, lambda part: part.astype(part.dtype.newbyteorder(">")))
        return header


FORMAT = Format(
    _open,
    starts_with(rb"P[1-6]\s+[#\d]"),
    writers=dict.fromkeys(PnmWriter.suffixes, PnmWriter),
    other_suffixes=(".pnm", ".pbm"),
    reads_gzip=True,
)
