"""Windows spread over an image. Where they lie depends on its size alone, never on its storage or tiling."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from anisotile.caching import cached_property
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import replaced
from anisotile.methods.base import WEIGHTS, Floats, Grid, Stage
from anisotile.methods.program import Program
from anisotile.resolve.sampling.planes import WeightMap, planes, read_values, read_weights
from anisotile.resolve.sampling.search import windows_with_data

PIXELS = 300_000
#: The sample shrinks for images with more channels than this, to bound its memory.
FULL_CHANNELS = 32
#: How many times as many windows are tried for a channel that is mostly nodata or fill.
ROUNDS = 6
#: The length and the greatest number of the windows in which stripes are followed.
_STRIP, _STRIPS = 512, 9


@dataclass(frozen=True)
class Window:
    #: (channel, *spatial), with NaN for nodata and throughout a channel that has enough windows already.
    values: Floats
    spatial: Region
    #: Along all the image's axes.
    region: Region


@dataclass(frozen=True)
class Sample:
    windows: tuple[Window, ...]
    #: The channels' numbers in the image. Alpha and copied bands are left out.
    channels: tuple[int, ...]
    #: For each channel: the value that most featureless blocks hold, and their share of the blocks with data.
    fill: tuple[tuple[float, float], ...]
    #: How many blocks vary in the channel that has the most.
    busy: int = 0

    @property
    def wildest(self) -> float:
        """The value that is farthest from 0."""
        ends = (end.reduce(window.values, None, initial=0) for window in self.windows for end in (np.fmin, np.fmax))
        return max(map(float, ends), key=abs)

    def of(self, index: int) -> NDArray[np.float64]:
        """(window, *spatial) for the index-th of `channels`, without the windows that hold no data."""
        stack = np.stack([window.values[index] for window in self.windows]).astype(np.float64)
        return stack[~np.isnan(stack).reshape(len(stack), -1).all(axis=1)]

    def intensities(self, program: Program) -> "Sample":
        windows = (replace(one, values=program.intensities(one.values, self.channels)) for one in self.windows)
        return replace(self, windows=tuple(windows))

    def through(self, program: Program, maps: Sequence[WeightMap | None]) -> "Sample":
        """The sample once a program has run on each window. There is an entry of `maps` for each stage."""
        stages = [
            replace(one, grid=Grid(one.grid.spacing[1:])) if one.grid.ndim == 4 else one for one in program.stages
        ]
        program, windows = replace(program, stages=tuple(stages)), []
        for window in self.windows:
            values = window.values
            stored = [{WEIGHTS.name: read_weights(one, window.spatial, values.dtype)} if one else {} for one in maps]
            origin = [part.start for part in window.spatial]
            keep = tuple(slice(0, length) for length in values.shape[1:])
            holes = bool(np.isnan(values).any())
            result = program.advance(values, self.channels, range(program.steps), keep, holes, stored, origin)
            windows.append(replace(window, values=np.ascontiguousarray(result)))
        return replace(self, windows=tuple(windows))


class GroupedSample:
    """The same sample for an image of many channels, of which it holds only the group that was last asked for."""

    def __init__(self, channels: tuple[int, ...], size: int, take: Callable[[int], Sample]) -> None:
        self.channels, self.size, self._take = channels, size, take
        self._numbers = range(-(-len(channels) // size))
        self._held: dict[int, Sample] = {}
        #: The groups that have been taken, with no windows; and their wildest values.
        self._seen: dict[int, tuple[Sample, float]] = {}

    def group(self, number: int) -> Sample:
        if number not in self._held:
            self._held.clear()
            self._held[number] = sample = self._take(number)
            self._seen[number] = replace(sample, windows=()), sample.wildest
        return self._held[number]

    def groups(self) -> Iterator[Sample]:
        return map(self.group, self._numbers)

    def facts(self) -> Iterator[tuple[Sample, float]]:
        for number in self._numbers:
            if number not in self._seen:
                self.group(number)
            yield self._seen[number]

    @cached_property
    def fill(self) -> tuple[tuple[float, float], ...]:
        return tuple(fill for sample, _ in self.facts() for fill in sample.fill)

    @property
    def wildest(self) -> float:
        return max((value for _, value in self.facts()), key=abs)

    def of(self, index: int) -> NDArray[np.float64]:
        return self.group(index // self.size).of(index % self.size)

    def intensities(self, program: Program) -> "GroupedSample":
        return self._changed(lambda sample: sample.intensities(program))

    def after(self, stage: Stage, coupled: bool, weights: WeightMap | None) -> "GroupedSample":
        return self._changed(lambda sample: sample.through(Program((stage,), coupled), [weights]))

    def _changed(self, change: Callable[[Sample], Sample]) -> "GroupedSample":
        return GroupedSample(self.channels, self.size, lambda number: change(self.group(number)))


def sampled_info(info: ImageInfo) -> ImageInfo:
    """The image as its windows see it. They have at most three axes, so volumes are sampled one time at a time."""
    return replace(info, joint_time=False) if len(info.spatial_axes) == 4 else info


def channel_bytes(info: ImageInfo) -> int:
    """What one channel's windows take, unless it is mostly nodata."""
    info = sampled_info(info)
    windows = math.prod(_windows_along(info)) * math.prod(info.shape[axis] for axis in info.plane_axes)
    return min(_window_count(info), windows) * math.prod(_window_size(info)) * info.working_dtype.itemsize


