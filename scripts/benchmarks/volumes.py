"""What tiling costs the default method: a large volume and a large plane, and the graph of a lazy volume."""

import math
import os
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np

import anisotile
from benchmarks.harness import Report
from benchmarks.workloads import SCALE, command, noisy, noisy_zarr, scratch

BUDGET_MB = 1500


def run(report: Report) -> None:
    report.heading("`denoise` from zarr to zarr on two workers: CPU time for a pixel, over that of an array in memory")
    with scratch() as folder:
        _volume(report, folder)
        _plane(report, folder)
    report.heading("The lazy result for a dask array of 2000 × 8000 × 8000, in chunks of 64 × 256 × 256")
    _lazy(report)


def _cpu_seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def _volume(report: Report, folder: Path) -> None:
    shape, config = (288, *[round(1152 * SCALE**0.5)] * 2), anisotile.load_config("denoise")
    source, flags = noisy_zarr(folder / "volume.zarr", shape), ["--workers", 2, "--memory", f"{BUDGET_MB}MB"]
    plan, peaks = command(folder, config, "plan", source, *flags).answer, []

    def whole_command() -> float:
        start = os.times()
        peaks.append(command(folder, config, "run", source, folder / "volume-out.zarr", *flags).peak_bytes)
        end = os.times()
        return end.children_user + end.children_system - start.children_user - start.children_system

    _compare(report, whole_command, shape, (96, 384, 384), 1.4)
    detail = f"the plan's; tiles of {_product(plan['tile'])}, {plan['tiles_per_batch']} in a batch"
    limit = round(plan["memory_bytes"] / 1e6)
    report.row(f"its memory, with `--memory {BUDGET_MB}MB`", peaks[0] / 1e6, "MB", at_most=limit, detail=detail)


def _plane(report: Report, folder: Path) -> None:
    shape, config = (round(12_288 * SCALE**0.5),) * 2, anisotile.load_config("denoise", ["execution.workers=2"])
    source = noisy_zarr(folder / "plane.zarr", shape)
    anisotile.run(source, folder / "warm.zarr", config, roi=(0, 0, 64, 4096))
    tiled = partial(_cpu_seconds, lambda: anisotile.run(source, folder / "plane-out.zarr", config))
    _compare(report, tiled, shape, (4096, 4096), 1.05)


def _compare(
    report: Report, tiled: Callable[[], float], shape: tuple[int, ...], small: tuple[int, ...], target: float
) -> None:
    array = noisy(small)
    anisotile.denoise(array[..., :50, :50])
    in_memory = partial(_cpu_seconds, lambda: anisotile.denoise(array, workers=1))
    # The machine's speed drifts, so the array is timed before the run and after it.
    before, spent, after = [in_memory(), in_memory()], tiled(), [in_memory(), in_memory()]
    ours, plain = 1e9 * spent / math.prod(shape), 1e9 * statistics.median(before + after) / array.size
    detail = f"{ours:.0f} ns, {plain:.0f} ns"
    report.row(f"{_product(shape)}, over {_product(small)}", ours / plain, at_most=target, detail=detail)


def _lazy(report: Report) -> None:
    chunk = noisy((64, 256, 256))
    ones = da.ones((2000, 8000, 8000), dtype=chunk.dtype, chunks=chunk.shape)
    array = ones.map_blocks(lambda block: chunk[tuple(map(slice, block.shape))], meta=chunk)
    given = {"method": {"name": "trained", "weights": "general-2"}, "noise": {"model": "gaussian", "sigma": 100}}
    builders = [
        partial(array.map_overlap, np.copy, depth=(16, 50, 57), boundary="none", meta=chunk),
        partial(anisotile.denoise, array),
        partial(anisotile.diffuse, array, config=given),
    ]
    seconds = [[_cpu_seconds(build) for build in builders] for _ in range(5)]
    plain, measuring, told = np.min(seconds, axis=0)
    detail = f"{measuring:.2f} s with measuring the noise, {plain:.2f} s"
    report.row("building it, over plain `map_overlap`", measuring / plain, at_most=1.5, detail=detail)
    report.row("the same with the noise given", told / plain, at_most=1.5, detail=f"{told:.3f} s")
    # dask writes a graph out when some of it is first computed.
    theirs, ours = (_first_block(build) for build in builders[:2])
    detail = f"{ours[0]:.1f} s, {theirs[0]:.1f} s"
    report.row("building it and one block's graph, over the same", ours[0] / theirs[0], at_most=1.5, detail=detail)
    added = [count - len(array.dask) for _, count in (ours, theirs)]
    detail = f"{added[0]:,}, {added[1]:,}"
    report.row("the tasks that it adds, over those", added[0] / added[1], at_most=0.25, detail=detail)


def _first_block(build: Callable[[], da.Array]) -> tuple[float, int]:
    """The time until a block is ready to be computed, and the number of tasks of the whole array."""
    start = time.process_time()
    array = build()
    da.optimize(array.dask, [(array.name, 0, 0, 0)])
    return time.process_time() - start, len(array.dask)


def _product(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))
