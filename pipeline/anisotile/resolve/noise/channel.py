"""Each channel's noise: what the config gives, completed from the sample when a stage asks."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from anisotile.caching import cached_property
from anisotile.kernels.anscombe import anscombe
from anisotile.methods.base import NoiseModel, Stabiliser
from anisotile.methods.noise import MOST_LOOKS, StageNoise
from anisotile.methods.profile import NoiseProfile
from anisotile.resolve import estimate
from anisotile.resolve.estimate import significant
from anisotile.resolve.noise.remarks import Remarks
from anisotile.resolve.sampling.patches import Patches, Values, cut_patches


class Summary(NamedTuple):
    """What a channel's patches show."""

    curve: estimate.Curve
    #: Their median, if there are any.
    brightness: float | None
    looks_correlated: bool


class Channel:
    """One channel of the sample, as one stage finds it. Nothing is read or computed until it is needed."""

    def __init__(self, read: Callable[[], Values], grain: int, destriped: bool = False) -> None:
        self.read = read
        self.grain = grain
        #: Whether the run removes stripes, so that there is no need to look for any that would stay.
        self.destriped = destriped

    def patches(self) -> Patches:
        """They are not kept, since those of thousands of channels would fill the memory."""
        return cut_patches(self.read(), self.grain)

    @cached_property
    def summary(self) -> Summary:
        patches = self.patches()
        brightness = float(np.median(patches.mean)) if len(patches) else None
        return Summary(estimate.noise_curve(patches), brightness, estimate.looks_correlated(patches))

    @property
    def curve(self) -> estimate.Curve:
        return self.summary.curve

    @cached_property
    def extremes(self) -> tuple[float, float]:
        values = self.read()
        return (float(np.nanmin(values)), float(np.nanmax(values))) if values.size else (0.0, 0.0)

    def sigma(self) -> float:
        return significant(estimate.gaussian_sigma(self.curve))

    def looks(self) -> float:
        return significant(min(max(estimate.speckle_looks(self.patches()), 0.1), MOST_LOOKS))

    def stabilised(self, stabiliser: Stabiliser) -> Values:
        """The windows as a method sees them when it measures edges."""
        values = self.read()
        if stabiliser.model == "poisson":
            return anscombe(values, stabiliser.gain, stabiliser.offset)
        return np.log(np.where(values > 0, values, np.nan)) if stabiliser.model == "speckle" else values


