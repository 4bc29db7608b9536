"""The disk space and the time that `plan` gives."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

import anisotile
from anisotile.api.files import plan_file
from anisotile.config import load
from anisotile.errors import ConfigError
from anisotile.runs import planning
from anisotile.state.workdir import WorkFolder
from anisotile.tiles.watch import InputWatch
from tests.images.copying import NO_STEPS
from tests.systems import posix_only


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def random_input(shape):
    np.save("in.npy", np.random.default_rng(0).integers(0, 2**16, shape, "uint16"))


def peak_disk(output, config, monkeypatch):
    """The space is greatest just before something is deleted."""
    sizes = []

    def measuring(function):
        def call(*arguments, **options):
            with suppress(FileNotFoundError):
                sizes.append(sum(path.stat().st_blocks * 512 for path in Path("out").rglob("*")))
            return function(*arguments, **options)

        return call

    with monkeypatch.context() as patch:
        for owner, name in ((shutil, "rmtree"), (os, "unlink"), (WorkFolder, "publish")):
            patch.setattr(owner, name, measuring(getattr(owner, name)))
        anisotile.run("in.npy", f"out/{output}", config)
    shutil.rmtree("out")
    return max(sizes)


@posix_only("count of a file's blocks")
@pytest.mark.parametrize(
    ("output", "write"),
    [("a.ome.tif", {"pyramid": True}), ("a.tif", {"cog": True}), ("a.npy", {"pyramid": False}), ("a.zarr", {})],
)
def test_the_disk_figure_is_what_pixels_that_do_not_compress_take(output, write, monkeypatch):
    random_input((2048, 1024))
    config = NO_STEPS | {"write": write}
    figure = plan_file("in.npy", load(config), None)["zarr_disk_bytes" if output == "a.zarr" else "disk_bytes"]
    assert 0.9 * figure < peak_disk(output, config, monkeypatch) < 1.05 * figure


@posix_only("count of a file's blocks")
def test_the_disk_figure_counts_the_files_of_small_planes(monkeypatch):
    random_input((60, 8, 8))
    figure = plan_file("in.npy", load(NO_STEPS), None)["zarr_disk_bytes"]
    assert figure > 60 * 8192
    assert peak_disk("a.zarr", NO_STEPS, monkeypatch) < 1.1 * figure


def test_a_cog_is_refused_where_its_uncompressed_copies_do_not_fit(monkeypatch):
    np.save("in.npy", np.zeros((500, 500), "uint16"))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=900_000))
    with pytest.raises(ConfigError, match=r"up to 1\.5 MB"):
        anisotile.run("in.npy", "out.tif", NO_STEPS | {"write": {"cog": True}})
    anisotile.run("in.npy", "out.tif", NO_STEPS)


def planned(shape, *settings):
    zarr.create_array("in.zarr", shape=shape, chunks=(1, 512, 512), dtype="uint8", overwrite=True)
    return plan_file("in.zarr", load("denoise", ["noise.sigma=5", "noise.correlation=none", *settings]), None)


def test_small_planes_take_longer_than_their_pixels_and_more_threads_do_not_help(monkeypatch):
    monkeypatch.setattr(planning, "slowness", lambda job, plan: 1)
    one, many = (planned(shape, "execution.workers=1")["seconds"] for shape in ((1, 1600, 1600), (10_000, 16, 16)))
    assert many > 8 * one
    assert planned((10_000, 16, 16), "execution.workers=8", "execution.memory=8GB")["seconds"] > many / 2


def test_too_many_chunks_of_output_are_refused():
    with pytest.raises(ConfigError, match=r"10,000,000,000 chunks of 1 × 1 × 1.*tiling\.tile"):
        planned((1, 100_000, 100_000), "tiling.tile=1")
    with pytest.raises(ConfigError, match=r"chunks of 1 × 1024 × 1024.*--roi"):
        planned((1, 10**7, 10**7))


@pytest.mark.parametrize(
    ("shape", "cause"), [((1, 10**7, 10**7), "limit for one run"), ((1, 4 * 10**6, 4 * 10**6), "checksums.*--memory")]
)
def test_a_run_of_too_many_chunks_is_refused_before_it_lists_the_files_of_its_input(shape, cause, monkeypatch):
    zarr.create_array("in.zarr", shape=shape, chunks=(1, 512, 512), dtype="uint8")
    monkeypatch.setattr(InputWatch, "__init__", lambda *_: pytest.fail("the files were listed"))
    with pytest.raises(ConfigError, match=cause):
        anisotile.run("in.zarr", "out.zarr", NO_STEPS | {"execution": {"memory": "600MB"}})


def test_the_memory_figure_counts_the_checksums_of_the_chunks_that_were_chosen():
    with pytest.raises(ConfigError, match=r"smallest tiles, the run needs 1\.9\d* GB"):
        planned((1, 100_000, 100_000), "tiling.tile=16", "execution.memory=600MB")
