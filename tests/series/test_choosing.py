"""Naming a file's images, choosing among them, and reading several as one stack."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import anisotile
from anisotile.cli.options import parse_series
from anisotile.images.series import SeriesList
from anisotile.runs.listing import file_names
from tests.series.plates import QUICK, field, fields_of, plate

NAMES = st.lists(
    st.sampled_from([None, "", "0", "1", "a", "A", "a_1", "all", "a/b", "..", " x"]) | st.text(), max_size=9
)


@given(NAMES)
def test_every_image_has_a_key_that_a_config_reads_back(names):
    series = SeriesList("a.czi", names)
    assert len(set(series.names)) == len(names)
    for number in range(len(names)):
        read = anisotile.load_config({"image": {"series": series.key(number)}})["image"]["series"]
        assert series.numbers(read) == [number]


@given(NAMES)
def test_file_names_are_distinct_and_stay_in_their_folder(names):
    found = file_names(SeriesList("a.czi", names))
    assert len({name.casefold() for name in found}) == len(names)
    for name in found:
        assert 0 < len(name.encode()) < 200
        assert not name.startswith(".")
        assert not set(name) & set("/\\\0\n{}")


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("2", 2),
        ("ALL", "all"),
        ("B/3/0", "B/3/0"),
        ("0, x ,2", [0, "x", 2]),
        ('"a,b"', "a,b"),
        ("1,", [1]),
        ("1_2", "1_2"),
    ],
)
def test_the_flag(flag, value):
    assert anisotile.load_config({}, {"image.series": parse_series(flag)})["image"]["series"] == value


@pytest.mark.parametrize(
    ("flag", "output", "words"),
    [
        ("3", "out.tif", "holds only 0: left <arm> (70 × 90)"),
        ("left arm", "out.tif", "Did you mean left <arm>?"),
        ("-1", "out.tif", "--series: image.series is -1"),
        (",", "out.tif", "--series is empty"),
        ("1,a/b", "out.tif", "twice"),
        ("all", "out.npy", "Put {series} in"),
        ("all", "out.xyz", "names no format"),
        ("all", "in.ome.tif", "never written to"),
    ],
)
def test_a_wrong_choice_is_refused(flag, output, words, scenes, cli, tmp_path):
    assert (
        words in cli("run", "in.ome.tif", output, "--series", flag, "-c", "gaussian-blur", "--overwrite", status=2).err
    )
    assert [path.name for path in tmp_path.iterdir()] == ["in.ome.tif"]


def test_a_name_and_its_number_are_one_job_and_the_default_is_the_first(scenes, caplog):
    anisotile.run("in.ome.tif", "first.npy", QUICK)
    assert np.load("first.npy").shape == (70, 90)
    assert "--series all" in caplog.text
    assert anisotile.run("in.ome.tif", "{series}.npy", QUICK | {"image": {"series": "a/b"}})["output"] == "a_b_1.npy"
    assert anisotile.run("in.ome.tif", "a_b_1.npy", QUICK | {"image": {"series": 1}})["up_to_date"]


def test_info_lists_the_images_and_plan_counts_them_all(scenes, cli):
    found = cli("info", "in.ome.tif", "--series", "a/b", "--json").json
    assert (found["series"], found["shape"]) == (1, [2, 64, 80])
    assert [one["name"] for one in found["images"]] == list(scenes)
    assert "  2  A/B         60 × 60" in cli("info", "in.ome.tif").out
    planned = cli("plan", "in.ome.tif", "--series", "all", "-c", "gaussian-blur", "--json").json
    assert planned["image_count"] == 3
    size = sum(pixels.nbytes for pixels in scenes.values())
    assert size <= planned["zarr_disk_bytes"] < 1.5 * size < planned["disk_bytes"]


def test_info_cuts_a_long_list_short_unless_all_are_asked_for(cli):
    plate("in.zarr", fields_of(["A/1"], 18, shape=(8, 8)))
    assert "and 2 more" in cli("info", "in.zarr").out
    assert "17  A/1/17" in cli("info", "in.zarr", "--series", "all").out


def test_frames_saved_as_series_run_as_one_stack(cli):
    frames = field(0, (5, 30, 40))
    for frame in frames:
        tifffile.imwrite("frames.tif", frame, append=True)
    assert "--series all --set image.stack=Z" in cli("info", "frames.tif").err
    tifffile.imwrite("volume.tif", frames[[4, 0, 2]], photometric="minisblack", metadata={"axes": "ZYX"})
    anisotile.run("volume.tif", "volume.npy", QUICK)
    anisotile.run("frames.tif", "listed.npy", QUICK | {"image": {"series": [4, 0, 2], "stack": "Z"}})
    np.testing.assert_array_equal(np.load("listed.npy"), np.load("volume.npy"))
    flags = "--set", "image.stack=T", "-c", "gaussian-blur", "--strength", 0
    assert (
        "5 images of frames.tif are read as one stack"
        in cli("run", "frames.tif", "t.npy", "--series", "all", *flags).err
    )
    np.testing.assert_array_equal(np.load("t.npy"), frames)
    assert "input has changed" in cli("run", "frames.tif", "t.npy", "--series", "4,3,2,1,0", *flags, status=2).err
    assert "use --series all" in cli("run", "frames.tif", "one.npy", *flags, status=2).err


def test_unlike_series_are_no_stack(scenes, cli):
    err = cli("plan", "in.ome.tif", "--series", "all", "--set", "image.stack=Z", status=2).err
    assert "series 1: a/b (2 × 64 × 80) of in.ome.tif has shape" in err
