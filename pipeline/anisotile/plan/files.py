"""The plan of a run from file to file: the quickest chunks, tiles, batches and passes that fit the memory."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from anisotile.config.schema import Tiling
from anisotile.images.base import ImageInfo
from anisotile.images.grid import chunk_counts, shape_of
from anisotile.methods.base import grown
from anisotile.plan import costs
from anisotile.plan.copies import Copy, plan_copy, smaller_copies
from anisotile.plan.costs import Partition, Workload
from anisotile.plan.passes import Pass, Stops, cheapest_split, given_tile, lay_passes, splits, unmixed_unit
from anisotile.plan.regions import Shape, count_cells, spread
from anisotile.runtime.machine import PROCESS_BYTES, Machine

#: A graph of more tiles would only be slower to build.
_MOST_TILES = 64
#: A tile that takes longer is too much to lose in an interruption.
_LONGEST_SECONDS = 20
#: A larger cut must save this share of the time, and as much again for each 100 MB that it adds.
_WORTHWHILE = 0.005, 0.07
#: A plan that takes under this share of the time is worth a longer tile, batches of one tile, or other chunks.
_MUCH_QUICKER = 0.8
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
    #: The most that one thread holds during a pass.
    thread_bytes: int
    #: The time of a tile in the slowest pass.
    tile_seconds: float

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
    """The plan for unlimited memory, cut down until it fits. If nothing fits, the plan that comes nearest."""
    planner = _Planner(work, tiling, machine)
    if earlier is None:
        return planner.fit(planner.ideal_plan())
    copy = plan_copy(work.source, planner.area, machine, earlier.copy_chunks) if earlier.copy_chunks else None
    # A resumed run keeps the earlier tile too, unless that no longer fits, idles workers or is much slower.
    fresh = planner.fit(planner.grow(planner.smallest(earlier.chunks), earlier.stops, copy), resumed=True)
    if tiling.tile != "auto" or count_cells(work.region, earlier.tile) < fresh.machine.workers:
        return fresh
    planner.free_axes = []
    same = Partition(earlier.chunks, earlier.tile, earlier.tile)
    kept = planner.fit(planner.grow(same, earlier.stops, copy), resumed=True)
    as_good = kept.machine.threads >= fresh.machine.threads or _MUCH_QUICKER * kept.seconds < fresh.seconds
    return kept if kept.fits and as_good else fresh


class _Planner:
    """Makes and compares the plans for one workload. Only `fit` looks at the machine's memory."""

    def __init__(self, work: Workload, tiling: Tiling, machine: Machine) -> None:
        self.work, self.tiling, self.machine = work, tiling, machine
        info = work.source
        self.given = given_tile(tiling, info)
        least = unmixed_unit(work.program, info)
        self.least = spread(self.given, info, least) if self.given else least
        #: The axes along which the tile's size may be chosen.
        self.free_axes = [a for a in range(len(least)) if not (self.given and a in info.spatial_axes)]
        #: What the run reads of the source.
        self.area = grown(work.region, spread(work.program.halo(range(work.program.steps)), info), info.whole)
        self.format_chunks = tuple(map(min, work.chunks, shape_of(work.region)))
        self._laid: dict[Stops, tuple[tuple[Pass, ...], list[tuple[Pass, int]]]] = {}

    def smallest(self, chunks: Shape) -> Partition:
        tile = _multiple(self.least, chunks, shape_of(self.work.region))
        return Partition(chunks, tile, tile)

    def ideal_plan(self) -> Plan:
        """The plan for unlimited memory."""
        work, info, lengths = self.work, self.work.source, shape_of(self.work.region)
        chunks = self.format_chunks
        if self.given:
            # Each chunk has one writer, so chunks give way to a tile that they do not divide.
            sides = zip(self.given, info.spatial_axes, strict=True)
            kept = [chunks[a] if n >= lengths[a] or n % chunks[a] == 0 else n for n, a in sides]
            chunks = spread(kept, info, chunks)
        best = self._with_chunks(chunks)
        # The format's chunks are given up only to let idle workers shorten a long run,
        # or because they suit single frames, and tiles must be deep along joint time.
        while (best.seconds > 0.5 and count_cells(work.region, chunks) < 4 * self.machine.workers) or (
            info.joint_time and not self.given and max(chunks[a] for a in info.spatial_axes) > _WIDEST_FRAME
        ):
            if (axis := self._axis_to_halve(chunks)) is None:
                break
            chunks = _halved(chunks, axis)
            smaller = self._with_chunks(chunks)
            if smaller.seconds < _MUCH_QUICKER * best.seconds:
                best = smaller
        single = self.grow(self.smallest(best.partition.chunks), best.layout.stops, best.copy, several=False)
        return single if single.seconds < _MUCH_QUICKER * best.seconds else best

    def _with_chunks(self, chunks: Shape) -> Plan:
        info = self.work.source
        direct = self._with_copy(chunks, None)
        first, batch = direct.passes[0], direct.partition.batch
        decoded = costs.decoded_values(first.area, first.halo, batch, info.shape, info.chunks)
        wide = any(a > b for a, b in zip(info.chunks, batch, strict=True))
        if not wide or decoded < 3 * math.prod(shape_of(self.area)):
            return direct
        copied = self._with_copy(chunks, plan_copy(info, self.area, self.machine))
        return min(direct, copied, key=lambda plan: plan.seconds)

    def _with_copy(self, chunks: Shape, copy: Copy | None) -> Plan:
        def price(stops: Stops) -> tuple[float, Plan]:
            plan = self.grow(self.smallest(chunks), stops, copy)
            return plan.seconds, plan

        return cheapest_split(self.work.program, self.tiling, price)

    def grow(self, partition: Partition, stops: Stops, copy: Copy | None, *, several: bool = True) -> Plan:
        """Grow tiles and batches for as long as that pays, with `several` tiles in a batch if the image allows it."""
        first, threads = self._passes(stops)[0][0], self.machine.threads
        axes, lengths = self.work.source.spatial_axes, shape_of(first.area)

        def paired(partition: Partition) -> list[Partition]:
            return _with_several_tiles(partition, first, axes, self.machine.workers)

        pairs = paired(partition) if several else []
        starts = (self._plan(one, stops, copy, threads) for one in pairs or [partition])
        plan = min(starts, key=lambda plan: plan.seconds)
        while True:
            options = []
            candidates = list(_larger(plan.partition, self.free_axes, lengths))
            for partition in [pair for one in candidates for pair in paired(one)] if pairs else candidates:
                larger = self._plan(partition, stops, copy, threads)
                saved = (plan.seconds - larger.seconds) / (plan.seconds - (copy.seconds if copy else 0))
                added = (larger.thread_bytes - plan.thread_bytes) / max(1e8, 2 * plan.thread_bytes)
                gain = saved - _WORTHWHILE[0] - _WORTHWHILE[1] * added
                brief = larger.tile_seconds < _LONGEST_SECONDS
                if gain > 0 and (brief or partition.tile == plan.partition.tile or saved > 1 - _MUCH_QUICKER):
                    options.append((gain, larger))
            if not options:
                return plan
            plan = max(options, key=lambda option: option[0])[1]

    def fit(self, ideal: Plan, *, resumed: bool = False) -> Plan:
        """The quickest plan that fits, among those that a search reaches by cutting down the ideal one.

        The search always goes on from the quickest plan that it has not yet cut down. Its order does not depend on
        the memory, and it stops only when no later plan could be chosen. So more memory never gives a slower plan.
        """
        if ideal.fits:
            return ideal
        best, order, slowest = ideal, itertools.count(), ideal.seconds
        queue = [(ideal.seconds, next(order), ideal)]
        # A copy or another pass pays only after several more changes, so each kind is compared with its own.
        least: dict[tuple[bool, int], tuple[int, ...]] = {}
        while queue:
            plan = heapq.heappop(queue)[2]
            slowest = max(slowest, plan.seconds)
            # A change can also save time. A plan under this floor is passed over, since some budgets would miss it.
            floor = max(ideal.seconds, _MUCH_QUICKER * slowest)
            if best.fits and best.seconds <= floor:
                break
            if plan.seconds >= floor:
                best = min(best, plan, key=lambda one: (0 if one.fits else one.process_bytes, one.seconds))
            kind = plan.copy is None, len(plan.passes)
            if _size(plan) < least.get(kind, (math.inf,)):
                least[kind] = _size(plan)
                for smaller in self._smaller_plans(plan, resumed):
                    heapq.heappush(queue, (smaller.seconds, next(order), smaller))
        return best

    def _smaller_plans(self, plan: Plan, resumed: bool) -> Iterator[Plan]:
        """Each change that may save memory. A resumed run keeps its chunks, its passes and its copy's chunks."""
        info, partition, copy, stops = self.work.source, plan.partition, plan.copy, plan.layout.stops
        first, least = plan.passes[0], self.smallest(partition.chunks).tile
        threads = min(plan.machine.threads, count_cells(first.area, partition.batch))

        def paired(partition: Partition) -> list[Partition]:
            return _with_several_tiles(partition, first, info.spatial_axes, threads * self.machine.processes)

        # A batch keeps several tiles for as long as they can shrink in the format's chunks.
        several = (
            partition in paired(partition)
            and partition.chunks == self.format_chunks
            and any(partition.tile[axis] > least[axis] for axis in self.free_axes)
        )

        def cut(partitions: Iterable[Partition]) -> Iterator[list[Plan]]:
            for one in partitions:
                pairs = paired(one)
                options = pairs if several and pairs else dict.fromkeys([*pairs, one])
                yield [self._plan(option, stops, copy, threads) for option in options]

        changes = [cut(_shorter_batches(partition, axis, shape_of(first.area))) for axis in range(len(least))]
        changes += [cut(self._shorter_tiles(partition, axis, shape_of(first.area), resumed)) for axis in self.free_axes]
        # A change is repeated until it saves memory. While halos span the whole image, the first few save none.
        for change in changes:
            saving = ([one for one in options if _size(one) < _size(plan)] for options in change)
            yield from next(filter(None, saving), [])
        # Half the tile, in the same batch.
        for axis in self.free_axes:
            if partition.tile[axis] % (2 * least[axis]) == 0:
                halved = replace(partition, tile=_with(partition.tile, axis, partition.tile[axis] // 2))
                if math.prod(chunk_counts(halved.batch, halved.tile)) <= _MOST_TILES:
                    yield self._plan(halved, stops, copy, threads)
        if threads > 1:
            yield self._plan(partition, stops, copy, threads * 3 // 4)
        if not resumed and (more := next((split for split in self._splits if len(split) > len(stops)), None)):
            yield self._plan(partition, more, copy, threads)
        if not resumed and not copy and any(a > b for a, b in zip(info.chunks, partition.chunks, strict=True)):
            yield self._plan(partition, stops, plan_copy(info, self.area, plan.machine), threads)
        if copy and copy.process_bytes >= threads * plan.thread_bytes:
            for other in smaller_copies(info, copy, self.machine, same_chunks=resumed):
                yield self._plan(partition, stops, other, threads)

    def _shorter_tiles(self, partition: Partition, axis: int, lengths: Shape, resumed: bool) -> Iterator[Partition]:
        """Ever shorter along one axis. The chunks are halved once a tile is only one of them long."""
        shortest_chunk = _SMALLEST_SIDE if axis in self.work.source.spatial_axes else 1
        while True:
            if partition.tile[axis] > self.smallest(partition.chunks).tile[axis]:
                size = _shorter(partition.tile[axis], partition.chunks[axis], lengths[axis])
            elif not resumed and partition.chunks[axis] >= 2 * shortest_chunk and self.least[axis] == 1:
                partition = replace(partition, chunks=_halved(partition.chunks, axis))
                size = partition.chunks[axis]
            else:
                return
            partition = _with_tile(partition, axis, size, lengths)
            yield partition

    def _axis_to_halve(self, chunks: Shape) -> int | None:
        info = self.work.source
        axes = [a for a in info.plane_axes if chunks[a] > 1]
        axes = axes or [a for a in info.spatial_axes if not self.given and chunks[a] >= 2 * _SMALLEST_SIDE]
        axes = axes or [a for a in info.channel_axes if chunks[a] > 1]
        return max(axes, key=chunks.__getitem__, default=None)

    @cached_property
    def _splits(self) -> list[Stops]:
        return list(dict.fromkeys(splits(self.work.program, self.tiling)))

    def _passes(self, stops: Stops) -> tuple[tuple[Pass, ...], list[tuple[Pass, int]]]:
        if stops not in self._laid:
            passes = lay_passes(self.work.program, self.work.source, self.work.region, stops)
            self._laid[stops] = passes, _alike(self.work, passes)
        return self._laid[stops]

    def _plan(self, partition: Partition, stops: Stops, copy: Copy | None, threads: int) -> Plan:
        """These choices, with their time and memory."""
        work, machine = self.work, replace(self.machine, threads=threads)
        passes, kinds = self._passes(stops)
        stored = copy.chunks if copy else work.source.chunks
        seconds, longest = copy.seconds if copy else 0.0, 0.0
        for one, count in kinds:
            time = costs.pass_nanoseconds(work, one, partition, stored)
            shared = costs.elapsed_seconds(time, one.area, partition.batch, machine.workers)
            seconds += count * max(shared, costs.python_nanoseconds(work, one, partition) / machine.processes / 1e9)
            longest = max(longest, time / count_cells(passes[0].area, partition.tile) / 1e9)
        size = max(costs.pass_bytes(work, one, partition, stored) for one, _ in kinds)
        busy = min(threads, count_cells(passes[0].area, partition.batch))
        held = max(busy * max(size, costs.pyramid_bytes(work, partition.chunks)), copy.process_bytes if copy else 0)
        held += PROCESS_BYTES + work.resident + costs.table_bytes(work.region, partition.chunks)
        return Plan(partition, passes, copy, machine, held, seconds, size, longest)


def _size(plan: Plan) -> tuple[int, ...]:
    """A process holds the most that any phase needs, so a saving in another phase must count as progress too."""
    return plan.process_bytes, plan.machine.threads * plan.thread_bytes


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


def _shorter_batches(partition: Partition, axis: int, lengths: Shape) -> Iterator[Partition]:
    while partition.batch[axis] > partition.tile[axis]:
        size = _shorter(partition.batch[axis], partition.tile[axis], lengths[axis])
        partition = replace(partition, batch=_with(partition.batch, axis, size))
        yield partition


def _shorter(size: int, unit: int, length: int) -> int:
    """About a quarter fewer units, and no more of them than cut this length into as many pieces."""
    total = -(-length // unit)
    pieces = -(-total // (size // unit * 3 // 4))
    return -(-total // pieces) * unit


def _with_tile(partition: Partition, axis: int, size: int, lengths: Shape) -> Partition:
    """With another size of tile along one axis, and as many tiles in a batch."""
    tile = _with(partition.tile, axis, size)
    batch = _with(partition.batch, axis, partition.batch[axis] // partition.tile[axis] * size)
    return Partition(partition.chunks, tile, _multiple(batch, tile, lengths))


def _halved(chunks: Shape, axis: int) -> Shape:
    """With the next power of two down along this axis."""
    return _with(chunks, axis, 1 << (chunks[axis] - 1).bit_length() - 1)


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
