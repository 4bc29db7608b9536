"""Reading a format through another library's lazy array."""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.formats.base.reader import Reader
from anisotile.images.base import Region
from anisotile.images.grid import ReadTarget, block_shape, shape_of, shifted, targets_by_chunk
from anisotile.images.limits import check_chunks
from anisotile.storage.location import Damage

#: The most that the library is asked for at once, unless one chunk is larger.
BLOCK_BYTES = 8 * 2**20


class ArrayReader(Reader):
    """Reads anything that has a `shape` and a `dtype` and takes a tuple of slices, such as an HDF5 dataset.

    A subclass opens the file, calls `adopt` and fills in `meta`. A chunk is decoded once for all the regions of a
    call, and the library is asked for a few megabytes at a time.
    """

    def adopt(
        self,
        array: Any,
        axes: str,
        chunks: Sequence[int] | None = None,
        lock: AbstractContextManager[Any] | None = None,
        **more: Any,
    ) -> None:
        """Describe the array as the image. `chunks` is what it decodes at once; None if it reads by offset.

        One thread reads at a time, unless `lock` says otherwise: pass a lock that all files of the library share, or
        `contextlib.nullcontext()` for an array that is thread-safe. `more` goes to `ImageInfo`.
        """
        self.array = array
        self._lock = lock or threading.Lock()
        self.describe(array.shape, axes, np.dtype(array.dtype), chunks or [1] * len(array.shape), **more)
        info = self.info
        if chunks:
            check_chunks(self.name, info.shape, info.chunks)
        self.check_decodable(math.prod(info.chunks) * info.dtype.itemsize)
        self._block = block_shape(info.shape, info.chunks, info.shape, BLOCK_BYTES // info.dtype.itemsize)

    def read(self, region: Region) -> NDArray[Any]:
        """The pixels of a region, with every axis kept. The lock is held."""
        return np.asarray(self.array[region])

    def fill(self, targets: Sequence[ReadTarget]) -> None:
        def read(region: Region) -> NDArray[Any]:
            with self._lock:
                return self.read(region)

        fill_in_blocks(read, targets, self.info.chunks, self._block)


def fill_in_blocks(
    read: Callable[[Region], NDArray[Any]], targets: Sequence[ReadTarget], chunks: Sequence[int], block: Sequence[int]
) -> None:
    """Copy regions of an array that `read` decodes in `chunks`, asking for no more than a block at a time."""
    for index, parts in sorted(targets_by_chunk(targets, block).items()):
        place = tuple(slice(i * size, (i + 1) * size) for i, size in zip(index, block, strict=True))
        for box, group in _gathered(parts, chunks):
            pixels = read(shifted(box, place))
            if pixels.shape != shape_of(box):
                raise Damage(f"a part that should have shape {shape_of(box)} has {pixels.shape}")
            corner = tuple(slice(-part.start, 0) for part in box)
            for result, region in group:
                result[...] = pixels[shifted(region, corner)]


def _gathered(targets: list[ReadTarget], chunks: Sequence[int]) -> list[tuple[Region, list[ReadTarget]]]:
    """The box round all the targets; or each target alone, if that touches fewer chunks."""

    def touched(region: Region) -> int:
        return math.prod(-(-part.stop // size) - part.start // size for part, size in zip(region, chunks, strict=True))

    regions = [region for _, region in targets]
    box = tuple(
        slice(min(part.start for part in parts), max(part.stop for part in parts))
        for parts in zip(*regions, strict=True)
    )
    if touched(box) <= sum(map(touched, regions)):
        return [(box, targets)]
    return [(target[1], [target]) for target in targets]
