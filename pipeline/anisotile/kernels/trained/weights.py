"""The trained weights, and what follows from their shapes. Planning needs that, so this module loads no numba."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from anisotile.kernels.trained.noise import Array, Description, dot, traits

#: Responses saturate at this many times the noise level.
KNEE = 3.0
_FOLDER = Path(__file__).with_name("weights")


@dataclass(frozen=True, eq=False)
class Level:
    """The steps at one resolution. The first axis of each stack of matrices counts the steps."""

    #: (z, y, x) of the window's pixels, with the centre last.
    window: Array
    #: (z, y, x) of the taps over which a step sums each hidden plane of the step before, and where each plane's end.
    taps: Array
    pool_ends: Array
    #: (filter, window). Both sum to 0, and `gradient`'s filters have unit length once they are `tuned`.
    gradient: Array
    divergence: Array
    #: (hidden plane, input), for the sizes of the responses, the pooled planes, the skew, the gap and 1.
    mixing: Array
    #: (hidden plane, what is told), for the noise's share in each filter and whether the level is a local estimate.
    told: Array
    #: (filter, hidden plane and 1).
    gating: Array
    reaction: Array
    #: The part of the coarser level's change that this one starts with.
    carry: Array
    #: What each of the noise's `traits` adds to the arrays of these names, along a first axis. `general-1` has none.
    by_trait: Mapping[str, Array] = field(default_factory=dict)

    @functools.cached_property
    def radius(self) -> Array:
        return np.abs(self.window).max(0)

    @functools.cached_property
    def lead(self) -> Array:
        """How far the first step looks. Later steps pool within what their windows cover anyway."""
        return np.maximum(self.radius, np.abs(self.taps).max(0))

    @functools.cached_property
    def reach(self) -> Array:
        """Along Z, Y and X, in the level's own pixels."""
        return self.lead + (2 * len(self.reaction) - 1) * self.radius


@functools.cache
def load_levels(name: str, ndim: int) -> tuple[Level, ...]:
    """From the finest. Each has half the height and width of the one before."""
    with np.load(weights_file(name, ndim)) as file:
        return levels_in(dict(file))


def levels_in(arrays: Mapping[str, Array]) -> tuple[Level, ...]:
    """From the arrays of a weights file."""
    names = [own.name for own in fields(Level)][:-1]
    return tuple(
        Level(
            **{name: arrays[f"{name}_{i}"] for name in names},
            by_trait={name: arrays[f"{name}_{i}_by_trait"] for name in names if f"{name}_{i}_by_trait" in arrays},
        )
        for i in range(sum(key.startswith("window_") for key in arrays))
    )


@functools.lru_cache(192)
def tuned(level: Level, noise: Description) -> Level:
    """The level with its weights moved by each of this noise's traits. It costs nothing at any pixel."""
    if not level.by_trait:
        return level
    amounts = traits(noise)
    moved = {name: getattr(level, name) + dot(np.moveaxis(by, 0, -1), amounts) for name, by in level.by_trait.items()}
    moved["gradient"] /= np.sqrt(dot(moved["gradient"], moved["gradient"]))[..., None]
    return replace(level, by_trait={}, **moved)


def weights_file(name: str, ndim: int) -> Path:
    return _FOLDER / f"{name}-{ndim}d.npz"


def total_reach(levels: tuple[Level, ...]) -> tuple[int, int, int]:
    """How far the result looks along Z, Y and X."""
    z, y, x = levels[-1].reach.tolist()
    for level in reversed(levels[:-1]):
        # One pixel for the interpolation, and one for the other half of the last coarse pixel.
        z, y, x = (level.reach + np.array([z, 2 * y + 2, 2 * x + 2])).tolist()
    return z, y, x


def multiply_adds(levels: tuple[Level, ...]) -> float:
    """Of the matrix products, for one pixel of the image."""
    total = 0.0
    for number, level in enumerate(levels):
        (steps, filters, window), hidden = level.gradient.shape, len(level.pool_ends)
        total += steps * (2 * filters * (window - 1) + hidden * (2 * filters + hidden + 2)) / 4**number
    return total


def adapted(level: Level, covariance: Array, uneven: bool) -> list[Array]:
    """A level's four stacks of matrices for one kind of noise, with the bias in each one's first column."""
    gradient = level.gradient.astype(float)
    spectrum = np.sqrt(dot(dot(gradient[:, :, None], covariance), gradient))[..., None]
    told = np.concatenate([2 * (spectrum - 1) / (spectrum + 1), np.full_like(spectrum[:, :1], uneven)], 1)
    mixing = np.roll(level.mixing.astype(float), 1, -1)
    mixing[..., 0] += dot(level.told, told.mT)
    # Filters that sum to 0 act on differences from the centre, and so need no weight for it.
    outer = (gradient / spectrum)[..., :-1], (level.divergence * spectrum)[..., :-1].mT
    first, last = (np.pad(matrix, ((0, 0), (0, 0), (1, 0))) for matrix in outer)
    return [first, mixing, np.roll(level.gating, 1, -1), last]


def packed(matrices: Array) -> Array:
    """Each matrix of a stack as one line, in which every four rows are interleaved."""
    count, rows, columns = matrices.shape
    return np.pad(matrices, ((0, 0), (0, -rows % 4), (0, 0))).reshape(count, -1, 4, columns).mT.reshape(count, -1)
