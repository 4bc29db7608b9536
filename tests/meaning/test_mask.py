import pickle

import dask.array as da
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from rasterio.transform import Affine
from rasterio.warp import reproject

import anisotile
from anisotile.config.schema import ImageOptions
from anisotile.errors import ConfigError, InputError
from anisotile.formats import open_image, read_record
from tests.meaning.scenes import HEAT, TRANSFORM, bands, patches, read, run, write

SMALL_TILES = {"tiling.tile": 32, "tiling.steps_per_pass": 2}
COARSE = patches((0, 0, 0, 9), 30, 36, dtype="uint8")
CLOUDS = COARSE.repeat(2, 0).repeat(2, 1) != 0


def laid(mask, source, **options):
    """The mask as a worker sees it, over the whole image."""
    image = pickle.loads(pickle.dumps(open_image(source, ImageOptions(mask=str(mask), **options))))
    return np.broadcast_to(image.read_mask(image.info.whole), image.info.shape)


@pytest.mark.parametrize("config", [HEAT, {}, "denoise"], ids=["heat", "perona-malik", "joint"])
def test_masked_pixels_are_nodata_also_to_the_measurement_and_are_copied(config, tmp_path):
    pixels = np.where(CLOUDS, 10 * bands(3, seed=1), bands(3))
    mask = write(tmp_path / "m.tif", COARSE, transform=TRANSFORM * Affine.scale(2))
    result = run(write(tmp_path / "a.tif", pixels), tmp_path / "b.tif", {"image.mask": mask, **SMALL_TILES}, config)
    holed = run(write(tmp_path / "c.tif", np.where(CLOUDS, 0, pixels), nodata=0), tmp_path / "d.tif", {}, config)
    assert_array_equal(result, np.where(CLOUDS, pixels, holed))
    assert (result != pixels)[:, ~CLOUDS].mean() > 0.8


def test_the_output_is_masked_only_where_the_input_was(tmp_path):
    valid = patches((1, 1, 0), seed=3) != 0
    source, mask = write(tmp_path / "a.tif", bands(1), valid=valid), write(tmp_path / "m.tif", CLOUDS.astype("uint8"))
    result = run(source, tmp_path / "b.tif", {"image.mask": mask, "write.dtype": "float32"})
    assert_array_equal(result[0][CLOUDS | ~valid], bands(1)[0][CLOUDS | ~valid])
    assert (result[0] != bands(1)[0])[valid & ~CLOUDS].mean() > 0.9
    with rasterio.open(tmp_path / "b.tif") as dataset:
        assert_array_equal(dataset.dataset_mask() != 0, valid)


def test_masks_of_every_kind(tmp_path):
    from imagecodecs import imwrite
    from PIL import Image

    source = write(tmp_path / "a.tif", bands(3), interleave="band")
    np.save(tmp_path / "m0.npy", CLOUDS)
    np.save(tmp_path / "m1.npy", np.where(COARSE, np.nan, 0))
    tifffile.imwrite(tmp_path / "m2.tif", CLOUDS)
    Image.fromarray(CLOUDS).save(tmp_path / "m3.png")
    imwrite(tmp_path / "m4.png", np.stack([COARSE, 0 * COARSE, 0 * COARSE, 0 * COARSE + 255], -1))
    write(tmp_path / "m5.tif", CLOUDS.astype("uint8"), nbits=1)
    write(tmp_path / "m6.tif", 255 * CLOUDS.astype("uint8"), nodata=255)
    write(tmp_path / "m7.tif", CLOUDS.astype("uint8"), palette={0: (0, 200, 0), 1: (0, 0, 0)})
    write(tmp_path / "m8.img", CLOUDS.astype("uint8"), palette={0: (0, 200, 0), 1: (0, 0, 0)}, driver="HFA")
    masks = sorted(tmp_path.glob("m?.???"))
    assert len(masks) == 9
    for mask in masks:
        assert_array_equal(laid(mask, source), [CLOUDS] * 3, str(mask))


@given(st.sampled_from([1, 2, 3, 6, 2.5]), st.integers(0, 40), st.integers(0, 40), st.booleans(), st.booleans())
def test_a_mask_lies_where_gdal_puts_it(tmp_path_factory, factor, west, north, upwards, points):
    folder, values = tmp_path_factory.mktemp("grid"), patches((0, 1), 80, 90, side=1, dtype="uint8")
    # The odd quarter keeps the pixels' centres off the mask's borders.
    transform = Affine(10 * factor, 0, 500_000 - west - 0.25, 0, -10 * factor, 4_000_000 + north + 0.25)
    transform *= Affine(1, 0, 0, 0, -1, 80) if upwards else Affine.identity()
    source = write(folder / "a.tif", bands(1))
    with rasterio.open(write(folder / "m.tif", values, transform=transform), "r+") as mask:
        mask.update_tags(AREA_OR_POINT="Point" if points else "Area")
    with rasterio.open(folder / "m.tif") as mask:
        expected = np.zeros((60, 72), np.uint8)
        reproject(rasterio.band(mask, 1), expected, dst_transform=TRANSFORM, dst_crs=mask.crs)
    assert_array_equal(laid(folder / "m.tif", source), expected)


def test_a_coarser_mask_with_no_map_covers_the_same_area(tmp_path):
    source = write(tmp_path / "a.tif", bands(1, 61, 70))
    np.save(tmp_path / "m.npy", values := patches((0, 1), 21, 24, side=1))
    assert_array_equal(laid(tmp_path / "m.npy", source), values.repeat(3, 0).repeat(3, 1)[:61, :70])


