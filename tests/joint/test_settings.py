"""Which images are joint, how that is recorded and said, and what is refused."""

import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from numpy.testing import assert_array_equal

import anisotile
from anisotile.cli import main
from anisotile.config import load
from anisotile.errors import ConfigError
from anisotile.formats import open_image
from anisotile.images.base import ArrayImage
from anisotile.resolve import resolve
from tests.joint.cases import bands, joint_job, noisy, result_of
from tests.resolve.jobs import job_for

PICTURE = np.moveaxis(noisy(bands(3, (64, 72)) / 2, 10), 0, 2).clip(0, 255).astype(np.uint8)
DEEP = PICTURE.astype(np.uint16)


def write_raster(path, driver, **placed):
    with rasterio.open(path, "w", driver, 72, 64, 3, dtype="uint16", **placed) as file:
        file.write(np.moveaxis(DEEP, 2, 0))


def write_dimensions(path, name):
    xr.DataArray(DEEP, dims=("y", "x", name), name="values").to_zarr(path, consolidated=False)


PLACED = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 0, 0, -10, 0)}
FILES = {
    "picture.tif": (lambda path: tifffile.imwrite(path, PICTURE, photometric="rgb"), "joint"),
    "picture.npy": (lambda path: np.save(path, PICTURE), "joint"),
    "map.tif": (lambda path: write_raster(path, "GTiff", **PLACED), "joint"),
    "cube.img": (lambda path: write_raster(path, "ENVI"), "joint"),
    "bands.zarr": (lambda path: write_dimensions(path, "band"), "joint"),
    "spectra.zarr": (lambda path: write_dimensions(path, "wavelength"), "joint"),
    "stains.zarr": (lambda path: write_dimensions(path, "channel"), "independent"),
    "deep.tif": (lambda path: tifffile.imwrite(path, DEEP, photometric="rgb"), "independent"),
    "stains.ome.tif": (
        lambda path: tifffile.imwrite(path, PICTURE.T, photometric="minisblack", metadata={"axes": "CYX"}),
        "independent",
    ),
}


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("name", FILES)
def test_auto_joins_the_colours_and_bands_of_files(name, tmp_path):
    write, expected = FILES[name]
    write(tmp_path / name)
    assert resolve(open_image(str(tmp_path / name)), load("denoise")).config.image.channels == expected


@pytest.mark.parametrize(
    ("image", "arguments", "joint"),
    [
        (PICTURE, {"axes": "YXS"}, True),
        (xr.DataArray(DEEP, dims=("y", "x", "band")), {}, True),
        (xr.DataArray(DEEP, dims=("y", "x", "wavelength")).chunk(), {}, True),
        (PICTURE, {"channel_axis": -1}, False),
        (DEEP, {"axes": "YXS"}, False),
        (xr.DataArray(DEEP, dims=("y", "x", "channel")), {}, False),
    ],
)
def test_auto_joins_the_colours_and_bands_of_arrays(image, arguments, joint):
    first = np.asarray(anisotile.denoise(image, **arguments))[..., 0]
    assert np.array_equal(first, anisotile.denoise(PICTURE[..., 0])) != joint


@pytest.mark.parametrize("axes", ["YXS", "TYX"])
def test_a_file_and_its_regions_and_record_give_the_pixels_of_the_array(axes, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pixels = PICTURE if axes == "YXS" else np.moveaxis(PICTURE, 2, 0).repeat(2, axis=0)
    tifffile.imwrite("in.tif", pixels, imagej=axes == "TYX", metadata={"axes": axes})
    flags = ["--set", "image.time=joint"] * (axes == "TYX")
    expected = np.rint(result_of(joint_job(pixels, axes))).clip(0, 255)
    for command in (["plan", "in.tif"], ["run", "in.tif", "out.tif"], ["preview", "in.tif", "out.png"]):
        assert main([*command, *flags]) == 0
        assert "denoised jointly" in "".join(capsys.readouterr())
    assert_array_equal(tifffile.imread("out.tif"), expected)
    assert main(["run", "in.tif", "part.tif", "-c", "out.tif", "--roi", "9,13,30,31", "--set", "tiling.tile=16"]) == 0
    part = tuple({"Y": slice(9, 39), "X": slice(13, 44)}.get(letter, slice(None)) for letter in axes)
    assert_array_equal(tifffile.imread("part.tif"), expected[part])


def test_a_resolved_config_reads_no_sample():
    job = joint_job(PICTURE, "YXS")
    again = resolve(ArrayImage(None, job.image.info), load(job.config.plain()))
    assert again.program == job.program
    assert again.config.plain() == job.config.plain()


@pytest.mark.parametrize(
    ("axes", "settings", "message"),
    [
        ("CZYX", {"image.time": "joint"}, "--set image.axes=CTYX"),
        ("CQYX", {"image.time": "joint"}, "no T axis.*CTYX"),
        ("CSYX", {"image.time": "joint"}, "image.stack"),
        ("TCYX", {"image.time": "joint", "method": "heat"}, "image.time .* heat cannot"),
        ("TCYX", {"image.channels": "joint", "method": "heat"}, "image.channels .* heat cannot"),
        ("TCYX", {"image.time": "joint", "stages": ["heat", "trained"]}, "heat would blur the frames"),
    ],
)
def test_what_cannot_be_joint_is_refused(axes, settings, message):
    with pytest.raises(ConfigError, match=message):
        job_for(np.zeros((2, 2, 9, 9), np.float32), axes=axes, overrides=[settings])


def test_other_methods_read_auto_as_off():
    job = job_for(PICTURE, {"method": "heat", "image": {"channels": "auto"}}, "YXS", spectral=True)
    assert job.config.image.channels == "independent"


GIVEN = {"scales": [1, 0, 2], "rotation": [[0.6, 0.8]], "levels": [1], "correlation": [[0, 0]]}


@pytest.mark.parametrize(
    ("change", "channels", "message"),
    [
        ({"rotation": [[0.6, 0.6]]}, "joint", "orthonormal"),
        ({"rotation": [[1, 0, 0]]}, "joint", "one weight for each"),
        ({"rotation": []}, "joint", "one weight for each"),
        ({"levels": [1, 1]}, "joint", "one entry for each row"),
        ({"levels": [-1]}, "joint", "levels: "),
        ({"scale": [1]}, "joint", "scale: "),
        ({"scales": [1, 2]}, "joint", "is for 2 channels, but test has 3"),
        ({}, "independent", "describes joint channels"),
    ],
)
def test_wrong_components_are_refused(change, channels, message):
    config = {"method": "trained", "noise": {"components": GIVEN | change}, "image": {"channels": channels}}
    with pytest.raises(ConfigError, match=f"noise.components.*{message}"):
        job_for(PICTURE, config, "YXS")
