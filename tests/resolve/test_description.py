"""The noise's level, correlation and evenness, against the parameters that made it."""

from functools import cache, partial

import numpy as np
import pytest
import skimage.data
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import anisotile
from scripts.benchmarks import noises
from tests.resolve.jobs import measured
from tests.specimens import scene, with_noise


@cache
def specimen(name):
    if name == "photograph":
        return skimage.data.camera()[64:384, 96:416] / 255
    return getattr(noises, name)(np.random.default_rng(1), (288, 288))


SCENES = ["cells", "filaments", "photograph"]


def made(noise, name, seed=0):
    return noise(specimen(name), np.random.default_rng(seed))


def variance_over_truth(noise, case, where):
    told = noise.sigma**2 if noise.model == "gaussian" else noise.gain * case.noisy[where].mean() + noise.offset
    return told / np.var((case.noisy - case.truth)[where])


def removed(image, *overrides):
    """What the default takes from an image, over the image's fine detail."""
    image = image.astype(np.float32)
    result = anisotile.diffuse(image, config=anisotile.load_config("denoise", *overrides))
    return (result - image).std() / (image - ndimage.gaussian_filter(image, 1.5)).std()


def lag_one(values):
    values = values - values.mean()
    return np.mean(values[1:] * values[:-1]) / values.var(), np.mean(values[:, 1:] * values[:, :-1]) / values.var()


@given(
    st.sampled_from(["cells", "filaments"]),
    st.sampled_from([1, 4, 30, 200]),
    st.sampled_from([0, 0.02, 0.3]),
    st.sampled_from([0, 0.3, 1]),
    st.sampled_from([0, 1, 6]),
    st.sampled_from([0, 400]),
    st.booleans(),
)
def test_dark_frames_show_shot_noise(name, peak, background, excess, read, pedestal, clipped):
    settings = {"background": background, "excess": excess, "read": read, "pedestal": pedestal, "clipped": clipped}
    case = made(partial(noises.detector, peak=peak, gain=40, **settings), name)
    noise = measured(case.noisy)
    assert (noise.model, noise.uneven) == ("poisson", False)
    # A few dozen photons in a whole frame cannot show much.
    assert max(noise.correlation) <= (0 if background else 0.25)
    assert noise.gain == pytest.approx(40 * (1 + excess), rel=0.6 if peak == 1 else 0.3)
    if background > 0.1:
        assert variance_over_truth(noise, case, specimen(name) < 1e-3) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("background", [0.003, 0.02, 0.2])
def test_the_zeros_between_sparse_counts_are_data(background):
    counts = np.random.default_rng(0).poisson(background, (256, 256)).astype(np.uint16)
    noise = measured(counts)
    assert noise.gain * counts.mean() + noise.offset == pytest.approx(counts.var(), rel=0.15)


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.parametrize("kind", noises.UNEVEN)
def test_uneven_noise_is_noticed(kind, name):
    case = made(noises.UNEVEN[kind], name)
    noise = measured(case.noisy, case.axes)
    assert (noise.uneven, noise.correlation) == (True, (0, 0))


@pytest.mark.parametrize(("last", "uneven"), [(0.2, True), (1, False)])
def test_gain_that_rises_with_depth(last, uneven):
    random = np.random.default_rng(0)
    case = noises.faded(noises.cells(random, (30, 128, 128)), random, "ZYX", last)
    assert measured(case.noisy).uneven is uneven


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.parametrize("kind", noises.CORRELATED)
def test_correlation_and_total_variance(kind, name):
    case = made(noises.CORRELATED[kind], name)
    noise = measured(case.noisy)
    assert noise.correlation == pytest.approx(lag_one(case.noisy - case.truth), abs=0.1)
    assert variance_over_truth(noise, case, np.s_[:]) == pytest.approx(1, abs=0.2)
    assert not noise.uneven


