"""Scaling with workers, a terapixel image, and what a tile costs the scheduler."""

import shutil
import time
from pathlib import Path
from typing import Any
from unittest import mock

import zarr
from distributed import LocalCluster

import anisotile
from benchmarks.harness import Report, best_seconds
from benchmarks.workloads import CHUNK, command, noisy_zarr, rational, scratch, side_of

COMPUTE_BOUND = {"method": "tensor", "conductance": {"k": 15}, "schedule": {"iterations": 20}}


def run(report: Report) -> None:
    report.heading("Workers and clusters")
    with scratch() as folder:
        source = noisy_zarr(folder / "in.zarr", (side_of(0.067),) * 2)
        for what, seconds in (("threads", _on_threads), ("a cluster", _on_cluster)):
            slow, fast = (seconds(workers, source, folder) for workers in (1, 2))
            detail = f"{slow:.1f} s, {fast:.1f} s"
            report.row(f"two workers against one, with {what}", slow / fast, at_least=1.7, detail=detail)
        with _cluster(2, folder) as two:
            _scheduler_cost(report, folder, two, fast)
            _terapixel(report, folder, two)


def _on_threads(workers: int, source: Path, folder: Path) -> float:
    return best_seconds(lambda: _run(source, folder, COMPUTE_BOUND, {"workers": workers}), repeats=2)[0]


def _on_cluster(workers: int, source: Path, folder: Path) -> float:
    # One cluster at a time: an idle one would take its share of a core from the two-worker run alone.
    with _cluster(workers, folder) as cluster:
        execution = {"scheduler": cluster.scheduler_address}
        return best_seconds(lambda: _run(source, folder, COMPUTE_BOUND, execution), repeats=2)[0]


def _cluster(workers: int, folder: Path) -> LocalCluster:
    """Its scheduler runs in this process."""
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit="2GB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=str(folder),
    )


def _run(source: Path, folder: Path, config: dict[str, Any], execution: dict[str, Any]) -> dict[str, Any]:
    summary = anisotile.run(source, folder / "out.zarr", config | {"execution": execution})
    shutil.rmtree(folder / "out.zarr")
    return summary


def _scheduler_cost(report: Report, folder: Path, cluster: LocalCluster, compute_bound_seconds: float) -> None:
    """The CPU time of client and scheduler, less what they use when idle, with one tile to a task."""
    source = noisy_zarr(folder / "tiny-tiles.zarr", (1024, 1024))
    config, execution = rational(1, tiling={"tile": 32}), {"scheduler": cluster.scheduler_address}
    _run(source, folder, rational(1), execution)
    start = time.process_time()
    time.sleep(2)
    idle = (time.process_time() - start) / 2
    with mock.patch("anisotile.plan.files._MOST_TILES", 1):
        start = time.process_time()
        summary = _run(source, folder, config, execution)
    each = (time.process_time() - start - idle * summary["seconds"]) / summary["tiles_computed"]
    report.row("scheduler and client CPU for a tile", each * 1e3, "ms", detail="each tile a task of its own")
    tile_seconds = 2 * compute_bound_seconds * 2048**2 / side_of(0.067) ** 2
    detail = f"a 2048² tile of 20 tensor steps takes {tile_seconds:.2f} s"
    report.row("cores that one scheduler can feed", tile_seconds / each, "cores", detail=detail)


def _terapixel(report: Report, folder: Path, cluster: LocalCluster) -> None:
    source, output = folder / "tera.zarr", folder / "tera-out.zarr"
    zarr.create_array(source, shape=(10**6, 10**6), chunks=(CHUNK, CHUNK), dtype="uint16")
    plan = command(folder, COMPUTE_BOUND, "plan", source)
    report.row("terapixel: `plan`", plan.seconds, "s", at_most=10, detail=f"{plan.answer['tiles']:,} tiles")

    def a_tile_is_finished() -> bool:
        return any(log.stat().st_size for log in Path(f"{output}.anisotile-work").glob("*/journal.log/1"))

    arguments = ("run", source, output, "--scheduler", cluster.scheduler_address)
    first = command(folder, COMPUTE_BOUND, *arguments, until=a_tile_is_finished)
    report.row("terapixel: first tile finished", first.seconds, "s", at_most=30)
    end = time.monotonic() + 15
    peak = command(folder, COMPUTE_BOUND, *arguments, until=lambda: time.monotonic() > end).peak_bytes
    report.row(
        "terapixel: the client's memory",
        max(peak, first.peak_bytes) / 1e6,
        "MB",
        at_most=1000,
        detail="resumed, for 15 s",
    )
