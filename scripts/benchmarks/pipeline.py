"""From file to file, beside a plain dask copy and beside map_overlap round MedPy."""

import itertools
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from medpy.filter.smoothing import anisotropic_diffusion

import anisotile
from benchmarks.harness import Report, best_seconds
from benchmarks.workloads import CHUNK, CODEC, noisy, noisy_zarr, rational, scratch, side_of

Contender = Callable[[Path], object]


def run(report: Report) -> None:
    report.heading("From zarr to zarr: uint16, blosc-lz4, all cores")
    with scratch() as folder:
        large = noisy_zarr(folder / "large.zarr", (side_of(1),) * 2)
        small = noisy_zarr(folder / "small.zarr", (side_of(0.1),) * 2)
        pixels = noisy((side_of(0.1),) * 2).astype(np.float32)
        anisotile.run(small, folder / "warm.zarr", rational(40))

        def ours(source: Path, steps: int) -> Contender:
            return lambda output: anisotile.run(source, output, rational(steps))

        copy, short, long, tenth = _writing_seconds(
            folder, lambda output: _store(da.from_zarr(large), output), ours(large, 8), ours(large, 40), ours(small, 40)
        )
        in_memory = 10 * best_seconds(lambda: anisotile.diffuse(pixels, config=rational(40)))[0]
        (by_hand,) = _writing_seconds(folder, lambda output: _medpy(small, output), repeats=1)

    report.row("1 Gpx, 8 steps, against a dask copy", short / copy, at_most=1.5, detail=f"{short:.1f} s, {copy:.1f} s")
    report.row(
        "1 Gpx, 40 steps, against that copy plus `diffuse` in memory",
        long / (copy + in_memory),
        at_most=1,
        detail=f"{long:.1f} s, {copy:.1f} s + {in_memory:.1f} s",
    )
    report.row(
        "0.1 Gpx, 40 steps, speed against `map_overlap` round MedPy",
        by_hand / tenth,
        at_least=10,
        detail=f"{tenth:.2f} s, {by_hand:.1f} s",
    )
    report.row("time for 10× the pixels", long / tenth, at_most=11, detail=f"{long:.1f} s, {tenth:.2f} s")


def _writing_seconds(folder: Path, *contenders: Contender, repeats: int = 3) -> list[float]:
    """The best time of each, taking turns. Deleting the output is not timed."""
    best = [float("inf")] * len(contenders)
    for _, (number, contender) in itertools.product(range(repeats), enumerate(contenders)):
        start = time.perf_counter()
        contender(folder / "out.zarr")
        best[number] = min(best[number], time.perf_counter() - start)
        shutil.rmtree(folder / "out.zarr")
    return best


def _store(array: da.Array, output: Path) -> None:
    target = zarr.create_array(output, shape=array.shape, chunks=(CHUNK, CHUNK), dtype=array.dtype, compressors=CODEC)
    da.store(array.rechunk(CHUNK), target, lock=False)


def _medpy(source: Path, output: Path) -> None:
    def denoise(block: np.ndarray) -> np.ndarray:
        return np.rint(anisotropic_diffusion(block, niter=40, kappa=150, gamma=0.125, option=2)).astype(np.uint16)

    _store(da.from_zarr(source).map_overlap(denoise, depth=40, boundary="none", dtype=np.uint16), output)
