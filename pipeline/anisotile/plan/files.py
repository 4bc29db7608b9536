"""The plan of a run from file to file: the quickest chunks, tiles, batches and passes that fit the memory."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from anisotile.config.schema import Tiling
from anisotile.images.base import ImageInfo
from anisotile.images.grid import chunk_counts, shape_of
from anisotile.methods.base import grown
from anisotile.plan import costs
from anisotile.plan.copies import Copy, plan_copy
from anisotile.plan.costs import Partition, Workload
from anisotile.plan.passes import Pass, Price, Stops, cheapest_split, given_tile, lay_passes, unmixed_unit
from anisotile.plan.regions import Shape, count_cells, spread
from anisotile.runtime.machine import PROCESS_BYTES, Machine

#: A graph of more tiles would only be slower to build.
_MOST_TILES = 64
#: A tile that takes longer is too much to lose in an interruption.
_LONGEST_SECONDS = 20
#: A larger cut must save this share of the time, and as much again for each 100 MB that it adds.
_WORTHWHILE = 0.005, 0.1
_SMALLEST_SIDE, _WIDEST_FRAME = 16, 256


@dataclass(frozen=True)
class Layout:
    """The choices of a plan that a resumed run must keep, since the unfinished work is stored that way."""

    chunks: Shape
    stops: Stops
    #: Of the source's copy, if there is one.
    copy_chunks: Shape | None
    #: Kept too where it fits, so that no finished chunk shares a tile with an unfinished one.
    tile: Shape


@dataclass(frozen=True)
class Plan:
    """How a run from file to file is cut up, and its projected memory and time."""

    partition: Partition
    passes: tuple[Pass, ...]
    copy: Copy | None
    #: As much of it as the memory lets the run use.
    machine: Machine
    #: The most that each of its processes will hold. It is over the machine's memory if nothing fits.
    process_bytes: int
    seconds: float

    @property
    def layout(self) -> Layout:
        stops = tuple(one.steps.stop for one in self.passes)
        return Layout(self.partition.chunks, stops, self.copy.chunks if self.copy else None, self.partition.tile)

    @property
    def tiles(self) -> int:
        return sum(count_cells(one.area, self.partition.tile) for one in self.passes)

    @property
    def fits(self) -> bool:
        return self.process_bytes <= self.machine.memory

    def scratch_bytes(self, source: ImageInfo) -> int:
        """The most disk space that the source's copy and the passes take at one time, uncompressed."""
        kept = sum(math.prod(shape_of(one.area)) for one in self.passes[:-1][:2]) * source.working_dtype.itemsize
        copied = source.dtype.itemsize + (source.has_mask or source.alpha is not None)
        return kept + (math.prod(shape_of(self.copy.area)) * copied if self.copy else 0)


def plan_files(work: Workload, tiling: Tiling, machine: Machine, earlier: Layout | None = None) -> Plan:
    """The quickest plan that fits, or else the one that comes nearest."""
    plans: list[Plan] = []
    threads = machine.threads
    while threads:
        plans.append(_plan_chunks(work, tiling, replace(machine, threads=threads), earlier))
        fixed = PROCESS_BYTES + _resident(work, plans[-1].partition.chunks)
        roomy = 2 * (plans[-1].process_bytes - fixed) < machine.memory - fixed
        if roomy or (len(plans) > 1 and plans[-2].fits and plans[-2].seconds < plans[-1].seconds):
            break
        threads = threads * 2 // 3
    return min(plans, key=_rank)


def _resident(work: Workload, chunks: Shape) -> int:
    return work.resident + costs.table_bytes(work.region, chunks)


def _rank(plan: Plan) -> Price:
    return (0 if plan.fits else plan.process_bytes), plan.seconds


def _plan_chunks(work: Workload, tiling: Tiling, machine: Machine, earlier: Layout | None) -> Plan:
    info, lengths = work.source, shape_of(work.region)
    given = given_tile(tiling, info)
    if earlier:
        return _plan_tiles(work, tiling, machine, earlier.chunks, earlier)
    chunks = tuple(map(min, work.chunks, lengths))
    if given:
        # Each chunk has one writer, so chunks give way to a tile that they do not divide.
        sides = zip(given, info.spatial_axes, strict=True)
        kept = [chunks[a] if n >= lengths[a] or n % chunks[a] == 0 else n for n, a in sides]
        chunks = spread(kept, info, chunks)
    best = _plan_tiles(work, tiling, machine, chunks, None)
    # The format's chunks are given up only for memory, or to let idle workers shorten a long run.
    # They also suit single frames, and may leave no room for a tile to grow along joint time.
    while (
        not best.fits
        or (best.seconds > 0.5 and count_cells(work.region, chunks) < 4 * machine.workers)
        or (info.joint_time and not given and max(chunks[a] for a in info.spatial_axes) > _WIDEST_FRAME)
    ):
        free = [a for a in info.plane_axes if chunks[a] > 1]
        free = free or [a for a in info.spatial_axes if not given and chunks[a] >= 2 * _SMALLEST_SIDE]
        free = free or [a for a in info.channel_axes if chunks[a] > 1]
        if not free:
            break
        axis = max(free, key=chunks.__getitem__)
        chunks = _with(chunks, axis, 1 << (chunks[axis] - 1).bit_length() - 1)
        smaller = _plan_tiles(work, tiling, machine, chunks, None)
        if _rank(smaller) < _rank(replace(best, seconds=0.8 * best.seconds)):
            best = smaller
    return best


