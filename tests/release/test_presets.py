"""What happens where an output holds the work of a preset that has moved on."""

import pytest

import anisotile
from anisotile.cli import main
from tests.release import cases


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    cases.unpack(tmp_path, "0.1.0")
    monkeypatch.chdir(tmp_path)


def method_of(output):
    return anisotile.load_config(output)["method"]["name"]


@pytest.mark.parametrize("preset", cases.RELEASES["0.1.0"].commands)
@pytest.mark.parametrize(
    ("name", "flags"), [("{}.tif", []), ("{}-unfinished.tif", []), ("{}-unfinished.tif", ["--overwrite"])]
)
def test_old_work_keeps_its_method_with_a_notice_until_it_is_overwritten(preset, name, flags, capsys):
    command = ["run", "plane.tif", output := name.format(preset), "-c", preset]
    assert main([*command, *flags]) == 0
    assert "holds work of anisotile 0.1.0" in " ".join(capsys.readouterr().err.split())
    assert method_of(output) == "tensor"
    assert main([*command, "--overwrite"]) == 0
    assert method_of(output) == "trained"


def test_other_settings_do_not_take_old_work_for_their_own():
    with pytest.raises(anisotile.Error, match="overwrite"):
        anisotile.run("plane.tif", "denoise.tif", anisotile.load_config("denoise", ["schedule.strength=2"]))


def test_new_work_of_the_tensor_preset_is_not_taken_for_the_defaults():
    anisotile.run("plane.tif", "new.tif", "denoise-tensor")
    with pytest.raises(anisotile.Error, match="overwrite"):
        anisotile.run("plane.tif", "new.tif")
