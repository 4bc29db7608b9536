"""Denoises the region in view on a thread of its own. A new request cancels the one before."""

import math
import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.config.schema import Config
from anisotile.images.base import Region
from anisotile.images.grid import blocks, replaced, shape_of, shifted
from anisotile.methods.base import grown, within
from anisotile.plan.passes import unmixed_unit
from anisotile.plan.regions import hull, spread
from anisotile.plugin.document import Document
from anisotile.plugin.lazy import Placement
from anisotile.resolve.job import Job
from anisotile.resolve.sampling.planes import read_values
from anisotile.runtime.resources import worker_count
from anisotile.storage.threads import in_order
from anisotile.tiles.arrays import compute_region
from anisotile.tiles.passes import BufferedImage

#: A view is cut down to its middle if it is wider than this, or if it and its halo have more than so many values.
MAX_SIDE, _MAX_VALUES = 2048, 2**27
#: The most that is computed between two chances to cancel, by the number of axes that diffuse together.
_TILE = {2: 600, 3: 300, 4: 150}
#: How often a slow view shows what it has so far.
_UPDATE_SECONDS = 1.0


@dataclass(frozen=True)
class PreviewRequest:
    document: Document
    config: Config
    #: What each layer has in view. They differ only in their channels.
    views: tuple[Placement, ...]


@dataclass(frozen=True)
class Measured:
    request: PreviewRequest
    findings: tuple[str, ...]
    notices: tuple[str, ...]


@dataclass(frozen=True)
class Denoised:
    request: PreviewRequest
    #: The request's views, or their middles.
    views: tuple[Placement, ...]
    #: For each view: what a run would write, and the input less that, with 0 for nodata.
    results: tuple[NDArray[Any], ...]
    removed: tuple[NDArray[Any], ...]
    #: Until it is, the tiles that are still to come hold the input.
    complete: bool


@dataclass(frozen=True)
class Failed:
    request: PreviewRequest
    error: Exception


Answer = Measured | Denoised | Failed


class LiveDenoiser:
    """`answer` is called on the denoiser's thread, which lives only while there is work."""

    def __init__(self, answer: Callable[[Answer], None]) -> None:
        self._answer = answer
        self._lock = threading.Lock()
        self._latest: PreviewRequest | None = None
        self._thread: threading.Thread | None = None

    def request(self, request: PreviewRequest | None) -> None:
        """None only cancels."""
        with self._lock:
            self._latest = request
            if request and self._thread is None:
                self._thread = threading.Thread(target=self._serve, name="anisotile-view", daemon=True)
                self._thread.start()

    def _serve(self) -> None:
        request = None
        while True:
            with self._lock:
                if self._latest is None or self._latest is request:
                    self._thread = None
                    return
                request = self._latest
            try:
                self._denoise(request)
            except Exception as error:
                self._answer(Failed(request, error))

    def _denoise(self, request: PreviewRequest) -> None:
        job, notices = request.document.job(request.config)
        self._answer(Measured(request, job.findings, tuple(notices)))
        if self._latest is not request:
            return
        views = _affordable(job, request.views)
        region = hull([view.region for view in views])
        image = BufferedImage(job.image, _window(job, region))
        before = read_values(image, region)
        with np.errstate(invalid="ignore"):
            after = image.read(region).astype(job.output_dtype)

        def show(complete: bool) -> None:
            removed = np.nan_to_num(before - after, posinf=0, neginf=0)
            cut = [[view.arranged(of[within(view.region, region)]).copy() for view in views] for of in (after, removed)]
            self._answer(Denoised(request, views, tuple(cut[0]), tuple(cut[1]), complete))

        due = time.monotonic() + _UPDATE_SECONDS
        with closing(result_tiles(replace(job, image=image), region)) as tiles:
            for tile, pixels in tiles:
                if self._latest is not request:
                    return
                after[within(tile, region)] = pixels
                if time.monotonic() > due:
                    show(complete=False)
                    due = time.monotonic() + _UPDATE_SECONDS
        show(complete=True)


def tiles_of(job: Job, region: Region) -> list[Region]:
    """Equal tiles that cover a region, from its middle outwards."""
    info, shape = job.image.info, shape_of(region)
    side = _TILE[len(info.spatial_axes)]
    size = [
        math.ceil(n / math.ceil(n / side)) if axis in info.spatial_axes else n if axis in info.channel_axes else 1
        for axis, n in enumerate(shape)
    ]

    def distance(tile: Region) -> float:
        return sum((tile[axis].start + tile[axis].stop - shape[axis]) ** 2 for axis in info.spatial_axes)

    return [shifted(tile, region) for tile in sorted(blocks(shape, size), key=distance)]


def result_tiles(job: Job, region: Region) -> Generator[tuple[Region, NDArray[Any]]]:
    """Each tile of a region, as a run would write it. Closing the iterator cancels the rest."""
    execution = job.config.execution
    serial = replace(
        job, config=job.config.model_copy(update={"execution": execution.model_copy(update={"workers": 1})})
    )
    yield from in_order(
        lambda tile: (tile, compute_region(serial, tile, job.output_dtype)),
        tiles_of(job, region),
        worker_count(execution),
    )


def _window(job: Job, region: Region) -> Region:
    """All that the region's result depends on."""
    info = job.image.info
    together = {axis: slice(0, size) for axis, size in enumerate(unmixed_unit(job.program, info)) if size > 1}
    halo = spread(job.program.halo(range(job.program.steps)), info)
    return grown(replaced(region, together), halo, info.whole)


def _affordable(job: Job, views: tuple[Placement, ...]) -> tuple[Placement, ...]:
    info, side = job.image.info, MAX_SIDE
    region = hull([view.region for view in views])
    while True:
        middle = {
            axis: slice(start := (part.start + part.stop - side) // 2, start + side)
            for axis, part in enumerate(region)
            if axis not in info.channel_axes and part.stop - part.start > side
        }
        if side <= 64 or math.prod(shape_of(_window(job, replaced(region, middle)))) <= _MAX_VALUES:
            return tuple(replace(view, region=replaced(view.region, middle)) for view in views)
        side = side * 3 // 4
