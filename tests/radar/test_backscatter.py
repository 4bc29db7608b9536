"""Speckle whose thermal noise was subtracted, and whose fill is not declared."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import anisotile
from anisotile.methods.backscatter import INPUT_REACH, restored
from anisotile.methods.noise import StageNoise
from anisotile.methods.program import Program
from benchmarks.noises import speckled
from benchmarks.radar import FLOOR, LAND, SHORE, THERMAL, WATER, decibels, without_thermal_noise
from tests.memory import peak_bytes
from tests.methods.cases import advance, some_weights
from tests.methods.test_trained import advance_tile, stage_of

FOUR_LOOKS = StageNoise("speckle", looks=4)


def despeckled(image, settings=None, **arguments):
    return anisotile.diffuse(image, config=anisotile.load_config("speckle", settings), workers=1, **arguments)


def shore(cut, ground=SHORE[:128], seed=0):
    return without_thermal_noise(ground, np.random.default_rng(seed), 4, 0.5, cut)


def ragged(shape, least, most, seed=0):
    return np.arange(shape[1]) < np.random.default_rng(seed).integers(least, most, (shape[0], 1))


def assert_water_is_despeckled(result, scene, water=WATER):
    assert decibels(result[water]).std() < decibels(ndimage.uniform_filter(scene, 7, axes=(-2, -1))[water]).std()
    assert abs(decibels(result[water].mean() / scene[water].mean())) < 0.3


@pytest.mark.parametrize("name", THERMAL)
def test_dark_water_is_smooth_and_keeps_its_mean_and_land_has_no_dots(name):
    scene = without_thermal_noise(SHORE[:160], np.random.default_rng(1), *THERMAL[name])
    result = despeckled(scene)
    assert_water_is_despeckled(result, scene)
    assert decibels(result / SHORE[:160])[LAND].min() > -4
    assert abs(decibels(result[LAND].mean() / scene[LAND].mean())) < 0.3


@pytest.mark.parametrize(
    ("axes", "settings"),
    [("TYX", {"image.time": "joint"}), ("CYX", {"image.channels": "joint"})],
    ids=["time", "bands"],
)
def test_so_it_is_with_joint_dates_and_bands(axes, settings):
    scene = np.stack([shore(-np.inf, seed=seed) for seed in range(3)])
    assert_water_is_despeckled(despeckled(scene, settings, axes=axes), scene)


def test_so_it_is_in_decibels():
    scene = shore(1e-5)
    assert_water_is_despeckled(10 ** (despeckled(decibels(scene), {"noise.scale": "db"}) / 10), scene)


def test_a_pond_needs_no_sample_to_find_it():
    ground = np.full((96, 96), 0.2)
    ground[30:62, 30:62] = SHORE.min()
    scene = shore(-np.inf, ground)
    assert_water_is_despeckled(advance(scene[None], stage_of(2, FOUR_LOOKS))[0], scene, np.s_[34:58, 34:58])


@pytest.mark.parametrize("looks", [1, 2, 4, 16])
def test_the_floor_is_about_the_one_that_was_subtracted_and_ordinary_speckle_has_none(looks):
    ordinary = speckled(SHORE[:96] + FLOOR, np.random.default_rng(0), looks, 0.6)
    assert not restored(ordinary, looks)[1].any()
    assert 0.7 < np.median(restored(ordinary - FLOOR, looks)[1][WATER]) / FLOOR < 1.6


def test_a_thin_dark_line_stays_dark():
    ground = np.ones((96, 96))
    ground[40:42] = 0.03
    result = advance(speckled(ground, np.random.default_rng(0), 4)[None], stage_of(2, FOUR_LOOKS))[0]
    assert abs(decibels(result[40:42].mean() / 0.03)) < 1.5


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize(("least", "most"), [(0, 6), (0, 50), (20, 50)])
@pytest.mark.parametrize("nodata", [0, 12], ids=["at the border", "at nodata"])
def test_a_ragged_fringe_is_left_as_nodata_is(turns, least, most, nodata):
    scene = speckled(np.full((64, 96), 0.1), np.random.default_rng(0), 4)
    scene[ragged(scene.shape, nodata + least, nodata + most)] = 0
    scene[:, :nodata] = np.nan
    scene, stage = np.ascontiguousarray(np.rot90(scene, turns))[None], stage_of(2, FOUR_LOOKS)
    expected = np.where(scene == 0, 0, advance(np.where(scene == 0, np.nan, scene), stage))
    assert_array_equal(advance(scene, stage), expected)


@pytest.mark.parametrize(("degrees", "tooth"), [(12, 1), (12, 4), (-20, 2), (45, 10)])
def test_so_is_one_that_lies_aslant_on_a_map(degrees, tooth):
    random, (y, x), turn = np.random.default_rng(0), np.mgrid[-90:90, -90:90], np.radians(degrees)
    across, line = x * np.cos(turn) + y * np.sin(turn), (y * np.cos(turn) - x * np.sin(turn)) // tooth
    scene = np.where(across < random.integers(0, 25, 400)[line.astype(int)], 0, random.gamma(4, 1, x.shape))
    scene[across < -20] = np.nan
    inner = np.s_[30:-30, 30:-30]
    assert_array_equal(np.isnan(restored(scene, 4)[0])[inner], ~(scene > 0)[inner])


@pytest.mark.parametrize(("fill", "scale"), [(0, "amplitude"), (0, "db"), (-9999, "intensity")])
def test_so_is_one_on_another_scale_or_far_below_zero(fill, scale):
    scene = speckled(np.full((96, 128), 0.1), np.random.default_rng(0), 4)
    scene, fringe = {"amplitude": np.sqrt, "db": decibels, "intensity": abs}[scale](scene), ragged(scene.shape, 0, 40)
    result, declared = (despeckled(np.where(fringe, one, scene), {"noise.scale": scale}) for one in (fill, np.nan))
    assert_array_equal(result[fringe], fill)
    assert_allclose(result[~fringe], declared[~fringe], rtol=0.05)


def test_zeros_in_water_are_no_fill_even_at_the_border_and_beside_a_fringe():
    scene, fringe = shore(0), ragged((128, 256), 20, 50)[:, ::-1]
    result = despeckled(np.where(fringe, 0, scene))
    assert not result[fringe].any()
    assert result[:, :190].all()


@pytest.mark.parametrize("value", [np.nan, 0, 1, -1e-3])
@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (40, 40)])
def test_an_image_with_no_speckle_stays_as_it_is(value, shape):
    image = np.full(shape, value, np.float32)
    assert_array_equal(despeckled(image, {"noise.scale": "intensity"}), image)


def test_the_first_weights_keep_their_arithmetic():
    assert not stage_of(2, FOUR_LOOKS, name="general-1").restores_speckle


def delivered(shape, seed):
    """With ponds, a fringe and nodata."""
    random = np.random.default_rng(seed)
    ground = np.where(ndimage.gaussian_filter(random.normal(size=shape), 12) > 0, SHORE.max(), SHORE.min())
    scene = shore([0, -np.inf][seed % 2], ground, seed)
    scene[ragged(shape, 0, shape[1] // 4, seed)] = 0
    scene[random.integers(shape[0]), 50:90] = 0
    scene[:9, :70] = np.nan
    return scene[None]


@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_a_tile_has_the_bits_of_the_whole(seed):
    values, stage = delivered((480, 500), seed), stage_of(2, FOUR_LOOKS, strength=[1, 0.5, 2][seed % 3])
    weights = some_weights(values) if seed % 5 == 0 else None
    expected = advance(values, stage, weights=weights, holes=True)
    for tile in (np.s_[230:245, 240:260], np.s_[0:9, 460:500], np.s_[450:460, 0:30]):
        assert_array_equal(advance_tile(values, stage, tile, weights), expected[:, *tile])


@pytest.mark.parametrize("seed", [0, 1])
def test_the_floor_has_no_more_than_its_declared_reach(seed):
    """The diffusion's own halo would hide an error in it."""
    values = delivered((300, 300), seed)[0]
    whole = restored(values, 4)
    for corner in range(0, 300 - 2 * INPUT_REACH - 20, 20):
        part = np.s_[corner : corner + 2 * INPUT_REACH + 20]
        inner = (slice(INPUT_REACH, -INPUT_REACH),) * 2
        for own, expected in zip(restored(values[part, part], 4), whole, strict=True):
            assert_array_equal(own[inner], expected[part, part][inner])


def test_strength_and_a_map_blend_the_result_with_the_input():
    values = shore(-np.inf)[None]
    full, half = (advance(values, stage_of(2, FOUR_LOOKS, strength=strength)) for strength in (1, 0.5))
    assert_allclose(half, (values + full) / 2, atol=1e-7)
    assert_array_equal(advance(values, stage_of(2, FOUR_LOOKS), weights=np.full_like(values[0], 0.5)), half)


@pytest.mark.parametrize("shape", [(500, 600), (10, 900)])
def test_scratch_bytes_is_an_upper_bound(shape):
    values, stage = delivered(shape, 0), stage_of(2, FOUR_LOOKS, strength=0.5)
    advance(values[:, :40, :80].copy(), stage)
    peak = peak_bytes(advance, values, stage, weights=some_weights(values), holes=True)
    assert peak <= Program((stage,)).scratch_bytes(range(1), values.shape, 4)
