"""`noise.profile` in a config, and how it stands to the keys that describe the noise plainly."""

import jsonschema
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import anisotile
from anisotile.config import load
from anisotile.config.reference import json_schema
from anisotile.config.text import dump
from anisotile.errors import ConfigError
from anisotile.images.base import ArrayImage
from anisotile.resolve import resolve
from benchmarks import noises
from tests.resolve.jobs import job_for, resolved
from tests.specimens import scene, with_noise, with_shot_noise

EVEN = with_noise(scene(), 10)
CAMERA = with_shot_noise(scene() / 4, gain=4, black=100, read=6)
RADAR = noises.speckled(scene(), np.random.default_rng(0), 4, 0.6)


@pytest.mark.parametrize(("image", "preset"), [(EVEN, "denoise"), (CAMERA, "hot-pixels"), (RADAR, "speckle")])
def test_a_resolved_config_repeats_the_run_from_its_text_with_no_sample(image, preset, tmp_path, caplog):
    job = job_for(image, preset)
    (tmp_path / "job.yaml").write_text(text := dump(job.config.plain()))
    assert text.count("\n") < 45
    jsonschema.validate(job.config.plain(), json_schema())
    again = resolve(ArrayImage(None, job.image.info), load(tmp_path / "job.yaml"))
    assert again.program == job.program
    assert again.config.plain() == job.config.plain()
    assert not caplog.text


def test_it_gives_the_nearest_plain_description_too():
    noise = resolved(noises.lagging(CAMERA, 0.4))["noise"]
    assert noise.keys() == {"model", "gain", "offset", "correlation", "uneven", "profile"}
    assert noise["correlation"] == [0, pytest.approx(0.4, abs=0.05)]
    assert resolved(RADAR, "speckle")["noise"]["looks"] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("image", "preset", "key", "value"),
    [
        (EVEN, "denoise", "sigma", 3),
        (CAMERA, "denoise", "gain", 9),
        (EVEN, "denoise", "correlation", [0.5, 0.5]),
        (RADAR, "speckle", "looks", 1),
    ],
)
def test_the_profile_decides_over_edited_numbers_with_a_notice_and_an_override_drops_it(
    image, preset, key, value, caplog
):
    config = resolved(image, preset)
    edited = config | {"noise": config["noise"] | {key: value}}
    assert_array_equal(anisotile.diffuse(image, config=edited), anisotile.diffuse(image, config=config))
    assert f"noise.{key} disagrees with noise.profile" in caplog.text
    caplog.clear()
    for source in (preset, config):
        noise = resolved(image, source, overrides=[{f"noise.{key}": value}])["noise"]
        assert noise[key] == value
        assert "profile" not in noise
    assert "disagrees" not in caplog.text


def test_a_program_that_puts_a_level_into_the_preset_gets_that_level():
    config = anisotile.load_config("denoise")
    config["noise"]["sigma"] = 7
    assert resolved(EVEN, config)["noise"] == {"model": "gaussian", "sigma": 7, "correlation": "none", "uneven": False}


@pytest.mark.parametrize("override", ["noise.profile=auto", "noise.sigma=auto", "noise.model=auto"])
def test_auto_measures_a_recorded_profile_again(override):
    assert resolved(CAMERA, resolved(EVEN), overrides=[override])["noise"] == resolved(CAMERA)["noise"]


def test_a_recorded_profile_gives_way_to_speckle_to_none_and_to_another_method():
    config = resolved(EVEN)
    assert resolved(RADAR, config, overrides=["noise.model=speckle"])["noise"] == resolved(RADAR, "speckle")["noise"]
    plain = {key: value for key, value in config["noise"].items() if key != "profile"}
    assert resolved(EVEN, config, overrides=["noise.profile=none"])["noise"] == plain
    assert resolved(EVEN, config, overrides=["method=tensor"])["noise"] == {
        "model": "gaussian",
        "sigma": plain["sigma"],
    }


