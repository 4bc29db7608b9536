"""What the layout of a TIFF costs, the client's share in writing one, and a real radar scene within a small budget."""

import itertools
import os
import time
from pathlib import Path
from typing import Any
from unittest import mock

import imagecodecs
import tifffile

import anisotile
from anisotile.formats.tiff.writing.writer import TiffWriter
from benchmarks.harness import Report
from benchmarks.workloads import CHUNK, command, noisy, noisy_zarr, rational, scratch, side_of

TILE = 512
SCENE = "sentinel1_grd_430mpx.tif"


def run(report: Report) -> None:
    report.heading("Files")
    side = side_of(1)
    with scratch() as folder:
        seconds = {}
        for layout in ("tiles", "strips"):
            source = _noisy_tiff(folder / f"{layout}.tif", side, layout == "tiles")
            outcome = command(folder, rational(8), "run", source, folder / f"{layout}.zarr", "--memory", "1GB")
            seconds[layout] = outcome.seconds
            source.unlink()
        report.row(
            f"{side**2 / 1e9:.2g} Gpx TIFF to zarr, 8 steps: one-row strips against tiles",
            seconds["strips"] / seconds["tiles"],
            at_most=2,
            detail=f"{seconds['strips']:.1f} s and {seconds['tiles']:.1f} s, deflate, `--memory 1GB`",
        )
    _assembly(report, side)
    if samples := os.environ.get("ANISOTILE_SAMPLES"):
        for suffix in (".tif", ".ome.zarr"):
            with scratch() as folder:
                arguments = "run", Path(samples) / SCENE, folder / f"out{suffix}", "--memory", "1GB"
                outcome = command(folder, rational(8), *arguments)
            what = f"peak memory, 430 Mpx Sentinel-1 scene to `{suffix}`, 8 steps, `--memory 1GB`"
            report.row(what, outcome.peak_bytes / 1e6, "MB", at_most=1000, detail=f"{outcome.seconds:.1f} s")


def _assembly(report: Report, side: int) -> None:
    """Assembly is the part of a run that a cluster cannot share."""
    finish, spent = TiffWriter.finish, []

    def timed(*arguments: Any) -> None:
        start = time.process_time()
        finish(*arguments)
        spent.append(time.process_time() - start)

    with scratch() as folder, mock.patch.object(TiffWriter, "finish", timed):
        anisotile.run(noisy_zarr(folder / "small.zarr", (CHUNK, CHUNK)), folder / "warm.tif", rational(8))
        source = noisy_zarr(folder / "in.zarr", (side, side))
        for name, what in (("out.tif", "deflate TIFF"), ("out.ome.tif", "deflate OME-TIFF with a pyramid")):
            start = time.process_time()
            anisotile.run(source, folder / name, rational(8))
            total = time.process_time() - start
            (folder / name).unlink()
            report.row(
                f"assembly's share of the CPU time, {side**2 / 1e9:.2g} Gpx zarr to {what}, 8 steps",
                100 * spent[-1] / total,
                "%",
                at_most=10,
                detail=f"{spent[-1]:.2f} s of {total:.1f} s",
            )


def _noisy_tiff(path: Path, side: int, tiled: bool) -> Path:
    """The same pixels in either layout. They repeat, so they are quick to write and no quicker to read."""
    block = noisy((TILE, TILE))
    rows = (row.take(range(side), mode="wrap") for row in block)
    segments = [imagecodecs.deflate_encode(part, 1) for part in ([block] if tiled else rows)]
    layout = {"tile": (TILE, TILE)} if tiled else {"rowsperstrip": 1}
    tifffile.imwrite(
        path, itertools.cycle(segments), shape=(side, side), dtype="uint16", compression="zlib", bigtiff=True, **layout
    )
    return path
