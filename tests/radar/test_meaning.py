"""Signed bands are refused, and amplitudes get a hint."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import anisotile
from anisotile.config import load
from anisotile.errors import ConfigError, InputError
from anisotile.formats import open_image
from anisotile.resolve import resolve
from benchmarks.noises import speckled
from benchmarks.radar import FLOOR, SHORE, decibels, without_thermal_noise
from tests.meaning.scenes import run, write

C2 = ["C11", "C12_real", "C12_imag", "C22"]
FIELDS = np.where(np.add(*np.mgrid[:128, :128] // 32) % 2, 0.2, 0.02)


def covariance(power=FIELDS, coherence=0.4, looks=4):
    parts = np.random.default_rng(0).normal(size=(2, 2, looks, *power.shape))
    u, other = (parts[0] + 1j * parts[1]) * np.sqrt(power / 2)
    v = (coherence * u + np.sqrt(1 - abs(coherence) ** 2) * other) / 2
    cross = (u * v.conj()).mean(0)
    return np.array([(abs(u) ** 2).mean(0), cross.real, cross.imag, (abs(v) ** 2).mean(0)], np.float32)


def findings_of(source, settings=None):
    config = load(anisotile.load_config("speckle", settings))
    return resolve(open_image(str(source), config.image), config).findings


def findings(bands, names=None, settings=None, name="in.tif"):
    source = write(Path(name), bands, names)
    return " ".join(findings_of(source, settings))


@pytest.mark.parametrize("power", [FIELDS, np.full((128, 128), 0.1)], ids=["fields", "even"])
@pytest.mark.parametrize("coherence", [0.1, 0.5, -0.5, 0.5j, -0.5j])
@pytest.mark.parametrize("settings", [None, {"noise.scale": "intensity"}], ids=["", "declared"])
def test_bands_that_are_negative_over_bright_ground_are_refused(power, coherence, settings):
    with pytest.raises(InputError, match=r"Bands 1; 2 of in\.tif hold signed .*image\.bands=\[0, 3\]"):
        findings(covariance(power, coherence), settings=settings)


@pytest.mark.parametrize(
    "names",
    [C2, ["T11", "T12 real", "T12 imag", "T22"], ["VV", "i_IW1_VV", "q_IW1_VV", "VH"], ["C11", "C12", "phase", "C22"]],
)
def test_bands_that_are_named_so_are_refused_by_name(names):
    with pytest.raises(InputError, match=rf"1 \({names[1]}\); 2 \({names[2]}\).*bands=\[{names[0]}, {names[3]}\]"):
        findings(abs(covariance()), names)


@pytest.mark.parametrize(("name", "change"), [("C12_real.tif", abs), ("a.tif", np.array)])
def test_so_is_a_file_of_one_such_band(name, change):
    with pytest.raises(InputError, match=f"{name} holds signed values"):
        findings(change(covariance()[1]), name=name)


def test_the_remedy_works():
    bands = covariance()
    result = run(write(Path("in.tif"), bands, C2), "out.tif", {"image.bands": ["C11", "C22"]}, "speckle")
    assert_array_equal(result[1:3], bands[1:3])
    assert (result / FIELDS)[0].std() < 0.3 * (bands / FIELDS)[0].std()


@pytest.mark.parametrize(
    "ground", [SHORE[:128], np.full((128, 128), FLOOR / 20), FIELDS / 10], ids=["shore", "sea", "fields"]
)
@pytest.mark.parametrize("looks", [1, 4, 30])
def test_a_subtracted_floor_is_neither_signed_nor_decibels(ground, looks):
    random = np.random.default_rng(0)
    bands = [without_thermal_noise(ground * gain, random, looks, 0.5, -np.inf) for gain in (30, 1)]
    bands[1][:5] = -9999
    assert "speckle of" in findings(np.array(bands), ["Sigma0_VV", "Sigma0_VH"], name="real_scene.tif")


def test_decibels_must_still_be_declared():
    with pytest.raises(ConfigError, match=r"--set noise\.scale=db"):
        findings(decibels(covariance()[[0, 3]]))


@pytest.mark.parametrize(("looks", "width"), [(1, 0), (1, 0.7), (4, 0), (4, 0.6), (10, 0.5)])
def test_whole_numbers_that_look_like_amplitudes_get_a_hint(looks, width):
    intensities = speckled(FIELDS * 1e4, np.random.default_rng(0), looks, width)
    amplitudes = (10 * np.sqrt(intensities)).astype(np.uint16)
    assert "noise.scale=amplitude" in findings(amplitudes)
    assert "noise.scale" not in findings(amplitudes, settings={"noise.scale": "amplitude"})
    assert "noise.scale" not in findings(intensities.astype(np.uint16))


def test_real_amplitudes_get_the_hint(samples):
    assert "noise.scale=amplitude" in " ".join(findings_of(samples / "sentinel1_grd_gcps.tif"))
    amplitudes = np.load(samples / "truth/radar/lely_1.npy")
    assert "noise.scale=amplitude" in findings(amplitudes.astype(np.uint16))
    assert "noise.scale=amplitude" not in findings((amplitudes**2).astype(np.uint32))
