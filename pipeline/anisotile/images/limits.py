"""The most that an image may have of the things that cost time and memory however few pixels they hold."""

import math
from collections.abc import Sequence

from anisotile.errors import InputError
from anisotile.images.base import ImageInfo
from anisotile.images.grid import chunk_counts

#: As many as a TIFF can have. Each has its own settings in the run record.
MOST_CHANNELS = 65_535
#: Time points times channels. Each is a file of the output, or of the run's work. It also bounds Z.
MOST_PLANES = 20_000_000
#: The run keeps a checksum of each in memory.
MOST_OUTPUT_CHUNKS = 50_000_000
#: Finding and decoding a chunk takes as long as some thousands of pixels do.
MOST_TINY_CHUNKS, TINY_CHUNK_PIXELS = 10_000_000, 256


def check_header(name: str, shape: Sequence[int], axes: str) -> None:
    """For a reader, before it does something for each channel. It leaves room for `image.axes` to rename them."""
    channels = math.prod(length for length, letter in zip(shape, axes, strict=True) if letter in "CS")
    if channels > 16 * MOST_CHANNELS:
        raise InputError(
            f"{name} has {channels:,} channels, and the limit is {MOST_CHANNELS:,}. Split it into several files."
        )


def check_counts(info: ImageInfo) -> None:
    if info.channels > MOST_CHANNELS:
        raise InputError(
            f"{info.name} has {info.channels:,} channels, and the limit is {MOST_CHANNELS:,}. Split it into several "
            "files or, if they share one kind of noise, give that axis as T in image.axes."
        )
    planes = math.prod(length for length, letter in zip(info.shape, info.axes, strict=True) if letter not in "ZYX")
    if planes > MOST_PLANES:
        raise InputError(
            f"{info.name} has {planes:,} planes, counting time points and channels, and the limit is "
            f"{MOST_PLANES:,}. Split it into several files or, if its axes are not {info.axes}, set image.axes."
        )
    if (depth := info.length("Z")) > MOST_PLANES:
        raise InputError(
            f"{info.name} has {depth:,} planes along Z, and the limit is {MOST_PLANES:,}. Split it into several files."
        )


def check_chunks(name: str, shape: Sequence[int], chunks: Sequence[int]) -> None:
    """For an image whose chunks are stored one by one."""
    count = math.prod(chunk_counts(shape, chunks))
    if math.prod(chunks) < TINY_CHUNK_PIXELS and count > MOST_TINY_CHUNKS:
        raise InputError(
            f"{name} is stored in {count:,} chunks of only {' × '.join(map(str, chunks))}, and the limit is "
            f"{MOST_TINY_CHUNKS:,} for chunks of under {TINY_CHUNK_PIXELS} pixels. Save it with larger chunks."
        )
