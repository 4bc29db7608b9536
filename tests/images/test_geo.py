import subprocess
import sys

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from rasterio.transform import Affine

import anisotile
from anisotile.errors import ConfigError, InputError
from tests.images.copying import assert_reads_as, copy, noise, opened, pixels, save, sent

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
TRANSFORM = Affine(10, 0, 500_000, 0, -20, 4_000_000)


def write(path, array, driver="GTiff", mask=None, **options):
    count, height, width = array.shape
    options = {"crs": "EPSG:32633", "transform": TRANSFORM, "dtype": array.dtype} | options
    with rasterio.open(path, "w", driver, width, height, count, **options) as dataset:
        dataset.write(array)
        if mask is not None:
            dataset.write_mask(mask)
    return path


@pytest.mark.parametrize("cog", [False, True])
def test_band_metadata_survives(cog, tmp_path):
    names = ('red <650 nm> & "more"', "ближний &amp; ИК")
    with rasterio.open(write(tmp_path / "a.tif", noise((2, 20, 30))), "r+") as dataset:
        dataset.descriptions, dataset.scales, dataset.units = names, (0.5, 2), ("W/m²", "K")
        dataset.update_tags(AREA_OR_POINT="Point", NOTE="a < b")
    assert opened(tmp_path / "a.tif").info.spacing == (20, 10)
    output = copy(tmp_path / "a.tif", tmp_path / "b.tif", roi=(2, 3, 10, 10), cog=cog)
    with rasterio.open(tmp_path / "a.tif") as before, rasterio.open(output) as after:
        assert (after.descriptions, after.scales, after.units) == (names, (0.5, 2), ("W/m²", "K"))
        assert (after.tags()["NOTE"], after.tags()["AREA_OR_POINT"]) == ("a < b", "Point")
        assert after.xy(0, 0) == before.xy(2, 3)


@pytest.mark.parametrize(
    ("suffix", "driver"), [(".vrt", "VRT"), (".jp2", "JP2OpenJPEG"), (".img", "HFA"), (".dat", "ENVI")]
)
def test_other_gdal_formats(suffix, driver, tmp_path):
    array = noise((3, 70, 90))
    lossless = {"QUALITY": 100, "REVERSIBLE": True} if suffix == ".jp2" else {}
    source = tmp_path / f"b{suffix}"
    rasterio.shutil.copy(write(tmp_path / "a.tif", array, nodata=7), source, driver=driver, **lossless)
    image = opened(source)
    assert_reads_as(sent(image), array.transpose(["SYX".index(letter) for letter in image.info.axes]))
    with rasterio.open(copy(source, tmp_path / "c.tif")) as dataset:
        np.testing.assert_array_equal(dataset.read(), array)
        assert (dataset.crs.to_epsg(), dataset.transform, dataset.nodata) == (32633, TRANSFORM, 7)


def test_a_mosaic_with_a_missing_part_is_not_read_as_zeros(tmp_path):
    rasterio.shutil.copy(write(tmp_path / "a.tif", noise((1, 20, 30))), tmp_path / "b.vrt", driver="VRT")
    before = opened(tmp_path / "b.vrt").fingerprint()
    write(tmp_path / "a.tif", noise((1, 20, 30), seed=1))
    assert opened(tmp_path / "b.vrt").fingerprint() != before
    (tmp_path / "a.tif").unlink()
    with pytest.raises(InputError, match=r"a\.tif"):
        pixels(tmp_path / "b.vrt")


def test_a_world_file_and_an_external_mask_are_used(tmp_path):
    array, valid = noise((20, 30, 3), "uint8"), noise((20, 30)) > 30
    tifffile.imwrite(tmp_path / "a.tif", array, photometric="rgb", metadata=None)
    (tmp_path / "a.tfw").write_text("10\n0\n0\n-20\n500005\n3999990\n")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(tmp_path / "a.tif", "r+") as dataset:
        dataset.write_mask(valid)
    assert_reads_as(opened(tmp_path / "a.tif"), array)
    with rasterio.open(copy(tmp_path / "a.tif", tmp_path / "b.tif")) as dataset:
        assert dataset.transform == TRANSFORM
        np.testing.assert_array_equal(dataset.dataset_mask() > 0, valid)


def test_tiles_that_gdal_left_out_are_nodata(tmp_path):
    array = np.full((1, 64, 64), -9999, np.int16)
    array[:, :16, :16] = 5
    path = write(tmp_path / "a.tif", array, nodata=-9999, tiled=True, blockxsize=16, blockysize=16, sparse_ok=True)
    assert 0 in tifffile.TiffFile(path).pages.first.databytecounts
    assert_reads_as(opened(path), array[0])


