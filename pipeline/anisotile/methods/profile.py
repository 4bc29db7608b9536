"""A noise profile, as a config holds it: the level at each brightness, the spectrum and the skew."""

import math
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from anisotile.kernels.trained.noise import BAND_EDGES, Description
from anisotile.methods.settings import Positive, Settings

#: The σ in pixels of the blur that gives the brightness at a pixel.
BRIGHTNESS_SIGMA = 1.5
#: The ends of the bins of brightness, as shares of the pixels. They crowd at the top, where the few bright spots are.
QUANTILES = (0, 0.03, 0.15, 0.35, 0.55, 0.75, 0.88, 0.95, 0.985, 0.997, 1)
SHARES = tuple(high - low for low, high in pairwise(QUANTILES))

_Bands = Field(min_length=len(BAND_EDGES) - 1, max_length=len(BAND_EDGES) - 1)
_Bins = Field(min_length=len(SHARES), max_length=len(SHARES))
_Share = Annotated[float, Field(ge=0, le=0.95)]
Spectrum = Annotated[tuple[Annotated[tuple[Annotated[float, Field(ge=1e-4, le=1e4)], ...], _Bands], ...], _Bands]


class NoiseShape(Settings):
    """What a profile says of the noise, but for its level."""

    spectrum: Spectrum | None = None
    """The power in 7 × 7 bands of frequency, from the lowest: a row for each band along Y. Default: white."""
    skew: Annotated[float, Field(ge=-100, le=100)] = 0.0
    """The skewness at a typical level. A positive one falls as the level rises, as that of shot noise does."""
    fixed: _Share = 0.0
    """The share of the variance that every plane or frame repeats, as with a sensor's pattern."""
    along_z: _Share = 0.0
    """How the rest correlates between neighbouring planes or frames."""
    detail: tuple[Positive, Positive, Positive] | None = None
    """How strong the scene's coarse, middle and fine detail are, over the noise. It tells the method whether to expect
    sharp edges and small spots. Default: any scene."""
    doubt: Annotated[float, Field(ge=0, le=10)] = 0.0
    """By how much the level is expected to be off: 0.1 is about 10 %. More doubt makes the method more careful."""

    def described(self, level: float, uneven: bool) -> Description:
        """For the kernel. `level` is the typical one, in the units of the values that are diffused."""
        skew, gain = min(self.skew, 0.0), max(self.skew, 0.0) * level
        return Description(
            (0.0, 0.0), uneven, skew, gain, self.spectrum or (), self.fixed, self.along_z, self.doubt, self.detail or ()
        )


class NoiseProfile(NoiseShape):
    """One channel's noise. That of speckle is in the natural logarithm of the intensity."""

    values: Annotated[tuple[float, ...], _Bins]
    """Ten brightnesses, from the darkest."""
    sigmas: Annotated[tuple[Positive, ...], _Bins]
    """The noise's standard deviation at each. Between them the variance is interpolated."""
    looks: Positive | None = None
    """For speckle: the equivalent number of looks."""

    @property
    def typical(self) -> float:
        """The harmonic mean of the level over the sample."""
        return 1 / math.fsum(share / sigma for share, sigma in zip(SHARES, self.sigmas, strict=True))

    @property
    def rms(self) -> float:
        """The root of the mean variance over the sample."""
        unit = max(self.sigmas)
        ratios = [sigma / unit for sigma in self.sigmas]
        return unit * math.sqrt(math.fsum(share * one * one for share, one in zip(SHARES, ratios, strict=True)))

    def segments(self) -> tuple[float, list[tuple[float, float, float]]]:
        """The variance in units of `typical`: its darkest value, and the start, width and slope of each ramp.

        The last has no end, so that shot noise goes on rising where the image is brighter than its sample.
        """
        unit = self.typical
        variances = [(sigma / unit) * (sigma / unit) for sigma in self.sigmas]

        def ramp(low: int, high: int) -> tuple[float, float]:
            width = max((self.values[high] - self.values[low]) / unit, 1e-3)
            return width, (variances[high] - variances[low]) / width

        ramps = [(start, *ramp(number, number + 1)) for number, start in enumerate(self.values[:-1])]
        return variances[0], [*ramps, (self.values[-1], 1e20, max(ramp(len(SHARES) // 2, -1)[1], 0.0))]

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if sorted(self.values) != list(self.values):
            raise ValueError("its values must rise")
        return self
