"""The 8-step run with our own chunk code, beside the same run through zarr-python and through zarrs.

Our code is worth keeping only while it saves 15 % over zarr-python. zarrs has no target, since a run could not use it:
it does not replace a chunk atomically, or report one that is lost.
"""

import functools
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.buffer.cpu import NDBuffer
from zarr.storage import LocalStore, StorePath

import anisotile
from anisotile.formats.chunks.array import ZarrArray
from anisotile.images.base import Region
from anisotile.images.grid import ReadTarget
from anisotile.storage.checksums import stored_checksum
from anisotile.storage.location import Location
from benchmarks.harness import Report
from benchmarks.workloads import CODEC, noisy, rational, scratch, side_of

PIPELINES = {"zarr-python": {}, "zarrs": {"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}}
#: The input's chunks and shards, and the output's name and settings.
STORAGE: dict[str, tuple[dict[str, Any], str, dict[str, Any]]] = {
    "chunks of 1024²": ({"chunks": (1024, 1024)}, "out.zarr", {}),
    "chunks of 256²": ({"chunks": (256, 256)}, "out.zarr", {}),
    "shards": ({"chunks": (512, 512), "shards": (2048, 2048)}, "out.ome.zarr", {"ngff": "0.5", "pyramid": False}),
}
REPEATS = 5


def run(report: Report) -> None:
    side = side_of(0.1)
    report.heading(f"What our chunk code saves: {side**2 / 1e9:.2g} Gpx zarr to zarr, 8 steps, all cores")
    for name, (storage, output, write) in STORAGE.items():
        times: dict[str, list[tuple[float, float]]] = {contender: [] for contender in ("ours", *PIPELINES)}
        with scratch() as folder:
            source = folder / "in.zarr"
            zarr.create_array(source, data=noisy((side, side)), compressors=CODEC, **storage)
            for contender in list(times) * REPEATS:
                with nullcontext() if contender == "ours" else _through_the_library(contender):
                    times[contender].append(_seconds(source, folder / output, write))
        wall, cpu = np.min(times["ours"], axis=0)
        for peer in PIPELINES:
            their_wall, their_cpu = np.min(times[peer], axis=0)
            report.row(
                f"CPU time saved over {peer}, {name}",
                100 * (1 - cpu / their_cpu),
                "%",
                at_least=15 if peer == "zarr-python" else None,
                detail=f"{cpu:.2f} s against {their_cpu:.2f} s; elapsed, {wall:.2f} s against {their_wall:.2f} s",
            )


def _seconds(source: Path, output: Path, write: dict[str, Any]) -> tuple[float, float]:
    """The elapsed time and the CPU time of a run."""
    wall, cpu = time.perf_counter(), time.process_time()
    anisotile.run(source, output, rational(8, write=write))
    seconds = time.perf_counter() - wall, time.process_time() - cpu
    shutil.rmtree(output)
    return seconds


@contextmanager
def _through_the_library(peer: str) -> Iterator[None]:
    """Have zarr-python read and write for `ZarrArray`, with its quickest settings and no checks."""
    written: dict[Location, int] = {}

    @functools.cache
    def opened(own: ZarrArray) -> zarr.Array:
        return zarr.Array.from_dict(StorePath(LocalStore(own.folder.path)), own.document)

    def fill(own: ZarrArray, targets: Sequence[ReadTarget]) -> None:
        for result, region in targets:
            opened(own).get_basic_selection(region, out=NDBuffer.from_numpy_array(result))

    def write(own: ZarrArray, region: Region, pixels: NDArray[Any], _staging: object) -> dict[Location, int]:
        opened(own)[region] = pixels
        # The peer is spared the checksums. Their upper half is the size.
        sizes = {file: file.size << 32 for file in (own.folder / key for key in own.keys(region))}
        written.update(sizes)
        return sizes

    with (
        zarr.config.set({"array.write_empty_chunks": True, **PIPELINES[peer]}),
        mock.patch.multiple(ZarrArray, fill=fill, write=write),
        mock.patch("anisotile.tiles.checks.stored_checksum", lambda file: written.get(file) or stored_checksum(file)),
    ):
        yield
