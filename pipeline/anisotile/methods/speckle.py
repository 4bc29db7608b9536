"""What speckle needs round a denoiser for additive noise: its logarithm, and care for the brightest and darkest points.

All of it works within Y-X planes and has a finite reach, so it tiles exactly. NaN takes no part.
"""

import numpy as np

from anisotile.methods.base import Floats

#: Speckle is taken to be no darker than this part of the brighter pixels round it.
DEEPEST_FADE = 0.01
#: A pixel this many times as bright as the ground begins to count as a point target, and this many times is one.
#: The ground is about twice the mean of single-look speckle, which reaches the first at one pixel in a million.
_TARGET = 7.0, 16.0
#: With this many looks or more, speckle has no fades deep enough to outlast the denoiser.
FADING_LOOKS = 3.0

LOGARITHM_REACH, TARGET_REACH, PIT_REACH = 2, 10, 4


def speckle_logarithm(intensities: Floats) -> Floats:
    """The logarithm, with the deepest fades filled.

    A morphological closing says how bright the ground is without spreading point targets. Where it is not above 0
    there is no signal, and the result is NaN.
    """
    from anisotile.kernels.filters.morphology import dilated, eroded
    from anisotile.kernels.filters.scales import log_transform

    floor = eroded(dilated(intensities, 1), 1)
    floor[floor <= 0] = np.nan
    with np.errstate(under="ignore"):
        floor *= DEEPEST_FADE
    least = float(np.finfo(floor.dtype).smallest_normal)
    return log_transform(np.maximum(floor, intensities, out=floor), floor, least)


def ground_level(intensities: Floats) -> Floats:
    """A closing by 5 × 5 and then an opening by 7 × 7, which keeps edges and drops what is small and bright."""
    from anisotile.kernels.filters.morphology import dilated, eroded

    return dilated(eroded(dilated(intensities, 2), 5), 3)


def share_of_ground(intensities: Floats) -> Floats:
    """1 on the ground, and 0 at a point target. A single scatterer has no speckle, so its value is right as it is."""
    ground = ground_level(intensities)
    begins, complete = _TARGET
    with np.errstate(over="ignore", under="ignore"):
        share = np.divide(intensities, ground, out=np.zeros_like(ground), where=ground > 0)
    np.fmin(np.fmax(share, begins, out=share), complete, out=share)
    return np.divide(np.subtract(complete, share, out=share), complete - begins, out=share)


def without_pits(values: Floats) -> Floats:
    """Fills what is dark and under 5 pixels long in every direction. Lines stay. NaN may be filled too.

    Where neighbours fade together, the denoiser takes them for a dark spot. One look cannot show a real one so small.
    """
    from anisotile.kernels.filters.morphology import along

    result = np.full_like(values, np.inf)
    for direction in ((0, 1), (1, 0), (1, 1), (1, -1)):
        np.minimum(result, along(along(values, direction, 2, True), direction, 2, False), out=result)
    return result
