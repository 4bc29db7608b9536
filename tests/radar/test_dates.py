"""A folder of dates: their names, their extents, and a file for each."""

import glob
import os
import re
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from rasterio.transform import Affine

import anisotile
from anisotile.config.schema import ImageOptions
from anisotile.errors import ConfigError, InputError, gathered_notices
from anisotile.formats import open_image
from anisotile.formats.inputs.names import dates_in
from tests.meaning.scenes import HEAT, TRANSFORM, read, write

NAMES = [f"S1_202401{day}_VV" for day in (10, 16, 28)]
JOINT = {"image.stack": "T", "image.time": "joint"}


def scene(shape=(40, 48), seed=0, dtype="float32"):
    return (np.random.default_rng(seed).gamma(4, 250, shape) + 1).astype(dtype)


def folder(names=NAMES, shape=(40, 48), **options):
    for seed, name in enumerate(names):
        write(Path(f"in/{name}.tif"), scene(shape, seed), tags={0: {"FROM": name}}, **options)
    return "in"


def run(source, output, settings=JOINT, config="speckle", **arguments):
    return anisotile.run(source, output, anisotile.load_config(config, settings), **arguments)


def stacked(source="in", **options):
    with gathered_notices() as notices:
        image = open_image(source, ImageOptions(stack="T", **options))
    return image, {one.code: one.text for one in notices}


@pytest.mark.parametrize(
    ("settings", "config"), [(JOINT, "speckle"), ({"image.stack": "Z"}, HEAT)], ids=["joint time", "volume"]
)
def test_each_file_has_its_plane_of_the_whole_run_and_its_own_metadata(settings, config):
    run(folder(), "whole.tif", settings, config)
    summary = run("in/*VV.tif", "{name}_out/{series}.tif", settings, config)
    assert [one["series"] for one in summary["files"]] == NAMES
    assert sorted(os.listdir("in_out")) == [f"{name}.tif" for name in NAMES]
    for name, plane in zip(NAMES, read("whole.tif"), strict=True):
        with rasterio.open(f"in_out/{name}.tif") as result:
            assert_array_equal(result.read(), [plane])
            assert (result.transform, result.tags(1)) == (TRANSFORM, {"FROM": name})
        checked = anisotile.verify(f"in_out/{name}.tif", "in")
        assert (checked["ok"], checked["input"]["same"], checked["input"]["tiles_recomputed"]) == (True, True, 1)


def test_a_range_along_the_dates_writes_those_files_as_the_whole_run_does():
    stack = folder(), "out/{series}.tif", {"image.stack": "Z"}, HEAT
    with pytest.raises(ConfigError, match="z=3:5 does not lie within"):
        run(*stack, ranges="z=3:5")
    assert [one["series"] for one in run(*stack, ranges="z=1:")["files"]] == NAMES[1:]
    assert sorted(os.listdir("out")) == [f"{name}.tif" for name in NAMES[1:]]
    assert [one["tiles_computed"] for one in run(*stack)["files"]] == [1, 0, 0]
    run("in", "whole.tif", *stack[2:])
    assert_array_equal([read(f"out/{name}.tif")[0] for name in NAMES], read("whole.tif"))


@pytest.mark.parametrize("bands", [["VV"], ["VV", "VH"]], ids=len)
def test_a_range_of_a_stack_keeps_the_names_of_its_dates(bands):
    for seed, name in enumerate(NAMES):
        write(Path(f"in/{name}.tif"), scene((len(bands), 40, 48), seed), bands)
    for output in ("part.tif", "part.nc"):
        run("in", output, {"image.stack": "T"}, HEAT, ranges="t=1:")
    with rasterio.open("part.tif") as part:
        planes = [text for key, text in sorted(part.tags().items()) if key in ("PLANE_0", "PLANE_1", "PLANE_2")]
        assert (list(part.descriptions) if len(bands) == 1 else planes) == NAMES[1:]
    with xr.open_dataset("part.nc") as part:
        assert NAMES[1:] in [one.values.tolist() for one in part.variables.values() if one.ndim == 1]


