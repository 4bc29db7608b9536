"""The plain description that is nearest to a noise profile: a σ or a line, and a correlation along each axis."""

import math

import numpy as np

from anisotile.kernels.trained.noise import BAND_EDGES, PATCH_SIDE, Correlation
from anisotile.methods.noise import StageNoise
from anisotile.methods.profile import SHARES, NoiseProfile, NoiseShape
from anisotile.resolve.estimate import Curve

#: The bins that are pooled to fit a line: the darkest, all the others, and the brightest. Then how much each counts.
_POOLS = ((slice(2), 1.0), (slice(2, None), 1.0), (slice(-2, None), 0.3))
#: Noise is shot noise if its level in a bright bin is this many times its usual one.
_RISE = 1.17
#: A weaker correlation than this is within the estimator's error, and makes no difference.
_SLIGHT = 0.08


def usual_level(profile: NoiseProfile) -> float:
    """The median over the sample, which clipping at either end does not lower."""
    return float(np.quantile(profile.sigmas, 0.55, weights=SHARES, method="inverted_cdf"))


def rises(profile: NoiseProfile) -> bool:
    return max(profile.sigmas[-4:]) > _RISE * usual_level(profile)


def variance_curve(profile: NoiseProfile) -> Curve:
    """Means over many pixels lie on shot noise's line, however few the photons. A single bin's need not."""
    rows = np.array([profile.values, np.square(profile.sigmas)])
    means, variances = np.array([np.average(rows[:, part], 1, SHARES[part]) for part, _ in _POOLS]).T
    return Curve(means, variances, np.ones(len(means)), np.ones(len(means)), np.array([weight for _, weight in _POOLS]))


def nearest_correlation(shape: NoiseShape, looks: float | None = None) -> Correlation:
    """With `looks`, it is that of the speckle's intensities, which is higher than that of their logarithms."""
    widths = np.diff(BAND_EDGES)
    powers = np.array(shape.spectrum or np.ones((len(widths),) * 2)).repeat(widths, 0).repeat(widths, 1)
    # The squared differences along a line are its squared cosine coefficients, each times twice this.
    roughness = 1 - np.cos(np.pi * np.arange(PATCH_SIDE) / PATCH_SIDE)
    y, x = (
        1 - float(np.average(roughness, weights=powers.sum(axis))) * PATCH_SIDE / (PATCH_SIDE - 1) for axis in (1, 0)
    )
    linear = 1 / (looks * StageNoise("speckle", looks=looks).level ** 2) if looks else 1.0

    def of_intensities(found: float) -> float:
        rho = found = min(max(found, 0), 0.9)
        for _ in range(8):
            rho -= (linear * rho + (1 - linear) * math.pow(rho, 3) - found) / (linear + 3 * (1 - linear) * rho * rho)
        return round(min(rho, 0.9), 2) if rho >= _SLIGHT else 0.0

    return of_intensities(y), of_intensities(x)
