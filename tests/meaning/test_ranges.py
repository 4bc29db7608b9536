"""`--range` and `ranges=`: the whole run's pixels, in their own place."""

import json
from pathlib import Path
from xml.etree import ElementTree

import mrcfile
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr

import anisotile
from anisotile.cli import main
from anisotile.errors import ConfigError, InputError
from tests.images.copying import NO_STEPS
from tests.series import plates

#: Its K is measured, and must be that of the whole image.
HEAT = {"method": "perona-malik", "schedule": {"iterations": 3}}
PIXELS = np.random.default_rng(0).poisson(200, (4, 9, 2, 20, 24)).astype("uint16")
RANGES = {"z": (2, 6), "t": (1, 3)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ome_tiff(**more):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0, "TimeIncrement": 10.0}
    tifffile.imwrite("in.ome.tif", PIXELS, metadata={"axes": "TZCYX", **sizes, **more})
    return "in.ome.tif"


def planes_of(path):
    with tifffile.TiffFile(path) as tiff:
        planes = ElementTree.fromstring(tiff.ome_metadata).findall(".//{*}Plane")
    return {tuple(int(one.get(f"The{a}")) for a in "TZC"): one.attrib for one in planes}


@pytest.mark.parametrize(
    ("ranges", "part"),
    [
        ("z=2:6,t=1:3", np.s_[1:3, 2:6]),
        (" Z = 7: , t=:2", np.s_[:2, 7:]),
        ("z=4", np.s_[:, 4:5]),
        ({"t": range(3, 4), "Z": slice(None, 2)}, np.s_[3:, :2]),
        ({"z": np.int64(8), "t": [0, None]}, np.s_[:, 8:]),
    ],
)
def test_a_range_has_the_whole_runs_pixels(ranges, part):
    anisotile.run(source := ome_tiff(), "whole.npy", HEAT)
    anisotile.run(source, "part.zarr", HEAT, ranges=ranges, roi=(3, 4, 10, 12))
    np.testing.assert_array_equal(
        zarr.open_array("part.zarr")[:], np.load("whole.npy")[part][..., 3:13, 4:16], strict=True
    )
    report = anisotile.verify("part.zarr", source)
    assert (report["ok"], report["input"]["same"], report["notes"]) == (True, True, [])


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".ome.zarr", ".nc", ".mrc", ".png", ".npy"])
def test_every_format_takes_one_plane_of_a_volume(suffix):
    volume = PIXELS[0, :, 0]
    tifffile.imwrite(
        "in.tif", volume, imagej=True, resolution=(2, 2), metadata={"axes": "ZYX", "spacing": 2, "unit": "um"}
    )
    anisotile.run("in.tif", "whole.npy", HEAT)
    anisotile.run("in.tif", f"one{suffix}", HEAT, ranges="z=5")
    assert anisotile.verify(f"one{suffix}", "in.tif")["ok"]
    anisotile.run(f"one{suffix}", "back.npy", NO_STEPS)
    np.testing.assert_array_equal(np.load("back.npy").squeeze(), np.load("whole.npy")[5])


def test_the_range_is_part_of_the_job():
    anisotile.run(source := ome_tiff(), "out.zarr", HEAT, ranges=RANGES)
    assert zarr.open_array("out.zarr").attrs["anisotile"]["ranges"] == {"t": [1, 3], "z": [2, 6]}
    assert anisotile.run(source, "out.zarr", HEAT, ranges="t=1:3,z=2:6")["up_to_date"]
    for other in (None, "z=3:7,t=1:3", "z=2:6"):
        with pytest.raises(InputError, match="the range has changed"):
            anisotile.run(source, "out.zarr", HEAT, ranges=other)
    anisotile.run(source, "whole.zarr", HEAT, ranges="z=0:9,t=:")
    assert anisotile.run(source, "whole.zarr", HEAT)["up_to_date"]


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ("z=5:10", "whole range is z=0:9"),
        ("t=4:", "whole range is t=0:4"),
        ("z=3:3", "is empty"),
        ("z=:0", "is empty"),
        ("z=1:2,z=4:5", "two ranges"),
        ("y=1:2", "use roi"),
        ("c=0", "image.bands"),
        *((text, "must read like z=100:140") for text in ("", "2:6", "z=-3:", "z=1:8:2", "z=1-5", "z=1 5", "z=1.5:3")),
        *(({"z": ends}, "must be .start, stop.") for ends in ((1,), (-1, 2), (1.0, 2), range(0, 8, 2), True, "1:2")),
        ([(1, 2)], "must be a mapping"),
    ],
)
def test_a_bad_range_is_refused(ranges, message, tmp_path):
    with pytest.raises(ConfigError, match=message):
        anisotile.run(ome_tiff(), "out.zarr", HEAT, ranges=ranges)
    assert [one.name for one in tmp_path.iterdir()] == ["in.ome.tif"]


