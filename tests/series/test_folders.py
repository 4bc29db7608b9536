"""A folder's files are one run, and yet each ends as if it had been run alone."""

import os
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile

import anisotile
from tests.series.plates import MEASURING, QUICK, every, field, fields_of, plate

ALONE = {"execution": {"workers": 1}}


def scenes_in(path):
    with tifffile.TiffWriter(path) as tiff:
        for seed in range(2):
            tiff.write(field(seed, (40, 48)))


def test_a_file_that_is_replaced_before_its_turn_is_measured_then():
    os.mkdir("in")
    np.save("in/a.npy", field(0, (96, 96), 5))

    def replace(done, total):
        if not done:
            np.save("in/a.npy", field(0, (96, 96), 100))

    (found,) = anisotile.run("in", "out/{name}.npy", MEASURING, progress=replace)["files"]
    assert found["config"] == anisotile.run("in/a.npy", "alone.npy", MEASURING)["config"]


@pytest.mark.parametrize("output", ["out/{name}.ome.tif", "out/{name}-{series}.tif"])
def test_few_files_are_open_at_once(output, monkeypatch):
    monkeypatch.setattr("anisotile.images.series._KEPT_FILES", 3)
    os.mkdir("in")
    for number in range(12):
        scenes_in(f"in/{number}.ome.tif")
    counts = []

    def count(*_):
        counts.append(sum(file.path.startswith(os.path.abspath("in")) for file in psutil.Process().open_files()))

    anisotile.run("in", output, every(QUICK) | ALONE, progress=count)
    assert max(counts) <= 6


def test_a_result_that_only_matches_its_own_outputs_name_is_an_input():
    scenes_in("raw.ome.tif")
    anisotile.run("raw.ome.tif", "in/a.ome.tif", every(QUICK))
    assert len(anisotile.run("in", "in/{name}.{series}.tif", every(QUICK))["files"]) == 2


def test_a_plate_that_the_config_does_not_fit_does_not_stop_the_others():
    os.mkdir("in")
    for name, channels in (("a", 3), ("b", 2)):
        plate(f"in/{name}.zarr", fields_of(["A/1"], shape=(channels, 40, 48)))
    with pytest.raises(anisotile.Error, match=r"1 of 3 images failed:\s+in[/\\]a\.zarr"):
        anisotile.run("in", "{name}.ome.zarr", every({"conductance": {"k": [30, 40]}}))
    assert Path("b.ome.zarr").exists()


def test_an_interrupted_folder_says_how_to_go_on_and_keeps_its_files():
    os.mkdir("in")
    for number in range(4):
        np.save(f"in/{number}.npy", field(number, (40, 48)))

    def stop(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match="same command resumes"):
        anisotile.run("in", "out/{name}.npy", QUICK | ALONE, progress=stop)
    files = anisotile.run("in", "out/{name}.npy", QUICK)["files"]
    assert [one["up_to_date"] for one in files[:2]] == [True, True]
