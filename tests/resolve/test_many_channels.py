"""Images of hundreds or thousands of channels, whose sample is never held whole."""

import tracemalloc

import numpy as np
import pytest

from anisotile.errors import ConfigError
from anisotile.resolve import stages
from anisotile.resolve.joint import choice
from anisotile.resolve.noise import neighbours
from anisotile.resolve.sampling import search
from anisotile.resolve.sampling.sample import take_in_groups, take_sample
from tests.resolve.jobs import image_of, job_for


def cube(levels, side=40, seed=0):
    noise = np.random.default_rng(seed).normal(size=(len(levels), side, side))
    return (500 + noise * np.reshape(levels, (-1, 1, 1))).astype("float32")


@pytest.mark.parametrize(("axes", "shape"), [("CYX", (7, 900, 900)), ("YXS", (900, 900, 5)), ("CYXS", (3, 90, 90, 3))])
@pytest.mark.parametrize("sparse", [False, True])
def test_groups_change_no_value_of_the_sample(axes, shape, sparse, monkeypatch):
    monkeypatch.setattr("anisotile.resolve.sampling.sample.PIXELS", 40_000)
    array = np.random.default_rng(1).poisson(50, shape).astype("uint8")
    if sparse:
        np.moveaxis(array, axes.index("Y"), 0)[12:] = 0
        np.moveaxis(array, axes.index("X"), 0)[40:] = 0
    image = image_of(array, axes)
    whole = take_sample(image, thorough=True)
    monkeypatch.setattr(search, "_MOST_VALUES", 1)
    grouped = take_in_groups(image, 2, thorough=True)
    for index in range(image.info.channels):
        np.testing.assert_array_equal(grouped.of(index), whole.of(index))
        assert whole.of(index).any()
    assert (grouped.fill, grouped.wildest) == (whole.fill, whole.wildest)


def test_groups_change_no_setting_of_any_stage(monkeypatch):
    config = {"stages": [{"method": "perona-malik", "schedule": {"iterations": 1}}] * 2}
    array = cube(np.arange(1, 8))
    whole = job_for(array, config, "CYX")
    monkeypatch.setattr(stages, "_GROUP_BYTES", (2 * array[0].nbytes,) * 2)
    grouped = job_for(array, config, "CYX")
    assert (grouped.config, grouped.findings) == (whole.config, whole.findings)


def test_the_memory_does_not_hold_the_sample(monkeypatch):
    monkeypatch.setattr(stages, "_GROUP_BYTES", (200_000, 200_000))
    monkeypatch.setattr(neighbours, "_SOME_ESTIMATED", 2)
    array = cube([10] * 1000, side=64)
    job_for(array[:1], "denoise", "CYX")
    tracemalloc.start()
    try:
        job_for(array, "denoise", "CYX")
        assert tracemalloc.get_traced_memory()[1] < array.nbytes * 0.6
    finally:
        tracemalloc.stop()


def test_channels_that_are_not_surveyed_get_their_own_level(monkeypatch):
    monkeypatch.setattr(neighbours, "_SOME_ESTIMATED", 4)
    surveyed, described = [], neighbours.described
    monkeypatch.setattr(neighbours, "described", lambda *given: surveyed.append(1) or described(*given))
    levels = np.random.default_rng(2).uniform(5, 12, 600)
    levels[[0, 77]], levels[200] = 0, 300
    job = job_for(cube(levels, side=64), "denoise", "CYX")
    np.testing.assert_allclose(job.noise_levels, levels, rtol=0.12)
    assert len(surveyed) < 10


def test_too_many_channels_are_not_joined(monkeypatch):
    monkeypatch.setattr(choice, "MOST_JOINT", 4)
    with pytest.raises(ConfigError, match="5 channels, and the limit for that is 4"):
        job_for(cube([3] * 5), {"method": "trained", "image": {"channels": "joint"}}, "CYX")


def test_a_joint_sample_that_would_pass_the_budget_is_refused():
    array = np.broadcast_to(np.uint8(1), (2000, 400, 400))
    with pytest.raises(ConfigError, match=r"2,000 channels .* together needs .*=independent"):
        job_for(array, {"method": "trained", "image": {"channels": "joint"}, "execution": {"memory": "600MB"}}, "CYX")