def _plan_tiles(work: Workload, tiling: Tiling, machine: Machine, chunks: Shape, earlier: Layout | None) -> Plan:
    """For these chunks. Smaller ones need less memory for a tile, and more for their checksums."""
    resident = _resident(work, chunks)
    plan = _plan_copy(work, tiling, replace(machine, memory=machine.memory - resident), chunks, earlier)
    return replace(plan, machine=machine, process_bytes=plan.process_bytes + resident)


def _plan_copy(work: Workload, tiling: Tiling, machine: Machine, chunks: Shape, earlier: Layout | None) -> Plan:
    info = work.source
    area = grown(work.region, spread(work.program.halo(range(work.program.steps)), info), info.whole)
    if earlier:
        copy = plan_copy(info, area, machine, earlier.copy_chunks) if earlier.copy_chunks else None
        return _Search(work, tiling, machine, chunks, copy, earlier).plan()
    direct = _Search(work, tiling, machine, chunks, None, None).plan()
    first = direct.passes[0]
    decoded = costs.decoded_values(first.area, first.halo, direct.partition.batch, info.shape, info.chunks)
    wide = any(a > b for a, b in zip(info.chunks, direct.partition.batch, strict=True))
    if not wide or (direct.fits and decoded < 3 * math.prod(shape_of(area))):
        return direct
    copied = _Search(work, tiling, machine, chunks, plan_copy(info, area, machine), None).plan()
    return min(direct, copied, key=_rank)


class _Search:
    """Grows tiles and batches from a single chunk, for as long as that pays and fits.

    A batch keeps several tiles if the memory holds two, and the image has two for each worker.
    """

    def __init__(
        self, work: Workload, tiling: Tiling, machine: Machine, chunks: Shape, copy: Copy | None, earlier: Layout | None
    ) -> None:
        self.work, self.tiling, self.machine, self.copy, self.earlier = work, tiling, machine, copy, earlier
        info = work.source
        self.stored = copy.chunks if copy else info.chunks
        given = given_tile(tiling, info)
        least = unmixed_unit(work.program, info)
        tile = _multiple(spread(given, info, least) if given else least, chunks, shape_of(work.region))
        self.start = Partition(chunks, tile, tile)
        self.growing = [a for a in range(len(tile)) if not (given and a in info.spatial_axes)]

    def plan(self) -> Plan:
        if self.earlier is None:
            return cheapest_split(self.work.program, self.tiling, self._price)
        if self.tiling.tile == "auto":
            same = Partition(self.earlier.chunks, self.earlier.tile, self.earlier.tile)
            plan = self._grow(self.earlier.stops, same, [])
            if plan.fits and count_cells(self.work.region, same.tile) >= self.machine.workers:
                return plan
        return self._grow(self.earlier.stops, self.start, self.growing)

    def _price(self, stops: Stops) -> tuple[Price, Plan]:
        plan = self._grow(stops, self.start, self.growing)
        return _rank(plan), plan

    def _grow(self, stops: Stops, partition: Partition, growing: list[int]) -> Plan:
        work, machine = self.work, self.machine
        passes = lay_passes(work.program, work.source, work.region, stops)
        kinds = _alike(work, passes)

        def measure(partition: Partition) -> tuple[float, int, float]:
            times = [costs.pass_nanoseconds(work, one, partition, self.stored) for one, _ in kinds]
            seconds = 0.0
            for time, (one, count) in zip(times, kinds, strict=True):
                shared = costs.elapsed_seconds(time, one.area, partition.batch, machine.workers)
                seconds += count * max(shared, costs.python_nanoseconds(work, one, partition) / machine.processes / 1e9)
            size = max(costs.pass_bytes(work, one, partition, self.stored) for one, _ in kinds)
            return seconds, size, max(times) / count_cells(passes[0].area, partition.tile) / 1e9

        lengths = shape_of(passes[0].area)

        def paired(partition: Partition) -> list[Partition]:
            return _with_several_tiles(partition, passes[0], work.source.spatial_axes, machine.workers)

        pairs = [(measure(pair), pair) for pair in paired(partition)]
        pairs = [(cost, pair) for cost, pair in pairs if cost[1] <= machine.thread_memory]
        (seconds, size, _), partition = min(pairs, key=lambda pair: pair[0], default=(measure(partition), partition))
        while size <= machine.thread_memory:
            options = []
            candidates = list(_larger(partition, growing, lengths))
            for larger in [pair for one in candidates for pair in paired(one)] if pairs else candidates:
                time, need, longest = measure(larger)
                gain = 1 - time / seconds - _WORTHWHILE[0] - _WORTHWHILE[1] * (need - size) / max(1e8, 2 * size)
                brief = longest < _LONGEST_SECONDS or larger.tile == partition.tile
                if gain > 0 and brief and need <= machine.thread_memory:
                    options.append((gain, time, need, larger))
            if not options:
                break
            _, seconds, size, partition = max(options, key=lambda option: option[0])

        busy = min(machine.threads, count_cells(passes[0].area, partition.batch))
        held = busy * max(size, costs.pyramid_bytes(work, partition.chunks))
        if self.copy:
            held = max(held, self.copy.threads * self.copy.thread_bytes)
            seconds += self.copy.seconds
        return Plan(partition, passes, self.copy, machine, PROCESS_BYTES + held, seconds)


