"""Several images into one OME-Zarr or into a file each, as other programs read them."""

import json
import os
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
import yaozarrs
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

import anisotile
from anisotile.errors import InputError
from anisotile.formats import read_record
from tests.series.plates import MEASURING, QUICK, add_labels, every, field, fields_of, image, level, plate


def ome_of(path):
    attributes = dict(zarr.open_group(path, mode="r").attrs)
    return attributes.get("ome", attributes)


def alone(source, config):
    anisotile.run(source, "alone.npy", config, overwrite=True)
    return np.load("alone.npy")


@pytest.mark.parametrize(("before", "after"), [("0.4", "0.4"), ("0.4", "0.5"), ("0.5", "0.4")])
def test_a_plate_stays_a_plate(before, after):
    fields = fields_of(["A/1", "A/2", "B/2"])
    plate("in.zarr", fields, before)
    summary = anisotile.run("in.zarr", "out.ome.zarr", every(QUICK, write={"ngff": after}))
    assert [one["series"] for one in summary["files"]] == list(fields) == read_record("out.ome.zarr")["members"]
    yaozarrs.validate_zarr_store("out.ome.zarr")
    for part in ("", "A/2"):
        found, given = (dict(zarr.open_group(f"{name}/{part}").attrs) for name in ("out.ome.zarr", "in.zarr"))
        key, other = ("well", "treatment") if part else ("plate", "barcode")
        assert found[other] == given[other]
        assert found.get("ome", found)[key] | {"version": 0} == given.get("ome", given)[key] | {"version": 0}
    mosaic = np.asarray(next(iter(Reader(parse_url("out.ome.zarr"))())).data[0])
    assert mosaic.shape == (2, 2 * 40, 2 * 48)
    np.testing.assert_array_equal(mosaic[:, 40:, 48:], alone("in.zarr/B/2/0", QUICK))
    assert anisotile.verify("out.ome.zarr", input="in.zarr")["ok"]


def test_some_wells_and_fields_make_a_smaller_plate_and_a_well_a_well():
    plate("in.zarr", fields_of(["A/1", "A/2", "B/2"]))
    anisotile.run("in.zarr", "some.ome.zarr", every(QUICK, ["B/2", "A/1/1"]))
    assert [well["path"] for well in ome_of("some.ome.zarr")["plate"]["wells"]] == ["A/1", "B/2"]
    assert ome_of("some.ome.zarr/A/1")["well"]["images"] == [{"path": "1"}]
    anisotile.run("in.zarr/B/2", "well.ome.zarr", every(QUICK))
    np.testing.assert_array_equal(level("well.ome.zarr", "1"), level("some.ome.zarr", "B/2/1"))
    for name in ("some.ome.zarr", "well.ome.zarr"):
        yaozarrs.validate_zarr_store(name)
    assert anisotile.verify("some.ome.zarr", input="in.zarr")["ok"]


def test_like_fields_share_a_measurement_and_others_get_their_own():
    fields = fields_of(["A/1", "A/2"], 3, shape=(96, 96))
    fields |= {"B/1/0": field(7, (96, 96), 150), "B/1/1": field(8, (96, 80), 55)}
    fields |= {f"B/2/{i}": field(9 + i, (96, 96), 45) for i in range(2)}
    plate("in.zarr", fields, acquisitions={"B/2/0": 1, "B/2/1": 1})
    files = {one["series"]: one for one in anisotile.run("in.zarr", "out.ome.zarr", every(MEASURING))["files"]}
    sigmas = [one["config"]["noise"]["sigma"] for one in files.values()]
    assert sigmas == pytest.approx([50] * 6 + [150, 55, 45, 45], rel=0.05)
    assert len(set(sigmas)) == 4
    assert "measured once, on 6 fields" in files["A/2/1"]["findings"][0]
    assert "measured by itself" in files["B/1/0"]["findings"][0]
    for name in ("A/2/1", "B/1/0"):
        np.testing.assert_array_equal(level("out.ome.zarr", name), alone("in.zarr", f"out.ome.zarr/{name}"))
    # Nor do they depend on which fields are run, or on the kind of output.
    anisotile.run("in.zarr", "{series}.npy", every(MEASURING, ["A/2/1", "B/2/0"]))
    np.testing.assert_array_equal(np.load("A_2_1.npy"), level("out.ome.zarr", "A/2/1"))


