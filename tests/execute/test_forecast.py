"""What `plan` and `run` say of a run's time before it starts."""

import json
import platform
import time
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import zarr

import anisotile
from anisotile.cli import main
from anisotile.errors import gathered_notices
from anisotile.runs import forecast
from anisotile.runs.planning import START_SECONDS, describe_plan
from anisotile.runtime import cpu
from tests.execute.cases import Shuffle, image_of, job_of, noise


@pytest.fixture
def source(tmp_path):
    tifffile.imwrite(path := tmp_path / "in.tif", np.random.default_rng(0).gamma(4, 50, (80, 90)).astype("float32"))
    return str(path)


def texts(code, call, *arguments):
    with gathered_notices() as notices:
        call(*arguments)
    return [one.text for one in notices if one.code == code]


def test_the_halos_share_is_that_of_the_pixels_that_tiles_hold():
    job = job_of(image_of(noise((40, 60)), "YX"), (5,), tile=(20, 20), steps_per_pass=5)
    held = (25 + 25) * (25 + 30 + 25)
    assert describe_plan(job)["halo_share"] == pytest.approx(1 - 40 * 60 / held, abs=1e-3)
    assert describe_plan(job_of(job.image, (5,), tile=(40, 60), steps_per_pass=5))["halo_share"] == 0


def test_the_time_follows_the_speed_of_this_machine(monkeypatch):
    clock, seconds = [0.0], []
    monkeypatch.setattr(time, "thread_time", lambda: clock[0])
    pixels = np.broadcast_to(np.float32(1), (20_000, 20_000))
    job = job_of(image_of(pixels, "YX"), (1,), execution={"workers": 1})
    monkeypatch.setattr(forecast, "_reading_slowness", lambda job, area: 1)
    for nanoseconds in (100, 300):

        def advance(self, tile, stage, steps, each=nanoseconds):
            clock[0] += tile.values.size * each / 1e9
            return tile.values

        monkeypatch.setattr(Shuffle, "advance", advance)
        seconds.append(describe_plan(job)["seconds"] - START_SECONDS)
    assert seconds[1] - seconds[0] == pytest.approx(pixels.size * 200 / 1e9, rel=0.05)


def test_the_time_allows_for_an_input_that_is_slow_to_read(monkeypatch):
    image = image_of(np.broadcast_to(np.float32(1), (20_000, 20_000)), "YX")
    image = image.with_info(replace(image.info, chunks=(1024, 1024)))
    job, clock, read = job_of(image, (0,), execution={"workers": 1}), [0.0], type(image).read

    def slow_read(self, region):
        clock[0] += (pixels := read(self, region)).size * 1e-6
        return pixels

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(type(image), "read", slow_read)
    assert describe_plan(job)["seconds"] == pytest.approx(400, rel=0.1)


def test_plan_names_the_fast_preset_for_a_long_job_only(tmp_path, capsys):
    array = zarr.create_array(tmp_path / "a.zarr", shape=(400_000,) * 2, chunks=(1024, 1024), dtype="uint16")
    array[:9, :9] = 1
    command = ["plan", str(tmp_path / "a.zarr"), "--set", "noise.sigma=5", "--workers", "1", "--json"]
    for more, long in (([], True), (["--roi", "0,0,99,99"], False)):
        assert main(command + more) == 0
        out, err = capsys.readouterr()
        assert (json.loads(out)["seconds"] > 600, "-c denoise-fast" in err) == (long, long)


@pytest.mark.parametrize(
    ("preset", "advice"),
    [
        ("denoise", "-c denoise-fast"),
        ("speckle", "weights: fast-2"),
        ("hot-pixels", "weights: fast-2"),
        ("perona-malik", None),
    ],
)
def test_a_long_run_is_told_what_would_be_faster(preset, advice, source, tmp_path, monkeypatch):
    monkeypatch.setattr(forecast, "LONG_SECONDS", 0)
    preset = preset if advice else {"method": preset}
    said = texts("long-run", anisotile.run, source, tmp_path / "out.tif", preset)
    assert [advice in text for text in said] == [True] * bool(advice)
    assert not texts("long-run", anisotile.run, source, tmp_path / "out.tif", preset)


def test_a_folder_is_told_once(source, tmp_path, monkeypatch):
    monkeypatch.setattr(forecast, "LONG_SECONDS", 0)
    tifffile.imwrite(tmp_path / "in2.tif", tifffile.imread(source)[:70])
    assert len(texts("long-run", anisotile.run, tmp_path / "in*.tif", tmp_path / "out/{name}.tif")) == 1


@pytest.mark.parametrize(
    ("machine", "features", "environment", "cause"),
    [
        ("x86_64", "+avx2,+fma", {}, None),
        ("x86_64", "+avx,-fma,+fma4", {}, None),
        ("aarch64", "+neon", {}, None),
        ("x86_64", "+sse2,-fma,-fma4", {}, "virtual machine"),
        ("x86_64", "+fma", {"NUMBA_CPU_NAME": "generic"}, "NUMBA_CPU_NAME"),
        ("x86_64", "+fma", {"NUMBA_CPU_FEATURES": "+sse2,-fma"}, "NUMBA_CPU_FEATURES"),
    ],
)
def test_a_missing_fma_is_found(machine, features, environment, cause, monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr("llvmlite.binding.FeatureMap.flatten", lambda self: features)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    found = cpu.missing_fma.__wrapped__()
    assert cause in found if cause else found is None


def test_a_missing_fma_is_told_before_any_tile(source, tmp_path, monkeypatch):
    for module in (cpu, forecast):
        monkeypatch.setattr(module, "missing_fma", lambda: "the processor lacks it")
    told = []
    with gathered_notices() as notices:
        anisotile.run(source, tmp_path / "out.tif", progress=lambda *_: told.append({one.code for one in notices}))
    assert "no-fma" in told[0]
    assert texts("no-fma", anisotile.denoise, tifffile.imread(source))
    assert texts("no-fma", main, ["plan", source])
    assert "on 1 of 3 workers" in texts("no-fma", cpu.notice_missing_fma, [None, "it lacks it", None])[0]
