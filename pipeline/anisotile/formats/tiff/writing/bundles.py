"""Compressed segments in the work folder. Workers write them, and assembly copies them into the TIFF.

A bundle is one file with the segments of a block of the image: an index, then the segments in the TIFF's order.
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.writer import Sink
from anisotile.formats.chunks.levels import DAMAGED_WORK, STAGING
from anisotile.formats.tiff.writing.segments import SegmentCodec, SegmentGrid
from anisotile.images.base import ImageInfo, Region
from anisotile.images.grid import Index, block_shape, chunk_counts, overlaps, shape_of
from anisotile.storage.checksums import crc, file_checksum
from anisotile.storage.location import Damage, Location, writing
from anisotile.storage.threads import in_order

#: The most pixels in a bundle, in bytes, unless one segment has more. Unfinished runs rely on it.
BUNDLE_BYTES = 8 * 2**20
#: An entry of the index: where a segment starts and stops in the bundle, and its CRC-32.
_ENTRY = struct.Struct("<QQI")


class Bundles(Sink):
    """One level of a TIFF, or of its mask. `info.chunks` is the block that a bundle holds."""

    def __init__(self, folder: Location, source: ImageInfo, grid: SegmentGrid, codec: SegmentCodec) -> None:
        self.folder, self.grid, self.codec = folder, grid, codec
        # Blocks cover the source's chunks, so that few of those are decoded twice.
        unit, pixels = grid.segment_shape(source.shape), BUNDLE_BYTES // source.dtype.itemsize
        self.info = replace(source, chunks=block_shape(source.shape, unit, source.chunks, pixels))

    def write(self, region: Region, pixels: NDArray[Any]) -> dict[Location, int]:
        checksums = {}
        for index, _, part in overlaps(region, self.info.chunks):
            segments = [self.codec.encode(segment, self.grid.tile) for segment in self.grid.split(pixels[part])]
            entries, start = [], len(segments) * _ENTRY.size
            for segment in segments:
                entries.append(_ENTRY.pack(start, start + len(segment), crc(segment)))
                start += len(segment)
            content = b"".join(entries + segments)
            with writing(file := self._file(index)):
                file.write(content, self.folder / STAGING)
            checksums[file] = file_checksum(content)
        return checksums

    def files(self, region: Region) -> list[Location]:
        return [self._file(index) for index, _, _ in overlaps(region, self.info.chunks)]

    def rows(self) -> Iterator[tuple[list[bytes], int]]:
        """Every segment in the TIFF's order, those of one row in one bundle at a time, with their count of pixels."""
        rows = self.grid.rows(self.info.shape, self.info.chunks[self.grid.inner[1]])
        return in_order(self._read_row, rows, self.folder.threads(BUNDLE_BYTES))

    def _read_row(self, row: Region) -> tuple[list[bytes], int]:
        ((index, inside, _),) = overlaps(row, self.info.chunks)
        unit, file = self.grid.segment_shape(self.info.shape), self._file(index)
        block = [min(size, n - i * size) for size, n, i in zip(self.info.chunks, self.info.shape, index, strict=True)]
        first, counts = 0, chunk_counts(block, unit)
        for axis in self.grid.outer + self.grid.inner:
            first = first * counts[axis] + inside[axis].start // unit[axis]
        with reading(str(file), DAMAGED_WORK):
            try:
                table = file.read(first * _ENTRY.size, (first + counts[self.grid.inner[1]]) * _ENTRY.size)
            except FileNotFoundError:
                raise Damage("it is missing") from None
            entries = list(_ENTRY.iter_unpack(table))
            segments = [bytes(data) for data in file.read_ranges([(start, stop) for start, stop, _ in entries])]
            if any(not data or crc(data) != entry[2] for data, entry in zip(segments, entries, strict=True)):
                raise Damage("a checksum is wrong")
        return segments, math.prod(shape_of(row))

    def _file(self, index: Index) -> Location:
        return self.folder / "/".join(map(str, index))
