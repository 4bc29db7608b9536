"""Real frames from seven kinds of instrument, and harder simulated noise, against the best blur. Part of `quality`."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import anisotile
from benchmarks import noises, samples
from benchmarks.harness import Report
from benchmarks.joint import gained
from benchmarks.noises import Case, Pixels
from benchmarks.scores import best_blur, error_db, fitted_db

#: In dB over the best blur: the target for each kind's mean, and for any one frame.
KINDS = {"scmos": 0.8, "camera": 0.8, "jpeg": 0.8, "dim": 0.3, "oct": 0.3, "sem": 0.0, "enlarged": 0.0}
WORST_FRAME = -0.3
_COUNTS_A_PHOTON = 2
_WIDTHS = np.geomspace(0.5, 5.5, 26)


def run(report: Report) -> None:
    report.heading("Other instruments: gain over the best Gaussian blur, with no settings")
    real_frames(report)
    for name, group in simulated():
        gains = {
            scene: error_db(anisotile.denoise(case.noisy, axes=case.axes), case.truth)
            - best_blur(case.noisy, case.truth, case.axes)
            for scene, case in group.items()
        }
        report.row(f"{name}: the worst scene", min(gains.values()), "dB", at_least=0.3, detail=_listed(gains))
    six_bands(report)
    camera_pattern(report)


def fitted_channels_db(result: Pixels, truth: Pixels) -> float:
    """Of a grey frame, or the mean over a colour frame's channels."""
    channels = zip(np.atleast_3d(result).T, np.atleast_3d(truth).T.astype(np.float64), strict=True)
    return float(np.mean([fitted_db(*pair) for pair in channels]))


def over_blur(noisy: Pixels, truth: Pixels) -> float:
    """The blur has one width for all channels."""
    score = partial(fitted_channels_db, truth=truth)
    blurs = (ndimage.gaussian_filter(noisy.astype(np.float32), width, axes=(0, 1)) for width in _WIDTHS)
    return score(anisotile.denoise(noisy, axes="YXS"[: noisy.ndim])) - max(map(score, blurs))


def real_pairs() -> Iterator[tuple[str, Pixels, Pixels]]:
    """The name, noisy frame and reference of every real sample that has one."""
    for path in samples.found("instruments/*/*_noisy.tif") + samples.found("truth/*/*_noisy.tif"):
        yield path.stem, *_pair(path)


def _pair(path: Path) -> tuple[Pixels, Pixels]:
    return tifffile.imread(path), tifffile.imread(path.with_name(path.name.replace("noisy", "truth")))


def loss_to_denoise(report: Report, preset: str, at_most: float) -> None:
    losses = {}
    for name, noisy, truth in real_pairs():
        results = (anisotile.diffuse(noisy, axes="YXS"[: noisy.ndim], config=one) for one in ("denoise", preset))
        losses[name] = np.subtract(*(fitted_channels_db(result, truth) for result in results))
    if losses:
        worst = max(losses, key=losses.__getitem__)
        what = f"PSNR under `denoise`'s, on average over {len(losses)} real frames"
        detail = f"at most {losses[worst]:.2f}, on {worst}"
        report.row(what, np.mean(list(losses.values())), "dB", at_most=at_most, detail=detail)


def real_frames(report: Report) -> None:
    kinds: dict[str, dict[str, float]] = defaultdict(dict)
    for path in samples.found("instruments/*/*_noisy.tif"):
        kinds[path.parent.name][path.stem.removesuffix("_noisy")] = over_blur(*_pair(path))
    for kind, gains in kinds.items():
        report.row(f"`{kind}`", np.mean(list(gains.values())), "dB", at_least=KINDS.get(kind), detail=_listed(gains))
    if every := {name: gain for gains in kinds.values() for name, gain in gains.items()}:
        worst = min(every, key=every.__getitem__)
        report.row(f"the worst of those {len(every)} frames", every[worst], "dB", at_least=WORST_FRAME, detail=worst)