@pytest.mark.parametrize("options", [{"cog": True}, {"pyramid": True}])
def test_overviews_leave_out_what_is_masked(options, tmp_path):
    valid = np.ones((1100, 701), bool)
    valid[:301] = valid[:, 650:] = False
    array = np.where(valid, 200, 3).astype(np.uint8)[None]
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
        write(tmp_path / "a.tif", array, mask=valid)
    output = save(opened(tmp_path / "a.tif"), tmp_path / "b.tif", **options)
    for level, factor in enumerate((2, 4)):
        with rasterio.open(output, overview_level=level) as dataset:
            reduced = dataset.read(1, masked=True)
        assert set(reduced.compressed()) == {200}
        assert reduced.count() == (1100 // factor - 301 // factor) * -(-650 // factor)


def test_a_cog_has_its_directories_first_and_its_smallest_level_next(tmp_path):
    output = save(opened(write(tmp_path / "a.tif", noise((1, 1100, 1300)))), tmp_path / "b.tif", cog=True)
    with tifffile.TiffFile(output) as tiff:
        starts = [min(page.dataoffsets) for page in tiff.pages]
        assert max(page.offset for page in tiff.pages) < min(starts)
    assert len(starts) == 3
    assert starts == sorted(starts, reverse=True)


def test_nodata_and_the_output_type(tmp_path):
    array = noise((1, 20, 30), "float32")
    array[0, 0, 0] = -3.4e38
    source = write(tmp_path / "a.tif", array, nodata=-3.4e38)
    with rasterio.open(copy(source, tmp_path / "wide.tif", dtype="float64")) as dataset:
        assert dataset.read(1)[0, 0] == dataset.nodata
    with pytest.raises(ConfigError, match="cannot hold the nodata value"):
        copy(source, tmp_path / "b.tif", dtype="int16")
    assert opened(source, nodata="none").info.nodata is None

    array[0, 0, 0] = np.nan
    source = write(tmp_path / "nan.tif", array)
    with pytest.raises(ConfigError, match="NaN"):
        copy(source, tmp_path / "b.tif", dtype="int16")
    with rasterio.open(copy(source, tmp_path / "c.tif", image={"nodata": -1}, dtype="int16")) as dataset:
        assert dataset.read(1)[0, 0] == dataset.nodata == -1
    with pytest.raises(ConfigError, match=r"image\.nodata is 0\.5"):
        opened(tmp_path / "c.tif", nodata=0.5)


def test_degrees_count_as_square_with_a_notice_far_north(tmp_path, caplog):
    for north, noticed in [(10, False), (60, True)]:
        path = write(
            tmp_path / "a.tif", noise((1, 20, 30)), crs="EPSG:4326", transform=Affine(1e-4, 0, 5, 0, -1e-4, north)
        )
        assert opened(path).info.spacing is None
        assert ("image.spacing=[2, 1]" in caplog.text) == noticed


def test_without_rasterio_a_geotiff_works_and_the_rest_names_the_extra(tmp_path):
    rasterio.shutil.copy(write(tmp_path / "a.tif", noise((1, 20, 30))), tmp_path / "a.vrt", driver="VRT")
    script = """
import sys
sys.modules["rasterio"] = sys.modules["zarr"] = sys.modules["fsspec"] = None
import pytest
from anisotile import Error, formats
from anisotile.config.schema import Write
image = formats.open_image("a.tif")
writer = formats.choose_writer("b.tif", image, image.info.whole, Write())
levels = writer.levels("levels", image.info.shape)
levels[0].write(image.info.whole, image.read(image.info.whole))
for source, sink in writer.to_encode(levels):
    sink.write(image.info.whole, source.read(image.info.whole))
writer.finish(levels, "b.tif", {}, 1, 2**30, print)
with pytest.raises(Error, match=r'pip install ".\\[geo\\]"'):
    formats.open_image("a.vrt")
with pytest.raises(Error, match=r'pip install ".\\[geo\\]"'):
    formats.choose_writer("c.tif", image, image.info.whole, Write(cog=True))
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    with rasterio.open(tmp_path / "b.tif") as dataset:
        assert (dataset.crs.to_epsg(), dataset.transform) == (32633, TRANSFORM)


@pytest.mark.parametrize("options", [{}, {"interleave": "band"}, {"tiled": True, "blockxsize": 16, "blockysize": 16}])
@pytest.mark.parametrize("bands_with_holes", [1, 2])
def test_nan_under_lerc_stays_nan(bands_with_holes, options, tmp_path):
    array = noise((2, 20, 30), "float32")
    array[:bands_with_holes, 5:9, 5:9] = np.nan
    image = opened(write(tmp_path / "a.tif", array, compress="lerc_zstd", **options))
    assert_reads_as(image, array if image.info.axes == "SYX" else np.moveaxis(array, 0, -1))


def test_alpha_that_lerc_stores_as_its_mask(tmp_path):
    array = noise((4, 20, 30), "uint8")
    array[3] = 255
    array[:, 2:6, 3:9] = 0
    path = write(tmp_path / "a.tif", array, compress="lerc", photometric="rgb", alpha="yes", blockysize=8)
    assert_reads_as(opened(path), np.moveaxis(array, 0, -1))


@pytest.mark.parametrize("options", [{"photometric": "minisblack"}, {"interleave": "band"}, {}])
def test_three_jpeg_bands_are_not_taken_for_ycbcr(options, tmp_path):
    path = write(tmp_path / "a.tif", noise((3, 20, 30), "uint8"), compress="jpeg", **options)
    with rasterio.open(path) as dataset:
        expected = dataset.read()
    found = pixels(path)
    np.testing.assert_allclose(found if "interleave" in options else np.moveaxis(found, -1, 0), expected, atol=1)


def test_a_maps_spacing_is_not_that_of_its_scan(tmp_path):
    with rasterio.open(write(tmp_path / "a.tif", noise((1, 20, 30))), "r+") as dataset:
        dataset.update_tags(TIFFTAG_XRESOLUTION=28, TIFFTAG_YRESOLUTION=28, TIFFTAG_RESOLUTIONUNIT=3)
    info = opened(tmp_path / "a.tif").info
    assert (info.spacing, info.unit) == ((20, 10), "meter")


def test_a_cube_keeps_its_bands_apart_in_a_cog(tmp_path):
    array = noise((20, 20, 20))
    output = copy(write(tmp_path / "a.tif", array, interleave="band"), tmp_path / "b.tif", cog=True)
    image = opened(output)
    np.testing.assert_array_equal(pixels(output).transpose([image.info.axes.index(a) for a in "SYX"]), array)


def test_a_crs_that_geotiff_cannot_express_is_named(tmp_path, caplog):
    rotated = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=40 +lon_0=10 +datum=WGS84"
    save(opened(write(tmp_path / "a.img", noise((1, 20, 30)), "HFA", crs=rotated)), tmp_path / "b.tif")
    assert "cannot hold the input's CRS" in caplog.text


def test_a_lone_nan_is_never_written_as_an_integer(tmp_path):
    array = np.ones((1, 40, 9000), "float32")
    array[0, -1, -1] = np.nan
    source = write(tmp_path / "a.tif", array)
    with pytest.raises(anisotile.Error, match="cannot hold the NaN"):
        anisotile.run(source, tmp_path / "b.tif", {"method": "heat", "write": {"dtype": "uint8"}})
    assert list(tmp_path.iterdir()) == [tmp_path / "a.tif"]


def test_a_part_of_a_mosaic_is_never_written_over(tmp_path):
    rasterio.shutil.copy(write(tmp_path / "a.tif", noise((1, 20, 30))), tmp_path / "b.vrt", driver="VRT")
    with pytest.raises(InputError, match="the input"):
        anisotile.run(tmp_path / "b.vrt", tmp_path / "a.tif", "gaussian-blur", overwrite=True)


def test_a_placeholder_transform_says_nothing_about_the_ground(tmp_path, caplog):
    opened(write(tmp_path / "a.tif", noise((1, 120, 30)), crs="EPSG:4326", transform=Affine.translation(2, 3)))
    assert not caplog.text


@pytest.mark.parametrize("place", ["", "map info = {UTM,1,1,500000,5000000,30,30,33,North,WGS-84}\n"])
def test_the_fields_of_an_envi_header_are_kept_or_named(place, tmp_path, caplog):
    noise((3, 8, 9), "<i2").tofile(tmp_path / "a.bsq")
    (tmp_path / "a.hdr").write_text(
        f"ENVI\nsamples = 9\nlines = 8\nbands = 3\ndata type = 2\ninterleave = bsq\nbyte order = 0\n{place}"
        "fwhm = {7.25,\n 8, 9}\nbbl = {1,0,1}\ndefault bands = {3,2,1}\nreflectance scale factor = 10000\n"
    )
    with rasterio.open(copy(tmp_path / "a.hdr", tmp_path / "b.tif")) as file:
        assert [(file.tags(band)["fwhm"], file.tags(band)["bbl"]) for band in (1, 2)] == [("7.25", "1"), ("8", "0")]
        assert {"default_bands": "{3,2,1}", "reflectance_scale_factor": "10000"}.items() <= file.tags().items()
    assert "cannot hold" not in caplog.text
    copy(tmp_path / "a.bsq", tmp_path / "c.ome.zarr")
    assert "ENVI fields (fwhm; bbl; default bands; reflectance scale factor)" in caplog.text


@pytest.mark.parametrize("page", [0, 2])
@pytest.mark.parametrize("compression", ["deflate", "none"])
def test_a_cog_in_which_gdal_lost_a_write_is_not_published(page, compression, tmp_path, monkeypatch):
    source, real = write(tmp_path / "a.tif", noise((1, 1100, 1300))), rasterio.shutil.copy

    def careless(first, target, **options):
        real(first, target, **options)
        with tifffile.TiffFile(target) as tiff:
            start = tiff.pages[page].dataoffsets[0]
        with open(target, "r+b") as stream:
            stream.seek(start + 100)
            stream.write(bytes(4096))

    with monkeypatch.context() as patch:
        patch.setattr(rasterio.shutil, "copy", careless)
        with pytest.raises(anisotile.Error, match=r"GDAL could not write.*make room"):
            copy(source, tmp_path / "b.tif", cog=True, compression=compression)
    assert not (tmp_path / "b.tif").exists()
    assert anisotile.verify(copy(source, tmp_path / "b.tif", cog=True, compression=compression))["ok"]