def test_correlation_in_a_volume():
    random = np.random.default_rng(0)
    case = noises.CORRELATED["scan line, 0.4"](noises.filaments(random, (24, 128, 128)), random)
    noise = measured(case.noisy)
    assert (*noise.correlation, noise.sigma / 20) == pytest.approx((0, 0.4, 1), abs=0.04)


@pytest.mark.parametrize("sigma", [5, 15, 50])
@pytest.mark.parametrize("name", ["camera", "astronaut", "coffee", "brick", "coins", "text"])
def test_white_even_noise_on_a_photograph_is_just_that(name, sigma):
    photograph = np.atleast_3d(getattr(skimage.data, name)()).mean(axis=-1)
    noisy = with_noise(photograph, sigma)
    for image in (noisy, np.rint(noisy).clip(0, 255))[: 1 + (sigma < 50)]:
        noise = measured(image)
        assert (noise.model, noise.correlation, noise.uneven) == ("gaussian", (0, 0), False)
        assert noise.sigma == pytest.approx(sigma, rel=0.12)


@pytest.mark.parametrize("width", [2, 3, 6])
def test_a_blurred_random_scene_is_not_correlated_noise(width):
    truth = 30 * noises.field(np.random.default_rng(1), (256, 256), width)
    for sigma in (2, 10):
        noise = measured(with_noise(truth, sigma))
        assert (noise.correlation, noise.sigma) == ((0, 0), pytest.approx(sigma, rel=0.05))


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_texture_is_correlated_noise_only_on_the_users_word(name):
    texture = getattr(skimage.data, name)()
    assert removed(texture) < 0.1
    assert removed(texture, {"noise.correlation": "measure"}) > 0.4
    assert min(measured(texture, correlation="measure").correlation) > 0.3


@pytest.mark.parametrize("sigma", [0, 2, 5])
def test_an_even_stain_under_white_noise_is_not_taken_for_noise(sigma):
    for band in skimage.data.immunohistochemistry()[:256, :256].T:
        change = anisotile.denoise(noisy := with_noise(band, sigma)) - noisy
        # The picture has a little noise of its own.
        assert change.std() < np.hypot(sigma, 2.5)


@pytest.mark.parametrize("height", [50, 1000])
@pytest.mark.parametrize("density", [None, 0.002, 0.03], ids=["a grid", "sparse", "crowded"])
def test_bright_spots_are_not_noise(density, height):
    y, x = np.mgrid[:256, :256] % 16
    points = np.random.default_rng(1).random(y.shape) < density if density else (y == 8) & (x == 8)
    truth = ndimage.gaussian_filter(2 * np.pi * height * points, 1)
    noise = measured(with_noise(truth, 1))
    assert (noise.correlation, noise.uneven) == ((0, 0), False)
    # Spots this sharp have some power at every frequency, which may pass for slight shot noise.
    assert noise.level_at(height) < 0.08 * height


def test_noise_that_a_running_mean_has_smoothed():
    case = made(noises.filtered(noises.white, partial(ndimage.uniform_filter, size=3)), "photograph")
    noise = measured(case.noisy)
    assert (*noise.correlation, noise.sigma / 20) == pytest.approx((2 / 3, 2 / 3, 1), abs=0.05)


@pytest.mark.parametrize("band", ["B4", "B5"])
def test_clean_landsat(samples, band):
    assert removed(tifffile.imread(samples / f"truth/clean/l8_{band}.tif")) < 0.05


@pytest.mark.parametrize("share", [3e-4, 5e-3])
def test_hot_pixels_do_not_spoil_the_measurement(share):
    random = np.random.default_rng(0)
    noise = measured(noises.with_hot_pixels(with_noise(scene(), 8), random, share, 80, 4000)[0])
    assert (noise.model, noise.sigma) == ("gaussian", pytest.approx(8, rel=0.05 + 20 * share))
    shot = made(partial(noises.detector, peak=50, background=2, read=30), "cells").noisy
    assert measured(noises.with_hot_pixels(shot, random, share, 1500, 30_000)[0]).gain == pytest.approx(30, rel=0.2)


