"""What PNG, JPEG and PPM share: one plane of grey or colour, and EXIF."""

import struct
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from anisotile.config.schema import Write
from anisotile.formats.assembly.writer import Assembly, SingleFileWriter
from anisotile.formats.base.reader import Reader
from anisotile.images.base import Image, Region
from anisotile.images.grid import ReadTarget
from anisotile.images.metadata import Metadata
from anisotile.storage.location import Damage

ORIENTATION = 274


class PictureReader(Reader):
    """A file that can only be decoded whole."""

    def describe_picture(self, height: int, width: int, samples: int, bits: int) -> None:
        shape = (height, width, samples) if samples > 1 else (height, width)
        dtype = np.dtype(np.uint8 if bits <= 8 else np.uint16)
        self.describe(shape, "YXS"[: len(shape)], dtype, shape, alpha=samples - 1 if samples in (2, 4) else None)
        self.meta.rgb = samples >= 3
        self.check_decodable(self.info.nbytes)

    @abstractmethod
    def decode(self, data: bytes) -> NDArray[Any]: ...

    def fill(self, targets: Sequence[ReadTarget]) -> None:
        pixels = self.decode(self.file.read())
        if pixels.shape != self.info.shape:
            raise Damage(f"it decodes to shape {pixels.shape}, but its header says {self.info.shape}")
        for result, region in targets:
            result[...] = pixels[region]


def read_exif(exif: bytes, meta: Metadata) -> None:
    """Keep an EXIF block, and find the orientation in it."""
    order = "<" if exif.startswith(b"II") else ">"
    meta.native["exif"], meta.extras["exif"] = exif, "EXIF"
    try:
        (start,) = struct.unpack_from(f"{order}I", exif, 4)
        (count,) = struct.unpack_from(f"{order}H", exif, start)
        for i in range(count):
            code, _, _, value = struct.unpack_from(f"{order}HHIH", exif, start + 2 + 12 * i)
            if code == ORIENTATION and 1 <= value <= 8:
                meta.orientation = value
    except struct.error:
        # Viewers show a picture with unreadable EXIF as it is stored.
        return


def exif_of(meta: Metadata) -> bytes:
    if "exif" in meta.native:
        return bytes(meta.native["exif"])
    if meta.orientation == 1:
        return b""
    return b"MM\0*" + struct.pack(">IHHHIHHI", 8, 1, ORIENTATION, 3, 1, meta.orientation, 0, 0)


class PictureWriter(SingleFileWriter):
    """The base of the formats that hold one plane of grey or colour."""

    #: The numbers of channels that the format can hold, and the same in words.
    samples: tuple[int, ...]
    holds: str
    longest_side = 2**31 - 1

    def __init__(self, path: str, source: Image, region: Region, options: Write) -> None:
        super().__init__(path, source, region, options)
        info = self.info
        self.order = self.axes_in_order("YXCS", self.holds)
        # A second or fourth channel would be shown as transparency.
        alpha = info.channels - 1 if info.channels in (2, 4) else None
        if info.channels not in self.samples or info.alpha != alpha or max(info.shape) > self.longest_side:
            raise self.wrong_shape(self.holds)


class WholePictureWriter(PictureWriter):
    """A format whose codec takes the whole image at once."""

    keeps: tuple[str, ...] = ("alpha", "ICC profile", "orientation", "exif")

    @abstractmethod
    def encode(self, pixels: NDArray[Any]) -> list[bytes]:
        """The parts of the file, from pixels with axes (Y, X, samples)."""

    def write(self, stream: BinaryIO, assembly: Assembly) -> bytes:
        info = self.info
        pixels = assembly.levels[0].read(info.whole).transpose(self.order)
        pixels = np.ascontiguousarray(pixels).reshape(info.length("Y"), info.length("X"), -1)
        start, *rest = self.encode(pixels)
        stream.seek(len(start))
        stream.writelines(rest)
        assembly.progress(1, 1)
        return start

    def finish_bytes(self) -> int:
        return 4 * self.info.nbytes
