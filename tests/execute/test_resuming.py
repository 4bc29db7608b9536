"""Interruptions at chosen points, within one process. Real signals are in test_processes."""

import dataclasses
import itertools
import os
import shutil

import numpy as np
import pytest
import zarr

import anisotile
from anisotile.errors import InputError
from anisotile.formats import looks_like_image, open_image
from anisotile.methods.base import Stage
from anisotile.methods.program import Program
from anisotile.resolve.sampling.planes import WeightMap
from anisotile.state.identity import settings_digest
from anisotile.storage.location import Location
from tests.execute.cases import Shuffle, image_of, job_of, noise, run_job, snapshot, untiled
from tests.s3_server import s3  # noqa: F401


def interrupt(job, output, after, **options):
    def progress(done, total):
        if done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match="same command"):
        run_job(job, str(output), progress=progress, **options)


def pixels_of(output):
    image = open_image(str(output))
    return image.read(image.info.whole).squeeze()


def long_job(seed=0, steps=(3,), execution=None, **settings):
    settings = {"tile": 16, "steps_per_pass": 1} | settings
    return job_of(image_of(noise((70, 90), seed=seed), "YX"), steps, execution=execution, **settings)


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.tif", "out.ome.tif", "out.npy", "out.png"])
def test_a_resumed_run_keeps_its_tiles(name, tmp_path):
    output = tmp_path / name
    for after in (5, 40):
        interrupt(long_job(), output, after)
        assert not output.exists()
    summary = run_job(long_job(execution={"workers": 1}), str(output))
    assert 40 <= summary["tiles_reused"] == 90 - summary["tiles_computed"] < 90
    np.testing.assert_array_equal(pixels_of(output), untiled(long_job(), "uint8"))
    assert set(os.listdir(tmp_path)) <= {name, f"{name}.json"}


@pytest.mark.parametrize("tiling", [{"tile": 40}, {"tile": 5}, {"tile": "auto", "steps_per_pass": "auto"}])
def test_a_run_resumes_with_other_tiling(tiling, tmp_path):
    interrupt(long_job(), tmp_path / "out.zarr", 40)
    assert run_job(long_job(**tiling), str(tmp_path / "out.zarr"))["tiles_reused"]
    np.testing.assert_array_equal(pixels_of(tmp_path / "out.zarr"), untiled(long_job(), "uint8"))


def test_what_has_changed_is_named_and_refused(tmp_path, monkeypatch):
    def mapped(seed=0, map_seed=0, **settings):
        return long_job(seed, maps=(WeightMap(image_of(noise((70, 90), seed=map_seed), "YX"), 200),), **settings)

    def refused(job, message):
        with pytest.raises(InputError, match=f"{message}.*--overwrite"):
            run_job(job, str(output))

    output = tmp_path / "out.zarr"
    interrupt(mapped(), output, 40)
    before = snapshot(tmp_path)
    refused(mapped(seed=1), "input has changed")
    refused(mapped(map_seed=1), "map has changed")
    refused(mapped(distance=2), "method.distance was 1, and is 2")
    monkeypatch.setattr("anisotile.version.VERSION", "99")
    monkeypatch.setattr(Shuffle, "revision", 1)
    refused(mapped(), "arithmetic has changed")
    assert snapshot(tmp_path) == before
    assert run_job(long_job(1), str(output), overwrite=True)["tiles_reused"] == 0
    np.testing.assert_array_equal(pixels_of(output), untiled(long_job(1), "uint8"))


def test_another_version_resumes_and_keeps_the_same_job(tmp_path, monkeypatch):
    interrupt(long_job(), tmp_path / "out.zarr", 40)
    monkeypatch.setattr("anisotile.version.VERSION", "99")
    assert run_job(long_job(), str(tmp_path / "out.zarr"))["tiles_reused"] >= 40
    np.testing.assert_array_equal(pixels_of(tmp_path / "out.zarr"), untiled(long_job(), "uint8"))
    monkeypatch.setattr("anisotile.version.VERSION", "100")
    assert run_job(long_job(), str(tmp_path / "out.zarr"))["up_to_date"]


def test_a_later_setting_identifies_a_job_only_when_it_is_used():
    job = long_job()
    later = dataclasses.make_dataclass("Stage", [("added", float, 0.0)], bases=(Stage,), frozen=True)

    def digest(**settings):
        stage = later(**vars(job.program.stages[0]), **settings)
        return settings_digest(dataclasses.replace(job, program=Program((stage,))))

    assert settings_digest(job) == digest() != digest(added=0.5)


