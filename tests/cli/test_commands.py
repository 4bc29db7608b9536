import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile

import anisotile
from anisotile.config.presets import presets
from tests.specimens import scene
from tests.systems import posix_only

JOB = "conductance: {k: 150}\nschedule:\n  iterations: 5\n  dt: 0.2\n"


def everything_here():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_run_gives_what_diffuse_gives(cli, noisy):
    Path("job.yaml").write_text(JOB)
    summary = cli("run", "in.tif", "out.tif", "-c", "job.yaml", "--set", "tiling.tile=64", "--json").json
    assert (summary["tiles_computed"], summary["tiles_reused"]) == (4, 0)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), np.rint(anisotile.diffuse(noisy, k=150, iterations=5)))
    assert sorted(os.listdir()) == ["in.tif", "job.yaml", "out.tif"]


def test_with_no_settings_it_says_what_it_found(cli, noisy):
    out = cli("run", "in.tif", "out.zarr").out
    assert "Noise (measured): Gaussian, with sigma" in out
    np.testing.assert_array_equal(da.from_zarr("out.zarr"), np.rint(anisotile.denoise(noisy)))
    before = everything_here()
    assert "already holds this result" in cli("run", "in.tif", "out.zarr").out
    assert everything_here() == before


@pytest.mark.parametrize("first", ["a.tif", "a.ome.zarr", "a.npy"])
def test_a_run_is_repeated_from_its_record(cli, noisy, first):
    cli("run", "in.tif", first, "--strength", "0.5", "--workers", "1", "--set", "write.dtype=float32")
    cli("run", "in.tif", "b.tif", "-c", first)
    np.testing.assert_array_equal(tifffile.imread("b.tif"), anisotile.denoise(noisy, 0.5))
    assert cli("info", first, "--json").json["record"]["config"]["execution"] == {"workers": 1}
    Path("printed.yaml").write_text(cli("config", first).out)
    assert anisotile.load_config("printed.yaml") == anisotile.load_config(first)
    assert "execution" not in anisotile.load_config(first)


def test_plan_and_info_write_nothing(cli, noisy):
    before = everything_here()
    settings = [
        "--set",
        "method=heat",
        "--set",
        "schedule.iterations=6",
        "--set",
        "tiling={tile: 64, steps_per_pass: 4}",
    ]
    plan = cli("plan", "in.tif", *settings, "--memory", "2GB", "--json")
    assert [plan.json[key] for key in ("tile", "halo", "passes")] == [[64, 64], [4, 4], 2]
    assert 0 < plan.json["memory_bytes"] <= 2e9
    assert plan.json["config"]["schedule"] == {"iterations": 6, "dt": 0.2}
    assert not plan.err
    assert "pretrained diffusion in 2-D" in cli("plan", "in.tif").out
    found = cli("info", "in.tif", "--json").json
    expected = {"shape": [128, 128], "axes": "YX", "dtype": "uint16", "spacing": None, "nodata": None, "record": None}
    assert {key: found[key] for key in expected} == expected
    assert everything_here() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.tif out.tif -c job.yaml --set schedule.dt=0.3", "stable only up to 0.25"),
        ("in.tif out.tif -c typo.yaml", "typo.yaml:3: unknown key schedule.iteration. Did you mean iterations?"),
        ("in.tif out.tif -c denoize", "Did you mean denoise?"),
        ("in.tif out.tif -c in.tif", "no run record"),
        ("missing.tif out.tif", "missing.tif"),
        ("cut.tif out.tif", "truncated"),
        ("in.tif cut.tif", "--overwrite"),
        ("in.tif in.tif --overwrite", "input"),
        ("in.tif out.bmp", ".ome.zarr"),
        ("in.tif out.tif --strength=-1", "--strength: schedule.strength is -1"),
        ("in.tif out.tif --memory 2MB", "memory"),
        ("in.tif out.tif --roi 1,2,3", "y,x,height,width"),
        ("in.tif out.tif --roi 100,100,64,64", "128"),
        ("in.tif out.tif --set k", "key=value"),
        ("in.tif out.tif --strenght 2", "--strength"),
        ("in.tif", "OUTPUT"),
        (". out.tif", "{name}"),
    ],
)
def test_refusals_exit_2_and_change_nothing(cli, noisy, arguments, message):
    Path("job.yaml").write_text(JOB)
    Path("typo.yaml").write_text(JOB.replace("iterations", "iteration"))
    Path("cut.tif").write_bytes(Path("in.tif").read_bytes()[:9000])
    before = everything_here()
    result = cli("run", *arguments.split(), "--json", status=2)
    assert message in result.err
    assert message in result.json["error"]
    assert everything_here() == before


