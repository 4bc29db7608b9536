"""Joint time: what it gains, and what it keeps."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import anisotile
from anisotile.errors import ConfigError
from anisotile.kernels.trained.noise import Description
from anisotile.methods.joint.frames import MUTUAL, PLANES, VOLUMES
from anisotile.tiles.arrays import compute_region
from benchmarks.joint import denoised, drifting, drifting_volumes, largest_departure, specimen
from tests.joint.cases import assert_within_scratch, bands, gain_db, joint_job, noisy, rerun, result_of, scenes
from tests.memory import peak_bytes

TOLD = {"noise.sigma": 20, "noise.correlation": "none"}
SCENE = scenes(1, (144, 144))[0]
VOLUME = specimen(np.random.default_rng(0), (16, 64, 64))


def gain(values, truth, **options):
    job = joint_job(values.astype(np.float32), "TYX" if values.ndim == 3 else "TZYX", **options)
    return gain_db(result_of(job), rerun(job, image__time="independent"), truth)


def pooled(values, pooling, origin=(0, 0, 0, 0)):
    level, times = np.full(values.shape[-1], 20, values.dtype), slice(0, len(values))
    frames = pooling.frames(values, level, origin[-values.ndim :], times, Description(), False)
    return np.array(list(frames)).swapaxes(0, 1)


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


def test_volumes_gain_on_a_drift_and_lose_next_to_nothing_across_cuts():
    assert gain(noisy(truth := drifting_volumes(VOLUME, (0.15, 0.2, 0.2), 5), 30), truth) > 1.5
    assert gain(noisy(truth := np.array([np.rot90(VOLUME, k, (1, 2)) for k in range(3)]), 60), truth) > -0.3


@pytest.mark.parametrize("seed", range(2))
def test_each_frame_keeps_the_means_that_it_has_alone(seed):
    random = np.random.default_rng(seed)
    factors = random.lognormal(0, 0.2, (6, 1, 1)) ** (np.arange(96) > random.uniform(0, 60))
    truth = factors * (1 + drifting(SCENE, 0.2, 6).clip(0) / 30)
    # Fine texture that persists, which single dates lose.
    dates = truth * random.lognormal(0, 0.7, (96, 96)) * random.gamma(1, 1, truth.shape)
    for series, preset, most in ((dates, "speckle", 0.2), (random.poisson(truth), "denoise", 0.086)):
        assert largest_departure(*(denoised(series, preset, time) for time in ("joint", "independent")), 64) < most


def test_a_patch_that_halves_on_one_date_keeps_its_contrast():
    truth = np.ones((9, 96, 96))
    truth[4, 36:60, 36:60] = 0.5
    job = joint_job((truth * np.random.default_rng(0).gamma(1, 1, truth.shape)).astype(np.float32), "TYX", "speckle")
    joint, alone = (
        np.log(one[:, 36:60, 36:60].mean((1, 2)) / one[:, :24].mean((1, 2)))
        for one in (result_of(job), rerun(job, image__time="independent"))
    )
    assert joint[4] < 0.8 * alone[4] < -0.25
    assert np.abs(np.delete(joint - alone, 4)).max() < 0.046


def test_only_the_first_weights_spread_changes_and_say_so():
    values = noisy(np.full((5, 48, 48), 100.0) + 6 * (np.arange(5) == 2)[:, None, None])
    for weights in ("general-1", "general-2"):
        job = joint_job(values, "TYX", settings={"method.weights": weights, **TOLD})
        kept = np.allclose(result_of(job).mean((1, 2)), values.mean((1, 2)), rtol=1e-5)
        assert kept == (weights != "general-1") != any("spread" in line for line in job.findings)


@pytest.mark.parametrize("weights", ["general-1", "general-2"])
def test_a_flash_stays_in_its_frame(weights):
    y, x = np.mgrid[-32:32, -32:32]
    truth = np.zeros((7, 64, 64))
    truth[3] = 160 * np.exp(-(y**2 + x**2) / 4.5)
    peaks = result_of(joint_job(noisy(truth), "TYX", settings={"method.weights": weights, **TOLD}))[:, 32, 32]
    assert peaks[3] > 130
    assert np.abs(np.delete(peaks, 3)).max() < 20


@pytest.mark.parametrize(("pooling", "shift"), [(PLANES, (0, 3, -4)), (VOLUMES, (-2, 3, -1))])
def test_matching_finds_the_shift(pooling, shift):
    scene, origin, matching = noisy(np.zeros((12 if shift[0] else 1, 56, 56))), (4, 3, 5), pooling.matching
    first, second = noisy(scene, 5), noisy(np.roll(scene, shift, (0, 1, 2)), 5, seed=3)
    guides = matching.guide(first, origin), matching.guide(second, origin)
    assert (matching.motion((first, second), guides, np.ones_like(first), origin)[0] == shift).all()


@pytest.mark.parametrize(("pooling", "shift"), [(PLANES, (0, 0.3, -1.4)), (VOLUMES, (0.4, 1.3, -0.2))])
def test_a_fraction_of_a_pixel_is_explained(pooling, shift):
    scene = ndimage.gaussian_filter(noisy(np.zeros((12 if shift[0] else 1, 48, 48)), 5000), 2)
    frames, matching = (scene, ndimage.shift(scene, shift, mode="mirror")), pooling.matching
    guides = tuple(matching.guide(frame, (0, 0, 0)) for frame in frames)
    explained = matching.motion(frames, guides, np.ones_like(scene), (0, 0, 0))[1]
    difference = np.roll(frames[1], -np.rint(shift).astype(int), (0, 1, 2)) - scene
    inner = np.s_[4:8, 16:32, 16:32] if shift[0] else np.s_[:, 16:32, 16:32]
    assert np.std((difference - explained)[inner]) < 0.2 * np.std(difference[inner])


@pytest.mark.parametrize("pooling", [MUTUAL, PLANES])
def test_pooling_knows_the_noise_that_it_leaves_and_takes(pooling):
    truth = np.array([SCENE[t : t + 96, :96] for t in range(9)])
    values = noisy(truth).astype(np.float64)
    values[2, 10:30, 10:30] = np.nan
    change, left, taken = pooled(values, pooling)
    assert (abs(change.sum()) < 1e-7) == pooling.mutual
    assert left[4].mean() < 9
    assert np.nanstd((values + change - truth) / left) == pytest.approx(1, abs=0.1)
    assert np.std(change[taken > 0] / taken[taken > 0]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("pooling", "axis"), [(MUTUAL, 2), (PLANES, 2), (VOLUMES, 1), (VOLUMES, 3)])
def test_pooling_looks_no_further_than_its_reach(pooling, axis):
    shape = [2 * pooling.reach(3)[0] + 3, *[8] * (pooling is VOLUMES), 16, 16]
    shape[axis], random = 130, np.random.default_rng(0)
    values = noisy(np.zeros(shape), 28)
    values[random.random(shape) < 0.02] = np.nan
    # With no reluctance, noise chooses the motion, so every pixel within reach has a say.
    pooling = pooling._replace(matching=pooling.matching._replace(reluctance=1.0))
    whole, reach, t = pooled(values, pooling), pooling.reach(values.ndim), shape[0] // 2
    for middle in (56, 63, 64):
        origin = [1, *[0] * (values.ndim - 1)]
        origin[axis] = middle - reach[axis]
        part = values[1:-1].take(range(origin[axis], middle + reach[axis] + 1), axis)
        own = pooled(part, pooling, origin)[:, t - 1].take(reach[axis], axis)
        assert_array_equal(own, whole[:, t].take(middle, axis))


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


@pytest.mark.parametrize(
    ("preset", "shape", "tile"),
    [
        ("hot-pixels", (6, 5, 16, 260), [2, 5, 16, 130]),
        ("speckle", (3, 66, 16, 18), [3, 33, 16, 18]),
        ("destripe", (2, 3, 250, 16), [1, 3, 125, 16]),
    ],
)
def test_no_tiling_of_volumes_changes_a_bit(preset, shape, tile, tmp_path):
    values = noisy(200 + drifting_volumes(specimen(np.random.default_rng(1), shape[1:]), (0.6, 1, 1), shape[0]))
    values[1, 2, 5:9, 3:12] = np.nan
    job = joint_job(values, "TZYX", preset, {"execution.workers": 1})
    whole, config = result_of(job), anisotile.load_config(job.config.plain(), {"tiling.tile": tile})
    assert_array_equal(np.isnan(whole), np.isnan(values))
    assert_array_equal(anisotile.diffuse(da.from_array(values), axes="TZYX", config=config).compute(), whole)
    tifffile.imwrite(tmp_path / "in.tif", values, imagej=True, metadata={"axes": "TZYX"})
    anisotile.run(tmp_path / "in.tif", tmp_path / "out.tif", config=config)
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), whole)


def test_volumes_take_joint_channels_and_a_map(tmp_path):
    values = noisy(truth := np.array([[VOLUME[:6, :40, :40] * share for share in (1, 0.8)]] * 3))
    weights = np.ones(values.shape[2:], np.float32)
    weights[0] = 0
    np.save(tmp_path / "map.npy", weights)
    job = joint_job(values, "TCZYX", settings={"image.channels": "joint"})
    assert job.program.together
    assert gain_db(result_of(job), rerun(job, image__time="independent"), truth) > 1
    result = rerun(job, conductance__map=str(tmp_path / "map.npy"))
    assert np.mean(result == values) == np.mean(result[:, :, 0] == values[:, :, 0]) / 6 == 1 / 6


def test_channels_and_time_are_joint_together_in_any_order_of_axes():
    values = noisy(truth := np.array([bands(3, (48, 56))] * 5))
    job = joint_job(values, "TCYX", settings={"image.channels": "joint"})
    result = result_of(job)
    assert gain_db(result, rerun(job, image__channels="independent"), truth) > 0.3
    assert gain_db(result, rerun(job, image__time="independent"), truth) > 1.5
    assert_allclose(result.mean((2, 3)), values.mean((2, 3)), rtol=2e-4)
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


@pytest.mark.parametrize(
    ("preset", "shape", "weights"),
    [
        ("denoise", (2, 160, 200), "auto"),
        ("denoise", (12, 160, 200), "auto"),
        ("denoise", (20, 160, 200), "general-1"),
        ("speckle", (2, 300, 300), "auto"),
        ("speckle", (10, 160, 200), "auto"),
        ("denoise", (2, 12, 96, 96), "auto"),
        ("speckle", (6, 10, 96, 96), "auto"),
    ],
)
def test_the_memory_is_planned_for(preset, shape, weights):
    values = noisy(np.full(shape, 200.0))
    job = joint_job(values, "TZYX" if len(shape) == 4 else "TYX", preset, {"method.weights": weights})
    assert_within_scratch(job, values[None])


@pytest.mark.parametrize(("shape", "kept"), [((9, 400, 400), (1, 40, 40)), ((5, 8, 280, 280), (1, 8, 30, 30))])
def test_so_is_that_of_a_small_tile_in_a_wide_halo(shape, kept):
    values = noisy(np.full(shape, 200.0))
    program = joint_job(values, "TZYX" if len(shape) == 4 else "TYX").program
    keep = tuple(slice((n - k) // 2, (n + k) // 2) for n, k in zip(shape, kept, strict=True))
    arguments = values[None], [0], range(1), keep, True
    program.advance(*arguments)
    assert 1 <= program.scratch_bytes(range(1), (1, *shape), 4, kept) / peak_bytes(program.advance, *arguments) < 2


def test_the_argument_time_points_to_the_setting():
    with pytest.raises(ConfigError, match=r"set image\.time"):
        anisotile.diffuse(SCENE, time="joint")


def test_the_noise_of_bright_spots_does_not_spread_to_dark_ground():
    spots = np.zeros((96, 96))
    spots[16::32, 16::32] = 3e5
    truth = np.array([4 + ndimage.gaussian_filter(spots, 1.5)] * 7)
    values = np.random.default_rng(0).poisson(truth).astype(np.float32)
    job = joint_job(values, "TYX", settings={"method.weights": "general-2", "noise.gain": 1, "noise.offset": 0})
    dark = ndimage.maximum_filter(truth, (1, 5, 5)) < 4.01
    assert gain_db(result_of(job)[dark], rerun(job, image__time="independent")[dark], 4) > 1
