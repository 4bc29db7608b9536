"""The time that `plan` gives, beside the CPU time of the run on one worker."""

import logging
import time
from pathlib import Path

import numpy as np
import tifffile

import anisotile
from anisotile.api.files import plan_file
from anisotile.config import load
from anisotile.runs.planning import START_SECONDS
from benchmarks.harness import Report
from benchmarks.workloads import scratch

#: The shape and axes of each image, and whether each of its planes is a file.
IMAGES = {
    "a plane of 3000²": ((3000, 3000), "YX", False),
    "a volume of 64 × 384 × 384": ((64, 384, 384), "ZYX", False),
    "a stack of 32 files of 512²": ((32, 512, 512), "TYX", True),
    "a volume of 128 × 640 × 640, in 700 MB": ((128, 640, 640), "ZYX", False),
    "2,000 planes of 32²": ((2000, 32, 32), "TYX", False),
}


def run(report: Report) -> None:
    report.heading("The time in `plan` over the CPU time of the run: one worker, to a zarr, without the start")
    logging.getLogger("anisotile").setLevel(logging.ERROR)
    for name, (shape, axes, as_files) in IMAGES.items():
        with scratch() as folder:
            source, small = (_stored(folder / stem, own, as_files) for stem, own in _with_a_small_one(shape))
            for preset in ("denoise", "denoise-tensor"):
                config = load(preset, ["image.stack=T" if as_files else f"image.axes={axes}", "execution.workers=1"])
                config = load(config.plain(), ["execution.memory=700MB"] * name.endswith("MB"))
                anisotile.run(small, folder / f"warm-{preset}.zarr", config.plain())
                planned = plan_file(source, config, None)["seconds"] - START_SECONDS
                start = time.process_time()
                anisotile.run(source, folder / f"{preset}.zarr", config.plain())
                spent = time.process_time() - start
                detail = f"{planned:.1f} s against {spent:.1f} s"
                report.row(f"{name}, `{preset}`", planned / spent, at_least=0.67, at_most=1.5, detail=detail)


def _with_a_small_one(shape: tuple[int, ...]) -> list[tuple[str, tuple[int, ...]]]:
    """The small one loads the kernels."""
    return [("large", shape), ("small", (*[3] * (len(shape) - 2), 40, 40))]


def _stored(stem: Path, shape: tuple[int, ...], as_files: bool) -> str:
    pixels = np.random.default_rng(0).poisson(200, shape).astype(np.uint16)
    if not as_files:
        np.save(stem, pixels)
        return f"{stem}.npy"
    stem.mkdir()
    for number, plane in enumerate(pixels):
        tifffile.imwrite(stem / f"{number}.tif", plane, compression="zlib")
    return str(stem)