def take_sample(image: Image, thorough: bool = False) -> Sample:
    """If the windows find next to no data, the image is searched for it; if `thorough`, also if they find little."""
    return take_in_groups(image, len(image.info.diffused_channels), thorough).group(0)


def take_in_groups(image: Image, size: int, thorough: bool) -> GroupedSample:
    """`take_sample` for so many channels at a time. A channel's windows do not depend on that."""
    image = image.with_info(sampled_info(image.info))
    info, channels = image.info, image.info.diffused_channels

    def read(rounds: list[list[Region]], number: int) -> Sample:
        return _read(image, rounds, channels[number * size : (number + 1) * size])

    sample = GroupedSample(channels, size, partial(read, list(_rounds(info))))
    tried = _window_count(info) * ROUNDS * math.prod(_window_size(info))
    if tried * info.channels >= math.prod(info.shape):
        return sample
    if any(one.busy >= (100 if thorough else 7) for one, _ in sample.facts()):
        return sample
    if not (regions := windows_with_data(image, _window_size(info), _window_count(info))):
        return sample
    first = [one for one, _ in sample.facts()]
    found = GroupedSample(channels, size, lambda number: replace(read([regions], number), fill=first[number].fill))
    busy = max(one.busy for one in first)
    return found if any(one.busy > busy for one, _ in found.facts()) else sample


