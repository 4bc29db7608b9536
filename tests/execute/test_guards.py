"""What is refused, and that a refusal changes nothing."""

import os
import shutil
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import zarr

import anisotile
from anisotile.api.files import plan_file
from anisotile.config import load
from anisotile.errors import ConfigError, InputError
from anisotile.formats import open_image
from anisotile.plan.regions import Roi
from anisotile.state.workdir import WorkFolder
from tests.execute.cases import image_of, job_of, noise, run_job, snapshot, untiled
from tests.systems import needs_symlinks


@pytest.fixture
def refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def check(job, output, message, **options):
        before = snapshot(tmp_path)
        with pytest.raises((ConfigError, InputError), match=message):
            run_job(job, output, **options)
        assert snapshot(tmp_path) == before

    return check


def small_job(**settings):
    return job_of(image_of(noise((20, 20)), "YX"), **settings)


BLUR = {"method": "heat", "schedule": {"iterations": 1}}


def overlaps(source, output, message, config=BLUR):
    before = snapshot(Path())
    with pytest.raises((ConfigError, InputError), match=message):
        anisotile.run(source, output, config, overwrite=True)
    assert snapshot(Path()) == before


@pytest.mark.parametrize("link", [os.link, pytest.param(os.symlink, marks=needs_symlinks)], ids=["hard", "soft"])
def test_nothing_that_is_read_is_written_to(link, refused):
    np.save("in.npy", noise((20, 20)))
    np.save("other.npy", noise((20, 20)))
    link("in.npy", "linked.npy")
    if link is os.symlink:
        os.symlink(".", "here", target_is_directory=True)
    here = "here" if link is os.symlink else "."
    for output in ("in.npy", "linked.npy", f"{here}/in.npy"):
        overlaps("in.npy", output, "the input")
    overlaps("other.npy", "in.npy", "the conductance map", {"conductance": {"map": "linked.npy"}})
    overlaps("other.npy", "in.npy", "the mask", BLUR | {"image": {"mask": "linked.npy"}})

    zarr.open_group("all.zarr").create_array("in.zarr", data=noise((20, 20)))
    overlaps("all.zarr/in.zarr", "all.zarr", "holds the input")
    overlaps("all.zarr/in.zarr", f"{here}/all.zarr/in.zarr/new/out.npy", "inside, the input")
    overlaps("all.zarr/in.zarr", "out.npy", "work_dir", BLUR | {"execution": {"work_dir": "all.zarr/in.zarr/c"}})
    overlaps("in.npy", "out.zarr", "inside the output", BLUR | {"execution": {"work_dir": "out.zarr/work"}})


def test_no_plane_of_a_stack_is_written_to(refused):
    for z in range(3):
        np.save(f"z{z}.npy", noise((20, 20)))
    stacked = BLUR | {"image": {"stack": "Z"}}
    for output in ("z1.npy", "z3.npy"):
        overlaps("z*.npy", output, "the input", stacked)
    assert anisotile.run("z*.npy", "out.npy", stacked)["tiles_computed"]


@pytest.mark.parametrize("readable", [True, False])
def test_a_batch_never_replaces_an_input_that_is_named_like_a_result(readable, refused):
    np.save("cell.npy", noise((20, 20)))
    np.save("cell_2.npy", noise((20, 20), seed=1))
    if not readable:
        os.truncate("cell_2.npy", 30)
    overlaps(".", "{name}_2.npy", "cell_2.npy is, or lies inside, the input")


@pytest.mark.parametrize("output", ["{name}_2.tif", "{name}.tif"])
def test_a_batch_does_not_take_its_own_results_for_inputs(output, refused):
    np.save("cell.npy", noise((20, 20)))
    for finished in (False, True):
        (only,) = anisotile.run(".", output, BLUR)["files"]
        assert (only["output"], only["up_to_date"]) == (output.format(name="cell"), finished)


def test_a_folder_that_is_not_an_image_is_never_deleted(refused, tmp_path):
    (tmp_path / "out.zarr").mkdir()
    (tmp_path / "out.zarr" / "thesis.tex").write_text("mine")
    refused(small_job(), "out.zarr", "not an image", overwrite=True)


@pytest.mark.parametrize("name", ["out.npy", "out.npy.json"])
def test_another_file_is_replaced_only_on_request(name, refused, tmp_path):
    (tmp_path / name).write_text("mine")
    refused(small_job(), "out.npy", "--overwrite")
    run_job(small_job(), "out.npy", overwrite=True)
    np.testing.assert_array_equal(np.load("out.npy"), untiled(small_job(), "uint8"))


