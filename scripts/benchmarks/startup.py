"""How long a user waits for a small job, from the shell's prompt to the next."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from anisotile.methods import METHODS
from benchmarks.harness import Report, best_seconds


def run(report: Report) -> None:
    report.heading("Waiting times")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        random = np.random.default_rng(0)
        tile = random.poisson(np.add.outer(np.arange(512), np.arange(512)) % 97 + 20).astype(np.uint16)
        tifffile.imwrite(folder / "small.tif", tile)

        def seconds(*arguments: str, repeats: int = 3, **environment: str) -> float:
            command = [sys.executable, *arguments]
            call = partial(
                subprocess.run, command, check=True, capture_output=True, cwd=folder, env=os.environ | environment
            )
            return best_seconds(call, repeats=repeats)[0]

        imports = seconds("-c", "import numba, dask.array, tifffile")
        peer = f"importing numba, dask.array and tifffile takes {imports:.2f} s"
        report.row("`--help`", seconds("-m", "anisotile", "--help"), "s")
        small = ("-m", "anisotile", "run", "small.tif", "out.tif", "--overwrite")
        times = {}
        for method in METHODS:
            # A finished output would be left alone, so each repeat starts without one.
            times[method] = min(
                (folder / "out.tif").unlink(missing_ok=True) or seconds(*small, "--set", f"method={method}", repeats=1)
                for _ in range(3)
            )
        slowest = max(times, key=times.__getitem__)
        detail = f"{slowest}; {times[slowest] / imports:.1f}× the imports: {peer}"
        report.row("a 512² TIFF, the slowest method, warm cache", times[slowest], "s", at_most=3, detail=detail)
        cold = seconds(*small, repeats=1, NUMBA_CACHE_DIR=str(folder / "cache"))
        report.row("the same with `denoise`, the first time", cold, "s", detail="it compiles its kernel")
        side = 64 * 512
        tifffile.imwrite(
            folder / "big.tif", (tile for _ in range(64 * 64)), shape=(side, side), dtype=tile.dtype, tile=tile.shape
        )
        preview = seconds("-m", "anisotile", "preview", "big.tif", "look.png")
        detail = f"{preview / imports:.1f}× the imports"
        report.row("`preview` of a 1 Gpx tiled TIFF", preview, "s", at_most=5, detail=detail)
