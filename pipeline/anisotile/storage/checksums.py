"""Checksums of stored files, and of the pixels that were read, which a run keeps while it is unfinished."""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.storage.local import open_file
from anisotile.storage.location import Bytes, Location

_LOW = 2**32
_BLOCK_BYTES = 2**22
_COPIED_VALUES = 2**17


def crc(data: Any, before: int = 0) -> int:
    """The CRC-32 of a contiguous buffer, carried on from that of what came before it."""
    # zlib gives the same number, in eight times as long.
    from imagecodecs import deflate_crc32

    return deflate_crc32(data, before) if len(data) else before


def pixels_crc(pixels: NDArray[Any], before: int = 0) -> int:
    """The CRC-32 of an array's bytes in C order. An array that is not contiguous is copied in small parts."""
    if pixels.flags.c_contiguous or pixels.size <= _COPIED_VALUES:
        return crc(np.ascontiguousarray(pixels).reshape(-1).view(np.uint8), before)
    step = _COPIED_VALUES // pixels[0].size
    parts = (pixels[i : i + step] for i in range(0, len(pixels), step)) if step else pixels
    for part in parts:
        before = pixels_crc(part, before)
    return before


def file_checksum(content: Bytes) -> int:
    """64 bits: the size of a file above its CRC-32."""
    return len(content) % _LOW * _LOW + crc(content)


def stored_checksum(file: Location) -> int:
    """The `file_checksum` of what is stored now."""
    if file.remote:
        return file_checksum(file.read())
    value = 0
    with open_file(file.path, buffering=0) as stream:
        while block := stream.read(_BLOCK_BYTES):
            value = crc(block, value)
        return stream.tell() % _LOW * _LOW + value


def joined(checksums: Iterable[int]) -> int:
    """One checksum for several files, which depends on their order. It holds the sum of their sizes."""
    size = value = 0
    for one in checksums:
        size, value = size + one // _LOW, zlib.crc32(one.to_bytes(8), value)
    return size % _LOW * _LOW + value
