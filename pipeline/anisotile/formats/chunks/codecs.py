"""From a chunk's bytes to its pixels and back.

The usual chains of codecs are run here directly, and any other is left to zarr-python. That is worth it only while
it saves 15 % of an 8-step run over zarr-python's own pipeline, which `scripts/benchmark chunks` checks. The zarrs
pipeline is about as fast as this code, but it overwrites chunks in place and takes a lost chunk for an empty one.
"""

import gzip
import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from anisotile.images.grid import ReadTarget
from anisotile.storage.location import Bytes, Damage

#: Gives the bytes from a start to a stop within one stored chunk; with no stop, the rest of it.
Fetch = Callable[[int, int | None], Bytes]
#: The decoded and the stored size in a Blosc header.
BLOSC_SIZES = struct.Struct("<4xI4xI")
SHUFFLES = {"noshuffle": 0, "shuffle": 1, "bitshuffle": 2}
COMPRESSORS = ("blosc", "zstd", "gzip", "zlib")


@dataclass(frozen=True)
class Codec:
    """How the chunks of one array are stored."""

    shape: tuple[int, ...]
    #: With the stored byte order.
    dtype: np.dtype[Any]
    #: The array's axes in the order in which they are stored.
    order: tuple[int, ...]
    #: One of `COMPRESSORS`, or None.
    compressor: str | None
    options: dict[str, Any]
    checksum: bool = False

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def encode(self, pixels: NDArray[Any], fill: Any) -> Bytes:
        if pixels.shape == self.shape:
            chunk = np.ascontiguousarray(pixels, self.dtype)
        else:
            chunk = np.full(self.shape, fill, self.dtype)
            chunk[tuple(map(slice, pixels.shape))] = pixels
        if self.compressor == "blosc":
            # Given bytes, some releases of imagecodecs ignore `typesize`, and so shuffle nothing.
            items: Any = chunk.reshape(-1).view(f"u{self.dtype.itemsize}").data
            return bytes(
                imagecodecs.blosc_encode(
                    items,
                    self.options["clevel"],
                    compressor=self.options["cname"],
                    shuffle=SHUFFLES.get(self.options["shuffle"], self.options["shuffle"]),
                    typesize=self.dtype.itemsize,
                    numthreads=1,
                )
            )
        data: Any = chunk.reshape(-1).view(np.uint8).data
        return gzip.compress(data, self.options["level"], mtime=0) if self.compressor else data

    def fill(self, fetch: Fetch, targets: Sequence[ReadTarget], seekable: bool) -> None:
        """Copy parts of one chunk. Of an uncompressed one, no more is fetched than they span.

        `seekable` says that a small fetch costs less than one of the whole chunk.
        """
        strides = [0] * len(self.shape)
        step = self.dtype.itemsize
        for axis in reversed(self.order):
            strides[axis], step = step, step * self.shape[axis]
        starts = [sum(p.start * s for p, s in zip(part, strides, strict=True)) for _, part in targets]
        lasts = [sum((p.stop - 1) * s for p, s in zip(part, strides, strict=True)) for _, part in targets]
        data, offset = self._decode(fetch, min(starts), max(lasts) + self.dtype.itemsize, seekable)
        for (result, _), start in zip(targets, starts, strict=True):
            result[...] = np.ndarray(result.shape, self.dtype, data, start - offset, strides)

    def _decode(self, fetch: Fetch, start: int, stop: int, seekable: bool) -> tuple[Any, int]:
        """Decoded bytes that include this range, and the position of the first."""
        if seekable and not (self.compressor or self.checksum) and 4 * (stop - start) < 3 * self.nbytes:
            return fetch(start, stop), start
        data = memoryview(fetch(0, None))
        return self._decompress(without_checksum(data) if self.checksum else data), 0

    def _decompress(self, data: Any) -> Any:
        decoded, nbytes = data, self.nbytes
        if self.compressor == "blosc":
            # Blosc trusts the sizes in its header, and would read or write beyond the buffers.
            if len(data) < BLOSC_SIZES.size or BLOSC_SIZES.unpack_from(data) != (nbytes, len(data)):
                raise Damage("its size is not what its header says")
            decoded = imagecodecs.blosc_decode(data, numthreads=1, out=np.empty(nbytes, np.uint8).data)
        elif self.compressor:
            name = {"zstd": "zstd_decode", "gzip": "gzip_decode", "zlib": "deflate_decode"}[self.compressor]
            decoded = getattr(imagecodecs, name)(data, out=np.empty(nbytes, np.uint8).data)
        if len(decoded) != nbytes:
            raise Damage(f"it holds {len(decoded):,} bytes instead of {nbytes:,}")
        return decoded


def checksum(data: Bytes) -> bytes:
    # By the root: a submodule is not safe to import while another thread imports the package.
    import numcodecs

    return int(numcodecs.CRC32C.checksum(bytes(data))).to_bytes(4, "little")


def without_checksum(data: memoryview) -> memoryview:
    if checksum(data[:-4]) != data[-4:]:
        raise Damage("its checksum is wrong")
    return data[:-4]


def codec_v2(document: dict[str, Any], dtype: np.dtype[Any]) -> Codec | None:
    """None if the chain is not one of the usual ones."""
    shape, options = tuple(document["chunks"]), document["compressor"] or {}
    if document.get("filters") or (options and options["id"] not in COMPRESSORS):
        return None
    order = tuple(range(len(shape)))[:: {"C": 1, "F": -1}[document["order"]]]
    return Codec(shape, dtype, order, options.get("id"), options)


def codec_v3(chain: list[dict[str, Any]], shape: Sequence[int], dtype: np.dtype[Any]) -> Codec | None:
    steps = [(step["name"], step.get("configuration", {})) for step in chain]

    def take(*names: str) -> tuple[str | None, dict[str, Any]]:
        return steps.pop(0) if steps and steps[0][0] in names else (None, {})

    order = tuple(take("transpose")[1].get("order", range(len(shape))))
    serializer, layout = take("bytes")
    compressor, options = take("blosc", "zstd", "gzip")
    checked = take("crc32c")[0] is not None
    if (
        steps
        or not serializer
        or layout.get("endian") not in ("little", "big", None)
        or set(order) != set(range(len(shape)))
    ):
        return None
    stored = dtype.newbyteorder(">" if layout.get("endian") == "big" else "<")
    return Codec(tuple(shape), stored, order, compressor, options, checked)
