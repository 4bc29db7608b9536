"""What a batch of tiles costs: an estimate of its time, and a bound on its memory."""

import math
from dataclasses import dataclass
from functools import cached_property

from anisotile.images.base import ImageInfo, Region
from anisotile.images.grid import chunk_counts, shape_of
from anisotile.methods.base import grown
from anisotile.methods.program import Program
from anisotile.plan.passes import Pass, diffusion_nanoseconds, mean_window
from anisotile.plan.regions import Shape, count_cells

#: The checksum and digest of a chunk of the output, for each of the phases that are held at once.
_NOTED_CHUNK_BYTES = 40

# Nanoseconds on one core.
_DECODE_BYTE = 1.2
_ENCODE_BYTE = 1.5
_CONVERT_VALUE = 2.0
_CHUNK = 3e4
#: Making a chunk's file, its folders and its entry in the journal.
_CHUNK_FILE = 4.5e5
#: A plane of a tile is a call of the method, which costs this, and as much as so many more pixels would.
_PLANE, _PLANE_PIXELS = 3e5, 6000
_TILE = 5e5
#: A piece of a tile's window in dask's graph, of which there are 9 in 2-D and 27 in 3-D.
_GRAPH_NODE = 2e5
_BATCH = 5e6
#: A large array is mapped afresh each time, and fits no cache.
_REUSED_BYTES = 2**24
_FRESH_BYTE = 0.3

#: The allocator keeps some of what is freed, in each thread.
_SLACK = 1.2
_PASS_CHUNK_VALUES = 2**18
_PYRAMID_PIECE_BYTES = 20_000_000
_THREAD_BYTES = 10_000_000


@dataclass(frozen=True)
class Workload:
    """The program, images and output that a plan is made for."""

    program: Program
    source: ImageInfo
    region: Region
    #: The type and the preferred chunks of the output.
    itemsize: int
    chunks: Shape
    #: The images behind the stages' stored fields.
    fields: tuple[ImageInfo, ...] = ()
    pyramid: bool = False
    #: What each process holds besides, however many threads it has.
    resident: int = 0


@dataclass(frozen=True)
class Partition:
    """The shapes of chunks, tiles and batches. Each is a multiple of the one before, along every axis."""

    chunks: Shape
    tile: Shape
    batch: Shape

    @cached_property
    def pass_chunks(self) -> Shape:
        """Of the results between passes: a part of `chunks`, so that reading a halo decodes little else."""
        sizes = list(self.chunks)
        while math.prod(sizes) > _PASS_CHUNK_VALUES and max(sizes) % 2 == 0:
            sizes[sizes.index(max(sizes))] //= 2
        return tuple(sizes)


