"""The speed of trained diffusion on one worker: beside tensor diffusion, and beside the core's arithmetic peak."""

from functools import partial

import numpy as np
from skimage import data, restoration

import anisotile
from anisotile.kernels.simd.jit import simd_kernel
from anisotile.kernels.simd.pointers import first
from anisotile.kernels.simd.vectors import Array, register_length
from anisotile.kernels.trained.products import add, add_times, load_run, store_run
from anisotile.kernels.trained.weights import load_levels, multiply_adds
from benchmarks.harness import Report, best_seconds

SIGMA = 25
_ROUNDS = 100_000_000


@simd_kernel
def _only_multiply_add(numbers: Array, rounds: int) -> int:
    """Twelve independent chains of fused multiply-adds in registers. Returns how many it did."""
    line = first(numbers)
    a, b, c, d, x = load_run(line, 0), load_run(line, 1), load_run(line, 2), load_run(line, 3), load_run(line, 4)
    for _ in range(rounds):
        a, b, c, d = add_times(a, x, x), add_times(b, x, x), add_times(c, x, x), add_times(d, x, x)
    store_run(line, 0, add(add(a, b), add(c, d)))
    return 12 * register_length(line) * rounds


def run(report: Report) -> None:
    rng = np.random.default_rng(0)
    truth = np.tile(data.camera(), (4, 4)).astype(np.float32)
    image = rng.normal(truth, SIGMA).astype(np.float32)
    volume = rng.normal(truth[:256, :256] * np.linspace(0.5, 1, 128)[:, None, None], SIGMA).astype(np.float32)
    report.heading("Trained diffusion, float32, one worker")
    for title, pixels, most in (
        ("2048²", image, 2.5),
        ("2048² with shot noise", 4 * rng.poisson(truth / 4).astype(np.float32), 2.5),
        ("128×256×256", volume, 1),
    ):
        presets = (partial(anisotile.diffuse, pixels, config=name, workers=1) for name in ("denoise", "denoise-tensor"))
        ours, theirs = best_seconds(*presets, repeats=4)
        detail = f"{ours:.2f} s against {theirs:.2f} s"
        report.row(f"`denoise`, {title}, in the time of `denoise-tensor`", ours / theirs, at_most=most, detail=detail)

    for title, pixels in (("2048²", image), ("128×256×256", volume)):
        older = {"method": {"name": "trained", "weights": "general-1"}, "noise": {"model": "auto"}}
        ours, theirs = best_seconds(
            *(partial(anisotile.diffuse, pixels, config=own, workers=1) for own in ("denoise", older)), repeats=4
        )
        detail = f"{ours:.2f} s against {theirs:.2f} s"
        report.row(
            f"`denoise`, {title}, in the time of `general-1` with no profile",
            ours / theirs,
            at_most=1.05,
            detail=detail,
        )

    peak = partial(_only_multiply_add, np.zeros(64, np.float32), _ROUNDS)
    for title, pixels in (("2048²", image), ("128×256×256", volume)):
        told = partial(
            anisotile.diffuse,
            pixels,
            config={"method": {"name": "trained", "weights": "general-2"}, "noise": {"sigma": SIGMA}},
            workers=1,
        )
        ours, fastest = best_seconds(told, peak, repeats=4)
        rate, most = multiply_adds(load_levels("general-2", pixels.ndim)) * pixels.size / ours, peak() / fastest
        detail = f"{rate / 1e9:.1f} of {most / 1e9:.1f} billion a second; {ours / pixels.size * 1e9:.0f} ns a pixel"
        report.row(f"share of the multiply-add peak, {title}", 100 * rate / most, "%", at_least=50, detail=detail)

    beside_peers(report, image, volume)


def beside_peers(report: Report, image: Array, volume: Array) -> None:
    """Measuring the noise takes the same time for any image, so a larger one shows the pace of a long job."""
    options = {"patch_size": 5, "patch_distance": 6, "h": 0.8 * SIGMA, "sigma": SIGMA, "fast_mode": True}
    targets = {"denoise": 7, "denoise-fast": 15}
    for title, pixels in (("2048²", image), ("4096²", np.tile(image, (2, 2)))):
        runs = [partial(anisotile.diffuse, pixels, config=name, workers=1) for name in targets]
        *ours, theirs = best_seconds(*runs, partial(restoration.denoise_nl_means, pixels, **options), repeats=2)
        for (name, target), seconds in zip(targets.items(), ours, strict=True):
            what, detail = f"`{name}`, {title}, against fast non-local means", f"{seconds:.2f} s against {theirs:.2f} s"
            report.row(what, theirs / seconds, at_least=target, detail=detail)
    for title, pixels in (("128×256×256", volume), ("128×512×512", np.tile(volume, (1, 2, 2)))):
        full, fast = best_seconds(*(partial(anisotile.diffuse, pixels, config=name, workers=1) for name in targets))
        detail = f"{fast:.2f} s against {full:.2f} s"
        report.row(f"`denoise-fast`, {title}, against `denoise`", full / fast, at_least=2, detail=detail)
