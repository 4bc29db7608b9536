"""Results that are arrays, not files: a region in memory, or a lazy dask array."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from anisotile.execute.resources import worker_count
from anisotile.execute.tiles import Advance, Inputs, Pixels
from anisotile.execute.values import Encoding
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import shape_of
from anisotile.methods.base import within
from anisotile.plan.arrays import passes_for_tile, plan_in_memory
from anisotile.plan.passes import Pass, given_tile, unmixed_unit
from anisotile.plan.regions import Shape, cells, grown, merged, spread
from anisotile.resolve.job import Job, WeightMap


def compute_region(job: Job, region: Region) -> Pixels:
    """A region of the whole run's result, in the working float type."""
    info = job.image.info
    if not math.prod(shape_of(region)):
        return np.empty(shape_of(region), info.working_dtype)
    unit = unmixed_unit(job.program, info)
    area = tuple(slice(0, size) if size > 1 else part for part, size in zip(region, unit, strict=True))
    workers = worker_count(job.config.execution)
    passes, tile = plan_in_memory(job.program, info, area, job.config.tiling, workers)
    held = grown(passes[0].area, passes[0].halo, info.shape)
    inputs = Inputs(job.image, job.maps, held)
    # Read now, or each thread would.
    pixels, _, _ = inputs.pixels(held), inputs.mask(held), inputs.weights(held)
    for one in passes:
        pixels = _sweep(_advance(job, one), one, tile, pixels, held, inputs, workers)
        held = one.area
    return np.ascontiguousarray(pixels[within(region, area)])


def _advance(job: Job, one: Pass) -> Advance:
    info = job.image.info
    return Advance(job.program, one.steps, info, Encoding(info.working_dtype, info.nodata))


def _sweep(
    advance: Advance, one: Pass, tile: Shape, pixels: Pixels, held: Region, inputs: Inputs, workers: int
) -> Pixels:
    # Halos are views of an array that is in memory already, so a graph would only add copies.
    def compute(region: Region) -> Pixels:
        window = grown(region, one.halo, advance.info.shape)
        return advance(pixels[within(window, held)], window, region, inputs)

    def fill(region: Region) -> None:
        result[within(region, one.area)] = compute(region)

    regions = list(cells(one.area, tile))
    if len(regions) == 1:
        return compute(one.area)
    result = np.empty(shape_of(one.area), advance.dtype)
    pool = ThreadPoolExecutor(min(workers, len(regions)))
    try:
        list((pool.map if workers > 1 else map)(fill, regions))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return result


def lazy_result(job: Job, array: Any) -> Any:
    """The result for a dask array, as a dask array with the same chunks."""
    import dask.array as da

    info, program = job.image.info, job.program
    if not array.size:
        return array.astype(info.working_dtype)
    source = array.astype(info.dtype)
    if given := given_tile(job.config.tiling, info):
        source = source.rechunk(dict(zip(info.spatial_axes, given, strict=True)))
    passes = passes_for_tile(program, info, info.whole, job.config.tiling, source.chunksize)
    # Left to itself, map_overlap would regrid chunks that are shorter than the halo, or refuse them.
    deepest = spread([max(one.halo[axis] for one in passes) for axis in info.spatial_axes], info)
    least = list(map(max, deepest, unmixed_unit(program, info)))
    chunks = tuple(merged(lengths, size) for lengths, size in zip(source.chunks, least, strict=True))
    result = source = source.rechunk(chunks)
    edges = tuple(tuple(np.cumsum((0, *lengths)).tolist()) for lengths in chunks)
    for one in passes:
        depth = {axis: one.halo[axis] * (len(chunks[axis]) > 1) for axis in range(array.ndim)}
        block = _Block(_advance(job, one), job.maps, one.halo, edges)
        result = da.map_overlap(
            block.compute,
            # The last of several passes takes its nodata from the input, which needs no halo.
            *((result, source) if one is passes[-1] and len(passes) > 1 else (result,)),
            depth=[depth, 0] if one is passes[-1] and len(passes) > 1 else depth,
            boundary="none",
            trim=False,
            align_arrays=False,
            chunks=chunks,
            meta=np.empty((0,) * array.ndim, info.working_dtype),
            token="anisotile",
        )
    return result.rechunk(array.chunks)


@dataclass(frozen=True)
class _Block:
    """One pass over a block of a lazy array."""

    advance: Advance
    maps: tuple[WeightMap | None, ...]
    halo: Shape
    edges: tuple[tuple[int, ...], ...]

    def compute(self, pixels: Pixels, original: Pixels | None = None, block_id: Shape = ()) -> Pixels:
        info = self.advance.info
        region = tuple(slice(*edges[i : i + 2]) for edges, i in zip(self.edges, block_id, strict=True))
        window = grown(region, self.halo, info.shape)
        held = pixels[within(region, window)] if original is None else original
        inputs = Inputs(_Held(held, region, info), self.maps, window, kept=region)
        return self.advance(pixels, window, region, inputs)


class _Held(Image):
    """An image of which one region is at hand."""

    def __init__(self, pixels: Pixels, region: Region, info: ImageInfo) -> None:
        self.pixels, self.region, self.info = pixels, region, info

    def read(self, region: Region) -> Pixels:
        return self.pixels[within(region, self.region)]
