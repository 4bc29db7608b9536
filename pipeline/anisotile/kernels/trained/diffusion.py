"""Trained diffusion of a tile, a strip of rows at a time.

Each level is a wavefront that pauses between strips, and asks the level below for the rows that it is about to load.
So no row is computed twice, and the hidden planes and the full-size image's planes are held only for a strip.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.slabs import read_only
from anisotile.kernels.trained.blocks import PIECE, STRIP_PIXELS, WAVEFRONT, Bounds, ring_shapes, strip_rows
from anisotile.kernels.trained.noise import Description, window_covariance
from anisotile.kernels.trained.pyramid import build_pyramid
from anisotile.kernels.trained.step import Network
from anisotile.kernels.trained.wavefront import Planes, Rings, Steps, diffuse_block
from anisotile.kernels.trained.weights import KNEE, Level, adapted, packed, tuned

_BESIDE = np.array([0, 1, 1])


class _Stack(NamedTuple):
    """Planes that cover a box: those of a level's image, or its change and hidden planes."""

    planes: Array
    bounds: Bounds

    def over(self, bounds: Bounds) -> Array:
        return self.planes[:, *bounds.slices(self.bounds)]

    def seen_from(self, corner: Array) -> Planes:
        return Planes(self.planes, _triple(corner - self.bounds.start))


def trained_change(
    values: Array,
    noise_levels: Array,
    origin: tuple[int, ...],
    keep: tuple[slice, ...],
    levels: tuple[Level, ...],
    noise: Description,
) -> Array:
    """What to add to the kept part of a C-contiguous 2-D or 3-D tile. It is finite, also where the tile is NaN.

    `noise_levels` is C-contiguous with the tile's shape, or one line for all. `origin` is as in `Tile`.
    """
    levels = tuple(tuned(level, noise) for level in levels)
    ndim, cell = values.ndim, 1 << len(levels) - 1
    corner = np.array([0, origin[-2] % cell, origin[-1] % cell])
    values, noise_levels = (read_only(one, (1, 1, *one.shape)[-3:]) for one in (values, noise_levels))
    ends = np.array([(part.start, part.stop) for part in (slice(0, 1), *keep)[-3:]]).T
    kept = Bounds(*(ends + corner))
    tile = _Tile(values, noise_levels, corner, kept, levels)
    change = _Stack(np.empty((1, *kept.shape), values.dtype), kept)
    for piece in kept.split(PIECE[ndim]):
        _Wavefront(tile, 0, piece, noise, WAVEFRONT[ndim]).fill(change)
    return change.planes.reshape(kept.shape[-ndim:])


