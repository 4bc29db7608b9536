"""What `denoise-fast` loses to `denoise`, and the quality and time of both beside BM3D, BM4D and non-local means."""

import importlib
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from skimage.restoration import denoise_nl_means

import anisotile
from benchmarks import noises, samples
from benchmarks.harness import Report
from benchmarks.instruments import loss_to_denoise
from benchmarks.noises import Pixels
from benchmarks.quality import psnr

SIGMA = 25
PRESETS = ("denoise", "denoise-fast")


def run(report: Report) -> None:
    report.heading("What `denoise-fast` loses to `denoise`")
    loss_to_denoise(report, "denoise-fast", at_most=0.2)
    if images := samples.images("set12/*.png"):
        set12(report, images)
        tiles = [images[number % len(images)] for number in range(64)]
        table(np.block([tiles[row : row + 8] for row in range(0, 64, 8)]), "bm3d")
    random = np.random.default_rng(1)
    table(255 * np.concatenate([make(random, (64, 160, 80)) for make in (noises.cells, noises.filaments)], 2), "bm4d")


def set12(report: Report, images: list[Pixels]) -> None:
    random = np.random.default_rng(0)
    for sigma in (15, 25, 50):
        noisy = [(image + random.normal(0, sigma, image.shape)).astype(np.float32) for image in images]
        full, fast = (psnr(images, [anisotile.diffuse(one, config=preset) for one in noisy]) for preset in PRESETS)
        report.row(f"Set12, σ {sigma}", full - fast, "dB", at_most=0.4, detail=f"{fast:.2f} against {full:.2f} dB")


def table(truth: Pixels, block_matching: str) -> None:
    """In CPU time, since BM3D and BM4D use every core."""
    noisy = np.random.default_rng(2).normal(truth, SIGMA).astype(np.float32)
    patch, distance = (5, 6) if truth.ndim == 2 else (3, 3)
    contenders: dict[str, Callable[[Pixels], Pixels]] = {
        f"`{name}`": partial(anisotile.diffuse, axes="ZYX"[-truth.ndim :], config=name, workers=1) for name in PRESETS
    }
    for ours in contenders.values():
        ours(noisy)  # Compiles.
    contenders[f"fast non-local means (patch {patch}, distance {distance})"] = partial(
        denoise_nl_means, patch_size=patch, patch_distance=distance, h=0.6 * SIGMA, sigma=SIGMA
    )
    try:
        # Their licence is for non-commercial use, so they are not among the locked packages.
        peer = getattr(importlib.import_module(block_matching), block_matching)
        contenders[block_matching.upper()] = partial(peer, sigma_psd=SIGMA)
    except (ImportError, OSError):
        print(f"\nSkipped: {block_matching} is not installed.")
    size = " × ".join(map(str, truth.shape))
    print(f"\n### {size}, σ {SIGMA}\n\n| | PSNR in dB | CPU time in s | ns a pixel |\n|---|---|---|---|")
    for name, denoiser in contenders.items():
        start = time.process_time()
        result = denoiser(noisy)
        seconds = time.process_time() - start
        print(f"| {name} | {psnr([truth], [result]):.2f} | {seconds:.3g} | {seconds / truth.size * 1e9:,.0f} |")
