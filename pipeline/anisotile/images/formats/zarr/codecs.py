"""From a chunk's bytes to its pixels and back.

zarr-python's pipeline costs more than the codecs that it calls, so the usual chains are run here directly.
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

from anisotile.images.grid import Need
from anisotile.images.storage import Bytes, Damage

#: Gives the bytes from a start to a stop within one stored chunk; with no stop, the rest of it.
Fetch = Callable[[int, int | None], Bytes]
BLOSC_HEADER = struct.Struct("<BBBBIII")
BLOSC_UNCOMPRESSED = 0x2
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
        data: Any = chunk.reshape(-1).view(np.uint8).data
        if self.compressor == "blosc":
            return bytes(
                imagecodecs.blosc_encode(
                    data,
                    self.options["clevel"],
                    compressor=self.options["cname"],
                    shuffle=SHUFFLES.get(self.options["shuffle"], self.options["shuffle"]),
                    typesize=self.dtype.itemsize,
                    numthreads=1,
                )
            )
        return gzip.compress(data, self.options["level"], mtime=0) if self.compressor else data

    def fill(self, fetch: Fetch, needs: Sequence[Need], seekable: bool) -> None:
        """Copy parts of one chunk, decoding no more of it than they span.

        `seekable` says that several small fetches cost less than one of the whole chunk.
        """
        strides = [0] * len(self.shape)
        step = self.dtype.itemsize
        for axis in reversed(self.order):
            strides[axis], step = step, step * self.shape[axis]
        starts = [sum(p.start * s for p, s in zip(part, strides, strict=True)) for _, part in needs]
        lasts = [sum((p.stop - 1) * s for p, s in zip(part, strides, strict=True)) for _, part in needs]
        data, offset = self._decode(fetch, min(starts), max(lasts) + self.dtype.itemsize, seekable)
        for (result, _), start in zip(needs, starts, strict=True):
            result[...] = np.ndarray(result.shape, self.dtype, data, start - offset, strides)

    def _decode(self, fetch: Fetch, start: int, stop: int, seekable: bool) -> tuple[Any, int]:
        """Decoded bytes that include this range, and the position of the first."""
        partial = 4 * (stop - start) < 3 * self.nbytes
        if partial and seekable and not self.checksum:
            if self.compressor is None:
                return fetch(start, stop), start
            if self.compressor == "blosc":
                return self._decode_blocks(fetch, start, stop)
        data = memoryview(fetch(0, None))
        if self.checksum:
            data = without_checksum(data)
        if partial and self.compressor == "blosc":
            return self._decode_blocks(lambda first, end: data[first:end], start, stop)
        return self._decompress(data, self.nbytes), 0

    def _decompress(self, data: Any, nbytes: int) -> Any:
        decoded: Any = data
        if self.compressor == "blosc":
            # Blosc trusts the sizes in its header.
            if len(data) < BLOSC_HEADER.size or BLOSC_HEADER.unpack_from(data)[4::2] != (nbytes, len(data)):
                raise Damage("its size is not what its header says")
            decoded = imagecodecs.blosc_decode(data, numthreads=1, out=np.empty(nbytes, np.uint8).data)
        elif self.compressor:
            name = {"zstd": "zstd_decode", "gzip": "gzip_decode", "zlib": "deflate_decode"}[self.compressor]
            decoded = getattr(imagecodecs, name)(data, out=np.empty(nbytes, np.uint8).data)
        if len(decoded) != nbytes:
            raise Damage(f"it holds {len(decoded):,} bytes instead of {nbytes:,}")
        return decoded

    def _decode_blocks(self, fetch: Fetch, start: int, stop: int) -> tuple[Any, int]:
        """Blosc compresses blocks independently, so those of a range can be given a header of their own."""
        *kind, nbytes, block, size = BLOSC_HEADER.unpack(fetch(0, BLOSC_HEADER.size))
        if nbytes != self.nbytes or not 0 < block <= nbytes:
            raise Damage("its size is not what its header says")
        if kind[2] & BLOSC_UNCOMPRESSED:
            return fetch(BLOSC_HEADER.size + start, BLOSC_HEADER.size + stop), start
        table_end = BLOSC_HEADER.size + 4 * -(-nbytes // block)
        offsets = np.frombuffer(fetch(BLOSC_HEADER.size, table_end), "<u4").astype(np.int64)
        # A short last block cannot stand alone.
        first, end = min(start // block, nbytes // block - 1), -(-stop // block)
        wanted = offsets[first:end]
        # Threads store their blocks in any order.
        low, high = int(wanted.min()), int(offsets[offsets > wanted.max()].min(initial=size))
        if not table_end <= low < high <= size:
            raise Damage("its table of blocks is corrupt")
        body = BLOSC_HEADER.size + 4 * len(wanted)
        length = min(nbytes, end * block) - first * block
        header = BLOSC_HEADER.pack(*kind, length, block, body + high - low)
        frame = b"".join((header, (wanted - low + body).astype("<u4").tobytes(), fetch(low, high)))
        return self._decompress(frame, length), first * block


def checksum(data: Bytes) -> bytes:
    from numcodecs.checksum32 import CRC32C

    return int(CRC32C.checksum(bytes(data))).to_bytes(4, "little")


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
