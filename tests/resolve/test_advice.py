"""What the user is told about the noise, and what is kept quiet."""

import re
from functools import partial

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
from scipy import ndimage

import anisotile
from scripts.benchmarks import noises
from tests.resolve.jobs import job_for, resolved
from tests.resolve.test_description import made, specimen
from tests.specimens import psnr, scene, with_noise

NOISY = with_noise(scene(), 10)


def said(*arguments, **options):
    return "\n".join(job_for(*arguments, **options).findings)


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (
            noises.DARK["EMCCD, 10 photons"],
            r"shot noise of 1[12]\d counts a photon, baseline about (49|50)\d, about 0.[123]\d? photons",
        ),
        (
            partial(noises.detector, peak=40, background=9, read=90),
            r"of (2[6-9]|3[0-4])\S* counts a photon, read noise about (8|9)\d, about (9|1[012])",
        ),
        (noises.with_row_noise(noises.white, 0.3), "Gaussian, with sigma 2[01].*; whole rows are brighter or darker"),
        (noises.resampled(noises.white, noises.doubled), r"its grain is (1.8|1.9|2.[012]) pixels wide\."),
        (noises.UNEVEN["flat-fielded"], "it is uneven across the image, so its level is measured round each pixel"),
        (noises.CORRELATED["scan line, 0.4"], r"its grain is 2.[1-4] pixels wide and 1.[01] high"),
    ],
)
def test_what_was_found_is_said_with_no_hint_or_notice(noise, words, caplog):
    findings = said(made(noise, "cells").noisy)
    assert re.search(words, findings)
    assert "Hint" not in findings
    assert not caplog.text


@pytest.mark.parametrize("share", [2e-4, 1e-2])
def test_hot_pixels_are_named_by_the_default_but_not_by_their_preset(share):
    hot, _ = noises.with_hot_pixels(NOISY, np.random.default_rng(1), share, 100, 5000)
    assert "try -c hot-pixels" in said(hot)
    assert "Hint" not in said(hot, "hot-pixels")


@pytest.mark.parametrize("sigma", [2, 10])
def test_the_glints_of_a_photograph_are_not_hot_pixels(sigma):
    assert "Hint" not in said(with_noise(skimage.data.camera(), sigma))


@pytest.mark.parametrize("power", [1, 0.5], ids=["intensity", "amplitude"])
@pytest.mark.parametrize(("looks", "width"), [(1, 0), (1, 0.75), (4, 0)])
def test_speckle_is_suggested(looks, width, power):
    intensity = noises.speckled(np.exp(3 * specimen("photograph")), np.random.default_rng(0), looks, width)
    assert "Try -c speckle" in said(intensity**power)


@pytest.mark.parametrize("name", ["radar/lely_1.npy", "radar/ramb_1.npy", "radar_series/rtc_vh_20240123.tif"])
def test_speckle_is_suggested_for_real_radar(samples, name):
    path = samples / "truth" / name
    assert "Try -c speckle" in said(np.load(path) if path.suffix == ".npy" else tifffile.imread(path))


@pytest.mark.parametrize("pattern", ["confocal/*noisy*", "widefield/04*noisy*"])
def test_real_optical_images_earn_no_hint_or_notice(samples, pattern, caplog):
    for path in (samples / "truth").glob(pattern):
        assert "Hint" not in said(tifffile.imread(path))
        assert not caplog.text


def test_a_clean_scene_earns_a_notice_that_next_to_nothing_is_removed(samples, caplog):
    for path in (samples / "truth/clean").glob("*.tif"):
        caplog.clear()
        assert "Hint" not in said(tifffile.imread(path))
        assert "almost nothing will be removed" in caplog.text


def test_stretched_radar_earns_a_notice_under_speckle_and_true_speckle_none(caplog):
    intensity = noises.speckled(np.exp(4 * specimen("photograph")), np.random.default_rng(0), 1, 0.75)
    job_for(intensity, "speckle")
    assert not caplog.text
    job_for(10 * np.log10(intensity) + 30, "speckle")
    assert "If the values are decibels, add --set noise.scale=db" in caplog.text


def compressed(image):
    return imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(image.clip(0, 255).astype(np.uint8), 50))