class _Tile:
    """The image at each level, in which the values start at `corner`."""

    def __init__(
        self, values: Array, noise_levels: Array, corner: Array, kept: Bounds, levels: tuple[Level, ...]
    ) -> None:
        self.values, self.noise_levels, self.corner, self.levels = values, noise_levels, corner, levels
        cell = _pixel(len(levels) - 1)
        shape = -((corner + values.shape) // -cell) * cell
        self.wholes = [Bounds(np.zeros(3, int), shape // _pixel(number)) for number in range(len(levels))]
        #: The planes of each level that is stored. A large tile's full-size planes are not.
        if values.size > STRIP_PIXELS:
            self.images = self._halved(kept)
        else:
            self.images = dict(enumerate(self._pyramid(self.wholes[0], len(levels))))

    def planes(self, number: int, bounds: Bounds) -> _Stack:
        """Those of a level, over at least this box."""
        return self.images[number] if number in self.images else self._pyramid(bounds, 1)[0]

    def loaded(self, number: int, bounds: Bounds) -> Bounds:
        return bounds.loaded(self.levels[number], self.wholes[number].stop, number + 1 < len(self.levels))

    def _pyramid(self, bounds: Bounds, count: int) -> list[_Stack]:
        made = build_pyramid(self.values, self.noise_levels, _triple(bounds.start - self.corner), bounds.shape, count)
        return [_Stack(own, Bounds(bounds.start // _pixel(i), bounds.stop // _pixel(i))) for i, own in enumerate(made)]

    def _halved(self, kept: Bounds) -> dict[int, _Stack]:
        """As much of the coarse levels as a full-size box needs, from a few planes or rows at a time."""
        images, last, (_, height, width) = {}, len(self.levels) - 1, self.wholes[0].stop.tolist()
        needed = self.loaded(0, kept)
        for number in range(1, last + 1):
            needed = self.loaded(number, needed.below().clipped(self.wholes[number]))
            images[number] = _Stack(np.empty((4, *needed.shape), self.values.dtype), needed)
        most = max(STRIP_PIXELS // 2 // (height * width), 1), strip_rows(2, width) >> last, width
        for part in needed.split(most):
            # A pixel's share depends on the pixels beside it.
            wide = Bounds(part.start - _BESIDE, part.stop + _BESIDE).clipped(self.wholes[last])
            pyramid = self._pyramid(wide.scaled(_pixel(last)), last + 1)
            for number, image in images.items():
                if (own := part.scaled(_pixel(last - number)).clipped(image.bounds)).shape.all():
                    image.over(own)[...] = pyramid[number].over(own)
        return images


class _Wavefront:
    """A level's steps on a box, from its first row to its last."""

    def __init__(
        self, tile: _Tile, number: int, bounds: Bounds, noise: Description, most: tuple[int, int, int] | None = None
    ) -> None:
        """It is cut into blocks of at most this shape, which advance side by side."""
        level, dtype = tile.levels[number], tile.values.dtype
        self.tile, self.number, self.bounds = tile, number, bounds.clipped(tile.wholes[number])
        self.steps, self.loaded = _steps(level, number, noise, dtype), tile.loaded(number, self.bounds)
        blocks = list(self.bounds.split(most)) if most else [self.bounds]
        loaded = (tile.loaded(number, block) for block in blocks)
        self.blocks = [(own, box, _rings(level, box.shape, dtype)) for own, box in zip(blocks, loaded, strict=True)]
        coarser = number + 1 < len(tile.levels)
        self.coarse = _Wavefront(tile, number + 1, self.loaded.below(), noise) if coarser else None
        #: The next row to load, and the next to store.
        self.time, self.done = int(self.loaded.start[1]), int(self.bounds.start[1])
        #: The latest rows of the result, from which the next strip is interpolated too.
        self.tail: _Stack | None = None

    def fill(self, result: _Stack) -> None:
        depth, _, width = self.bounds.shape.tolist()
        for strip in self.bounds.split((depth, strip_rows(depth, width), width)):
            self._advance(int(strip.stop[1]), result)

    def result(self, bounds: Bounds) -> _Stack:
        """The next rows of a coarse level, as the finer one takes them. They are 0 beyond the border."""
        tile, finer, dtype = self.tile, self.tile.levels[self.number - 1], self.tile.values.dtype
        result = _Stack(np.empty((1 + len(finer.pool_ends), *bounds.shape), dtype), bounds)
        for axis, inside in enumerate(self.bounds.clipped(bounds).slices(bounds), 1):
            lines = result.planes.swapaxes(0, axis)
            lines[: inside.start] = lines[inside.stop :] = 0
        if self.tail:
            shared = bounds.clipped(self.tail.bounds)
            result.over(shared)[...] = self.tail.over(shared)
        new = self.bounds.rows(self.done, int(bounds.stop[1]))
        self._advance(int(new.stop[1]), result)
        change = result.over(new)[0]
        change *= tile.planes(self.number, new).over(new)[3]
        change *= finer.carry.astype(dtype)
        last = bounds.rows(int(bounds.stop[1]) - 2, int(bounds.stop[1]))
        self.tail = _Stack(result.over(last).copy(), last)
        return result

    def _advance(self, stop: int, result: _Stack) -> None:
        """Store the rows before `stop` that are not yet done."""
        times = self.time, stop + int(self.tile.levels[self.number].reach[1])
        self.time, self.done, rows = times[1], stop, self.loaded.rows(*times)
        image = self.tile.planes(self.number, rows)
        coarse = self.coarse.result(rows.below()) if self.coarse else _Stack(image.planes[:0], rows)
        for block, loaded, rings in self.blocks:
            diffuse_block(
                result.seen_from(loaded.start),
                image.seen_from(loaded.start),
                coarse.seen_from(loaded.start // _pixel(1)),
                _triple(loaded.shape),
                _triple(block.start - loaded.start),
                _triple(block.stop - loaded.start),
                (times[0] - int(loaded.start[1]), times[1] - int(loaded.start[1])),
                self.steps,
                rings,
            )


def _pixel(number: int) -> Array:
    """The size of a pixel so many levels further down."""
    return np.array([1, 1 << number, 1 << number])


def _triple(numbers: Array) -> tuple[int, int, int]:
    z, y, x = numbers.tolist()
    return z, y, x


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    memory = np.zeros(math.prod(shape) + 16, dtype)
    return memory[-memory.ctypes.data % 64 // dtype.itemsize :][: math.prod(shape)].reshape(shape)


def _rings(level: Level, shape: Array, dtype: np.dtype[Any]) -> Rings:
    shapes, margin, pitch = ring_shapes(level, shape)
    lines = 2 * (len(level.window) + level.gradient.shape[1] + len(level.pool_ends))
    fields, u, exchange, state, buffer = (_aligned_zeros(one, dtype) for one in (*shapes, (64 * lines,)))
    offsets = np.zeros((6, _longest_table(level)), np.intp)
    return Rings(fields, u, exchange, state, buffer, offsets, margin, pitch)


def _longest_table(level: Level) -> int:
    """That of what to prefetch. It has up to three entries for a line, and one is read for every four weights."""
    (_, filters, window), hidden = level.gradient.shape, len(level.pool_ends)
    lines = len(level.taps) + hidden + 2 * window + 3
    return max(3 * lines, (2 * filters * (window + 3) + hidden * (2 * filters + hidden + 2)) // 4)


def _leading(places: Array, planes: Array) -> Array:
    """Of the (z, y, x) places that share a plane, a Z and a Y, the index of the one with the largest X."""
    along_x = np.argsort(places[:, 2]).tolist()
    return np.array(list({(planes[i], *places[i, :2]): i for i in along_x}.values()), np.intp)


@functools.lru_cache(64)
def _steps(level: Level, number: int, noise: Description, dtype: np.dtype[Any]) -> Steps:
    window = level.window.astype(np.intp)
    order = np.lexsort((window[:, 2], window[:, 1], -window[:, 0]))
    ends = np.flatnonzero(np.append(np.diff(window[order, :2], axis=0).any(1), True)) + 1
    sizes = len(window) - 1, level.gradient.shape[1], len(level.pool_ends), bool(noise.skew or noise.gain)
    planes = np.searchsorted(level.pool_ends, np.arange(len(level.taps)), "right")
    leading = _leading(level.taps, planes), _leading(window, np.zeros(len(window)))
    matrices = adapted(level, window_covariance(window, noise, number), noise.uneven)
    return Steps(
        Network(*sizes, level.pool_ends.astype(np.intp), order, ends, *leading),
        window,
        level.taps.astype(np.intp),
        _triple(level.radius)[:2],
        _triple(level.lead)[:2],
        np.concatenate([packed(stack) for stack in matrices], 1).astype(dtype),
        level.reaction.astype(dtype),
        KNEE,
        noise.skew,
        # Halving halves the level, and leaves the skew as it is told at full size.
        noise.gain / (1 << number),
    )