def test_the_report_has_each_date(cli):
    cli("run", folder(), "out/{series}.tif", "--set", "image.stack=T", "--report", "report.html", "--workers", 1)
    assert all(name in Path("report.html").read_text(encoding="utf-8") for name in NAMES)


def test_only_a_missing_date_is_made_again_and_one_date_does_not_pass_for_another():
    run(folder(), "out/{series}.tif", {"image.stack": "T"}, HEAT)
    os.remove(f"out/{NAMES[1]}.tif")
    again = run("in", "out/{series}.tif", {"image.stack": "T"}, HEAT)
    assert [one["tiles_computed"] for one in again["files"]] == [0, 1, 0]
    os.replace(f"out/{NAMES[0]}.tif", f"out/{NAMES[1]}.tif")
    with pytest.raises(InputError, match=f"1 of 3 images failed:\\s+in, series {NAMES[1]}: .* exists"):
        run("in", "out/{series}.tif", {"image.stack": "T"}, HEAT)


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".ome.zarr"])
def test_dates_of_two_bands_with_masks_keep_them_in_a_region(suffix):
    for seed, name in enumerate(NAMES):
        valid = np.arange(48) > 9 + seed + np.zeros((40, 1))
        write(Path(f"in/{name}.tif"), scene((2, 40, 48), seed), ["VV", "VH"], valid=valid)
    assert not run("in", "out/{series}" + suffix, {"image.stack": "T"}, HEAT, roi=(3, 5, 20, 30))["failed"]
    run(f"in/{NAMES[2]}.tif", f"alone{suffix}", {}, HEAT, roi=(3, 5, 20, 30))
    date, alone = (open_image(name + suffix) for name in (f"out/{NAMES[2]}", "alone"))
    assert_array_equal(date.read(date.info.whole).squeeze(), alone.read(alone.info.whole).squeeze())
    assert (date.meta.channels, date.meta.geo.transform) == (alone.meta.channels, alone.meta.geo.transform)
    if suffix == ".tif":
        with rasterio.open(f"out/{NAMES[2]}.tif") as own, rasterio.open("alone.tif") as expected:
            assert_array_equal(own.read_masks(), expected.read_masks())


def test_the_dates_are_never_written_over_and_bands_have_one_output():
    with pytest.raises(InputError, match="never written to"):
        run(folder(), "in/{series}.tif", config=HEAT, settings={"image.stack": "T"})
    with pytest.raises(ConfigError, match=r"image\.stack is C"):
        run("in", "out/{series}.tif", {"image.stack": "C"}, HEAT)


def test_a_stacked_output_names_its_bands_and_times_after_the_files():
    for output in ("out.tif", "out.nc"):
        run(folder(), output, {"image.stack": "T"}, HEAT)
    with rasterio.open("out.tif") as result:
        assert list(result.descriptions) == NAMES
    with xarray.open_dataset("out.nc") as result:
        assert result.time_name.values.tolist() == NAMES
        assert_array_equal(result.time, np.array(["2024-01-10", "2024-01-16", "2024-01-28"], "datetime64[ns]"))


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("S1B_IW_GRDH_1SDV_20211223T051122_20211223T051147_030148_039993_5371", "2021-12-23T05:11:22"),
        ("OPERA_L2_RTC-S1_T009-019294-IW2_20240123T084748Z_20240123T162136Z_S1A_30_v1.0_VH", "2024-01-23T08:47:48"),
        ("LC08_L1TP_042034_20170616_20170629_01_T1", "2017-06-16T00:00:00"),
        ("flood 2023-05-17", "2023-05-17T00:00:00"),
        ("frame_20001399", None),
    ],
)
def test_dates_in_names(name, date):
    assert dates_in([name]) == (date and [date])


def test_dates_need_no_even_steps_but_should_be_in_order():
    assert not stacked(folder())[1]
    write(Path("in/R2_20240120_VV.tif"), scene())
    assert "S1_20240110_VV.tif follows R2_20240120_VV.tif" in stacked()[1]["stack-order"]


