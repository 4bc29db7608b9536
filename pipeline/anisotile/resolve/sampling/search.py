"""Finds the data in an image that is nearly all fill, where windows spread over the whole of it saw none."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import Index, chunk_counts, replaced, shape_of
from anisotile.resolve.sampling.planes import channels_in
from anisotile.storage import is_remote

#: How many values the search reads at most, on disk and over a network. Chunks that are not stored do not count.
LIMIT, REMOTE_LIMIT = 2**32, 2**28
#: About how many it reads at a time, and the most.
_BLOCK, _MOST_VALUES = 2**21, 2**25


def windows_with_data(image: Image, size: tuple[int, ...], count: int) -> list[Region]:
    """Up to `count` windows of this spatial size, spread evenly over the parts of the image that vary.

    Within the limit they depend on the pixels alone, and not on how those are stored.
    """
    info = image.info
    window = [length if axis in info.channel_axes else 1 for axis, length in enumerate(info.shape)]
    for axis, extent in zip(info.spatial_axes, size, strict=True):
        window[axis] = min(extent, info.shape[axis])
    block = _block_shape(info.shape, info.chunks, window)
    left = REMOTE_LIMIT if is_remote(info.name) else LIMIT
    found: dict[Index, int] = {}
    for index in _blocks(image, block):
        region = _region(index, block, info.shape)
        varied = Counter[Index]()
        for part in _by_channels(region, info):
            varied.update(_variation(image, part, window))
        found |= varied
        if (left := left - math.prod(shape_of(region))) <= 0:
            break
    most = max(found.values(), default=0)
    full = sorted(index for index, varied in found.items() if 4 * varied > most)
    chosen = {full[(2 * i + 1) * len(full) // (2 * count)] for i in range(count if full else 0)}
    # A window at the far border moves back, so that all have one size.
    starts = (
        [min(i * n, length - n) for i, n, length in zip(at, window, info.shape, strict=True)] for at in sorted(chosen)
    )
    return [tuple(slice(i, i + n) for i, n in zip(start, window, strict=True)) for start in starts]


def _block_shape(shape: tuple[int, ...], chunks: tuple[int, ...], window: list[int]) -> list[int]:
    """A whole number of windows, and at least a chunk, so that little is decoded twice."""
    block = [n * math.ceil(min(chunk, length) / n) for n, chunk, length in zip(window, chunks, shape, strict=True)]
    while math.prod(block) < _BLOCK and (short := [axis for axis, n in enumerate(block) if n < shape[axis]]):
        block[min(short, key=lambda axis: block[axis] / window[axis])] *= 2
    while math.prod(block) > 16 * _BLOCK and block != window:
        axis = max(range(len(block)), key=lambda axis: block[axis] / window[axis])
        block[axis] = window[axis] * (block[axis] // window[axis] // 2)
    return block


def _blocks(image: Image, block: list[int]) -> Iterator[Index]:
    """The blocks that may hold data, in an order of which every beginning is spread over them all."""
    counts, stored = chunk_counts(image.info.shape, block), image.stored_regions()
    touched = set[Index]()
    for region in stored or ():
        spans = (range(part.start // n, (part.stop - 1) // n + 1) for part, n in zip(region, block, strict=True))
        touched.update(itertools.product(*spans))
    listed, total = sorted(touched), math.prod(counts) if stored is None else len(touched)
    stride = next(n for n in itertools.count(int(0.618 * total) + 1) if math.gcd(n, total) == 1) if total else 1
    for place in (step * stride % total for step in range(total)):
        yield listed[place] if listed else tuple(map(int, np.unravel_index(place, counts)))


def _by_channels(region: Region, info: ImageInfo) -> list[Region]:
    """A block in parts that fit the memory, though it has thousands of channels."""
    if not info.channel_axes:
        return [region]
    axis, length = info.channel_axes[0], info.shape[info.channel_axes[0]]
    step = max(_MOST_VALUES * length // math.prod(shape_of(region)), 1)
    return [replaced(region, {axis: slice(start, min(start + step, length))}) for start in range(0, length, step)]


def _variation(image: Image, region: Region, window: list[int]) -> dict[Index, int]:
    """For each window of a block that varies: how many of its pixels are above the one before them in X."""
    pixels, x = np.moveaxis(image.read(region), image.info.spatial_axes[-1], -1), image.info.spatial_axes[-1]
    rising = np.zeros(pixels.shape, bool)
    np.greater(pixels[..., 1:], pixels[..., :-1], out=rising[..., 1:])
    rising[..., :: window[x]] = False
    # A view, with the image's own order of axes.
    counts = np.moveaxis(rising, -1, x)
    if image.run_mask:
        counts &= ~image.run_mask.read(region)
    if image.info.copied:
        shape = [n if axis in image.info.channel_axes else 1 for axis, n in enumerate(shape_of(region))]
        counts &= np.isin(channels_in(region, image.info), list(image.info.copied), invert=True).reshape(shape)
    if not rising.any():
        return {}
    for axis in np.argsort(window)[::-1].tolist():
        counts = np.add.reduceat(counts, np.arange(0, counts.shape[axis], window[axis]), axis, np.int32)
    first = [part.start // n for part, n in zip(region, window, strict=True)]
    return {tuple((first + index).tolist()): int(counts[*index]) for index in np.argwhere(counts)}


def _region(index: Index, block: list[int], shape: tuple[int, ...]) -> Region:
    return tuple(slice(i * n, min((i + 1) * n, length)) for i, n, length in zip(index, block, shape, strict=True))