def simulated() -> Iterator[tuple[str, dict[str, Case]]]:
    random, scenes = np.random.default_rng(5), {}
    for path in samples.found("set12/0[14].png") + samples.found("truth/*/[0B]*[0G]_truth.tif")[::2]:
        image = samples.read(path)[:384, :384]
        scenes[path.stem] = (image - image.min()) / np.ptp(image)
    shot = partial(noises.detector, peak=40, background=2, read=40)
    kinds = {
        "enlarged 2× by nearest neighbour": noises.resampled(noises.white, noises.doubled),
        "the same with shot noise": noises.resampled(shot, noises.doubled),
        "row noise of a third of the pixel noise": noises.with_row_noise(noises.white, 1 / 3),
        "the same with shot noise, in a third of the dark ground's": noises.with_row_noise(shot, 1 / 3),
        "a tomogram's noise": noises.tomogram,
    }
    for name, noise in kinds.items() if scenes else ():
        yield name, {scene: noise(truth, random) for scene, truth in scenes.items()}
    volumes = {make.__name__: make(random, (32, 128, 128)) for make in (noises.cells, noises.filaments)}
    for path in samples.found("fluor_zstack_uint16_golgi.tif"):
        stack = ndimage.gaussian_filter(samples.read(path), 1)
        volumes["golgi"] = (stack - stack.min()) / (np.percentile(stack, 99.9) - stack.min())
    in_depth = {
        "3-D: a tomogram's noise": noises.tomogram,
        "3-D: noise blurred along Z by 1 plane": noises.filtered(
            noises.white, partial(ndimage.gaussian_filter1d, sigma=1, axis=0)
        ),
        "3-D: noise that lags along Z by 0.5": noises.filtered(
            noises.white, lambda noise: noises.lagging(noise.T, 0.5).T
        ),
    }
    for name, noise in in_depth.items():
        yield name, {scene: noise(truth, random) for scene, truth in volumes.items()}


def six_bands(report: Report) -> None:
    random = np.random.default_rng(6)
    for cube in samples.images("instruments/sentinel2_six_bands.tif"):
        cube = np.moveaxis(cube, cube.shape.index(6), 0)
        gains = {
            f"σ {sigma}": gained(cube + random.normal(0, sigma, cube.shape), cube, "SYX", "channels")
            for sigma in (20, 30, 40, 60, 80)
        }
        what = "six Sentinel-2 bands with added noise: joint over independent, at worst"
        report.row(what, min(gains.values()), "dB", at_least=0, detail=_listed(gains))


def camera_pattern(report: Report) -> None:
    """Dim stacks with a real sCMOS camera's offset and gain at each pixel."""
    for folder in samples.found("instruments/camera_maps"):
        dark, flat = (tifffile.imread(folder / f"{name}.tif") for name in ("offset", "gain"))
        frames = anisotile.load_config(
            "denoise", {"image.dark": f"{folder}/offset.tif", "image.flat": f"{folder}/gain.tif"}
        )
        random, gain = np.random.default_rng(7), flat / flat.mean()
        in_depth, with_maps = {}, {}
        for make, peak in itertools.product((noises.cells, noises.filaments), (5, 30)):
            photons = 1 + peak * make(random, (24, *dark.shape))
            truth = _COUNTS_A_PHOTON * photons + dark.mean()
            raw = np.rint(_COUNTS_A_PHOTON * gain * random.poisson(photons) + random.normal(dark, 2.5, photons.shape))
            raw, name = raw.astype(np.uint16), f"{make.__name__} of {peak} photons"
            volume, planes = (error_db(anisotile.denoise(raw, axes=axes), truth) for axes in ("ZYX", "QYX"))
            by_hand = anisotile.denoise(((raw - dark) / gain + dark.mean()).astype(np.float32))
            in_depth[name] = volume - planes
            with_maps[name] = error_db(anisotile.diffuse(raw, config=frames), truth) - error_db(by_hand, truth)
        what = "a dim stack with a real camera's pattern: "
        report.row(f"{what}3-D over plane by plane", min(in_depth.values()), "dB", at_least=0, detail=_listed(in_depth))
        report.row(
            f"{what}with its maps, over correcting by hand",
            min(with_maps.values()),
            "dB",
            at_least=-0.01,
            detail=_listed(with_maps),
        )


def _listed(gains: dict[str, float]) -> str:
    return ", ".join(f"{name} {gain:.2f}" for name, gain in gains.items())
