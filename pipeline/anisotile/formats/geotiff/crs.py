"""Between a `Crs` and GeoTIFF's keys.

A CRS with an EPSG code is converted directly. Only GDAL's GeoTIFF driver knows the keys of every projection, and it
has no interface but a file. So any other CRS goes through a file in memory.
"""

import io
import json
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import tifffile

from anisotile.formats.base.extras import import_rasterio
from anisotile.formats.base.tags import Tag, raw_text
from anisotile.images.georeference import Crs, Georeference

KEYS, KEY_DOUBLES, KEY_TEXT = KEY_TAGS = 34735, 34736, 34737
MODEL_KEY, PROJECTED, GEOGRAPHIC = 1024, 1, 2
RASTER_KEY, PIXEL_IS_AREA, PIXEL_IS_POINT = 1025, 1, 2
GEOGRAPHIC_CRS_KEY, PROJECTED_CRS_KEY, USER_DEFINED = 2048, 3072, 32767
ANGULAR_UNIT_KEY, DEGREE, LINEAR_UNIT_KEY = 2054, 9102, 3076
#: The codes of units by their length in metres, and our names for those codes.
_UNIT_CODES = {1.0: 9001, 0.3048: 9002, 0.3048006: 9003, 1000.0: 9036}
_UNIT_NAMES = {9001: "meter", 9002: "foot", 9003: "foot", 9036: "kilometer"}
#: The keys for the ellipsoid, which GDAL adds to EPSG:4326.
_WGS84_ELLIPSOID = {2057: 6378137.0, 2059: 298.257223563}


def read_tags(page: Any, codes: tuple[int, ...]) -> dict[int, Any]:
    """A list of numbers for each tag that the page has, or for text a string with a character for each byte."""
    found = (page.tags[code] for code in codes if code in page.tags)
    return {t.code: raw_text(t).decode("latin-1") if t.dtype == 2 else np.ravel(t.value).tolist() for t in found}


def for_tifffile(tags: dict[int, Any]) -> list[Tag]:
    return [
        (code, "s", 0, value.encode("latin-1"), True)
        if isinstance(value, str)
        else (code, "H" if code == KEYS else "d", len(value), tuple(value), True)
        for code, value in tags.items()
        if value
    ]


def numeric_keys(tags: dict[int, Any]) -> dict[int, Any]:
    """The value of each key that is not text. It is None where it is not one number."""
    directory, doubles = tags.get(KEYS, ()), dict(enumerate(tags.get(KEY_DOUBLES, ())))
    entries = (directory[i : i + 4] for i in range(4, len(directory) - 3, 4))
    return {
        key: int(value) if tag == 0 else doubles.get(value) if (tag, count) == (KEY_DOUBLES, 1) else None
        for key, tag, count, value in entries
        if tag != KEY_TEXT
    }


def from_keys(keys: dict[int, Any]) -> Crs | None:
    if not keys.keys() - {RASTER_KEY}:
        return None
    geographic = keys.get(MODEL_KEY) == GEOGRAPHIC
    code = keys.get(GEOGRAPHIC_CRS_KEY if geographic else PROJECTED_CRS_KEY)
    return Crs(None, None if code == USER_DEFINED else code, geographic, _UNIT_NAMES.get(keys.get(LINEAR_UNIT_KEY, 0)))


@lru_cache(16)
def from_definition(definition: str) -> Crs:
    """Raises a ValueError if PROJ does not understand it."""
    crs = _parsed(definition)
    facts = crs.to_dict(projjson=True)
    # A vertical CRS or a datum shift may be wrapped round the horizontal CRS.
    horizontal = facts["components"][0] if "components" in facts else facts.get("source_crs", facts)
    code = _stated_code(facts) if horizontal is facts else _parsed(json.dumps(horizontal)).to_epsg(100)
    # CF and PROJ strings give no code, but GDAL would recognise WGS 84 and its UTM zones.
    if code is None and (terms := crs.to_dict()).get("datum") == "WGS84":
        if terms.get("proj") == "utm" and terms.get("units") == "m":
            code = (32700 if terms.get("south") else 32600) + terms["zone"]
        elif terms.get("proj") == "longlat":
            code = 4326
    # The degrees round a rotated pole are not longitude and latitude.
    geographic = crs.is_geographic and horizontal["type"] != "DerivedGeographicCRS"
    return Crs(definition, code, geographic, _UNIT_NAMES.get(_linear_unit_code(crs)))


