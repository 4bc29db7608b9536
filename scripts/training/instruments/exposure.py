"""What passes from one part of a simulated instrument to the next."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from anisotile.resolve.estimator.patches import Bins
from training.scenes import Floats


@dataclass(frozen=True)
class Exposure:
    """Arrays are (plane, Y, X). `clean` is the expected value of `noisy`, which has NaN for nodata."""

    clean: Floats
    noisy: Floats
    #: What the planes are.
    planes: Literal["one", "depth", "bands"] = "one"
    #: The standard deviation of the logarithm of a factor on the noise that brightness does not explain.
    unevenness: float = 0.0
    #: The share of the noise's variance that every plane of a stack repeats.
    fixed: float = 0.0
    #: Those of speckle that multiplies the values, or their exponentials if `logarithm`. Otherwise 0.
    looks: float = 0.0
    #: Whether this is what the trained method makes of intensities that it takes for speckle.
    logarithm: bool = False
    hot: bool = False

    @property
    def noise(self) -> Floats:
        return self.noisy - self.clean

    @property
    def floor(self) -> float:
        """About the level of the noise where it is lowest."""
        return 1.48 * float(np.median(np.abs(self.noise[:, ::3, ::3]))) + 0.02 * float(self.noise.std())

    def with_noise(self, noise: Floats, **facts: float) -> "Exposure":
        return replace(self, noisy=(self.clean + noise).astype(np.float32), **facts)

    def bent(self, clean: Floats, noisy: Floats) -> "Exposure":
        """After a step that is not linear, and so gives the noise a mean. That is moved into the clean image."""
        clean = clean.astype(np.float32)
        parts = zip(clean, noisy, strict=True) if self.planes == "bands" else [(clean, noisy)]
        for own, seen in parts:
            bins, errors = Bins(own), seen - own
            biases, chance = bins.means(errors), bins.means(errors**2) / bins.counts
            # A bin's mean error counts as far as chance does not explain it.
            biases *= np.maximum(1 - 3 * chance / (biases**2 + 1e-30), 0)
            own += np.interp(own, bins.means(own), biases).astype(np.float32)
        return replace(self, clean=clean, noisy=noisy.astype(np.float32))
