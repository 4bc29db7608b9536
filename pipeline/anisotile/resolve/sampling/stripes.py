"""Finds stripes in a sample: their direction, their length, and whether they add or multiply.

Stripes bend the profile across them. That curvature survives a mean along them, and cancels in a mean along a slanting
line, where the noise and most scenes give the same as before. Quantiles over the lines, and medians over the windows,
keep roads, grids and walls from counting.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from anisotile.methods.destripe import WHOLE_LINES
from anisotile.resolve.sampling.patches import Values

Axis = Literal["x", "y"]

#: The slopes that stripes may have, and two that they may not.
_SLANTS, _OBLIQUE = (0, -0.03, 0.03, -0.07, 0.07), (-0.25, 0.25)
#: The least `contrast` of stripes, in a large sample, and of a single faulty line.
_STRIPED, _FAULTY = 1.25, 10.0
#: The quantiles of the lines that stand for a usual one and a strong one.
_USUAL, _STRONG = 0.4, 0.85
#: The `sparsity` of a grid, and of sharp lines that run one way only. That of Gaussian stripes is 2.7.
_GRID, _RULED = 3.5, 7.0
#: Stripes show after denoising from this share of the noise, and this share of the image's standard deviation.
_OF_NOISE, _OF_SCENE = 0.5, 0.025


class Stripes(NamedTuple):
    """The fields are in such an order that the greatest is the one to go by."""

    #: Whether they would show in a denoised image.
    visible: bool
    #: The share of the lines that were seen to have them, which is 0 for single faulty lines.
    share: float
    #: Their curvature, over that of an oblique mean.
    contrast: float
    axis: Axis
    #: The width in pixels at which they were seen.
    width: int = 1
    #: The curvature of the stronger lines, over that of a typical one.
    sparsity: float = 0.0


def stripe_options(
    windows: Callable[[], Values], strips: Mapping[str, Callable[[], Values]], along: Any, length: Any, gains: Any
) -> tuple[str, int, bool]:
    """One channel's options of `destripe`, with each `auto` measured. `strips` reads long windows along x or y."""
    found = [one for one in find_stripes(windows()) if along in ("auto", "both", one.axis)]
    if not found and along not in ("auto", "none"):
        found = [Stripes(True, 1, 0, "x" if along == "x" else "y")]
    measured = WHOLE_LINES, False
    if found and found[0].share:
        measured = _length_and_kind(_upright(strips[found[0].axis](), found[0].axis), found[0].width)
    if along == "auto":
        # A few dark lines that never fade are the scene's. Faint streaks do not repay what their removal takes from it.
        lines = measured[0] == WHOLE_LINES
        axes = {one.axis for one in found if (one.share != 1 - _STRONG if lines else one.visible)}
        along = "both" if len(axes) > 1 else axes.pop() if axes else "none"
    return along, measured[0] if length == "auto" else length, measured[1] if gains == "auto" else gains


def find_stripes(windows: Values) -> list[Stripes]:
    """Those of (window, [Z,] Y, X), with the clearest first."""
    if not len(windows) or min(windows.shape[-2:]) < 32:
        return []
    axes: tuple[Axis, ...] = ("x", "y")
    with np.errstate(all="ignore"):
        found = [one for axis in axes for one in _seen(_upright(windows, axis)[:, :96], axis)]
    if len({one.axis for one in found if one.sparsity > _GRID}) > 1:
        return []
    return sorted(found, reverse=True)


