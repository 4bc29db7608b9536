"""A container's run is one run: it has one count of tiles, resumes, checks its work, and goes to any workers."""

# ruff: noqa: F811

import json
import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
import yaozarrs
from distributed import LocalCluster

import anisotile
from anisotile.errors import InputError, RunError
from anisotile.formats import looks_like_image, read_record
from anisotile.resolve import plates
from anisotile.runs import sizing
from tests.execute.processes import Python, wait_for, work_of
from tests.s3_server import s3  # noqa: F401
from tests.series.plates import MEASURING, QUICK, add_labels, every, field, fields_of, level, plate

#: Two passes of four tiles for each of a field's two channels.
TILED = every(MEASURING, tiling={"tile": 32, "steps_per_pass": 2}, execution={"workers": 1})
work = partial(work_of, "out.ome.zarr")


@pytest.fixture
def digest():
    """That of an undisturbed run on in.zarr."""
    add_labels(plate("in.zarr", fields_of(["A/1", "B/1"])) / "A/1/1", [field(0) % 5])
    anisotile.run("in.zarr", "calm.ome.zarr", every(MEASURING))
    return read_record("calm.ome.zarr")["digest"]


@pytest.fixture(params=["whole", "tiled"])
def way(request, monkeypatch):
    """Whether each image goes whole to a worker, or is tiled over them all as a large one is."""
    if request.param == "tiled":
        monkeypatch.setattr(sizing, "_LONGEST_SECONDS", 0)
    return request.param


def interrupt(output, share, config=TILED, source="in.zarr", action=None):
    def progress(done, total):
        if done >= share * total:
            if action is None:
                raise KeyboardInterrupt
            action()

    with pytest.raises(KeyboardInterrupt if action is None else RunError) as caught:
        anisotile.run(source, output, config, progress=progress)
    assert not looks_like_image(output)
    return str(caught.value)


@pytest.mark.parametrize("output", ["out.ome.zarr", "out.ome.tif"])
def test_an_interrupted_container_resumes_with_other_workers(output, way, digest):
    interrupt(output, 0.3)
    interrupt(output, 0.6)
    with pytest.raises(InputError, match=r"schedule\.iterations was 3"):
        anisotile.run("in.zarr", output, TILED | {"schedule": {"iterations": 4}})
    counts = []
    summary = anisotile.run(
        "in.zarr", output, TILED | {"execution": {"workers": 2}}, progress=lambda *pair: counts.append(pair)
    )
    total = summary["tiles_reused"] + summary["tiles_computed"]
    assert summary["tiles_reused"] >= 0.6 * total
    assert counts == sorted(counts)
    assert {pair[1] for pair in counts} == {total} == {counts[-1][0]}
    assert read_record(output)["digest"] == digest
    assert anisotile.verify(output)["ok"]
    assert not [path for path in Path().rglob("*") if "anisotile" in path.name or path.name == ".partial"]


def test_finished_images_are_not_measured_again(monkeypatch):
    plate("in.zarr", {f"A/1/{i}": field(i, (64, 64), 10 * 2**i) for i in range(4)})
    config = every(MEASURING, execution={"workers": 1})
    expected = anisotile.run("in.zarr", "calm.ome.zarr", config)["files"]
    interrupt("out.ome.zarr", 1, config)
    measured, measure = [], plates.PlateNoise.measurement
    monkeypatch.setattr(plates.PlateNoise, "measurement", lambda *given: measured.append(1) or measure(*given))
    files = anisotile.run("in.zarr", "out.ome.zarr", config)["files"]
    assert len(measured) == 1
    assert [(one["findings"], one["config"], one["tiles_computed"]) for one in files] == [
        (one["findings"], one["config"], 0) for one in expected
    ]


def test_damage_to_finished_images_is_mended_on_resuming(way, digest):
    interrupt("out.ome.zarr", 1)
    result = work() / "result.part"
    for chunk in (result / "A/1/0/0/0/0/0", result / "A/1/1/labels/cells/0/1/0/0"):
        chunk.write_bytes(chunk.read_bytes()[::-1])
    shutil.rmtree(result / "B/1/0")
    (result / "A/1/0/.zattrs").write_text("{")
    for journal in (
        path for path in (work() / "images").rglob("*") if path.is_file() and "3" in str(path.relative_to(work()))
    ):
        journal.write_bytes(journal.read_bytes()[:-9])
    summary = anisotile.run("in.zarr", "out.ome.zarr", TILED)
    assert summary["files"][1]["tiles_computed"] == 0
    assert anisotile.verify("out.ome.zarr")["ok"]
    for name in ("A/1/0", "B/1/0", "B/1/1", "A/1/1/labels/cells"):
        np.testing.assert_array_equal(level("out.ome.zarr", name), level("calm.ome.zarr", name))


