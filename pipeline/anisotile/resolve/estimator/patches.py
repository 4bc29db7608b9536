"""Cuts a channel's sample into the patches that the estimator reads, and sorts their pixels by brightness."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from anisotile.caching import cached_property
from anisotile.kernels.trained.noise import PATCH_SIDE
from anisotile.methods.base import Floats, Grid
from anisotile.methods.blur import blur_taps
from anisotile.methods.profile import BRIGHTNESS_SIGMA, QUANTILES
from anisotile.methods.speckle import DEEPEST_FADE
from anisotile.resolve.sampling.patches import is_fill
from anisotile.resolve.sampling.spikes import Spikes

#: The side of a square of one value that is fill. Smaller ones also come from enlarging, rounding and JPEG.
_FILL_SIDE = 12
#: A value this many times as far from the median as is usual is undeclared fill.
_WILD = 1e5
#: The share of a patch that may be nodata, and the number of patches with none that makes those unnecessary.
_MOST_MISSING, _ENOUGH_WHOLE = 0.45, 48
_FEWEST_PATCHES = 4
#: The estimator was trained on so many from each sample. In a smaller one they overlap.
USUAL_PATCHES = 144

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class SamplePatches:
    """Arrays of whole windows are (window, Z, Y, X), and those of patches are (patch, Y, X)."""

    #: The windows less `centre` and over `scale`, with NaN for nodata and fill.
    windows: Floats
    centre: float
    scale: float
    #: Each patch's window, plane, row and column.
    places: tuple[Indices, ...]
    #: How many patches would fit side by side.
    room: float

    def cut(self, windows: Floats, planes: Indices | None = None) -> Floats:
        """The same patches of other windows, or of other planes."""
        window, z, y, x = self.places
        return sliding_window_view(windows, (PATCH_SIDE,) * 2, (2, 3))[window, z if planes is None else planes, y, x]

    @cached_property
    def smooth(self) -> Floats:
        """The windows as the trained method blurs them to find the brightness. Nodata is filled in."""
        return smoothed(self.windows)

    @cached_property
    def filled(self) -> Floats:
        return np.where(np.isnan(self.windows), self.smooth, self.windows)

    @cached_property
    def bins(self) -> "Bins":
        """Of the patches' pixels."""
        return Bins(self.cut(self.smooth))


class Bins:
    """Sorts values between `QUANTILES`. Equal values are dealt out in their order, so that no bin is empty."""

    def __init__(self, values: Floats) -> None:
        # Sorting the values' bits with their places behind them is several times as fast as a stable argsort.
        bits = values.astype(np.float32).view(np.int32).ravel().astype(np.int64)
        bits = np.where(bits < 0, -(bits & 0x7FFFFFFF), bits)
        order = np.sort(bits << 32 | np.arange(bits.size)) & 0xFFFFFFFF
        self.counts: Indices = np.diff([round(quantile * bits.size) for quantile in QUANTILES])
        #: Each value's bin.
        self.numbers = np.empty(values.shape, np.intp)
        self.numbers.reshape(-1)[order] = np.repeat(np.arange(len(self.counts)), self.counts)

    def means(self, values: NDArray[Any]) -> NDArray[np.float64]:
        return np.bincount(self.numbers.ravel(), values.ravel(), len(self.counts)) / self.counts


def take_patches(windows: Floats, count: int) -> SamplePatches | None:
    """Up to `count` patches, spread over (window, [Z,] Y, X). None if too few of them would hold data that varies."""
    if not windows.size or min(windows.shape[-2:]) < PATCH_SIDE:
        return None
    planes = without_fill(windows.reshape(-1, *windows.shape[-2:]))
    known = planes[~np.isnan(planes)]
    if not known.size or known.min() == known.max():
        return None
    centre = _middle(known)
    scale = _middle(np.abs(known[known != centre] - centre))
    planes = (planes - centre) / scale
    planes[np.abs(planes) > _WILD] = np.nan
    planes = planes.reshape(len(windows), -1, *windows.shape[-2:])
    stride = min(max(math.isqrt(known.size // USUAL_PATCHES), 3), PATCH_SIDE)
    rows, columns = (
        np.linspace(0, n - PATCH_SIDE, (n - PATCH_SIDE) // stride + 1, dtype=int) for n in planes.shape[2:]
    )
    missing = sliding_window_view(np.isnan(planes), (PATCH_SIDE,) * 2, (2, 3))[:, :, rows[:, None], columns].mean(
        (4, 5)
    )
    usable = missing == 0 if np.count_nonzero(missing == 0) >= _ENOUGH_WHOLE else missing <= _MOST_MISSING
    if (found := int(np.count_nonzero(usable))) < _FEWEST_PATCHES:
        return None
    window, z, y, x = np.argwhere(usable)[np.arange(min(found, count)) * found // min(found, count)].T
    return SamplePatches(planes, centre, scale, (window, z, rows[y], columns[x]), found * (stride / PATCH_SIDE) ** 2)


def without_fill(planes: NDArray[Any]) -> Floats:
    """(plane, Y, X) with NaN for large areas of one value, unless that is the ground between sparse counts."""
    fill = is_fill(planes, _FILL_SIDE)
    if fill.any() and (ground := Spikes.of(planes).dark_count_level(planes)) is not None:
        fill &= planes != ground
    return np.where(fill, np.nan, planes)


def smoothed(windows: Floats) -> Floats:
    """A Gaussian blur within planes. It fills nodata from the pixels round it, and with 0 where there are none."""
    missing = np.isnan(windows)
    if not missing.any():
        return _blurred(windows)
    return _blurred(np.where(missing, 0, windows)) / np.maximum(_blurred((~missing).astype(windows.dtype)), 1e-9)


def _blurred(windows: Floats) -> Floats:
    # Only sums and products in a fixed order, since the order of the results decides the bins.
    taps = blur_taps(BRIGHTNESS_SIGMA, Grid((1.0,)))[0]
    for axis in (-2, -1):
        lines, reach = windows.swapaxes(0, axis), len(taps) - 1
        padded = np.concatenate([lines[reach - 1 :: -1], lines, lines[: -reach - 1 : -1]])
        total = taps[0] * lines
        for shift, tap in enumerate(taps[1:], 1):
            total += tap * (padded[reach - shift :][: len(lines)] + padded[reach + shift :][: len(lines)])
        windows = total.swapaxes(0, axis)
    return windows


def _middle(values: Floats) -> float:
    """About the median, and one of the values."""
    some = values[:: max(len(values) // 2000, 1) | 1]
    return float(np.partition(some, len(some) // 2)[len(some) // 2])


def speckle_logarithm(intensities: Floats) -> Floats:
    """What `methods.speckle` makes of intensities, without numba."""
    closed = intensities
    for pick in (np.fmax, np.fmin):
        for axis in (-2, -1):
            lines = closed.swapaxes(0, axis)
            padded = np.concatenate([lines[:1], lines, lines[-1:]])
            closed = pick(pick(padded[:-2], lines), padded[2:]).swapaxes(0, axis)
    floored = np.maximum(intensities, DEEPEST_FADE * np.where(closed > 0, closed, np.nan))
    # In single precision, so that the last bit of a machine's logarithm does not decide between equal values.
    return np.log(floored, dtype=np.float64).astype(np.float32).astype(intensities.dtype)