def test_one_mask_for_a_stack_or_one_for_each_date(tmp_path):
    each = np.stack([np.roll(COARSE, 4 * date, 1) for date in range(3)])
    for date in range(3):
        write(tmp_path / "scenes" / f"2024060{date + 1}.tif", bands(3, seed=date), interleave="band")
        write(tmp_path / "masks" / f"2024060{date + 1}.tif", each[date], transform=TRANSFORM * Affine.scale(2))
    write(tmp_path / "bands.tif", each, transform=TRANSFORM * Affine.scale(2))
    np.save(tmp_path / "planes.npy", each)
    fine = np.broadcast_to(each.repeat(2, 1).repeat(2, 2)[:, None] != 0, (3, 3, 60, 72))
    for mask in ("masks", "masks/2024*.tif", "bands.tif", "planes.npy"):
        assert_array_equal(laid(tmp_path / mask, tmp_path / "scenes", stack="T"), fine, mask)
    assert_array_equal(laid(tmp_path / "masks/20240601.tif", tmp_path / "scenes", stack="T"), [fine[0]] * 3)
    settings = {"stack": "T", "mask": str(tmp_path / "masks/*.tif")}
    anisotile.run(tmp_path / "scenes", tmp_path / "b.npy", HEAT | {"image": settings, "write": {"dtype": "float32"}})
    pixels = np.stack([bands(3, seed=date) for date in range(3)])
    expected = anisotile.diffuse(np.ma.masked_array(pixels, fine), config=HEAT, axes="TCYX")
    assert_array_equal(np.load(tmp_path / "b.npy"), expected.data)
    with pytest.raises(InputError, match="the mask"):
        anisotile.run(tmp_path / "scenes", tmp_path / "masks/new.tif", HEAT | {"image": settings})


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ({"array": COARSE}, "not all of"),
        ({"array": COARSE[:20], "crs": None, "transform": None}, "20 × 36 pixels"),
        ({"array": np.zeros((55, 66), "uint8"), "crs": None, "transform": None}, "55 × 66 pixels"),
        ({"array": COARSE, "transform": TRANSFORM * Affine.scale(2), "crs": "EPSG:32634"}, "EPSG:32634"),
        ({"array": COARSE, "transform": TRANSFORM * Affine.rotation(5) * Affine.scale(3)}, "rotated"),
        ({"array": np.zeros((120, 144), "uint8"), "transform": TRANSFORM * Affine.scale(0.5)}, "finer"),
        ({"array": np.zeros((5, 60, 72), "uint8")}, "no axis for its 5 planes"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused(mask, message, tmp_path):
    with pytest.raises(ConfigError, match=rf"image\.mask: .*{message}"):
        laid(write(tmp_path / "m.tif", **mask), write(tmp_path / "a.tif", bands(2)))


def test_the_mask_is_one_of_the_jobs_inputs(tmp_path, monkeypatch):
    source, output = write(tmp_path / "a.tif", bands(1)), tmp_path / "b.tif"
    config, mask = tmp_path / "job" / "job.yaml", tmp_path / "job" / "m.tif"
    config.parent.mkdir()
    config.write_text("method: heat\nimage: {mask: m.tif}")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"image\.mask: .*does not exist"):
        anisotile.run(source, output, config)
    write(mask, CLOUDS.astype("uint8"))
    assert [anisotile.run(source, output, config)["up_to_date"] for _ in range(2)] == [False, True]
    assert read_record(output)["mask"]["name"] == read_record(output)["config"]["image"]["mask"] == str(mask)
    with pytest.raises(InputError, match=r"the mask .* is never written to"):
        anisotile.run(source, mask, config, overwrite=True)
    assert_array_equal(read(mask), [CLOUDS])
    write(mask, (~CLOUDS).astype("uint8"))
    for other in (config, {"method": "heat"}):
        with pytest.raises(InputError, match="the mask has changed"):
            anisotile.run(source, output, other)


def test_a_mask_of_everything_gets_a_notice(tmp_path, caplog):
    laid(write(tmp_path / "m.tif", patches((21824, 22280))), write(tmp_path / "a.tif", bands(1)))
    assert "nothing will be denoised" in caplog.text


def test_arrays_take_a_mask_too(tmp_path):
    np.save(tmp_path / "m.npy", COARSE)
    pixels, config = bands(2), anisotile.load_config(HEAT, {"image.mask": tmp_path / "m.npy", **SMALL_TILES})
    own = np.broadcast_to(patches((0, 0, 1), seed=5) != 0, pixels.shape)

    def diffused(array, config):
        return np.asarray(anisotile.diffuse(array, config=config, channel_axis=0))

    expected = diffused(np.ma.masked_array(pixels, [CLOUDS] * 2), HEAT)
    for array in (pixels, da.from_array(pixels, (1, 25, 31))):
        assert_array_equal(diffused(array, config), expected)
    both = diffused(np.ma.masked_array(pixels, own | CLOUDS), HEAT)
    assert_array_equal(diffused(np.ma.masked_array(pixels, own), config), both)


def test_a_data_arrays_coordinates_place_the_mask(tmp_path):
    mask = write(tmp_path / "m.tif", COARSE, transform=TRANSFORM * Affine.scale(2))
    coordinates = {"y": 3_999_995 - 10 * np.arange(60), "x": 500_005 + 10 * np.arange(72), "spatial_ref": 0}
    scene = xr.DataArray(bands(1)[0], dims=("y", "x"), coords=coordinates)
    part = np.s_[50:6:-1, 13:]
    expected = anisotile.diffuse(np.ma.masked_array(scene.data[part], CLOUDS[part]), config=HEAT)
    assert_array_equal(anisotile.diffuse(scene[part], config=HEAT | {"image": {"mask": mask}}), expected.data)
