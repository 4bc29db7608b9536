"""Finds stripes in a sample: their direction, their length, and whether they add or multiply.

Stripes bend the profile across them. That curvature survives a mean along them, and cancels in a mean along a slanting
line, where the noise and most scenes give the same as before. Quantiles over the lines, and medians over the windows,
keep roads, grids and walls from counting.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from anisotile.methods.destripe import WHOLE_LINES
from anisotile.resolve.sampling.patches import Values

Axis = Literal["x", "y"]

#: The slopes that stripes may have, and one that they may not.
_SLANTS, _OBLIQUE = (0, -0.03, 0.03, -0.07, 0.07), 0.25
#: The least `contrast` of stripes, in a large sample.
_STRIPED = 1.35
_QUANTILE = 0.4


class Stripes(NamedTuple):
    axis: Axis
    #: Their curvature, over that of an oblique mean.
    contrast: float
    #: Their curvature, over that of all else in a single line of pixels.
    height: float
    #: The width in pixels at which they show best.
    width: int


def stripe_options(
    windows: Callable[[], Values], strips: Mapping[str, Callable[[], Values]], along: Any, length: Any, gains: Any
) -> tuple[str, int, bool]:
    """One channel's options of `destripe`, with each `auto` measured. `strips` reads long windows along x or y."""
    found = [one for one in find_stripes(windows()) if along in ("auto", "both", one.axis)]
    if along == "auto":
        along = "both" if len(found) > 1 else found[0].axis if found else "none"
    if not found and along != "none":
        found = [Stripes("x" if along == "x" else "y", 0, 0, 1)]
    kinds = [_length_and_kind(strips[one.axis](), one.axis, one.width) for one in found]
    # What removes streaks removes whole lines too.
    shortest, multiplies = min(kinds, key=lambda kind: kind[0], default=(WHOLE_LINES, False))
    return along, shortest if length == "auto" else length, multiplies if gains == "auto" else gains


def find_stripes(windows: Values) -> list[Stripes]:
    """Those of (window, [Z,] Y, X), with the clearest first."""
    axes: tuple[Axis, ...] = ("x", "y")
    found = (max(_seen(windows, axis, width) for width in (1, 3)) for axis in axes)
    return sorted((one for one in found if one.contrast), key=lambda one: -one.contrast)


