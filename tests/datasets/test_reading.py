import json
import zipfile
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr

import anisotile
from anisotile.errors import InputError
from tests.datasets.cases import HEAT, STORES, TRANSFORM, command, geotiff, in_gdal, loaded, scene, stored
from tests.images.copying import assert_reads_as, copy, noise, opened, pixels, sent


@pytest.mark.parametrize("kind", STORES)
def test_a_variable_reads_as_xarray_reads_it(kind, tmp_path):
    path = stored(scene(south_up=True), tmp_path, kind)
    image = opened(path, series="red")
    assert_reads_as(sent(image), loaded(path, mask_and_scale=False)["red"].values)
    info = image.info
    assert (info.axes, info.nodata, info.scaling, info.spacing) == ("TYX", -9999, ((0.01, 5),), (30, 30))


@pytest.mark.parametrize("kind", STORES)
def test_masks_bounds_and_coordinates_are_not_the_image(kind, tmp_path, caplog):
    path = stored(scene(), tmp_path, kind)
    image = opened(path)
    assert image.series.names[image.info.series] == "red"
    assert [image.series.names[n] for n in image.series.numbers("all")] == ["red", "temperature"]
    assert "temperature" in caplog.text
    assert "cloud_mask" not in caplog.text
    assert command(path, tmp_path / "out.tif", "--series", "clear", steps=2) == 2
    assert command(path, tmp_path / "out.tif", "--series", "rde") == 2


@pytest.mark.parametrize("kind", STORES)
def test_a_dataset_of_coordinates_is_refused(kind, tmp_path):
    path = stored(xr.Dataset({"lat": (("j", "i"), noise((8, 9), "float32")), "n": ("j", range(8))}), tmp_path, kind)
    with pytest.raises(InputError, match="no image"):
        opened(path)


@pytest.mark.parametrize("kind", ["netcdf 3", "netcdf 4"])
def test_without_a_name_netcdf_is_read_as_gdal_reads_it(kind, tmp_path, caplog):
    dataset = scene(south_up=True)
    dataset["red"].attrs["valid_range"] = np.int16([100, 1900])
    path = stored(dataset, tmp_path, kind)
    with rasterio.open(path) as file:
        number = [name.rpartition(":")[2] for name in file.subdatasets].index("red")
    with in_gdal(path, "red") as file:
        expected, transform = file.read(), file.transform
    for image in (
        opened(path),
        opened(path, series=number),
        opened(f'NETCDF:"{path}":red'),
        opened(f"NETCDF:{path}:red"),
    ):
        assert_reads_as(image, expected)
    assert "--series red" in caplog.text
    with rasterio.open(copy(path, tmp_path / "out.tif")) as file:
        np.testing.assert_array_equal(file.read(), expected)
        assert file.transform == transform == TRANSFORM


def test_rows_that_lie_on_no_map_keep_their_order(tmp_path):
    dataset = xr.Dataset({"v": (("y", "x"), noise((8, 9), "float32"))}, {"y": range(8), "x": range(9)})
    assert_reads_as(opened(stored(dataset, tmp_path, "netcdf 4")), dataset["v"].values)


NODATA = {
    "zero": ("uint16", {"_FillValue": 0}, [0]),
    "missing value": ("float32", {"missing_value": np.float32(-999)}, [-999]),
    "both": ("int16", {"_FillValue": -1, "missing_value": np.int16(-2)}, [-1, -2]),
    "several": ("int16", {"missing_value": np.int16([-7, -8, 120])}, [-7, -8, 120]),
    "beside NaN": ("float32", {"_FillValue": np.nan, "missing_value": np.float32(1e20)}, [np.nan, 1e20]),
    "float": ("float32", {"_FillValue": np.float32(-9999.9)}, [-9999.9]),
    "unsigned": ("int8", {"_FillValue": np.int8(-1), "_Unsigned": "true"}, [-1]),
    "none": ("int16", {}, []),
}


