"""The pixels of TIFF pages. tifffile finds the strips and tiles; they are fetched here."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from anisotile.formats.base.diagnosis import Unsupported
from anisotile.formats.base.raw import fill_raw, raw_chunks
from anisotile.formats.tiff.codecs import decoder
from anisotile.images.grid import ReadTarget, chunk_counts, targets_by_chunk
from anisotile.storage.location import Damage, Location


def _encoding(key: Any, error: Exception) -> str:
    name = getattr(key.compression, "name", key.compression)
    return f"an encoding with compression {name}, predictor {int(key.predictor)} and {key.bitspersample} bits ({error})"


class Pages:
    """Pages that are alike, as an array with axes (page, planar samples, depth, Y, X, interleaved samples).

    `frames` has each page's file and tifffile frame. If `run` is given, there is one frame, and that many
    uncompressed pages follow each other from its offset.
    """

    def __init__(self, key: Any, frames: Sequence[tuple[Location, Any]], run: int | None = None) -> None:
        self.shape = (run or len(frames), *key.shaped)
        self.dtype = key.dtype.newbyteorder(key.parent.byteorder)
        self.files = [file for file, _ in frames]
        self.offsets = [np.array(frame.dataoffsets, np.uint64) for _, frame in frames]
        self.lengths = [np.array(frame.databytecounts, np.uint64) for _, frame in frames]
        self.tables = [frame.jpegtables or key.jpegtables for _, frame in frames]
        #: What a strip or tile that was never stored holds, or None if that is damage.
        self.empty: float | None = 0
        self.run = bool(run)
        page_bytes = math.prod(key.shaped) * self.dtype.itemsize
        self.segment: tuple[int, ...]
        if key.is_tiled:
            self.segment = (1, 1, key.tiledepth, key.tilelength, key.tilewidth, key.shaped[-1])
        else:
            self.segment = (1, 1, 1, key.rowsperstrip, *key.shaped[-2:])
        if min(self.segment) < 1:
            raise Damage("its strips or tiles have no size")
        self.counts = chunk_counts(self.shape, self.segment)[1:]
        self.raw = self.run or (key.is_final and all(map(self._is_contiguous, range(len(frames)))))
        self.chunks = raw_chunks(self.files[0], self.shape, "QQQYXS") if self.raw else self.segment
        self.absent = 0
        for number, file in enumerate(self.files):
            self._check(number, file, page_bytes * (run or 1))
        if not self.raw:
            try:
                self.decode = decoder(key)
            except (ValueError, NotImplementedError) as error:
                raise Unsupported(_encoding(key, error)) from error

    def _is_contiguous(self, page: int) -> bool:
        offsets, lengths = self.offsets[page], self.lengths[page]
        return bool(offsets[0] and (offsets[:-1] + lengths[:-1] == offsets[1:]).all())

    def _check(self, page: int, file: Location, nbytes: int) -> None:
        offsets, lengths = self.offsets[page], self.lengths[page]
        if self.raw:
            end = int(offsets[0]) + nbytes
            if not self.run and 0 < int(lengths.sum()) < nbytes:
                raise Damage(f"page {page} holds {int(lengths.sum()):,} bytes, but its size needs {nbytes:,}")
        else:
            if not len(offsets) == len(lengths) >= math.prod(self.counts):
                raise Damage(f"page {page} has {len(offsets):,} strips or tiles, not {math.prod(self.counts):,}")
            if (lengths[offsets < 8] > 0).any():
                raise Damage(f"page {page} has a strip or tile with no position")
            self.absent += int((lengths == 0).sum())
            end = int((offsets.astype(np.float64) + lengths)[lengths > 0].max(initial=0))
        if end > file.size:
            raise Damage(f"its pixels reach to byte {end:,}, but the file has {file.size:,}")

    @property
    def decoded_bytes(self) -> int:
        """What must be decoded at once."""
        return 0 if self.raw else math.prod(self.segment) * self.dtype.itemsize

    def fill(self, targets: Sequence[ReadTarget]) -> None:
        if self.run:
            fill_raw(self.files[0], int(self.offsets[0][0]), self.shape, self.dtype, targets)
        elif self.raw:
            for (page, *_), parts in targets_by_chunk(targets, (1, *self.shape[1:])).items():
                fill_raw(self.files[page], int(self.offsets[page][0]), self.shape, self.dtype, parts)
        else:
            self._fill_segments(targets)

    def _fill_segments(self, targets: Sequence[ReadTarget]) -> None:
        _, depth, rows, columns, _ = self.counts
        by_file: dict[Location, list[tuple[int, int, int, int, list[ReadTarget]]]] = {}
        for (page, sample, z, y, x, _), parts in targets_by_chunk(targets, self.segment).items():
            number = ((sample * depth + z) * rows + y) * columns + x
            start, length = int(self.offsets[page][number]), int(self.lengths[page][number])
            if length:
                by_file.setdefault(self.files[page], []).append((start, start + length, page, number, parts))
            elif self.empty is None:
                raise Damage(f"strip or tile {number} of page {page} is missing")
            else:
                for result, _ in parts:
                    result[...] = self.empty
        for file, segments in by_file.items():
            segments.sort(key=lambda segment: segment[0])
            stored = file.read_ranges([segment[:2] for segment in segments])
            for data, (_, _, page, number, parts) in zip(stored, segments, strict=True):
                try:
                    pixels = self.decode(data, number, self.tables[page])
                except (RuntimeError, ValueError) as error:
                    raise Damage(f"strip or tile {number} of page {page} cannot be decoded ({error})") from error
                for result, part in parts:
                    result[0, 0] = pixels[part[2:]]