@pytest.mark.parametrize("ngff", ["0.4", "0.5"])
def test_scenes_become_a_series_each_with_its_own_noise(ngff, scenes, cli):
    summary = anisotile.run("in.ome.tif", "out.ome.zarr", every(MEASURING, write={"ngff": ngff}))
    yaozarrs.validate_zarr_store("out.ome.zarr")
    described = ome_types.from_xml(Path("out.ome.zarr/OME/METADATA.ome.xml"), validate=True)
    assert [(one.name, one.pixels.physical_size_x) for one in described.images] == [(name, 0.25) for name in scenes]
    for number, name in enumerate(scenes):
        expected = alone("in.ome.tif", every(MEASURING, name))
        np.testing.assert_array_equal(level("out.ome.zarr", str(number)), expected, strict=True)
        assert (
            cli("info", "out.ome.zarr", "--series", name, "--json").json["record"]["config"]
            == summary["files"][number]["config"]
        )
    again = anisotile.run("in.ome.tif", "out.ome.zarr", "out.ome.zarr")
    assert again["up_to_date"]
    assert [one["config"] for one in again["files"]] == [one["config"] for one in summary["files"]]


def test_scenes_become_a_multi_series_tiff(scenes, cli):
    assert "(2 images" in cli("run", "in.ome.tif", "out.ome.tif", "--series", "2,0", "-c", "gaussian-blur").out
    with tifffile.TiffFile("out.ome.tif") as tiff:
        assert [series.name for series in tiff.series] == ["A/B", "left <arm>"]
        config = anisotile.load_config("gaussian-blur", {"image.series": 2})
        np.testing.assert_array_equal(tiff.series[0].asarray(), alone("in.ome.tif", config))


@pytest.mark.parametrize(("ngff", "roi"), [("0.4", None), ("0.5", (20, 40, 270, 100))])
def test_label_images_are_copied_with_as_many_levels_as_their_image(ngff, roi):
    source = plate("in.zarr", fields_of(["A/1"], shape=(1, 300, 280)), "0.5")
    cells = (field(0, (1, 300, 280)) % 9).astype("uint32")
    add_labels(source / "A/1/0", [cells], "0.5")
    add_labels(source / "A/1/1", [cells, cells[:, ::2, ::2] + 1, cells[:, ::4, ::4] + 2], "0.5")
    anisotile.run(source, "out.ome.zarr", every(QUICK, write={"ngff": ngff, "dtype": "float32"}), roi=roi)
    yaozarrs.validate_zarr_store("out.ome.zarr")
    y, x, height, width = roi or (0, 0, 300, 280)
    under, first = cells[:, y : y + height, x : x + width], "A/1/0/labels/cells"
    np.testing.assert_array_equal(level("out.ome.zarr", first), under, strict=True)
    np.testing.assert_array_equal(level("out.ome.zarr", first, 1), under[:, ::2, ::2])
    np.testing.assert_array_equal(level("out.ome.zarr", "A/1/1/labels/cells", 2), under[:, ::4, ::4] + 2)
    described = ome_of(f"out.ome.zarr/{first}")
    assert described["image-label"]["colors"] == [{"label-value": 1, "rgba": [255, 0, 0, 255]}]
    if roi:
        assert described["multiscales"][0]["datasets"][0]["coordinateTransformations"][1]["translation"] == [0, 10, 20]


def test_a_lone_image_gets_its_labels_only_when_all_is_asked_for(caplog):
    image(Path("in.zarr"), [field(0)])
    add_labels(Path("in.zarr"), [field(1) % 3])
    anisotile.run("in.zarr", "out.ome.zarr", QUICK)
    assert "--series all to copy them" in caplog.text
    with pytest.raises(InputError, match="exists"):
        anisotile.run("in.zarr", "out.ome.zarr", every(QUICK))
    anisotile.run("in.zarr", "out.ome.zarr", every(QUICK), overwrite=True)
    labels = list(Reader(parse_url("out.ome.zarr"))())[-1]
    np.testing.assert_array_equal(np.asarray(labels.data[0]), field(1) % 3)


