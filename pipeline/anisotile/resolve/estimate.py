"""Estimates of one channel's noise, from its patches. Texture only ever raises them, so they lean low."""

import math
from dataclasses import dataclass
from decimal import Context
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from anisotile.resolve.sampling.patches import Patches, Values

#: Quantiles of brightness that bound the bins. They crowd at the top, where fluorescence has its few bright spots.
_EDGES = (0, 0.06, 0.15, 0.28, 0.42, 0.56, 0.7, 0.82, 0.91, 0.965, 0.99, 1)
_FEWEST = 120
#: How many times the darkest bin's variance the brightest's must be, to count as shot noise.
_RISE = 1.5


@dataclass(frozen=True)
class Curve:
    """The noise's variance in bins of brightness."""

    mean: Values
    variance: Values
    #: The share of Gaussian noise's variance that clipping at the sample's lowest and highest values leaves.
    left_by_floor: Values
    left_by_ceiling: Values
    #: Roughly the inverse of each variance's squared relative error.
    weight: Values


NO_CURVE = Curve(*np.empty((5, 0)))


def significant(value: float, digits: int = 4) -> float:
    """Four digits, so that the last bits of a machine's linear algebra do not reach the pixels."""
    # By way of twelve digits, or a tie such as 0.15 · 15.03 would fall either way as the image's scale changes.
    return float(Context(prec=digits).create_decimal(f"{value:.12g}"))


def noise_curve(patches: Patches) -> Curve:
    patches = patches[tame(patches)]
    rows = [calm_row(patches[members]) for members in brightness_bins(patches)]
    return Curve(*np.array([row for row in rows if row]).reshape(-1, 5).T)


def tame(patches: Patches) -> NDArray[np.bool_]:
    """Leaves out undeclared fill and dead lines, which would make bins of their own."""
    usual = np.median(patches.middle) if len(patches) else 0
    return patches.middle < 1e7 * usual if usual > 0 else np.ones(len(patches), bool)


def brightness_bins(patches: Patches) -> list[NDArray[np.intp]]:
    """The patches in each bin, from the darkest up."""
    order = np.argsort(_levels(patches.mean), kind="stable")
    bounds = [0]
    for edge in _EDGES[1:-1]:
        bound = int(edge * len(order))
        if min(bound - bounds[-1], len(order) - bound) >= _FEWEST:
            bounds.append(bound)
    return np.split(order, bounds[1:]) if len(order) else []


def calm_row(patches: Patches) -> tuple[float, ...] | None:
    """A bin's entries in a `Curve`, from its calmest patches. None if they do not vary."""
    calm = patches.calmest(0.3)
    variance = calm.fast.mean()
    if not variance > 0:
        return None
    # Structure that shows in the middle band leaks a little into the fast one.
    doubt = min(0.05 * max(calm.middle.mean() / variance - 1, 0), 0.25)
    error = 0.04**2 + 0.5 / len(calm) + doubt**2
    clipped = [left_by_clipping(share.mean()) for share in (calm.at_floor, calm.at_ceiling)]
    return calm.mean.mean(), variance, *clipped, 1 / error


def gaussian_sigma(curve: Curve) -> float:
    """The noise level, if it is the same at every brightness. 0 if there is no sign of noise."""
    if not len(curve.mean):
        return 0.0
    left = curve.left_by_floor * curve.left_by_ceiling
    # Where every bin is at an end of the range, as with sparse counts, the noise that is there is what counts.
    left /= left.max()
    level, _ = _fit(np.ones((len(left), 1)), curve.variance / left, curve.weight * left**4)
    sigma = math.sqrt(level[0])
    # Anything this small is the rounding of the transform itself.
    return sigma if sigma > 1e-13 * np.median(np.abs(curve.mean)) else 0.0


def shot_noise(
    curve: Curve, gain: float | None = None, offset: float | None = None, offset_digits: int = 4
) -> tuple[float, float]:
    """The gain and offset of variance = gain · mean + offset, keeping either if it is given."""
    if not len(curve.mean):
        return gain or 0.0, offset or 0.0
    # On a high black level, the offset must make up for the rounding of the gain.
    gain = gain or significant(_line(curve, None, offset)[0])
    return gain, significant(_line(curve, gain, None)[1], offset_digits) if offset is None else offset


