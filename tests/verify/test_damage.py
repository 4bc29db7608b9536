"""`verify` finds and places damage in every format."""

# ruff: noqa: F811

import json
import shutil

import numpy as np
import pytest
import rasterio
import zarr

import anisotile
from anisotile.cli import main
from anisotile.errors import ConfigError, InputError, RunError, gathered_notices
from anisotile.formats import open_image
from anisotile.images.digests import seal
from anisotile.storage import remote
from tests.s3_server import s3  # noqa: F401
from tests.systems import posix_only
from tests.verify.cases import (
    COPY,
    FORMATS,
    Folder,
    Segments,
    chunks_of,
    covers,
    flip,
    noise,
    record_of,
    run,
    source_of,
)

SHAPE = (600, 1100)
TILED = {"tiling": {"tile": 256}}


def output_of(folder, kind, **more):
    return run(source_of(folder, noise((*SHAPE, 3) if kind == "ppm" else SHAPE)), kind, **TILED | more)


@pytest.fixture(scope="module", params=FORMATS)
def made(request, tmp_path_factory):
    output = output_of(tmp_path_factory.mktemp("made"), request.param)
    assert anisotile.verify(output)["ok"]
    return output


@pytest.mark.parametrize(("fault", "numbers"), [("flip", [1]), ("lose", [1]), ("swap", [0, 1])])
def test_a_flipped_bit_a_missing_chunk_and_swapped_chunks_are_found(made, fault, numbers, tmp_path):
    output = shutil.copytree(made.parent, tmp_path / "copy") / made.name
    chunks = chunks_of(output)
    getattr(chunks, fault)(*numbers)
    report = anisotile.verify(output)
    assert not report["ok"]
    assert report["digest"] != report["recorded_digest"] == record_of(made)["digest"]
    assert report["damaged"]
    for entry in report["damaged"] if output.suffix != ".png" else ():
        (top, bottom), (left, right) = entry["region"]["Y"], entry["region"]["X"]
        if chunks.side:
            assert bottom <= chunks.side
            assert numbers[0] * chunks.side <= left < right <= 2 * chunks.side
        elif isinstance(chunks, Segments):
            assert numbers[0] * chunks.rows - 128 < top < bottom < 2 * chunks.rows + 128
        else:
            assert 256 <= top < bottom <= 384


@pytest.mark.parametrize("seed", range(12))
def test_a_changed_pixel_is_in_the_one_region_that_is_named(seed, tmp_path):
    rng = np.random.default_rng(seed)
    axes = ("TCYX", "ZYXS", "CZXY")[seed % 3]
    pixels = noise([rng.integers(100, 300) if axis in "YX" else 3 for axis in axes], ("float64", "int16")[seed % 2])
    output = run(source_of(tmp_path, pixels), "npy", image={"axes": axes})
    place = rng.integers(pixels.size)
    flip(output, 128 + place * pixels.itemsize + rng.integers(pixels.itemsize), rng.integers(8))
    (entry,) = anisotile.verify(output)["damaged"]
    assert covers(entry, **dict(zip(axes, np.unravel_index(place, pixels.shape), strict=True)))
    assert np.prod([stop - start for start, stop in entry["region"].values()]) <= 3 * 128**2


@pytest.mark.parametrize("kind", ["ngff", "ngff shards", "tiff zstd", "ome-tiff", "cog"])
@pytest.mark.parametrize("fault", ["flip", "lose"])
def test_damage_to_the_pyramid_is_found_at_its_level(kind, fault, tmp_path):
    output = output_of(tmp_path, kind)
    level = Folder(output, 1) if output.is_dir() else Segments(output, lambda tiff: tiff.series[0].levels[1].keyframe)
    getattr(level, fault)(0)
    report = anisotile.verify(output)
    assert {entry["level"] for entry in report["damaged"]} == {1}
    assert report["digest"] == report["recorded_digest"]


def test_a_lost_level_is_damage(tmp_path):
    shutil.rmtree((output := output_of(tmp_path, "ngff")) / "2")
    assert [(entry["level"], entry["region"]) for entry in anisotile.verify(output)["damaged"]] == [(2, None)]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("kind", ["tiff zstd", "cog"])
