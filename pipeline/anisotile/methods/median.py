"""The median filter, for the impulse noise that diffusion mistakes for edges."""

import math
from typing import ClassVar, Literal, Self

import numpy as np

from anisotile.errors import ConfigError
from anisotile.methods.base import Floats, Grid, Measurements, Method, NoiseModel, Stage, Tile, grown, within
from anisotile.methods.settings import Auto


class Median(Method):
    """Replaces a pixel by the median of the square or cube round it."""

    name: ClassVar[str] = "median"
    title: ClassVar[str] = "a median filter"
    timed: ClassVar[bool] = False
    couples: ClassVar[bool] = False
    keeps_mean: ClassVar[bool] = False

    size: Literal[3, 5] = 3
    """The width of the window in pixels, along every axis."""
    only: Literal["extremes"] | None = None
    """`extremes` replaces just the pixels at the lowest or highest value. Default: all pixels."""
    extremes: Auto | tuple[float, float] | tuple[tuple[float, float], ...] = "auto"
    """For `only: extremes`: the lowest and highest value, or a list with such a pair for each channel."""

    def check(self, grid: Grid) -> None:
        if self.only is None and self.extremes != "auto":
            raise ConfigError('method.extremes has no effect by itself. Add "only: extremes", or remove it.')

    def measured(self, image: Measurements) -> Self:
        if self.only and self.extremes == "auto":
            return self.model_copy(update={"extremes": image.extremes()})
        return self

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        return 1

    def stable_dt(self, grid: Grid, k: float) -> float:
        return math.inf

    def reach(self, grid: Grid) -> tuple[int, ...]:
        return (self.size // 2,) * grid.ndim

    def step_nanoseconds(self, grid: Grid) -> float:
        return {9: 15, 25: 75, 27: 75, 125: 500}[self.size**grid.ndim]

    def scratch_bytes(self, stage: Stage, shape: tuple[int, ...], itemsize: int) -> int:
        # The step before, its padded copy, the padded weights and the result; then the window and network.
        return 4 * math.prod(length + self.size - 1 for length in shape[1:]) * itemsize + (1 << 19)

    def advance(self, tile: Tile, stage: Stage, steps: range) -> Floats:
        values = tile.values[0]
        region = tuple(slice(0, length) for length in values.shape)
        for left in reversed(range(len(steps))):
            weights = None if tile.weights is None else tile.weights[region]
            needed = grown(tile.keep, [left * reach for reach in self.reach(stage.grid)], region)
            values = self._filtered(values, weights, tile)[within(needed, region)]
            region = needed
        return values[None]

    def _filtered(self, values: Floats, weights: Floats | None, tile: Tile) -> Floats:
        from anisotile.kernels.filters.median import median_filter

        low, high = np.inf, -np.inf
        if self.only:
            pairs = np.array(self.extremes, float).reshape(-1, 2)
            low, high = pairs[tile.channels[0] if len(pairs) > 1 else 0]
        return median_filter(values, self.size, weights, (low, high), tile.holes)
