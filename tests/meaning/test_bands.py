import dask.array as da
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from numpy.testing import assert_array_equal
from rasterio.transform import Affine

import anisotile
from anisotile.errors import ConfigError, InputError
from anisotile.images.meaning.bands import distinct_parts
from tests.meaning.scenes import HEAT, QA_PIXEL, bands, patches, read, run, write

COUPLED = {"conductance": {"k": 100}, "schedule": {"iterations": 4}, "image": {"channels": "coupled"}}
SMALL_TILES = {"tiling.tile": 32, "tiling.steps_per_pass": 2}


@pytest.mark.parametrize("config", [HEAT, COUPLED, "denoise"], ids=["heat", "coupled", "joint"])
def test_chosen_bands_come_out_as_if_the_others_were_not_there(config, tmp_path):
    pixels = bands(4)
    source = write(tmp_path / "a.tif", pixels, names=("blue", "Green", "SR_B4", "nir"), nodata=0)
    result = run(source, tmp_path / "b.tif", {"image.bands": ["B4", "green", 3], **SMALL_TILES}, config)
    assert_array_equal(result[0], pixels[0])
    assert_array_equal(result[1:], run(write(tmp_path / "c.tif", pixels[1:], nodata=0), tmp_path / "d.tif", {}, config))
    assert (result[1:] != pixels[1:]).mean() > 0.9
    assert_array_equal(run(source, tmp_path / "again.tif", config=tmp_path / "b.tif"), result)


def test_a_list_of_settings_may_count_the_copied_bands_or_not(tmp_path):
    source = write(tmp_path / "a.tif", bands(3))
    results = [
        run(source, tmp_path / f"{len(k)}.tif", {"image.bands": [0, 2], "conductance.k": k}, {})
        for k in ([50, 1, 200], [50, 200])
    ]
    assert_array_equal(*results)


def test_copied_bands_take_the_outputs_type(tmp_path):
    pixels = bands(2, dtype="float32")
    result = run(write(tmp_path / "a.tif", pixels), tmp_path / "b.tif", {"image.bands": 0, "write.dtype": "int16"})
    assert_array_equal(result[1], np.rint(pixels[1]))


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ([3], "0 .SR_B1.; 1 .ST_B1."),
        (["red"], "no such band"),
        (["B1"], "fits several"),
        ([], "must be"),
        ([-1], "must be"),
    ],
)
def test_a_band_that_is_not_there_is_refused(asked, message, tmp_path):
    source = write(tmp_path / "a.tif", bands(2), names=("SR_B1", "ST_B1"))
    with pytest.raises(ConfigError, match=message):
        run(source, tmp_path / "b.tif", {"image.bands": asked})


def test_the_bands_are_part_of_the_job_however_they_are_spelt(tmp_path):
    source, output = write(tmp_path / "a.tif", bands(2), names=("red", "nir")), tmp_path / "b.tif"

    def attempt(asked, output=output):
        return anisotile.run(source, output, anisotile.load_config(HEAT, {"image.bands": asked}))["up_to_date"]

    assert [attempt([1]), attempt("nir")] == [False, True]
    with pytest.raises(InputError, match=r"image\.bands was"):
        attempt([0])
    assert [attempt(asked, tmp_path / "c.tif") for asked in ("all", [1, 0])] == [False, True]


@pytest.mark.parametrize("lazy", [False, True])
def test_arrays_have_bands_too(lazy):
    pixels = np.concatenate([bands(2), [patches(QA_PIXEL)]])
    data = da.from_array(pixels, (1, 32, 32)) if lazy else pixels
    named = xr.DataArray(data, dims=("band", "y", "x"), coords={"band": ["red", "nir", "QA_PIXEL"]})
    expected = anisotile.diffuse(pixels, config=HEAT, channel_axis=0)
    config = anisotile.load_config(HEAT, SMALL_TILES)
    assert_array_equal(anisotile.diffuse(named, config=config), [*expected[:2], pixels[2]])
    for image, asked in ((named, "nir"), (data, 1)):
        result = anisotile.diffuse(image, config=config | {"image": {"bands": [asked]}}, channel_axis=0)
        assert_array_equal(result, [pixels[0], expected[1], pixels[2]])


def test_a_landsat_folder_is_one_image(tmp_path, caplog):
    pixels, codes, aerosol = bands(3), patches((1, *QA_PIXEL)), patches((1, 66, 130, 194), dtype="uint8")
    scene = tmp_path / "scene" / "LC08_L2SP_016037_20170813_02_T1"
    for band, name, scale in zip(pixels, ("SR_B2", "SR_B4", "ST_B10"), (2.75e-5, 2.75e-5, 0.0034), strict=True):
        write(scene.with_name(f"{scene.name}_{name}.TIF"), band, nodata=0, scales=[scale])
    write(scene.with_name(f"{scene.name}_QA_PIXEL.TIF"), codes, nodata=1)
    write(scene.with_name(f"{scene.name}_SR_QA_AEROSOL.TIF"), aerosol, nodata=1)
    scene.with_name(f"{scene.name}_MTL.txt").write_text("GROUP = LANDSAT_METADATA_FILE")
    result = run(scene.parent, tmp_path / "b.tif", {"image.stack": "C", **SMALL_TILES})
    assert_array_equal(result[[0, 3]], [codes, aerosol])
    assert_array_equal(result[[1, 2, 4]], run(write(tmp_path / "c.tif", pixels), tmp_path / "d.tif"))
    assert "0 (QA_PIXEL); 3 (SR_QA_AEROSOL)" in caplog.text
    with rasterio.open(tmp_path / "b.tif") as dataset:
        assert dataset.descriptions == ("QA_PIXEL", "SR_B2", "SR_B4", "SR_QA_AEROSOL", "ST_B10")
        assert (dataset.scales, dataset.nodata, dataset.crs) == ((1, 2.75e-5, 2.75e-5, 1, 0.0034), 0, "EPSG:32633")
    only = run(scene.parent, tmp_path / "e.tif", {"image.stack": "C", "image.bands": ["B4"]})
    assert_array_equal(only[[1, 2]], [pixels[0], result[2]])


