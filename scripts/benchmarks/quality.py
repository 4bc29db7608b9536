"""The default denoiser's PSNR and SSIM, beside peers that are told the noise level and tuned on the truth."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from medpy.filter.smoothing import anisotropic_diffusion
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

import anisotile
from benchmarks import instruments, noises, samples
from benchmarks.harness import Report
from benchmarks.noises import Pixels
from benchmarks.scores import best_blur, error_db, fitted_db, rms

Denoiser = Callable[[Pixels], Pixels]

OURS, MEDPY, MEANS = "anisotile, no settings", "MedPy, tuned", "non-local means, tuned"
BM3D, TENSOR = "BM3D, given σ", "denoise-tensor"


def run(report: Report) -> None:
    if images := samples.images("set12/*.png"):
        set12(report, images)
    report.heading("Quality with no settings")
    if images:
        shot_noise(report, images)
    frames(report)
    volumes(report)
    pure_noise(report)
    spots(report)
    instruments.run(report)


def set12(report: Report, images: list[Pixels]) -> None:
    random = np.random.default_rng(0)
    scores: dict[str, dict[int, tuple[float, float]]] = {}
    for sigma in (15, 25, 50):
        noisy = [(image + random.normal(0, sigma, image.shape)).astype(np.float32) for image in images]
        for name, settings in contenders(sigma).items():
            best = max(([denoiser(one) for one in noisy] for denoiser in settings), key=partial(psnr, images))
            scores.setdefault(name, {})[sigma] = psnr(images, best), ssim(images, best)
    print(f"\n### PSNR in dB / SSIM on {len(images)} images of Set12\n\n| | σ 15 | σ 25 | σ 50 |\n|---|---|---|---|")
    for name, row in scores.items():
        print(f"| {name} | " + " | ".join(f"{db:.2f} / {similarity:.3f}" for db, similarity in row.values()) + " |")
    report.heading("Set12 with no settings")
    for (peer, margin), sigma in product(((BM3D, 0.1), (MEDPY, 0.9), (MEANS, 0)), (15, 25, 50)):
        if peer in scores:
            gain = scores[OURS][sigma][0] - scores[peer][sigma][0]
            report.row(f"σ {sigma}: over {peer}", gain, "dB", at_least=margin)


def contenders(sigma: float) -> dict[str, list[Denoiser]]:
    found: dict[str, list[Denoiser]] = {
        OURS: [anisotile.denoise],
        TENSOR: [partial(anisotile.diffuse, config=TENSOR)],
        MEDPY: list(medpy_settings(sigma)),
        MEANS: [
            partial(denoise_nl_means, patch_size=size, patch_distance=distance, h=h * sigma, sigma=sigma)
            for (size, distance), h in product(((5, 6), (7, 11)), (0.4, 0.5, 0.6, 0.8))
        ],
        "total variation, tuned": [
            partial(denoise_tv_chambolle, weight=w * sigma) for w in (0.5, 0.6, 0.7, 0.85, 1, 1.2)
        ],
        "Gaussian blur, tuned": [partial(ndimage.gaussian_filter, sigma=width) for width in np.arange(0.5, 2, 0.1)],
    }
    try:
        # Its licence is for non-commercial use, so it is not among the locked packages.
        from bm3d import bm3d
    except (ImportError, OSError):
        return found
    return found | {BM3D: [partial(bm3d, sigma_psd=sigma)]}


def medpy_settings(sigma: float) -> Iterator[Denoiser]:
    for option, kappa, steps in product((1, 2, 3), (0.5, 0.75, 1, 1.5, 2, 3), (3, 4, 6, 8, 12, 16, 24)):
        yield partial(anisotropic_diffusion, niter=steps, kappa=kappa * sigma, gamma=0.2, option=option)


def psnr(truths: list[Pixels], results: list[Pixels]) -> float:
    pairs = zip(truths, results, strict=True)
    return float(np.mean([peak_signal_noise_ratio(a, b.astype(a.dtype), data_range=255) for a, b in pairs]))


def ssim(truths: list[Pixels], results: list[Pixels]) -> float:
    pairs = zip(truths, results, strict=True)
    return float(np.mean([structural_similarity(a, b.astype(a.dtype), data_range=255) for a, b in pairs]))


def shot_noise(report: Report, images: list[Pixels]) -> None:
    random = np.random.default_rng(4)
    for peak in (5, 30):
        gain, black, read = 255 / peak, 100, 128 / peak
        truths = [image + black for image in images]
        noisy = [
            (gain * random.poisson(image / gain) + random.normal(black, read, image.shape)).astype(np.float32)
            for image in images
        ]
        true = {"noise": {"model": "poisson", "gain": gain, "offset": read**2 - gain * black}}
        ours = psnr(truths, [anisotile.denoise(one) for one in noisy])
        told = psnr(truths, [anisotile.diffuse(one, "trained", config=true) for one in noisy])
        what = f"shot noise, {peak} photons at white: loss from measuring gain and offset"
        report.row(what, told - ours, "dB", at_most=0.3, detail=f"{ours:.2f} against {told:.2f} dB")


def frames(report: Report) -> None:
    """Real microscope frames, against the mean of many."""
    for kind, target in (("widefield", 31.45), ("confocal", 32.95)):
        rows = []
        for path in samples.found(f"truth/{kind}/*_noisy.tif"):
            noisy, truth = samples.read(path), samples.read(path.with_name(path.name.replace("noisy", "truth")))
            results = anisotile.denoise(noisy), anisotile.diffuse(noisy, config=TENSOR)
            rows.append([*(fitted_db(result, truth) for result in results), best_blur(noisy, truth, score=fitted_db)])
        if rows:
            ours, tensor, blur = np.mean(rows, axis=0)
            detail = f"{ours:.2f} dB; {TENSOR} {tensor:.2f}, the best blur for each {blur:.2f}"
            detail += f"; the least gain over it is {min(row[0] - row[-1] for row in rows):.2f}"
            report.row(f"{len(rows)} {kind} frames: PSNR", ours, "dB", at_least=target, detail=detail)


def stacks(random: np.random.Generator) -> Iterator[tuple[str, Pixels, tuple[float, float, float]]]:
    """Volumes in 0..1 and their spacing. Those of a microscope are first freed of most of their own noise."""
    for make in (noises.cells, noises.filaments):
        for step in (1, 3):
            yield f"{make.__name__}, Z step {step}", make(random, (24 * step, 128, 128))[::step], (step, 1, 1)
    real = {"fluor_zstack_uint16_golgi.tif": 1.1, "imagej_hyperstack_zcyx_spots.tif": 4.3, "containers/zstack_nd2*": 2}
    for pattern, step in real.items():
        for path in samples.found(pattern):
            stack = samples.read(path)
            stack = ndimage.gaussian_filter(stack if stack.ndim == 3 else stack[:, 0], (1 / step, 1, 1))
            yield path.name, (stack - stack.min()) / (np.percentile(stack, 99.9) - stack.min()), (step, 1, 1)


def volumes(report: Report) -> None:
    random, gains, over_planes = np.random.default_rng(1), {}, []
    kinds = {"Gaussian": partial(noises.white, sigma=25), "shot": partial(noises.detector, peak=15, background=1)}
    for name, scene, spacing in stacks(random):
        for kind, noise in kinds.items():
            case = noise(scene, random)
            ours, tensor = (
                error_db(anisotile.diffuse(case.noisy, axes="ZYX", spacing=spacing, config=preset), case.truth)
                for preset in ("denoise", TENSOR)
            )
            gains[f"{name}, {kind}"] = ours - tensor
            over_planes.append(ours - error_db(anisotile.denoise(case.noisy, axes="QYX"), case.truth))
    worst = min(gains, key=gains.__getitem__)
    report.row(f"{len(gains)} stacks: mean gain over {TENSOR}", np.mean(list(gains.values())), "dB", at_least=0.5)
    report.row("the least of those gains", gains[worst], "dB", at_least=-0.1, detail=worst)
    report.row("their mean gain over denoising plane by plane", np.mean(over_planes), "dB", at_least=1)


def pure_noise(report: Report) -> None:
    for shape in ((1024, 1024), (32, 160, 160)):
        noise = np.random.default_rng(2).normal(size=shape).astype(np.float32)
        left = anisotile.denoise(noise, axes="ZYX"[-len(shape) :])
        report.row(f"pure noise in {len(shape)}-D: RMS left", 100 * rms(left), "%", at_most=8)
        report.row(f"pure noise in {len(shape)}-D: the largest bump", np.abs(left).max(), "σ", at_most=2)


def spots(report: Report) -> None:
    random = np.random.default_rng(3)
    y, x = np.mgrid[:512, :512] % 32 - 16
    radius = np.hypot(y, x)
    for height, least_peak in ((2, 45), (5, 90), (20, 90)):
        truth = height * np.exp(-0.5 * (radius / 1.5) ** 2)
        result = anisotile.denoise((truth + random.normal(size=truth.shape)).astype(np.float32))
        kept, peak = (100 * result[near].sum() / truth[near].sum() for near in (radius <= 4.5, radius == 0))
        what = f"a 1.5 px spot, {height} σ high"
        report.row(f"{what}: peak kept", peak, "%", at_least=least_peak)
        bounds = {"at_least": 90, "at_most": 110} if height >= 5 else {}
        report.row(f"{what}: sum kept within 4.5 px", kept, "%", **bounds)
