"""The median filter, for the impulse noise that diffusion mistakes for edges."""

import math
from typing import ClassVar, Literal, Self

from anisotile.errors import ConfigError
from anisotile.methods.base import Auto, Grid, Measurements, Method, NoiseModel


class Median(Method):
    """Replaces a pixel by the median of the square or cube round it."""

    name: ClassVar[str] = "median"
    timed: ClassVar[bool] = False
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
        return 2.0
