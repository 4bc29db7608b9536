"""Simulated samples for the estimator: what it sees of each, what it should say, and the pixels of some."""

import pickle
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from anisotile.methods.profile import SHARES
from anisotile.resolve.estimator.network import Prediction
from anisotile.resolve.estimator.patches import USUAL_PATCHES, Bins, SamplePatches, smoothed, take_patches
from anisotile.resolve.estimator.statistics import Statistics, band_powers, statistics
from training.checkpoints import store
from training.instruments import KINDS, Exposure, channels, simulate
from training.library import Library
from training.scenes import Floats

#: Each file holds the samples of this many exposures.
EXPOSURES = 2000
#: The side of the part of a plane that is kept for training the diffusion.
KEPT_SIDE = 112
#: Noise whose level varies by more, in its logarithm, is better measured round each pixel.
_UNEVEN = 0.14


class SimulatedSample(NamedTuple):
    seen: Statistics
    truth: Prediction
    #: The brightness of each bin, and the pixels, in the unit of the statistics.
    brightness: Floats
    clean: Floats
    noise: Floats


def scene_detail(clean: Floats, level: Floats) -> Floats:
    """From patches: the logarithm of the amplitude in three rings of frequency, over the noise's level."""
    scaled = (clean - clean.mean((1, 2), keepdims=True)) / np.sqrt(np.mean(level**2, (1, 2), keepdims=True))
    # The mean of a low power, so that neither one bright thing nor an empty ground decides.
    powers = band_powers(scaled.astype(np.float32))
    rings = np.maximum(*np.indices(powers.shape[1:]))
    each = np.array([powers[:, (low <= rings) & (rings <= high)].mean(1) for low, high in ((1, 2), (3, 3), (4, 6))])
    return np.log(np.mean(each**0.75, 1) ** (2 / 3) + [0.1, 0.02, 0.004])


def _truth(taken: Exposure, patches: SamplePatches, unit: float) -> Prediction:
    windows = (taken.clean[None] - patches.centre) / patches.scale
    whole = np.nan_to_num(patches.windows - windows) / unit
    noise, known = patches.cut(whole), ~np.isnan(patches.cut(patches.windows))
    bins, seen = Bins(patches.cut(windows)), patches.bins
    expected = bins.means(noise**2) / np.maximum(bins.means(known), 1e-3)
    expected = seen.means(np.maximum(expected, 0.002 * expected[1:-3].max() + 1e-4)[bins.numbers])
    # A lone photon is as loud as the brightness that it adds. So a bin's level is that of the noise that it really
    # holds, less the slow part, which put it into that bin.
    fast = seen.means(np.square(noise - patches.cut(smoothed(whole)))) / np.maximum(seen.means(known), 1e-3)
    levels = 0.9 * fast * np.dot(expected, SHARES) / (np.dot(fast, SHARES) + 1e-30) + 0.1 * expected + 1e-4
    scores = (noise / np.sqrt(expected, dtype=np.float32)[seen.numbers]).astype(np.float32)
    scores -= scores.mean()
    power = np.mean(scores**2) + 1e-9
    skew = np.mean(scores**2 * scores) / power**1.5 * np.dot(levels**-0.5, SHARES) / np.dot(expected**-0.5, SHARES)
    spectrum = band_powers(scores).mean(0) / power if taken.noise.any() else np.ones((7, 7))
    whole = np.nan_to_num(taken.noise - np.nanmean(taken.noise))
    lag = float(np.mean(whole[1:] * whole[:-1]) / (np.mean(whole**2) + 1e-30)) if len(whole) > 1 else 0
    fixed = min(taken.fixed, 0.95) * (len(whole) > 1)
    return Prediction(
        levels=np.log(levels) / 2,
        spectrum=np.log(spectrum + 0.003),
        detail=scene_detail(patches.cut(windows) / unit, np.sqrt(expected)[seen.numbers]),
        skew=np.arcsinh(skew),
        along_z=np.clip((lag - fixed) / (1 - fixed), 0, 0.9),
        fixed=fixed,
        looks=np.log(taken.looks) if taken.looks and taken.logarithm else np.nan,
        doubt=np.nan,
        uneven=taken.unevenness > _UNEVEN,
        speckle=taken.looks > 0,
        hot=taken.hot,
        noiseless=not taken.noise.any(),
    )


def sampled(rng: Generator, whole: Exposure, weakest: Floats | None) -> SimulatedSample | None:
    """None where the product would not ask the estimator, or where the simulation overflowed."""
    if rng.random() < 0.5:
        whole = replace(whole, clean=whole.clean.mT, noisy=whole.noisy.mT)
        weakest = weakest if weakest is None else weakest.mT
    depth = rng.choice([2, 3, 4, 5, 6, 6, 6, 6, 7, 8])
    taken = replace(whole, clean=whole.clean[:depth], noisy=whole.noisy[:depth])
    patches = take_patches(np.ascontiguousarray(taken.noisy[None], np.float32), USUAL_PATCHES)
    if patches is None:
        return None
    # A batch needs as many patches from every sample.
    repeated = np.arange(USUAL_PATCHES) % len(patches.places[0])
    patches = replace(patches, places=tuple(one[repeated] for one in patches.places))
    seen, unit = statistics(patches, taken.logarithm, weakest)
    truth = _truth(taken, patches, unit)
    if not all(np.isfinite(one).all() for one in (*seen, truth.levels, truth.spectrum, truth.detail, truth.skew)):
        return None
    y, x = (rng.integers(max(length - KEPT_SIDE, 0) + 1) for length in whole.clean.shape[1:])
    part, size = np.s_[:, y : y + KEPT_SIDE, x : x + KEPT_SIDE], patches.scale * unit
    return SimulatedSample(
        Statistics(*(one.astype(np.float16) for one in seen)),
        truth,
        patches.bins.means(patches.cut(patches.smooth)) / unit,
        ((whole.clean[part] - patches.centre) / size).astype(np.float32),
        (whole.noise[part] / size).clip(-6e4, 6e4).astype(np.float16),
    )


def simulated(library: Library, seed: int, number: int, kinds: dict[str, float] = KINDS) -> Iterator[SimulatedSample]:
    rng = np.random.default_rng([seed, number])
    for kind in rng.choice(list(kinds), EXPOSURES, p=list(kinds.values())):
        with np.errstate(all="ignore"):
            found = [sampled(rng, *one) for one in channels(rng, simulate(rng, library, kind))]
        yield from filter(None, found)


def write_samples(path: Path, samples: list[SimulatedSample]) -> None:
    """The statistics go into one file, and the pixels into another, since each training needs only one of them."""
    seen, truths = (zip(*(sample[part] for sample in samples), strict=True) for part in (0, 1))
    path.with_suffix(".pixels").write_bytes(pickle.dumps([sample[2:] for sample in samples]))
    stacked = Statistics(*map(np.array, seen)), Prediction(*(np.array(one, np.float32) for one in truths))
    store(path, stacked)


def read_samples(path: Path) -> tuple[Statistics, Prediction]:
    return pickle.loads(path.read_bytes())