def with_holes(case, folder, kind):
    """A flat image, in which any leak from a hole shows."""
    dtype, attributes, holes = NODATA[case]
    values = np.full(
        (12, 16), -56 if case == "unsigned" else 50, "int16" if (dtype, kind) == ("uint16", "netcdf 3") else dtype
    )
    values[3, 2 : 2 + 2 * len(holes) : 2] = holes
    own = {key: value for key, value in attributes.items() if key != "_FillValue"}
    fill = attributes.get("_FillValue")
    if kind.startswith("netcdf"):
        with netCDF4.Dataset(folder / "in.nc", "w", **STORES[kind][1]) as file:
            variable = file.createVariable(
                "v", values.dtype, [file.createDimension(*d) for d in (("y", 12), ("x", 16))], fill_value=fill
            )
            variable.set_auto_maskandscale(False)
            variable.setncatts(own)
            variable[:] = values
        return folder / "in.nc"
    path = stored(
        xr.Dataset({"v": (("y", "x"), values)}), folder, kind, consolidated=False, encoding={"v": {"_FillValue": None}}
    )
    if fill is not None:
        dataset = xr.Dataset({"v": (("y", "x"), values, {"_FillValue": fill})})
        stored(dataset, folder, kind, consolidated=False, mode="w")
    zarr.open_array(path / "v").attrs.update({key: np.asarray(value).tolist() for key, value in own.items()})
    return path


@pytest.mark.parametrize("kind", STORES)
@pytest.mark.parametrize("case", NODATA)
def test_nodata_is_what_xarray_masks(case, kind, tmp_path):
    path = with_holes(case, tmp_path, kind)
    expected = loaded(path)["v"]
    assert np.isnan(expected).sum() == len(NODATA[case][2])
    output = tmp_path / ("out.zarr" if kind.endswith("3") else "out.nc")
    anisotile.run(path, output, HEAT | {"image": {"series": "v"}})
    np.testing.assert_array_equal(loaded(output)["v"], expected)

    raw = loaded(path, mask_and_scale=False)
    result = anisotile.diffuse(raw, config=HEAT)
    np.testing.assert_array_equal(xr.decode_cf(result)["v"], expected)


def test_a_geotiff_has_one_value_for_all_nodata(tmp_path):
    path = with_holes("several", tmp_path, "zarr 2")
    anisotile.run(path, tmp_path / "out.tif", HEAT)
    with rasterio.open(tmp_path / "out.tif") as file:
        np.testing.assert_array_equal(file.read(1, masked=True).astype(float).filled(np.nan), loaded(path)["v"])


def test_a_result_stays_off_every_nodata_value_and_within_the_valid_range(tmp_path):
    values = np.repeat(np.int16([[10, 30]]), 20, axis=1).repeat(16, axis=0)
    values[8, 5] = 500
    attributes = {"missing_value": np.int16([-1, *range(15, 26)]), "valid_range": np.int16([0, 30])}
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        variable = file.createVariable("v", "i2", [file.createDimension(*d) for d in (("y", 16), ("x", 40))])
        variable[:] = values
        variable.setncatts(attributes)
    assert command(tmp_path / "in.nc", tmp_path / "out.nc", steps=20) == 0
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        result = file["v"][:]
    np.testing.assert_array_equal(result.mask, values == 500)
    assert result.data[8, 4:7].tolist() == [10, 500, 10]
    assert {14, 26} <= set(result[0].tolist())


@pytest.mark.parametrize("kind", ["netcdf 4", "zarr 3"])
def test_depth_is_z_in_a_file_and_in_an_array(kind, tmp_path):
    array = xr.DataArray(noise((6, 12, 14), "float32"), dims=("depth", "y", "x"), name="v")
    anisotile.run(stored(array.to_dataset(), tmp_path, kind), tmp_path / "out.npy", HEAT)
    volume = anisotile.diffuse(array.values, config=HEAT, axes="ZYX")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), volume)
    np.testing.assert_array_equal(anisotile.diffuse(array, config=HEAT), volume)


def test_a_grid_mapping_without_wkt_and_in_kilometres(tmp_path):
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [33.0, 45.0]}
    mapping |= {"longitude_of_central_meridian": -97.0, "latitude_of_projection_origin": 40.0, "earth_radius": 6370e3}
    coordinates = {
        name: (name, values, {"units": "km", "standard_name": f"projection_{name}_coordinate"})
        for name, values in (("y", 100 - 4.0 * np.arange(8)), ("x", 4.0 * np.arange(9)))
    }
    variables = {"v": (("y", "x"), noise((8, 9)), {"grid_mapping": "lcc"}), "lcc": ((), 0, mapping)}
    path = stored(xr.Dataset(variables, coordinates), tmp_path, "netcdf 4")
    with rasterio.open(copy(path, tmp_path / "out.tif")) as file:
        assert file.transform == rasterio.Affine(4000, 0, -2000, 0, -4000, 102_000)
        assert {"proj": "lcc", "lat_1": 33, "lon_0": -97, "units": "m"}.items() <= file.crs.to_dict().items()


