"""`verify` with an input, and on what release 0.1.0 wrote."""

import json
import os
import shutil

import numpy as np
import pytest
import tifffile

import anisotile
from anisotile.cli import main
from anisotile.errors import InputError
from anisotile.tiles import passes as tiles
from tests.release import cases as release
from tests.verify.cases import BLUR, Folder, flip, noise, run, source_of

MAPPED = {"conductance": {"function": "exponential", "k": 30, "map": "map.npy"}, "schedule": {"iterations": 4}}


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def outcome(report):
    return report["ok"], *(report["input"][key] for key in ("same", "tiles_recomputed", "tiles_differing"))


def test_a_renamed_or_converted_copy_is_the_input_and_one_with_a_flipped_bit_is_not(tmp_path, capsys):
    source = source_of(tmp_path, pixels := noise((300, 600, 3), "uint16"))
    output = run(source, "ngff", BLUR)
    os.utime(copy := shutil.move(source, "other name.npy"), (1, 1))
    assert outcome(anisotile.verify(output, copy)) == (True, True, 4, 0)
    tifffile.imwrite("planes.tif", pixels.transpose(2, 0, 1), metadata={"axes": "CYX"}, photometric="minisblack")
    assert outcome(anisotile.verify(output, "planes.tif")) == (True, True, 4, 0)
    flip(copy, 500_001)
    assert outcome(report := anisotile.verify(output, copy)) == (False, False, 0, 0)
    assert report["damaged"] == []
    assert main(["verify", str(output), "--input", copy]) == 1
    assert "other name.npy is not the input that was used" in capsys.readouterr().out


@pytest.mark.parametrize("shape", [(40, 30), (30, 41), (2, 30, 40), (5, 5)])
def test_an_image_of_another_shape_is_not_the_input(shape, tmp_path):
    anisotile.run(source_of(tmp_path, np.ones((30, 40))), "out.tif", BLUR, roi=(0, 0, 20, 20))
    assert outcome(anisotile.verify("out.tif", source_of(tmp_path, np.ones(shape)))) == (False, False, 0, 0)


def test_an_input_that_cannot_be_read_is_an_error_and_no_verdict(tmp_path):
    source = run(source_of(tmp_path, noise((30, 40))), "zarr", name="source")
    output = run(source, "tiff")
    Folder(source).lose(0)
    for path in (source, "gone.tif"):
        with pytest.raises(InputError, match=r"missing|does not exist"):
            anisotile.verify(output, path)


def test_tiles_are_computed_with_the_recorded_series_region_map_mask_and_type():
    with tifffile.TiffWriter("in.tif") as tiff:
        tiff.write(noise((20, 30)))
        tiff.write(noise((400, 500), "uint16"))
    np.save("map.npy", noise((400, 500), seed=1))
    np.save("mask.npy", (noise((400, 500), seed=2) > 100).astype("uint8"))
    settings = MAPPED | {"image": {"series": 1, "mask": "mask.npy"}, "write": {"dtype": "float32"}}
    anisotile.run("in.tif", "out.zarr", settings | {"tiling": {"steps_per_pass": 2}}, roi=(33, 21, 300, 400))
    assert outcome(anisotile.verify("out.zarr", "in.tif")) == (True, True, 4, 0)

    np.save("map.npy", noise((400, 500), seed=3))
    assert outcome(report := anisotile.verify("out.zarr", "in.tif")) == (False, True, 4, 4)
    assert "a map, mask or calibration frame" in report["notes"][0]
    for name in ("map.npy", "mask.npy"):
        os.unlink(name)
        assert outcome(report := anisotile.verify("out.zarr", "in.tif")) == (True, True, 0, 0)
        assert name in report["notes"][0]


def test_a_stack_of_files_and_what_the_default_measured():
    os.mkdir("planes")
    for z in range(12):
        np.save(f"planes/z{z}.npy", noise((70, 80), seed=z))
    anisotile.run("planes", "stack.mrc", BLUR | {"image": {"stack": "Z"}})
    assert outcome(anisotile.verify("stack.mrc", shutil.move("planes", "moved"))) == (True, True, 4, 0)
    anisotile.run("moved/z0.npy", "clean.png")
    assert outcome(anisotile.verify("clean.png", "moved/z0.npy")) == (True, True, 1, 0)


@pytest.mark.parametrize("name", ["out.tif", "out.jpg"])
def test_pixels_that_were_computed_wrongly_are_found_though_their_digest_is_right(name, tmp_path, monkeypatch):
    source, sound = source_of(tmp_path, noise((100, 120))), tiles.TilePass.__call__

    def faulty(*arguments):
        result = sound(*arguments)
        result[50, 60] ^= 1
        return result

    with monkeypatch.context() as patch:
        patch.setattr(tiles.TilePass, "__call__", faulty)
        anisotile.run(source, name, BLUR)
    assert anisotile.verify(name)["ok"]
    assert outcome(anisotile.verify(name, source)) == (False, True, 1, 1)


def test_a_tile_too_large_for_the_budget_is_left_out_with_a_note(tmp_path):
    anisotile.run(source_of(tmp_path, noise((2000, 2000))), "out.zarr", BLUR, roi=(0, 0, 10, 10))
    document = json.loads((note := tmp_path / "out.zarr/zarr.json").read_text())
    document["attributes"]["anisotile"]["config"]["schedule"]["iterations"] = 5000
    note.write_text(json.dumps(document))
    report = anisotile.verify("out.zarr", "in.npy", {"execution": {"memory": "380MB"}})
    assert outcome(report) == (True, True, 0, 0)
    assert "Raise --memory" in report["notes"][0]


def test_outputs_of_the_first_release_are_read_and_recomputed_with_a_note(tmp_path, capsys):
    release.unpack(tmp_path)
    for output, (source, _) in release.OUTPUTS.items():
        report = anisotile.verify(output, source)
        assert (report["ok"], report["input"]["same"], report["recorded_digest"]) == (True, True, None), report
        assert report["input"]["tiles_recomputed"], report
        assert "0.1.0 recorded no digest" in report["notes"][0]
    assert len({anisotile.verify(name)["digest"] for name in release.OUTPUTS if name.startswith("done")}) == 1
    assert main(["verify", "done.tif"]) == 0
    assert "intact" not in capsys.readouterr().out


def test_what_can_be_found_in_an_output_of_the_first_release_is_found(tmp_path):
    release.unpack(tmp_path)
    Folder(tmp_path / "done.ome.zarr").lose(0)
    assert not anisotile.verify("done.ome.zarr")["ok"]
    os.utime(shutil.copy("plane.tif", "copy.tif"), (1, 1))
    assert outcome(anisotile.verify("done.npy", "copy.tif")) == (True, None, 1, 0)
    flip("done.npy", 1000)
    assert anisotile.verify("done.npy")["ok"]
    assert outcome(anisotile.verify("done.npy", "copy.tif")) == (False, None, 1, 1)
