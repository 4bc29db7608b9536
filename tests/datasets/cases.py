"""Datasets that xarray writes, and other programs' views of our outputs."""

import json
import warnings

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr

from anisotile.cli import main
from tests.images.copying import noise
from tests.systems import WINDOWS

STORES = {
    "netcdf 3": ("in.nc", {"format": "NETCDF3_64BIT"}),
    "netcdf 4": ("in.nc", {"format": "NETCDF4"}),
    "zarr 2": ("in.zarr", {"zarr_format": 2}),
    "zarr 3": ("in.zarr", {"zarr_format": 3}),
}
DATASETS = ("out.nc", "out.zarr")
HEAT = {"method": "heat", "schedule": {"iterations": 2}}
TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)


def scene(south_up=False):
    """Three dates on a UTM grid. The masks, bounds and coordinates come before the images, by order and by name."""
    shape, cube = (3, 24, 40), ("time", "y", "x")
    red = noise(shape, "int16") * 20
    red[:, :3, :5] = red[1, 10, 10] = -9999
    temperature = noise(shape, "float32", 1)
    temperature[2, 5:8] = np.nan
    dates = np.array(["2020-01-01", "2020-01-17", "2020-03-05"], "datetime64[ns]")
    packing = {"_FillValue": np.int16(-9999), "scale_factor": 0.01, "add_offset": 5.0, "units": "%"}
    variables = {
        "a_bounds": (("time", "nv"), np.arange(6.0).reshape(3, 2)),
        "clear": (cube, noise(shape, "int8") % 3, {"flag_values": np.int8([0, 1, 2]), "flag_meanings": "a b c"}),
        "cloud_mask": (("y", "x"), noise(shape[1:], "float32") // 50),
        "good": (("y", "x"), noise(shape[1:]) > 50),
        "red": (cube, red, packing | {"long_name": "réflectance <1>"}),
        "sun": ("time", [30.0, 35.0, 45.0]),
        "temperature": (cube, temperature, {"units": "K"}),
    }
    coordinates = {
        "time": ("time", dates),
        "y": 4_000_000 - 30 * (np.arange(24) + 0.5),
        "x": 500_000 + 30 * (np.arange(40) + 0.5),
        "angle": (("y", "x"), noise(shape[1:], "float32", 2)),
        "platform": ("time", np.array(["S2A", "S2B", "S2A"], object)),
    }
    dataset = xr.Dataset(variables, coordinates, {"title": "a scene", "orbits": [7, 8]})
    dataset["time"].attrs["bounds"] = "a_bounds"
    dataset["time"].encoding["units"] = "days since 2020-01-01"
    dataset = dataset.isel(y=slice(None, None, -1 if south_up else 1))
    return dataset.rio.write_crs("EPSG:32633").rio.write_coordinate_system()


def stored(dataset, folder, kind, **more):
    name, options = STORES[kind]
    with warnings.catch_warnings(action="ignore"):
        (dataset.to_netcdf if name.endswith(".nc") else dataset.to_zarr)(folder / name, **options, **more)
    return folder / name


def loaded(path, **options):
    """As xarray reads it, without our attributes."""
    options = {"engine": "zarr" if str(path).endswith(".zarr") else None} | options
    with warnings.catch_warnings(action="ignore"), xr.open_dataset(path, **options) as dataset:
        dataset.load()
    for one in (dataset, *dataset.variables.values()):
        one.attrs = {key: value for key, value in one.attrs.items() if not key.startswith(("anisotile", "_CRS"))}
    return dataset


def in_gdal(path, name=None):
    if WINDOWS and path.suffix == ".zarr":
        pytest.skip("rasterio's GDAL has no blosc on Windows")
    kind = f'NETCDF:"{path}":{name}' if path.suffix == ".nc" else f'ZARR:"{path}":/{name}'
    return rasterio.open(path if path.suffix == ".tif" or not name else kind)


def geotiff(path, pixels, **more):
    """Of bands, rows and columns."""
    count, height, width = pixels.shape
    profile = {"crs": "EPSG:32633", "transform": TRANSFORM, "dtype": pixels.dtype} | more
    after = {key: profile.pop(key) for key in ("scales", "offsets", "descriptions", "units") if key in profile}
    with rasterio.open(path, "w", "GTiff", width, height, count, **profile) as file:
        file.write(pixels)
        for key, value in after.items():
            setattr(file, key, value)
    return path


def command(*arguments, steps=0):
    """The exit status of a run of the heat equation."""
    return main(["run", *map(str, arguments), "--set=method=heat", f"--set=schedule.iterations={steps}"])


def record_in(attributes):
    return json.loads(attributes["anisotile"])