def take_strips(image: Image, size: int, axis: str) -> GroupedSample:
    """A few of the sample's windows, made long along X or Y, for so many channels at a time."""
    image = image.with_info(sampled_info(image.info))
    info, channels = image.info, image.info.diffused_channels
    along, regions = info.axes.index(axis), []
    extent, windows = min(_STRIP, info.shape[along]), next(_rounds(info))
    for window in windows[:: -(-len(windows) // _STRIPS)]:
        start = min(max(window[along].start - extent // 2, 0), info.shape[along] - extent)
        plane = {depth: slice(window[depth].start, window[depth].start + 1) for depth in info.spatial_axes[:-2]}
        regions.append(replaced(window, plane | {along: slice(start, start + extent)}))
    return GroupedSample(channels, size, lambda n: _read(image, [regions], channels[n * size : (n + 1) * size]))


def deepened(image: Image, sample: Sample, depth: int) -> Sample:
    """The same windows with so many planes, as far as a volume or a joint series has them."""
    image = image.with_info(sampled_info(image.info))
    if len(image.info.spatial_axes) == 2:
        return sample
    axis = image.info.spatial_axes[0]
    depth = min(depth, length := image.info.shape[axis])
    starts = (min(max(window.region[axis].start - depth // 3, 0), length - depth) for window in sample.windows)
    regions = [replaced(one.region, {axis: slice(z, z + depth)}) for one, z in zip(sample.windows, starts, strict=True)]
    return _read(image, [regions], sample.channels)


def _read(image: Image, rounds: list[list[Region]], channels: Sequence[int]) -> Sample:
    info = image.info
    # Only the part of the first channel axis that holds them is read.
    axes, inner = info.channel_axes[:1], math.prod(info.shape[axis] for axis in info.channel_axes[1:])
    span = slice(channels[0] // inner, channels[-1] // inner + 1)
    rounds = [[replaced(region, dict.fromkeys(axes, span)) for region in regions] for regions in rounds]
    picked = [channel - span.start * inner for channel in channels]
    windows: list[Window] = []
    flats: list[set[float]] = [set() for _ in channels]
    blocks: list[list[Floats]] = [[] for _ in channels]
    varied = np.zeros(len(channels))
    wanting = np.ones(len(channels), bool)
    for regions in rounds:
        for region, pixels in zip(regions, image.read_many(regions), strict=True):
            block = read_values(image, region, pixels)
            spatial = tuple(region[axis] for axis in info.spatial_axes)
            values = next(planes(block, info)).reshape(-1, *(s.stop - s.start for s in spatial))
            values = np.ascontiguousarray(values[picked])
            values[~wanting] = np.nan
            rows = values.reshape(len(channels), -1)
            low, high = np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)
            varied += (low < high) * (~np.isnan(rows)).mean(axis=1)
            for index in np.flatnonzero(wanting):
                blocks[index].append(_block_values(values[index]))
                # One window is kept for each value that fills whole windows: more would only cost memory.
                if low[index] in flats[index] and low[index] == high[index]:
                    values[index] = np.nan
                elif low[index] == high[index]:
                    flats[index].add(float(low[index]))
            if not windows or not np.isnan(values).all():
                windows.append(Window(values, spatial, region))
        wanting = varied < len(regions) / 2
        if not wanting.any():
            break
    joined = [np.concatenate(found) for found in blocks]
    busy = max(np.count_nonzero(np.isnan(found)) for found in joined)
    return Sample(tuple(windows), tuple(channels), tuple(map(_commonest, joined)), int(busy))


def _block_values(values: Floats) -> Floats:
    """For each 16 × 16 block with data in a window's first plane: its one value, or NaN if it has several."""
    plane = values.reshape(-1, *values.shape[-2:])[0]
    height, width = (length // 16 for length in plane.shape)
    blocks = plane[: height * 16, : width * 16].reshape(height, 16, width, 16).swapaxes(1, 2).reshape(-1, 256)
    return np.where((blocks == blocks[:, :1]).all(axis=1), blocks[:, 0], np.nan)[~np.isnan(blocks[:, 0])]


def _commonest(blocks: Floats) -> tuple[float, float]:
    values, counts = np.unique(blocks[~np.isnan(blocks)], return_counts=True)
    return (float(values[counts.argmax()]), counts.max() / len(blocks)) if len(values) else (0.0, 0.0)


def _windows_along(info: ImageInfo) -> list[int]:
    """The image is cut into equal windows that do not overlap, less a remainder too thin to matter."""
    wanted = (96, 96) if len(info.spatial_shape) == 2 else (6, 64, 64)
    return [max(1, round(length / size)) for length, size in zip(info.spatial_shape, wanted, strict=True)]


def _window_size(info: ImageInfo) -> tuple[int, ...]:
    return tuple(length // count for length, count in zip(info.spatial_shape, _windows_along(info), strict=True))


def _window_count(info: ImageInfo) -> int:
    budget = PIXELS * FULL_CHANNELS // max(info.channels, FULL_CHANNELS)
    return min(max(budget // math.prod(_window_size(info)), 4), 64)


def _rounds(info: ImageInfo) -> Iterator[list[Region]]:
    """Lists of windows, each list spread over the whole image. A small image is covered by the first."""
    shape, counts, size = info.spatial_shape, _windows_along(info), _window_size(info)
    whole, plane_axes, spatial_axes = info.whole, info.plane_axes, info.spatial_axes
    planes_shape = [info.shape[axis] for axis in plane_axes]
    grid = [math.prod(planes_shape), *counts]
    each_round = _window_count(info)
    cells = _scattered(grid, each_round * ROUNDS)
    for first in range(0, len(cells), each_round):
        regions = []
        for plane, *cell in sorted(cells[first : first + each_round]):
            region = list(whole)
            for axis, index in zip(plane_axes, map(int, np.unravel_index(plane, planes_shape)), strict=True):
                region[axis] = slice(index, index + 1)
            for axis, index, count, extent, length in zip(spatial_axes, cell, counts, size, shape, strict=True):
                start = index * (length - extent) // max(count - 1, 1)
                region[axis] = slice(start, start + extent)
            regions.append(tuple(region))
        yield regions


def _scattered(grid: list[int], count: int) -> list[tuple[int, ...]]:
    """Distinct cells of a grid, in an order of which every beginning is evenly spread.

    Each axis steps by an irrational fraction of its length, so no random generator's version can change them.
    """
    strides = [math.sqrt(prime) % 1 for prime in (7, 11, 3, 2)][-len(grid) :]
    count = min(count, math.prod(grid))
    cells: dict[tuple[int, ...], None] = {}
    for step in range(50 * count):
        cells[tuple(int((0.5 + step * stride) % 1 * n) for stride, n in zip(strides, grid, strict=True))] = None
        if len(cells) == count:
            break
    return list(cells)
