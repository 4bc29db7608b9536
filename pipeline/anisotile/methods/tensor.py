"""Tensor diffusion, u_t = div(D ∇u): smoothing that is steered by the structure tensor."""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from anisotile.methods.base import Floats, Function, Grid, Method, NoiseModel, Stage, Tile
from anisotile.methods.blur import Sigma, blur_radii, blur_taps

Fraction = Annotated[float, Field(ge=0, le=1)]


class _Steered(Method):
    """What the family shares. Its members differ in how D's eigenvalues follow from the structure tensor's."""

    threshold: ClassVar[str | None] = "k"
    guided: ClassVar[bool] = True
    keeps_range: ClassVar[bool] = False

    presmooth: Sigma
    integration: Sigma
    guide: Literal["noise", "log"] = "noise"
    """What edges are measured on: the guide of `noise.model`, or the logarithm of the blurred image, which suits
    speckle and other noise that grows in proportion to the signal."""

    def noise_model(self) -> NoiseModel | None:
        return "speckle" if self.guide == "log" else None

    def auto_k(self, grid: Grid, model: NoiseModel) -> float:
        return (0.08 if model == "speckle" else 0.15) / min(grid.spacing)

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        return 40 if model == "speckle" else 20 if grid.ndim == 2 else 12

    def stable_dt(self, grid: Grid, k: float) -> float:
        return min(grid.spacing) ** 2 / 2

    def auto_dt(self, grid: Grid, k: float) -> float:
        return 0.9 * self.stable_dt(grid, k)

    def reach(self, grid: Grid) -> tuple[int, ...]:
        radii = zip(blur_radii(self.presmooth, grid), blur_radii(self.integration, grid), strict=True)
        return tuple(1 + first + second for first, second in radii)

    def step_nanoseconds(self, grid: Grid) -> float:
        return 6.0 if grid.ndim == 2 else 30.0

    def scratch_bytes(self, stage: Stage, shape: tuple[int, ...], itemsize: int) -> int:
        return 2 * math.prod(shape) * itemsize + (16 << 20)

    def advance(self, tile: Tile, stage: Stage, steps: range) -> Floats:
        from anisotile.kernels.tensor import Channel, diffuse

        guides = [stage.guides[channel] for channel in tile.channels]
        k, schedule = [stage.k[channel] for channel in tile.channels], []
        for step in range(steps.stop):
            if step in steps:
                schedule.append(
                    [Channel(own, g.model, g.gain, g.offset) for own, g in zip(k, guides, strict=True)]
                )
            k = [own * stage.k_decay for own in k]
        return diffuse(
            tile.values,
            tile.keep,
            schedule,
            dt=stage.dt[tile.channels[0]],
            spacing=stage.grid.spacing,
            presmooth=blur_taps(self.presmooth, stage.grid),
            integration=blur_taps(self.integration, stage.grid),
            law=self._law(stage),
            holes=tile.holes,
            weights=tile.weights,
        )

    def _law(self, stage):
        from anisotile.kernels.conductance import CODES
        from anisotile.kernels.tensor_cells import Law

        if self.name == "coherence-enhancing":
            return Law(CODES["exponential"], float(self.across), 0.0, True)
        return Law(CODES[stage.function], 0.0, float(getattr(self, "along", 0.0)), False)


class Tensor(_Steered):
    """Smooths along edges and lines but not across them, and in every direction where the image is flat."""

    name: ClassVar[str] = "tensor"
    default_function: ClassVar[Function | None] = "rational"

    presmooth: Sigma = 0.5
    """The σ of the blur before gradients are taken, in pixels of the finest axis."""
    integration: Sigma = 1.2
    """The σ of the neighbourhood over which a direction is estimated, in pixels of the finest axis."""
    along: Fraction = 0.4
    """How much contrast along an edge holds back smoothing along it. At 0 corners and the ends of lines are
    rounded off; at 1 they count as much as the edge itself."""


class EdgeEnhancing(_Steered):
    """Weickert's edge-enhancing diffusion: full smoothing along an edge, and next to none across it."""

    name: ClassVar[str] = "edge-enhancing"
    default_function: ClassVar[Function | None] = "weickert"

    presmooth: Sigma = 1.0
    """The σ of the blur before gradients are taken, in pixels of the finest axis."""
    integration: Sigma = 0.0
    """The σ of the neighbourhood over which a direction is estimated, in pixels of the finest axis."""


class CoherenceEnhancing(_Steered):
    """Weickert's coherence-enhancing diffusion: smooths along fibres and stripes, and closes gaps in them."""

    name: ClassVar[str] = "coherence-enhancing"

    presmooth: Sigma = 0.5
    """The σ of the blur before gradients are taken, in pixels of the finest axis."""
    integration: Sigma = 4.0
    """The σ of the neighbourhood over which a direction is estimated, in pixels of the finest axis."""
    across: Fraction = 0.001
    """The conductance across the fibres, and wherever there is no clear direction."""