def _seen(windows: Values, axis: Axis, width: int) -> Stripes:
    images = _upright(windows, axis)
    if not len(images) or min(images.shape[1:]) < 32:
        return Stripes(axis, 0, 0, width)
    images = images[:, :96]
    means = _block_means(images, 4)
    bends = _curvature(means, width)
    oblique = (_typical(_slanted(bends, _OBLIQUE)) + _typical(_slanted(bends, -_OBLIQUE))) / 2
    # Shadows show only where there is light, so the brighter half of the windows may decide alone.
    order = np.argsort(_mean(means.reshape(len(means), -1), 1))
    order = order[oblique[order] > 0]
    best = Stripes(axis, 0, 0, width)
    for slant in _SLANTS if len(order) else ():
        along = _typical(_slanted(bends, slant))
        for chosen in (order, order[len(order) // 2 :]):
            contrast = float(np.median(along[chosen] / oblique[chosen]))
            if contrast > max(best.contrast, _STRIPED + 8 * math.sqrt(width / (len(chosen) * bends.shape[2]))):
                rest = _typical(np.diff(_curvature(images[chosen, 1:32:4], width), axis=1).reshape(len(chosen), -1))
                height = np.median(along[chosen] / (rest / math.sqrt(2))) / math.sqrt(width)
                best = Stripes(axis, contrast, float(height), width)
    return best


def _length_and_kind(strips: Values, axis: Axis, width: int) -> tuple[int, bool]:
    """`length` and `multiplicative`, from windows that are long along the axis."""
    images = _upright(strips, axis)
    if not len(images) or images.shape[1] < 32 or images.shape[2] < 3 * width:
        return WHOLE_LINES, False
    means = _block_means(images, 16)
    bends = _curvature(means, width)
    light = means[..., : bends.shape[2]] + means[..., -bends.shape[2] :]
    relative = bends / np.where(light > 0, light, np.nan)
    lags = [lag for lag in (1, 2, 4, 8, 16) if lag < means.shape[1]]
    # Where the brightness differs between two places on a line, either their curvatures agree or their shares of it.
    votes = np.concatenate([_agreement(relative, lag) - _agreement(bends, lag) for lag in lags], axis=1)
    votes = _mean(votes, 1)
    votes = votes[~np.isnan(votes)]
    evidence = votes.sum() / math.sqrt(width * np.square(votes).sum()) if votes.any() else 0.0
    own = relative if evidence > 0 else bends
    shared = [_shared(own, lag) for lag in lags]
    length = next((8 * lag for lag, far in zip(lags[1:], shared[1:], strict=True) if far < 0.7 * shared[0]), None)
    # Where the sample cannot tell, streaks are shadows and whole lines are offsets.
    return length or WHOLE_LINES, bool(len(votes) and evidence > (-3 if length else 3))


def _upright(windows: Values, axis: Axis) -> Values:
    """(image, along, across). Of a volume's window, two planes are enough."""
    images = windows[:, :: -(-windows.shape[1] // 2)] if windows.ndim == 4 else windows
    images = images.reshape(-1, *windows.shape[-2:])
    return images if axis == "y" else images.swapaxes(1, 2)


def _mean(values: Values, axis: int) -> Values:
    """`np.nanmean`, but with no warning, and fast where there is no NaN."""
    if not (missing := np.isnan(values)).any():
        return values.mean(axis)
    count = values.shape[axis] - missing.sum(axis)
    return np.where(missing, 0, values).sum(axis) / np.where(count, count, np.nan)


def _block_means(images: Values, rows: int) -> Values:
    count = images.shape[1] // rows
    return _mean(images[:, : count * rows].reshape(len(images), count, rows, -1), 2)


def _curvature(values: Values, width: int) -> Values:
    """Second differences of sums of so many columns. They are NaN where the values are all equal, as in fill."""
    sums = sum(values[..., i : values.shape[-1] - width + 1 + i] for i in range(width))
    steps = sums[..., width:] - sums[..., :-width]
    left, right = steps[..., :-width], steps[..., width:]
    return np.where((left == 0) & (right == 0), np.nan, right - left)


def _slanted(bends: Values, slope: float) -> Values:
    """(image, line): the means along lines of this slope, from means of four rows."""
    shifts = np.rint(4 * slope * np.arange(bends.shape[1])).astype(int)
    columns = (np.arange(bends.shape[2]) + shifts[:, None]) % bends.shape[2]
    return _mean(bends[:, np.arange(len(shifts))[:, None], columns], 1)


def _typical(values: Values) -> Values:
    """A quantile of each row's magnitudes, or NaN if it has few."""
    ordered = np.sort(np.abs(values), axis=1)
    count = np.count_nonzero(~np.isnan(ordered), axis=1)
    return np.where(count >= 16, ordered[np.arange(len(ordered)), (_QUANTILE * count).astype(int)], np.nan)


def _agreement(bends: Values, lag: int) -> Values:
    """1 where two places on a line are equal, and 0 on average where they are unrelated."""
    a, b = bends[:, lag:], bends[:, :-lag]
    return 2 * a * b / (a * a + b * b + np.finfo(float).tiny)


def _shared(bends: Values, lag: int) -> float:
    """A robust covariance of places that are so far apart on a line."""
    a, b = bends[:, lag:].reshape(1, -1), bends[:, :-lag].reshape(1, -1)
    return float(_typical(a + b)[0] ** 2 - _typical(a - b)[0] ** 2)
