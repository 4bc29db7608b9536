import itertools
import math
import random
from dataclasses import replace

import numpy as np
import pytest

from anisotile.config.schema import Tiling
from anisotile.errors import ConfigError
from anisotile.images.base import ImageInfo
from anisotile.methods import METHODS
from anisotile.methods.base import Grid, Method, Stabiliser, Stage
from anisotile.methods.program import Program
from anisotile.plan.costs import Workload
from anisotile.plan.files import plan_files
from anisotile.plan.regions import count_cells
from anisotile.runtime.machine import PROCESS_BYTES, Machine

GB = 10**9


def work_of(shape, axes="YX", stored=None, steps=40, method="perona-malik", coupled=False):
    sides = {"Z": 32, "Y": 256, "X": 256} if "Z" in axes else {"Y": 1024, "X": 1024}
    chunks = tuple(min(length, sides.get(letter, 1)) for letter, length in zip(axes, shape, strict=True))
    info = ImageInfo("in", shape, axes, np.dtype("uint16"), stored or chunks)
    grid, each = Grid((1.0,) * len(info.spatial_axes)), info.channels
    stage = Stage(METHODS[method](), grid, steps, (0.1,) * each, (Stabiliser(),) * each, (5.0,) * each)
    return Workload(Program((stage,), coupled), info, info.whole, 2, chunks)


def plan_of(work, memory=GB, threads=2, earlier=None, **tiling):
    return plan_files(work, Tiling(**tiling), Machine(1, threads, memory), earlier)