@pytest.mark.parametrize("level", [0, 1])
def test_swapped_tiles_of_a_mask_are_found(kind, level, tmp_path):
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(tmp_path / "in.tif", "w", "GTiff", *SHAPE[::-1], 2, dtype="uint8") as dataset,
    ):
        dataset.write(noise((2, *SHAPE)))
        dataset.write_mask(noise(SHAPE) > 90)
    output = run(tmp_path / "in.tif", kind)
    assert anisotile.verify(output, tmp_path / "in.tif")["ok"]
    Segments(output, lambda tiff: [page for page in tiff.pages if page.is_mask][level]).swap(0, 1)
    assert {(entry["part"], entry["level"]) for entry in anisotile.verify(output)["damaged"]} == {("mask", level)}


@pytest.mark.parametrize("kind", ["tiff", "cog", "mrc", "npy", "png", "pgm"])
@pytest.mark.parametrize("kept", [0, 3, 0.5])
def test_a_truncated_file_is_damage_and_no_error(kind, kept, tmp_path):
    output = run(source_of(tmp_path, noise((200, 300))), kind)
    content = output.read_bytes()
    output.write_bytes(content[: int(kept if kept != 0.5 else len(content) / 2)])
    assert anisotile.verify(output)["damaged"]


@pytest.mark.parametrize("kind", ["zarr", "ngff", "tiff", "npy"])
def test_no_flipped_bit_of_the_metadata_crashes_it_or_hides_other_pixels(kind, tmp_path):
    output = run(source_of(tmp_path, pixels := noise((40, 50))), kind)
    files = [path for path in (output, *output.rglob("*"), tmp_path / "out.npy.json") if path.is_file()]
    rng = np.random.default_rng(0)
    for _ in range(60):
        file = files[rng.integers(len(files))]
        place = rng.integers(min(file.stat().st_size, 1500)), rng.integers(8)
        flip(file, *place)
        try:
            if anisotile.verify(output)["ok"]:
                np.testing.assert_array_equal((image := open_image(output)).read(image.info.whole), pixels)
        except InputError as error:
            assert "no run record" in str(error) or "Upgrade" in str(error)  # noqa: PT017
        flip(file, *place)


def test_a_damaged_record_is_not_blamed_on_the_pixels(tmp_path):
    output, note = run(source_of(tmp_path, noise((200, 300))), "npy"), tmp_path / "out.npy.json"
    record = json.loads(text := note.read_text())
    sums = record["output"]["levels"][0]["sums"]
    for damaged in (
        text.replace(sums, sums[8:16] + sums[8:]),
        text.replace(sums, sums[:-12]),
        text.replace(record["digest"], record["digest"][::-1], 1),
        text[:-30],
    ):
        note.write_text(damaged)
        assert [entry["part"] for entry in anisotile.verify(output)["damaged"]] == ["record"]


