"""Tiles and passes for a result that is held in memory, where no storage has a say."""

import math

from anisotile.config.schema import Tiling
from anisotile.images.base import ImageInfo, Region
from anisotile.images.grid import chunk_counts, shape_of
from anisotile.methods.program import Program
from anisotile.plan.passes import (
    Pass,
    Price,
    Stops,
    cheapest_split,
    diffusion_nanoseconds,
    given_tile,
    lay_passes,
    mean_window,
    unmixed_unit,
)
from anisotile.plan.regions import Shape, count_cells, spread

#: Tiles are cut to this many values, so that the scratch memory stays small beside a large array.
_LARGEST_TILE = 2**24
#: Less work than this does not repay a thread.
_THREAD_NANOSECONDS = 2e6
_COPY_NANOSECONDS = 1.5
_TILE_NANOSECONDS = 5e5


def plan_in_memory(
    program: Program, info: ImageInfo, region: Region, tiling: Tiling, workers: int
) -> tuple[tuple[Pass, ...], Shape]:
    """The passes, and the tile along every axis."""
    unit = unmixed_unit(program, info)
    if given := given_tile(tiling, info):
        tile = spread(given, info, unit)
    else:
        work = math.prod(shape_of(region)) * (program.nanoseconds(range(program.steps)) + _COPY_NANOSECONDS)
        workers = max(min(workers, int(work / _THREAD_NANOSECONDS)), 1)
        tile = _even_tile(shape_of(region), unit, info, workers)
    return passes_for_tile(program, info, region, tiling, tile), tile


def passes_for_tile(program: Program, info: ImageInfo, region: Region, tiling: Tiling, tile: Shape) -> tuple[Pass, ...]:
    def price(stops: Stops) -> tuple[Price, tuple[Pass, ...]]:
        passes = lay_passes(program, info, region, stops)
        cost = 0.0
        for one in passes:
            each = diffusion_nanoseconds(program, one, tile, info) + _TILE_NANOSECONDS
            cost += count_cells(one.area, tile) * (each + mean_window(one, tile, info) * _COPY_NANOSECONDS)
        return (0, cost), passes

    if tiling.steps_per_pass == "auto":
        (_, cost), single = price((program.steps,))
        whole = diffusion_nanoseconds(program, single[0], shape_of(region), info)
        if cost < 1.05 * whole + 2 * math.prod(shape_of(region)) * _COPY_NANOSECONDS + _TILE_NANOSECONDS:
            return single
    return cheapest_split(program, tiling, price)


def _even_tile(shape: Shape, unit: Shape, info: ImageInfo, workers: int) -> Shape:
    """Equal tiles that keep all the workers busy to the end. Cuts that need no halo come first."""
    free = [axis for axis in info.plane_axes + info.channel_axes if unit[axis] == 1]
    counts = [1] * len(shape)
    while True:
        tile = chunk_counts(shape, tuple(counts))
        count = math.prod(chunk_counts(shape, tile))
        busy = count / (-(-count // workers) * workers)
        if (busy > 0.85 and math.prod(tile) <= _LARGEST_TILE) or all(
            tile[axis] == 1 for axis in (*free, *info.spatial_axes)
        ):
            return tile
        # Ties go to the earlier axis, whose slabs are contiguous and need no copy.
        longest = max(info.spatial_axes, key=lambda axis: tile[axis])
        if tile[info.spatial_axes[0]] * 3 >= tile[longest] > 3:
            longest = info.spatial_axes[0]
        axis = next((axis for axis in free if tile[axis] > 1), longest)
        counts[axis] = -(-shape[axis] // (tile[axis] - 1))