def test_uneven_coordinates_give_no_transform_and_a_notice(tmp_path, caplog):
    dataset = scene().isel(x=[0, 1, 2, 5, 6, 20])
    with rasterio.open(copy(stored(dataset, tmp_path, "zarr 2"), tmp_path / "out.tif")) as file:
        assert file.transform.is_identity
    assert "cannot hold the input's coordinates (y; x; angle)" in caplog.text


def test_threads_read_two_files_at_once(tmp_path):
    values = noise((4, 64, 64), "float32")
    images = []
    for name in "ab":
        encoding = {"v": {"zlib": True, "chunksizes": (1, 8, 8)}}
        xr.Dataset({"v": (("time", "y", "x"), values)}).to_netcdf(tmp_path / f"{name}.nc", encoding=encoding)
        images.append(opened(tmp_path / f"{name}.nc"))
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda seed: assert_reads_as(images[seed % 2], values, seed), range(12)))


@pytest.mark.parametrize("kind", ["netcdf 3", "netcdf 4"])
@pytest.mark.parametrize("kept", [10, 300, 9000, -4000, -8])
def test_a_truncated_netcdf_is_refused(kind, kept, tmp_path, capsys):
    path = stored(scene(), tmp_path, kind)
    path.write_bytes(path.read_bytes()[:kept])
    assert command(path, tmp_path / "out.nc") == 2
    assert "truncated or corrupt" in " ".join(capsys.readouterr().err.split())
    assert [one.name for one in tmp_path.iterdir()] == ["in.nc"]


def test_a_damaged_chunk_or_coordinate_is_refused(tmp_path, capsys):
    path = tmp_path / "in.nc"
    xr.Dataset({"v": (("y", "x"), noise((200, 200), "float32"))}).to_netcdf(path, encoding={"v": {"zlib": True}})
    data = path.read_bytes()
    path.write_bytes(data[:-50_000] + bytes(1000) + data[-49_000:])
    store = stored(scene(), tmp_path, "zarr 2")
    (store / "x" / "0").write_bytes(b"no chunk")
    for source in (path, store):
        assert command(source, tmp_path / "out.tif") == 2
        assert "truncated or corrupt" in " ".join(capsys.readouterr().err.split())


def test_gdal_names_lead_into_archives_and_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = noise((2, 20, 30))
    geotiff(tmp_path / "a.tif", values, interleave="band")
    tifffile.imwrite("pages.tif", values, photometric="minisblack")
    with zipfile.ZipFile("scene.zip", "w") as archive:
        archive.write("a.tif", "inner/a.tif")
    store = stored(xr.Dataset({"u": (("y", "x"), values[0]), "v": (("y", "x"), values[1])}), tmp_path, "zarr 2")
    names = {
        "/vsizip/scene.zip/inner/a.tif": values,
        f"/vsizip/{tmp_path}/scene.zip/inner/a.tif": values,
        "/vsizip/{scene.zip}/inner/a.tif": values,
        "GTIFF_DIR:2:pages.tif": values[1],
        "vrt://a.tif?bands=2": values[1],
        f'ZARR:"{store}":/v': values[1],
    }
    images = {name: sent(opened(name)) for name in names}
    assert command("/vsizip/scene.zip/inner/a.tif", "{name}-clean.tif") == 0
    with rasterio.open("a-clean.tif") as file:
        assert file.transform == TRANSFORM
    assert command("GTIFF_DIR:2:pages.tif", "pages.tif", "--overwrite") == 2
    for missing in ("/vsizip/scene.zip/b.tif", "/vsizip/other.zip/a.tif", "NETCDF:none.nc:v"):
        assert command(missing, "out.tif") == 2
    # A worker has a folder of its own.
    monkeypatch.chdir("/")
    for name, expected in names.items():
        assert_reads_as(images[name], expected)


