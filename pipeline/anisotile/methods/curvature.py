"""Mean-curvature flow."""

from typing import ClassVar

from anisotile.methods.base import Grid, Method, NoiseModel


class Curvature(Method):
    """The geometric heat equation: contours move by their curvature, and nothing diffuses across them."""

    name: ClassVar[str] = "curvature"
    keeps_mean: ClassVar[bool] = False
    keeps_range: ClassVar[bool] = False

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        return 10

    def stable_dt(self, grid: Grid, k: float) -> float:
        return 1 / (2 * sum(1 / (h * h) for h in sorted(grid.spacing)[:-1]))

    def auto_dt(self, grid: Grid, k: float) -> float:
        # It overshoots near its limit.
        return 1 / (4 * grid.stiffness)

    def reach(self, grid: Grid) -> tuple[int, ...]:
        return (1,) * grid.ndim

    def step_nanoseconds(self, grid: Grid) -> float:
        return 0.8
