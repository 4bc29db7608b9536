"""The preset `spots` beside a matched blur, and the notice of lost spots: when it comes, and when it wrongly does."""

import itertools
import logging
from collections import Counter

import numpy as np
from scipy import ndimage

import anisotile
from anisotile.config import load
from anisotile.images.base import ArrayImage, ImageInfo
from anisotile.resolve import resolve
from anisotile.resolve.job import Job
from benchmarks import simulated
from benchmarks.harness import Report
from benchmarks.instruments import loss_to_denoise, real_pairs
from benchmarks.noises import Pixels
from benchmarks.spot_scenes import NOISES, best_f1, matched_blur, peaks, spots, width_ratio

HEIGHTS = 1.5, 2, 3
#: The image's shape, the spots' σ along each axis, and their distance. Each image holds 169 spots or more.
SCENES = {
    2: [
        (shape, (width, width), pitch)
        for width in (1, 1.5, 2.5)
        for shape, pitch in (((512, 512), 20), ((768, 768), 56))
    ],
    3: [
        (shape, widths, pitch)
        for widths in ((0.7, 1, 1), (1.5, 1.5, 1.5))
        for shape, pitch in (((24, 144, 144), 12), ((48, 240, 240), 24))
    ],
}
SIMULATED = 300


def run(report: Report) -> None:
    logging.getLogger("anisotile").setLevel(logging.ERROR)
    report.heading("The preset `spots`")
    for ndim in SCENES:
        finding(report, ndim)
        bright_spots(report, ndim)
        pure_noise(report, ndim)
    loss_to_denoise(report, "spots", at_most=0.5)
    report.heading("The notice of lost spots, with `denoise`")
    true_alarms(report)
    false_alarms(report)
    real_alarms(report)


def finding(report: Report, ndim: int) -> None:
    random, every = np.random.default_rng(ndim), []
    for noise, widths in itertools.product(NOISES, dict.fromkeys(scene[1] for scene in SCENES[ndim])):
        cases = (
            spots(random, shape, height, widths, pitch, noise)
            for shape, own, pitch in SCENES[ndim]
            for height in HEIGHTS
            if own == widths
        )
        scores = np.array(
            [[best_f1(result, case)[0] for result in (matched_blur(case), *_results(case.noisy))] for case in cases]
        )
        blur, ours, default = scores.mean(0)
        every += (shortfalls := (scores[:, 0] - scores[:, 1]).tolist())
        detail = f"{ours:.3f}; the blur {blur:.3f}, `denoise` {default:.3f}; at worst {max(shortfalls):.3f} under"
        what = f"{ndim}-D, {noise} noise, σ {widths[0]:g} × {widths[-1]:g}: F1 under the blur's"
        report.row(what, blur - ours, "", at_most=0.03, detail=detail)
    near = sum(one <= 0.03 for one in every)
    report.row(f"{ndim}-D: images within 0.03", near, f"of {len(every)}", detail=f"{np.mean(every):.3f} on average")


def _results(noisy: Pixels) -> list[Pixels]:
    return [anisotile.diffuse(noisy, config=preset) for preset in ("spots", "denoise")]


def bright_spots(report: Report, ndim: int) -> None:
    random, ours, blurs = np.random.default_rng(ndim), [], []
    shape, widths = ((256, 256), (1, 1.5, 2.5)) if ndim == 2 else ((24, 120, 120), (1, 1.5))
    for noise, width, height in itertools.product(NOISES, widths, (10, 50)):
        case = spots(random, shape, height, (width,) * ndim, 24, noise)
        ours.append(100 * (width_ratio(anisotile.diffuse(case.noisy, config="spots"), case) - 1))
        blurs.append(100 * (width_ratio(matched_blur(case), case) - 1))
    detail = f"{np.mean(ours):.1f} % on average; the blur adds {np.mean(blurs):.0f} %"
    what = f"{ndim}-D, spots 10 and 50 times the noise: the greatest change in width"
    report.row(what, np.abs(ours).max(), "%", at_most=5, detail=detail)