def test_one_bad_file_does_not_stop_a_folder(cli, noisy):
    os.mkdir("raw")
    for name in ("a.tif", "c [1].TIF"):
        shutil.copy("in.tif", f"raw/{name}")
    Path("raw/b.tif").write_bytes(Path("in.tif").read_bytes()[:9000])
    result = cli("run", "raw", "clean/{name}.npy", "--json", status=2)
    assert [Path(failure["input"]).name for failure in result.json["failed"]] == ["b.tif"]
    assert "b.tif" in result.err.splitlines()[-1]
    for name in ("a", "c [1]"):
        np.testing.assert_array_equal(np.load(f"clean/{name}.npy"), np.rint(anisotile.denoise(noisy)))
    with pytest.raises(anisotile.Error, match="1 of 3 images failed"):
        anisotile.run("raw/*", "clean/{name}.npy")


def test_results_beside_their_inputs_are_not_taken_for_inputs(cli, noisy):
    for _ in range(2):
        assert len(cli("run", "*.tif", "{name}_clean.tif", "--json").json["files"]) == 1
    np.save("in.npy", noisy)
    assert "would both be written" in cli("run", ".", "out/{name}.tif", status=2).err


@posix_only("control characters in names")
def test_names_are_printed_as_text(cli, noisy):
    name = "[bold]é\x1b[31m.tif"
    os.rename("in.tif", name)
    assert "[bold]é\\x1b[31m.tif" in cli("info", name).out


def test_few_photons_suggest_float32(cli, noisy):
    tifffile.imwrite("dim.tif", np.random.default_rng(0).poisson(scene(128) / 100).astype(np.uint8))
    assert "write.dtype=float32" in cli("run", "dim.tif", "a.tif").err
    assert "float32" not in cli("run", "dim.tif", "b.tif", "--set", "write.dtype=float32").err


def test_progress_ends_at_the_total(noisy):
    calls = []
    summary = anisotile.run(
        Path("in.tif"), Path("out.npy"), {"tiling": {"tile": 32}}, progress=lambda *n: calls.append(n)
    )
    assert calls == sorted(calls)
    assert calls[-1] == (summary["tiles_computed"],) * 2


@posix_only("pseudo-terminals")
def test_a_terminal_gets_a_bar(noisy):
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "anisotile", "run", "in.tif", "out.tif", "-c", "gaussian-blur"]
    screen = b""
    with subprocess.Popen(command, stderr=theirs, env={**os.environ, "TERM": "xterm"}) as process:
        os.close(theirs)
        # Reading a terminal whose other end has closed is an error on Linux, and an end of file elsewhere.
        with contextlib.suppress(OSError), open(ours, "rb", buffering=0) as terminal:
            while part := terminal.read(4096):
                screen += part
    assert process.returncode == 0
    assert b"100%" in screen


def test_config_lists_and_prints(cli):
    assert list(cli("config", "--json").json) == list(presets())
    assert cli("config", "Salt_and_Pepper").out == presets()["salt-and-pepper"].read_text()
    assert "schedule" in cli("config", "--schema", "--json").json["properties"]
    assert cli("--version").out.strip() == anisotile.__version__


def test_help_and_config_load_neither_numba_nor_dask(noisy):
    anisotile.run("in.tif", "out.tif", "gaussian-blur")
    script = (
        "import sys; from anisotile.cli import main\n"
        "for line in ('--help', 'run --help', 'config', 'config speckle', 'config --schema', 'config out.tif'):\n"
        "    assert main(line.split()) == 0\n"
        "assert not {'numba', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)
