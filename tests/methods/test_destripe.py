"""The kernel of `destripe`, with every option given."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from anisotile.methods import Destripe
from anisotile.methods.base import Grid, Stabiliser, Stage, grown, within
from anisotile.methods.program import Program
from scripts.benchmarks import noises
from tests.memory import peak_bytes
from tests.methods.cases import advance, some_weights, whole, with_holes
from tests.methods.destripe_reference import reference

KINDS = pytest.mark.parametrize(("length", "gains"), [(768, False), (768, True), (32, True), (128, False)])
seeded = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def stage(along="y", length=768, gains=False, ndim=2, steps=1):
    method = Destripe(along=along, length=length, multiplicative=gains)
    return Stage(method, Grid((1.0,) * ndim), steps, (1.0,), (Stabiliser(),))


def destriped(plane, *options, **more):
    return advance(plane[None], stage(*options, ndim=plane.ndim, **more))[0]


def specimen(shape=(200, 300), seed=0):
    """A noisy scene, and column offsets for it."""
    random = np.random.default_rng(seed)
    ground = 100 + 60 * (noises.field(random, shape, 8) > 0.6) + random.normal(0, 4, shape)
    offsets = random.normal(0, 5, shape[-1])
    return ground.astype(np.float32), (offsets - offsets.mean()).astype(np.float32)


@KINDS
@pytest.mark.parametrize("holes", [False, True])
def test_it_equals_the_reference(length, gains, holes):
    ground, offsets = specimen((290, 420))
    plane = ground + np.linspace(1.5, 0.5, 290)[:, None] * offsets.clip(-6, 6)
    plane = with_holes(plane) if holes else plane
    plane[100:170, 200:230] += np.nan if holes else 0
    plane.flags.writeable = False
    assert_allclose(destriped(plane, "y", length, gains), reference(plane, length, gains), 1e-9)


@seeded
@given(st.sampled_from(["x", "y", "both", "none"]), st.sampled_from([32, 128, 400]), st.booleans(), st.integers(0, 99))
def test_a_tile_with_the_declared_halo_has_the_bits_of_the_whole(along, length, gains, seed):
    random, program = np.random.default_rng(seed), Program((stage(along, length, gains),))
    halo = program.halo(range(1))
    shape = [2 * depth + 70 for depth in halo]
    values = random.normal(100, 4, (1, *shape)) + random.normal(0, 5, shape[1]) + random.normal(0, 5, (shape[0], 1))
    values[..., random.integers(shape[1], size=9)] = values[:, random.integers(shape[0], size=9)] = 3
    values[..., :3, :2], values[:, 40:90, 50:70] = np.nan, 255
    expected = advance(values, *program.stages)
    near = [depth + int(random.integers(1, 66)) for depth in halo]
    for tile in (
        [slice(start, start + 3) for start in near],
        [slice(*sorted(random.choice(n, 2, False))) for n in shape],
    ):
        read = grown(tile, halo, whole(shape))
        part = values[:, *read]
        origin, holes = [one.start for one in read], bool(np.isnan(part).any())
        assert_array_equal(
            program.advance(part, [0], range(1), within(tile, read), holes, (), origin), expected[:, *tile]
        )


@seeded
@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from([32, 768]), st.booleans(), st.integers(0, 99))
def test_any_values_stay_finite_and_nodata_stays(height, width, length, gains, seed):
    random = np.random.default_rng(seed)
    plane = random.choice(np.float32([0, 1e-40, -1, 5, 7, 3e38, -3e38, np.nan]), (height, width))
    result = destriped(plane, "both", length, gains)
    assert_array_equal(np.isfinite(result), ~np.isnan(plane))


@KINDS
def test_it_removes_stripes_round_nodata_and_keeps_the_mean(length, gains):
    ground, offsets = specimen()
    plane = with_holes(ground * (1 + offsets / 60) if gains else ground + offsets)
    plane[:, 40], plane[50:120, 100:160] = np.nan, np.nan
    result = destriped(plane, "y", length, gains)
    assert_array_equal(np.isnan(result), np.isnan(plane))
    assert np.nanstd(result - ground) < 0.45 * np.nanstd(plane - ground)
    assert np.nanmean(result) == pytest.approx(np.nanmean(plane), rel=1e-6)


@seeded
@given(st.integers(1, 150), st.integers(1, 150), st.sampled_from("xy"), st.sampled_from([32, 768]), st.booleans())
def test_the_mean_is_kept_at_any_size(height, width, along, length, gains):
    plane = np.random.default_rng(width).uniform(50, 100, (height, width))
    assert destriped(plane, along, length, gains).mean() == pytest.approx(plane.mean(), rel=1e-12)


@pytest.mark.parametrize("gains", [False, True])
def test_no_stripes_are_drawn_into_a_frame_that_has_none(gains):
    ground, offsets = specimen()
    plane = ground + 2 * offsets
    plane[-4:] = np.random.default_rng(0).normal(180, 1, (4, 300))
    result = destriped(plane, "y", 768, gains)
    assert_array_equal(result[-4:], plane[-4:])
    assert (result != plane)[:-4].mean() > 0.999


def test_rows_are_treated_as_columns_and_each_plane_by_itself():
    stack = np.array([sum(specimen((70, 90), seed)) for seed in range(3)])
    assert_array_equal(destriped(stack.swapaxes(1, 2).copy(), "x"), [destriped(plane).T for plane in stack])


@pytest.mark.parametrize("unit", [2.0**-80, 2.0**100])
def test_the_result_scales_with_the_input(unit):
    plane = sum(specimen())
    assert_allclose(destriped(plane * np.float32(unit)) / np.float32(unit), destriped(plane), 1e-6)


@pytest.mark.parametrize("along", ["none", "y"])
def test_dead_lines_are_filled_in(along):
    ground, offsets = specimen()
    plane = ground + offsets * (along == "y")
    plane[:, [0, 50, 120, 121]], plane[64:, 200], plane[77] = 0, 4000, 0
    result = destriped(plane, along)
    assert abs(result - ground).max() < 90
    assert along == "y" or np.count_nonzero(result != plane) <= 5 * 200 + 300


def test_sparse_counts_are_no_dead_lines():
    counts = np.random.default_rng(0).poisson(np.linspace(0, 1, 300), (200, 300)).astype(np.float32)
    assert_array_equal(destriped(counts, "none"), counts)


def test_a_wild_line_is_replaced_but_a_road_and_saturation_stay():
    ground, offsets = specimen()
    ground[:, 100:104] += 150
    plane = ground + offsets
    plane[:, 200] += np.linspace(-300, 300, 200)
    plane[20:60, 30:70] = ground[20:60, 30:70] = 999
    error = destriped(plane) - ground
    assert not error[20:60, 30:70].any()
    assert abs(error[:, 100:104].mean()) < 8
    assert np.median(abs(error[:, 200])) < 6


def test_the_bands_of_a_cube_help_each_other_and_tiles_still_agree():
    ground, random = (
        specimen((64, 640))[0] + 30 * noises.field(np.random.default_rng(0), (64, 640), 12),
        np.random.default_rng(1),
    )
    truth = with_holes(ground + random.normal(0, 2, (24, 64, 640))).astype(np.float32)
    cube, program = truth + random.normal(0, 5, (24, 1, 640)).astype(np.float32), Program((stage(),), coupled=True)
    together, alone = (advance(cube, stage(), coupled=coupled) for coupled in (True, False))
    assert np.nanstd(together - truth) < 0.8 * np.nanstd(alone - truth)
    part = program.advance(cube[..., 40:594], range(24), range(1), np.s_[0:64, 272:282], True, (), (0, 40))
    assert_array_equal(part, together[..., 312:322])
    assert peak_bytes(advance, cube, stage("both")) <= program.scratch_bytes(range(1), cube.shape, 4)


def test_a_map_blends_the_result():
    plane = sum(specimen())[None]
    weights = some_weights(plane)
    result = advance(plane, stage(), weights=weights)
    assert_array_equal(result[:, weights == 0], plane[:, weights == 0])
    assert_allclose(result, plane + weights * (advance(plane, stage()) - plane), 1e-6)


@pytest.mark.parametrize("shape", [(1, 900), (900, 2), (700, 900), (4, 200, 200)], ids=str)
def test_scratch_bytes_is_an_upper_bound(shape):
    values, one = with_holes(sum(specimen(shape))[None]), stage("both", 32, True, len(shape), steps=2)
    advance(values[..., :9, :9].copy(), one)  # Compiling takes memory too.
    peak = peak_bytes(advance, values, one, weights=some_weights(values))
    assert peak <= Program((one,)).scratch_bytes(range(2), values.shape, 4)


def test_gains_leave_negative_pixels_alone_and_keep_the_mean():
    ground, offsets = specimen()
    plane = (ground * (1 + offsets / 60) - 105).astype(float)
    result = destriped(plane, "y", 32, True)
    assert_array_equal(result[plane < 0], plane[plane < 0])
    assert result.mean() == pytest.approx(plane.mean(), abs=0.01)