@pytest.mark.parametrize("width", [0, 0.7, (0, 0.9)])
@pytest.mark.parametrize("looks", [1, 4, 16])
def test_looks_and_correlation_of_speckle(looks, width):
    reflectivity = np.exp(4 * specimen("photograph"))
    intensity = noises.speckled(reflectivity, np.random.default_rng(0), looks, width)
    noise = measured(intensity, model="speckle")
    assert noise.looks == pytest.approx(looks, rel=0.12)
    assert noise.correlation == pytest.approx(lag_one(intensity / reflectivity), abs=0.05)
    assert not noise.uneven


def test_speckle_whose_looks_differ():
    random, ground = np.random.default_rng(0), np.exp(2 * specimen("cells"))
    halves = [noises.speckled(ground, random, looks) for looks in (2, 8)]
    assert measured(np.hstack(halves), model="speckle").uneven


@pytest.mark.parametrize("name", ["lely", "ramb"])
def test_single_look_sentinel_1(samples, name):
    noise = measured(np.load(samples / f"truth/radar/{name}_1.npy") ** 2, model="speckle")
    assert noise.looks == pytest.approx(1, abs=0.1)
    assert 0.2 < min(noise.correlation) < max(noise.correlation) < 0.5


def test_a_given_level_turns_the_test_for_evenness_off():
    case = made(noises.UNEVEN["mosaic of 2 × 2"], "cells")
    assert not measured(case.noisy, sigma=12.0).uneven
    assert measured(case.noisy, sigma=12.0, uneven=True).uneven


def test_a_given_correlation_is_kept_and_the_level_allows_for_it():
    noise = measured(made(noises.CORRELATED["blurred by 0.7 px"], "cells").noisy, correlation=(0.55, 0.6))
    assert (noise.correlation, noise.sigma) == ((0.55, 0.6), pytest.approx(20, rel=0.05))


@given(st.integers(1, 70), st.integers(1, 70), st.integers(-20, 20), st.sampled_from([None, "poisson", "speckle"]))
def test_any_shape_and_scale(height, width, exponent, model):
    values = np.random.default_rng(0).gamma(9, 1, (height, width))
    plain, scaled = (measured(values * factor, model=model) for factor in (1, 10.0**exponent))
    assert (scaled.model, scaled.correlation, scaled.uneven) == (plain.model, plain.correlation, plain.uneven)
    for key, power in (("sigma", 1), ("gain", 1), ("looks", 0)):
        assert (getattr(scaled, key) or 0) == pytest.approx((getattr(plain, key) or 0) * 10.0 ** (power * exponent))


@pytest.mark.parametrize(
    "image",
    [
        np.full((64, 64), 7.0),
        np.full((64, 64), np.nan),
        scene() // 60 * 60,
        np.add.outer(np.arange(90.0), np.arange(90.0)),
    ],
)
def test_no_noise(image):
    noise = measured(image)
    assert (noise.model, noise.sigma, noise.correlation, noise.uneven) == ("gaussian", 0, (0, 0), False)
    assert measured(image + 1, model="speckle").looks > 1e3


def test_a_smooth_image_has_next_to_no_noise():
    noise = measured(ndimage.gaussian_filter(scene(), 3))
    assert noise.model == "gaussian"
    assert noise.sigma < 0.05


def test_fine_persistent_texture_is_not_all_taken_for_speckle(samples):
    first, second = (tifffile.imread(path) for path in sorted((samples / "truth/radar_series").glob("*.tif"))[:2])
    # The ratio of two dates holds the speckle of both, and none of the ground.
    true_looks = 2 / np.nanvar(np.log(first / second)) + 0.5
    assert measured(first, model="speckle").looks == pytest.approx(true_looks, rel=0.25)


def test_averaged_oversampled_speckle_is_not_taken_for_texture():
    single = noises.speckled(np.ones((768, 768)), np.random.default_rng(0), 1, 0.75)
    product = ndimage.uniform_filter(single, 3)[::3, ::3]
    assert measured(product, model="speckle").looks == pytest.approx(1 / product.var(), rel=0.25)