def test_a_plain_zarr_keeps_its_fill_value(tmp_path):
    for name in ("red", "temperature"):
        dataset = scene()
        dataset["temperature"].encoding["_FillValue"] = -1.5
        source = stored(dataset, tmp_path, "zarr 2", mode="w")
        group = zarr.open_group(tmp_path / f"{name}.group")
        copy(source / name, tmp_path / f"{name}.group" / "v.zarr")
        assert json.loads((tmp_path / f"{name}.group/v.zarr/zarr.json").read_text())["node_type"] == "array"
        result = loaded(group.store.root, engine="zarr", consolidated=False)["v.zarr"]
        np.testing.assert_array_equal(result, loaded(source)[name])
        np.testing.assert_array_equal(pixels(tmp_path / f"{name}.group/v.zarr"), pixels(source / name))


def test_the_pages_of_a_tiff_in_an_archive_are_series(tmp_path, caplog):
    values = noise((5, 20, 30))
    tifffile.imwrite(tmp_path / "a.tif", values, imagej=True, metadata={"axes": "ZYX"})
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.tif", "a.tif")
    name = f"/vsizip/{tmp_path}/a.zip/a.tif"
    assert_reads_as(opened(name), values[0])
    assert "holds 5 images" in caplog.text
    assert "image.stack" in caplog.text
    assert_reads_as(sent(opened(name, series=3)), values[3])
    assert_reads_as(sent(opened(name, series="all", stack="Z")), values)
    assert command(name, tmp_path / "all.ome.tif", "--series=all") == 0
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "all.ome.tif", series=4), values[4])


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_the_segments_of_a_nitf_are_series(tmp_path, caplog):
    values = noise((2, 1, 20, 30))
    for plane, more in zip(values, ({"numi": 2}, {"append_subdataset": "yes"}), strict=True):
        with rasterio.open(tmp_path / "a.ntf", "w", "NITF", 30, 20, 1, dtype="uint16", **more) as file:
            file.write(plane)
    assert_reads_as(opened(tmp_path / "a.ntf"), values[0, 0])
    assert "holds 2 images" in caplog.text
    assert_reads_as(opened(tmp_path / "a.ntf", series=1), values[1, 0])


def netcdf(path, values, form="NETCDF4", dims=("y", "x"), fill=None, **attributes):
    with netCDF4.Dataset(path, "w", format=form) as file:
        dims = [file.createDimension(*pair) for pair in zip(dims, values.shape, strict=True)]
        variable = file.createVariable("v", values.dtype, dims, fill_value=fill)
        variable[:] = values
        variable.setncatts(attributes)
    return path


@pytest.mark.parametrize(
    ("limits", "dtype", "valid"),
    [
        ({"valid_range": np.int16([0, 255])}, "u1", None),
        ({"valid_range": np.int16([1, 250])}, "u1", (1, 250)),
        ({"valid_max": np.int32(200)}, "u1", (0, 200)),
        ({"valid_range": np.int8([0, -2])}, "u1", (0, 254)),
        ({"valid_range": np.int16([-128, 127])}, "i1", None),
        ({"valid_range": np.int16([-5, 200])}, "i1", (-5, 127)),
        ({"valid_range": np.int16([0, 255]), "_Unsigned": "false"}, "i1", (0, 127)),
        ({"valid_range": np.float32([0, 250]), "scale_factor": 2.0}, "i1", None),
    ],
    ids=str,
)
def test_a_valid_range_says_whether_bytes_are_signed(limits, dtype, valid, tmp_path):
    values = np.arange(256, dtype="u1").reshape(16, 16)
    image = opened(netcdf(tmp_path / "in.nc", values.view("i1"), "NETCDF3_CLASSIC", **limits))
    assert_reads_as(image, values.view(dtype))
    assert image.info.valid_range == valid


def test_the_default_fill_value_stops_a_narrower_type_only_where_it_occurs(tmp_path, capsys):
    values = np.ma.masked_array(noise((8, 9), "float32"), False)
    assert command(netcdf(tmp_path / "whole.nc", values), tmp_path / "a.tif", "--set=write.dtype=uint8") == 0
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.nodata is None
    values[2, 3] = np.ma.masked
    path = netcdf(tmp_path / "holed.nc", values)
    assert command(path, tmp_path / "b.tif", "--set=write.dtype=uint8") == 2
    assert "no value left to mark the missing pixels" in " ".join(capsys.readouterr().err.split())
    assert command(path, tmp_path / "c.zarr", "--series=v", steps=2) == 0
    np.testing.assert_array_equal(np.isnan(loaded(tmp_path / "c.zarr")["v"]), values.mask)