@pytest.mark.parametrize(
    ("noise", "weights"),
    [
        ({}, "general-2"),
        ({"profile": "auto"}, "general-2"),
        ({"sigma": 10}, "general-1"),
        ({"sigma": 10, "uneven": "auto"}, "general-1"),
        ({"sigma": 10, "correlation": "auto"}, "general-2"),
        ({"model": "poisson", "gain": 4}, "general-2"),
        ({"model": "poisson", "gain": 4, "offset": 0}, "general-1"),
        ({"model": "speckle", "looks": 4}, "general-1"),
    ],
    ids=str,
)
def test_unnamed_weights_are_the_first_only_if_nothing_is_measured(noise, weights):
    assert resolved(EVEN, {"method": "trained", "noise": noise})["method"]["weights"] == weights


def test_a_profile_stands_alone_and_means_the_second_weights():
    for image, preset in ((EVEN, "denoise"), (RADAR, "speckle")):
        config = resolved(image, preset)
        alone = resolved(image, {"method": "trained", "noise": {"profile": config["noise"]["profile"]}})
        assert (alone["method"], alone["noise"]) == (config["method"], config["noise"])


def test_each_channel_has_its_own_and_one_with_no_noise_or_a_given_level_has_none():
    image = np.stack([EVEN, 0 * EVEN, CAMERA, EVEN])
    config = resolved(image, axes="CYX", overrides=["noise.sigma=[auto, auto, auto, 5]"])
    alone = [resolved(one)["noise"]["profile"] for one in (EVEN, CAMERA)]
    assert config["noise"]["profile"] == [alone[0], "none", alone[1], "none"]
    assert resolved(0 * image, config, "CYX") == config


@pytest.mark.parametrize("preset", ["denoise", "denoise-tensor"])
@pytest.mark.parametrize(
    "given",
    [
        {"baseline": 100},
        {"read": 6},
        {"baseline": 100, "read": 6},
        {"gain": 4, "baseline": 100},
        {"gain": 4, "baseline": 100, "read": 6},
    ],
    ids=str,
)
def test_a_cameras_own_figures_give_the_line(preset, given):
    noise = resolved(CAMERA, preset, overrides=[{"noise": given}])["noise"]
    assert (noise["model"], noise["gain"]) == ("poisson", pytest.approx(4, rel=0.1))
    assert noise["gain"] * 200 + noise["offset"] == pytest.approx(4 * 100 + 36, rel=0.06)
    assert not noise.keys() & {"profile", "baseline", "read"}
    if {"baseline", "read"} <= given.keys():
        assert noise["offset"] == pytest.approx(36 - noise["gain"] * 100)


def test_the_offset_excludes_the_baseline_and_the_read_noise():
    with pytest.raises(ConfigError, match=r"noise.read and noise.offset exclude each other"):
        load({"noise": {"model": "poisson", "offset": 3, "read": 1}})
    noise = resolved(CAMERA, resolved(CAMERA), overrides=["noise.baseline=100", "noise.read=6"])["noise"]
    assert noise["offset"] == pytest.approx(36 - noise["gain"] * 100)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": [9, 8, 7, 6, 5, 4, 3, 2, 1, 0]}, "its values must rise"),
        ({"sigmas": [1, 2]}, "sigmas: "),
        ({"sigmas": [0] * 10}, "sigmas: "),
        ({"spectrum": [[1] * 7]}, "spectrum: "),
        ({"skwe": 1}, "skwe: "),
        ({"looks": 4}, "describes speckle, but noise.model is gaussian"),
    ],
    ids=str,
)
def test_a_wrong_profile_is_refused_with_the_cause(change, message):
    noise = resolved(EVEN)["noise"]
    with pytest.raises(ConfigError, match=f"noise.profile.*{message}"):
        resolved(EVEN, {"method": "trained", "noise": noise | {"profile": noise["profile"] | change}})


def test_other_methods_read_auto_as_off_and_take_only_the_level_of_a_recorded_config():
    assert resolved(EVEN, "denoise-tensor", overrides=["noise.profile=auto"]) == resolved(EVEN, "denoise-tensor")
    noise = resolved(noises.lagging(EVEN, 0.5))["noise"]
    assert resolved(EVEN, {"method": "tensor", "noise": noise})["noise"] == {
        "model": "gaussian",
        "sigma": noise["sigma"],
    }
