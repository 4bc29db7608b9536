"""The noise's level at each pixel of one channel.

All of it works within Y-X planes and has a finite reach, so it tiles exactly. NaN takes no part.
The weights were trained on these same estimates.
"""

import math

import numpy as np

from anisotile.kernels.trained.noise import Description, autocorrelation, filtered_variance
from anisotile.methods.base import Floats, Grid
from anisotile.methods.blur import blur_radii, blurred_planes
from anisotile.methods.noise import StageNoise
from anisotile.methods.profile import BRIGHTNESS_SIGMA
from anisotile.methods.speckle import LOGARITHM_REACH, speckle_logarithm

#: The σ in pixels of the window for the local noise.
_LOCAL_SIGMA = 4.0
#: In photons. Where none arrived nearby, the true brightness is still not 0.
_LEAST_BRIGHTNESS = 0.03
_PLANE = Grid((1.0, 1.0))
#: A stack is taken a few planes at a time: so many values, or one plane.
_PART_VALUES = 2**18


def level_reach(noise: StageNoise) -> int:
    """How far `noise_level` looks along Y and X. It is 0 if the level is one number."""
    by_brightness = bool(noise.profile) or (noise.model == "poisson" and not noise.uneven)
    own = by_brightness * blur_radii(BRIGHTNESS_SIGMA, _PLANE)[0] + noise.uneven * (
        blur_radii(_LOCAL_SIGMA, _PLANE)[0] + 1
    )
    return own + LOGARITHM_REACH * (noise.model == "speckle") if own else 0


def level_bytes(shape: tuple[int, ...], itemsize: int) -> int:
    """An upper bound on what `noise_level` allocates beside its result."""
    return 7 * min(max(_PART_VALUES, math.prod(shape[-2:])), math.prod(shape)) * itemsize


def noise_level(values: Floats, noise: StageNoise, holes: bool) -> Floats:
    """The standard deviation at each pixel; for speckle, that of `speckle_logarithm`. It may be NaN at nodata."""
    level, count = np.empty(values.shape, values.dtype), max(_PART_VALUES // math.prod(values.shape[-2:]), 1)
    planes, results = (one.reshape(-1, *values.shape[-2:]) for one in (values, level))
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        for part in [0] if values.ndim == 2 else (slice(z, z + count) for z in range(0, len(planes), count)):
            _fill_level(results[part], planes[part], noise, holes)
    return level


def _fill_level(level: Floats, values: Floats, noise: StageNoise, holes: bool) -> None:
    from anisotile.kernels.filters.ramps import to_levels

    if not level_reach(noise):
        level[...] = noise.level
        return
    if noise.model == "speckle":
        values, holes = speckle_logarithm(values), True
    if noise.profile:
        to_levels(blurred_planes(values, BRIGHTNESS_SIGMA, holes, level), *noise.profile.segments(), noise.level)
        if noise.uneven:
            level[...] = _local_level(values, noise, level / noise.level)
    elif noise.uneven:
        level[...] = _local_level(values, noise)
    else:
        # In photons, so that no square leaves the range of float32.
        photons = blurred_planes(values, BRIGHTNESS_SIGMA, holes, level)
        photons /= noise.gain
        photons += noise.offset / noise.gain / noise.gain
        np.maximum(photons, 0, out=photons)
        photons += _LEAST_BRIGHTNESS
        np.multiply(np.sqrt(photons, out=photons), noise.gain, out=photons)


def _local_level(values: Floats, noise: StageNoise, expected: Floats | None = None) -> Floats:
    """From the RMS of the mixed second difference, to which smooth shading and straight edges add little.

    `expected` is the factor that brightness explains at each pixel. It is kept sharp, and only the rest is averaged.
    """
    unit = noise.level or 1.0
    squares, mixed = np.zeros_like(values), np.diff(np.diff(values / unit, 2, axis=-2), 2, axis=-1)
    if expected is not None:
        mixed /= expected[..., 1:-1, 1:-1]
    known = np.zeros_like(values)
    known[..., 1:-1, 1:-1] = ~np.isnan(mixed)
    np.minimum(np.square(np.nan_to_num(mixed, copy=False), out=mixed), 1e30, out=squares[..., 1:-1, 1:-1])
    squares, known = (blurred_planes(one, _LOCAL_SIGMA, holes=False) for one in (squares, known))
    for factor in difference_gains(noise.description):
        known *= factor
    # With no whole 3 × 3 patch nearby, the channel's usual level stands.
    level = np.divide(squares, known, out=np.full_like(values, bool(noise.level)), where=known > 0)
    return np.multiply(np.sqrt(level, out=level), unit if expected is None else unit * expected, out=level)


def difference_gains(noise: Description) -> list[float]:
    """Factors whose product is the variance of the mixed second difference of this noise, over its own."""
    if noise.spectrum:
        return [filtered_variance(noise, (1.0, -2.0, 1.0))]
    return [6 - 8 * near + 2 * far for _, near, far in (autocorrelation(rho, 3).tolist() for rho in noise.correlation)]
