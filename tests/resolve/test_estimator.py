"""The estimator's profile, against the noise that was really added. None of these scenes or noises trained it."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from anisotile.kernels.trained.noise import BAND_EDGES
from anisotile.methods import speckle
from anisotile.resolve.estimator import estimate
from anisotile.resolve.estimator.patches import Bins, smoothed, speckle_logarithm
from benchmarks import noises
from tests.resolve.jobs import measured
from tests.resolve.test_description import SCENES, made, specimen
from tests.specimens import scene, with_noise, with_shot_noise

KINDS = {
    "white": noises.white,
    "nearest neighbour": noises.resampled(noises.white, noises.doubled),
    "rows": noises.with_row_noise(noises.white, 1 / 3),
    "tomogram": noises.tomogram,
    "scan line": noises.CORRELATED["scan line, 0.75"],
    "rotated": noises.CORRELATED["rotated"],
}


def band_amplitudes(noise):
    patches = np.lib.stride_tricks.sliding_window_view(noise, (16, 16))[::5, ::5]
    power = np.square(fft.dctn(patches, axes=(2, 3), norm="ortho")).mean((0, 1))
    sums = np.add.reduceat(np.add.reduceat(power, BAND_EDGES[:-1], 0), BAND_EDGES[:-1], 1)
    return np.sqrt(sums / np.outer(*[np.diff(BAND_EDGES)] * 2))


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_spectrum_is_that_of_the_noise(kind, name):
    case = made(KINDS[kind], name)
    profile, noise = measured(case.noisy, profile="auto").profile, case.noisy - case.truth
    errors = (profile.rms * np.sqrt(profile.spectrum) - band_amplitudes(noise)) / noise.std()
    assert np.sqrt(np.mean(errors**2)) < 0.15
    assert profile.rms == pytest.approx(noise.std(), rel=0.07)
    assert profile.doubt < 0.15


def test_the_level_follows_a_display_curve_that_no_line_describes():
    def shown(light):
        return 255 * np.tanh(1.5 * np.sqrt(light / 2000))

    light = 20 + 2000 * specimen("photograph") ** 2
    profile = measured(shown(with_shot_noise(light, read=4).clip(0)), profile="auto").profile
    lights = np.geomspace(20, 2020, 200)
    sigmas = np.gradient(shown(lights), lights) * np.sqrt(lights + 16)
    np.testing.assert_allclose(profile.sigmas[1:8], np.interp(profile.values, shown(lights), sigmas)[1:8], rtol=0.3)
    assert profile.sigmas[1] > 2 * profile.sigmas[7]


@pytest.mark.parametrize(("along_z", "fixed"), [(0, 0), (0.6, 0), (0, 0.4)])
def test_what_the_planes_of_a_volume_share(along_z, fixed):
    random = np.random.default_rng(0)
    truth = 200 * noises.cells(random, (24, 128, 128))
    noise = noises.lagging(random.normal(size=(128, 128, 48)), along_z).T[24:]
    noise = noise / noise.std() * (1 - fixed) ** 0.5 + random.normal(size=(128, 128)) * fixed**0.5
    profile = measured((truth + 20 * noise).astype(np.float32), profile="auto").profile
    assert (profile.along_z, profile.fixed, profile.rms / 20) == pytest.approx((along_z, fixed, 1), abs=0.1)


@pytest.mark.parametrize(("photons", "skew"), [(1, 1), (16, 0.25), (1e4, 0)])
def test_the_skew_is_poissons(photons, skew):
    profile = estimate(with_shot_noise(np.full((1, 256, 256), photons))).profile
    assert profile.skew == pytest.approx(skew, abs=0.12)


_PROFILES = """
import sys
import numpy as np
from anisotile.resolve.estimator import estimate
for name, windows in np.load(sys.argv[1]).items():
    print(estimate(windows, speckle=name == "speckle"))
assert not {"numba", "scipy", "torch"} & sys.modules.keys()
"""


def test_it_needs_only_numpy_and_gives_the_same_numbers_with_other_instructions(tmp_path):
    from numpy._core._multiarray_umath import __cpu_dispatch__

    samples = {
        "counts": with_shot_noise(scene() / 300)[None],
        "grey levels": np.rint(with_noise(scene(), 2))[None],
        "volume": with_noise(np.resize(scene(64), (3, 6, 64, 64)), 9),
        "speckle": np.rint(noises.speckled(scene(), np.random.default_rng(0), 1))[None],
    }
    np.savez(tmp_path / "samples.npz", **samples)
    oldest = {"OPENBLAS_CORETYPE": "Nehalem", "NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__)}
    command = [sys.executable, "-c", _PROFILES, tmp_path / "samples.npz"]
    other = subprocess.run(command, env=os.environ | oldest, capture_output=True, text=True, check=True)
    assert other.stdout.splitlines() == [str(estimate(one, speckle=name == "speckle")) for name, one in samples.items()]


@given(st.integers(0, 1000), st.integers(-30, 30), st.sampled_from([0, -7, 1e4]))
def test_a_profile_scales_and_shifts_with_the_image(seed, exponent, shift):
    image, unit = with_noise(scene(64), 10, seed).astype(float)[None], 10.0**exponent
    plain, moved = estimate(image).profile, estimate((image + shift) * unit).profile
    np.testing.assert_allclose(np.divide(moved.sigmas, unit), plain.sigmas, rtol=1e-9)
    np.testing.assert_allclose(np.divide(moved.values, unit) - shift, plain.values, atol=0.11)
    assert (moved.spectrum, moved.skew, moved.detail) == (plain.spectrum, plain.skew, plain.detail)


@given(st.integers(0, 1000), st.sampled_from([0, 0.1]))
def test_it_sees_the_brightness_and_the_logarithm_that_the_method_does(seed, missing):
    random = np.random.default_rng(seed)
    values = random.exponential(size=(2, 20, 23)) ** 3 * (random.random((2, 20, 23)) > 0.3)
    values[random.random(values.shape) < missing] = np.nan
    np.testing.assert_allclose(speckle_logarithm(values), speckle.speckle_logarithm(values), atol=1e-5)
    blur = partial(ndimage.gaussian_filter, sigma=1.5, radius=4, axes=(1, 2))
    np.testing.assert_allclose(smoothed(values), blur(np.nan_to_num(values)) / blur(1.0 * ~np.isnan(values)))


@given(st.integers(0, 1000))
def test_bins_are_those_of_a_stable_sort(seed):
    values = np.random.default_rng(seed).integers(-4, 5, 1024) / 3
    numbers = Bins(values).numbers[np.argsort(values, kind="stable")]
    assert (np.diff(numbers) >= 0).all()
    assert set(numbers) == set(range(10))
