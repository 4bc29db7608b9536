"""Cutting a program into passes, and what each of them covers."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from anisotile.config.schema import Tiling
from anisotile.errors import ConfigError
from anisotile.images.base import ImageInfo, Region
from anisotile.images.grid import shape_of
from anisotile.methods.base import grown
from anisotile.methods.program import Program
from anisotile.plan.regions import Shape, spread

T = TypeVar("T")

_MOST_PASSES = 10_000
_WIDE_HALO = 128

#: The step at which each pass ends.
Stops = tuple[int, ...]


@dataclass(frozen=True)
class Pass:
    """The steps that one trip over the image takes."""

    steps: range
    #: A depth for every axis of the image.
    halo: Shape
    #: What it computes: the region that is wanted, and what the later passes need round it.
    area: Region
    #: For each of its stages: the nanoseconds for a float32 pixel, and the depth of halo that costs as much.
    work: tuple[tuple[float, tuple[float, ...]], ...]


def lay_passes(program: Program, info: ImageInfo, region: Region, stops: Stops) -> tuple[Pass, ...]:
    passes = []
    for start, stop in reversed(list(itertools.pairwise((0, *stops)))):
        halo = spread(program.halo(range(start, stop)), info)
        passes.append(Pass(range(start, stop), halo, region, tuple(_work(program, info, range(start, stop)))))
        region = grown(region, halo, info.whole)
    return tuple(reversed(passes))


def _work(program: Program, info: ImageInfo, steps: range) -> Iterator[tuple[float, tuple[float, ...]]]:
    start = steps.start
    for _, stage, own in program.parts(steps):
        part, start = range(start, start + len(own)), start + len(own)
        # Each step needs less of the halo than the one before.
        share = stage.method.halo_work(stage.grid) * (0.6 + 0.4 / len(own))
        halos = (spread(program.halo(one), info) for one in (part, range(start, steps.stop)))
        yield program.nanoseconds(part), tuple(share * depth + later for depth, later in zip(*halos, strict=True))


def stops_every(program: Program, length: int) -> Stops:
    """Passes of this many steps, but longer where a stage may not be cut."""
    inner = (step for step in range(length, program.steps, length) if program.may_pause(step))
    return (*inner, program.steps)


def cheapest_split(program: Program, tiling: Tiling, price: Callable[[Stops], tuple[float, T]]) -> T:
    """Try ever more passes until that stops paying, and return what `price` chose for the cheapest."""
    remaining = splits(program, tiling)
    best, choice = price(next(remaining))
    worse = 0
    for stops in remaining:
        cost, other = price(stops)
        if cost < best:
            best, choice, worse = cost, other, 0
        # While halos span most of the image, more passes cost more at first, and may still pay later.
        elif max(program.halo(range(stops[0]))) < _WIDE_HALO and (worse := worse + 1) == 2:
            break
    return choice


def splits(program: Program, tiling: Tiling) -> Iterator[Stops]:
    """The ways to cut the program, with ever more passes."""
    if tiling.steps_per_pass != "auto":
        yield stops_every(program, tiling.steps_per_pass)
        return
    yield (program.steps,)
    count, length = 1, program.steps
    while length > 1 and count < _MOST_PASSES:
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
    """The least that a tile can hold along every axis: coupled and joint channels go together."""
    together = info.channel_axes if program.together else ()
    return tuple(length if axis in together else 1 for axis, length in enumerate(info.shape))


def mean_window(one: Pass, tile: Shape, info: ImageInfo, halo: Sequence[float] | None = None) -> float:
    """The mean number of values in a tile with its halo, or with another."""
    total = 1.0
    for length, size, depth, whole in zip(shape_of(one.area), tile, halo or one.halo, info.shape, strict=True):
        count, both = -(-length // size), 2 * depth
        total *= min((min(length + both, whole) + both * (count - 1)) / count, whole)
    return total


def diffusion_nanoseconds(one: Pass, tile: Shape, info: ImageInfo) -> float:
    """Roughly what a pass's steps cost for a tile."""
    total = sum(mean_window(one, tile, info, halo) * nanoseconds for nanoseconds, halo in one.work)
    return total * info.working_dtype.itemsize / 4
