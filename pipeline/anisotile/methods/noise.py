"""A channel's noise, as trained diffusion is told it."""

import math
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from typing import Literal

from anisotile.kernels.trained.noise import Correlation, Description
from anisotile.methods.profile import NoiseProfile

NoiseModel = Literal["gaussian", "poisson", "speckle"]

#: Stands for "no speckle at all", since a config holds only finite numbers.
MOST_LOOKS = 1e9


@dataclass(frozen=True)
class StageNoise:
    """One channel's noise with every setting a number. Variances are a pixel's whole, also if it is correlated."""

    model: NoiseModel = "gaussian"
    sigma: float = 0.0
    #: For `poisson`: variance = gain · mean + offset, and gain > 0.
    gain: float = 0.0
    offset: float = 0.0
    looks: float = MOST_LOOKS
    correlation: Correlation = (0.0, 0.0)
    #: Whether the level is measured round each pixel.
    uneven: bool = False
    #: If there is one, it stands in for `sigma`, `gain`, `offset` and `correlation`.
    profile: NoiseProfile | None = None

    @property
    def absent(self) -> bool:
        none = {"gaussian": self.sigma == 0, "poisson": False, "speckle": self.looks >= MOST_LOOKS}
        return none[self.model] and not self.uneven and not self.profile

    @property
    def level(self) -> float:
        """The standard deviation: of the logarithm for speckle, and at one photon for shot noise."""
        if self.profile:
            return self.profile.typical
        if self.model == "speckle":
            return math.sqrt(_trigamma(self.looks))
        return self.gain if self.model == "poisson" else self.sigma

    @property
    def description(self) -> Description:
        if self.profile:
            return self.profile.described(self.level, self.uneven)
        skew = -1 / math.sqrt(self.looks) if self.model == "speckle" else 0.0
        gain = self.gain if self.model == "poisson" and not self.uneven else 0.0
        return Description(self.correlation, self.uneven, skew, gain)

    @property
    def log_bias(self) -> float:
        """ψ(looks) − ln(looks): the mean of the logarithm of speckle whose own mean is 1."""
        # Decimal's logarithm is correctly rounded, where libm's differs between machines.
        with localcontext(Context(prec=30)):
            looks = Decimal(self.looks)
            x = looks + _SHIFT
            asymptote = (x / looks).ln() - 1 / (2 * x) - 1 / (12 * x**2) + 1 / (120 * x**4)
            filled = _FILLED_FADES / max(looks, Decimal(1)) ** 5 if self.profile else 0
            return float(asymptote - sum(1 / (looks + k) for k in range(_SHIFT)) + filled)


#: What filling the deepest fades adds to the mean logarithm at one look. A plain description keeps its bits without it.
_FILLED_FADES = Decimal("0.018")
#: The polygamma functions are found this far to the right, where their asymptotic series are good.
_SHIFT = 12


def _trigamma(looks: float) -> float:
    y = 1 / (looks + _SHIFT)
    asymptote = y * (1 + y * (1 / 2 + y * (1 / 6 - y * y / 30)))
    return math.fsum([asymptote, *(1 / ((looks + k) * (looks + k)) for k in range(_SHIFT))])
