"""From file to file, beside a plain dask copy and map_overlap round MedPy; and a slice of a lazy result."""

import itertools
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import zarr
from medpy.filter.smoothing import anisotropic_diffusion

import anisotile
from anisotile.images.base import Region
from anisotile.images.digests.table import ChunkSums
from benchmarks.harness import Report, best_seconds
from benchmarks.workloads import CHUNK, CODEC, command, noisy, noisy_zarr, rational, scratch, side_of

Contender = Callable[[Path], object]


def run(report: Report) -> None:
    report.heading("From zarr to zarr: uint16, blosc-lz4, all cores")
    with scratch() as folder:
        large = noisy_zarr(folder / "large.zarr", (side_of(1),) * 2)
        small = noisy_zarr(folder / "small.zarr", (side_of(0.1),) * 2)
        pixels = noisy((side_of(0.1),) * 2).astype(np.float32)
        batch = command(folder, rational(8), "plan", large).answer["tiles_per_batch"]
        anisotile.run(small, folder / "warm.zarr", rational(40))

        def ours(source: Path, steps: int) -> Contender:
            return lambda output: anisotile.run(source, output, rational(steps))

        copy, short, long, tenth = _writing_seconds(
            folder, lambda output: _store(da.from_zarr(large), output), ours(large, 8), ours(large, 40), ours(small, 40)
        )
        checked, bare = _writing_seconds(folder, ours(large, 8), _unchecked(ours(large, 8)), repeats=5)
        in_memory = 10 * best_seconds(lambda: anisotile.diffuse(pixels, config=rational(40)))[0]
        (by_hand,) = _writing_seconds(folder, lambda output: _medpy(small, output), repeats=1)

    report.row("1 Gpx, 8 steps, against a dask copy", short / copy, at_most=1.25, detail=f"{short:.1f} s, {copy:.1f} s")
    detail = f"{checked:.2f} s with them, {bare:.2f} s without"
    report.row("what checksums and digests add to that run", 100 * (checked / bare - 1), "%", at_most=10, detail=detail)
    report.row("tiles in a batch of that run", batch, "tiles", at_least=2)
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
    _lazy_slice(report)


def _unchecked(contender: Contender) -> Contender:
    """The same run, in which no pixel and no stored byte is summed."""

    def no_sums(chunks: ChunkSums, region: Region, pixels: object) -> np.ndarray:
        return sums_of(chunks, region, None)

    def unchecked(output: Path) -> None:
        with (
            mock.patch.object(ChunkSums, "of", no_sums),
            mock.patch("anisotile.tiles.phases.input_checksum", _no_crc),
            mock.patch("anisotile.storage.checksums.crc", _no_crc),
        ):
            contender(output)

    sums_of = ChunkSums.of
    return unchecked


def _no_crc(data: object, before: int = 0) -> int:
    """Unlike a mock, it does not keep what it is given."""
    return 0


def _lazy_slice(report: Report) -> None:
    chunk, read = noisy((512, 512)), []

    def source(block_id: tuple[int, ...] = ()) -> np.ndarray:
        read.append(block_id)
        return chunk

    array = da.map_blocks(source, chunks=((512,) * 100,) * 2, meta=chunk, name="source")
    result = anisotile.denoise(array)
    read.clear()
    result[:10, :10].compute()
    report.row("chunks that `denoise(x)[:10, :10]` computes from, of 10,000", len(read), "chunks", at_most=16)
    ours, plain = best_seconds(
        lambda: anisotile.denoise(array)[:10, :10].compute(),
        lambda: array.map_overlap(np.copy, depth=100, boundary="none", meta=chunk)[:10, :10].compute(),
    )
    detail = f"{ours:.2f} s with measuring and denoising, {plain:.2f} s"
    report.row("building and slicing that, against plain `map_overlap`", ours / plain, at_most=1.5, detail=detail)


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
