import numpy as np
import pytest
import rasterio
import rioxarray
import tifffile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint

import anisotile
from tests.datasets.cases import (
    DATASETS,
    HEAT,
    STORES,
    TRANSFORM,
    command,
    geotiff,
    in_gdal,
    loaded,
    record_in,
    scene,
    stored,
)
from tests.images.copying import RECORD, array_image, assert_reads_as, copy, noise, opened, save

ROI = "--roi=4,6,10,20"
WINDOW = {"y": slice(4, 14), "x": slice(6, 26)}


@pytest.mark.parametrize("output", DATASETS)
@pytest.mark.parametrize("interleave", ["band", "pixel"])
def test_a_geotiff_becomes_a_dataset_and_comes_back(output, interleave, tmp_path):
    values = noise((3, 24, 40), "int16")
    values[:, 5, 7] = -1
    bands = {"scales": [0.5] * 3, "offsets": [-2] * 3, "descriptions": ["a", "b <é>", "c"], "units": ["K"] * 3}
    source = geotiff(tmp_path / "in.tif", values, nodata=-1, interleave=interleave, **bands)
    path = tmp_path / output
    assert command(source, path, ROI, "--set=write.dataset=true") == 0
    expected, transform = values[:, 4:14, 6:26], TRANSFORM * rasterio.Affine.translation(6, 4)

    for options in ({}, {"decode_coords": "all"}):
        image = loaded(path, **options)["image"]
        np.testing.assert_array_equal(image, np.where(expected == -1, np.nan, expected * 0.5 - 2))
        assert (image.rio.crs, image.rio.transform(), image.rio.encoded_nodata) == ("EPSG:32633", transform, -1)
        assert (image.dims, image["band_name"].values.tolist()) == (("band", "y", "x"), bands["descriptions"])
    for view in (path, copy(path, tmp_path / "back.tif")):
        with in_gdal(view, "image") as file:
            np.testing.assert_array_equal(file.read(), expected)
            assert (file.crs, file.transform, file.nodata) == ("EPSG:32633", transform, -1)
            assert (file.scales, file.offsets, file.units) == ((0.5,) * 3, (-2,) * 3, ("K",) * 3)
    with rasterio.open(tmp_path / "back.tif") as file:
        assert list(file.descriptions) == bands["descriptions"]
    with rioxarray.open_rasterio(path, variable="image") as raster:
        assert (raster.rio.crs, raster.rio.transform()) == ("EPSG:32633", transform)


@pytest.mark.parametrize("output", DATASETS)
def test_gdal_sees_no_nodata_where_there_is_none(output, tmp_path):
    source = geotiff(
        tmp_path / "in.tif", noise((1, 20, 30)), crs="EPSG:4326", transform=rasterio.Affine(0.1, 0, 5, 0, -0.1, 50)
    )
    with in_gdal(copy(source, tmp_path / output, dataset=True)) as file, rasterio.open(source) as original:
        assert (file.nodata, file.crs) == (None, original.crs)
        assert file.transform.almost_equals(original.transform, 1e-12)


PLACES = {
    "rotated": {"transform": rasterio.Affine(30, 4, 500_000, 3, -30, 4_000_000)},
    "south-up": {"transform": rasterio.Affine(30, 0, 500_000, 0, 30, 4_000_000)},
    "no CRS": {"crs": None},
    "control points": {
        "transform": None,
        "gcps": [GroundControlPoint(r, c, 5e5 + c, 4e6 - r, 0) for r, c in ((0, 0), (0, 9), (9, 0))],
    },
    "different scales": {"scales": [1, 0.5], "offsets": [0, 3]},
}


