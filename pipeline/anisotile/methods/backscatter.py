"""Makes ordinary speckle of radar as it is delivered: with undeclared fill, and with its thermal noise subtracted.

A receiver adds a floor n to the ground's intensity x, and speckle s multiplies both. Subtracting n leaves
(x + n) · s − n, which on dark water is often negative or has been cut off, and has no useful logarithm. The floor
varies over a scene, and a sample can miss a lake, so it is measured round each pixel and added back for the stage.

All of it works within Y-X planes and has a finite reach, so it tiles exactly. NaN takes no part.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from anisotile.methods.base import WEIGHTS, Floats, Stage, Tile, grown, within
from anisotile.methods.fringe import FILL_REACH, undeclared_fill, widened
from anisotile.methods.joint.planes import blurred, radius
from anisotile.methods.speckle import PIT_REACH, TARGET_REACH, ground_level, without_pits

#: The σ in pixels over which the floor is measured, and the mean is mended.
_FLOOR_SIGMA, _MEAN_SIGMA = 6.0, 4.5
#: Pits are filled this far from a pixel that is next to 0.
_NEAR_PITS = 20
#: In ordinary speckle, up to this share of the pixels seem to lie at the bottom.
_USUAL_SHARE = 0.03
#: As a share of the floor. It keeps the result positive, so that it has a value in decibels.
_DARKEST_RESULT = 0.01
#: How far `restored` looks: for fill, and then for the floor.
INPUT_REACH = FILL_REACH + max(TARGET_REACH + radius(_FLOOR_SIGMA), PIT_REACH + _NEAR_PITS)
#: The copies of a tile that are held while the stage runs, and those of one channel before and after.
RESTORING_COPIES, RESTORING_SCRATCH = 4, 9


def restoring_halo(ndim: int) -> tuple[int, ...]:
    """What `advance_restored` needs beyond the stage's own halo."""
    return (*[0] * (ndim - 2), *[INPUT_REACH + radius(_MEAN_SIGMA)] * 2)


def advance_restored(
    tile: Tile, stage: Stage, zeros: Sequence[float], halo: Sequence[int], advance: Callable[[Tile, Stage], Floats]
) -> Floats:
    """Runs a stage, which needs `halo`, on ordinary speckle. `zeros` has what a stored 0 has become in each channel."""
    whole = tuple(slice(0, length) for length in tile.values.shape[1:])
    wide = grown(tile.keep, (*[0] * (len(whole) - 2), *[radius(_MEAN_SIGMA)] * 2), whole)
    needed, keep = grown(wide, halo, whole), within(tile.keep, wide)
    values, floors = tile.values[:, *needed].copy(), {}
    for index, channel in enumerate(tile.channels):
        if (noise := stage.noise[channel]).model == "speckle" and not noise.absent:
            speckle, floor = restored(tile.values[index], noise.looks, zeros[index])
            values[index], floors[index] = speckle[needed], floor[wide].copy()
            del speckle, floor
    # The floor is taken off the full result. Only then is that blended with the input.
    fields = {} if tile.weights is None else {WEIGHTS.name: np.sign(tile.weights[needed])}
    origin = tuple(start + part.start for start, part in zip(tile.origin, needed, strict=True))
    inner = Tile(values, tile.channels, within(wide, needed), origin, bool(np.isnan(values).any()), fields)
    result = advance(inner, replace(stage, strength=max(stage.strength, 1.0)))
    for index, floor in floors.items():
        if floor[keep].any():
            result[index] = _without_floor(result[index], tile.values[index][wide], floor)
    result, kept = result[:, *keep], tile.values[:, *tile.keep]
    np.copyto(result, kept, where=np.isnan(result))
    if stage.strength < 1 or tile.weights is not None:
        share = min(stage.strength, 1) * (1 if tile.weights is None else tile.weights[tile.keep])
        with np.errstate(over="ignore", under="ignore"):
            result = kept + share * (result - kept)
    return result


def restored(intensities: Floats, looks: float, zero: float = 0.0) -> tuple[Floats, Floats]:
    """Ordinary speckle with NaN for fill, and the floor that was added to make it so."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        values = np.where(undeclared_fill(intensities, zero), np.nan, intensities)
        deepest = without_pits(values) * _deepest_fade(looks)
        floor = _thermal_floor(values, deepest, looks)
        # On land the subtraction leaves lone pits, which would stay as black dots. They become ordinary fades.
        # With no pixel near 0 round about, nothing was subtracted, and pits are real.
        # Speckle of one look has such pits by itself, and its logarithm fills them.
        subtracted = widened(values < deepest / 10, _NEAR_PITS, -2, -1) & (looks > 1)
        values += floor
        deepest += floor * _deepest_fade(looks)
        np.copyto(values, 3 * deepest, where=subtracted & (values < deepest))
        return np.minimum(values, np.finfo(values.dtype).max, out=values), floor


def _thermal_floor(values: Floats, deepest: Floats, looks: float) -> Floats:
    """From how many pixels lie at the bottom, and how far that is below the ground. It is 0 in ordinary speckle.

    It need not be exact, since `_without_floor` mends the mean.
    """
    from anisotile.kernels.filters.morphology import dilated, eroded

    ground = eroded(dilated(values, 1), 1)
    # Where values were cut off, at whatever level, many of them are the lowest of their neighbourhood.
    cut = (values == eroded(values, 6)) & (values < 0.3 * ground)
    bottom = np.where(np.isnan(values), values, cut | (values <= np.maximum(deepest, 0)))
    share = blurred(bottom, _FLOOR_SIGMA, holes=True)
    if not (share > _USUAL_SHARE).any():
        return np.zeros_like(values)
    # Between the walls of a town, a closing is far above the ground.
    np.fmin(ground, ground_level(values), out=ground)
    floor = blurred(np.maximum(np.maximum(ground, 0) - values, 0) * bottom, _FLOOR_SIGMA, holes=True)
    floor *= np.clip(share / _USUAL_SHARE - 1, 0, 1) / (share + 0.15)
    floor *= 0.7 * math.sqrt(min(looks, 50) + 2.5)
    return np.where(share > _USUAL_SHARE, np.nan_to_num(floor, copy=False), 0)


def _deepest_fade(looks: float) -> float:
    """About one pixel of speckle in a thousand is darker than this share of the ground."""
    rise = min(max(looks - 1, 0) / 3.5, 1)
    return max(0.15 * rise * rise, 0.003)


def _without_floor(result: Floats, intensities: Floats, floor: Floats) -> Floats:
    """Where the floor is most of the result, a slight bias would be a large one without it.

    So there the result first gets the input's local mean. Their ratio has no edges, and can be blurred across a shore.
    """
    with np.errstate(all="ignore"):
        ratio = np.where(result > 0, np.clip((intensities + floor) / result, -30, 30), np.nan)
        gain = np.nan_to_num(blurred(ratio, _MEAN_SIGMA, holes=True) - 1)
        gain *= np.minimum(10 * floor, result)
        gain -= floor
        gain += result
        return np.where(floor > 0, np.clip(gain, _DARKEST_RESULT * floor, np.finfo(gain.dtype).max), result)
