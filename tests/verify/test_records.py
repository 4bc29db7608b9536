"""The digests in a record depend on the pixels alone."""

import datetime
from dataclasses import replace
from importlib import metadata

import numpy as np
import pytest
import rasterio

import anisotile
from anisotile.errors import ConfigError
from anisotile.images.digests import sums
from anisotile.plan.regions import Roi, roi_region
from anisotile.runs.planning import describe_plan
from tests.execute.cases import image_of, job_of, random_job, random_roi, run_job, untiled
from tests.execute.test_resuming import interrupt, long_job
from tests.release import cases as release
from tests.verify import reference
from tests.verify.cases import COPY, noise, record_of, run, source_of

LAYOUTS = "YX XY YXS SYX CYX ZYX TYX QYX YXZ ZCYX CZYX TZYX QZYX QQYX QTYX TQCYX CYXS SCYX TCZYX ZTYXS".split()  # noqa: SIM905


@pytest.mark.parametrize("axes", LAYOUTS)
def test_every_format_that_holds_an_image_gives_it_the_same_digest(axes, tmp_path):
    rng = np.random.default_rng(LAYOUTS.index(axes))
    # Equal lengths, so that no confusion of two axes is given away by the shape.
    pixels = noise([{"Y": 260, "X": 260}.get(axis, 3) if len(axes) < 4 else 9 if axis in "YX" else 3 for axis in axes])
    pixels = pixels.astype(rng.choice(["uint8", "uint16"]))
    source, held = source_of(tmp_path, pixels), 0
    for kind in ("zarr", "ngff", "ngff shards", "tiff zstd", "ome-tiff", "cog", "mrc", "npy", "png", "pgm", "ppm"):
        try:
            output = run(source, kind, image={"axes": axes}, name=kind)
        except ConfigError as refusal:
            assert "cannot hold" in str(refusal)  # noqa: PT017
            continue
        held += 1
        report, record = anisotile.verify(output, source), record_of(output)
        assert (report["ok"], report["notes"], report["input"]["tiles_differing"]) == (True, [], 0), (kind, report)
        assert report["digest"] == record["digest"] == record["input"]["digest"] == reference.digest(pixels, axes)
    assert held >= 6


@pytest.mark.parametrize("kind", ["zarr", "ngff", "tiff", "cog", "mrc", "npy"])
def test_the_payload_of_a_nan_and_the_sign_of_zero_reach_every_format(kind, tmp_path):
    pixels = np.zeros((600, 1100), np.float32)
    pixels[:512, :512], pixels[:512, 512:1024] = -0.0, np.uint32(0xFFC01234).view(np.float32)
    report = anisotile.verify(run(source_of(tmp_path, pixels), kind))
    assert (report["ok"], report["digest"]) == (True, reference.digest(pixels, "YX"))


@pytest.mark.parametrize("seed", range(24))
def test_any_tiles_passes_and_region_give_the_digests_of_the_definition(seed, tmp_path, monkeypatch):
    job = random_job(seed, smallest_tile=4)
    info, roi = job.image.info, random_roi(seed, job.image.info)
    if info.dtype in (np.uint8, np.float32):
        monkeypatch.setattr(sums, "KERNEL_PIXELS", 0)
    run_job(job, str(output := tmp_path / "out.zarr"), roi=roi)
    record, region = record_of(output), roi_region(info, roi)
    assert record["digest"] == reference.digest(untiled(job, info.dtype)[region], info.axes)
    assert record["input"]["digest"] == reference.digest(job.image.array[region], info.axes)
    assert anisotile.verify(output)["ok"]


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_interruptions_other_tiles_and_damaged_work_change_no_digest(name, tmp_path):
    run_job(long_job(), str(tmp_path / f"whole-{name}"))
    interrupt(long_job(), output := tmp_path / name, 10)
    interrupt(long_job(), output, 75)
    chunks = [path for path in tmp_path.glob("*-work/**/c/*/*") if path.is_file()]
    for path in chunks[::3]:
        path.write_bytes(path.read_bytes()[:-1])
    assert run_job(long_job(tile=32), str(output))["tiles_reused"]
    resumed, whole = record_of(output), record_of(tmp_path / f"whole-{name}")
    assert [resumed[key] for key in ("digest", "input", "output")] == [
        whole[key] for key in ("digest", "input", "output")
    ]
    assert anisotile.verify(output)["ok"]


