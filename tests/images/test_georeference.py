"""The typed georeference agrees with GDAL, in reading and in writing."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

from anisotile.formats import geotiff
from anisotile.formats.geotiff import crs
from anisotile.images.georeference import Georeference
from tests.images.copying import noise, opened

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
NORTH_UP = rasterio.Affine(0.25, 0, 5, 0, -0.5, 50)
#: The EPSG code, whether it is geographic, and the unit.
SYSTEMS = {
    "EPSG:4326": (4326, True, None),
    "EPSG:32633": (32633, False, "meter"),
    "EPSG:2263": (2263, False, "foot"),
    "EPSG:7415": (28992, False, "meter"),
    "+proj=utm +zone=33 +south +datum=WGS84": (32733, False, "meter"),
    "ESRI:54008": (None, False, "meter"),
    "+proj=lcc +lat_1=30 +lat_2=60 +units=km +R=6371000": (None, False, "kilometer"),
}
POSITIONS = {
    "north up": {"transform": NORTH_UP},
    "rotated": {"transform": rasterio.Affine(3, 1, 5, 2, -3, 50)},
    "control points": {"gcps": [GroundControlPoint(r, c, 5 + c, 50 - r, 1) for r, c in ((0, 0), (0, 9), (9, 0))]},
}


def by_gdal(path, kind="Area", **place):
    with rasterio.open(path, "w", "GTiff", 12, 10, 1, dtype="uint16", **place) as dataset:
        dataset.write(noise((1, 10, 12), "uint16"))
        dataset.update_tags(AREA_OR_POINT=kind)
    return path


def by_us(path, geo):
    tifffile.imwrite(path, np.zeros((2, 2), "uint8"), extratags=geotiff.tags(geo))
    return path


@pytest.mark.parametrize("definition", SYSTEMS)
def test_a_crs_is_converted_as_gdal_converts_it(definition, tmp_path):
    found = crs.from_definition(definition)
    assert (found.epsg, found.geographic, found.unit) == SYSTEMS[definition]
    theirs = by_gdal(tmp_path / "a.tif", crs=definition, transform=NORTH_UP)
    ours = by_us(tmp_path / "b.tif", Georeference(found, tuple(NORTH_UP)[:6]))
    with rasterio.open(theirs) as expected, rasterio.open(ours) as dataset:
        assert (dataset.crs, dataset.transform) == (expected.crs, NORTH_UP)
        assert CRS.from_wkt(crs.to_wkt(opened(theirs).meta.geo, "This test")) == expected.crs


@pytest.mark.parametrize("code", [4326, 32633, 2263])
def test_a_crs_with_a_code_is_converted_without_a_file(code, tmp_path, monkeypatch):
    geo = opened(by_gdal(tmp_path / "a.tif", crs=code, transform=NORTH_UP)).meta.geo
    monkeypatch.delattr(rasterio, "MemoryFile")
    crs.to_key_tags.cache_clear()
    assert crs.from_keys(crs.numeric_keys(crs.to_key_tags(crs.to_wkt(geo, "This test"), False))) == geo.crs


@pytest.mark.parametrize("kind", ["Area", "Point"])
@pytest.mark.parametrize("position", POSITIONS)
@pytest.mark.parametrize("driver", ["GTiff", "VRT"])
def test_a_window_keeps_its_place(driver, position, kind, tmp_path):
    source = by_gdal(tmp_path / "a.tif", kind, crs=32633, **POSITIONS[position])
    if driver == "VRT":
        rasterio.shutil.copy(source, source := tmp_path / "a.vrt", driver="VRT")
    window = by_us(tmp_path / "b.tif", opened(source).meta.geo.cropped(2, 3))
    with rasterio.open(source) as whole, rasterio.open(window) as part:
        assert part.tags()["AREA_OR_POINT"] == kind
        assert [(p.row + 2, p.col + 3, p.x) for p in part.gcps[0]] == [(p.row, p.col, p.x) for p in whole.gcps[0]]
        assert whole.gcps[0] or part.transform == whole.transform * rasterio.Affine.translation(3, 2)


def test_raw_tags_pass_through():
    tags = {geotiff.PIXEL_SCALE: [2.0, -2.0, 0.5], geotiff.TIEPOINTS: [1.0, 1.0, 0.0, 10.0, 20.0, 7.0]}
    geo = geotiff.decode(tags)
    assert geotiff.encode(geo) == (tags, [])
    moved, _ = geotiff.encode(geo.cropped(1, 1))
    assert moved == {geotiff.PIXEL_SCALE: [2, 2, 0.5], geotiff.TIEPOINTS: [0, 0, 0, 10, 20, 7]}