@pytest.mark.parametrize("output", ["out.npy", "out.zarr", "out.tif"])
def test_a_finished_output_is_left_alone_unless_something_changed(output, refused, tmp_path):
    run_job(small_job(), output)
    before = snapshot(tmp_path)
    assert run_job(small_job(tile=7, execution={"workers": 1}), output)["tiles_computed"] == 0
    assert snapshot(tmp_path) == before
    refused(small_job(steps=(4,)), output, "settings have changed.*--overwrite")
    refused(small_job(), output, "region has changed", roi=Roi((0, 0, 5, 5)))
    refused(job_of(image_of(noise((20, 20), seed=1), "YX")), output, "input has changed")
    assert run_job(small_job(), output, overwrite=True)["tiles_computed"] == 1


def test_a_plan_that_cannot_fit_the_memory_is_refused(refused):
    refused(small_job(execution={"memory": 10**8}), "new/deep/out.zarr", "needs .* MB.*allows 100 MB.*--memory")


def test_a_volume_too_large_for_one_pass_is_sent_to_a_method_that_fits(tmp_path):
    path = str(tmp_path / "in.zarr")
    zarr.create_array(path, shape=(500, 2048, 2048), chunks=(32, 128, 128), dtype="uint16")
    settings = {"noise.sigma": 5, "image.axes": "ZYX", "execution.memory": "370MB"}
    with pytest.raises(ConfigError, match="or use a -tensor preset"):
        plan_file(path, load("denoise", [settings, {"noise.correlation": "none"}]), None)
    assert plan_file(path, load("denoise-tensor", [settings]), None)["memory_bytes"] <= 3.7e8


def test_a_region_outside_the_image_is_refused(refused):
    refused(small_job(), "out.zarr", "20 pixels high", roi=Roi((10, 0, 11, 5)))


def test_a_place_that_cannot_be_written_is_refused(refused, tmp_path):
    (tmp_path / "file").write_text("")
    refused(small_job(), "file/out.zarr", "cannot be written")
    refused(small_job(execution={"work_dir": "file/work"}), "out.tif", "cannot be written")


def test_the_disk_must_hold_what_compression_leaves(refused, monkeypatch, caplog):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=5000))
    flat = job_of(image_of(np.zeros((200, 200), "uint8"), "YX"))
    refused(job_of(image_of(noise((200, 200)), "YX")), "out.zarr", "40 kB .* 5 kB are free")
    refused(flat, "out.npy", "5 kB are free")
    assert run_job(flat, "out.zarr")["tiles_computed"]
    assert "may fit once it is compressed" in caplog.text


def test_a_damaged_input_leaves_nothing_behind(refused, tmp_path):
    zarr.create_array("in.zarr", data=noise((400, 400)), chunks=(20, 20))
    image = open_image("in.zarr")
    (tmp_path / "in.zarr/c/0/19").write_bytes(b"not a chunk")
    refused(job_of(image, tile=200), "new/out.zarr", "corrupt")


def test_only_what_the_run_made_is_removed_from_a_work_dir(tmp_path):
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "journal.json").write_text("mine")
    job, seen = small_job(execution={"work_dir": str(tmp_path / "work")}, steps_per_pass=1), set()
    output = tmp_path / "a [1]" / "ü b" / "out.npy"
    run_job(job, str(output), progress=lambda *_: seen.update(p.name for p in (tmp_path / "work").glob("*/*")))
    assert {"pass-0", "pass-1", "levels"} <= seen
    assert os.listdir(tmp_path / "work") == ["journal.json"]
    assert sorted(os.listdir(output.parent)) == ["out.npy", "out.npy.json"]


@pytest.mark.parametrize("version", [2, 3])
def test_a_group_of_arrays_is_never_deleted(refused, version):
    group = zarr.open_group("project.zarr", zarr_format=version)
    for name in ("a", "b"):
        group.create_array(name, data=noise((20, 20)))
    refused(small_job(), "project.zarr", "never deleted", overwrite=True)


def test_a_replaced_file_loses_gdals_sidecars(tmp_path):
    for suffix in ("", ".ovr", ".msk", ".aux.xml"):
        (tmp_path / f"out.tif{suffix}").write_text("old")
    run_job(small_job(), str(tmp_path / "out.tif"), overwrite=True)
    assert os.listdir(tmp_path) == ["out.tif"]


def test_a_record_does_not_vouch_for_a_newer_file(refused):
    np.save("in.npy", noise((20, 20)))
    job = job_of(open_image("in.npy"))
    run_job(job, "out.npy")
    assert run_job(job, "out.npy")["up_to_date"]
    os.utime("out.npy.json", (0, 0))
    np.save("out.npy", np.zeros((20, 20)))
    refused(job, "out.npy", "exists. Use --overwrite")


def test_a_resumed_run_does_not_replace_a_file_that_has_appeared(refused, monkeypatch):
    np.save("in.npy", noise((20, 20)))
    job = job_of(open_image("in.npy"))
    with monkeypatch.context() as patch:
        patch.setattr(WorkFolder, "publish", mock.Mock(side_effect=KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            run_job(job, "out.npy")
    np.save("out.npy", np.zeros((20, 20)))
    refused(job, "out.npy", "--overwrite")