def test_the_labels_of_a_real_image(samples):
    source = samples / "containers/idr6001240_labels.zarr"
    anisotile.run(source, "out.ome.zarr", every({"method": "heat", "schedule": {"iterations": 0}}))
    yaozarrs.validate_zarr_store("out.ome.zarr")
    for number in (2, 3):
        np.testing.assert_array_equal(level("out.ome.zarr", "labels/0", number), level(source, "labels/0", number))
    assert (
        ome_of("out.ome.zarr/labels/0")["image-label"]["colors"] == ome_of(source / "labels/0")["image-label"]["colors"]
    )


def test_only_our_own_container_is_replaced():
    plate("in.zarr", fields_of(["A/1"]))
    plate("theirs.ome.zarr", fields_of(["A/1"]))
    with pytest.raises(InputError, match="never deleted"):
        anisotile.run("in.zarr", "theirs.ome.zarr", every(QUICK), overwrite=True)
    anisotile.run("in.zarr", "out.ome.zarr", every(QUICK))
    with pytest.raises(InputError, match="other images have been chosen"):
        anisotile.run("in.zarr", "out.ome.zarr", every(QUICK, [1]))
    anisotile.run("in.zarr", "out.ome.zarr", every(QUICK, [1]), overwrite=True)
    assert not os.path.exists("out.ome.zarr/A/1/0")


@pytest.mark.parametrize("path", [".", "0/", "../2/0", "0/0"])
def test_a_field_whose_path_would_overlap_another_is_refused(path, tmp_path):
    plate("in.zarr", fields_of(["A/1", "A/2"]))
    Path("in.zarr/A/1/.zattrs").write_text(json.dumps({"well": {"images": [{"path": "0"}, {"path": path}]}}))
    with pytest.raises(InputError, match=r"is not a path within it|holds another"):
        anisotile.run("in.zarr", "out.ome.zarr", every(QUICK))
    assert os.listdir(tmp_path) == ["in.zarr"]


def test_a_damaged_field_stops_a_container_but_not_the_other_files(cli, tmp_path):
    plate("in.zarr", fields_of(["A/1", "A/2"]))
    Path("in.zarr/A/1/1/0/0.0.0").write_bytes(b"junk")
    flags = "--series", "all", "-c", "gaussian-blur"
    said = cli("run", "in.zarr", "out.ome.zarr", *flags, status=2).err
    assert "Series A/1/1: in.zarr is truncated or corrupt" in said
    assert "list the other images in --series" in said
    assert os.listdir(tmp_path) == ["in.zarr"]
    Path("in.zarr/A/1/0/0/.zarray").unlink()
    assert "list the other images in --series" in cli("run", "in.zarr", "out.ome.zarr", *flags, status=2).err
    failed = cli("run", "in.zarr", "out/{series}.tif", *flags, "--json", status=2).json["failed"]
    assert [one["series"] for one in failed] == ["A/1/0", "A/1/1"]
    assert sorted(os.listdir("out")) == ["A_2_0.tif", "A_2_1.tif"]


def test_files_named_by_input_and_series_are_not_taken_for_inputs(scenes):
    os.link("in.ome.tif", "more.ome.tif")
    for computed in (True, False):
        summary = anisotile.run(".", "{name}-{series}.tif", every(QUICK))
        assert bool(summary["tiles_computed"]) == computed
        names = ["left _arm_", "a_b_1", "A_B_2"]
        assert [one["output"] for one in summary["files"]] == [f"{a}-{b}.tif" for a in ("in", "more") for b in names]
    np.testing.assert_array_equal(tifffile.imread("more-a_b_1.tif"), alone("in.ome.tif", "more-a_b_1.tif"))
    assert len(anisotile.run("*.ome.tif", "out/{name}.ome.zarr", every(QUICK))["files"]) == 6


def test_the_preview_of_a_plate_has_the_measurement_that_its_fields_share(cli):
    plate("in.zarr", fields_of(["A/1", "A/2"], shape=(1, 96, 96)))
    whole = cli("run", "in.zarr", "out.ome.zarr", "--series", "all", "--json").json["files"][0]["findings"]
    assert cli("preview", "in.zarr", "a.png", "--series", "all", "--json").json["findings"] == whole
    assert cli("preview", "in.zarr", "a.png", "--json").json["findings"] != whole
