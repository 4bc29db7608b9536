"""Speckle-reducing anisotropic diffusion (Yu and Acton, 2002)."""

from decimal import Context, Decimal
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field

from anisotile.errors import ConfigError
from anisotile.methods.base import Grid, Measurements, NoiseModel, Stage, of_channel
from anisotile.methods.explicit import Explicit, Scheme, powers
from anisotile.methods.settings import Auto

Looks = Annotated[float, Field(ge=0.01, le=1e9)]


class Srad(Explicit):
    """Diffusion for radar and ultrasound intensities, which slows where contrast exceeds the speckle's."""

    name: ClassVar[str] = "srad"
    title: ClassVar[str] = "speckle-reducing anisotropic diffusion"
    citation: ClassVar[str] = "Yu and Acton, IEEE Trans. Image Processing 11, 2002"

    looks: Auto | Looks | tuple[Looks, ...] = "auto"
    """The equivalent number of looks of the speckle, or a list with one for each channel."""

    def check(self, grid: Grid) -> None:
        if grid.ndim != 2:
            raise ConfigError(
                "method is srad, which works only in 2-D, but this image is a volume. Use -c speckle, which works in "
                "3-D. Or, to treat the planes separately, write Q for Z in image.axes, as in --set image.axes=QYX."
            )

    def measured(self, image: Measurements) -> Self:
        return self.model_copy(update={"looks": image.looks()}) if self.looks == "auto" else self

    def noise_model(self) -> NoiseModel | None:
        return "speckle"

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        return 32

    def stable_dt(self, grid: Grid, k: float) -> float:
        return 1.0

    def step_nanoseconds(self, grid: Grid) -> float:
        return 4.2

    def _fields(self, grid: Grid) -> int:
        return 1

    def _scheme(self, stage: Stage, channels: tuple[int, ...], steps: range) -> Scheme:
        from anisotile.kernels.scalar.srad import srad

        dt = stage.dt[channels[0]]
        looks = np.array([[of_channel(self.looks, channel)] for channel in channels], float)
        # Decimal's exp is correctly rounded, where libm's differs between machines.
        decay = float(Decimal(-dt / 3).exp(Context(prec=30)))
        speckle = np.maximum(powers(decay, steps), 1e-200) / looks
        # With q₀² for the speckle, 1/c = (q²/q₀² + q₀²)/(1 + q₀²). Coupled channels take the mean of 1/c.
        terms = np.concatenate([1 / speckle, speckle], axis=2) / ((1 + speckle) * len(channels))
        return Scheme(srad, terms, dt / 8)