def decoded_values(area: Region, halo: Shape, batch: Shape, shape: Shape, chunks: Shape) -> float:
    """How many values are decoded when each batch reads its window from these chunks."""
    total = 1.0
    for part, depth, size, whole, chunk in zip(area, halo, batch, shape, chunks, strict=True):
        count = -(-(part.stop - part.start) // size)
        hull = min(-(-(part.stop + depth) // chunk) * chunk, whole) - max(part.start - depth, 0) // chunk * chunk
        aligned = size % chunk == 0 and part.start % chunk == 0
        twice = 2 * -(-depth // chunk) * chunk if aligned else 2 * depth + chunk - 1
        total *= min(hull + (count - 1) * twice, count * hull)
    return total


def reading_nanoseconds(values: float, itemsize: int, chunks: Shape) -> float:
    size = math.prod(chunks)
    return values * (itemsize * _DECODE_BYTE + (_CHUNK / size if size > 1 else 0))


def writing_nanoseconds(values: float, itemsize: int, chunks: Shape) -> float:
    return values * (itemsize * _ENCODE_BYTE + _CHUNK_FILE / math.prod(chunks))


def pass_nanoseconds(work: Workload, one: Pass, partition: Partition, stored: Shape) -> float:
    """The time of a pass on one core. The input is read from chunks of the shape `stored`."""
    info = work.source
    reads, writes = _itemsizes(work, one)
    chunks = partition.pass_chunks if one.steps.start else stored
    total = reading_nanoseconds(decoded_values(one.area, one.halo, partition.batch, info.shape, chunks), reads, chunks)
    for field in work.fields:
        axes, own = info.spatial_axes[-2:], field.spatial_axes[-2:]
        chunks = tuple(field.chunks[own[axes.index(i)]] if i in axes else n for i, n in enumerate(partition.batch))
        total += decoded_values(one.area, one.halo, partition.batch, info.shape, chunks) * _DECODE_BYTE
    values = math.prod(shape_of(one.area))
    total += count_cells(one.area, partition.tile) * mean_window(one, partition.tile, info) * _CONVERT_VALUE
    total += stepping_nanoseconds(work.program, info, one, partition.tile) + _graph_nanoseconds(one, partition)
    for cell, itemsize in ((partition.batch, reads), (partition.tile, 2 * info.working_dtype.itemsize)):
        size = mean_window(one, cell, info) * itemsize
        total += count_cells(one.area, cell) * max(size - _REUSED_BYTES, 0) * _FRESH_BYTE
    if partition.tile[-1] > partition.chunks[-1]:
        # Its chunks are not contiguous, and are copied to be encoded.
        total += values * writes * _FRESH_BYTE
    return total + writing_nanoseconds(values, writes, partition.chunks)


def python_nanoseconds(work: Workload, one: Pass, partition: Partition) -> float:
    """The part of a pass's time that holds the GIL, and so is not shared among a process's threads."""
    files = count_cells(one.area, partition.chunks) * _CHUNK_FILE / 2
    calls = _plane_nanoseconds(work.program, work.source, one, partition.tile)
    return _graph_nanoseconds(one, partition) + calls + files


def stepping_nanoseconds(program: Program, info: ImageInfo, one: Pass, tile: Shape) -> float:
    """The part of a pass's time that is spent in the methods."""
    diffusing = count_cells(one.area, tile) * diffusion_nanoseconds(one, tile, info)
    return diffusing + _plane_nanoseconds(program, info, one, tile)


def call_nanoseconds(program: Program, info: ImageInfo, steps: range, values: int, channels: int = 1) -> float:
    """Of the steps on so many values of one plane or volume that has no halo."""
    each = program.nanoseconds(steps)
    return channels * (_PLANE + _PLANE_PIXELS * each) + values * each * info.working_dtype.itemsize / 4


def _plane_nanoseconds(program: Program, info: ImageInfo, one: Pass, tile: Shape) -> float:
    calls = count_cells(one.area, tuple(n if axis in info.spatial_axes else 1 for axis, n in enumerate(tile)))
    return calls * call_nanoseconds(program, info, one.steps, 0)


def _graph_nanoseconds(one: Pass, partition: Partition) -> float:
    counts = chunk_counts(partition.batch, partition.tile)
    pieces = math.prod(3 - 2 / count if depth else 1 for count, depth in zip(counts, one.halo, strict=True))
    each = _TILE + (pieces + 2) * _GRAPH_NODE * (partition.batch != partition.tile)
    return count_cells(one.area, partition.tile) * each + count_cells(one.area, partition.batch) * _BATCH


def elapsed_seconds(nanoseconds: float, area: Region, batch: Shape, workers: int) -> float:
    """The time until the last batch ends. Near the end, some workers have nothing left to do."""
    share = math.prod(map(min, batch, shape_of(area))) / math.prod(shape_of(area))
    if share * workers >= 1:
        return nanoseconds * share / 1e9
    return nanoseconds * (1 + share * (workers - 1) / 2) / workers / 1e9


def held_bytes(values: int, info: ImageInfo) -> int:
    """Pixels of the input, with their mask and the alpha that it is made from."""
    masked = info.has_mask or info.alpha is not None
    return values * (info.dtype.itemsize + masked * (info.dtype.itemsize + 2))


def coding_bytes(chunks: Shape, itemsize: int) -> int:
    """One chunk as it is stored, decoded, and put in order."""
    return 3 * math.prod(chunks) * itemsize


def pass_bytes(work: Workload, one: Pass, partition: Partition, stored: Shape) -> int:
    """The most that one thread holds during a pass."""
    info, program = work.source, work.program
    reads, writes = _itemsizes(work, one)
    floats = info.working_dtype.itemsize
    area, limit = shape_of(one.area), shape_of(grown(one.area, one.halo, info.whole))
    batch = tuple(map(min, partition.batch, area))
    # Tiles shorter than the halo are joined into blocks.
    block = [
        min(max(-(-depth // size), 1) * size, length)
        for size, depth, length in zip(partition.tile, one.halo, batch, strict=True)
    ]

    def with_halo(shape: list[int] | Shape) -> list[int]:
        # Where the whole image is cut in two, each half has a halo on one side only.
        axes = zip(shape, shape_of(work.region), info.shape, strict=True)
        sides = [1 if length == whole <= 2 * n else 2 for n, length, whole in axes]
        return [min(n + k * depth, most) for n, k, depth, most in zip(shape, sides, one.halo, limit, strict=True)]

    held, window = with_halo(batch), with_halo(block)
    original = coding_bytes(stored, info.dtype.itemsize)
    if one.steps.start == 0:
        total, decoding = held_bytes(math.prod(held), info), original
    else:
        total, decoding = math.prod(held) * reads, coding_bytes(partition.pass_chunks, reads)
        if one.steps.stop == program.steps:
            total += math.prod(batch) * info.dtype.itemsize + original
    spatial = math.prod(held[axis] for axis in info.spatial_axes)
    under_tile = math.prod(window[axis] for axis in info.spatial_axes)
    for field in work.fields:
        total += held_bytes(spatial, field) + under_tile * floats
        decoding += coding_bytes(field.chunks, field.dtype.itemsize)
        decoding += 4 * under_tile * max(floats, field.working_dtype.itemsize)
    blocks = math.prod(-(-length // size) for length, size in zip(batch, block, strict=True))
    if blocks > 1:
        # The graph cuts out the halos between blocks, and joins one block's window at a time.
        total += (max(blocks * math.prod(window) - math.prod(held), 0) + math.prod(window)) * reads

    group = (info.channels if program.together else 1, *(window[axis] for axis in info.spatial_axes))
    values, kept = math.prod(group), tuple(block[axis] for axis in info.spatial_axes)
    # A stage may crop a stored field, and copy the values that it does not protect.
    diffusing = program.scratch_bytes(one.steps, group, floats, kept) + values * (2 * floats + 1) * bool(work.fields)
    # The result with its flags, and what is carried over from the input.
    rounding = values * (floats + 3 + (writes != info.dtype.itemsize) * (writes + 2 * floats))
    computing = values * (floats + reads * program.together) + max(diffusing, rounding)
    total += math.prod(block) * writes + max(decoding, computing, coding_bytes(partition.chunks, writes))
    return with_slack(total)


def pyramid_bytes(work: Workload, chunks: Shape) -> int:
    """The most that one thread holds while it makes a chunk of a level from four of the level before."""
    return with_slack(4 * math.prod(chunks) * (2 * work.itemsize + 4) + _PYRAMID_PIECE_BYTES) if work.pyramid else 0


def table_bytes(region: Region, chunks: Shape) -> int:
    """What a run holds until its end for the chunks of its output."""
    return _NOTED_CHUNK_BYTES * count_cells(region, chunks)


def with_slack(size: int) -> int:
    return int(size * _SLACK) + _THREAD_BYTES


def _itemsizes(work: Workload, one: Pass) -> tuple[int, int]:
    """Of what a pass reads, and of what it writes."""
    floats = work.source.working_dtype.itemsize
    return (
        floats if one.steps.start else work.source.dtype.itemsize,
        work.itemsize if one.steps.stop == work.program.steps else floats,
    )
