"""The default denoiser's PSNR and SSIM, beside peers that are told the noise level and tuned on the truth."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from medpy.filter.smoothing import anisotropic_diffusion
from numpy.typing import NDArray
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

import anisotile
from benchmarks.harness import Report

Pixels = NDArray[Any]
Denoiser = Callable[[Pixels], Pixels]

OURS, MEDPY, MEANS = "anisotile, no settings", "MedPy, tuned", "non-local means, tuned"


def run(report: Report) -> None:
    folder = Path(os.environ.get("ANISOTILE_SAMPLES", "")) / "set12"
    images = [imagecodecs.imread(path).astype(np.float32) for path in sorted(folder.glob("*.png"))]
    if not images:
        print("\nThe quality suite needs ANISOTILE_SAMPLES to name a folder that holds set12/*.png.")
        return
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
    report.heading("Quality with no settings")
    for (peer, margin), sigma in product(((MEDPY, 0.9), (MEANS, 0)), (15, 25, 50)):
        report.row(f"σ {sigma}: over {peer}", scores[OURS][sigma][0] - scores[peer][sigma][0], "dB", at_least=margin)
    shot_noise(report, images, random)
    volume(report, random)
    spots(report, random)


def contenders(sigma: float) -> dict[str, list[Denoiser]]:
    found: dict[str, list[Denoiser]] = {
        OURS: [anisotile.denoise],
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
    return found | {"BM3D, given σ": [partial(bm3d, sigma_psd=sigma)]}


def medpy_settings(sigma: float) -> Iterator[Denoiser]:
    for option, kappa, steps in product((1, 2, 3), (0.5, 0.75, 1, 1.5, 2, 3), (3, 4, 6, 8, 12, 16, 24)):
        yield partial(anisotropic_diffusion, niter=steps, kappa=kappa * sigma, gamma=0.2, option=option)


def psnr(truths: list[Pixels], results: list[Pixels]) -> float:
    pairs = zip(truths, results, strict=True)
    return float(np.mean([peak_signal_noise_ratio(a, b.astype(a.dtype), data_range=255) for a, b in pairs]))


def ssim(truths: list[Pixels], results: list[Pixels]) -> float:
    pairs = zip(truths, results, strict=True)
    return float(np.mean([structural_similarity(a, b.astype(a.dtype), data_range=255) for a, b in pairs]))


def shot_noise(report: Report, images: list[Pixels], random: np.random.Generator) -> None:
    for peak in (5, 30):
        gain, black, read = 255 / peak, 100, 128 / peak
        truths = [image + black for image in images]
        noisy = [
            (gain * random.poisson(image / gain) + random.normal(black, read, image.shape)).astype(np.float32)
            for image in images
        ]
        true = {"noise": {"model": "poisson", "gain": gain, "offset": read**2 - gain * black}}
        ours = psnr(truths, [anisotile.denoise(one) for one in noisy])
        told = psnr(truths, [anisotile.diffuse(one, "tensor", config=true) for one in noisy])
        what = f"shot noise, {peak} photons at white: loss from measuring gain and offset"
        report.row(what, told - ours, "dB", at_most=0.3, detail=f"{ours:.2f} against {told:.2f} dB")


def volume(report: Report, random: np.random.Generator) -> None:
    """Tubes and spots, as a microscope blurs them."""
    first, second = (ndimage.gaussian_filter(random.normal(size=(48, 128, 128)), 6) for _ in range(2))
    tubes = np.hypot(first / first.std(), second / second.std()) < 0.3
    truth = ndimage.gaussian_filter(30 + 200.0 * tubes + 3000 * (random.random(tubes.shape) < 2e-4), 1.2)
    noisy = (truth + random.normal(0, 25, truth.shape)).astype(np.float32)
    whole, planes = (psnr([truth], [anisotile.denoise(noisy, axes=axes)]) for axes in ("ZYX", "QYX"))
    detail = f"{whole:.2f} against {planes:.2f} dB"
    report.row("a synthetic stack: 3-D over plane by plane", whole - planes, "dB", at_least=1, detail=detail)


def spots(report: Report, random: np.random.Generator) -> None:
    y, x = np.mgrid[:512, :512] % 32 - 16
    radius = np.hypot(y, x)
    for height in (2, 5, 20):
        truth = height * np.exp(-0.5 * (radius / 1.5) ** 2)
        result = anisotile.denoise((truth + random.normal(size=truth.shape)).astype(np.float32))
        kept, peak = (100 * result[near].sum() / truth[near].sum() for near in (radius <= 4.5, radius == 0))
        what = f"a 1.5 px spot, {height} σ high: intensity kept within 4.5 px"
        report.row(what, kept, "%", at_least=90 if height >= 5 else None, detail=f"its peak keeps {peak:.0f} %")