@pytest.mark.parametrize("seed", range(13))
def test_a_plan_fits_and_gives_each_chunk_one_writer(seed):
    rng = random.Random(seed)
    axes = rng.choice(["YX", "CYX", "ZYX", "TYXS"])
    lengths = {"Y": 40_000, "X": 40_000, "Z": 500, "T": 500} | ({"Y": 3000, "X": 3000} if "Z" in axes else {})
    shape = tuple(rng.randint(1, lengths.get(letter, 4)) for letter in axes)
    stored = tuple(min(n, rng.choice([1, 100, 256])) for n in shape)
    steps, method = rng.choice([0, 5, 100]), rng.choice(["heat", "tensor"])
    work = work_of(shape, axes, stored, steps, method, coupled=rng.random() < 0.5)
    memory = rng.choice([GB // 2, GB, 16 * GB])
    plan = plan_of(work, memory, rng.choice([1, 2, 16]))
    assert PROCESS_BYTES < plan.process_bytes <= memory
    for axis, (chunk, tile, batch) in enumerate(
        zip(plan.partition.chunks, plan.partition.tile, plan.partition.batch, strict=True)
    ):
        assert tile % chunk == batch % tile == chunk % plan.partition.pass_chunks[axis] == 0
        if work.program.coupled and axis in work.source.channel_axes:
            assert tile >= shape[axis]
    assert list(itertools.chain(*(one.steps for one in plan.passes))) == list(range(steps))


def test_memory_does_not_grow_with_the_image():
    small, large = (plan_of(work_of((side, side)), 64 * GB).process_bytes for side in (30_000, 1_000_000))
    assert large < 1.25 * small < GB


def test_only_a_long_schedule_is_cut_into_passes():
    short, long = (plan_of(work_of((30_000, 30_000), steps=steps)) for steps in (40, 3000))
    assert len(short.passes) == 1
    assert max(long.passes[0].halo) < min(long.partition.tile) / 4


def test_strips_are_read_in_bands_and_copied_only_when_those_do_not_fit():
    banded, copied = (plan_of(work_of((30_000, n), stored=(1, n), steps=8)) for n in (30_000, 1_000_000))
    assert banded.copy is None
    assert banded.partition.batch[1] >= 30_000
    assert copied.fits
    assert copied.copy.part[1] >= 1_000_000


def test_small_planes_share_a_tile_and_large_channels_do_not():
    assert plan_of(work_of((20_000, 64, 64), "TYX")).partition.tile[0] >= 32
    assert plan_of(work_of((3, 20_000, 20_000), "CYX")).partition.tile[0] == 1


def test_a_given_tile_is_kept():
    work = work_of((5000, 5000))
    partition = plan_of(work, tile=(300, 2048)).partition
    assert (partition.tile, partition.chunks) == ((300, 2048), (300, 1024))
    assert not plan_of(work_of((50_000, 50_000)), tile=20_000).fits
    with pytest.raises(ConfigError, match="3 numbers"):
        plan_of(work, tile=(1, 2, 3))


def test_tight_memory_costs_workers():
    plan = plan_of(work_of((30_000, 30_000)), GB // 2, threads=64)
    assert plan.fits
    assert 1 < plan.machine.threads < 64


def test_a_resumed_plan_keeps_the_chunks_and_passes():
    work = work_of((30_000, 30_000), steps=600)
    first = plan_of(work, 16 * GB)
    again = plan_of(work, GB // 2, threads=5, earlier=first.layout)
    assert again.fits
    assert (again.partition.chunks, again.passes) == (first.partition.chunks, first.passes)
    assert math.prod(again.partition.tile) < math.prod(first.partition.tile)


class Costly(Method):
    """One step that cannot be split, with a wide halo."""

    name = "costly"

    def reach(self, grid):
        return (10, 120, 120)[-grid.ndim :]

    def step_nanoseconds(self, grid):
        return 300

    def scratch_bytes(self, stage, shape, itemsize):
        return 6 * math.prod(shape) * itemsize


@pytest.mark.parametrize(("method", "steps"), [("perona-malik", 8), ("tensor", 10), ("costly", 1)])
@pytest.mark.parametrize(
    ("shape", "axes"),
    [((2048, 2048), "YX"), ((30_000, 30_000), "YX"), ((3, 9000, 9000), "CYX"), ((500, 2048, 2048), "ZYX")],
)
def test_a_batch_has_several_tiles_and_every_worker_a_batch(shape, axes, method, steps, monkeypatch):
    monkeypatch.setitem(METHODS, "costly", Costly)
    work = work_of(shape, axes, steps=steps, method=method)
    plan = plan_of(work, 4 * GB)
    tile, batch = plan.partition.tile, plan.partition.batch
    assert plan.fits
    assert any(batch[axis] >= 2 * tile[axis] >= 2 * plan.passes[0].halo[axis] for axis in work.source.spatial_axes)
    assert count_cells(work.region, batch) >= plan.machine.workers == 2


def test_a_costly_step_with_a_wide_halo_gets_large_tiles(monkeypatch):
    monkeypatch.setitem(METHODS, "costly", Costly)
    tile = plan_of(work_of((30_000, 30_000), steps=1, method="costly")).partition.tile
    assert math.prod(side + 240 for side in tile) < 1.3 * math.prod(tile)


class Framed(Costly):
    """Like the trained method on joint time: a halo as wide as a tile, and much memory for each pixel."""

    name = "framed"

    def reach(self, grid):
        return (8, 143, 143)[-grid.ndim :]

    def scratch_bytes(self, stage, shape, itemsize):
        return 30 * math.prod(shape) * itemsize


def series_of(frames, side):
    """Frames that are stored and written one by one, and diffused together."""
    work = work_of((frames, side, side), "ZYX", (1, side, side), 1, "framed")
    return replace(work, chunks=(1, 1024, 1024))


@pytest.mark.parametrize("seed", range(12))
def test_more_memory_never_gives_a_slower_plan(seed, monkeypatch):
    monkeypatch.setitem(METHODS, "framed", Framed)
    rng = random.Random(seed)
    height, width, steps = rng.randint(500, 20_000), rng.randint(500, 60_000), rng.choice([1, 8, 30])
    work = (
        series_of(rng.randint(10, 60), rng.randint(300, 1500)),
        replace(work_of((height, width), steps=steps), pyramid=True),
        work_of((3, height, width), "CYX", (1, 1, width), steps, coupled=True),
        work_of((rng.randint(20, 300), 700, 900), "ZYX", steps=2, method="tensor"),
    )[seed % 4]
    threads, tiling = rng.choice([1, 3, 16]), rng.choice([{}, {}, {"tile": 256}])
    memories = sorted(PROCESS_BYTES + int(10 ** rng.uniform(7.5, 10)) for _ in range(6))
    plans = [plan_of(work, memory, threads, **tiling) for memory in memories]
    seconds = [plan.seconds if plan.fits else math.inf for plan in plans]
    assert seconds == sorted(seconds, reverse=True)
    # A refusal names the memory that would do.
    assert plan_of(work, plans[0].process_bytes, threads, **tiling).fits


def test_a_little_less_memory_costs_a_series_little_time(monkeypatch):
    monkeypatch.setitem(METHODS, "framed", Framed)
    work = series_of(24, 512)
    ample = plan_of(work, 64 * GB, threads=1)
    tight = plan_of(work, ample.process_bytes * 3 // 4, threads=1)
    assert (ample.tiles, tight.fits) == (1, True)
    assert tight.seconds < 3 * ample.seconds


@pytest.mark.parametrize("memory", [GB // 2, GB, 16 * GB])
def test_a_resumed_plan_keeps_its_whole_layout_in_the_same_memory(memory):
    work = work_of((30_000, 400_000), stored=(1, 400_000), steps=8)
    first = plan_of(work, memory)
    again = plan_of(work, memory, earlier=first.layout)
    assert again.fits
    assert again.layout == first.layout
