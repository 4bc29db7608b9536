"""NumPy's .npy files."""

import io
from typing import BinaryIO

from numpy.lib import format as npy

from anisotile.formats.assembly.writer import Assembly, SingleFileWriter
from anisotile.formats.base.diagnosis import parsing_with
from anisotile.formats.base.raw import RawReader
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format, starts_with


class NpyReader(RawReader):
    may_be_radar = True

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        stream = io.BytesIO(self.file.head)
        with parsing_with("numpy"):
            major, _ = npy.read_magic(stream)
            shape, fortran, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)
        self.locate(stream.tell(), shape, self.name_axes(shape), dtype, fortran)


class NpyWriter(SingleFileWriter):
    suffixes = (".npy",)
    keeps_order = True

    def write(self, stream: BinaryIO, assembly: Assembly) -> bytes:
        header = io.BytesIO()
        npy.write_array_header_1_0(
            header, {"descr": self.info.dtype.str, "fortran_order": False, "shape": self.info.shape}
        )
        stream.seek(header.tell())
        assembly.write_raw(stream, range(len(self.info.shape)))
        return header.getvalue()


FORMAT = Format(
    NpyReader, starts_with(rb"\x93NUMPY"), writers=dict.fromkeys(NpyWriter.suffixes, NpyWriter), reads_gzip=True
)