@pytest.mark.parametrize(
    "pattern",
    [
        "S1_202401{day}_{kind}",
        "s1a-iw-grd-{lower}-202401{day}t051122-0{day}",
        "[a] {kind}{day}",
        "d{day}_{kind}_x{day}",
    ],
)
def test_two_polarisations_get_globs_that_separate_them(pattern):
    names = {
        kind: [pattern.format(day=day, kind=kind, lower=kind.lower()) for day in (10, 11)] for kind in ("VH", "VV")
    }
    globs = re.findall(r"'(.*?)'", stacked(folder(names["VH"] + names["VV"]))[1]["stack-polarisations"])
    assert [sorted(Path(path).stem for path in glob.glob(one)) for one in globs] == list(names.values())
    assert "stack-polarisations" not in stacked(globs[0])[1]


_box = st.tuples(st.integers(0, 9), st.integers(0, 9), st.integers(11, 20), st.integers(11, 20))


@given(
    boxes=st.lists(_box, min_size=2, max_size=3),
    kind=st.sampled_from([("float32", None), ("int16", -9), ("uint16", None)]),
)
def test_dates_whose_extents_differ_are_aligned(tmp_path_factory, boxes, kind):
    (dtype, nodata), place = kind, tmp_path_factory.mktemp("dates")
    lacking = nodata or (np.nan if dtype == "float32" else 0)
    expected = np.full((len(boxes), 20, 20), lacking, dtype)
    for number, (top, left, bottom, right) in enumerate(boxes):
        expected[number, top:bottom, left:right] = pixels = scene((bottom - top, right - left), number, dtype)
        write(
            place / f"{NAMES[number]}.tif", pixels, transform=TRANSFORM * Affine.translation(left, top), nodata=nodata
        )
    (top, left), (bottom, right) = np.min(boxes, 0)[:2], np.max(boxes, 0)[2:]
    image, notices = stacked(str(place))
    assert_array_equal(image.read(image.info.whole), expected[:, top:bottom, left:right])
    assert image.meta.geo.transform == (TRANSFORM * Affine.translation(left, top))[:6]
    assert ("aligned-dates" in notices) == (len(set(boxes)) > 1)
    assert_array_equal(float(image.meta.nodata or "inf"), lacking if notices or nodata else np.inf)


@pytest.mark.parametrize(("dtype", "given"), [("float32", None), ("uint16", None), ("uint16", 65535)])
def test_gdal_finds_each_aligned_date_in_its_place_and_nodata_round_it(dtype, given):
    for number, name in enumerate(NAMES):
        shift = Affine.translation(7 * number + 1e-4, -5 * number)
        write(Path(f"in/{name}.tif"), scene((40, 48), number, dtype), transform=TRANSFORM * shift)
    run("in", "out/{series}.tif", {"image.stack": "T", "image.nodata": given, "tiling.tile": 16}, HEAT)
    for name in NAMES:
        run(f"in/{name}.tif", f"{name}.tif", {}, HEAT)
        with rasterio.open(f"out/{name}.tif") as result, rasterio.open(f"{name}.tif") as alone:
            window = result.window(*alone.bounds).round_offsets(op="nearest").round_lengths()
            assert_array_equal(result.read(window=window), alone.read())
            assert (result.shape, result.read(masked=True).count()) == ((50, 62), 40 * 48)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (Affine.translation(0.5, 0), "do not lie on the grid"),
        (Affine.scale(1.01), "do not lie on the grid"),
        (Affine.translation(48, 0), "shares no pixel"),
    ],
)
def test_a_date_on_another_grid_or_in_another_place_is_refused(change, message):
    write(Path(folder(), "S1_20240130_VV.tif"), scene(), transform=TRANSFORM * change)
    with pytest.raises(InputError, match=f"S1_20240130_VV.tif {message}"):
        stacked()
