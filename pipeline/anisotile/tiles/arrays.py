"""Results that are arrays, not files: a region in memory, or a lazy dask array."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from anisotile.images.base import ArrayImage, Image, Region
from anisotile.images.grid import shape_of
from anisotile.methods.base import within
from anisotile.plan.arrays import plan_in_memory, plan_lazy
from anisotile.plan.passes import Pass, unmixed_unit
from anisotile.plan.regions import Shape, cells
from anisotile.resolve.job import Job
from anisotile.runtime.resources import worker_count
from anisotile.storage.threads import in_order
from anisotile.tiles.overlap import map_pass
from anisotile.tiles.passes import Pixels, TilePass
from anisotile.tiles.rechunk import rechunked
from anisotile.tiles.values import Encoding


def compute_region(job: Job, region: Region, dtype: np.dtype[Any] | None = None) -> Pixels:
    """A region of the whole run's result, as an output of this type holds it. Default: the working float type."""
    info = job.image.info
    dtype = info.working_dtype if dtype is None else dtype
    if not math.prod(shape_of(region)):
        return np.empty(shape_of(region), dtype)
    unit = unmixed_unit(job.program, info)
    area = tuple(slice(0, size) if size > 1 else part for part, size in zip(region, unit, strict=True))
    workers = worker_count(job.config.execution)
    passes, tile = plan_in_memory(job.program, info, area, job.config.tiling, workers)
    with _tile_pass(job, passes[0], job.image, dtype).buffered(passes[0].area) as first:
        pixels = first.image.read(first.window(passes[0].area))
        for one in passes:
            tile_pass = replace(first, steps=one.steps, halo=one.halo)
            pixels = _run_in_memory(tile_pass, pixels, one.area, tile, workers)
    return np.ascontiguousarray(pixels[within(region, area)])


def lazy_result(job: Job, array: Any) -> Any:
    """The result for a dask array, as a dask array with the same chunks."""
    info = job.image.info
    if not array.size:
        return array.astype(info.working_dtype)
    passes, chunks = plan_lazy(job.program, info, array.chunks, job.config.tiling, worker_count(job.config.execution))
    result = source = rechunked(array.astype(info.dtype), chunks)
    # The tasks hold the image's description and its side images only. Its pixels reach them through the graph.
    description = ArrayImage(None, info).with_run_mask(job.image.run_mask).with_calibration(job.image.calibration)
    for one in passes:
        tile_pass = _tile_pass(job, one, description, info.working_dtype)
        result = map_pass(tile_pass, result, info.whole, source if tile_pass.last and not tile_pass.first else None)
    return rechunked(result, array.chunks)


def _tile_pass(job: Job, one: Pass, image: Image, dtype: np.dtype[Any]) -> TilePass:
    return TilePass(job.program, one.steps, one.halo, image, job.stored_fields, Encoding.of(image.info, dtype))


def _run_in_memory(one: TilePass, pixels: Pixels, area: Region, tile: Shape, workers: int) -> Pixels:
    # Halos are views of an array that is in memory already, so a graph would only add copies.
    def fill(region: Region) -> None:
        result[within(region, area)] = one(pixels[within(one.window(region), one.window(area))], region)

    regions = list(cells(area, tile))
    if len(regions) == 1:
        return one(pixels, area)
    result = np.empty(shape_of(area), one.dtype)
    list(in_order(fill, regions, min(workers, len(regions))))
    return result
