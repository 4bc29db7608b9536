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
