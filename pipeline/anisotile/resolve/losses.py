"""Compares what was removed from one channel with what pure noise would give, smoothed at three scales.

A denoiser keeps the higher clumps of noise, so what it removes can be smoother than noise even where it erases spots.
The test therefore counts spots: peaks of the input that chance seldom makes, of which much was removed.
Texture, and noise that is louder than its profile, give as many dark peaks as bright ones. Real spots have one sign.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from anisotile.kernels.trained.noise import Description, autocovariance, between_planes
from anisotile.methods.backscatter import restored
from anisotile.methods.base import Floats
from anisotile.methods.blur import blurred_planes
from anisotile.methods.noise import StageNoise
from anisotile.methods.noise_level import noise_level
from anisotile.methods.speckle import speckle_logarithm
from anisotile.resolve.sampling.patches import is_fill

#: The σ of each blur. A spot is the difference between one blur and the next but one, which is its ground.
_WIDTHS = (1.0, 1.6, 2.6, 4.1, 6.6)
#: A spot is so many standard deviations of smoothed noise high, and is lost if this share of it was removed.
_SIGNIFICANT, _LOST = 4.0, 0.4
#: How many such peaks of one sign pure noise gives, for each pixel.
_BY_CHANCE = 2.2e-5
#: Spots were lost if they outnumber chance by this factor, and by so many standard deviations of the counts.
_OUTNUMBERS, _DEVIATIONS = 4.0, 3.2
#: A pixel is loud if what was removed round it is so many standard deviations of smoothed noise.
_LOUD = 5.0
#: More than these, of `Loss.amount` and `Loss.loud`, is more than noise.
_MOST, _MOST_LOUD = 1.35, 0.01
#: What a blur of σ 1 leaves of white noise's skew. It is raised by half, since real noise has longer tails.
_SKEW_LEFT = 1.5 * 0.376
#: So near a window's edge, the blurs have too few pixels.
_EDGE = 2

#: (axis, place)
Places = NDArray[np.intp]
Marks = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Loss:
    #: The RMS of what was removed, in units of the noise. Removing just the noise gives 1.
    amount: float
    #: The share of the pixels round which far more was removed than noise can explain.
    loud: float
    #: The spots that were lost. There are none unless they are too many for chance, and then `by_chance` are noise.
    places: Places
    by_chance: float = 0.0
    dark: bool = False
    #: Whether more windows like these might show too many.
    suspect: bool = False

    @property
    def spots(self) -> int:
        return self.places.shape[1]

    @property
    def too_much(self) -> bool:
        return self.amount > _MOST or self.loud > _MOST_LOUD

    @property
    def flaw(self) -> Literal["more than noise removed", "faint spots lost"] | None:
        return "more than noise removed" if self.too_much else "faint spots lost" if self.spots else None


@dataclass(frozen=True)
class _Parts:
    """One channel's windows, as (window, Z, Y, X)."""

    #: Over the noise at each pixel, and 0 where it is not `known`.
    removed: Floats
    #: The result, and the noise at each pixel. Both are in units of the channel's usual level.
    kept: Floats
    level: Floats
    known: Marks
    #: What averaging along Z has left of the noise's standard deviation, and of its skew.
    left: tuple[float, float] = (1.0, 1.0)

    def averaged_along_z(self, noise: Description) -> "_Parts":
        """With the weights 1, 2, 1, and without the first and last plane."""
        removed, kept = (0.25 * (one[:, :-2] + one[:, 2:]) + 0.5 * one[:, 1:-1] for one in (self.removed, self.kept))
        deviation = math.sqrt(np.dot(between_planes(noise, 3), [6, 8, 2]) / 16)
        return _Parts(removed, kept, self.level[:, 1:-1], self.known[:, 1:-1], (deviation, 10 / 6**1.5))

    def median(self, values: Floats) -> float:
        return float(np.median(values[self.known][::13]))


def compare(noise: StageNoise, before: Floats, after: Floats) -> Loss | None:
    """From intensities (window, Z, Y, X), with NaN for nodata. None if there is no noise, or too little data."""
    if noise.absent or min(before.shape[2:]) <= 2 * _EDGE:
        return None
    with np.errstate(all="ignore"):
        parts = _in_noise_units(noise, before, after)
        # A few wild pixels must not decide the amount.
        squares, variances = np.square(parts.removed.clip(-_LOUD, _LOUD)[parts.known]), parts.level[parts.known] ** 2
        if deep := before.shape[1] > 2:
            parts = parts.averaged_along_z(noise.description)
        if not parts.known.any():
            return None
        amount = math.sqrt((squares * variances).sum() / variances.sum())
        loud, heights = _heights_of_lost_peaks(noise, parts)
    suspect = False
    for dark in (False, True):
        # Where the noise is skewed, the other sign is counted as if it were not. That errs towards silence.
        places, others = _significant(heights[int(dark), 0]), _significant(heights[int(not dark), 1])
        count, by_chance = places.shape[1], max(others.shape[1], _BY_CHANCE * np.count_nonzero(parts.known))
        if count > max(_OUTNUMBERS * by_chance, by_chance + _DEVIATIONS * math.sqrt(count + by_chance)):
            places[1] += deep
            return Loss(amount, loud, places, by_chance, dark, suspect=True)
        suspect |= count > max(_OUTNUMBERS / 2 * by_chance, by_chance + 2)
    return Loss(amount, loud, places[:, :0], suspect=suspect)


