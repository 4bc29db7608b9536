"""Arrays that are stored as they lie in memory, and so are read by offset."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.formats.base.reader import Reader
from anisotile.images.base import Region
from anisotile.images.grid import ReadTarget, block_shape, replaced
from anisotile.images.meaning.intensity import intensity
from anisotile.storage.location import REQUEST_BYTES, Damage, Location
from anisotile.storage.packed import Unpacked
from anisotile.storage.threads import in_order

#: Unwanted bytes between two rows that cost less to download than another request would.
GAP_BYTES = 2**19


def fill_raw(
    file: Location,
    offset: int,
    shape: Sequence[int],
    dtype: np.dtype[Any],
    targets: Sequence[ReadTarget],
    padded: Sequence[int] | None = None,
) -> None:
    """Copy regions of the C-ordered array at `offset`, with a few megabytes of it in memory at a time.

    `padded` has the strides in bytes of an array that has gaps in it.
    """
    strides = padded or [dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]

    def span(lengths: Sequence[int], steps: Sequence[int]) -> int:
        return dtype.itemsize + sum((n - 1) * step for n, step in zip(lengths, steps, strict=True))

    def pieces(result: NDArray[Any], start: int) -> Iterator[tuple[NDArray[Any], int]]:
        axis = next((i for i, n in enumerate(result.shape) if n > 1), 0)
        inner = span(result.shape[axis + 1 :], strides[axis + 1 :])
        sparse = file.remote and strides[axis] - inner > GAP_BYTES
        if result.size == 1 or (span(result.shape, strides) <= REQUEST_BYTES and not sparse):
            yield result, start
            return
        step = 1 if sparse else max(1, REQUEST_BYTES // strides[axis])
        for i in range(0, result.shape[axis], step):
            part = replaced((slice(None),) * result.ndim, {axis: slice(i, i + step)})
            yield from pieces(result[part], start + i * strides[axis])

    def copy(piece: tuple[NDArray[Any], int]) -> None:
        result, start = piece
        data = file.view(start, start + span(result.shape, strides))
        stored = np.ndarray(result.shape, dtype, data, strides=strides)
        result[...] = intensity(stored) if dtype.kind == "c" and result.dtype.kind != "c" else stored

    def start_of(region: Region) -> int:
        return offset + sum(int(part.start) * step for part, step in zip(region, strides, strict=True))

    work = (piece for result, region in targets if result.size for piece in pieces(result, start_of(region)))
    for _ in in_order(copy, work, file.threads(REQUEST_BYTES)):
        pass


def raw_chunks(file: Location, shape: Sequence[int], axes: str) -> tuple[int, ...]:
    """Any pixel on disk can be had alone. Over a network, whole rows are fetched."""
    rows = min(axes.find("Y"), axes.find("X"))
    return tuple(n if file.remote and axis > rows else 1 for axis, n in enumerate(shape))


class RawReader(Reader):
    """Reads a file that holds a header and then an uncompressed array."""

    may_be_radar = False

    def locate(self, offset: int, shape: Sequence[int], axes: str, dtype: np.dtype[Any], fortran: bool = False) -> None:
        self.offset, self.stored_dtype = offset, dtype
        self.order = slice(None, None, -1 if fortran else 1)
        chunks = raw_chunks(self.file, shape[self.order], axes[self.order])[self.order]
        self.describe(
            shape, axes, self.take_intensity(dtype) if dtype.kind == "c" and self.may_be_radar else dtype, chunks
        )
        if isinstance(self.file, Unpacked):
            # With chunks as long as the gaps between checkpoints, a run unpacks the file only a few times.
            stored, pixels = self.info.shape[self.order], self.file.checkpoint_spacing // dtype.itemsize
            chunks = block_shape(stored, self.info.chunks[self.order], stored, pixels)
            self.info = replace(self.info, chunks=chunks[self.order])
        if (end := offset + math.prod(self.info.shape) * dtype.itemsize) > self.file.size:
            raise Damage(f"its header promises {end:,} bytes, but the file has {self.file.size:,}")

    def fill(self, targets: Sequence[ReadTarget]) -> None:
        if self.order.step < 0:
            targets = [(result.T, region[::-1]) for result, region in targets]
        fill_raw(self.file, self.offset, self.info.shape[self.order], self.stored_dtype, targets)