@pytest.mark.parametrize(
    ("make", "overrides", "words"),
    [
        (lambda: NOISY + with_noise(np.zeros((256, 1)), 8, 1), [], "stripes along the rows of test, and they will"),
        (lambda: NOISY + with_noise(np.zeros((1, 256)), 8, 1), [], "To remove them, use -c destripe"),
        (lambda: skimage.data.gravel(), [], "--set noise.correlation=measure"),
        (lambda: noises.lagging(NOISY, 0.5), ["noise.correlation=none"], "--set noise.correlation=auto"),
        (lambda: scene() // 60, [], "No noise was found in test"),
    ],
)
def test_noise_that_fits_no_model_earns_a_notice(make, overrides, words, caplog):
    job_for(make(), overrides=overrides)
    assert words in caplog.text


@pytest.mark.parametrize(
    ("spoil", "sigma"),
    [(lambda image: ndimage.zoom(image[100:228, 200:328], 5), 10), (compressed, 10)],
    ids=["enlarged 5 times", "JPEG"],
)
def test_much_enlarged_or_compressed_noise_is_removed(spoil, sigma):
    clean = skimage.data.camera().astype(np.float32)
    noisy, truth = spoil(with_noise(clean, sigma)), clean if spoil is compressed else spoil(clean)
    assert psnr(anisotile.denoise(noisy), truth) > psnr(noisy, truth) + 1


def test_a_profile_in_doubt_earns_a_notice(monkeypatch, caplog):
    monkeypatch.setattr("anisotile.resolve.noise.remarks._DOUBTFUL", 0.0)
    job_for(NOISY)
    assert "its level is in doubt" in caplog.text


def test_the_resolved_config_gives_each_channels_structure_back():
    image = np.stack([noises.lagging(NOISY, 0.5), noises.mosaic(scene() / 255, np.random.default_rng(0), 2).noisy])
    config = resolved(image, axes="CYX")
    assert config["noise"]["correlation"] == [[0, pytest.approx(0.5, abs=0.03)], [0, 0]]
    assert config["noise"]["uneven"] == [False, True]
    assert resolved(0 * image, config, "CYX") == config
    # A pair is one channel's Y and X, even where there are two channels.
    assert resolved(image, axes="CYX", overrides=["noise.correlation=[0.1, 0.3]"])["noise"]["correlation"] == [0.1, 0.3]
    with pytest.raises(ValueError, match=r"noise.uneven lists 3 values, but test has 2 channels"):
        resolved(image, axes="CYX", overrides=["noise.uneven=[true, false, true]"])


@pytest.mark.parametrize("setting", ["noise.correlation=measure", "noise.correlation=[0, 0.3]", "noise.uneven=true"])
def test_other_methods_read_auto_as_off_and_refuse_the_rest(setting):
    asked = resolved(NOISY, "denoise-tensor", overrides=["noise.correlation=auto", "noise.uneven=auto"])
    assert asked == resolved(NOISY, "denoise-tensor")
    with pytest.raises(ValueError, match="is not used by tensor"):
        resolved(NOISY, "denoise-tensor", overrides=[setting])


@pytest.mark.parametrize("value", ["0.3", "[0.3, 1.2]", "[0.1, 0.2, 0.3]"])
def test_a_bad_correlation_is_refused_with_its_form_and_limits(value):
    with pytest.raises(ValueError, match=r"a pair of numbers ≥ 0 and ≤ 0.9"):
        resolved(NOISY, overrides=[f"noise.correlation={value}"])


def test_a_drowned_movie_gets_a_hint_at_joint_time(samples):
    drowned, clear = (
        tifffile.imread(samples / f"instruments/movies/{name}.tif") for name in ("two_photon", "lysosomes")
    )
    assert "Try --set image.time=joint" in said(drowned, axes="TYX")
    assert "image.axes=TYX --set image.time=joint" in said(drowned, axes="QYX")
    assert "image.time" not in said(drowned, axes="ZYX") + said(drowned[:2], axes="TYX") + said(clear, axes="TYX")


@pytest.mark.parametrize("sigma", [5, 200])
def test_that_hint_depends_on_the_noise(sigma):
    movie = with_noise(np.array([skimage.data.camera()[:256, 128:384]] * 4), sigma)
    assert ("image.time=joint" in said(movie, axes="TYX")) == (sigma > 5)


def test_shot_noise_over_a_baseline_is_not_taken_for_speckle():
    photons = 2 + 26 * specimen("cells")
    assert "speckle" not in said(20 * np.random.default_rng(0).poisson(photons) + 100.0)


def test_the_advice_for_striped_speckle_leads_to_a_config_that_needs_none(caplog):
    random = np.random.default_rng(0)
    image = noises.speckled(np.exp(3 * specimen("photograph")), random, 4, 0)
    image = image * random.lognormal(0, 0.3, image.shape[1])
    job_for(image, "speckle")
    assert "use -c destripe --set noise.model=speckle" in caplog.text
    assert "--set noise.model=speckle" in said(image, "destripe")
    caplog.clear()
    findings = said(image, anisotile.load_config("destripe", {"noise.model": "speckle"}))
    assert "speckle of" in findings
    assert "Hint" not in findings + caplog.text


def test_a_cameras_calibration_counts_as_given():
    camera = {"noise.gain": 20, "noise.baseline": 100, "noise.read": 3}
    assert "Noise (given)" in said(NOISY, anisotile.load_config("denoise", camera))
    del camera["noise.read"]
    assert "Noise (measured)" in said(NOISY, anisotile.load_config("denoise", camera))


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_shot_noise_is_removed_where_no_float_can_hold_its_variance(unit):
    noisy = np.random.default_rng(0).poisson(2 + 26 * specimen("cells")).astype(float)
    assert anisotile.denoise(noisy * unit) / unit == pytest.approx(anisotile.denoise(noisy), abs=0.2)
