"""Large noisy images, and runs of the real command with their memory watched.

ANISOTILE_BENCHMARK_SCALE=0.1 makes every image a tenth of its size, for a quick look.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import zarr
from numpy.typing import NDArray

SCALE = float(os.environ.get("ANISOTILE_BENCHMARK_SCALE", "1"))
CHUNK = 1024
#: What anisotile writes to a plain zarr.
CODEC = zarr.codecs.BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="anisotile-benchmark-") as folder:
        yield Path(folder)


def side_of(gigapixels: float) -> int:
    return round(math.sqrt(gigapixels * 1e9 * SCALE))


def noisy(shape: tuple[int, ...]) -> NDArray[np.uint16]:
    """Bright blocks under camera noise."""
    blocks = sum(np.indices(shape, sparse=True)[axis] // 97 for axis in range(len(shape))) % 3
    noise = np.random.default_rng(0).standard_normal(shape, np.float32)
    return (1000 + 600 * blocks + 100 * noise).astype(np.uint16)


def noisy_zarr(path: Path, shape: tuple[int, ...]) -> Path:
    """Every chunk holds the same pixels, which makes it quick to write and no quicker to read."""
    chunks = (CHUNK, CHUNK) if len(shape) == 2 else (32, 256, 256)
    names = ["z", "y", "x"][-len(shape) :]
    array = zarr.create_array(
        path, shape=shape, chunks=chunks, dtype="uint16", compressors=CODEC, dimension_names=names
    )
    array[tuple(map(slice, chunks))] = noisy(chunks)[tuple(map(slice, shape))]
    content = path.joinpath("c", *"0" * len(shape)).read_bytes()
    for index in np.ndindex(array.cdata_shape):
        file = path.joinpath("c", *map(str, index))
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    return path


def rational(steps: int, **more: Any) -> dict[str, Any]:
    return {
        "method": "perona-malik",
        "conductance": {"function": "rational", "k": 150},
        "schedule": {"iterations": steps, "dt": 0.125},
        **more,
    }


@dataclass
class Outcome:
    #: What `--json` printed, if the command ran to its end.
    answer: Any
    seconds: float
    #: Of all its processes together.
    peak_bytes: int


def command(
    folder: Path,
    config: dict[str, Any],
    *arguments: object,
    cold: bool = False,
    until: Callable[[], bool] = lambda: False,
) -> Outcome:
    """Run `anisotile ARGUMENTS -c CONFIG --json`. A `cold` run has to compile its kernels."""
    (folder / "job.yaml").write_text(json.dumps(config))
    line = [sys.executable, "-m", "anisotile", *map(str, arguments), "-c", str(folder / "job.yaml"), "--json"]
    peaks: dict[int, int] = {}
    with scratch() as cache, open(cache / "out", "w+") as out, open(cache / "err", "w+") as err:
        env = os.environ | ({"NUMBA_CACHE_DIR": str(cache)} if cold else {})
        start, stopped = time.perf_counter(), False
        with psutil.Popen(line, stdout=out, stderr=err, env=env) as process:
            while process.poll() is None and not stopped:
                with suppress(psutil.Error, OSError):
                    for member in (process, *process.children(recursive=True)):
                        peaks[member.pid] = max(peaks.get(member.pid, 0), _peak_bytes(member))
                stopped = until()
                with suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                    process.wait(0.05)
            seconds = time.perf_counter() - start
            if stopped:
                process.terminate()
        if process.returncode and not stopped:
            raise RuntimeError((cache / "err").read_text())
        return Outcome(None if stopped else json.loads((cache / "out").read_text()), seconds, sum(peaks.values()))


def _peak_bytes(process: psutil.Process) -> int:
    """Linux keeps a high-water mark, so there no peak falls between two looks."""
    with suppress(FileNotFoundError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return process.memory_info().rss
