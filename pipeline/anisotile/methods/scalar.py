"""Diffusion with one conductance for all directions: u_t = div(g ∇u)."""

from typing import ClassVar, Literal

from anisotile.methods.base import Function, Grid, Method, NoiseModel, Threshold
from anisotile.methods.blur import Sigma, blur_radii


class Heat(Method):
    """Linear diffusion: time t equals a Gaussian blur of sigma √(2t)."""

    name: ClassVar[str] = "heat"

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        return 2

    def stable_dt(self, grid: Grid, k: float) -> float:
        return 1 / (2 * grid.stiffness)

    def reach(self, grid: Grid) -> tuple[int, ...]:
        return (1,) * grid.ndim

    def step_nanoseconds(self, grid: Grid) -> float:
        return 0.4


class PeronaMalik(Method):
    """Diffusion that slows where the gradient passes K, and so keeps edges."""

    name: ClassVar[str] = "perona-malik"
    default_function: ClassVar[Function | None] = "rational"
    threshold: ClassVar[str | None] = "k"
    guided: ClassVar[bool] = True

    stencil: Literal["links", "faces", "central"] = "links"
    """Where the gradient is taken: `links` along each pair of neighbours, `faces` in all directions between
    them, `central` at the pixels. `central` leaves checkerboards, and serves to reproduce published results."""
    presmooth: Sigma = 0.0
    """The sigma, in pixels of the finest axis, of a blur applied before edges are measured."""

    def auto_k(self, grid: Grid, model: NoiseModel) -> float:
        return 1.0

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        return 8

    def stable_dt(self, grid: Grid, k: float) -> float:
        return (2 if self.stencil == "central" else 0.5) / grid.stiffness

    def reach(self, grid: Grid) -> tuple[int, ...]:
        own = 2 if self.stencil == "central" else 1
        return tuple(own + radius for radius in blur_radii(self.presmooth, grid))

    def step_nanoseconds(self, grid: Grid) -> float:
        return 0.5


class TotalVariation(Method):
    """Total-variation flow, which flattens regions and keeps the steps between them."""

    name: ClassVar[str] = "total-variation"
    threshold: ClassVar[str | None] = "epsilon"

    epsilon: Threshold = "auto"
    """The gradient below which the flow is linear diffusion. It takes the forms of `conductance.k`."""

    def auto_k(self, grid: Grid, model: NoiseModel) -> float:
        return 0.1

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        return 40

    def stable_dt(self, grid: Grid, k: float) -> float:
        return k / (2 * grid.stiffness)

    def reach(self, grid: Grid) -> tuple[int, ...]:
        return (1,) * grid.ndim

    def step_nanoseconds(self, grid: Grid) -> float:
        return 1.2