def _in_noise_units(noise: StageNoise, before: Floats, after: Floats) -> _Parts:
    before, after = np.ascontiguousarray(before), np.ascontiguousarray(after)
    # Undeclared fill and saturated areas have no noise to lose.
    unknown = is_fill(before.reshape(-1, *before.shape[2:])).reshape(before.shape)
    level = noise_level(after, replace(noise, uneven=False), holes=True)
    if noise.model == "speckle":
        # Where a thermal floor was subtracted, the speckle is not in proportion to the signal.
        ordinary = restored(before, noise.looks)[0]
        unknown |= (ordinary != before) | (before <= 0) | (after <= 0)
        before, after = speckle_logarithm(before), np.log(after) + noise.log_bias
    removed = ((before - after) / level).astype(np.float32, copy=False)
    kept, level = ((one / noise.level).astype(np.float32, copy=False) for one in (after, level))
    unknown |= ~np.isfinite(removed)
    removed[unknown], kept[unknown] = 0, np.nan
    return _Parts(removed, kept, level, ~unknown)


def _heights_of_lost_peaks(noise: StageNoise, parts: _Parts) -> tuple[float, Floats]:
    """`Loss.loud`, and at each lost peak its height in the input, in standard deviations of smoothed noise.

    The heights are (bright or dark, with or without allowing for skew, window, Z, Y, X), and 0 elsewhere.
    """
    told, known = noise.description, parts.known
    # Noise that is uneven, or louder than its profile at some brightness, is judged by its surroundings.
    energy = _blurred(np.square(parts.removed), _WIDTHS[-1])
    local = np.sqrt(np.fmax(energy / parts.median(energy), 1))
    inner = np.zeros_like(known)
    inner[..., _EDGE:-_EDGE, _EDGE:-_EDGE] = known[..., _EDGE:-_EDGE, _EDGE:-_EDGE]
    blurs, covariance = [_blurred(parts.removed, width) for width in _WIDTHS], autocovariance(told, 16)
    loud, heights = np.zeros_like(known), np.zeros((2, 2, *known.shape), np.float32)
    for width, ground, near, far in zip(_WIDTHS, _WIDTHS[2:], blurs, blurs[2:], strict=False):
        gone, expected = near - far, _band_deviation(covariance, width, ground)
        deviation = max(parts.left[0] * expected, 1.4826 * parts.median(np.abs(gone)))
        loud |= np.abs(gone) > _LOUD * deviation * (local if noise.uneven else 1)
        gone /= deviation * local
        kept = _blurred(parts.kept, width, holes=not known.all())
        skew_left = _SKEW_LEFT * parts.left[1] / width * expected / _band_deviation(np.ones((1, 1)), width, ground)
        peaks = _peaks(np.abs(gone), inner, _LOST * _SIGNIFICANT)
        for sign, own in zip((1, -1), heights, strict=True):
            at = peaks[:, sign * gone[*peaks] > 0]
            lost, level = sign * gone[*at], parts.level[*at]
            height = lost + _prominence(kept, at, width, sign) / (level * local[*at] * deviation)
            height[~(lost > _LOST * height)] = 0
            skew = np.maximum(sign * skew_left * (told.skew + told.gain / noise.level / level), 0.01)
            # Wilson and Hilferty's cube root makes a skewed variable Gaussian.
            unskewed = 6 / skew * (np.cbrt(1 + skew * height / 2) - 1) + skew / 6
            own[:, *at] = np.maximum(own[:, *at], [np.minimum(unskewed, height), height])
    return float(loud[known].mean()), heights


def _significant(heights: Floats) -> Places:
    """A spot that shows at two scales is counted once."""
    return _peaks(heights, np.True_, _SIGNIFICANT)


def _peaks(values: Floats, among: Marks | np.bool_, above: float) -> Places:
    """The pixels that are the highest within 2 pixels and one plane."""
    at = np.array(np.unravel_index(np.flatnonzero(among & (values > above)), values.shape))
    depth = 3 if values.shape[1] > 1 else 1
    steps = np.indices((1, depth, 5, 5)).reshape(4, -1) - np.array([[0], [depth // 2], [2], [2]])
    return at[:, values[*at] >= _beside(values, at, steps).max(0)]


def _prominence(values: Floats, at: Places, width: float, sign: int) -> Floats:
    """How far each place stands out from both sides, in the direction in which it does least. Lines and edges do not.

    It is scaled to be what the difference of two blurs gives for a spot of this width.
    """
    axial, slant = round(3 * width), round(2.1 * width)
    steps = np.array([[0, 0, axial, 0], [0, 0, 0, axial], [0, 0, slant, slant], [0, 0, slant, -slant]]).T
    near, far = (
        sign * (values[*at] - (_beside(values, at, own) + _beside(values, at, -own)) / 2) for own in (steps, 2 * steps)
    )
    # The top of a wide hill stands out four times as much at twice the distance.
    return np.asarray(0.85 * np.fmax(np.fmin(near, (4 * near - far) / 3).min(0), 0))


def _beside(values: Floats, at: Places, steps: Places) -> Floats:
    """(step, place): the values at these steps from each place, or at the window's edge."""
    return values.take(np.ravel_multi_index(tuple(at[:, None] + steps[..., None]), values.shape, mode="clip"))


def _band_deviation(covariance: NDArray[np.float64], width: float, ground: float) -> float:
    """The standard deviation of the difference of two blurs of noise with this autocovariance."""
    lags = np.arange(len(covariance))

    def between(one: float, other: float) -> float:
        variance = one * one + other * other
        bell = np.where(lags, 2, 1) * np.exp(-0.5 * lags**2 / variance) / math.sqrt(2 * math.pi * variance)
        return float(bell @ covariance @ bell)

    return math.sqrt(max(between(width, width) + between(ground, ground) - 2 * between(width, ground), 1e-12))


def _blurred(values: Floats, sigma: float, holes: bool = False) -> Floats:
    planes = np.ascontiguousarray(values.reshape(-1, *values.shape[2:]))
    return blurred_planes(planes, sigma, holes).reshape(values.shape)