@pytest.mark.parametrize("output", release.UNFINISHED)
def test_a_resumed_work_folder_of_the_first_release_gets_the_same_digests(output, tmp_path, monkeypatch):
    release.unpack(tmp_path)
    monkeypatch.chdir(tmp_path)
    source, config, _ = release.UNFINISHED[output]
    assert anisotile.run(source, output, config)["tiles_reused"]
    anisotile.run(source, f"fresh-{output}", config)
    resumed, fresh = record_of(output), record_of(f"fresh-{output}")
    assert resumed["format"] == 2
    assert [resumed[key] for key in ("digest", "input", "output")] == [
        fresh[key] for key in ("digest", "input", "output")
    ]
    assert anisotile.verify(output, source)["ok"]


def test_an_input_that_is_first_copied_into_tiles_has_its_digest(tmp_path, monkeypatch):
    monkeypatch.setattr("anisotile.plan.files._MOST_TILES", 2)
    image = image_of(pixels := noise((60, 40_000)), "YX")
    image.info = replace(image.info, chunks=(1, 40_000))
    job, roi = job_of(image, (2,), tile=(60, 64), steps_per_pass=1, execution={"workers": 1}), Roi((3, 1000, 50, 2000))
    assert describe_plan(job, roi=roi)["copies_input"]
    run_job(job, str(tmp_path / "out.zarr"), roi=roi)
    assert record_of(tmp_path / "out.zarr")["input"]["digest"] == reference.digest(pixels[3:53, 1000:3000], "YX")


def test_the_date_is_recorded_and_makes_no_other_job(tmp_path, monkeypatch):
    source = source_of(tmp_path, noise((20, 30)))
    monkeypatch.delenv("SOURCE_DATE_EPOCH", raising=False)
    date = datetime.datetime.fromisoformat(record_of(run(source, "tiff"))["date"])
    assert abs(date - datetime.datetime.now(datetime.UTC)) < datetime.timedelta(minutes=10)
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    assert anisotile.run(source, tmp_path / "out.tif", COPY | {"write": {"tiled": False}})["up_to_date"]
    first, second = (run(source, "tiff", name=name) for name in "ab")
    assert record_of(first)["date"] == "1970-01-02T00:00:00Z"
    assert first.read_bytes() == second.read_bytes()


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_only_the_readers_that_were_used_have_their_versions(tmp_path):
    with rasterio.open(tmp_path / "in.img", "w", "HFA", 30, 20, 1, dtype="uint8") as dataset:
        dataset.write(noise((1, 20, 30)))
    versions = record_of(run(tmp_path / "in.img", "npy"))["versions"]
    assert (versions["rasterio"], versions["gdal"]) == (metadata.version("rasterio"), rasterio.__gdal_version__)
    assert "gdal" not in record_of(run(source_of(tmp_path, noise((20, 30))), "npy"))["versions"]


@pytest.mark.parametrize("kind", ["npy", "tiff"])
def test_a_record_of_a_later_format_is_refused(kind, tmp_path):
    output = run(source_of(tmp_path, noise((20, 30))), kind)
    holder = output if kind == "tiff" else tmp_path / "out.npy.json"
    holder.write_bytes(holder.read_bytes().replace(b'"format": 2', b'"format": 3'))
    for call in (anisotile.verify, anisotile.load_config):
        with pytest.raises(anisotile.Error, match="Upgrade"):
            call(output)
