"""Joint channels: what they gain, and what they keep."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import anisotile
from anisotile.kernels.filters.mixing import add_mixed
from anisotile.tiles.arrays import compute_region
from benchmarks.joint import as_jpeg, demosaicked
from tests.joint.cases import assert_within_scratch, bands, gain_db, joint_job, noisy, rerun, result_of, scenes

#: Given, so that no test waits for dozens of channels to be measured.
TOLD = {"noise.sigma": 20, "noise.correlation": "none"}


def shot(truth):
    return (6 * np.random.default_rng(3).poisson(truth.clip(1) / 6)).astype(np.float32)


def speckled(truth):
    return (truth * np.random.default_rng(3).gamma(4, 1 / 4, truth.shape)).astype(np.float32)


NOISES = {
    "white": (noisy, "denoise", {}),
    "unequal": (lambda truth: noisy(truth, np.reshape([10, 20, 40], (3, 1, 1))), "denoise", {}),
    "shot": (shot, "denoise", {"noise.model": "poisson"}),
    "uneven": (lambda truth: noisy(truth, np.linspace(8, 32, truth.shape[2])), "denoise", {"noise.uneven": True}),
    "correlated": (
        lambda truth: (truth + ndimage.gaussian_filter(noisy(0 * truth, 60), (0, 0.7, 0.7))).astype(np.float32),
        "denoise",
        {"noise.correlation": "measure"},
    ),
    "speckle": (speckled, "speckle", {}),
}


@pytest.mark.parametrize("kind", NOISES)
def test_related_channels_gain_and_keep_their_means(kind):
    spoil, preset, settings = NOISES[kind]
    job = joint_job(values := spoil(truth := bands()), "CYX", preset, settings)
    result = result_of(job)
    assert gain_db(result, rerun(job, image__channels="independent"), truth) > 0.7
    assert_allclose(result.mean((1, 2)), values.mean((1, 2)), rtol=0.02 if kind == "speckle" else 1e-5)


def test_mixing_is_a_matrix_product():
    random = np.random.default_rng(0)
    target, matrix, planes = (
        random.normal(size=(3, 40, 37)),
        random.normal(size=(3, 5)),
        random.normal(size=(5, 40, 37)),
    )
    expected = target + np.tensordot(matrix, planes, 1)
    add_mixed(target, matrix, planes)
    assert_allclose(target, expected, atol=1e-13)


def test_the_result_is_that_of_denoising_the_components():
    job = joint_job(values := noisy(bands()).astype(np.float64), settings=TOLD)
    rotation = np.array(job.config.noise.components.rotation)
    components = np.tensordot(rotation, values / 20, 1)
    change = (
        anisotile.diffuse(
            components,
            "trained",
            axes="CYX",
            weights="general-2",
            config={"noise": {"sigma": np.linalg.norm(rotation, axis=1)}},
        )
        - components
    )
    assert_allclose(result_of(job), values + 20 * np.tensordot(rotation.T, change, 1), atol=0.01)


def holed(values):
    values = values.copy()
    values[0, 20:50, 100:130] = values[1, 5::17, 3::29] = values[:, 60:64, 200:] = np.nan
    return values


@pytest.mark.parametrize(("kind", "count"), [("shot", 3), ("speckle", 2), ("white", 26)])
def test_no_tiling_changes_a_bit(kind, count):
    spoil, preset, settings = NOISES[kind]
    job = joint_job(values := holed(spoil(bands(count, (70, 290)))), "CYX", preset, TOLD if count > 3 else settings)
    assert job.config.noise.components.truncated == (count > 3)
    whole = result_of(job)
    assert_array_equal(np.isnan(whole), np.isnan(values))
    assert_array_equal(rerun(job, tiling__tile=[70, 101]), whole)
    region = (slice(1, 2), slice(11, 40), slice(141, 163))
    assert_array_equal(compute_region(job, region), whole[region])
    lazy = anisotile.diffuse(da.from_array(values, (1, 70, 145)), axes="CYX", config=job.config.plain())
    assert_array_equal(lazy.compute(), whole)


def test_volumes_of_many_bands_tile_exactly():
    truth = np.stack([bands(25, (16, 150))] * 3, axis=1)
    job = joint_job(noisy(truth), "CZYX", settings=TOLD)
    region = (slice(0, 25), slice(0, 3), slice(0, 16), slice(71, 77))
    assert job.config.noise.components.truncated
    assert_array_equal(compute_region(job, region), result_of(job)[region])


def test_a_pixel_that_lacks_a_band_is_denoised_alone_in_the_others():
    job = joint_job(values := holed(noisy(bands(3, (70, 290)))))
    partial = np.isnan(values).any(axis=0)
    assert_array_equal(result_of(job)[:, partial], rerun(job, image__channels="independent")[:, partial])


def test_bands_that_are_full_of_gaps_do_not_spoil_the_rest():
    values = noisy(bands(30))
    values[:6][np.random.default_rng(0).random(values[:6].shape) < 0.2] = np.nan
    job = joint_job(values, settings=TOLD)
    assert job.config.noise.components.joined[-24:] == list(range(6, 30))
    assert gain_db(result_of(job)[6:], rerun(job, image__channels="independent")[6:], bands(30)[6:]) > 1.5


def test_undeclared_fill_in_one_band_does_not_swamp_the_others():
    job = joint_job(values := noisy(truth := bands()))
    values[0, :30] = -3.4e38
    result = rerun(job, values)
    assert np.isfinite(result).all()
    assert gain_db(result[1:, :30], values[1:, :30], truth[1:, :30]) > 3


@pytest.mark.parametrize("odd", ["constant", "noise-free", "missing", "unrelated"])
def test_an_odd_band_is_left_out(odd):
    values = noisy(bands(4))
    ramp = np.linspace(0, 99, values.shape[2])
    values[2] = {
        "constant": 7,
        "noise-free": ramp,
        "missing": np.nan,
        "unrelated": noisy(scenes(1, seed=9)[0], seed=5),
    }[odd]
    job = joint_job(values)
    assert job.config.noise.components.joined == [0, 1, 3]
    assert any("channel 2 is denoised alone" in line for line in job.findings)
    assert_array_equal(result_of(job)[2], rerun(job, image__channels="independent")[2])


@pytest.mark.parametrize("values", [noisy(scenes(3, seed=4)), noisy(bands())[:, :5], np.zeros((3, 20, 20), "f4")])
def test_channels_with_nothing_in_common_are_denoised_alone(values):
    job = joint_job(values)
    assert any("one by one" in line for line in job.findings)
    assert_array_equal(result_of(job), rerun(job, image__channels="independent"))
    assert_array_equal(result_of(job), rerun(job))


def test_a_grey_picture_stays_grey():
    job = joint_job(np.repeat(noisy(bands(1)), 3, axis=0))
    result = result_of(job)
    assert job.config.noise.components.levels[1:] == (0, 0)
    assert_array_equal(result[1:], result[:2])
    assert np.std(result - rerun(job, image__channels="independent")) < 0.2


@pytest.mark.parametrize("camera", [demosaicked, lambda picture: as_jpeg(picture, 95)], ids=["Bayer", "JPEG"])
@pytest.mark.parametrize("scene", [bands(3, (160, 160)), scenes(3, (160, 160))], ids=["colours", "stains"])
def test_noise_that_the_channels_share_does_no_harm(camera, scene):
    truth = 40 + 0.45 * np.moveaxis(scene, 0, 2)
    job = joint_job(camera(noisy(truth, 12)).astype(np.float32), "YXS")
    assert gain_db(result_of(job), rerun(job, image__channels="independent"), camera(truth)) > -0.15


def test_alpha_takes_no_part():
    values = noisy(bands())
    result = result_of(joint_job(np.insert(values, 1, 255, axis=0), alpha=1))
    assert_array_equal(np.delete(result, 1, axis=0), result_of(joint_job(values)))
    assert (result[1] == 255).all()


@pytest.mark.parametrize("count", [3, 26])
def test_strength_and_maps_apply(count, tmp_path):
    job = joint_job(values := noisy(bands(count)), settings=TOLD)
    full = result_of(job) - values
    assert_array_equal(rerun(job, schedule__strength=0), values)
    assert_allclose(rerun(job, schedule__strength=0.5) - values, full / 2, atol=1e-3)
    assert np.std(rerun(job, schedule__strength=2) - values) > np.std(full)
    weights = np.ones(values.shape[1:], np.float32)
    weights[:, :40] = 0
    np.save(tmp_path / "map.npy", weights)
    mapped = rerun(job, conductance__map=str(tmp_path / "map.npy"))
    assert_array_equal(mapped[..., :40], values[..., :40])
    assert np.std((mapped - values - full)[..., 60:]) < 0.1 * np.std(full)


@pytest.fixture(scope="module")
def cube():
    truth = bands(60, (64, 72), materials=3)
    return truth, joint_job(noisy(truth), settings=TOLD)


def test_many_bands_keep_only_the_components_above_the_noise(cube):
    truth, job = cube
    result = result_of(job)
    assert len(job.config.noise.components.rotation) == 3
    assert gain_db(result, rerun(job, image__channels="independent"), truth) > 5
    assert_allclose(result.mean((1, 2)), job.image.array.mean((1, 2)), rtol=1e-5)


def test_a_spectrum_that_the_sample_missed_survives(cube):
    truth, job = cube
    spectrum, added = np.random.default_rng(5).normal(0, 60, len(truth)), np.zeros_like(truth)
    added[:, 20, 20], added[7, 40:44, 40:44] = spectrum, 100
    found = rerun(job, (job.image.array + added).astype(np.float32)) - result_of(job)
    assert found[:, 20, 20] @ spectrum > 0.8 * spectrum @ spectrum
    assert found[7, 40:44, 40:44].mean() > 70


@pytest.mark.parametrize(("kind", "count"), [("shot", 3), ("speckle", 3), ("white", 120)])
def test_the_memory_is_planned_for(kind, count):
    spoil, preset, settings = NOISES[kind]
    values = spoil(bands(count, (200, 240) if count > 3 else (400, 500)))
    values[0, 5, 5] = values[0, -5, -5] = np.nan if count == 3 else 0
    assert_within_scratch(joint_job(values[:, :96, :96], "CYX", preset, TOLD if count > 3 else settings), values)
