"""Judges whether what was removed looks like noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from anisotile.preview.choice import block_means
from anisotile.preview.view import Picture
from anisotile.resolve.noise import ChannelNoise
from anisotile.resolve.sampling.patches import is_fill

#: Noise is judged in squares of this side, and a square is loud above this many times the variance that noise has.
_SQUARE, _LOUD = 8, 2.0
#: More than these, of the amount and of the loud squares, is more than noise. Under the last, much noise is left.
_MOST, _MOST_LOUD, _LEAST = 1.15, 0.03, 0.5
#: The most noise that a ground of zeros and ones can have.
_WHOLE_LEVEL = 0.5


@dataclass(frozen=True)
class Residual:
    #: The RMS of what was removed, in units of the noise at each pixel. Removing just the noise gives 1.
    amount: float
    #: The share of small squares that lost far more than noise can explain.
    loud: float

    @property
    def has_structure(self) -> bool:
        return self.amount > _MOST or self.loud > _MOST_LOUD

    @property
    def verdict(self) -> str:
        if self.has_structure:
            return "More than noise was removed. Look for your specimen in the removed panels, and lower the strength."
        if self.amount < _LEAST:
            return "What was removed looks like noise, but most of the noise is still there."
        return "What was removed looks like noise."


def residual(noise: ChannelNoise, pairs: Sequence[tuple[Picture, Picture]]) -> Residual | None:
    """From intensities (Y, X) before and after. None if there is no noise to compare with, or no data."""
    scores = [_in_noise_units(noise, before, after) for before, after in pairs]
    squares = np.concatenate([np.square(score[np.isfinite(score)]) for score in scores])
    if not squares.size:
        return None
    side = min(_SQUARE, *(min(score.shape) for score in scores))
    energies = np.concatenate([block_means(np.square(score), side).ravel() for score in scores])
    energies = energies[np.isfinite(energies)]
    # Noise that is correlated, or has the tails of a few photons or looks, varies more from square to square.
    independent = side**2 / math.prod((1 + one**2) / (1 - one**2) for one in noise.known_correlation)
    limit = max(_LOUD, 1 + 4 * math.sqrt(_variance_of_squares(noise, pairs) / independent))
    # The level of uneven noise is an average, of which some parts have several times the variance.
    loud = float(np.mean(energies > limit)) if energies.size and noise.uneven is not True else 0.0
    return Residual(math.sqrt(squares.mean()), loud)


def _in_noise_units(noise: ChannelNoise, before: Picture, after: Picture) -> Picture:
    level = deviation(noise, after, floor=True)
    if noise.model == "poisson" and noise.gain and np.array_equal(before, np.rint(before), equal_nan=True):
        # Where a photon is less than a grey level, a dark pixel that changes at all does so by a whole level.
        level = np.maximum(level, _WHOLE_LEVEL)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        score = (before - after) / level
    # Undeclared fill and saturated areas have no noise to lose.
    return np.where(np.isfinite(score) & ~(is_fill(before[None])[0] & (before == after)), score, np.nan)


def deviation(noise: ChannelNoise, brightness: Picture, floor: bool = False) -> Picture:
    """The noise's standard deviation by its model. With `floor`, shot noise is at least that of a third of a photon."""
    if noise.model == "speckle":
        return np.abs(brightness) / math.sqrt(noise.looks or math.inf)
    gain = noise.gain or 0 if noise.model == "poisson" else 0
    return np.maximum(noise.level_at(brightness), floor * gain / math.sqrt(3))


def _variance_of_squares(noise: ChannelNoise, pairs: Sequence[tuple[Picture, Picture]]) -> float:
    """Of noise with unit variance: 2 if it is Gaussian, and more by its excess kurtosis."""
    if noise.model == "speckle":
        return 2 + 6 / (noise.looks or math.inf)
    if noise.model == "poisson" and noise.gain:
        darkest = np.nanpercentile(np.concatenate([after.ravel() for _, after in pairs]), 25)
        return 2 + float(noise.gain / deviation(noise, np.array(darkest), floor=True)) ** 2
    return 2.0
