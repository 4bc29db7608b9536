"""What the leading components leave of many bands: nearly all noise, which a narrow blur and then a wide one remove.

Dropping it would also erase a rare spectrum that the sample missed, and would move each band's mean. So pixels
exchange it through Gaussians with symmetric weights, which keeps the sum, and those that stand out take no part.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from anisotile.kernels.trained.noise import Description
from anisotile.methods.base import Floats
from anisotile.methods.joint.planes import blurred, left_by_blur

#: What one pixel of one band costs, and how many planes are held at once.
REMAINDER_NANOSECONDS, REMAINDER_PLANES = 50, 16

#: Each σ in pixels, within Y-X planes. The whole reaches 78 pixels in 2-D and 49 in 3-D, and so needs no more halo
#: than trained diffusion has.
_NARROW, _WIDE = 2.0, {2: 10.0, 3: 5.5, 4: 5.5}
#: A band takes no part where, pooled over this σ, it is so many standard deviations from its surround.
_POOLED, _OUTSTANDING = 1.0, 5.0


class Remainder:
    """Of `bands` (band, *spatial), which it overwrites. Their noise has this `variance` in all, and so many degrees."""

    def __init__(
        self,
        bands: Floats,
        missing: NDArray[np.bool_],
        variance: Floats,
        degrees: int,
        noises: Sequence[Description],
    ) -> None:
        np.copyto(bands, 0, where=missing)
        self.bands, self.noises = bands, noises
        self.variance = np.maximum(np.where(missing, 0, variance), 1e-20)
        self.narrow, self.wide = _Exchange(missing, _NARROW, bands), _Exchange(missing, _WIDE[missing.ndim], bands)
        chance = 1.1 + 3 * math.sqrt(2 / degrees)
        self.narrow.limit(bands, self.variance * chance)
        left = math.fsum(_left_by_narrow(own) for own in noises) / len(bands)
        self.wide.limit((band + self._first(i) for i, band in enumerate(bands)), self.variance * (chance * left))

    def change(self, number: int) -> Floats:
        """What to add to one band."""
        first, share = self._first(number), _left_by_narrow(self.noises[number]) / len(self.bands)
        return first + self.wide.change(self.bands[number] + first, self.variance * share)

    def _first(self, number: int) -> Floats:
        share = left_by_blur(self.noises[number], _POOLED) / len(self.bands)
        return self.narrow.change(self.bands[number], self.variance * share)


class _Exchange:
    """One Gaussian's exchange: Σ w(p) w(q) G(p − q) (u(q) − u(p)) over q."""

    def __init__(self, missing: NDArray[np.bool_], sigma: float, like: Floats) -> None:
        valid = (~missing).astype(like.dtype)
        self.sigma = sigma
        # A step of Sinkhorn's balancing, so that a pixel beside nodata gives away nearly as much as any other.
        self.even = self.weights = valid / np.sqrt(np.maximum(blurred(valid, sigma), 1e-6))
        self.spread = blurred(self.even, sigma)

    def limit(self, bands: Iterable[Floats], explained: Floats) -> None:
        """As in James and Stein's estimator, let a pixel lose no more energy than noise explains."""
        energy = sum(np.square(self._exchanged(band, self.even, self.spread)) for band in bands)
        self.weights = self.even * np.square(np.minimum(explained / np.maximum(energy, 1e-20), 1))

    def change(self, band: Floats, pooled_variance: Floats) -> Floats:
        excess = np.square(blurred(self._exchanged(band, self.even, self.spread), _POOLED)) / pooled_variance
        weights = self.weights * np.clip(3 - excess * (3 / _OUTSTANDING**2), 0, 1)
        return self._exchanged(band, weights, blurred(weights, self.sigma))

    def _exchanged(self, band: Floats, weights: Floats, spread: Floats) -> Floats:
        return weights * (blurred(weights * band, self.sigma) - spread * band)


def _left_by_narrow(noise: Description) -> float:
    # Twice as much, as there is along a border.
    return 2 * left_by_blur(noise, _NARROW)
