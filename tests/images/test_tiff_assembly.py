"""Workers compress a TIFF's tiles, and assembly only copies them."""

import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

import anisotile
from anisotile.errors import ConfigError, Error
from anisotile.formats.tiff.writing import bundles, layout
from anisotile.formats.tiff.writing.segments import SegmentCodec
from anisotile.formats.tiff.writing.writer import TiffWriter
from anisotile.tiles.pipeline import Pipeline
from tests.execute.processes import work_of
from tests.images.copying import NO_STEPS, array_image, noise, save
from tests.systems import linux_only

ARRAY = noise((300, 340))
CONFIG = NO_STEPS | {"tiling": {"tile": 64}, "write": {"pyramid": True}, "execution": {"workers": 1}}
#: Of 32², in two levels.
TILES = 10 * 11 + 5 * 6


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch, tmp_path):
    monkeypatch.setattr(layout, "TILE_SIDE", 32)
    monkeypatch.setattr(layout, "STRIP_BYTES", 2000)
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", ARRAY)


@pytest.fixture
def compressor(monkeypatch):
    """Counts the tiles that are compressed, and interrupts the run at `limit`."""
    state, encode = SimpleNamespace(count=0, limit=None), SegmentCodec.encode

    def counted(*arguments):
        if state.count == state.limit:
            raise KeyboardInterrupt
        state.count += 1
        return encode(*arguments)

    monkeypatch.setattr(SegmentCodec, "encode", counted)
    return state


def stop_at(owner, method, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(owner, method, interrupt)
        with pytest.raises(KeyboardInterrupt):
            anisotile.run("in.npy", "out.tif", CONFIG)
    return work_of("out.tif")


def assert_finishes(tiles=0):
    assert anisotile.run("in.npy", "out.tif", CONFIG)["tiles_computed"] == tiles
    np.testing.assert_array_equal(tifffile.imread("out.tif"), ARRAY)
    means = ARRAY.reshape(150, 2, 170, 2).mean(axis=(1, 3))
    np.testing.assert_array_equal(tifffile.imread("out.tif", level=1), np.rint(means))
    assert sorted(os.listdir()) == ["in.npy", "out.tif"]


@pytest.mark.parametrize("seed", range(18))
def test_the_file_is_the_same_from_any_chunks_and_bundles(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    axes = ["YX", "ZYX", "YXS", "CYX", "TZYXS", "XCY"][seed % 6]
    array = noise([{"Y": 70, "X": 270, "S": 3}.get(letter, 3) for letter in axes], "uint8", seed)
    write = {"compression": str(rng.choice(["deflate", "none", "jpeg"])), "pyramid": seed % 6 in (0, 2)}
    write["tiled"] = ("auto", True, False)[seed // 6]
    image = array_image(tmp_path, array, axes)
    save(image, "a.tif", array.shape, **write)
    monkeypatch.setattr(bundles, "BUNDLE_BYTES", int(rng.choice([1, 5000, 30_000])))
    save(image, "b.tif", tuple(int(rng.integers(n // 4 + 1, n + 1)) for n in array.shape), **write)
    assert Path("a.tif").read_bytes() == Path("b.tif").read_bytes()
    if write["compression"] != "jpeg" and axes != "XCY":
        np.testing.assert_array_equal(tifffile.imread("b.tif"), array)


def test_assembly_compresses_nothing_and_can_be_repeated_without_the_levels(compressor, monkeypatch):
    work = stop_at(TiffWriter, "_write_level", monkeypatch)
    assert compressor.count == TILES
    assert sorted(os.listdir(work / "scratch/levels")) == ["0-segments", "1-segments"]
    assert_finishes()
    assert compressor.count == TILES


def test_an_interrupted_compression_keeps_its_finished_bundles(compressor):
    compressor.limit = 70
    with pytest.raises(KeyboardInterrupt):
        anisotile.run("in.npy", "out.tif", CONFIG)
    compressor.limit = None
    assert_finishes()
    assert TILES <= compressor.count < TILES + 4


@pytest.mark.parametrize("assembled", [False, True])
def test_work_that_ends_with_the_pyramid_resumes(assembled, monkeypatch):
    """Release 0.1.0 had no phase of compression."""
    work = stop_at(Pipeline, "assemble", monkeypatch)
    for folder in work.glob("scratch/levels/*-segments"):
        shutil.rmtree(folder)
    if assembled:
        anisotile.run("in.npy", work / "result.tif", CONFIG)
        (work / "result.tif").rename(work / "result.part")
    journal = json.loads((work / "journal.json").read_text())
    old = {key: journal[key] for key in ("run", "record", "layout", "work_dir", "replaces")}
    (work / "journal.json").write_text(
        json.dumps(old | {"format": 1, "sweep": 2, "chunks": "", "assembled": assembled})
    )
    shutil.rmtree(work / "journal.log")
    (work / "journal.json.spare").unlink()
    assert_finishes()


DAMAGE = {
    "missing": Path.unlink,
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-1]),
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "changed": lambda file: file.write_bytes(file.read_bytes()[:-9] + bytes(9)),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_bundle_is_made_again(damage, compressor, monkeypatch):
    damage(stop_at(Pipeline, "assemble", monkeypatch) / "scratch/levels/0-segments/1/2")
    assert_finishes()
    assert TILES < compressor.count <= TILES + 4


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_bundle_that_is_damaged_during_the_run_never_reaches_the_output(damage, monkeypatch):
    def assemble(*arguments, real=Pipeline.assemble):
        damage(work_of("out.tif") / "scratch/levels/0-segments/1/2")
        real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Pipeline, "assemble", assemble)
        with pytest.raises(Error, match=r"0-segments[/\\]1[/\\]2 is truncated or corrupt.*same command resumes"):
            anisotile.run("in.npy", "out.tif", CONFIG)
    assert not os.path.exists("out.tif")
    assert_finishes(tiles=1)


@linux_only("/dev/shm")
def test_the_disk_figure_counts_the_bundles_only_where_they_add_to_it(monkeypatch):
    if not os.path.isdir("/dev/shm") or os.stat("/dev/shm").st_dev == os.stat(".").st_dev:
        pytest.skip("needs a second disk")
    for short, work_dir in ((".", "."), ("/dev/shm", "/dev/shm")):
        free = lambda path, short=short: SimpleNamespace(free=10 if os.path.samefile(path, short) else 10**9)  # noqa: E731
        monkeypatch.setattr(shutil, "disk_usage", free)
        with pytest.raises(ConfigError, match=f"up to {2 * ARRAY.nbytes / 1000:g} kB"):
            anisotile.run("in.npy", "out.tif", NO_STEPS | {"execution": {"work_dir": work_dir}})