@pytest.mark.parametrize("file", ["A/1/0/0/0/0/0", "A/1/0/.zattrs"])
@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[::-1])])
def test_damage_to_a_finished_field_is_noticed_before_publishing(file, damage, way, digest):
    once = [lambda: damage(work() / "result.part" / file)]
    assert "lost or damaged" in interrupt("out.ome.zarr", 1, action=lambda: once and once.pop()())
    anisotile.run("in.zarr", "out.ome.zarr", TILED)
    assert anisotile.verify("out.ome.zarr")["ok"]


def test_a_field_that_changes_after_its_turn_stops_the_run(digest):
    change = lambda: shutil.copyfile("in.zarr/B/1/0/0/0.0.0", "in.zarr/A/1/0/0/0.0.0")  # noqa: E731
    interrupt("waiting.ome.zarr", 0.5)
    assert "changed during the run" in interrupt("out.ome.zarr", 1, action=change)
    with pytest.raises(InputError, match="the input has changed"):
        anisotile.run("in.zarr", "waiting.ome.zarr", TILED)


def test_separate_files_resume(way, digest):
    interrupt("{series}.npy", 0.6)
    summary = anisotile.run("in.zarr", "{series}.npy", TILED)
    assert [one["up_to_date"] for one in summary["files"][:2]] == [True, True]
    np.testing.assert_array_equal(np.load("B_1_1.npy"), level("calm.ome.zarr", "B/1/1"))


def test_a_killed_run_resumes():
    plate("in.zarr", fields_of(["A/1", "A/2"], 6, shape=(200, 200)))
    config = every(QUICK | {"schedule": {"iterations": 1500}}, execution={"workers": 1})
    Path("job.yaml").write_text(json.dumps(config))
    with Python("-m", "anisotile", "run", "in.zarr", "out.ome.zarr", "-c", "job.yaml") as process:
        wait_for(lambda: (work() / "images/3.log").exists(), process)
        process.kill()
        process.wait()
    assert not os.path.exists("out.ome.zarr")
    assert not looks_like_image(str(work() / "result.part"))
    assert anisotile.run("in.zarr", "out.ome.zarr", config)["tiles_reused"] >= 4
    assert anisotile.verify("out.ome.zarr", input="in.zarr")["ok"]


def test_on_a_cluster(way, digest):
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "host": "127.0.0.1", "protocol": "tcp"}
    with LocalCluster(**options, dashboard_address=None, memory_limit=0) as cluster:
        config = every(MEASURING, execution={"scheduler": cluster.scheduler_address})
        anisotile.run("in.zarr", "out.ome.zarr", config)
        anisotile.run("in.zarr", "{series}.npy", config)
    assert read_record("out.ome.zarr")["digest"] == digest
    np.testing.assert_array_equal(level("out.ome.zarr", "A/1/1/labels/cells"), field(0) % 5)
    np.testing.assert_array_equal(np.load("B_1_1.npy"), level("calm.ome.zarr", "B/1/1"))


def test_from_and_to_s3(digest, s3):
    shutil.copytree("in.zarr", s3.folder / "in.zarr")
    source, output = f"{s3.url}/in.zarr", f"{s3.url}/out.ome.zarr"
    config = every(MEASURING, write={"ngff": "0.5"}, execution={"workers": 1})
    interrupt(output, 0.5, config, source)
    assert anisotile.run(source, output, config)["tiles_reused"]
    assert read_record(output)["digest"] == digest
    yaozarrs.validate_zarr_store(s3.folder / "out.ome.zarr")
    assert not [path for path in s3.folder.rglob("*") if path.is_file() and "anisotile" in str(path)]


def test_a_field_that_is_rewritten_with_its_old_size_and_time_stops_the_run_but_chmod_does_not(tmp_path):
    pixels = field(0, (2, 40, 48))
    with tifffile.TiffWriter("in.ome.tif") as tiff:
        for scene in pixels:
            tiff.write(scene)

    def rewrite():
        before = os.stat("in.ome.tif")
        tifffile.memmap("in.ome.tif", series=0)[:] = 7
        os.utime("in.ome.tif", ns=(before.st_atime_ns, before.st_mtime_ns))

    def touch(done, total):
        os.chmod("in.ome.tif", 0o640)

    assert anisotile.run("in.ome.tif", "a.ome.zarr", TILED, roi=(3, 4, 30, 40), progress=touch)["files"]
    assert "changed during the run" in interrupt("b.ome.zarr", 1, source="in.ome.tif", action=rewrite)