@pytest.mark.parametrize("output", [*DATASETS, "plain.zarr"])
@pytest.mark.parametrize("place", PLACES)
def test_a_region_comes_back_to_its_place(place, output, tmp_path):
    source = geotiff(tmp_path / "in.tif", noise((2, 24, 40)), nodata=7, **PLACES[place])
    assert command(source, tmp_path / output, ROI, *["--set=write.dataset=true"] * (output in DATASETS)) == 0
    assert command(source, tmp_path / "direct.tif", ROI) == 0

    def facts(path):
        with rasterio.open(path) as file:
            points = [(one.row, one.col, one.x, one.y) for one in file.gcps[0]], file.gcps[1]
            return file.crs, file.transform, points, file.nodata, file.scales, file.offsets, file.read().tolist()

    expected = facts(tmp_path / "direct.tif")
    assert facts(copy(tmp_path / output, tmp_path / "back.tif")) == expected
    if output in DATASETS and place != "control points":
        assert loaded(tmp_path / output)["image"].rio.transform() == expected[1]


@pytest.mark.parametrize("kind", STORES)
@pytest.mark.parametrize("south_up", [False, True])
def test_a_variable_becomes_a_geotiff(kind, south_up, tmp_path):
    source = stored(scene(south_up), tmp_path, kind)
    assert command(source, tmp_path / "out.tif", "--series=red", ROI) == 0
    expected = loaded(source)["red"].isel(WINDOW)
    with rioxarray.open_rasterio(tmp_path / "out.tif", mask_and_scale=True) as result:
        np.testing.assert_allclose(result, expected, rtol=1e-6)
        for name in "yx":
            np.testing.assert_array_equal(result[name], expected[name])
        assert result.rio.crs == "EPSG:32633"
        assert "2020-01-17" in result.attrs["long_name"]


@pytest.mark.parametrize("output", DATASETS)
@pytest.mark.parametrize("kind", STORES)
def test_a_variable_keeps_its_coordinates_and_the_order_of_its_rows(kind, output, tmp_path):
    source, path = stored(scene(south_up=True), tmp_path, kind), tmp_path / output
    assert command(source, path, ROI, "--set=write.dataset=true") == 0
    result, expected = loaded(path), loaded(source)[["red", "a_bounds", "spatial_ref"]].isel(WINDOW)
    xr.testing.assert_equal(result, expected)
    np.testing.assert_equal((result["red"].attrs, result.attrs), (expected["red"].attrs, expected.attrs))
    assert result["red"].encoding["dtype"] == np.int16
    assert result.rio.transform() == expected.rio.transform(recalc=True)
    with in_gdal(path, "red") as file:
        assert (file.crs, file.nodata, file.scales[0]) == ("EPSG:32633", -9999, 0.01)
        row, column = file.index(float(expected["x"][3]), float(expected["y"][2]))
        assert file.read(1)[row, column] * 0.01 + 5 == expected["red"][0, 2, 3]
    image = opened(path)
    assert image.info.record["roi"] == [4, 6, 10, 20]
    assert_reads_as(image, loaded(source, mask_and_scale=False)["red"].isel(WINDOW).values)


@pytest.mark.parametrize("output", DATASETS)
def test_another_type_or_nodata_value_is_declared(output, tmp_path):
    source = stored(scene(), tmp_path, "netcdf 4")
    result = loaded(copy(source, tmp_path / output, image={"series": "red"}, dtype="float32"))["red"]
    np.testing.assert_allclose(result, loaded(source)["red"], rtol=1e-6)
    path = copy(source, tmp_path / f"other-{output}", image={"series": "temperature", "nodata": -5}, dtype="int16")
    np.testing.assert_array_equal(loaded(path)["temperature"], loaded(source)["temperature"].round())


