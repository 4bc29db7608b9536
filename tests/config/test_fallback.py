"""Overrides that 0.1.0's `denoise` and `speckle` took still mean what they meant."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from anisotile import Error, diffuse, load_config
from tests.release.cases import DENOISE, SPECKLE
from tests.specimens import scene, with_noise

presets = pytest.mark.parametrize(("preset", "former"), [("denoise", DENOISE), ("speckle", SPECKLE)], ids=["d", "s"])


@presets
def test_the_tensor_presets_are_what_the_presets_were(preset, former):
    assert load_config(f"{preset}-tensor") == load_config(former)


@presets
@pytest.mark.parametrize(
    "overrides",
    [
        ["method=heat"],
        ["method=Tensor"],
        ["method.integration=2"],
        ["conductance.k=20"],
        ["conductance.function=tukey", "schedule.strength=2"],
        ["schedule.strength=2", "write.dtype=float32", "schedule.iterations=0"],
        ["conductance.map=mask.tif"],
        ["schedule={time: 3}"],
        ["stages=[median, tensor]"],
        ["stages.0.schedule.k_decay=0.9"],
        ["noise.grain=2"],
        ["image.channels=Coupled"],
        ["noise.model=gaussian", "noise.sigma=3", "schedule.dt=0.1"],
        {"method": None},
    ],
    ids=str,
)
def test_an_override_for_the_old_method_starts_from_it(preset, former, overrides):
    expected = load_config(former, overrides)
    assert load_config(preset, overrides) == expected
    assert load_config(load_config(preset), overrides) == expected


@presets
@pytest.mark.parametrize(
    "first",
    [{"schedule.strength": 0.5, "image.nodata": 0}, *({"noise.model": one} for one in ("gaussian", "speckle"))],
    ids=str,
)
def test_the_rule_holds_after_other_overrides(preset, former, first):
    assert load_config(load_config(preset, first), ["conductance.k=9"]) == load_config(
        former, first | {"conductance.k": 9}
    )


@pytest.mark.parametrize(
    "overrides",
    [
        ["schedule.strength=2"],
        ["schedule={strength: 0}"],
        ["noise.sigma=3"],
        ["noise.model=speckle", "noise.scale=db"],
        ["image.channels=independent"],
        ["method=trained", "conductance.map=mask.tif"],
        ["conductance.map=mask.tif", "method.weights=general-1"],
    ],
    ids=str,
)
def test_other_overrides_keep_the_new_method(overrides):
    method = load_config("denoise", overrides)["method"]
    assert method in ("trained", {"name": "trained", "weights": "general-1"})


@pytest.mark.parametrize("key", ["conductance.k", "schedule.iterations", "schedule.time", "schedule.k_decay"])
@pytest.mark.parametrize(("source", "more"), [("denoise", {"method": "trained"}), ({"method": "trained"}, {})])
def test_the_new_method_chosen_by_name_refuses_the_old_keys(source, more, key):
    with pytest.raises(Error, match=f"{key} is not used by trained"):
        load_config(source, {key: 2, **more})


@presets
@pytest.mark.parametrize("more", [{"schedule": {"iterations": 5}}, {"conductance": {"k": 3}}], ids=str)
def test_a_loaded_preset_may_be_edited_for_the_old_method(preset, former, more, caplog):
    assert load_config(load_config(preset) | more) == load_config(former | more)
    assert "runs tensor diffusion" in caplog.text


@presets
def test_an_argument_of_diffuse_gives_the_old_bits(preset, former):
    image = np.abs(with_noise(scene(64), 10))
    assert_array_equal(diffuse(image, iterations=3, config=preset), diffuse(image, iterations=3, config=former))


@pytest.mark.parametrize(
    "edits",
    [
        {"noise": {"grain": 2}},
        {"noise": {"sigma": 3}, "schedule": {"iterations": 2}},
        {"noise": {"model": "gaussian"}, "conductance": {"k": 3}},
    ],
)
def test_the_defaults_mapping_with_another_noise_group_falls_back_too(edits):
    edited = load_config("denoise") | edits
    assert load_config(edited) == load_config(load_config("denoise-tensor") | edits)
    with pytest.raises(Error, match="not used by trained"):
        diffuse(np.zeros((8, 8)), config={"method": "trained"} | edits)


def as_in_0_2_0(preset):
    settings = load_config(preset)
    del settings["noise"]["profile"]
    return settings


@pytest.fixture(params=[load_config, as_in_0_2_0])
def copy(request, preset, tmp_path):
    """A release's preset as a mapping, and as a file."""
    settings, path = request.param(preset), tmp_path / "copy.yaml"
    path.write_text(json.dumps(settings))
    return settings, path


@presets
@pytest.mark.parametrize(
    "overrides",
    [["conductance.k=9"], ["method=tensor"], ["noise.grain=2"], ["conductance.map=mask.tif", "schedule.iterations=2"]],
    ids=str,
)
def test_a_copy_of_any_release_falls_back_for_what_trained_refuses(former, copy, overrides):
    for source in copy:
        assert load_config(source, overrides) == load_config(former, overrides)


@presets
@pytest.mark.parametrize(
    "override",
    ["conductance.map=mask.tif", "stages.0.schedule.strength=2", "noise.grain=1", "conductance=null"],
)
def test_only_a_file_keeps_trained_for_what_that_accepts(preset, former, copy, override):
    settings, path = copy
    assert load_config(path, [override])["method"] == "trained"
    assert load_config(preset, [override]) == load_config(settings, [override]) == load_config(former, [override])


@presets
def test_the_mapping_of_0_2_0_may_be_edited_for_the_old_method(preset, former):
    more = {"conductance": {"k": 3}}
    assert load_config(as_in_0_2_0(preset) | more) == load_config(former | more)


@pytest.mark.parametrize(
    ("edits", "noise"),
    [
        ({}, {"sigma": 10}),
        ({}, {"model": "poisson", "gain": 2, "offset": 0}),
        ({}, {"sigma": 10, "correlation": "none", "uneven": False}),
        ({"method": "tensor"}, {}),
        ({"method": "heat"}, {"sigma": 10}),
    ],
    ids=str,
)
def test_the_profile_changes_nothing_for_a_program_that_sets_the_level_or_the_method(edits, noise):
    image = np.abs(with_noise(scene(64), 10))
    now, then = (
        one | edits | {"noise": one["noise"] | noise} for one in (load_config("denoise"), as_in_0_2_0("denoise"))
    )
    assert_array_equal(diffuse(image, config=now), diffuse(image, config=then))
