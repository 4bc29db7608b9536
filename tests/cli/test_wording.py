"""Messages fit the case at hand, and their advice can be followed as it is written."""

import re
import shlex

import numpy as np
import pytest
import tifffile

from anisotile.formats.registry import WRITERS

BLUR = ("-c", "gaussian-blur")


def advised_flags(text):
    return [word for flag in re.findall(r'--set (?:"[^"]+"|[\w.]+=\w+)', text) for word in shlex.split(flag)]


def test_help_lists_every_format_that_can_be_written(cli):
    listed = set(re.findall(r"(?:\.[a-z]+)+", cli("run", "--help").out))
    assert set(WRITERS) - listed == {".tiff", ".ome.tiff", ".jpeg"}


def test_the_flag_that_a_notice_advises_settles_it(cli):
    np.save("stack.npy", np.random.default_rng(0).random((5, 40, 40), np.float32))
    said = cli("plan", "stack.npy", *BLUR).err
    assert advised_flags(said) == ["--set", "image.axes=ZYX"]
    assert "stack axis" not in cli("plan", "stack.npy", *BLUR, *advised_flags(said)).err


def test_plan_speaks_of_a_halo_only_if_tiles_overlap(cli, noisy):
    assert "Halo" not in cli("plan", "in.tif", *BLUR).out
    assert re.search(r"Halo +an overlap of .* [1-9]\d* %", cli("plan", "in.tif", *BLUR, "--set", "tiling.tile=64").out)


def test_info_is_short_and_json_has_the_whole_record(cli, noisy):
    cli("run", "in.tif", "out.tif", "--roi", "0,0,64,64")
    said, record = cli("info", "out.tif").out, cli("info", "out.tif", "--json").json["record"]
    assert len(said.splitlines()) < 35
    assert all(fact in said for fact in ("in.tif", "general-2", "[0, 0, 64, 64]", record["digest"], record["date"]))
    assert record["versions"]["anisotile"] in said
    assert "spectrum" in record["config"]["noise"]["profile"]
    assert "spectrum" in cli("config", "out.tif").out


@pytest.mark.parametrize(("other", "advised"), [("label image", False), ("second scan", True)])
def test_all_series_are_not_advised_for_the_label_of_a_slide(cli, other, advised):
    with tifffile.TiffWriter("slide.ome.tif") as tiff:
        for name, side in (("scan", 64), (other, 16), ("macro image", 32)):
            tiff.write(np.zeros((side, side), np.uint8), metadata={"Name": name})
    said = cli("info", "slide.ome.tif").err
    assert f"1: {other}" in said
    assert ("--series all" in said) == advised


def test_an_error_in_the_settings_of_an_output_names_the_output(cli, noisy):
    tifffile.imwrite("volume.tif", np.stack([noisy] * 3), imagej=True, metadata={"axes": "ZYX", "spacing": 3})
    cli("run", "volume.tif", "first.tif", *BLUR, "--set", "image.spacing=[3, 1, 1]")
    said = cli("plan", "in.tif", "-c", "first.tif", status=2).err
    assert "In the settings taken from first.tif: image.spacing" in said


def test_a_flag_has_no_indentation_to_check(cli, noisy):
    assert cli("plan", "in.tif", "--set", "nodata=0", status=2).err.strip().endswith("Did you mean image.nodata?")


def test_no_other_format_is_advised_if_the_program_itself_does_not_fit(cli, noisy):
    said = cli("run", "in.tif", "out.tif", *BLUR, "--memory", "200MB", status=2).err
    assert said.strip().endswith("Raise it with --memory.")