@pytest.mark.parametrize("output", DATASETS)
def test_a_microscope_image_keeps_its_calibration(output, tmp_path):
    values = noise((2, 3, 2, 12, 14))
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0, "TimeIncrement": 30.0}
    metadata = {"axes": "TZCYX", "Channel": {"Name": ["DAPI", "GFP"]}} | sizes
    tifffile.imwrite(tmp_path / "in.ome.tif", values, metadata=metadata)
    path = copy(tmp_path / "in.ome.tif", tmp_path / output, dataset=True)
    result = loaded(path, decode_timedelta=False)["image"]
    assert result.dims == ("time", "z", "channel", "y", "x")
    assert (result["z"].values.tolist(), result["z"].units) == ([0, 2, 4], "micrometer")
    image = opened(path)
    assert_reads_as(image, values)
    assert (image.info.spacing, image.meta.time_step, image.meta.geo) == ((2, 0.5, 0.5), 30, None)
    assert [channel.name for channel in image.meta.channels] == ["DAPI", "GFP"]


@given(st.data())
def test_any_chunks_and_axes_read_back(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("case")
    axes = data.draw(st.sampled_from(["YX", "XY", "YXS", "TYXS", "CZYX", "QQYX", "CYXS"]))
    shape = data.draw(st.tuples(*(st.integers(2, 9 if a in "YX" else 3) for a in axes)))
    chunks = data.draw(st.tuples(*(st.integers(1, n) for n in shape)))
    values = noise(shape, data.draw(st.sampled_from(["uint8", "int16", "float32", "int64"])))
    output, compression = data.draw(st.sampled_from(DATASETS)), data.draw(st.sampled_from(["auto", "none"]))
    path = save(array_image(folder, values, axes), folder / output, chunks, dataset=True, compression=compression)
    order = sorted(range(len(axes)), key=lambda axis: "YX".find(axes[axis]))
    with xr.open_dataset(path, engine="zarr" if output.endswith(".zarr") else None) as result:
        np.testing.assert_array_equal(result["image"], values.transpose(order))
        assert record_in(result["image"].attrs) == RECORD


@pytest.mark.parametrize("output", DATASETS)
def test_a_finished_dataset_is_left_or_replaced(output, tmp_path):
    source, path = stored(scene(), tmp_path, "netcdf 4"), tmp_path / output
    config = HEAT | {"image": {"series": "red"}}
    assert anisotile.run(source, path, config)["tiles_computed"]
    assert anisotile.run(source, path, config)["up_to_date"]
    assert anisotile.load_config(path)["image"]["series"] == "red"
    assert command(source, path, "--series=temperature") == 2
    assert command(source, path, "--series=temperature", "--overwrite") == 0
    assert "red" not in loaded(path)


def test_a_dataset_that_was_added_to_is_never_deleted(tmp_path):
    source = stored(scene(), tmp_path, "netcdf 4")
    assert command(source, tmp_path / "out.zarr", "--series=red") == 0
    xr.Dataset({"mine": ("n", [1, 2])}).to_zarr(tmp_path / "out.zarr", mode="a")
    assert command(source, tmp_path / "out.zarr", "--series=red", "--overwrite") == 2
    assert "mine" in loaded(tmp_path / "out.zarr")


def test_a_crop_that_xarray_made_of_our_output_lies_where_its_coordinates_say(tmp_path):
    path = copy(geotiff(tmp_path / "in.tif", noise((1, 24, 40))), tmp_path / "out.nc")
    with xr.open_dataset(path) as dataset:
        dataset.isel(WINDOW).to_netcdf(tmp_path / "crop.nc")
    with rasterio.open(copy(tmp_path / "crop.nc", tmp_path / "crop.tif")) as file:
        assert file.transform == TRANSFORM * rasterio.Affine.translation(6, 4)


@pytest.mark.parametrize("output", DATASETS)
def test_an_infinite_nodata_value_is_declared(output, tmp_path):
    values = noise((1, 24, 40), "float32")
    values[:, 5, 7] = -np.inf
    source = geotiff(tmp_path / "in.tif", values, nodata=-np.inf)
    assert command(source, tmp_path / output, "--set=write.dataset=true") == 0
    np.testing.assert_array_equal(loaded(tmp_path / output)["image"].isnull(), np.isinf(values[0]))
    with in_gdal(tmp_path / output) as file:
        np.testing.assert_array_equal(file.read_masks() == 0, np.isinf(values))