@dataclass(frozen=True)
class ChannelNoise:
    """What is known of one channel's noise. None is not yet known."""

    model: NoiseModel | None
    sigma: float | None = None
    gain: float | None = None
    offset: float | None = None
    looks: float | None = None
    baseline: float | None = None
    read: float | None = None
    _: KW_ONLY
    correlation: tuple[float, float] | Literal["auto", "measure"] = (0.0, 0.0)
    uneven: bool | Literal["auto"] = False
    profile: NoiseProfile | Literal["auto", "none"] | None = None
    #: None until the noise is settled for the trained method.
    remarks: Remarks | None = None

    @property
    def has_camera(self) -> bool:
        """Whether any figure of shot noise is known."""
        return (self.gain, self.offset, self.baseline, self.read) != (None,) * 4

    @property
    def has_level(self) -> bool:
        """Whether any figure of the level is known."""
        return self.has_camera or (self.sigma, self.looks) != (None, None)

    @property
    def is_known(self) -> bool:
        """Whether the level is known at every brightness."""
        return {"poisson": self.gain, "speckle": self.looks}.get(self.model or "", self.sigma) is not None

    @property
    def known_correlation(self) -> tuple[float, float]:
        return (0.0, 0.0) if isinstance(self.correlation, str) else self.correlation

    @property
    def needs_estimate(self) -> bool:
        """Whether the trained method needs anything that is not known."""
        if isinstance(self.profile, NoiseProfile):
            return self.uneven == "auto" and not self.has_level
        if self.model == "speckle":
            return self.looks is None or isinstance(self.correlation, str)
        if self.model == "poisson" or (self.model is None and self.has_camera):
            return not self._has_line or isinstance(self.correlation, str)
        return self.sigma is None or (self.sigma > 0 and isinstance(self.correlation, str))

    @property
    def _has_line(self) -> bool:
        return self.gain is not None and (self.offset is not None or None not in (self.baseline, self.read))

    def without_level(self) -> "ChannelNoise":
        """With all that a profile decides left open."""
        model = self.model if self.model == "speckle" else None
        return ChannelNoise(model, correlation="auto", uneven=self.uneven, profile=self.profile, remarks=self.remarks)

    def shot_noise(self, curve: estimate.Curve, digits: int = 4) -> tuple[float, float]:
        """The gain and offset that fit a curve, and keep the figures that are known."""
        if self.baseline is None:
            return estimate.shot_noise(curve, self.gain, self.offset, digits)
        lit = replace(curve, mean=curve.mean - self.baseline)
        gain, dark = estimate.shot_noise(lit, self.gain, None if self.read is None else self.read * self.read)
        if dark < 0:
            gain, dark = estimate.shot_noise(lit, self.gain, 0.0)
        return gain, significant(dark - gain * self.baseline, 12)

    @property
    def stabiliser(self) -> Stabiliser:
        if self.model == "poisson" and self.gain and self.offset is not None:
            return Stabiliser("poisson", self.gain, self.offset)
        return Stabiliser("speckle" if self.model == "speckle" else "gaussian")

    @property
    def for_stage(self) -> StageNoise:
        """The settled noise, with only the numbers that decide the pixels."""
        own = self.stabiliser
        if isinstance(profile := self.profile, NoiseProfile):
            model: NoiseModel = "speckle" if profile.looks else "gaussian"
            return StageNoise(model, looks=profile.looks or MOST_LOOKS, uneven=self.uneven is True, profile=profile)
        noise = StageNoise(own.model, correlation=self.known_correlation, uneven=self.uneven is True)
        if own.model == "poisson":
            return replace(noise, gain=own.gain, offset=own.offset)
        if own.model == "speckle":
            return replace(noise, looks=self.looks or MOST_LOOKS)
        return replace(noise, sigma=self.sigma or 0.0)

    def with_stabiliser(self, channel: Channel) -> "ChannelNoise":
        """Settle the model, and what its stabiliser needs."""
        model = self.model
        if model is None and self.has_camera:
            model = "poisson"
        if model is None:
            model = "poisson" if self.sigma is None and estimate.is_shot_noise(channel.curve) else "gaussian"
        if model != "poisson" or (self.gain is not None and self.offset is not None):
            return replace(self, model=model)
        gain, offset = self.shot_noise(estimate.NO_CURVE if self._has_line else channel.curve)
        if gain <= 0 or (not self.has_camera and len(channel.curve.mean) < 2):
            # The variance does not grow with brightness, which is Gaussian noise by another name.
            return replace(self, model="gaussian", offset=None)
        return replace(self, model=model, gain=gain, offset=offset)

    def with_level(self, channel: Channel, stabiliser: Stabiliser) -> "ChannelNoise":
        """Settle what `level` needs."""
        if stabiliser.model == "speckle" and self.looks is None:
            return replace(self, looks=channel.looks())
        if stabiliser.model == "gaussian" and self.sigma is None:
            return replace(self, sigma=channel.sigma())
        return self

    def level(self, stabiliser: Stabiliser) -> float:
        """The noise's standard deviation after the transform."""
        if stabiliser.model == "speckle":
            return 1 / math.sqrt(self.looks) if self.looks and self.looks < MOST_LOOKS else 0.0
        return 1.0 if stabiliser.model == "poisson" else self.sigma or 0.0

    def level_at(self, brightness: Values | float) -> Values:
        """The standard deviation of noise that is not speckle, in the image's units."""
        if isinstance(profile := self.profile, NoiseProfile):
            darkest, ramps = profile.segments()
            rises = (slope * np.clip((brightness - start) / profile.typical, 0, width) for start, width, slope in ramps)
            return np.asarray(profile.typical * np.sqrt(np.maximum(darkest + sum(rises), 0)))
        if self.model == "poisson":
            return np.asarray(np.sqrt(np.maximum((self.gain or 0) * brightness + (self.offset or 0), 0)))
        return np.full(np.shape(brightness), self.sigma or 0.0)

    def has_level_of(self, other: "ChannelNoise") -> bool:
        """Whether the level is that of `other`, which may give the offset as a baseline and a read noise."""
        dark = ("baseline", "read") if other._has_line and other.offset is None else ("offset",)
        return all(getattr(self, key) == getattr(other, key) for key in ("sigma", "gain", "looks", *dark))

    @property
    def is_absent(self) -> bool:
        """Whether the level is known to be 0 everywhere."""
        if self.uneven is True:
            return False
        return self.looks == MOST_LOOKS if self.model == "speckle" else self.model != "poisson" and self.sigma == 0


def one_or_each(values: list[Any]) -> Any:
    """The form in which a config gives a setting of each channel."""
    return values[0] if len(set(values)) == 1 else tuple(values)
