"""Speckle-reducing anisotropic diffusion (Yu and Acton, 2002)."""

from typing import Annotated, ClassVar, Self

from pydantic import Field

from anisotile.errors import ConfigError
from anisotile.methods.base import Auto, Grid, Measurements, Method, NoiseModel

Looks = Annotated[float, Field(ge=0.01, le=1e9)]


class Srad(Method):
    """Diffusion for radar and ultrasound intensities, which slows where contrast exceeds the speckle's."""

    name: ClassVar[str] = "srad"

    looks: Auto | Looks | tuple[Looks, ...] = "auto"
    """The equivalent number of looks of the speckle, or a list with one for each channel."""

    def check(self, grid: Grid) -> None:
        if grid.ndim != 2:
            raise ConfigError(
                "method is srad, which works only in 2-D, but this image is a volume. To treat its planes "
                'separately, write Q for Z in image.axes; or use the "speckle" preset, which works in 3-D.'
            )

    def measured(self, image: Measurements) -> Self:
        return self.model_copy(update={"looks": image.looks()}) if self.looks == "auto" else self

    def noise_model(self) -> NoiseModel | None:
        return "speckle"

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        return 20

    def stable_dt(self, grid: Grid, k: float) -> float:
        return 1.0

    def reach(self, grid: Grid) -> tuple[int, ...]:
        return (2, 2)

    def step_nanoseconds(self, grid: Grid) -> float:
        return 1.2
