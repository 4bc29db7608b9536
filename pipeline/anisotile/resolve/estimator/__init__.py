"""Reads a channel's noise profile from its sample, with a small network that learned on simulated instruments.

It works in double precision and its answers keep at most four digits, so the last bits of a machine's linear algebra
do not reach the pixels. `scripts/training` has the simulator.
"""

import functools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from anisotile.kernels.trained.noise import BAND_EDGES, PATCH_SIDE, Spectrum
from anisotile.methods.base import Floats
from anisotile.methods.noise import MOST_LOOKS
from anisotile.methods.profile import NoiseProfile
from anisotile.resolve.estimate import significant
from anisotile.resolve.estimator.network import EstimatorNetwork, Prediction
from anisotile.resolve.estimator.patches import speckle_logarithm, take_patches
from anisotile.resolve.estimator.statistics import Statistics, statistics

WEIGHTS = Path(__file__).with_name("weights.npz")
#: As many as cover a whole sample.
_PATCHES = 1152
BAND_SHARES = np.diff(BAND_EDGES) / PATCH_SIDE
#: An estimate between these is rounded to one look. The mean of the result depends on the looks most when they are few.
_ONE_LOOK = 0.88, 1.14
#: Planes that seem to share less of their noise than this share none.
_SLIGHT = 0.06
#: Detail under this share of the contrast is only the rounding of floats.
_ROUNDING = 1e-9
#: Of a standard normal variable.
_MEDIAN_SQUARE = 0.455


@dataclass(frozen=True)
class Estimate:
    #: None if there is no noise.
    profile: NoiseProfile | None
    #: Whether the level varies in a way that brightness does not explain.
    uneven: bool = False
    #: Whether the noise is speckle, whatever was assumed.
    speckled: bool = False
    hot_pixels: bool = False
    #: The noise's typical level, over the typical difference of a pixel from its surround.
    prominence: float = 0.0


def estimate(
    windows: Floats, speckle: bool = False, weakest: Floats | None = None, grainy: bool = False
) -> Estimate | None:
    """From (window, [Z,] Y, X) with NaN for nodata. None if that has too little data to tell.

    With `speckle` the windows are intensities, and their logarithm is measured. See `statistics` for `weakest`.
    `grainy` takes all the grain of the calmest patches for noise, also where it looks like texture.
    """
    windows = np.asarray(windows, np.float64)
    taken = take_patches(speckle_logarithm(windows) if speckle else windows, _PATCHES)
    if taken is None:
        return None
    seen, unit = statistics(taken, speckle, weakest)
    said = Prediction(*(one[0] for one in load_network(WEIGHTS)(Statistics(*(one[None] for one in seen)))))
    said = _with_grain(said, seen) if grainy else said
    if said.noiseless > 0 or unit < _ROUNDING:
        return Estimate(None)
    smooth = taken.cut(taken.smooth)
    profile = profile_of(said, taken.bins.means(smooth) * taken.scale + taken.centre, unit * taken.scale, speckle)
    squares = np.square(taken.cut(taken.filled) - smooth)
    # Hot pixels are no detail, and a median leaves them out.
    variances = np.median(squares, (1, 2)) / _MEDIAN_SQUARE if said.hot > 0 else squares.mean((1, 2))
    detail = math.sqrt(np.median(variances)) * taken.scale
    prominence = significant(profile.typical / (detail or profile.typical), 2)
    return Estimate(profile, bool(said.uneven > 0), bool(said.speckle > 0), bool(said.hot > 0), prominence)


def _with_grain(said: Prediction, seen: Statistics) -> Prediction:
    """The answer with at least the power that the calmest patches have, unless that is hardly more than its own."""
    variances = np.einsum("pk,k->p", seen.shares, np.exp(2 * said.levels))
    powers = np.exp(seen.spectra + seen.patches[:, 0, None, None]) / variances[:, None, None]
    calmest = np.argsort(powers[:, 2:6, 2:6].mean((1, 2)).astype(np.float32), kind="stable")[: len(powers) // 8 + 4]
    calm, own = powers[calmest].mean(0), np.exp(said.spectrum)
    if (growth := calm[3:6, 3:6].mean() / own[3:6, 3:6].mean()) < 1.2:
        return said
    # What the slowest bands have beyond their neighbours is the scene.
    calm[0, 0] = np.inf
    calm = np.minimum(calm, 1.5 * max(calm[2, 2], calm[0, 3], calm[3, 0]))
    detail = said.detail - np.log(growth) / 2 - [0, 0.5, 1]
    return said._replace(spectrum=np.log(np.maximum(calm, own)), detail=detail, doubt=min(said.doubt, -3))


def profile_of(said: Prediction, brightness: Floats, unit: float, speckle: bool) -> NoiseProfile:
    """From the network's answer for one sample, the brightness of its bins, and the unit of its statistics."""
    powers = np.exp(np.clip(said.spectrum, -12, 12))
    variance = float(np.einsum("y,x,yx", BAND_SHARES, BAND_SHARES, powers))
    sigmas = [significant(one) for one in (np.exp(np.clip(said.levels, -12, 30)) * unit * math.sqrt(variance)).tolist()]
    # On a high black level, a brightness needs more digits to say where the noise changes.
    places = 2 - int(f"{min(sigmas):e}".partition("e")[2])
    looks = significant(min(math.exp(said.looks), MOST_LOOKS), 3)
    shared = {"fixed": round(min(float(said.fixed), 0.9), 2), "along_z": round(min(float(said.along_z), 0.9), 2)}
    return NoiseProfile(
        values=tuple(sorted(round(value, places) + 0.0 for value in brightness.tolist())),
        sigmas=tuple(sigmas),
        spectrum=rounded_spectrum(powers / variance),
        detail=tuple(significant(one, 2) for one in np.exp(np.clip(said.detail, -6, 9)).tolist()),
        skew=round(math.sinh(np.clip(said.skew, -3, 5)), 2) + 0.0,
        doubt=round(min(math.exp(said.doubt), 3), 2),
        **{key: share for key, share in shared.items() if share >= _SLIGHT},
        **({"looks": 1.0 if _ONE_LOOK[0] < looks < _ONE_LOOK[1] else looks} if speckle else {}),
    )


def rounded_spectrum(powers: Floats) -> Spectrum:
    return tuple(tuple(max(round(power, 2 if power > 0.2 else 3), 0.001) for power in row) for row in powers.tolist())


@functools.cache
def load_network(path: Path) -> EstimatorNetwork:
    with np.load(path) as file:
        weights = {name: array.astype(np.float64) for name, array in file.items()}
    return EstimatorNetwork(weights, np, lambda values: np.maximum(values, 0))
