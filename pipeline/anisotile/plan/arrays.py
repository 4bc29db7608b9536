"""Tiles and passes for a result that is held in memory, where no storage has a say."""

import math

from anisotile.config.schema import Tiling
from anisotile.images.base import ImageInfo, Region
from anisotile.images.grid import chunk_counts, shape_of
from anisotile.methods.program import Program
from anisotile.plan.passes import (
    Pass,
    Stops,
    cheapest_split,
    diffusion_nanoseconds,
    given_tile,
    lay_passes,
    mean_window,
    unmixed_unit,
)
from anisotile.plan.regions import Shape, cells, count_cells, merged, spread

#: Tiles are cut to this many values, so that the scratch memory stays small beside a large array.
_LARGEST_TILE = 2**24
#: Less work than this does not repay a thread.
_THREAD_NANOSECONDS = 2e6
_COPY_NANOSECONDS = 1.5
_TILE_NANOSECONDS = 5e5
#: A lazy array's chunks are joined until they are so many halos wide, or this many pixels.
_HALOS_IN_A_BLOCK, _WIDE_BLOCK = 6, 768
#: Each lazy pass adds a layer that dask builds whole, and more chunks that a slice must read.
_GRAPH_PENALTY = 0.25

#: The lengths of a dask array's blocks along each axis.
Chunks = tuple[tuple[int, ...], ...]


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
    return _passes_for_tile(program, info, region, tiling, tile), tile


def plan_lazy(
    program: Program, info: ImageInfo, chunks: Chunks, tiling: Tiling, workers: int
) -> tuple[tuple[Pass, ...], Chunks]:
    """The passes for a dask array with these chunks, and the blocks in which to run them."""
    unit = unmixed_unit(program, info)
    if given := given_tile(tiling, info):
        sides = dict(zip(info.spatial_axes, given, strict=True))
        chunks = tuple(
            tuple(shape_of(cell)[0] for cell in cells((info.whole[axis],), (sides[axis],))) if axis in sides else own
            for axis, own in enumerate(chunks)
        )
    else:
        # Joining chunks cuts the halo's share of the work, as more passes would, but makes the graph smaller.
        halo = spread(program.halo(range(program.steps)), info)
        least = [min(_HALOS_IN_A_BLOCK * depth, _WIDE_BLOCK) for depth in halo]
        while any(least):
            joined = tuple(map(merged, chunks, least, halo))
            if math.prod(map(len, joined)) >= 4 * workers and math.prod(map(max, joined)) <= _LARGEST_TILE:
                chunks = joined
                break
            # The axis along which a block is the most halos long gives way first.
            axis = max(range(len(least)), key=lambda a: least[a] and max(joined[a]) / halo[a])
            least[axis] = least[axis] * 3 // 4
    passes = _passes_for_tile(program, info, info.whole, tiling, tuple(map(max, chunks)), _GRAPH_PENALTY)
    # A ghost zone comes from one block, so none may be shorter than the halo.
    least = list(map(max, unit, *(one.halo for one in passes)))
    return passes, tuple(map(merged, chunks, least))


def _passes_for_tile(
    program: Program, info: ImageInfo, region: Region, tiling: Tiling, tile: Shape, penalty: float = 0.0
) -> tuple[Pass, ...]:
    """The cheapest passes, if each doubling of their number counts as this share of the time."""

    def price(stops: Stops) -> tuple[float, tuple[Pass, ...]]:
        passes = lay_passes(program, info, region, stops)
        cost = 0.0
        for one in passes:
            each = diffusion_nanoseconds(one, tile, info) + _TILE_NANOSECONDS
            cost += count_cells(one.area, tile) * (each + mean_window(one, tile, info) * _COPY_NANOSECONDS)
        return cost * (1 + penalty * math.log2(len(passes))), passes

    if tiling.steps_per_pass == "auto":
        cost, single = price((program.steps,))
        whole = diffusion_nanoseconds(single[0], shape_of(region), info)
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
        # Ties go to the earlier axis, whose pieces are contiguous and need no copy.
        longest = max(info.spatial_axes, key=lambda axis: tile[axis])
        if tile[info.spatial_axes[0]] * 3 >= tile[longest] > 3:
            longest = info.spatial_axes[0]
        axis = next((axis for axis in free if tile[axis] > 1), longest)
        counts[axis] = -(-shape[axis] // (tile[axis] - 1))
