"""Copying a source into better chunks, when its own would be decoded many times over."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from anisotile.images.base import ImageInfo, Region
from anisotile.images.grid import shape_of
from anisotile.plan import costs
from anisotile.plan.regions import Shape
from anisotile.runtime.machine import Machine

_PLANE_SIDES = (512, 512)
_VOLUME_SIDES = (16, 128, 128)
#: Larger parts would not make the copy faster.
_ENOUGH_BYTES = 2**28


@dataclass(frozen=True)
class Copy:
    """The plan for rechunking the source before the first pass."""

    area: Region
    chunks: Shape
    #: What is read at once: whole chunks of the copy that cover a chunk of the source.
    part: Shape
    threads: int
    thread_bytes: int
    seconds: float

    @property
    def process_bytes(self) -> int:
        return self.threads * self.thread_bytes


def plan_copy(info: ImageInfo, area: Region, machine: Machine, fixed: Shape | None = None) -> Copy:
    """The copy with the squarest chunks that are worth their memory, or with the `fixed` ones of an earlier run."""
    lengths = shape_of(area)
    if fixed is None:
        stored = tuple(map(min, info.chunks, lengths))
        # Channels that are stored together stay together.
        wanted = [stored[axis] if axis in info.channel_axes else 1 for axis in range(len(lengths))]
        sides = (1, *_VOLUME_SIDES)[-len(info.spatial_axes) :] if len(info.spatial_axes) > 2 else _PLANE_SIDES
        for axis, side in zip(info.spatial_axes, sides, strict=True):
            wanted[axis] = min(side, lengths[axis])
        chunks = list(map(min, stored, wanted))
        for axis in reversed(info.spatial_axes):
            while chunks[axis] * 2 <= wanted[axis]:
                larger = (*chunks[:axis], chunks[axis] * 2, *chunks[axis + 1 :])
                if _sized(info, area, larger, machine).thread_bytes > _ENOUGH_BYTES:
                    break
                chunks[axis] *= 2
        fixed = tuple(chunks)
    return _sized(info, area, fixed, machine)


def smaller_copies(info: ImageInfo, copy: Copy, machine: Machine, *, same_chunks: bool) -> Iterator[Copy]:
    """The copy on fewer threads, and with its chunks halved along each axis where they exceed the source's."""
    if copy.threads > 1:
        yield _sized(info, copy.area, copy.chunks, replace(machine, threads=copy.threads * 3 // 4))
    for axis, size in enumerate(copy.chunks):
        if size > info.chunks[axis] and not same_chunks:
            chunks = (*copy.chunks[:axis], size // 2, *copy.chunks[axis + 1 :])
            yield _sized(info, copy.area, chunks, replace(machine, threads=copy.threads))


def _sized(info: ImageInfo, area: Region, chunks: Shape, machine: Machine) -> Copy:
    lengths, itemsize = shape_of(area), info.dtype.itemsize
    part = tuple(-(-min(a, n) // b) * b for a, b, n in zip(info.chunks, chunks, lengths, strict=True))
    held = costs.held_bytes(math.prod(map(min, part, lengths)), info)
    need = costs.with_slack(held + costs.coding_bytes(max(info.chunks, chunks, key=math.prod), itemsize))
    decoded = costs.decoded_values(area, (0,) * len(area), part, info.shape, info.chunks)
    time = costs.reading_nanoseconds(decoded, itemsize, info.chunks)
    time += costs.writing_nanoseconds(math.prod(lengths), itemsize, chunks)
    seconds = costs.elapsed_seconds(time, area, part, machine.workers)
    return Copy(area, chunks, part, machine.threads, need, seconds)
