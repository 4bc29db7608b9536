"""One file of each format, through a whole run. `.ci/check-lowest` repeats these tests with the oldest libraries."""

import h5py
import hdf5plugin
import imagecodecs
import mrcfile
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr

import anisotile
from anisotile.cli import main
from anisotile.formats import registry
from anisotile.formats.inputs.detect import identify
from anisotile.formats.microscopy import vendor
from anisotile.storage.location import Location
from tests.images.copying import copy, noise, pixels
from tests.images.microscopy import builders as build
from tests.radar.products import product

PLANE = noise((40, 50))
#: No one code page of Windows has all these letters, and a C library may take paths in that.
NOT_ASCII = "Müller 细胞"


def through_gdal(driver, **options):
    def write(path):
        place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
        with rasterio.open(path, "w", driver, 50, 40, 1, dtype="uint16", **place, **options) as file:
            file.write(PLANE, 1)

    return write


def write_netcdf(form):
    mapping = {"grid_mapping_name": "latitude_longitude"}
    variables = {"v": (("lat", "lon"), PLANE.astype("i2"), {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}
    dataset = xr.Dataset(variables, {"lat": -np.arange(40.0), "lon": np.arange(50.0)})
    return lambda path: dataset.to_netcdf(path, format=form)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["image"] = PLANE


WRITERS = {
    "a.tif": lambda path: tifffile.imwrite(path, PLANE, compression="zstd", tile=(16, 16)),
    "a.ome.tif": lambda path: tifffile.imwrite(path, PLANE, compression="lzw"),
    "geo.tif": through_gdal("GTiff"),
    "2.zarr": lambda path: zarr.create_array(path, data=PLANE, zarr_format=2),
    "3.zarr": lambda path: zarr.create_array(path, data=PLANE, chunks=(8, 8), shards=(16, 16)),
    "ndtiff": lambda path: build.write_ndtiff(path, [({"time": 0}, PLANE)]),
    "a.npy": lambda path: np.save(path, PLANE),
    "a.png": lambda path: path.write_bytes(imagecodecs.png_encode(PLANE)),
    "a.jpg": lambda path: path.write_bytes(imagecodecs.jpeg8_encode(PLANE.astype("u1"), lossless=True)),
    "a.pgm": lambda path: path.write_bytes(b"P5 50 40 65535\n" + PLANE.astype(">u2").tobytes()),
    "a.mrc": lambda path: mrcfile.write(path, PLANE),
    "3.nc": write_netcdf("NETCDF3_CLASSIC"),
    "4.nc": write_netcdf("NETCDF4"),
    "a.czi": lambda path: build.write_czi(path, [(PLANE, {})], "zstd1:"),
    "a.nd2": lambda path: build.write_nd2(path, PLANE[..., None, None]),
    "packed.nd2": lambda path: build.write_nd2(path, PLANE[..., None, None], compression=0),
    "old.nd2": lambda path: build.write_old_nd2(path, PLANE[None, None]),
    "a.lif": lambda path: build.write_lif(path, build.lif_image("a", PLANE, "YX")),
    "a.ims": lambda path: build.write_ims(path, PLANE[None, None, None], **hdf5plugin.LZ4()),
    "bdv.xml": lambda path: build.write_bdv(path, np.stack([PLANE] * 2)[None, None], [(0, 0)]),
    "S1A.SAFE": lambda path: product(path.with_suffix(""), {("IW", "VV"): PLANE}),
    "a.dat": through_gdal("ENVI"),
    "a.jp2": through_gdal("JP2OpenJPEG", quality=100, reversible=True),
    "a.h5": write_hdf5,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for name, write in WRITERS.items():
        write(folder / name)
    return folder.rename(folder.with_name(f"{folder.name} {NOT_ASCII}"))


def test_every_format_has_a_file(folder):
    assert {identify(Location(str(folder / name))) for name in WRITERS} == set(registry.FORMATS) - {vendor.FORMAT}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_is_read(name, folder, tmp_path):
    result = np.load(copy(folder / name, tmp_path / "out.npy"))
    np.testing.assert_array_equal(result, np.broadcast_to(PLANE, result.shape))


@pytest.mark.parametrize("suffix", registry.WRITERS)
def test_an_output_is_written_and_verified(suffix, folder, tmp_path):
    source, expected = folder / "geo.tif", PLANE
    if suffix in (".jpg", ".jpeg", ".ppm"):
        source, expected = tmp_path / "grey.npy", np.full((40, 50, 3), 90, "u1")
        np.save(source, expected)
    output = copy(source, tmp_path / NOT_ASCII / f"out{suffix}")
    np.testing.assert_array_equal(pixels(output).squeeze(), expected)
    assert main(["verify", str(output)]) == 0


def test_the_default_denoises_a_file_and_draws_a_report(tmp_path):
    flat = np.random.default_rng(0).normal(1000, 30, (96, 96)).astype("u2")
    tifffile.imwrite(tmp_path / "in.tif", flat)
    assert main(["run", str(tmp_path / "in.tif"), str(tmp_path / "out.tif"), "--report", str(tmp_path / "r.html")]) == 0
    result = tifffile.imread(tmp_path / "out.tif")
    np.testing.assert_array_equal(result, anisotile.denoise(flat).round())
    assert result.std() < 5
    assert "<img" in (tmp_path / "r.html").read_text(encoding="utf-8")
