"""An input that changes under a run, finished chunks that are damaged, and what reaches the disk first."""

import itertools
import os
import shutil
from pathlib import Path

import pytest
import tifffile
import zarr

import anisotile
from anisotile.errors import RunError
from anisotile.state import durability
from anisotile.tiles import watch
from tests.execute.processes import work_of
from tests.systems import WINDOWS
from tests.verify.cases import BLUR, flip, noise, record_of

CONFIG = BLUR | {"tiling": {"tile": 32}, "execution": {"workers": 1}}


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Only the look at the end is left, however slow the machine is.
    monkeypatch.setattr(watch, "_PAUSE_SECONDS", 1e9)


def write(name, seed=0, shape=(96, 128)):
    if name.endswith(".zarr"):
        zarr.create_array(name, data=noise(shape, seed=seed), chunks=(32, 32), overwrite=True)
    else:
        tifffile.imwrite(name, noise(shape, seed=seed), tile=(32, 32))
    return name


def after_tiles(accidents):
    """A `progress` that makes each accident happen at its count of tiles."""
    return lambda done, total: accidents.pop(done, lambda: None)()


def stop():
    raise KeyboardInterrupt


@pytest.mark.parametrize("on_the_web", [False, True])
@pytest.mark.parametrize("replaced", [False, True])
@pytest.mark.parametrize("name", ["in.tif", "in.zarr"])
def test_an_input_that_is_moved_or_replaced_fails_the_run(name, replaced, on_the_web, web):
    def accident():
        os.rename(name, "away")
        if replaced:
            write(name, seed=1)

    source = f"{web.url}/" * on_the_web + write(name)
    with pytest.raises(RunError, match=f"changed during the run.*{'was modified' if replaced else 'is gone'}"):
        anisotile.run(source, "out.zarr", CONFIG, progress=after_tiles({1: accident}))
    assert not Path("out.zarr").exists()


def test_an_input_that_is_rewritten_with_its_old_size_and_time_fails_the_run():
    def accident():
        before = os.stat("in.tif")
        # Never shorter, since a worker may be reading it.
        with open("in.tif", "r+b") as file:
            file.write(Path(write("other.tif", seed=1)).read_bytes())
        os.utime("in.tif", ns=(before.st_atime_ns, before.st_mtime_ns))

    with pytest.raises(RunError, match="pixels differ"):
        anisotile.run(write("in.tif"), "out.zarr", CONFIG, progress=after_tiles({1: accident}))


@pytest.mark.parametrize("on_the_web", [False, True])
@pytest.mark.parametrize("moved", ["in.zarr", "in.zarr/c"])
def test_a_zarr_that_is_away_for_a_moment_leaves_no_zeros(moved, on_the_web, web):
    source = f"{web.url}/" * on_the_web + write("in.zarr", shape=(640, 64))
    accidents = {1: lambda: os.rename(moved, "away"), 40: lambda: os.rename("away", moved)}

    anisotile.run(source, "whole.zarr", CONFIG)
    try:
        anisotile.run(source, "out.zarr", CONFIG, progress=after_tiles(accidents))
    except RunError:
        assert not Path("out.zarr").exists()
    else:
        assert record_of("out.zarr")["digest"] == record_of("whole.zarr")["digest"]


@pytest.mark.parametrize(("chunk", "cause"), [("0/0", "c/0/0 was modified"), ("0/3", "pixels differ")])
def test_an_input_of_too_many_files_to_watch_is_read_again(chunk, cause, monkeypatch):
    monkeypatch.setattr(watch, "_MOST_FILES", 3)
    anisotile.run(write("in.zarr"), "whole.zarr", CONFIG)
    change = after_tiles({12: lambda: shutil.copyfile("in.zarr/c/2/2", f"in.zarr/c/{chunk}")})
    with pytest.raises(RunError, match=cause):
        anisotile.run("in.zarr", "out.zarr", CONFIG, progress=change)


@pytest.mark.parametrize("output", ["out.zarr", "out.ome.zarr", "out.tif", "out.npy", "out.nc"])
def test_a_resume_computes_damaged_chunks_again(output):
    anisotile.run(write("in.tif"), "whole.zarr", CONFIG)
    with pytest.raises(KeyboardInterrupt):
        anisotile.run("in.tif", output, CONFIG, progress=after_tiles({12: stop}))
    chunks = sorted(Path(f"{output}.anisotile-work").glob("*/[rs]*/**/[0-9]"))
    chunks = [path for path in chunks if path.is_file()]
    faults = (Path.unlink, lambda path: path.write_bytes(b""), lambda path: flip(path, path.stat().st_size // 2))
    for fault, chunk in zip(faults, chunks, strict=False):
        fault(chunk)
    assert anisotile.run("in.tif", output, CONFIG)["tiles_computed"] == 3
    assert anisotile.verify(output)["digest"] == record_of("whole.zarr")["digest"]


DAMAGE = {
    "flipped": lambda path, other: flip(path, path.stat().st_size - 3),
    "swapped": lambda path, other: shutil.copyfile(other, path),
    "deleted": lambda path, other: path.unlink(),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize(
    ("output", "tiles", "chunks"),
    [
        ("out.zarr", 24, "result.part/c/0/?"),
        ("out.zarr", 12, "scratch/pass-0/c/2/?"),
        ("out.ome.zarr", 24, "result.part/0/**/0/?"),
        ("out.tif", 24, "scratch/levels/0/c/0/?"),
        ("out.npy", 24, "scratch/levels/0/c/0/?"),
        ("out.nc", 24, "scratch/levels/**/0/?"),
    ],
)
def test_a_chunk_that_is_damaged_during_the_run_is_never_published(output, tiles, chunks, damage):
    config = CONFIG | {"schedule": {"iterations": 2}, "tiling": {"tile": 32, "steps_per_pass": 1}}
    anisotile.run(write("in.tif"), "whole.zarr", config)

    def accident():
        damage(*sorted(filter(Path.is_file, work_of(output).glob(chunks)))[:2])

    with pytest.raises(RunError, match="same command resumes"):
        anisotile.run("in.tif", output, config, progress=after_tiles({tiles: accident}))
    assert not Path(output).exists()
    assert anisotile.run("in.tif", output, config)["tiles_reused"]
    assert anisotile.verify(output)["digest"] == record_of("whole.zarr")["digest"]


@pytest.mark.parametrize("output", ["out.zarr", "out.tif", "out.npy"])
def test_every_file_is_on_the_disk_before_the_output_has_its_name(output, monkeypatch):
    synced = set()

    def fsync(descriptor):
        if not Path(output).exists():
            synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(durability, "_sync_file_system", lambda path: False)
    anisotile.run(write("in.tif"), output, CONFIG)
    files = itertools.chain(Path().glob(f"{output}*"), Path(output).rglob("*"))
    # Windows cannot flush a folder.
    assert {path.stat().st_ino for path in files if not (WINDOWS and path.is_dir())} <= synced
