"""Cutting a program into passes, and what each of them covers."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from anisotile.config.schema import Tiling
from anisotile.errors import ConfigError
from anisotile.images.base import ImageInfo, Region
from anisotile.methods.program import Program
from anisotile.plan.regions import Shape, grown, shape_of, spread

T = TypeVar("T")

#: The step at which each pass ends.
Stops = tuple[int, ...]


@dataclass(frozen=True)
class Pass:
    steps: range
    #: A depth for every axis of the image.
    halo: Shape
    #: What it computes: the region that is wanted, and what the later passes need round it.
    area: Region


def lay_passes(program: Program, info: ImageInfo, region: Region, stops: Stops) -> tuple[Pass, ...]:
    passes = []
    for start, stop in reversed(list(itertools.pairwise((0, *stops)))):
        halo = spread(program.halo(range(start, stop)), info)
        passes.append(Pass(range(start, stop), halo, region))
        region = grown(region, halo, info.shape)
    return tuple(reversed(passes))


def stops_every(program: Program, length: int) -> Stops:
    """Passes of this many steps, but longer where a stage may not be cut."""
    inner = (step for step in range(length, program.steps, length) if program.may_pause(step))
    return (*inner, program.steps)


def cheapest_split(
    program: Program, tiling: Tiling, price: Callable[[Stops], tuple[float, T]]
) -> tuple[Stops, T]:
    """Try ever more passes until that stops paying. `price` gives a cost, and what was chosen to get it."""
    best: tuple[float, Stops, T] | None = None
    worse = 0
    for stops in _splits(program, tiling):
        cost, choice = price(stops)
        if best is None or cost < best[0]:
            best, worse = (cost, stops, choice), 0
        elif math.isfinite(best[0]) and (worse := worse + 1) == 3:
            break
    assert best is not None
    return best[1:]


def _splits(program: Program, tiling: Tiling) -> Iterator[Stops]:
    if tiling.steps_per_pass != "auto":
        yield stops_every(program, tiling.steps_per_pass)
        return
    yield (program.steps,)
    count, length = 1, program.steps
    while length > 1:
        count = max(count * 3 // 2, -(-program.steps // (length - 1)))
        length = -(-program.steps // count)
        yield stops_every(program, length)


def given_tile(tiling: Tiling, info: ImageInfo) -> Shape | None:
    """The size along each spatial axis that the config asks for, if it does."""
    if tiling.tile == "auto":
        return None
    ndim = len(info.spatial_axes)
    tile = (tiling.tile,) * ndim if isinstance(tiling.tile, int) else tiling.tile
    if len(tile) != ndim:
        raise ConfigError(
            f"tiling.tile has {len(tile)} numbers, but {info.name} has {ndim} spatial axes. "
            "Give one for each, or a single number."
        )
    return tile


def unmixed_unit(program: Program, info: ImageInfo) -> Shape:
    """The least that a tile can hold along every axis: coupled channels go together."""
    together = info.channel_axes if program.coupled else ()
    return tuple(length if axis in together else 1 for axis, length in enumerate(info.shape))


def mean_window(one: Pass, tile: Shape, info: ImageInfo) -> float:
    """The mean number of values in a tile with its halo."""
    total = 1.0
    for length, size, depth, whole in zip(shape_of(one.area), tile, one.halo, info.shape, strict=True):
        count = -(-length // size)
        total *= min((min(length + 2 * depth, whole) + 2 * depth * (count - 1)) / count, whole)
    return total


def diffusion_nanoseconds(program: Program, one: Pass, info: ImageInfo) -> float:
    """Roughly what a pass's steps cost for one value."""
    return program.nanoseconds(one.steps) * info.working_dtype.itemsize / 4
