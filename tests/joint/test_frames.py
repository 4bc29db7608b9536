"""Joint time: what it gains, and what it keeps."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import anisotile
from anisotile.kernels.trained.noise import Description
from anisotile.methods.joint.frames import CELL, POOLING_REACH, RING, SEARCH, _guide, _padded, pooled_frames
from anisotile.tiles.arrays import compute_region
from benchmarks.joint import drifting
from tests.joint.cases import assert_within_scratch, bands, gain_db, joint_job, noisy, rerun, result_of, scenes

TOLD = {"noise.sigma": 20, "noise.correlation": "none"}
SCENE = scenes(1, (144, 144))[0]


def gain(values, truth, **options):
    job = joint_job(values.astype(np.float32), "TYX", **options)
    return gain_db(result_of(job), rerun(job, image__time="independent"), truth)


def pooled(values, origin=(0, 0, 0)):
    level = np.full(values.shape[-1], 20, values.dtype)
    return np.array(list(pooled_frames(values, level, origin, slice(0, len(values)), Description(), False))).swapaxes(
        0, 1
    )


@pytest.mark.parametrize("speed", [0, 0.3, 1])
def test_a_drifting_scene_gains(speed):
    assert gain(noisy(truth := drifting(SCENE, speed, 8)), truth) > 2


def test_shot_noise_and_speckle_gain():
    truth, random = drifting(SCENE, 0.3, 8) + 100, np.random.default_rng(0)
    assert gain(10 * random.poisson(truth / 10), truth, settings={"noise.model": "poisson"}) > 1.5
    assert gain(truth * random.gamma(4, 1 / 4, truth.shape), truth, preset="speckle") > 1


def test_cuts_and_repeated_frames_lose_next_to_nothing():
    truth = scenes(5)
    assert gain(noisy(truth), truth) > -0.1
    assert gain(np.repeat(noisy(truth[:1]), 5, axis=0), truth[:1]) > -0.1


def test_a_flash_stays_in_its_frame():
    y, x = np.mgrid[-32:32, -32:32]
    truth = np.zeros((7, 64, 64))
    truth[3] = 160 * np.exp(-(y**2 + x**2) / 4.5)
    peaks = result_of(joint_job(noisy(truth), "TYX", settings=TOLD))[:, 32, 32]
    assert peaks[3] > 130
    assert np.abs(np.delete(peaks, 3)).max() < 20


def test_matching_finds_the_shift():
    from anisotile.kernels.filters.motion import match_cells

    first, second = noisy(SCENE[8:88, 8:88], 5), noisy(SCENE[5:85, 12:92], 5, seed=3)
    scale = _padded(np.ones_like(first), (3, 5))
    shifts = match_cells(_guide(first, (3, 5)), _guide(second, (3, 5)), scale, CELL, RING, SEARCH)
    assert (shifts == (3, -4)).all()


def test_pooling_keeps_the_sum_and_knows_the_noise_that_it_leaves():
    truth = np.array([SCENE[t : t + 96, :96] for t in range(9)])
    values = noisy(truth).astype(np.float64)
    values[2, 10:30, 10:30] = np.nan
    change, level = pooled(values)
    assert abs(change.sum()) < 1e-7
    assert level[4].mean() < 9
    assert np.nanstd((values + change - truth) / level) == pytest.approx(1, abs=0.1)


def test_pooling_looks_no_further_than_its_reach():
    values = noisy(np.array([np.tile(SCENE[:24], 2)[:, t : t + 150] for t in range(21)]), 60)
    values[np.random.default_rng(0).random(values.shape) < 0.02] = np.nan
    whole, (frames, _, pixels) = pooled(values), POOLING_REACH
    for x in range(64, 64 + CELL, 3):
        part = values[10 - frames : 11 + frames, :, x - pixels : x + pixels + 1].copy()
        assert_array_equal(pooled(part, (10 - frames, 0, x - pixels))[:, frames, :, pixels], whole[:, 10, :, x])


@pytest.mark.parametrize("preset", ["denoise", "speckle", "hot-pixels"])
def test_no_tiling_changes_a_bit(preset):
    values = noisy(np.array([np.tile(SCENE[:24], 3)[:, t : t + 400] for t in range(20)]) + 200)
    values[3, 5:9, 100:130] = values[12] = np.nan
    job = joint_job(values, "TYX", preset, {"noise.uneven": preset == "denoise"})
    whole = result_of(job)
    assert_array_equal(np.isnan(whole), np.isnan(values))
    region = (slice(9, 11), slice(3, 20), slice(187, 203))
    assert_array_equal(compute_region(job, region), whole[region])
    if preset == "denoise":
        lazy = anisotile.diffuse(da.from_array(values, (10, 24, 200)), axes="TYX", config=job.config.plain())
        assert_array_equal(lazy.compute(), whole)


def test_channels_and_time_are_joint_together_in_any_order_of_axes():
    values = noisy(truth := np.array([bands(3, (48, 56))] * 5))
    job = joint_job(values, "TCYX", settings={"image.channels": "joint"})
    result = result_of(job)
    assert gain_db(result, rerun(job, image__channels="independent"), truth) > 0.3
    assert gain_db(result, rerun(job, image__time="independent"), truth) > 1.5
    assert_allclose(result.mean((0, 2, 3)), values.mean((0, 2, 3)), rtol=1e-5)
    turned = anisotile.diffuse(values.transpose(2, 3, 1, 0), axes="YXCT", config=job.config.plain())
    assert_array_equal(turned.transpose(3, 2, 0, 1), result)


@pytest.mark.parametrize("per_frame", [False, True])
def test_a_map_protects(per_frame, tmp_path):
    job = joint_job(values := noisy(drifting(SCENE, 0.3, 5)), "TYX", settings=TOLD)
    weights = np.ones(values.shape[not per_frame :], np.float32)
    weights[:2] = 0
    np.save(tmp_path / "map.npy", weights)
    result = rerun(job, conductance__map=str(tmp_path / "map.npy"))
    assert np.array_equal(result == values, np.broadcast_to(weights == 0, values.shape))


@pytest.mark.parametrize(("preset", "frames"), [("denoise", 2), ("denoise", 24), ("speckle", 10)])
def test_the_memory_is_planned_for(preset, frames):
    values = noisy(np.full((frames, 160, 200), 200.0))
    assert_within_scratch(joint_job(values, "TYX", preset), values[None])
