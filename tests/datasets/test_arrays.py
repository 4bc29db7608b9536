import dask.array as da
import numpy as np
import pytest
import xarray as xr

import anisotile
from anisotile.errors import ConfigError, InputError
from tests.datasets.cases import HEAT, loaded, scene, stored
from tests.images.copying import noise


def test_the_images_of_a_dataset_are_diffused_and_the_rest_is_kept():
    dataset = scene()
    result = anisotile.diffuse(dataset, config=HEAT)
    xr.testing.assert_identical(dataset, scene())
    for name in ("red", "temperature"):
        xr.testing.assert_identical(result[name], anisotile.diffuse(dataset[name], config=HEAT))
        assert not result[name].equals(dataset[name])
    xr.testing.assert_identical(*(one.drop_vars(["red", "temperature"]) for one in (result, dataset)))
    assert list(result.data_vars) == list(dataset.data_vars)


def test_a_lazy_dataset_stays_lazy_and_gives_what_its_file_gives(tmp_path):
    path = stored(scene(), tmp_path, "zarr 3")
    config = HEAT | {"image": {"series": "temperature"}}
    result = anisotile.diffuse(xr.open_zarr(path), config=config)
    assert isinstance(result["temperature"].data, da.Array)
    xr.testing.assert_equal(result["red"], loaded(path)["red"])
    anisotile.run(path, tmp_path / "out.nc", config)
    xr.testing.assert_equal(result["temperature"], loaded(tmp_path / "out.nc")["temperature"])


def test_denoise_takes_a_dataset():
    dataset = xr.Dataset({"v": (("lat", "lon"), noise((64, 64), "float32")), "qa": (("lat", "lon"), noise((64, 64)))})
    result = anisotile.denoise(dataset)
    np.testing.assert_array_equal(result["v"], anisotile.denoise(dataset["v"].values))
    xr.testing.assert_identical(result["qa"], dataset["qa"])


def test_errors_name_the_variable():
    with pytest.raises(InputError, match="has no image"):
        anisotile.denoise(scene()[["cloud_mask", "sun"]])
    with pytest.raises(ConfigError, match="Did you mean red"):
        anisotile.diffuse(scene(), config={"image": {"series": "rde"}})
    with pytest.raises(ConfigError, match="Variable red: nodata is 0"):
        anisotile.diffuse(scene(), nodata=0.5)


@pytest.mark.parametrize(
    ("name", "dtype", "attributes", "codes"),
    [
        ("250m_16_days_pixel_reliability", "i2", {}, True),
        ("250m_16_days_composite_day_of_the_year", "f4", {}, True),
        ("Burn_Date", "i2", {}, True),
        ("LC_Type1", "i2", {}, True),
        ("num_observations_1km", "i2", {}, True),
        ("SCL", "f4", {}, True),
        ("VI_Quality", "i2", {"_FillValue": -1}, True),
        ("LU_INDEX", "f4", {"units": "category"}, True),
        ("layer", "i2", {"long_name": "Land cover class"}, True),
        ("air_quality", "f4", {}, False),
        ("QC", "f4", {"units": "kg kg-1"}, False),
        ("LST_Day_1km", "i2", {}, False),
        ("counts", "i2", {}, False),
        ("wild_type", "i2", {}, False),
        ("sst", "i2", {"long_name": "temperature of best quality", "scale_factor": 0.01}, False),
    ],
)
def test_layers_of_codes_stay_as_they_are(name, dtype, attributes, codes):
    variables = {"red": (("y", "x"), noise((8, 9))), name: (("y", "x"), noise((8, 9), dtype), attributes)}
    # Decoding turns integers with a fill value into floats.
    dataset = xr.decode_cf(xr.Dataset(variables))
    assert anisotile.diffuse(dataset, config=HEAT)[name].equals(dataset[name]) == codes


def dark_and_bright(dtype):
    """Squares whose noise touches the least valid value, so that denoised values fall under it."""
    squares = (np.indices((96, 96)) // 16).sum(0) % 2
    noisy = np.random.default_rng(0).normal(np.where(squares, 110, 0), 3).clip(1, None).round().astype(dtype)
    noisy[:4, :4] = 0
    return noisy


@pytest.mark.parametrize("decoded", [True, False])
@pytest.mark.parametrize("engine", ["netcdf4", "zarr"])
@pytest.mark.parametrize("dtype", ["u2", "i2", "i1"])
def test_a_result_from_packed_integers_is_saved_as_it_is(dtype, engine, decoded, tmp_path):
    def saved(array, name):
        dataset = array.to_dataset(name="red")
        dataset.to_zarr(tmp_path / name) if engine == "zarr" else dataset.to_netcdf(tmp_path / name)
        return tmp_path / name

    stored = dark_and_bright(dtype)
    attributes = {"_FillValue": 0, "scale_factor": 0.01, "add_offset": 2.0, "valid_range": [1, 127]}
    attributes |= {"_Unsigned": "true"} if dtype == "i1" else {}
    source = saved(xr.DataArray(stored, dims=("y", "x"), attrs=attributes), "in")
    opened = xr.load_dataset(source, engine=engine, mask_and_scale=decoded)["red"]
    before = dict(opened.encoding)
    clean = anisotile.denoise(opened)
    back = xr.load_dataset(saved(clean, "out"), engine=engine)["red"]
    np.testing.assert_allclose(back, clean if decoded else np.where(stored, 2 + 0.01 * clean, np.nan), rtol=1e-6)
    np.testing.assert_array_equal(back.isnull(), stored == 0)
    assert ("valid_range" in back.attrs) != decoded
    assert opened.encoding.keys() == before.keys()


def test_a_result_from_a_scaled_geotiff_is_saved_as_it_is(tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    stored = dark_and_bright("u2")
    source = xr.DataArray(
        stored, {"y": np.arange(96.0), "x": np.arange(96.0)}, ("y", "x"), attrs={"scale_factor": 0.01}
    )
    source.rio.write_nodata(0).rio.to_raster(tmp_path / "in.tif")
    clean = anisotile.denoise(rioxarray.open_rasterio(tmp_path / "in.tif", mask_and_scale=True))
    clean.rio.to_raster(tmp_path / "out.tif")
    back = rioxarray.open_rasterio(tmp_path / "out.tif", mask_and_scale=True)
    np.testing.assert_array_equal(back, clean)
    np.testing.assert_array_equal(back.isnull()[0], stored == 0)
    assert 1 < back.max() < 1.3
