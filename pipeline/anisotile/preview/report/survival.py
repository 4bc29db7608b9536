"""The faintest spot that survives: adds spots of many heights to the sample, and sees how much of each comes out."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from anisotile.resolve.job import Job
from anisotile.resolve.sampling.sample import Sample, deepened
from anisotile.resolve.trial import affordable

#: The σ of a spot along every axis, and the distance between spots, in pixels.
_WIDTH, _PITCH = 1.5, 21
#: The planes of a window. In fewer, a spot fares worse than in the whole volume.
_DEPTH = 15
#: In units of the RMS of what is removed.
_HEIGHTS = 0.7 * math.sqrt(2) ** np.arange(15)
#: The windows are used again with other heights, up to so many times, until each height has about so many spots.
_ROUNDS, _SPOTS = 15, 30
#: Channels that are denoised together must be tried one at a time, so only the first few are.
_MOST_JOINT = 4

Numbers = NDArray[np.float64]


@dataclass(frozen=True)
class Survival:
    #: The heights from which the median spot keeps half and 90 % of its peak, in the image's own units.
    #: None if even the `highest` that was tried does not.
    half: float | None
    most: float | None
    highest: float
    #: Whether the spots also extend along Z or time.
    deep: bool
    #: A spot's full width at half its height, in pixels.
    width: float = 2.355 * _WIDTH
    #: Whether the lowest spot that was tried keeps 90 %.
    keeps_all: bool = False


def survivals(job: Job, sample: Sample) -> dict[int, Survival]:
    """By channel number. There is none for a channel that is left as it is, or that has no room for spots."""
    sample = deepened(job.image, affordable(job, sample), _DEPTH)
    count, shape = len(sample.channels), sample.windows[0].values.shape[1:]
    centres = _centres(shape)
    if not centres.size:
        return {}
    plain = _stacked(sample.through(job.program, job.maps))
    squares = np.square(_stacked(sample) - plain, dtype=float).swapaxes(0, 1).reshape(count, -1)
    units = np.sqrt(np.nansum(squares, 1) / np.maximum(np.count_nonzero(squares > 0, axis=1), 1))
    groups = [[index] for index in range(min(count, _MOST_JOINT))] if job.program.together else [list(range(count))]
    found = {}
    for group in groups:
        steps, kept = _tried(job, sample, plain, centres, np.where(np.isin(range(count), group), units, 0))
        for index in group:
            if 0 < units[index] < math.inf and (shares := _medians(steps, kept[:, index])) is not None:
                heights = units[index] * _HEIGHTS
                half, most = (_height_that_keeps(share, heights, shares) for share in (0.5, 0.9))
                own = Survival(half, most, float(heights[-1]), len(shape) > 2, keeps_all=bool(shares.min() >= 0.9))
                found[sample.channels[index]] = own
    return found


def _stacked(sample: Sample) -> Numbers:
    return np.stack([window.values for window in sample.windows])


def _centres(shape: tuple[int, ...]) -> NDArray[np.intp]:
    """(axis, spot), on a grid in the middle plane. Its odd step meets the method's coarser levels in every phase."""
    lines = [np.arange(_PITCH // 2, length - _PITCH // 4, _PITCH) for length in shape[-2:]]
    return np.array(np.meshgrid(*([length // 2] for length in shape[:-2]), *lines)).reshape(len(shape), -1)


def _tried(
    job: Job, sample: Sample, plain: Numbers, centres: NDArray[np.intp], units: Numbers
) -> tuple[NDArray[np.intp], Numbers]:
    """For each spot: which of the heights it has, and the share of its peak that it keeps in each channel."""
    shape, count = plain.shape[2:], centres.shape[1]
    offsets = np.indices(shape)[:, None] - centres.reshape(*centres.shape, *[1] * len(shape))
    bells = np.exp(-0.5 * np.square(offsets / _WIDTH).sum(0))
    rounds = min(math.ceil(_SPOTS * len(_HEIGHTS) / (count * len(plain))), _ROUNDS)
    steps, kept = [], []
    for turn in range(rounds):
        for number, window in enumerate(sample.windows):
            own = (np.arange(count) + number * count + 4 * turn) % len(_HEIGHTS)
            added = np.multiply.outer(units, np.einsum("s,s...", _HEIGHTS[own], bells))
            with np.errstate(all="ignore"):
                spotted = replace(window, values=(window.values + added).astype(window.values.dtype))
                result = replace(sample, windows=(spotted,)).through(job.program, job.maps).windows[0].values
                kept.append(((result - plain[number]) / added)[:, *centres].T)
            steps.append(own)
    return np.concatenate(steps), np.concatenate(kept)


def _medians(steps: NDArray[np.intp], kept: Numbers) -> Numbers | None:
    """For each height. None if some height met no data."""
    each = [kept[(steps == step) & np.isfinite(kept)] for step in range(len(_HEIGHTS))]
    return np.array([np.median(own) for own in each]) if all(map(len, each)) else None


def _height_that_keeps(share: float, heights: Numbers, shares: Numbers) -> float | None:
    """The height above which every one that was tried keeps this share."""
    rising = np.minimum.accumulate(shares[::-1])[::-1]
    return math.exp(np.interp(share, rising, np.log(heights))) if rising[-1] >= share else None