def pure_noise(report: Report, ndim: int) -> None:
    """Peaks that a finder would report, with the threshold that suits spots twice as high as the noise."""
    random, shape = np.random.default_rng(ndim), (1024, 1024) if ndim == 2 else (24, 208, 208)
    for noise in NOISES:
        counts = []
        blank, case = (spots(random, shape, height, (1.5,) * ndim, 32, noise) for height in (0, 2))
        for empty, full in zip(*([matched_blur(one), *_results(one.noisy)] for one in (blank, case)), strict=True):
            counts.append(np.count_nonzero(peaks(empty)[1] >= best_f1(full, case)[1]) / empty.size * 1e6)
        detail = f"the blur {counts[0]:.0f}, `denoise` {counts[2]:.0f}"
        report.row(f"{ndim}-D, pure {noise} noise: false spots", counts[1], "a megapixel", detail=detail)


def tried(pixels: Pixels, axes: str, preset: str = "denoise") -> Job:
    info = ImageInfo("image", pixels.shape, axes, pixels.dtype, (1,) * pixels.ndim, spectral="S" in axes)
    return resolve(ArrayImage(pixels, info), load(preset), tried=True)


def _is_noticed(job: Job) -> bool:
    return any(loss.flaw for loss in job.losses.values())


def true_alarms(report: Report) -> None:
    random = np.random.default_rng(0)
    for noise, width in itertools.product(NOISES, (1, 1.5, 2.5)):
        noticed, erased = {}, []
        for pitch in (20, 32, 64):
            cases = [spots(random, (512, 512), 2, (width, width), pitch, noise) for _ in range(3)]
            noticed[(512 // pitch) ** 2] = sum(_is_noticed(tried(case.noisy, "YX")) for case in cases)
            erased.append(np.mean(anisotile.denoise(cases[0].noisy)[*np.rint(cases[0].places).astype(int).T] < 1))
        rows = zip(noticed.items(), erased, strict=True)
        detail = "; ".join(f"{count} spots: {hits} of 3 ({share:.0%} lose half)" for (count, hits), share in rows)
        what = f"spots twice as high as {noise} noise, σ {width}, in 512²: noticed"
        report.row(what, sum(noticed.values()), "of 9", detail=detail)


def false_alarms(report: Report) -> None:
    images = simulated.images(simulated.SmoothLibrary(), 2, SIMULATED)
    kinds = Counter(one.kind for one in images if _is_noticed(tried(one.noisy, one.axes, one.preset)))
    detail = ", ".join(f"{kind} {count}" for kind, count in kinds.items())
    what = f"{SIMULATED} simulated instruments' images of smooth scenes: noticed"
    report.row(what, 100 * kinds.total() / SIMULATED, "%", at_most=2, detail=detail)


def real_alarms(report: Report) -> None:
    """The reference says how much of what was removed at the lost spots was real."""
    pairs, real = list(real_pairs()), {}
    for name, noisy, truth in pairs:
        job = tried(noisy, axes := "YXS"[: noisy.ndim])
        for loss in (loss for loss in job.losses.values() if loss.flaw):
            fitted = np.polynomial.Polynomial.fit(truth.ravel().astype(float), noisy.ravel(), 1)(truth.astype(float))
            result = anisotile.denoise(noisy, axes=axes)
            lost, removed = (_spot_heights(one - result)[*loss.places] for one in (fitted, noisy))
            real[name] = f"{loss.flaw}, {lost.sum() / removed.sum():.0%} of it real"
    if pairs:
        detail = "; ".join(f"{name}: {words}" for name, words in real.items())
        report.row("real frames: noticed", len(real), f"of {len(pairs)}", detail=detail)


def _spot_heights(image: Pixels) -> Pixels:
    return np.subtract(*(ndimage.gaussian_filter(image, width, axes=(0, 1)) for width in (1.3, 4)))