@pytest.mark.parametrize(("name", "write"), [("a.jpg", {}), ("a.tif", {}), ("a.ome.tif", {}), ("a.tif", {"cog": True})])
def test_a_lossy_output_is_checked_by_its_bytes(name, write, tmp_path, monkeypatch):
    # So that the checksum's own text is cut in two as the file is read.
    monkeypatch.setattr(seal, "_PART_BYTES", 100)
    source, output = source_of(tmp_path, noise((150, 200, 3))), tmp_path / name
    anisotile.run(source, output, COPY | {"write": write | {"compression": "jpeg"}})
    report = anisotile.verify(output, source)
    assert (report["ok"], report["input"]["tiles_recomputed"]) == (True, 4)
    assert report["digest"] == record_of(output)["output"]["sha256"] != seal.BLANK
    flip(output, output.stat().st_size // 2)
    assert "file" in [entry["part"] for entry in anisotile.verify(output)["damaged"]]


@pytest.mark.parametrize("layout", [{"chunks": (1, 128, 128)}, {"chunks": (2, 50, 70), "shards": (2, 100, 210)}])
def test_a_copy_without_its_empty_chunks_reads_and_verifies_until_data_are_lost(layout, tmp_path):
    pixels = noise((2, 300, 500))
    pixels[:, :256, :300] = 0
    ours = zarr.open_array(run(source_of(tmp_path, pixels), "zarr", image={"axes": "CYX"}))
    names = {"dimension_names": ours.metadata.dimension_names, "attributes": ours.attrs.asdict()}
    copy = zarr.create_array(path := tmp_path / "copy.zarr", shape=ours.shape, dtype=ours.dtype, **layout, **names)
    copy[...] = ours[...]
    assert not (path / "c/0/0/0").exists()
    with gathered_notices() as notices:
        np.testing.assert_array_equal((image := open_image(path)).read(image.info.whole), pixels)
    assert [one.code for one in notices] == ["missing-chunks"]
    assert anisotile.verify(path)["ok"]
    (path / "c/0/1/2").unlink()
    with pytest.raises(InputError, match="missing, and the run record shows"):
        (image := open_image(path)).read(image.info.whole)
    assert any(covers(entry, C=0, Y=150) for entry in anisotile.verify(path)["damaged"])


def test_an_absent_chunk_is_placed_right_where_axes_were_joined(tmp_path):
    pixels = noise((2, 40, 50, 3))
    pixels[1, ..., 0] = 0
    output = run(source_of(tmp_path, pixels), "ngff", image={"axes": "CYXS"})
    (output / "0/3/0/0").unlink()
    assert anisotile.verify(output)["ok"]
    (output / "0/1/0/0").unlink()
    assert [entry["region"]["C"] for entry in anisotile.verify(output)["damaged"]] == [[0, 1]]


def test_what_is_no_output_is_refused(tmp_path):
    source = source_of(tmp_path, noise((20, 30)))
    (tmp_path / "notes.txt").write_text("text")
    for name, message in {"gone.tif": "does not exist", "in.npy": "no run record", "": "is a folder"}.items():
        with pytest.raises(InputError, match=message):
            anisotile.verify(tmp_path / name)
    with pytest.raises(InputError):
        anisotile.verify(tmp_path / "notes.txt")
    with pytest.raises(ConfigError, match="Raise --memory"):
        anisotile.verify(run(source, "png"), config={"execution": {"memory": "335MB"}})


def test_the_command_lists_regions_and_fails(tmp_path, capsys):
    output = str(output_of(tmp_path, "zarr"))
    assert main(["verify", output, "--workers", "1"]) == 0
    assert (
        f"is intact. Its digest (a checksum of the pixels) is {record_of(output)['digest']}" in capsys.readouterr().out
    )
    (tmp_path / "out.zarr/c/1/2").unlink()
    assert main(["verify", output]) == 1
    assert "Damaged: y 256:512, x 512:768: chunk c/1/2 cannot be read" in capsys.readouterr().out
    assert main(["verify", output, "--json"]) == 1
    assert json.loads(capsys.readouterr().out) == anisotile.verify(output)


def test_outputs_on_the_web_and_a_failing_server_is_no_damage(web, monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0.0,))
    for kind in ("ngff", "tiff", "npy"):
        output = output_of(web.folder, kind)
        assert anisotile.verify(url := f"{web.url}/{output.name}", f"{web.url}/in.npy")["ok"]
        chunks_of(output).lose(1)
        assert anisotile.verify(url)["damaged"]
    with pytest.raises(RunError):
        anisotile.verify(f"{web.url}/out.ome.zarr", progress=lambda *_: web.faults.extend([503] * 1000))


def test_an_output_in_a_bucket(s3, tmp_path):
    anisotile.run(source_of(tmp_path, noise((300, 400))), url := f"{s3.url}/out.ome.zarr", COPY | TILED)
    assert anisotile.verify(url, tmp_path / "in.npy")["ok"]
    remote.filesystem(url, remote.aws_settings())[0].rm_file(f"{url}/0/1/1")
    assert [entry["region"] for entry in anisotile.verify(url)["damaged"]] == [{"Y": [256, 300], "X": [256, 400]}]


def test_worker_processes_give_the_same_report(tmp_path):
    output = output_of(tmp_path, "ngff")
    Folder(output).swap(5, 6)
    Folder(output, 1).lose(0)
    execution = {"scheduler": "processes", "workers": 1, "memory": "1GB"}
    report = anisotile.verify(output, tmp_path / "in.npy", {"execution": execution})
    assert report == anisotile.verify(output, tmp_path / "in.npy")
    assert (len(report["damaged"]) >= 2, report["input"]["tiles_recomputed"]) == (True, 4)


@posix_only("colon in a name")
def test_a_cause_is_the_readers_finding_whatever_the_file_is_called(tmp_path):
    output = run(source_of(tmp_path, noise((64, 64))), "tiff tiles", name="it is truncated or corrupt: v1. copy")
    Segments(output).lose(0)
    assert [entry["cause"] for entry in anisotile.verify(output)["damaged"]] == ["strip or tile 0 of page 0 is missing"]