@pytest.mark.parametrize(
    ("lost", "least", "most"),
    [("work/*", 5, 29), ("out.zarr.anisotile-work/*/result.part", 60, 60), ("out.zarr.anisotile-work", 0, 0)],
)
def test_work_that_was_deleted_is_done_again(lost, least, most, tmp_path):
    job = long_job(execution={"work_dir": str(tmp_path / "work"), "workers": 1})
    interrupt(job, tmp_path / "out.zarr", 65)
    Location(str(next(tmp_path.glob(lost)))).remove()
    assert least <= run_job(job, str(tmp_path / "out.zarr"))["tiles_reused"] <= most
    np.testing.assert_array_equal(pixels_of(tmp_path / "out.zarr"), untiled(job, "uint8"))


class Death(BaseException):
    pass


@pytest.mark.parametrize("name", ["out.ome.zarr", "out.npy"])
def test_a_replacement_survives_death_at_every_change_to_the_disk(name, tmp_path, monkeypatch):
    """From the nth rename or deletion on, none happens: not even those of the code that tidies up."""
    old, new = (job_of(image_of(noise((4, 600), seed=seed), "YX"), steps_per_pass=2, tile=300) for seed in (0, 1))
    before, after = untiled(old, "uint8"), untiled(new, "uint8")
    run_job(old, str(tmp_path / "first" / name))

    def mortal(function, calls, fatal):
        def call(*args, **options):
            if next(calls) >= fatal:
                raise Death
            return function(*args, **options)

        return call

    for fatal in itertools.count():
        folder = shutil.copytree(tmp_path / "first", tmp_path / str(fatal))
        output, calls = folder / name, itertools.count()
        with monkeypatch.context() as patch:
            for function in ("rename", "replace", "unlink", "rmdir"):
                patch.setattr(os, function, mortal(getattr(os, function), calls, fatal))
            try:
                run_job(new, str(output), overwrite=True)
                break
            except (Death, anisotile.Error):
                pass
        found = pixels_of(output if output.exists() else next(folder.glob("*/attempt-*/old")))
        assert np.array_equal(found, before) or np.array_equal(found, after)
        # The process that held the lease is this one, which has not really died.
        for lease in folder.glob("*/lease-*.json"):
            lease.unlink()
        run_job(new, str(output), overwrite=True)
        np.testing.assert_array_equal(pixels_of(output), after)
        assert sorted(os.listdir(folder)) == sorted(os.listdir(tmp_path / "first"))
        if name.endswith(".zarr"):
            assert zarr.open_group(output)["2"].shape[-1] == 150
            assert not list(output.glob(".anisotile*"))
    assert fatal > 15


@pytest.mark.parametrize(("name", "remote_work"), [("out.ome.zarr", True), ("out.tif", False), ("out.npy", True)])
def test_a_run_resumes_on_s3(name, remote_work, s3, tmp_path):  # noqa: F811
    bucket = s3.url
    output = f"{bucket}/{name}"
    job = long_job(tile=32, execution={"work_dir": f"{bucket}/work" if remote_work else str(tmp_path)})
    for after in (2, 20):
        interrupt(job, output, after)
        assert not looks_like_image(output)
    assert run_job(job, output)["tiles_reused"] >= 20
    np.testing.assert_array_equal(pixels_of(output), untiled(job, "uint8"))
    assert not [path for path in s3.folder.rglob("*") if path.is_file() and "anisotile" in str(path)]
    assert not os.listdir(tmp_path)
    assert run_job(job, output)["tiles_computed"] == 0


def test_replacing_on_s3(s3):  # noqa: F811
    bucket = s3.url
    old, new = (long_job(seed, tile=48) for seed in (0, 1))
    for name in ("out.zarr", "out.tif"):
        interrupt(new, f"{bucket}/{name}", 9)
        run_job(old, f"{bucket}/{name}", overwrite=True)
    with pytest.raises(InputError, match="remote zarr"):
        run_job(new, f"{bucket}/out.zarr", overwrite=True)
    interrupt(new, f"{bucket}/out.tif", 9, overwrite=True)
    for name in ("out.zarr", "out.tif"):
        np.testing.assert_array_equal(pixels_of(f"{bucket}/{name}"), untiled(old, "uint8"))
    run_job(new, f"{bucket}/out.tif", overwrite=True)
    np.testing.assert_array_equal(pixels_of(f"{bucket}/out.tif"), untiled(new, "uint8"))
