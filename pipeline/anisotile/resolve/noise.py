"""Each channel's noise: what the config gives, completed from the sample when a stage asks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from anisotile.methods.base import Guide, NoiseModel
from anisotile.resolve import estimate
from anisotile.resolve.estimate import significant
from anisotile.resolve.patches import Patches, Values, cut_patches

#: Stands for "no speckle at all", since a config holds only finite numbers.
MOST_LOOKS = 1e9


class Channel:
    """One channel of the sample, as one stage finds it. Nothing is read or computed until it is needed."""

    def __init__(self, read: Callable[[], Values], grain: int) -> None:
        self.read = read
        self.grain = grain

    @cached_property
    def patches(self) -> Patches:
        return cut_patches(self.read(), self.grain)

    @cached_property
    def curve(self) -> estimate.Curve:
        return estimate.noise_curve(self.patches)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        values = self.read()
        return (float(np.nanmin(values)), float(np.nanmax(values))) if values.size else (0.0, 0.0)

    def sigma(self) -> float:
        return significant(estimate.gaussian_sigma(self.curve))

    def looks(self) -> float:
        return significant(min(max(estimate.speckle_looks(self.patches), 0.1), MOST_LOOKS))

    def guided(self, guide: Guide) -> Values:
        """The windows as a method sees them when it measures edges."""
        values = self.read()
        if guide.model == "poisson":
            return 2 / guide.gain * np.sqrt(np.maximum(guide.gain * values + 3 / 8 * guide.gain**2 + guide.offset, 0))
        return np.log(np.where(values > 0, values, np.nan)) if guide.model == "speckle" else values


@dataclass(frozen=True)
class ChannelNoise:
    """What is known of one channel's noise. None is not yet known."""

    model: NoiseModel | None
    sigma: float | None = None
    gain: float | None = None
    offset: float | None = None
    looks: float | None = None

    @property
    def guide(self) -> Guide:
        if self.model == "poisson" and self.gain and self.offset is not None:
            return Guide("poisson", self.gain, self.offset)
        return Guide("speckle" if self.model == "speckle" else "gaussian")

    def with_guide(self, channel: Channel) -> "ChannelNoise":
        """Settle the model, and what its guide needs."""
        model = self.model
        if model is None and (self.gain is not None or self.offset is not None):
            model = "poisson"
        if model is None:
            model = "poisson" if self.sigma is None and estimate.is_shot_noise(channel.curve) else "gaussian"
        if model != "poisson" or (self.gain is not None and self.offset is not None):
            return replace(self, model=model)
        gain, offset = estimate.shot_noise(channel.curve, self.gain, self.offset)
        if gain <= 0 or (self.gain is None and self.offset is None and len(channel.curve.mean) < 2):
            # The variance does not grow with brightness, which is Gaussian noise by another name.
            return replace(self, model="gaussian", offset=None)
        return replace(self, model=model, gain=gain, offset=offset)

    def with_level(self, channel: Channel, guide: Guide) -> "ChannelNoise":
        """Settle what `level` needs."""
        if guide.model == "speckle" and self.looks is None:
            return replace(self, looks=channel.looks())
        if guide.model == "gaussian" and self.sigma is None:
            return replace(self, sigma=channel.sigma())
        return self

    def level(self, guide: Guide) -> float:
        """The noise's standard deviation on the guide."""
        if guide.model == "speckle":
            return 1 / math.sqrt(self.looks) if self.looks and self.looks < MOST_LOOKS else 0.0
        return 1.0 if guide.model == "poisson" else self.sigma or 0.0

    def described_like(self, other: "ChannelNoise") -> bool:
        return replace(self, model=other.model) == other

    def described(self) -> str:
        if self.model == "poisson" and not self.gain:
            return "shot noise"
        if self.model == "poisson":
            sign = "-" if (self.offset or 0) < 0 else "+"
            return f"shot noise, with variance = {self.gain:g} * value {sign} {abs(self.offset or 0):g}"
        if self.model == "speckle":
            return f"speckle of {self.looks:g} looks" if self.looks else "speckle"
        return "none found" if self.sigma == 0 else f"Gaussian, with sigma {self.sigma:g}"


def one_or_each(values: list[Any]) -> Any:
    """The form in which a config gives a setting of each channel."""
    return values[0] if len(set(values)) == 1 else tuple(values)