def _alike(work: Workload, passes: tuple[Pass, ...]) -> list[tuple[Pass, int]]:
    """The largest pass of each kind, and how many there are like it."""
    largest: dict[object, Pass] = {}
    counts: Counter[object] = Counter()
    for one in passes:
        stages = tuple((number, len(own)) for number, _, own in work.program.parts(one.steps))
        kind = (stages, one is passes[0], one is passes[-1])
        largest.setdefault(kind, one)
        counts[kind] += 1
    return [(one, counts[kind]) for kind, one in largest.items()]


def _larger(partition: Partition, growing: list[int], lengths: Shape) -> Iterator[Partition]:
    # Ties go to the last axis, along which pixels are contiguous.
    for axis, length in reversed(list(enumerate(lengths))):
        batches = {2 * partition.batch[axis], 3 * partition.batch[axis] // 2} if partition.batch[axis] < length else ()
        tiles = {2 * partition.tile[axis], 3 * partition.tile[axis] // 2} if partition.tile[axis] < length else ()
        sizes = [(partition.tile[axis], size) for size in sorted(batches)]
        sizes += [(size, max(size, partition.batch[axis])) for size in sorted(tiles) if axis in growing]
        for tile_size, batch_size in sizes:
            tile = _multiple(_with(partition.tile, axis, tile_size), partition.chunks, lengths)
            batch = _multiple(_with(partition.batch, axis, batch_size), tile, lengths)
            if math.prod(chunk_counts(batch, tile)) <= _MOST_TILES:
                yield Partition(partition.chunks, tile, batch)


def _with_several_tiles(partition: Partition, one: Pass, spatial_axes: Shape, workers: int) -> list[Partition]:
    """The partition if its batches have several tiles, or else each way to give them two and leave no worker idle.

    Tiles that are shorter than the halo share a block of dask's, and count as one.
    """
    lengths, tile = shape_of(one.area), partition.tile
    block = _multiple(tuple(map(max, tile, one.halo)), tile, lengths)
    # The last block along an axis is joined to the one before, unless it is as long as the halo.
    cut = [axis for axis, length in enumerate(lengths) if length - block[axis] >= max(one.halo[axis], 1)]
    cut = [axis for axis in cut if axis in spatial_axes] or cut
    if any(partition.batch[axis] >= 2 * block[axis] for axis in cut):
        return [partition]
    batches = (_multiple(_with(partition.batch, axis, 2 * block[axis]), tile, lengths) for axis in reversed(cut))
    small = (batch for batch in batches if math.prod(chunk_counts(batch, tile)) <= _MOST_TILES)
    return [replace(partition, batch=batch) for batch in small if count_cells(one.area, batch) >= workers]


def _with(shape: Shape, axis: int, size: int) -> Shape:
    return (*shape[:axis], size, *shape[axis + 1 :])


def _multiple(shape: Shape, unit: Shape, lengths: Shape) -> Shape:
    """The least whole number of units that covers the shape, or all of `lengths`."""
    counts = chunk_counts(tuple(map(min, shape, lengths)), unit)
    return tuple(count * size for count, size in zip(counts, unit, strict=True))
