"""How long a run will take on this machine, and what the user should hear before a slow one starts."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from anisotile.errors import format_duration, notice
from anisotile.images.base import ImageInfo, Region
from anisotile.images.grid import block_shape, shape_of
from anisotile.plan import costs
from anisotile.plan.files import Plan
from anisotile.plan.passes import Pass, unmixed_unit
from anisotile.plan.regions import Shape, count_cells, spread
from anisotile.resolve.job import Job
from anisotile.resolve.sampling.planes import read_values
from anisotile.runs.sizing import Allotment
from anisotile.runtime.cpu import missing_fma, notice_missing_fma
from anisotile.runtime.pool import WorkerPool
from anisotile.runtime.resources import usable_cores

#: From this length on, a run is told of the faster preset.
LONG_SECONDS = 600
#: Work that should take one core less time than this is not worth measuring.
_BRIEF_NANOSECONDS = 3e8
#: What one trial should take: of the steps, and of reading.
_TRIAL_NANOSECONDS, _TRIAL_BYTES = 1e8, 2**24
#: A run is measured before it starts only if it would be long on a machine this much slower than the planner's.
_SLOWEST = 4


def slowness(job: Job, plan: Plan) -> float:
    """The time of a plan on this machine, over what the planner's fixed figures give. It takes a second or so."""
    info, partition = job.image.info, plan.partition
    busy = min(plan.machine.workers, count_cells(plan.passes[0].area, partition.batch))
    stepping = [costs.stepping_nanoseconds(job.program, info, one, partition.tile) for one in plan.passes]
    reading, more = _reading_nanoseconds(info, plan), 0.0
    if (total := sum(stepping)) > _BRIEF_NANOSECONDS:
        costliest = plan.passes[stepping.index(max(stepping))]
        more += total * (_stepping_slowness(job, costliest, partition.tile, min(busy, usable_cores())) - 1)
    if reading > _BRIEF_NANOSECONDS:
        more += reading * (_reading_slowness(job, plan.passes[0].area) - 1)
    return max(1 + more / busy / 1e9 / plan.seconds, 0.1)


def _reading_nanoseconds(info: ImageInfo, plan: Plan) -> float:
    first, copy = plan.passes[0], plan.copy
    if info.chunks == info.shape:
        # It is decoded once, and stays in memory.
        return 0.0
    area, halo, batch = first.area, first.halo, plan.partition.batch
    if copy:
        area, halo, batch = copy.area, (0,) * len(halo), copy.part
    values = costs.decoded_values(area, halo, batch, info.shape, info.chunks)
    return costs.reading_nanoseconds(values, info.dtype.itemsize, info.chunks)


def _reading_slowness(job: Job, area: Region) -> float:
    """The better of two reads, at different places, since the first may load a codec or open a connection."""
    info, ratios = job.image.info, []
    shape = block_shape(shape_of(area), info.chunks, shape_of(area), _TRIAL_BYTES // info.dtype.itemsize)
    for share in (1 / 3, 2 / 3):
        region, start = _placed(shape, area, share, info.chunks), time.perf_counter()
        job.image.read(region)
        values = costs.decoded_values(region, (0,) * len(shape), shape, info.shape, info.chunks)
        expected = costs.reading_nanoseconds(values, info.dtype.itemsize, info.chunks)
        ratios.append((time.perf_counter() - start) * 1e9 / expected)
    return min(ratios)


def _stepping_slowness(job: Job, one: Pass, tile: Shape, threads: int) -> float:
    """From a piece in the middle of the image. All the threads take it at once, since they may share cores."""
    info, program = job.image.info, job.program
    unit = unmixed_unit(program, info)
    sides = [min(tile[axis], shape_of(one.area)[axis]) for axis in info.spatial_axes]
    wanted = _TRIAL_NANOSECONDS / program.nanoseconds(one.steps) / math.prod(unit)
    wanted /= 100 if missing_fma() else 1
    while math.prod(sides) > max(wanted, 1):
        # Short rows would be much slower than a tile's.
        axis = max(range(len(sides)), key=lambda a: (sides[a] > 1) * sides[a] / 3**a)
        sides[axis] = sides[axis] * 3 // 4
    region = _placed(spread(sides, info, unit), one.area, 1 / 2, (1,) * len(unit))
    values = read_values(job.image, region).transpose(info.plane_axes + info.channel_axes + info.spatial_axes)
    channels = list(info.diffused_channels if program.together else info.diffused_channels[:1])
    if not channels:
        return 1.0
    values = values.reshape(-1, *sides)[channels if program.together else [0]]
    holes, keep = bool(np.isnan(values).any()), tuple(slice(0, side) for side in sides)

    def seconds(_: int = 0) -> float:
        start = time.thread_time()
        program.advance(values, channels, one.steps, keep, holes)
        return time.thread_time() - start

    # The first call loads the kernels.
    seconds()
    with ThreadPoolExecutor(threads) as pool:
        spent = min(float(np.mean(list(pool.map(seconds, range(threads))))) for _ in range(2))
    return spent * 1e9 / costs.call_nanoseconds(program, info, one.steps, values.size, len(channels))


def _placed(shape: Shape, area: Region, share: float, unit: Shape) -> Region:
    """A box this far along each axis of an area, moved back to a whole number of units."""
    sides = zip(area, shape, unit, strict=True)
    starts = [(part.start + int((part.stop - part.start - n) * share)) // size * size for part, n, size in sides]
    return tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))


def notice_slow_start(job: Job, plan: Plan, seconds: float, pool: WorkerPool, resuming: bool = False) -> None:
    """Before work of about so many seconds, of which this job and plan are typical."""
    if job.program.steps:
        notice_missing_fma(pool.executor.ask_each(missing_fma))
    if not resuming and _fast_weights_would_help(job):
        # A cluster's client is not like its workers, and has no memory set aside for the compiler.
        if seconds * _SLOWEST > LONG_SECONDS and pool.is_local and pool.execution.scheduler == "threads":
            seconds *= slowness(job, plan)
        notice_fast_preset(job, seconds)


def notice_slow_start_of_several(allotments: Sequence[Allotment], pool: WorkerPool, resuming: bool = False) -> None:
    longest = max(allotments, key=lambda one: one.seconds)
    if kind := longest.kind:
        notice_slow_start(kind.job, kind.plan(longest.whole), sum(one.seconds for one in allotments), pool, resuming)


def notice_fast_preset(job: Job, seconds: float) -> None:
    if seconds > LONG_SECONDS and _fast_weights_would_help(job):
        (first, *others) = job.program.stages
        remedy = "The preset denoise-fast (-c denoise-fast) is"
        if others or any(noise.model == "speckle" for noise in first.noise):
            remedy = "With `weights: fast-2`, as in the preset denoise-fast, the trained method is"
        notice(
            "long-run",
            f"The run takes roughly {format_duration(seconds)}. {remedy} about twice as fast, and nearly as good.",
        )


def _fast_weights_would_help(job: Job) -> bool:
    slow = replace(job.program, stages=tuple(one for one in job.program.stages if one.method.has_fast_weights()))
    return slow.nanoseconds(range(slow.steps)) > job.program.nanoseconds(range(job.program.steps)) / 2
