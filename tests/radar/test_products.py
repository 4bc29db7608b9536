"""Sentinel-1 products, and complex images."""

import re
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray
from numpy.testing import assert_array_equal
from rasterio.control import GroundControlPoint

import anisotile
from anisotile.errors import ConfigError, InputError
from anisotile.formats import open_image
from benchmarks.noises import speckled
from tests.meaning.scenes import read, run, write
from tests.radar.products import complex_speckle, product, zipped

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def despeckled(source, output="out.tif", settings=None, **arguments):
    return run(source, output, settings, "speckle", **arguments)


def power(values):
    return (values.real.astype(float) ** 2 + values.imag.astype(float) ** 2).astype(np.float32)


@pytest.fixture
def amplitudes():
    bands = [np.sqrt(speckled(np.full((70, 90), level), np.random.default_rng(level), 4)) for level in (40000, 9000)]
    return np.where(np.arange(90) < 7, 0, bands).astype(np.uint16)


@pytest.fixture
def grd(amplitudes):
    return product("S1A_IW_GRDH", {("IW", "VV"): amplitudes[0], ("IW", "VH"): amplitudes[1]})


@pytest.mark.parametrize("form", ["folder", "slash", "manifest", "zip", "renamed zip", "web"])
def test_a_product_needs_no_settings(grd, amplitudes, form, web):
    source = {
        "folder": lambda: grd,
        "slash": lambda: f"{grd}/",
        "manifest": lambda: grd / "manifest.safe",
        "zip": lambda: zipped(grd),
        "renamed zip": lambda: zipped(grd).rename("down load"),
        "web": lambda: f"{web.url}/{zipped(grd).name}",
    }[form]()
    by_hand = despeckled(write(Path("dn.tif"), amplitudes, nodata=0), "hand.tif", {"noise.scale": "amplitude"})
    assert_array_equal(despeckled(source), by_hand)
    assert by_hand[0, :, 7:].std() < 0.2 * amplitudes[0, :, 7:].std()
    with rasterio.open("out.tif") as result:
        assert (result.nodata, result.descriptions) == (0, ("VV", "VH"))
        assert (len(result.gcps[0]), result.gcps[1].to_epsg()) == (4, 4326)
    assert anisotile.verify("out.tif", input=source)["ok"]


def test_a_folder_of_products_is_a_batch(grd, amplitudes):
    Path("in").mkdir()
    zipped(grd).rename("in/a.zip")
    grd.rename("in/b.SAFE")
    assert not anisotile.run("in", "out/{name}.tif", "speckle")["failed"]
    assert_array_equal(read("out/a.tif"), read("out/b.tif"))


def test_a_damaged_product_is_refused_as_such(grd):
    archive = zipped(grd)
    archive.write_bytes(archive.read_bytes()[:5000])
    for path in grd.glob("annotation/*"):
        path.unlink()
    for source in (archive, grd):
        with pytest.raises(InputError, match=f"{re.escape(str(source))} is truncated or corrupt"):
            open_image(str(source))


def test_the_real_product_opens(samples):
    image = open_image(str(samples / "instruments/sentinel1_grd.zip"))
    assert (image.info.shape, image.info.nodata, image.info.backscatter) == ((16705, 26102), 0, "amplitude")
    assert len(image.meta.geo.control_points) == 210


def test_a_blank_product_stays_blank():
    assert not despeckled(product("S1A", {("IW", "VV"): np.zeros((50, 60), np.uint16)})).any()


def test_the_swaths_of_an_slc_product_are_its_series():
    keys = [(swath, polarisation) for swath in ("IW1", "IW2") for polarisation in ("VV", "VH")]
    pixels = {key: complex_speckle((40, 50 + 9 * (key[0] == "IW2")), seed) for seed, key in enumerate(keys)}
    source = zipped(product("S1A_IW_SLC", pixels))
    anisotile.run(source, "{series}.tif", anisotile.load_config("speckle", {"image.series": "all"}))
    expected = write(Path("power.tif"), [power(pixels[key]) for key in keys[2:]], nodata=0)
    assert_array_equal(read("IW2.tif"), despeckled(expected))
    assert read("IW1.tif").shape == (2, 40, 50)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.tif", {"dtype": "complex_int16"}), ("a.tif", {}), ("a.slc", {"driver": "ENVI"}), ("a.npy", {})],
)
def test_a_complex_image_is_despeckled_as_its_intensity(name, options):
    pixels = complex_speckle((64, 80))
    np.save(name, pixels) if name == "a.npy" else write(Path(name), pixels, **options)
    assert_array_equal(despeckled(name)[0], anisotile.diffuse(power(pixels), config="speckle"))
    with pytest.raises(InputError, match=r"complex values.*-c speckle"):
        anisotile.run(name, "other.tif")
    with pytest.raises(ConfigError, match=r"noise\.scale is amplitude, but .* complex"):
        despeckled(name, "other.tif", {"noise.scale": "amplitude"})
    with pytest.raises(InputError, match=r"image\.mask: .* complex values"):
        despeckled("out.tif", "other.tif", {"image.mask": name})


@pytest.mark.parametrize("nodata", [0, -9999])
def test_it_keeps_its_control_points_nodata_and_scale(nodata):
    pixels = complex_speckle((64, 80), level=30)
    pixels[:9] = nodata
    points = [GroundControlPoint(y, x, 9 + x / 1e4, 45 - y / 1e4, 12) for y in (0, 64) for x in (0, 80)]
    place = {"transform": None, "crs": "EPSG:4326", "gcps": points}
    write(Path("a.tif"), pixels, scales=[0.5], dtype="complex_int16", nodata=nodata, **place)
    assert_array_equal(despeckled("a.tif")[0] == nodata, pixels == nodata)
    with rasterio.open("out.tif") as result:
        assert [(one.row, one.col, one.x, one.y, one.z) for one in result.gcps[0]] == [
            (one.row, one.col, one.x, one.y, one.z) for one in points
        ]
        assert (result.gcps[1].to_epsg(), result.nodata, result.scales) == (4326, nodata, (0.25,))


@pytest.mark.parametrize("kind", [np.asarray, np.ma.masked_array, da.from_array, xarray.DataArray])
def test_so_is_a_complex_array(kind):
    pixels = complex_speckle((40, 50))
    result = anisotile.diffuse(kind(pixels), config="speckle", axes="YX")
    assert (type(result), result.dtype) == (type(kind(pixels)), np.float32)
    assert_array_equal(result, anisotile.diffuse(power(pixels), config="speckle"))
    with pytest.raises(InputError, match="complex values"):
        anisotile.diffuse(kind(pixels), axes="YX")
