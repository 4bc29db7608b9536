import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from rasterio.features import geometry_mask
from rasterio.transform import Affine

import anisotile
from anisotile.errors import ConfigError
from anisotile.formats import open_image
from anisotile.images.bbox import Bbox
from anisotile.runs.areas import Area, pixel_roi
from tests.meaning.scenes import HEAT, TRANSFORM, bands, run, write

BOX = (500_100, 3_999_550, 500_500, 3_999_800)


def test_a_box_has_the_pixels_of_the_whole_run_and_lies_in_its_place(tmp_path):
    source = write(tmp_path / "a.tif", bands(2))
    whole = run(source, tmp_path / "b.tif")
    assert_array_equal(run(source, tmp_path / "c.tif", bbox=BOX), whole[:, 20:45, 10:50])
    with rasterio.open(tmp_path / "c.tif") as dataset:
        assert tuple(dataset.bounds) == BOX
    assert anisotile.run(source, tmp_path / "c.tif", HEAT, roi=np.array([20, 10, 25, 40]))["up_to_date"]


@given(
    st.tuples(*[st.integers(0, 200)] * 4),
    st.sampled_from([Affine.identity(), Affine(1, 0, 0, 0, -1, 60), Affine.rotation(4)]),
    st.sampled_from(["Area", "Point"]),
)
def test_a_box_takes_the_pixels_that_gdal_says_it_touches(tmp_path_factory, numbers, turn, raster):
    source = write(tmp_path_factory.mktemp("box") / "a.tif", bands(1), transform=TRANSFORM * turn)
    with rasterio.open(source, "r+") as dataset:
        dataset.update_tags(AREA_OR_POINT=raster)
    west, south = 500_100.3 + numbers[0], 3_999_480.3 + numbers[1]
    east, north = west + 1 + numbers[2], south + 1 + numbers[3]
    ring = [(west, south), (east, south), (east, north), (west, north), (west, south)]
    with rasterio.open(source) as dataset:
        box = [{"type": "Polygon", "coordinates": [ring]}]
        rows, columns = np.nonzero(geometry_mask(box, dataset.shape, dataset.transform, True, invert=True))
    expected = rows.min(), columns.min(), np.ptp(rows) + 1, np.ptp(columns) + 1
    assert pixel_roi(open_image(source), Area(Bbox(west, south, east, north))).box == expected


def test_the_commands_take_a_box_in_degrees(tmp_path, cli):
    source = write(tmp_path / "a.tif", bands(1), crs="EPSG:4326", transform=Affine(0.1, 0, 350, 0, -0.1, 3))
    flags = ("--bbox", "-9.3,-1,-6,5", "--set", "method=heat", "--json")
    assert cli("info", source, "--json").json["bounds"] == pytest.approx([350, -3, 357.2, 3])
    assert cli("plan", source, *flags).json["tile"] == [40, 33]
    assert cli("preview", source, tmp_path / "b.png", *flags).json["roi"] == [0, 7, 40, 33]
    assert "reaches beyond" in cli("run", source, tmp_path / "b.tif", *flags).err
    assert tifffile.imread(tmp_path / "b.tif").shape == (40, 33)
    assert "four numbers" in cli("plan", source, "--bbox", "1,2,3", status=2).err


@pytest.mark.parametrize(
    ("area", "message"),
    [
        ({"bbox": (15.1, 36.1, 15.2, 36.2)}, "covers 500000,3999400,500720,4000000.*not in degrees"),
        ({"bbox": (500_720, *BOX[1:2], 500_900, BOX[3])}, "lies outside"),
        ({"bbox": (499_000, *BOX[1:2], 500_000, BOX[3])}, "lies outside"),
        ({"bbox": BOX[::-1]}, "west less than east"),
        ({"bbox": (0, 0, 1, float("inf"))}, "must be west"),
        ({"bbox": "1,2,3,4"}, "four numbers"),
        ({"roi": (0, 0, 1.5, 2)}, "four whole numbers"),
        ({"roi": (0, 0, 9, 9), "bbox": BOX}, "exclude each other"),
    ],
)
def test_a_wrong_box_is_refused(area, message, tmp_path):
    with pytest.raises(ConfigError, match=message):
        run(write(tmp_path / "a.tif", bands(1)), tmp_path / "b.tif", **area)


def test_a_box_needs_a_map(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", bands(1)[0])
    with pytest.raises(ConfigError, match="not georeferenced"):
        run(tmp_path / "a.tif", tmp_path / "b.tif", bbox=BOX)
