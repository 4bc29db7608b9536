"""What a command does where its output holds work of release 0.2.0, whose `auto` measured other numbers."""

import json
import os
import shutil
from pathlib import Path

import pytest

import anisotile
from anisotile.cli import main
from tests.release import cases

RELEASE = cases.RELEASES["0.2.0"]
KEPT, ANEW = "holds work of anisotile 0.2.0", "not begun are measured anew, for the weights general-1"
PLATE, SCENES = "plate.ome.zarr --series all", "scenes.ome.tif --series all"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    cases.unpack(tmp_path, RELEASE.version)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Gives the summary and the messages of `anisotile run`, for an input with its flags."""

    def call(source, output, flags="", status=0):
        name, *own = source.split()
        found = main(["run", name, output, *own, *flags.split(), "--json"])
        out, err = capsys.readouterr()
        assert found == status, err
        return None if status else json.loads(out), " ".join(err.split())

    return call


@pytest.fixture
def earlier(run, monkeypatch):
    """Runs a command under another version's number, for settings of which no release's work is stored."""

    def call(*command):
        with monkeypatch.context() as patch:
            patch.setattr("anisotile.version.VERSION", "0.2.1")
            run(*command)

    return call


def weights(summary):
    return {one["config"]["method"]["weights"] for one in summary.get("files", [summary])}


@pytest.mark.parametrize(
    ("source", "output"),
    [
        ("gaussian.tif", "denoise.tif"),
        (PLATE, "plate-done.ome.zarr"),
        (SCENES, "scenes-done.ome.tif"),
        (SCENES, "scene-{series}.tif"),
        ("dataset.nc --series all", "dataset-done.nc"),
    ],
)
def test_finished_work_is_left_with_a_notice_and_reported_until_it_is_overwritten(source, output, run):
    summary, said = run(source, output, "--report report.html")
    assert (summary["tiles_computed"], weights(summary)) == (0, {"general-1"})
    assert said.count(KEPT) == 1
    assert ANEW not in said
    report = Path("report.html").read_text(encoding="utf-8")
    assert "general-1" in report
    assert "general-2" not in report
    for flags in ("--overwrite", ""):
        summary, said = run(source, output, flags)
        assert (summary["tiles_computed"] > 0, weights(summary)) == (bool(flags), {"general-2"})
        assert KEPT not in said


@pytest.mark.parametrize(
    ("source", "output"),
    [("gaussian.tif", "denoise-unfinished.tif"), (PLATE, "plate-tiled.ome.zarr"), (SCENES, "scenes-whole.ome.tif")],
)
def test_unfinished_work_is_resumed_with_a_notice_even_under_overwrite(source, output, run):
    summary, said = run(source, output, "--overwrite")
    assert summary["tiles_reused"] > 0
    assert weights(summary) == {"general-1"}
    assert KEPT in said
    assert (ANEW in said) == ("files" in summary)


def test_a_container_resumes_though_its_first_image_was_not_stored(run):
    os.remove("scenes-whole.ome.tif.anisotile-work/images/0.log")
    assert weights(run(SCENES, "scenes-whole.ome.tif")[0]) == {"general-1"}


def test_a_container_has_the_weights_that_were_the_default(run):
    assert run(SCENES, "scenes-done.ome.tif", "--set method.weights=general-1")[0]["up_to_date"]


def test_an_unfinished_file_of_a_series_is_resumed(run):
    os.rename("denoise-unfinished.tif.anisotile-work", "one-0.tif.anisotile-work")
    (summary,) = run("gaussian.tif --series all", "one-{series}.tif")[0]["files"]
    assert summary["tiles_reused"] > 0
    assert cases.file_digest("one-0.tif") == RELEASE.pinned["files"]["denoise.tif"]


def test_each_file_of_a_folder_has_its_own_settings(run):
    for folder in ("in", "out"):
        os.mkdir(folder)
    for name in ("gaussian", "correlated", "uneven"):
        shutil.copy2(f"{name}.tif", "in")
    os.rename("plain-correlated.tif", "out/correlated.tif")
    os.rename("denoise-unfinished.tif.anisotile-work", "out/gaussian.tif.anisotile-work")
    left, resumed, new = run("in", "out/{name}.tif")[0]["files"]
    assert left["up_to_date"]
    assert resumed["tiles_reused"] > 0
    assert cases.file_digest("out/gaussian.tif") == RELEASE.pinned["files"]["denoise.tif"]
    assert [KEPT in " ".join(one["notices"]) for one in (left, resumed, new)] == [True, True, False]
    assert weights(new) == {"general-2"}


@pytest.mark.parametrize(
    ("source", "output", "flags"),
    [
        ("uneven.tif", "denoise.tif", ""),
        ("gaussian.tif", "gentle.tif", ""),
        ("gaussian.tif", "denoise.tif", "--roi 0,0,32,32"),
        ("gaussian.tif", "denoise.tif", "--set method.weights=general-2"),
        ("gaussian.tif", "denoise.tif", "--set noise.uneven=true"),
        ("gaussian.tif", "denoise.tif", "--set noise.baseline=10"),
        ("gaussian.tif", "denoise-unfinished.tif", "--set noise.sigma=3"),
        ("gaussian.tif", "denoise-unfinished.tif", "-c denoise-tensor"),
        ("colour.tif", "plain-colour.tif", "--set noise.sigma=3"),
        ("colour.tif", "plain-colour.tif", "--set image.channels=independent"),
        ("looks.tif", "speckle.tif", ""),
        ("plane.tif", "hot-pixels.tif", ""),
        (SCENES, "scene-{series}.tif", "--strength 2"),
        (SCENES, "scenes-done.ome.tif", "--strength 2"),
        (SCENES, "scenes-done.ome.tif", "--roi 0,0,32,32"),
        (SCENES, "scenes-done.ome.tif", "--set write.dtype=float64"),
        (SCENES, "scenes-whole.ome.tif", "--set method.weights=general-2"),
        ("scenes.ome.tif --series 0,1", "scenes-tiled.ome.tif", ""),
        (PLATE, "plate-tiled.ome.zarr", "--set noise.sigma=3"),
        (PLATE, "plate-whole.ome.zarr", "--set noise.correlation=measure"),
    ],
)
def test_another_command_is_refused(source, output, flags, run):
    said = run(source, output, flags, status=2)[1]
    assert "Use --overwrite" in said
    assert KEPT not in said


@pytest.mark.parametrize("flags", ["--set image.channels=coupled", "--set noise.grain=2", "--set noise.model=speckle"])
def test_what_no_auto_chooses_is_not_adopted(flags, earlier, run):
    tensor = "-c denoise-tensor --set image.channels=auto"
    earlier("colour.tif", "out.tif", f"{tensor} {flags}")
    assert "Use --overwrite" in run("colour.tif", "out.tif", tensor, status=2)[1]


def test_a_list_may_leave_some_channels_open(run):
    gain = anisotile.load_config("plain-colour.tif")["noise"]["gain"]
    assert run("colour.tif", "plain-colour.tif", f"--set noise.gain=[{gain[0]},auto,auto]")[0]["up_to_date"]
    run("colour.tif", "plain-colour.tif", f"--set noise.gain=[{gain[1]},auto,auto]", status=2)


def test_a_release_whose_settings_this_version_would_choose_gets_no_notice(earlier, run):
    earlier(SCENES, "out.ome.tif")
    earlier("gaussian.tif", "out.tif")
    for command in [
        (SCENES, "out.ome.tif"),
        ("gaussian.tif", "out.tif"),
        ("gaussian.tif", "sigma.nc", "--set noise.sigma=12 --set noise.correlation=none"),
    ]:
        summary, said = run(*command)
        assert summary["tiles_computed"] == 0
        assert "holds work" not in said


def test_this_versions_own_work_is_not_adopted(run):
    run("gaussian.tif", "out.tif", "--set noise.sigma=3")
    assert "Use --overwrite" in run("gaussian.tif", "out.tif", status=2)[1]