def test_integers_written_with_filling_off_have_no_nodata(tmp_path):
    path = netcdf(tmp_path / "in.nc", np.uint16([[65535, 0], [0, 0]]), fill=False)
    anisotile.run(path, tmp_path / "out.npy", HEAT)
    assert np.load(tmp_path / "out.npy").min() > 0


@pytest.mark.parametrize(
    ("dims", "axes"),
    [
        ({"time": {}, "height": {}, "rlat": {}, "rlon": {}}, "TQYX"),
        ({"height": {}, "lat": {}, "lon": {}}, "QYX"),
        ({"height": {}, "width": {}, "plane": {}}, "YXQ"),
        ({"time": {}, "height": {"positive": "up"}, "lon": {}}, "TYX"),
        ({"b": {"axis": "X"}, "a": {"axis": "Y"}, "height": {"axis": "Z"}}, "XYQ"),
        ({"x": {"units": "degrees_north"}, "y": {"units": "degrees_east"}}, "YX"),
        ({"row": {}, "a": {"standard_name": "grid_latitude"}, "b": {"standard_name": "grid_longitude"}}, "QYX"),
        ({"run": {"axis": "T"}, "time": {"axis": "T"}, "depth": {"axis": "Z"}, "y": {}, "x": {}}, "QTZYX"),
    ],
    ids=str,
)
def test_a_coordinate_says_more_than_a_name(dims, axes, tmp_path):
    coordinates = {name: (name, np.arange(5), own) for name, own in dims.items()}
    dataset = xr.Dataset({"v": (tuple(dims), noise((5,) * len(dims)))}, coordinates)
    assert opened(stored(dataset, tmp_path, "netcdf 4")).info.axes == axes


@pytest.mark.parametrize(
    ("mapping", "units", "start", "epsg", "left"),
    [
        ({"false_easting": 5e5}, "km", 500, 32632, 499_500),
        ({"false_easting": 5.0}, "100 km", 5, 32632, 450_000),
        ({"false_easting": 5e5 / 0.3048}, "ft", 1000.5, 32632, 304.8),
        ({"false_easting": 5e5}, "degrees", 9, 4326, 8.5),
        ({"grid_mapping_name": "latitude_longitude"}, "m", 500_000, None, 499_999.5),
    ],
    ids=str,
)
def test_a_grid_mapping_goes_with_the_unit_of_the_coordinates(mapping, units, start, epsg, left, tmp_path):
    utm = {key: value for key, value in pyproj.CRS(32632).to_cf().items() if key != "crs_wkt"}
    suffixes = ("_north", "_east") if units == "degrees" else ("", "")
    coordinates = {
        name: (name, start + sign * np.arange(4.0), {"units": units + suffix})
        for name, sign, suffix in zip("yx", (-1, 1), suffixes, strict=True)
    }
    variables = {"v": (("y", "x"), noise((4, 4)), {"grid_mapping": "m"}), "m": ((), 0, utm | mapping)}
    path = stored(xr.Dataset(variables, coordinates), tmp_path, "netcdf 4")
    with rasterio.open(copy(path, tmp_path / "out.tif")) as file:
        assert (file.crs and file.crs.to_epsg(), file.bounds.left) == (epsg, pytest.approx(left))


def test_dimensions_stay_in_the_group_that_defines_them(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for name, length in (("time", None), ("lines", 12), ("pixels", 14), ("unused", 3)):
            file.createDimension(name, length)
        file.createGroup("coarse").createDimension("pixels", 7)
        for path, width in (("a/v", 14), ("a/deeper/w", 14), ("coarse/inner/u", 7)):
            file.createVariable(path, "f4", ("time", "lines", "pixels"))[:] = noise((2, 12, width))

    def dimensions(group):
        own = {f"{group.path}:{name}": (len(dim), dim.isunlimited()) for name, dim in group.dimensions.items()}
        return own | {key: value for child in group.groups.values() for key, value in dimensions(child).items()}

    assert command(tmp_path / "in.nc", tmp_path / "all.nc", "--series=all") == 0
    assert command(tmp_path / "in.nc", tmp_path / "part.nc", "--series=a/v", "--roi=1,1,5,5") == 0
    with netCDF4.Dataset(tmp_path / "in.nc") as source, netCDF4.Dataset(tmp_path / "all.nc") as result:
        assert dimensions(result) == dimensions(source)
    with netCDF4.Dataset(tmp_path / "part.nc") as result:
        assert dimensions(result) == {"/:time": (2, True), "/:lines": (5, False), "/:pixels": (5, False)}