def _seen(images: Values, axis: Axis) -> Iterator[Stripes]:
    means = np.ascontiguousarray(_block_means(images, 4))
    order = np.argsort(_mean(means.reshape(len(means), -1), 1))
    for width in (1, 3):
        bends = _curvature(means, width)
        if width == 1 and (contrast := _worst_line(means, bends)) > _FAULTY:
            yield Stripes(True, 0, contrast, axis)
        slanted, oblique = np.split(_slanted(bends, _SLANTS + _OBLIQUE), [len(_SLANTS)])
        lines = slanted[np.argmax(_mean(np.square(slanted), 2), axis=0), np.arange(len(images))]
        if not len(usable := order[(np.isnan(lines).mean(1) < 0.5)[order]]):
            return
        sparsity = float(np.median((_typical(slanted[0], _STRONG) / _typical(lines))[usable]))
        if width == 1 and sparsity > _RULED:
            return
        # Shadows show only where there is light, so the brighter half of the windows may decide alone.
        trials = [(_USUAL, usable, 0.5), (_USUAL, usable[len(usable) // 2 :], 0.5)]
        # Lines that are far apart count only if they are dark, as shadows are, and all over a large sample.
        skew = np.median((_mean(lines * lines**2, 1) / _mean(lines**2, 1) ** 1.5)[usable])
        trials += [(_STRONG, usable, 0.7)] * bool(skew > 0.3 and sparsity < _RULED and len(usable) > 8)
        for quantile, chosen, majority in trials:
            along, beside = _typical(lines, quantile), np.mean([_typical(one, quantile) for one in oblique], 0)
            least = _STRIPED + 8 * math.sqrt(width / (len(chosen) * lines.shape[1]))
            if (contrast := float(np.median((along / beside)[chosen]))) > least:
                rest = np.diff(_curvature(images[:, 1:32:4], width), axis=1).reshape(len(images), -1) / math.sqrt(2)
                bar = np.maximum(_OF_NOISE * _typical(rest), _OF_SCENE * width * np.nanstd(means))
                visible = np.mean((along > np.maximum(bar, least * beside))[chosen]) > majority
                yield Stripes(bool(visible), 1 - quantile, contrast, axis, width, sparsity)


def _worst_line(means: Values, bends: Values) -> float:
    """How many times as much the curvature of a single line wavers as that of the lines nearby.

    That of a thin road is steady, or else the road itself is steadier than the ground. A dead line is constant.
    """
    lines = np.ascontiguousarray(bends.swapaxes(1, 2))
    wavering = _median(np.abs(lines - _median(lines)[..., None]))
    own = np.std(means - means[:, :1], 1)
    near, own = sliding_window_view(wavering, 9, 1), sliding_window_view(own[:, 4:-4], 3, 1)
    ratios = near[..., 4] / near[..., [0, 1, 2, 6, 7, 8]].max(2)
    single = np.isfinite(ratios) & (near[..., 4] > 1.5 * near[..., [3, 5]].max(2))
    return float(ratios[single & ((own[..., 1] == 0) | (own.argmax(2) == 1))].max(initial=0))


def _length_and_kind(images: Values, width: int) -> tuple[int, bool]:
    """`length` and `multiplicative`, from windows that are long along the axis."""
    if not len(images) or images.shape[1] < 32 or images.shape[2] < 3 * width:
        return WHOLE_LINES, False
    means = _block_means(images, 16)
    bends = _curvature(means, width)
    light = _sums(means, 3 * width)
    relative = bends / np.where(light > 0, light, np.nan)
    lags = [lag for lag in (1, 2, 4, 8, 16) if lag < means.shape[1]]
    # Where the brightness differs between two places on a line, either their curvatures agree or their shares of it.
    votes = np.concatenate([_agreement(relative, lag) - _agreement(bends, lag) for lag in lags], axis=1)
    votes = _mean(votes, 1)
    votes = votes[~np.isnan(votes)]
    # On even ground the votes are tiny, and must not count however well they agree.
    evidence = votes.sum() / math.sqrt(width * (np.square(votes) + 1e-4).sum()) if len(votes) else 0.0
    own = relative if evidence > 0 else bends
    shared = [_shared(own, lag) for lag in lags]
    length = next(
        (max(8 * lag, 32) for lag, far in zip(lags[1:], shared[1:], strict=True) if far < 0.7 * shared[0]), None
    )
    # Where the sample cannot tell, whole lines are offsets, and streaks are shadows. But once a background has been
    # subtracted, shadows are no longer in proportion to the values.
    shadows = length and np.mean(means <= 0) < 0.005
    return length or WHOLE_LINES, bool(len(votes) and evidence > (-6 if shadows else 2))


def _upright(windows: Values, axis: Axis) -> Values:
    """(image, along, across). Of a volume's window, two planes are enough."""
    images = windows[:, :: -(-windows.shape[1] // 2)] if windows.ndim == 4 else windows
    images = images.reshape(-1, *windows.shape[-2:])
    return images if axis == "y" else images.swapaxes(1, 2)


def _mean(values: Values, axis: int) -> Values:
    """`np.nanmean`, but with no warning, and fast where there is no NaN."""
    if not np.isnan(plain := values.mean(axis)).any():
        return plain
    missing = np.isnan(values)
    count = values.shape[axis] - missing.sum(axis)
    return np.where(missing, 0, values).sum(axis) / np.where(count, count, np.nan)


def _block_means(images: Values, rows: int) -> Values:
    count = images.shape[1] // rows
    return _mean(images[:, : count * rows].reshape(len(images), count, rows, -1), 2)


def _sums(values: Values, width: int) -> Values:
    return reduce(np.add, (values[..., i : values.shape[-1] - width + 1 + i] for i in range(width)))


def _curvature(values: Values, width: int) -> Values:
    """Second differences of sums of so many columns. They are NaN where the values are all equal, as in fill."""
    sums = _sums(values, width)
    steps = sums[..., width:] - sums[..., :-width]
    left, right = steps[..., :-width], steps[..., width:]
    return np.where((left == 0) & (right == 0), np.nan, right - left)


def _slanted(bends: Values, slopes: tuple[float, ...]) -> Values:
    """(slope, image, line): the means along lines of these slopes, from means of four rows."""
    places, width = np.arange(bends.shape[1]), bends.shape[2]
    rows = sliding_window_view(np.concatenate([bends, bends], 2), width, 2)
    return np.stack([_mean(rows[:, places, np.rint(4 * slope * places).astype(int) % width], 1) for slope in slopes])


def _median(values: Values) -> Values:
    """`np.median` along the last axis. Sorting so few values is several times as quick."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2 + 0 * ordered[..., -1]


def _typical(values: Values, quantile: float = _USUAL) -> Values:
    """A quantile of each row's magnitudes, or NaN if it has few."""
    ordered = np.sort(np.abs(values), axis=1)
    count = np.count_nonzero(~np.isnan(ordered), axis=1)
    return np.where(count >= 16, ordered[np.arange(len(ordered)), (quantile * count).astype(int)], np.nan)


def _agreement(bends: Values, lag: int) -> Values:
    """1 where two places on a line are equal, and 0 on average where they are unrelated."""
    a, b = bends[:, lag:], bends[:, :-lag]
    return 2 * a * b / (a * a + b * b + np.finfo(float).tiny)


def _shared(bends: Values, lag: int) -> float:
    """A robust covariance of places that are so far apart on a line."""
    a, b = bends[:, lag:].reshape(1, -1), bends[:, :-lag].reshape(1, -1)
    return float(_typical(a + b, _STRONG)[0] ** 2 - _typical(a - b, _STRONG)[0] ** 2)
