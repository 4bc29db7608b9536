"""Keeps what changes in time. A frame is denoised both pooled and alone, and takes back some of the difference.

It takes back all that is coarse, so that any large area has the mean that it has alone. It takes back finer detail
where pooling took more from the frame than noise explains. Frames are (Z, Y, X) or (Y, X).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anisotile.kernels.trained.noise import Description
from anisotile.methods.base import Floats
from anisotile.methods.joint.planes import blurred, left_by_blur, radius

#: Each a σ in pixels: of what is always taken back, and of what is taken back in a changed patch.
_COARSE, _MIDDLE = 8.0, 2.0
#: In units of the noise, so that no square overflows.
_FAR = 1e4
_MOST_GAIN = 2.0


class _Test(NamedTuple):
    """Finds changes of one size."""

    #: Each a σ in pixels: of the blur that shows them, within planes and along Z, and of the window for its square.
    sigma: float
    along_z: float
    window: float
    #: The mean square, over that of noise, from which a change begins to count, and from which it counts in full.
    begins: float
    complete: float

    def share(self, scaled: Floats, noise: Description) -> Floats:
        along_z = self.along_z * (scaled.ndim == 3)
        energy = blurred(np.square(blurred(scaled, self.sigma, along_z=along_z)), self.window)
        energy /= left_by_blur(noise, self.sigma, along_z)
        return np.clip((energy - self.begins) / (self.complete - self.begins), 0, 1)


_PATCHES, _SPOTS = _Test(4.0, 2.0, 3.0, 3.0, 8.0), _Test(1.5, 0.8, 2.0, 2.5, 6.0)
_ACROSS = max(
    radius(_PATCHES.sigma) + radius(_PATCHES.window), sum(map(radius, (_COARSE, _SPOTS.sigma, _SPOTS.window)))
)

#: How far `changed_shares` and `with_changes` look along Z, Y and X.
SHARES_REACH = (radius(_PATCHES.along_z), _ACROSS, _ACROSS)
CHANGES_REACH = (0, *(radius(_COARSE) + radius(_MIDDLE),) * 2)


def changed_shares(change: Floats, level: Floats, noise: Description) -> tuple[Floats, Floats]:
    """How surely each pixel lies in a patch that has changed, and in a spot, from 0 to 1.

    `change` is what pooling added to the frame, and `level` is that of its noise.
    """
    scaled = np.divide(change, level, out=np.zeros(change.shape, change.dtype), where=level > 0)
    scaled = np.clip(np.nan_to_num(scaled, copy=False), -_FAR, _FAR, out=scaled)
    # A frame that is brighter all over has no spots.
    return _PATCHES.share(scaled, noise), _SPOTS.share(scaled - blurred(scaled, _COARSE), noise)


def with_changes(
    frame: Floats, level: Floats, pooled: Floats, alone: Floats, shares: Sequence[Floats], ground: Floats | None
) -> Floats:
    """What to add to a frame, from what its two denoisings add. These are finite, also where the frame is NaN.

    `level` is its noise's, and `shares` are its `changed_shares`. A frame that is the logarithm of intensities comes
    with its share of `ground`, where the result will be used.
    """
    (patches, spots), difference = shares, np.where(np.isnan(frame), np.nan, alone - pooled)
    fine = patches * blurred(difference, _MIDDLE, holes=True)
    fine += spots * (difference - fine)
    # Dealt out by the variance, or the noise of a bright spot would flicker in the dark ground round it.
    variance = np.square(np.where(np.isnan(frame), np.nan, level), dtype=float)
    with np.errstate(divide="ignore"):
        variance /= blurred(variance, _COARSE, holes=True)
    back = blurred(difference - fine, _COARSE, holes=True)
    back *= np.nan_to_num(variance, copy=False, nan=1.0)
    del variance
    if ground is not None:
        back += _for_intensities(frame + alone, frame + pooled + fine, back, ground)
    return pooled + np.nan_to_num(back + fine, copy=False)


def _for_intensities(wanted: Floats, logarithm: Floats, coarse: Floats, ground: Floats) -> Floats:
    """What to add to `logarithm + coarse`, so that its intensities have the local mean of those of `wanted`.

    Equal mean logarithms are not enough, since the result with more texture has the higher mean intensity. The least
    squares solution moves each pixel in proportion to its intensity, which spares dark ground beside bright things.
    """
    from anisotile.kernels.filters.scales import exp_transform, log_transform

    goal, own = (np.multiply(exp_transform(one.copy()), ground, dtype=float) for one in (wanted, logarithm))
    goal, mean, square = (blurred(one, _COARSE, holes=True) for one in (goal, own, own * own))
    with np.errstate(divide="ignore"):
        gain = 1 + np.nan_to_num((goal / exp_transform(coarse.copy()) - mean) * own / square)
    return log_transform(np.clip(gain, 1 / _MOST_GAIN, _MOST_GAIN).astype(coarse.dtype))