def test_a_range_along_an_axis_of_another_name_says_how_to_name_it():
    np.save("in.npy", PIXELS[0, :, 0])
    with pytest.raises(ConfigError, match=r"has the axes QYX, with no T\. .* --set image\.axes=TYX"):
        anisotile.run("in.npy", "out.npy", NO_STEPS | {"image": {"axes": "QYX"}}, ranges="t=0:2")


def test_plan_preview_and_the_report_take_a_range(capsys):
    def answer(*arguments):
        assert main([*arguments, "--set", "method=heat", "--set", "schedule.iterations=1", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    source, flags = ome_tiff(), ["--range", "z=6:9", "--range", "t=2:4"]
    assert answer("plan", source, *flags)["zarr_disk_bytes"] < answer("plan", source)["zarr_disk_bytes"] / 2
    assert answer("preview", source, "a.png", *flags)["plane"] == {"z": 7, "t": 2, "c": 0}
    assert main(["preview", source, "b.png", *flags, "--plane", "z=1"]) == 2
    assert "not in --range z=6:9" in capsys.readouterr().err
    answer("run", source, "out.tif", *flags, "--report", "report.html")
    with open("report.html", encoding="utf-8") as page:
        assert "z=7,t=" in page.read()


def test_ome_planes_keep_their_own_positions_and_times():
    count = PIXELS[..., 0, 0].size
    own = {"DeltaT": [float(i) for i in range(count)], "PositionZ": [100.0 + i for i in range(count)]}
    anisotile.run(ome_tiff(Plane=own, Name="kept"), "out.ome.tif", NO_STEPS, ranges=RANGES)
    before, after = planes_of("in.ome.tif"), planes_of("out.ome.tif")
    assert set(after) == set(np.ndindex(2, 4, 2))
    for (t, z, c), plane in after.items():
        assert all(plane[key] == before[t + 1, z + 2, c][key] for key in own)
    np.testing.assert_array_equal(tifffile.imread("out.ome.tif"), PIXELS[1:3, 2:6])


def test_the_first_plane_and_time_move_in_each_format():
    for name in ("out.ome.tif", "out.ome.zarr", "out.nc", "out.zarr"):
        anisotile.run(ome_tiff() if name == "out.ome.tif" else "in.ome.tif", name, NO_STEPS, ranges=RANGES)
    plane = planes_of("out.ome.tif")[1, 3, 0]
    assert (float(plane["DeltaT"]), float(plane["PositionZ"])) == (20, 10)
    with xr.open_dataset("out.nc", decode_timedelta=False) as dataset:
        assert (dataset.z.values.tolist(), dataset.time.values.tolist()) == ([4, 6, 8, 10], [10, 20])
    for name in ("out.ome.zarr", "out.zarr"):
        anisotile.run(name, "again.ome.zarr", NO_STEPS, ranges="z=1:,t=1", overwrite=True)
        level = zarr.open_group("again.ome.zarr").attrs
        level = level.get("ome", level)["multiscales"][0]["datasets"][0]
        assert level["coordinateTransformations"][1]["translation"] == [20, 0, 6, 0, 0]


def test_imagej_keeps_the_labels_of_the_planes_that_are_left():
    labels = np.array([f"{t}-{z}-{c}" for t, z, c in np.ndindex(4, 9, 2)]).reshape(4, 9, 2)
    facts = {"axes": "TZCYX", "spacing": 2, "unit": "um", "zorigin": 1, "Labels": labels.ravel().tolist()}
    tifffile.imwrite("in.tif", PIXELS, imagej=True, metadata=facts)
    anisotile.run("in.tif", "out.tif", NO_STEPS, ranges=RANGES)
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.imagej_metadata["Labels"] == labels[1:3, 2:6].ravel().tolist()
        assert (tiff.imagej_metadata["zorigin"], tiff.series[0].shape) == (-1, (2, 4, 2, 20, 24))


@pytest.mark.parametrize("by_start", [False, True])
def test_an_mrc_moves_and_keeps_the_tilt_angles_of_its_sections(by_start):
    with mrcfile.new("in.mrc", PIXELS[0, :, 0]) as source:
        source.voxel_size = 3
        source.header.nzstart, source.header.origin.z = (5, 0) if by_start else (0, 15)
        records = np.zeros(9, mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
        records["Metadata size"], records["Alpha tilt"] = records.itemsize, np.arange(9) * 3
        source.set_extended_header(records)
        source.header.exttyp = b"FEI1"
    anisotile.run("in.mrc", "out.mrc", NO_STEPS, ranges="z=2:6")
    with mrcfile.open("out.mrc") as output:
        assert (output.header.nzstart, output.header.origin.z) == ((7, 0) if by_start else (0, 21))
        assert output.indexed_extended_header["Alpha tilt"].tolist() == [6, 9, 12, 15]


def test_a_dataset_keeps_the_coordinates_of_its_times():
    times = np.array(["2020-01-01", "2020-01-13", "2020-02-06", "2020-03-01"], "datetime64[ns]")
    variables = {"a": (("time", "y", "x"), PIXELS[:, 0, 0]), "orbit": ("time", [7, 8, 9, 10])}
    (source := xr.Dataset(variables, {"time": times})).to_netcdf("in.nc")
    anisotile.run("in.nc", "out.nc", plates.every(NO_STEPS), ranges="t=1:3")
    with xr.open_dataset("out.nc") as output:
        xr.testing.assert_equal(output, source.isel(time=slice(1, 3)))


def test_bands_that_are_dates_keep_their_own_descriptions():
    profile = {"width": 24, "height": 20, "count": 4, "dtype": "uint16", "crs": "EPSG:32631", "interleave": "band"}
    with rasterio.open("in.tif", "w", transform=rasterio.Affine(10, 0, 5e5, 0, -10, 4e6), **profile) as source:
        source.write(PIXELS[:, 0, 0])
        source.descriptions = ("a", "b", "c", "d")
    anisotile.run("in.tif", "out.tif", NO_STEPS | {"image": {"axes": "TYX"}}, ranges="t=2:4")
    with rasterio.open("out.tif") as output:
        assert output.descriptions == ("c", "d")[: output.count]


def test_a_containers_images_and_labels_are_cut_alike():
    volume, config = PIXELS[:1, :, 0].reshape(1, 9, 20, 24), plates.every(NO_STEPS)
    plates.image(source := Path("in.zarr"), [volume], "0.5")
    plates.add_labels(source, [volume % 9], "0.5")
    anisotile.run(source, "out.ome.zarr", config, ranges="z=2:6")
    np.testing.assert_array_equal(zarr.open_array("out.ome.zarr/0")[:], volume[:, 2:6])
    np.testing.assert_array_equal(zarr.open_array("out.ome.zarr/labels/cells/0")[:], volume[:, 2:6] % 9)
    with tifffile.TiffWriter("two.ome.tif") as tiff:
        for depth in (9, 7):
            tiff.write(PIXELS[0, :depth, 0], metadata={"axes": "ZYX"})
    anisotile.run("two.ome.tif", "out.ome.tif", config, ranges="z=5:")
    assert [tifffile.imread("out.ome.tif", series=i).shape[0] for i in (0, 1)] == [4, 2]
    with pytest.raises(InputError, match="exists"):
        anisotile.run("two.ome.tif", "out.ome.tif", config, ranges="z=5:7")
