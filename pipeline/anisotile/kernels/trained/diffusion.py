"""Trained diffusion of a tile, from its coarsest level to its finest."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.slabs import read_only
from anisotile.kernels.trained.blocks import PIECE, WAVEFRONT, Bounds, ring_shapes
from anisotile.kernels.trained.noise import Description, window_covariance
from anisotile.kernels.trained.pyramid import build_pyramid, clear_outside
from anisotile.kernels.trained.step import Network
from anisotile.kernels.trained.wavefront import Planes, Rings, Steps, diffuse_block
from anisotile.kernels.trained.weights import KNEE, Level, adapted, packed, tuned


class _Result(NamedTuple):
    """A level's change and hidden planes within a box."""

    planes: Array
    bounds: Bounds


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
    corner = (int(origin[-2]) % cell, int(origin[-1]) % cell)
    values, noise_levels = (read_only(one, (1, 1, *one.shape)[-3:]) for one in (values, noise_levels))
    tile = _Tile(build_pyramid(values, noise_levels, corner, len(levels)), levels, noise, ndim)
    ends = np.array([(part.start, part.stop) for part in (slice(0, 1), *keep)[-3:]]).T
    kept = Bounds(*(ends + np.array([0, *corner])))
    # The coarsest level has the widest halo and takes little memory, so it is not done piece by piece.
    coarsest = tile.solve(2, tile.needed(1, tile.needed(0, kept)), None)
    change = _Result(np.empty((1, *kept.shape), values.dtype), kept)
    for piece in kept.split(PIECE[ndim]):
        tile.diffuse(0, piece, tile.solve(1, tile.needed(0, piece), coarsest), change)
    return change.planes.reshape(kept.shape[-ndim:])


class _Tile(NamedTuple):
    pyramid: list[Array]
    levels: tuple[Level, ...]
    noise: Description
    ndim: int

    def needed(self, number: int, bounds: Bounds) -> Bounds:
        """What a box of a level needs of the level below."""
        return self._loaded(number, self._inside(number, bounds)).below()

    def solve(self, number: int, bounds: Bounds, coarse: _Result | None) -> _Result:
        """A coarse level's result as the next finer level takes it. It is 0 beyond the border."""
        image, finer, inside = self.pyramid[number], self.levels[number - 1], self._inside(number, bounds)
        result = _Result(np.empty((1 + len(finer.pool_ends), *bounds.shape), image.dtype), bounds)
        clear_outside(result.planes, inside.slices(bounds))
        self.diffuse(number, inside, coarse, result)
        change = result.planes[0][inside.slices(bounds)]
        change *= image[3][tuple(map(slice, *inside))]
        change *= finer.carry.astype(image.dtype)
        return result

    def diffuse(self, number: int, bounds: Bounds, coarse: _Result | None, result: _Result) -> None:
        image, level = self.pyramid[number], self.levels[number]
        steps = _steps(level, number, self.noise, image.dtype)
        for block in bounds.split(WAVEFRONT[self.ndim]):
            loaded = self._loaded(number, block)
            below = Planes(image[:0], (0, 0, 0))
            if coarse is not None:
                below = Planes(coarse.planes, _triple(loaded.start // [1, 2, 2] - coarse.bounds.start))
            diffuse_block(
                Planes(result.planes, _triple(loaded.start - result.bounds.start)),
                Planes(image, _triple(loaded.start)),
                below,
                _triple(loaded.shape),
                _triple(block.start - loaded.start),
                _triple(block.stop - loaded.start),
                steps,
                _rings(level, loaded.shape, image.dtype),
            )

    def _inside(self, number: int, bounds: Bounds) -> Bounds:
        return Bounds(np.maximum(bounds.start, 0), np.minimum(bounds.stop, self.pyramid[number].shape[1:]))

    def _loaded(self, number: int, bounds: Bounds) -> Bounds:
        return bounds.loaded(self.levels[number], self.pyramid[number].shape[1:], number + 1 < len(self.levels))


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
