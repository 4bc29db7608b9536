"""An image of shape (Y, X, 1) is the image of shape (Y, X)."""

import mrcfile
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import anisotile
from tests.images.copying import opened
from tests.specimens import scene, with_noise

PLANE = with_noise(scene(64), 10).astype(np.float32)
HEAT = {"method": "heat", "schedule": {"iterations": 3}}
WRITERS = {
    "a.npy": np.save,
    "a.tif": tifffile.imwrite,
    "grey.tif": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack", metadata={"axes": "YXC"}),
    "a.ome.tif": tifffile.imwrite,
    "a.mrc": mrcfile.write,
    "a.zarr": lambda path, array: zarr.create_array(path, data=array),
    "a.nc": lambda path, array: xr.DataArray(array, name="v").to_netcdf(path),
    "named.nc": lambda path, array: xr.DataArray(array, dims=("lat", "lon", "level"), name="v").to_netcdf(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_in_a_file(name, tmp_path):
    WRITERS[name](tmp_path / name, PLANE[..., None])
    expected = anisotile.diffuse(PLANE, config=HEAT)
    for output, read in (("out.npy", np.load), ("out.tif", tifffile.imread), ("out.mrc", mrcfile.read)):
        anisotile.run(tmp_path / name, tmp_path / output, HEAT)
        np.testing.assert_array_equal(read(tmp_path / output).squeeze(), expected)


@pytest.mark.parametrize("wrap", [np.asarray, xr.DataArray])
def test_through_denoise(wrap):
    np.testing.assert_array_equal(anisotile.denoise(wrap(PLANE[..., None])), anisotile.denoise(PLANE)[..., None])


def test_a_volume():
    volume = np.stack([PLANE, PLANE.T, PLANE])
    expected = anisotile.diffuse(volume, config=HEAT)[..., None]
    np.testing.assert_array_equal(anisotile.diffuse(volume[..., None], config=HEAT), expected)


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.zarr"])
@pytest.mark.parametrize("samples", [1, 3])
def test_after_the_samples(name, samples, tmp_path):
    picture = np.stack([PLANE, PLANE.T, -PLANE][:samples], axis=-1)
    WRITERS[name](tmp_path / name, picture[..., None])
    expected = anisotile.diffuse(picture, channel_axis=-1, config=HEAT).squeeze()
    for output, read in (("out.npy", np.load), ("out.tif", tifffile.imread)):
        anisotile.run(tmp_path / name, tmp_path / output, HEAT)
        np.testing.assert_array_equal(read(tmp_path / output).squeeze(), expected)


def test_the_advice_for_a_volume_names_its_slices(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([PLANE] * 5)[..., None])
    opened(tmp_path / "a.tif")
    assert "--set image.axes=ZYXQ" in caplog.text
