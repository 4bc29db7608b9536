"""Runs from file to file give the pixels of one call on the whole image."""

import gc
import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import zarr

import anisotile
from anisotile.config.schema import Write
from anisotile.errors import RunError
from anisotile.plan.regions import Roi, roi_region
from anisotile.runs.planning import describe_plan
from anisotile.state.record import run_record
from tests.execute.cases import Held, Shuffle, image_of, job_of, noise, random_job, random_roi, run_job, untiled


@pytest.mark.parametrize("seed", range(60))
def test_tiles_passes_and_workers_change_no_bit(seed, tmp_path):
    job = random_job(seed, smallest_tile=1 if seed % 20 == 3 else 3)
    info, told = job.image.info, []
    roi = random_roi(seed, info)
    summary = run_job(job, str(tmp_path / "out.zarr"), roi=roi, progress=lambda *counts: told.append(counts))
    expected = untiled(job, info.dtype)[roi_region(info, roi)]
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out.zarr")[:], expected, strict=True)
    total = describe_plan(job, roi=roi)["tiles"]
    assert told == [(done, total) for done in range(total + 1)]
    assert (summary["tiles_computed"], summary["tiles_reused"]) == (total, 0)
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


class Striped(Held):
    """Stored as rows, and counts the pixels that reading decodes."""

    decoded = 0

    def read(self, region):
        self.decoded += (region[0].stop - region[0].start) * self.info.shape[1]
        return super().read(region)

    def read_mask(self, region):
        return self.array[region] == 5


def test_a_source_whose_rows_fight_the_tiles_is_copied_once(tmp_path, monkeypatch):
    # As if memory held only two tiles.
    monkeypatch.setattr("anisotile.plan.files._MOST_TILES", 2)
    array = noise((60, 40_000))
    image = Striped(array, replace(image_of(array, "YX").info, chunks=(1, 40_000), has_mask=True, nodata=9))
    job, roi = job_of(image, (2,), tile=(60, 64), steps_per_pass=1, execution={"workers": 1}), Roi((3, 1000, 50, 2000))
    assert describe_plan(job, roi=roi)["copies_input"]
    run_job(job, str(tmp_path / "out.zarr"), roi=roi)
    assert image.decoded <= array.size
    expected = untiled(job, "uint8")[3:53, 1000:3000]
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out.zarr")[:], expected)


@pytest.mark.parametrize("dtype", ["int64", "uint64", "float16", "float64", "int8"])
def test_zero_steps_change_nothing(dtype, tmp_path):
    bits = np.random.default_rng(0).bytes(30 * 20 * np.dtype(dtype).itemsize)
    array = np.frombuffer(bits, dtype).reshape(30, 20)
    run_job(job_of(image_of(array, "YX"), (0,), tile=8), str(tmp_path / "out.npy"))
    assert np.load(tmp_path / "out.npy").tobytes() == bits


def test_another_type_keeps_nodata_and_alpha(tmp_path):
    job = job_of(image_of(noise((20, 20, 4)), "YXS", nodata=7, alpha=3), tile=8, steps_per_pass=2)
    job = replace(job, config=job.config.model_copy(update={"write": Write(dtype="float32")}))
    run_job(job, str(tmp_path / "out.npy"))
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), untiled(job, "float32"), strict=True)


def test_the_record_holds_no_credentials(tmp_path):
    execution = {"work_dir": "s3://key:secret@bucket/work", "cluster": {"job_script_prologue": ["secret"]}}
    record = run_record(job_of(image_of(noise((4, 5)), "YX"), execution=execution), Roi((1, 2, 3, 3)))
    assert "secret" not in json.dumps(record)
    assert (record["format"], record["roi"], record["input"]["shape"]) == (2, [1, 2, 3, 3], [4, 5])
    assert record["versions"]["anisotile"] == anisotile.__version__


def test_a_failing_worker_is_a_run_error_with_its_cause(tmp_path, monkeypatch):
    monkeypatch.setattr(Shuffle, "advance", lambda *_: 1 / 0)
    with pytest.raises(RunError, match=r"ZeroDivisionError.*same command"):
        run_job(job_of(image_of(noise((20, 20)), "YX"), tile=8), str(tmp_path / "out.zarr"))
    assert not (tmp_path / "out.zarr").exists()


def test_a_batchs_pixels_are_freed_without_the_garbage_collector(tmp_path):
    np.save(tmp_path / "in.npy", np.ones((2048, 4096), "uint16"))
    config = {"method": "heat", "tiling": {"tile": 256}}
    anisotile.run(tmp_path / "in.npy", tmp_path / "warm.zarr", config)
    gc.disable()
    tracemalloc.start()
    try:
        anisotile.run(tmp_path / "in.npy", tmp_path / "out.zarr", config)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < 2048 * 4096 * 2 / 3


def test_a_method_is_not_asked_for_its_fields_again_for_each_channel(monkeypatch):
    asked, fields = [], Shuffle.fields
    monkeypatch.setattr(Shuffle, "fields", lambda self, stage: asked.append(1) or fields(self, stage))
    untiled(job_of(image_of(noise((200, 4, 4)), "CYX"), radius=1), "uint8")
    assert len(asked) < 20
