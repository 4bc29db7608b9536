"""From the forms that a config allows to numbers."""

import json
import math

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import anisotile
from anisotile.config.presets import presets
from tests.resolve.jobs import job_for, resolved
from tests.specimens import scene, with_noise, with_shot_noise

NOISY = with_noise(scene(96), 10)


@pytest.mark.parametrize(
    ("image", "conductance", "k"),
    [
        (NOISY, {"k": 20}, 20),
        (NOISY, {"sigma": 20}, 20 * math.sqrt(2)),
        (NOISY, {"k": {"noise": 2}}, pytest.approx(20, rel=0.05)),
        (NOISY, {"k": {"range": 0.1}}, pytest.approx(0.1 * np.ptp(NOISY), rel=1e-3)),
        (NOISY.clip(50, 90).astype(np.uint8), {"k": {"range": 0.2}}, 51),
        (NOISY.clip(50, 90).astype(np.uint8), {"sigma": {"range": 0.2}}, pytest.approx(51 * math.sqrt(2))),
        (np.add.outer(3.0 * np.arange(50), 4.0 * np.arange(50)), {"k": {"percentile": 90}}, 5),
    ],
)
def test_forms_of_k(image, conductance, k):
    assert resolved(image, {"conductance": conductance})["conductance"]["k"] == k


def test_a_list_may_count_alpha_or_not():
    rgba = np.stack([NOISY] * 4, -1)
    for k in ([1, 2, 3], [1, 2, 3, 9]):
        assert job_for(rgba, {"conductance": {"k": k}}, "YXS", alpha=3).program.stages[0].k[:3] == (1, 2, 3)
    with pytest.raises(ValueError, match="lists 2 values, but test has 3 channels"):
        job_for(rgba, {"conductance": {"k": [1, 2]}}, "YXS", alpha=3)
    with pytest.raises(ValueError, match=r"method.looks lists 2 values"):
        job_for(rgba, {"method": {"name": "srad", "looks": [1, 2]}}, "YXS")


@pytest.mark.parametrize(
    ("schedule", "steps", "dt"),
    [
        ({"iterations": 7}, 7, 0.2),
        ({"time": 0.6}, 3, 0.2),
        ({"time": 1, "dt": 0.15}, 7, 1 / 7),
        ({"time": 0}, 0, 0.2),
        ({"iterations": 10, "strength": 0.25}, 3, 0.5 / 3),
        ({"time": 1, "strength": 2}, 10, 0.2),
        ({"iterations": 10, "strength": 0}, 0, 0.2),
        ({"iterations": 1, "dt": 0.25}, 1, 0.25),
    ],
)
def test_schedules(schedule, steps, dt):
    found = resolved(NOISY, {"method": "heat", "schedule": schedule})["schedule"]
    assert found == {"iterations": steps, "dt": pytest.approx(dt)}


@given(st.floats(0.01, 50), st.floats(0.1, 5), st.floats(0.2, 4))
def test_a_time_is_covered_by_stable_steps(time, strength, h):
    config = {"method": "heat", "schedule": {"time": time, "strength": strength}, "image": {"spacing": [h, 1]}}
    found = resolved(NOISY, config)["schedule"]
    assert found["iterations"] * found["dt"] == pytest.approx(time * strength)
    assert found["dt"] < 1 / (2 * (h**-2 + 1))


def test_an_unstable_dt_is_refused_with_its_line_and_a_limit_that_works(tmp_path):
    (tmp_path / "job.yaml").write_text("conductance: {k: 9}\nschedule:\n  dt: 0.2\n")
    with pytest.raises(ValueError, match=r"job.yaml:3: schedule.dt is 0.2, but .* 3-D image .* up to 0.1666\. "):
        resolved(np.zeros((9, 9, 9)), tmp_path / "job.yaml")
    assert resolved(np.zeros((9, 9, 9)), tmp_path / "job.yaml", overrides=["schedule.dt=0.1666"])


@pytest.mark.parametrize(
    "config",
    [
        {"method": "heat", "schedule": {"time": 1e300}},
        {"method": "heat", "schedule": {"strength": 1e9}},
        {"method": "total-variation", "schedule": {"time": 500, "k_decay": 0.5}},
        {"stages": [{"method": "heat", "schedule": {"iterations": 60_000}}] * 2},
    ],
)
def test_too_many_steps(config):
    with pytest.raises(ValueError, match="100,000"):
        resolved(NOISY, config)


def test_a_files_spacing_is_made_relative_and_a_given_one_is_not():
    volume, config = np.zeros((5, 9, 9), np.float32), {"method": "heat"}
    assert job_for(volume, config, spacing=(0.4, 0.1, 0.1)).program.stages[0].grid.spacing == (4, 1, 1)
    given_one = job_for(volume, config, overrides=["image.spacing=0.5"], spacing=(0.4, 0.1, 0.1))
    assert given_one.program.stages[0].grid.spacing == (0.5, 0.5, 0.5)
    with pytest.raises(ValueError, match="is denoised along ZYX"):
        job_for(volume, config, overrides=["image.spacing=[1, 1]"])


def test_a_later_stage_is_measured_after_the_earlier_ones():
    salted = np.where(with_noise(0 * NOISY, 1, 5) > 1.5, 999, NOISY)
    first, second = resolved(salted, "salt-and-pepper")["stages"]
    assert np.ravel(first["method"]["extremes"]).tolist() == [salted.min(), 999]
    assert second["conductance"]["k"] == pytest.approx(resolved(NOISY, "denoise-tensor")["conductance"]["k"], rel=0.15)


@pytest.mark.parametrize("preset", presets())
def test_a_resolved_config_measures_nothing_and_gives_the_same_bits(preset):
    image = np.stack([with_shot_noise(scene(96), 3), NOISY.clip(1)])
    config = json.loads(json.dumps(resolved(image, preset, "CYX")))
    assert "auto" not in json.dumps(config)
    assert resolved(np.zeros_like(image), config, "CYX") == config
    first, again = (anisotile.diffuse(image, axes="CYX", config=source) for source in (preset, config))
    np.testing.assert_array_equal(first, again)


def test_maps_are_scaled_and_checked(tmp_path):
    def with_map(weights, **more):
        tifffile.imwrite(tmp_path / "map.tif", weights)
        return {"method": "heat", "conductance": {"map": tmp_path / "map.tif", **more}}

    weights = np.zeros((96, 96), np.uint16)
    weights[90:, 90:] = 700
    assert resolved(NOISY, with_map(weights))["conductance"]["map_scale"] == 700
    expected = anisotile.diffuse(NOISY, config=with_map((weights > 0).astype(np.float32)))
    np.testing.assert_array_equal(anisotile.diffuse(NOISY, config=with_map(weights)), expected)
    np.testing.assert_array_equal(expected[:90], NOISY[:90])
    assert (expected[90:, 90:] != NOISY[90:, 90:]).all()
    with pytest.raises(ValueError, match=r"shape \(95, 96\)"):
        resolved(NOISY, with_map(weights[1:]))
    with pytest.raises(ValueError, match=r"from 0 to 700, but weights lie in 0..1"):
        resolved(NOISY, with_map(weights.astype(np.float32)))