def is_shot_noise(curve: Curve) -> bool:
    """Whether the variance grows with brightness, and clipping at black explains that no better."""
    if len(curve.mean) < 3:
        return False
    gain, offset, misfit = _line(curve, None, None)
    ones, weight = np.ones((len(curve.mean), 1)), curve.weight * curve.left_by_ceiling**4
    _, as_constant = _fit(ones, curve.variance / curve.left_by_ceiling, weight)
    _, as_clipped = _fit(ones, curve.variance / (curve.left_by_floor * curve.left_by_ceiling), weight)
    dark, bright = gain * curve.mean[[0, -1]] + offset
    return bool(gain > 0 and bright > _RISE * dark and misfit + 3 < as_constant / 2 and misfit < as_clipped + 10)


def speckle_looks(patches: Patches) -> float:
    """The mean squared over the variance, in even areas. Infinite if there is no sign of speckle."""
    lit = patches[(patches.mean > 0) & (patches.at_ceiling < 0.05)]
    if not len(lit):
        return math.inf
    even = lit[lit.slow / lit.mean**2 <= np.median(lit.slow / lit.mean**2)]
    # Real speckle is oversampled, so the fast band alone would miss much of it.
    spread = float(np.mean((0.6 * even.middle + 0.4 * even.fast) / even.mean**2))
    return 1 / spread if spread > 0 else math.inf


def looks_correlated(patches: Patches) -> bool:
    """Whether even the calmest patches have far less fast variation than white noise would give them."""
    calm = patches.calmest(0.1)
    return bool(len(calm) and calm.middle.mean() > 3 * calm.fast.mean())


def looks_like_speckle(curve: Curve) -> bool:
    """Whether the noise is strong, and grows in proportion to the signal."""
    if len(curve.mean) < 4 or curve.mean[0] <= 0:
        return False
    (relative,), misfit = _fit(curve.mean[:, None] ** 2, curve.variance, curve.weight)
    return bool(relative > 0.01 and misfit + 10 < _line(curve, None, None)[2] / 2)


def _levels(values: Values) -> Values:
    """Coarse enough that equal values stay equal when the image is rescaled, and so keep their order."""
    if not len(values):
        return values
    # Finest round the median, so that a few wild pixels cannot squeeze the rest into one level.
    distance = values - np.median(values)
    usual = np.percentile(np.abs(distance), 75) or np.abs(distance).max() or 1
    return (np.arcsinh(distance / usual) * 3001.37).clip(-32_000, 32_000).astype(np.int16)


def _line(curve: Curve, gain: float | None, offset: float | None) -> tuple[float, float, float]:
    free = np.array([gain is None, offset is None])
    given = np.array([gain or 0.0, offset or 0.0])
    terms = np.stack([curve.mean, np.ones_like(curve.mean)], axis=1)
    left = curve.left_by_ceiling
    found, misfit = _fit(terms[:, free], curve.variance / left, curve.weight * left**4, terms @ given)
    given[free] = found
    return float(given[0]), float(given[1]), misfit


def _fit(terms: Values, variance: Values, weight: Values, known: Values | float = 0.0) -> tuple[Values, float]:
    """Least squares in the relative error, discounting bins far above the fit. Returns the misfit too."""
    trust = np.ones_like(weight)
    norms = np.maximum(np.abs(terms).max(axis=0), np.finfo(float).tiny)
    for _ in range(6):
        root = np.sqrt(weight * trust) / variance
        solution = np.linalg.lstsq(terms / norms * root[:, None], (variance - known) * root)[0] / norms
        excess = (1 - (terms @ solution + known) / variance) * np.sqrt(weight)
        trust = 1 / (1 + (excess / np.where(excess > 0, 2, 5)) ** 2)
    return solution, float(np.sum(np.minimum(excess**2, 100)))


def left_by_clipping(share: float) -> float:
    """The variance of a unit normal whose one tail, of this share, is moved to its cut."""
    if share < 0.002:
        return 1.0
    normal = NormalDist()
    cut = normal.inv_cdf(min(share, 0.6))
    below, density = normal.cdf(cut), normal.pdf(cut)
    mean = cut * below + density
    return cut**2 * below + (1 - below) + cut * density - mean**2