def test_a_microscopes_files_are_its_channels(tmp_path):
    (tmp_path / "in").mkdir()
    volumes = np.stack([bands(5), bands(5, seed=1)])
    for volume, name in zip(volumes, ("dapi", "gfp"), strict=True):
        tifffile.imwrite(tmp_path / "in" / f"well1_{name}.tif", volume, imagej=True, metadata={"axes": "ZYX"})
    anisotile.run(tmp_path / "in", tmp_path / "b.ome.tif", HEAT | {"image": {"stack": "C", "bands": ["gfp"]}})
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as tiff:
        channels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]["Channel"]
        assert (tiff.series[0].axes, [channel["Name"] for channel in channels]) == ("CZYX", ["dapi", "gfp"])
        assert_array_equal(tiff.asarray(), [volumes[0], np.rint(anisotile.diffuse(volumes[1], config=HEAT))])


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ({"array": bands(1, 30, 36), "transform": Affine(20, 0, 500_000, 0, -20, 4_000_000)}, "shape"),
        ({"array": bands(1, dtype="uint8")}, "type uint8"),
        ({"array": bands(1), "nodata": 7}, "nodata value 7"),
    ],
)
def test_bands_that_differ_are_refused_by_name(odd, message, tmp_path):
    write(tmp_path / "in" / "B04.tif", bands(1))
    write(tmp_path / "in" / "B11.tif", **odd)
    with pytest.raises(InputError, match=rf"B11\.tif has {message}.*leave it out of the pattern"):
        run(tmp_path / "in", tmp_path / "b.tif", {"image.stack": "C"})


@pytest.mark.parametrize(
    ("stems", "names"),
    [
        (["T31_B02_10m", "T31_B8A_10m"], ["B02", "B8A"]),
        (["B1", "B10"], ["B1", "B10"]),
        (["band_1", "band_2"], ["band_1", "band_2"]),
        (["scene", "scene_nir"], ["scene", "scene_nir"]),
        (["only_one"], ["only_one"]),
    ],
)
def test_bands_are_named_by_what_differs(stems, names):
    assert distinct_parts(stems) == names


def test_four_channels_have_no_alpha(tmp_path):
    pixels = bands(4)
    pixels[3] = np.random.default_rng(0).poisson(0.7, pixels[3].shape)
    options = {"photometric": "rgb", "planarconfig": "separate", "extrasamples": ["unassalpha"]}
    tifffile.imwrite(tmp_path / "a.tif", pixels, metadata={"axes": "CYX"}, **options)
    anisotile.run(tmp_path / "a.tif", tmp_path / "b.tif", HEAT)
    expected = np.rint(anisotile.diffuse(pixels, config=HEAT, channel_axis=0))
    assert_array_equal(tifffile.imread(tmp_path / "b.tif"), expected)


@pytest.mark.parametrize("cog", [False, True])
def test_infrared_that_is_tagged_as_alpha(cog, tmp_path, caplog):
    pixels = (bands(4) // 20).astype(np.uint8)
    source = write(tmp_path / "a.tif", pixels, photometric="rgb", alpha="yes")
    assert_array_equal(run(source, tmp_path / "b.tif")[3], pixels[3])
    assert "--set image.alpha=none" in caplog.text
    with pytest.raises(ConfigError, match=r"--set image\.alpha=none"):
        run(source, tmp_path / "c.tif", {"image.bands": [3]})
    with pytest.raises(InputError, match=r"image\.alpha was not set"):
        run(source, tmp_path / "b.tif", {"image.alpha": "none"})
    result = run(source, tmp_path / "c.tif", {"image.alpha": "none", "write.cog": cog})
    assert_array_equal(result, np.rint(anisotile.diffuse(pixels, config=HEAT, channel_axis=0)))
    with rasterio.open(tmp_path / "c.tif") as dataset:
        assert "alpha" not in [role.name for role in dataset.colorinterp]


def test_real_alpha_gets_no_notice(tmp_path, caplog):
    y, x = np.mgrid[:60, :72]
    for name, alpha in (
        ("feathered", np.clip(400 - 14 * np.hypot(y - 30, x - 36), 0, 255)),
        ("cut", patches((0, 255))),
    ):
        pixels = np.concatenate([bands(3) // 20, [alpha]]).astype(np.uint8)
        run(write(tmp_path / f"{name}.tif", pixels, photometric="rgb", alpha="yes"), tmp_path / f"{name}2.tif")
        assert_array_equal(read(tmp_path / f"{name}2.tif")[3], pixels[3])
    assert "alpha" not in caplog.text
