import json
import os
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from ruamel.yaml import YAML

from anisotile import load_config
from anisotile.config.presets import presets
from anisotile.config.reference import json_schema

BASE = {"method": {"name": "perona-malik", "stencil": "faces"}, "conductance": {"k": 9}, "schedule": {"iterations": 4}}


@pytest.mark.parametrize(
    "overrides",
    [["schedule.time=2"], "Schedule.Time = 2", ["schedule={time: 2}"], {"schedule.time": 2}, {"schedule": {"time": 2}}],
)
def test_an_override_replaces_the_key_it_excludes(overrides):
    assert load_config(BASE, overrides) == {**BASE, "schedule": {"time": 2}}


@pytest.mark.parametrize(
    ("override", "group", "expected"),
    [
        ("conductance.sigma=3", "conductance", {"sigma": 3}),
        ("conductance.k.noise=2", "conductance", {"k": {"noise": 2}}),
        ("conductance.k=[1, 2]", "conductance", {"k": [1, 2]}),
        ("conductance.k=null", "conductance", None),
        ("method.presmooth=1", "method", {**BASE["method"], "presmooth": 1}),
        ("method=perona_malik", "method", BASE["method"]),
        ("method=tensor", "method", "tensor"),
        ("method=tensor", "conductance", {"k": 9}),
        ("method=heat", "conductance", None),
        ("method=null", "method", "perona-malik"),
        ("schedule=null", "schedule", None),
        ("stages=[{method: null}]", "method", "perona-malik"),
        ("image.nodata=None", "image", {"nodata": "none"}),
        ("write.ngff=0.5", "write", {"ngff": "0.5"}),
        ("write.pyramid=no", "write", {"pyramid": False}),
    ],
)
def test_overrides(override, group, expected):
    assert load_config(BASE, [override]).get(group) == expected


def test_an_override_that_the_new_method_cannot_use_is_an_error_in_either_order():
    for overrides in (["method=heat", "conductance.k=3"], ["conductance.k=3", "method=heat"]):
        with pytest.raises(ValueError, match=r"--set: conductance.k is not used by heat"):
            load_config(BASE, overrides)


def test_a_new_noise_model_drops_the_old_ones_numbers():
    assert load_config({"noise": {"sigma": 3}}, ["noise.model=poisson"])["noise"] == {"model": "poisson"}


def test_a_noise_level_that_k_ignores_earns_a_notice(caplog):
    load_config({**BASE, "noise": {"sigma": 3}})
    assert not caplog.text
    load_config(BASE, ["noise.sigma=50"])
    assert "noise.sigma has no effect" in caplog.text


def test_overrides_find_their_stage():
    stages = load_config("salt-and-pepper", ["conductance.k=3", "stages.0.method.size=5"])["stages"]
    assert (stages[0]["method"]["size"], stages[1]["conductance"]) == (5, {"k": 3})
    with pytest.raises(ValueError, match=r"stages.0.schedule.iterations"):
        load_config("salt-and-pepper", ["schedule.iterations=3"])
    assert load_config("salt-and-pepper", ["method=heat"]) == {"method": "heat"}
    assert load_config(BASE, ["stages=[median, heat]"]) == {"stages": [{"method": "median"}, {"method": "heat"}]}


def test_numpy_values_and_paths_become_plain():
    found = load_config(
        {"conductance": {"k": np.array([1, 2]), "map": Path("/a.tif")}}, {"schedule.dt": np.float32(0.25)}
    )
    assert json.loads(json.dumps(found)) == found
    assert found["conductance"] == {"k": [1, 2], "map": os.path.abspath("/a.tif")}


def test_a_record_gives_its_settings_without_the_machines():
    record = {"format": 1, "config": {**BASE, "tiling": {"tile": 9}, "execution": {"workers": 7}}}
    assert load_config(record) == load_config({**record, "format": 2}) == BASE
    with pytest.raises(ValueError, match="Upgrade"):
        load_config({**record, "format": 3})


def test_the_json_schema_accepts_the_presets_and_rejects_mistakes():
    validator = jsonschema.Draft202012Validator(json_schema())
    validator.check_schema(validator.schema)
    for path in presets().values():
        validator.validate(YAML(typ="safe").load(path))
    validator.validate({"execution": {"memory": "4GB"}, "write": {"ngff": 0.5}})
    for wrong in ({"metod": "heat"}, {"method": {"name": "heat", "size": 3}}, {"schedule": {"dt": "big"}}):
        assert not validator.is_valid(wrong)