@lru_cache(16)
def to_key_tags(definition: str | None, pixel_is_point: bool) -> dict[int, Any]:
    """The tags that hold the keys of a CRS. There are none if GeoTIFF cannot express it."""
    keys = _keys_of_code(_parsed(definition)) if definition else {}
    if keys is not None:
        keys[RASTER_KEY] = PIXEL_IS_POINT if pixel_is_point else PIXEL_IS_AREA
        return {KEYS: [1, 1, 0, len(keys), *(n for key in sorted(keys) for n in (key, 0, 1, keys[key]))]}
    rasterio = import_rasterio("Writing a CRS")
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        with memory.open("GTiff", 1, 1, 1, _parsed(definition), rasterio.Affine.scale(2, -2), "uint8") as dataset:
            dataset.update_tags(AREA_OR_POINT="Point" if pixel_is_point else "Area")
        with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
            tags = read_tags(tiff.pages.first, KEY_TAGS)
    return tags if from_keys(numeric_keys(tags)) else {}


def fits_geotiff(crs: Crs | None) -> bool:
    return not (crs and crs.definition) or bool(to_key_tags(crs.definition, False))


def to_wkt(geo: Georeference, purpose: str) -> str | None:
    if geo.crs is None:
        return None
    rasterio = import_rasterio(purpose)
    if geo.crs.definition:
        return str(_parsed(geo.crs.definition).to_wkt())
    keys = {key: value for key, value in numeric_keys(geo.tags).items() if key != RASTER_KEY}
    with suppress(ValueError):
        crs = _parsed(f"EPSG:{geo.epsg}") if geo.epsg else None
        # Further keys may override the unit or the projection, or add a vertical CRS.
        if crs and keys.items() <= ((_keys_of_code(crs) or {}) | _WGS84_ELLIPSOID).items():
            return str(crs.to_wkt())
    stream, tags = io.BytesIO(), {code: geo.tags.get(code) for code in KEY_TAGS}
    tifffile.imwrite(stream, np.zeros((1, 1), np.uint8), extratags=for_tifffile(tags))
    with rasterio.MemoryFile(stream.getvalue()) as memory, memory.open() as dataset:
        return dataset.crs.to_wkt() if dataset.crs else None


def _parsed(definition: str | None) -> Any:
    rasterio = import_rasterio("Reading a CRS")
    # Outside an environment, GDAL prints its errors.
    with rasterio.Env():
        return rasterio.crs.CRS.from_user_input(definition)


def _linear_unit_code(crs: Any) -> int:
    """0 if it has none, or an uncommon one."""
    return 0 if crs.is_geographic else _UNIT_CODES.get(round(crs.units_factor[1], 7), 0)


def _stated_code(facts: dict[str, Any]) -> int | None:
    """The EPSG code in the PROJJSON of a CRS with two axes."""
    identifier, axes = facts.get("id", {}), facts.get("coordinate_system", {}).get("axis", ())
    return int(identifier["code"]) if identifier.get("authority") == "EPSG" and len(axes) == 2 else None


def _keys_of_code(crs: Any) -> dict[int, int] | None:
    """The keys of a CRS that its code and a common unit describe in full."""
    code, unit = _stated_code(crs.to_dict(projjson=True)), _linear_unit_code(crs)
    if not code or code >= USER_DEFINED or code != crs.to_epsg():
        return None
    if crs.is_projected and unit:
        return {
            MODEL_KEY: PROJECTED,
            PROJECTED_CRS_KEY: code,
            ANGULAR_UNIT_KEY: DEGREE,
            LINEAR_UNIT_KEY: unit,
        }
    if crs.is_geographic and crs.units_factor[0] == "degree":
        return {MODEL_KEY: GEOGRAPHIC, GEOGRAPHIC_CRS_KEY: code, ANGULAR_UNIT_KEY: DEGREE}
    return None
