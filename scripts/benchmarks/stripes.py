"""What the preset `destripe` leaves of stripes and streaks, what it does to images with none, and what it costs."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, signal

import anisotile
from benchmarks import noises, samples
from benchmarks.harness import Report
from benchmarks.noises import Pixels
from benchmarks.scores import rms

#: The noise, on a scene that spans 255.
SIGMA = 5
destriped = partial(anisotile.diffuse, config="destripe")


def run(report: Report) -> None:
    random = np.random.default_rng(0)
    groups = {"cells": scenes("truth/[cw]*/*_truth.tif")[::4], "Landsat": scenes("truth/clean/l8_*.tif")}
    report.heading("Stripes: the error after `destripe`, over that of `denoise` on the same image without them")
    for name, group in groups.items():
        if group:
            lines(report, name, group, random)
    if every := [scene for group in groups.values() for scene in group]:
        no_stripes(report, every, random)
        cube(report, groups["Landsat"], random)
        report.heading("Streaks of 10 %: the share that is left after denoising")
        for name, group in groups.items():
            streaks(report, name, group, random)
    light_sheet(report)
    speed(report, random)


def scenes(pattern: str) -> list[Pixels]:
    return [30 + 255 * (image - image.min()) / np.ptp(image) for image in samples.images(pattern)]


def noisy(truth: Pixels, random: Generator) -> Pixels:
    return (truth + random.normal(0, SIGMA, truth.shape)).astype(np.float32)


def offsets(random: Generator, shape: tuple[int, ...], height: float) -> Pixels:
    """With a mean of 0 in each plane, since the mean is kept."""
    drawn = random.normal(0, height, shape)
    return (drawn - drawn.mean((-2, -1), keepdims=True)).astype(np.float32)


def narrow_streaks(random: Generator, shape: tuple[int, ...]) -> Pixels:
    return _gains(noises.field(random, shape, (100, 1)))


def curtains(random: Generator, shape: tuple[int, ...]) -> Pixels:
    """Gains that wax and wane down the columns, of which the wider last longer."""
    return _gains(noises.field(random, shape, (40, 1)) + 0.7 * noises.field(random, shape, (100, 3)))


def shadows(random: Generator, shape: tuple[int, ...]) -> Pixels:
    """Gains that drop at an obstacle and recover behind it, in a fan that slants by up to 3°."""
    (height, width), depth = shape, np.zeros((shape[0], shape[1] + 80))
    for across, length in ((0.7, 60), (1.5, 120), (4, 250)):
        size = (2 * height, width + 80)
        starts = (random.random(size) < 0.15 / length / across) * random.exponential(size=size)
        cast = ndimage.gaussian_filter(signal.lfilter([1], [1, 1 / length - 1], starts, 0)[height:], (2, across))
        depth += cast / cast.std()
    y, x = np.indices(shape)
    return _gains(-ndimage.map_coordinates(depth, [y, x + 40 + (y - height / 2) * (0.06 * x / width - 0.01)]))


def _gains(field: Pixels) -> Pixels:
    gains = np.exp(0.1 * field / field.std())
    return (gains / gains.mean()).astype(np.float32)


def worst(report: Report, what: str, figures: list[float], at_most: float | None) -> None:
    report.row(f"{what}, at worst", max(figures), at_most=at_most, detail=", ".join(f"{x:.2f}" for x in figures))


def lines(report: Report, name: str, group: list[Pixels], random: Generator) -> None:
    found: dict[str, list[float]] = {}
    floors = []
    for truth in group:
        image, (height, width) = noisy(truth, random), truth.shape
        error = rms(anisotile.denoise(image) - truth)
        columns, rows = offsets(random, (1, width), SIGMA), offsets(random, (height, 1), SIGMA)
        kinds = {
            "column offsets of 0.7 σ": 0.7 * columns,
            "row offsets of 1.2 σ": 1.2 * rows,
            "column offsets of 2 σ": 2 * columns,
            "row and column offsets of 0.7 σ": 0.7 * (rows + columns),
            "column gains that make 1 σ": columns * truth / rms(truth),
        }
        for kind, stripes in kinds.items():
            found.setdefault(kind, []).append(rms(destriped(image + stripes) - truth) / error)
        wide = fft.idct(fft.dct(2 * columns) * (np.arange(width) < width / 64))
        floors.append(rms(anisotile.denoise(image + wide) - truth) / error)
    for kind, ratios in found.items():
        worst(report, f"{name}, {kind}", ratios, 1.25)
    worst(report, f"{name}, `denoise` with only those offsets of 2 σ whose period is over 128 pixels", floors, None)


def built(shape: tuple[int, ...]) -> Iterator[tuple[str, Pixels]]:
    """What may be added to a scene, and is no stripe although it follows the rows and columns exactly."""
    y, x = np.indices(shape)
    yield "no stripes", np.zeros(shape)
    yield "roads", 60.0 * (np.isin(x, (90, 91, 92, 300, 410, 411)) | (abs(y - 200) < 3))
    yield "a grid", ndimage.gaussian_filter(50.0 * ((x % 32 < 2) | (y % 32 < 2)), 0.7)
    yield "well walls", ndimage.gaussian_filter(80.0 * ((x % 170 < 14) | (y % 170 < 14)), 1.5)


def no_stripes(report: Report, group: list[Pixels], random: Generator) -> None:
    found: dict[str, list[float]] = {}
    for scene in group:
        for kind, added in built(scene.shape):
            image = noisy(truth := scene + added, random)
            found.setdefault(kind, []).append(rms(destriped(image) - truth) / rms(anisotile.denoise(image) - truth))
    for kind, ratios in found.items():
        worst(report, kind, ratios, 1.02)


def cube(report: Report, landsat: list[Pixels], random: Generator) -> None:
    maps = np.array([scene[top : top + 256, top : top + 256] for scene in landsat for top in (0, 300)])
    spectra = np.exp(0.5 * noises.field(random, (100, len(maps)), (8, 0))) / len(maps)
    image = noisy(truth := np.tensordot(spectra, maps, 1), random)
    striped = image + offsets(random, (100, 1, 256), SIGMA)
    striped[..., 101] = 0
    clean, result, plain = (
        rms(
            anisotile.diffuse(one, config=anisotile.load_config(preset, {"image.channels": "joint"}), axes="SYX")
            - truth
        )
        for one, preset in ((image, "denoise"), (striped, "destripe"), (striped, "denoise"))
    )
    what = "100 bands, each with column offsets of 1 σ, and a dead column"
    report.row(what, result / clean, at_most=2, detail=f"`denoise` has {plain / clean:.1f}×")


def wavelet_fft(image: Pixels, level: int = 5, size: float = 1, logarithm: bool = False) -> Pixels:
    from algotom.prep.removal import remove_stripe_based_wavelet_fft

    result = remove_stripe_based_wavelet_fft(np.log(image.clip(1)) if logarithm else image, level, size)
    result = np.exp(result) if logarithm else result
    return np.asarray(result * (image.mean() / result.mean()), np.float32)


def oracle(image: Pixels, gains: Pixels) -> Pixels:
    """A Wiener filter that is told the streaks' power, and the scene's in every place, for each width and length."""
    rest, found = np.stack([np.log((image / gains).clip(1)), np.log(gains)]), np.zeros_like(image)
    rest = ndimage.uniform_filter1d(rest, 4, 1)[:, 2::4]
    for width in 2 ** np.arange(7):
        band = rest - (rest := ndimage.gaussian_filter1d(rest, 0.85 * width, 2))
        for length in 2 ** np.arange(7):
            scene, own = band - (band := ndimage.gaussian_filter1d(band, 0.85 * length, 1) * (length < 64))
            power, local = np.mean(own**2), ndimage.uniform_filter(scene**2, (4 * length + 1, max(4 * width + 1, 9)))
            found[: 4 * len(own)] += ((scene + own) * power / (power + local)).repeat(4, 0)[: len(found)]
    result = image * np.exp(-ndimage.uniform_filter1d(found, 5, 0))
    return np.asarray(result * (image.mean() / result.mean()), np.float32)


def streaks(report: Report, name: str, group: list[Pixels], random: Generator) -> None:
    for kind in (narrow_streaks, curtains, shadows):
        ours, peers, oracles = [], [], []
        for truth in group:
            image = noisy(truth * (gains := kind(random, truth.shape)), random)
            tried = (wavelet_fft(image, *one) for one in product((2, 3, 4, 5), (0.5, 1, 2, 4, 8), (False, True)))
            tuned = min(tried, key=lambda one, truth=truth: rms(ndimage.gaussian_filter(one - truth, 1)))
            before = rms(anisotile.denoise(image) - truth)
            ours.append(rms(destriped(image) - truth) / before)
            peers.append(rms(anisotile.denoise(tuned) - truth) / before)
            oracles.append(rms(anisotile.denoise(oracle(image, gains)) - truth) / before)
        worst(report, f"{name}, {kind.__name__.replace('_', ' ')}", ours, 0.55)
        worst(report, "the same, over what algotom's tuned wavelet-FFT leaves", list(np.divide(ours, peers)), 1)
        worst(report, "what a Wiener filter leaves that is told the true local spectra", oracles, None)


def light_sheet(report: Report) -> None:
    def streakiness(image: Pixels) -> float:
        rows = ndimage.uniform_filter1d(image, 64, 1)
        return rms(rows - ndimage.gaussian_filter1d(rows, 4, 0))

    if len(pair := samples.images("instruments/stripes/light_sheet*.tif")) == 2:
        own, peer = (streakiness(one) / streakiness(pair[0]) for one in (destriped(pair[0]), pair[1]))
        report.row("a real light sheet; the target is pystripe's result", own, at_most=round(peer, 3))


def speed(report: Report, random: Generator) -> None:
    report.heading("The CPU time of `method: destripe` on 4096² pixels, with its measuring")
    scene = np.tile(30 + 255 * noises.cells(random, (512, 512)), (8, 8))
    kinds = {
        "no stripes": scene,
        "column offsets": scene + offsets(random, (1, 4096), SIGMA),
        "row offsets": scene + offsets(random, (4096, 1), SIGMA),
        "curtains": scene * np.tile(curtains(random, (4096, 512)), 8),
        "shadows along the rows": scene * np.tile(shadows(random, (512, 512)).T, (8, 8)),
    }
    peer = _nanoseconds(wavelet_fft, noisy(scene, random))
    for kind, truth in kinds.items():
        own = _nanoseconds(partial(anisotile.diffuse, method="destripe", workers=1), noisy(truth, random))
        report.row(kind, own, "ns a pixel", at_most=30)
        report.row("its speed, over that of algotom's wavelet-FFT", peer / own, at_least=5, detail=f"{peer:.0f} ns")
    image = noisy(kinds["shadows along the rows"], random)
    both, plain = (_nanoseconds(partial(one, workers=1), image) for one in (destriped, anisotile.denoise))
    what = "what the preset takes more than `denoise`, on those shadows"
    report.row(what, both - plain, "ns a pixel", at_most=30, detail=f"{both:.0f} and {plain:.0f} ns")


def _nanoseconds(function: Callable[[Pixels], object], image: Pixels) -> float:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        function(image)
        seconds.append(time.process_time() - start)
    return 1e9 * min(seconds) / image.size
