"""The speckle preset on real Sentinel-1 dates, each scored against the mean of the others, and on simulated ones."""

import numpy as np
from scipy import ndimage

import anisotile
from benchmarks import noises, samples
from benchmarks.harness import Report
from benchmarks.noises import Pixels
from benchmarks.scores import lee, ratio_db

#: Sentinel-1's thermal noise, −23 dB. Land of −15 dB lies to the left of calm water of −28 dB.
FLOOR = 10**-2.3
SHORE = np.where(np.arange(256) < 128, 10**-1.5, 10**-2.8) * np.ones((256, 1))
LAND, WATER = np.s_[..., :120], np.s_[..., 140:]
#: The looks, the width of the speckle's grain, and the value at which the product was cut off.
THERMAL = {
    "negative values": (4, 0, -np.inf),
    "negative values, correlated": (4, 0.6, -np.inf),
    "cut off at 0": (4, 0.6, 0),
    "cut off at −50 dB": (4, 0, 1e-5),
    "cut off at −40 dB": (4, 0.6, 1e-4),
    "one look, cut off at 0": (1, 0.6, 0),
}


def run(report: Report) -> None:
    report.heading("Speckle")
    for scene in ("lely", "ramb"):
        if amplitudes := samples.images(f"truth/radar/{scene}_*.npy"):
            single_look(report, scene, np.array(amplitudes))
    if dates := samples.images("truth/radar_series/*.tif"):
        series(report, np.array(dates))
    flat_ground(report)
    for name, (looks, width, cut) in THERMAL.items():
        dark_water(report, name, without_thermal_noise(SHORE, np.random.default_rng(0), looks, width, cut))
    fringe(report)


def others(dates: Pixels) -> Pixels:
    """For each date, the mean of the rest."""
    return (dates.sum(axis=0, dtype=np.float64) - dates) / (len(dates) - 1)


def mean_error(results: Pixels, dates: Pixels) -> float:
    return float(np.mean([ratio_db(*pair) for pair in zip(results, others(dates), strict=True)]))


def single_look(report: Report, scene: str, amplitudes: Pixels) -> None:
    config = anisotile.load_config("speckle", ["noise.scale=amplitude"])
    dates, results = amplitudes**2, np.array([anisotile.diffuse(date, config=config) for date in amplitudes]) ** 2
    ours, peer = mean_error(results, dates), mean_error(np.array([lee(date, 1) for date in dates]), dates)
    detail = f"{ours:.2f} against {peer:.2f} dB"
    report.row(f"{scene}: less error than Lee 7 × 7", peer - ours, "dB", at_least=0.1, detail=detail)
    report.row(f"{scene}: mean of the ratio image", np.mean(dates / results), "", at_least=0.97, at_most=1.03)
    # Targets that stand 15 dB above their surroundings on every date.
    least, mean = dates.min(axis=0), dates.mean(axis=0)
    targets = (mean == ndimage.maximum_filter(mean, 7)) & (least > 10**1.5 * ndimage.median_filter(mean, 21))
    if targets.any():
        changes = np.abs(10 * np.log10(results / dates))[:, targets]
        detail = f"{targets.sum()} targets on {len(dates)} dates; the largest is {changes.max():.2f} dB"
        report.row(f"{scene}: mean change of bright point targets", changes.mean(), "dB", at_most=1.5, detail=detail)


def series(report: Report, dates: Pixels) -> None:
    results = [anisotile.diffuse(date, config="speckle") for date in dates]
    rows = zip(dates, results, others(dates), strict=True)
    before, after = np.array([(ratio_db(date, rest), ratio_db(result, rest)) for date, result, rest in rows]).T
    detail = f"on average {after.mean():.2f} against {before.mean():.2f} dB"
    what = "terrain-corrected series: how much closer to the other dates, on the worst date"
    report.row(what, (before - after).min(), "dB", at_least=0, detail=detail)


def flat_ground(report: Report) -> None:
    """Worms and dots are what is left of the speckle where there is nothing to keep."""
    speckle = noises.speckled(np.ones((512, 512)), np.random.default_rng(0), 1, 0.75)
    ours, peer = (10 * np.log10(result) for result in (anisotile.diffuse(speckle, config="speckle"), lee(speckle, 1)))
    detail = f"Lee 7 × 7 leaves {peer.std():.2f} dB"
    report.row("flat single-look ground: variation left", ours.std(), "dB", at_most=0.5, detail=detail)
    detail = f"the highest bump is {ours.max():.1f} dB; under Lee 7 × 7 they are {-peer.min():.1f} and {peer.max():.1f}"
    report.row("flat single-look ground: the deepest pit", -ours.min(), "dB", at_most=3, detail=detail)


def without_thermal_noise(ground: Pixels, random: np.random.Generator, looks: int, width: float, cut: float) -> Pixels:
    return np.maximum(noises.speckled(ground + FLOOR, random, looks, width) - FLOOR, cut).astype(np.float32)


def decibels(intensities: Pixels) -> Pixels:
    return 10 * np.log10(np.maximum(intensities, 1e-12))


def dark_water(report: Report, name: str, scene: Pixels) -> None:
    result, name = anisotile.diffuse(scene, config="speckle"), f"thermal noise removed, {name}"
    ours, box = (decibels(one[WATER]).std() for one in (result, ndimage.uniform_filter(scene, 7)))
    detail = f"{ours:.2f} against {box:.2f} dB"
    report.row(f"{name}: water's variation over that of a 7 × 7 box", ours / box, "×", at_most=1, detail=detail)
    shift = decibels(result[WATER].mean() / scene[WATER].mean())
    report.row(f"{name}: change of water's mean", shift, "dB", at_least=-0.3, at_most=0.3)
    report.row(f"{name}: the deepest pit on land", -decibels(result / SHORE)[LAND].min(), "dB", at_most=3)


def fringe(report: Report) -> None:
    random = np.random.default_rng(0)
    scene = without_thermal_noise(SHORE, random, 4, 0.6, 0)
    fill = np.arange(256) < random.integers(0, 60, (256, 1))
    result = anisotile.diffuse(np.where(fill, 0, scene), config="speckle")
    report.row("a ragged fringe of zeros: pixels that became data", np.count_nonzero(result[fill]), "", at_most=0)
    report.row("water cut off at 0, beside it: pixels left at 0", np.sum(result[WATER] == 0), "", at_most=0)
