"""What the estimator saw that does not reach the pixels, but that the user may want to act on."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from anisotile.methods.profile import NoiseProfile
from anisotile.resolve.estimator import Estimate
from anisotile.resolve.noise.plain import nearest_correlation
from anisotile.resolve.sampling.patches import Values
from anisotile.resolve.sampling.spikes import Spikes
from anisotile.resolve.sampling.stripes import Axis, find_stripes

Trouble = Literal["faint", "doubtful", "correlated", "additive"]

#: A lone pixel this many times the noise from its neighbours is counted as a fault.
_FAULTY = 7
#: From this `doubt`, and under this `prominence`, the user is told.
_DOUBTFUL, _FAINT = 0.35, 0.2


@dataclass(frozen=True)
class Remarks:
    #: The sample's median brightness, if it was read.
    brightness: float | None = None
    hot_share: float = 0.0
    multiplicative: bool = False
    trouble: Trouble | None = None
    #: The axes along which stripes would stay.
    stripes: tuple[Axis, ...] = ()


def remarks(found: Estimate | None, windows: Values, taken_as_white: bool, destriped: bool) -> Remarks:
    stripes = () if destriped else tuple(sorted({one.axis for one in find_stripes(windows) if one.visible}))
    if not (found and (profile := found.profile)):
        return Remarks(stripes=stripes)
    # Where texture hides the noise, lone pixels are roofs and small clouds, and the level's rise says little.
    clear = found.prominence >= _FAINT and not profile.looks
    return Remarks(
        (profile.values[3] + profile.values[4]) / 2,
        _hot_share(profile, windows) if clear and found.hot_pixels else 0.0,
        clear and (found.speckled or _is_proportional(profile)),
        _trouble(found, profile, taken_as_white),
        stripes,
    )


def _is_proportional(profile: NoiseProfile) -> bool:
    """Whether the noise is a large and constant share of the value. The estimator does not see where 0 is."""
    values, sigmas = np.array([profile.values, profile.sigmas])[:, 2:-1]
    if values[0] <= 0 or values[-1] < 1.3 * values[0]:
        return False
    shares, variances, values = sigmas / values, np.square(sigmas / sigmas[0]), values / values[0]
    # Over a baseline, shot noise is nearly such a share too, but its variance lies closer to a straight line.
    line = np.polyval(np.polyfit(values, variances, 1, w=1 / variances), values)
    return bool(shares.max() > 0.1 and np.log(shares).std() < min(np.std(line / variances), 0.12))


def _hot_share(profile: NoiseProfile, windows: Values) -> float:
    spikes = Spikes.of(windows.reshape(-1, *windows.shape[-2:]))
    count = np.count_nonzero(
        np.abs(spikes.heights) > _FAULTY * np.interp(spikes.ground, profile.values, profile.sigmas)
    )
    return float(count / np.count_nonzero(~np.isnan(windows))) if count > 2 else 0.0


def _trouble(found: Estimate, profile: NoiseProfile, taken_as_white: bool) -> Trouble | None:
    if profile.looks and not found.speckled:
        return "additive"
    if found.prominence < _FAINT:
        return "faint"
    if profile.doubt > _DOUBTFUL:
        return "doubtful"
    return "correlated" if taken_as_white and max(nearest_correlation(profile)) > 0.25 else None
