"""Between a variable's coordinates and grid mapping, and a `Georeference`."""

import json
import posixpath
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError
from anisotile.formats.base.extras import how_to_install, import_extra
from anisotile.formats.dataset.model import Dataset, Variable
from anisotile.formats.geotiff.crs import from_definition, to_wkt
from anisotile.images.cf import conventions
from anisotile.images.cf.dimensions import EAST, NORTH, STANDARD_NAMES
from anisotile.images.georeference import ControlPoint, Crs, Georeference
from anisotile.images.metadata import LENGTHS, Metadata, unit_name

MAX_COORDINATES = 10**7
#: What rioxarray and odc-geo call a grid mapping, which they find even if no attribute refers to it.
USUAL_MAPPINGS = ("spatial_ref", "crs")
#: Attributes of a variable itself that may hold its transform.
TRANSFORMS = ("transform", "spatial:transform", "proj:transform")
_OFFSETS = ("false_easting", "false_northing")
#: In metres. No projection's false origin is further off.
_FURTHEST_OFFSET = 7e7
_SURVEY_FOOT = 1200 / 3937


def unpacked(coordinate: Variable | None) -> NDArray[np.float64] | None:
    if coordinate is None or coordinate.dtype.kind not in "uif" or np.prod(coordinate.shape) > MAX_COORDINATES:
        return None
    scale, offset = conventions.scaling(coordinate.attributes)
    return coordinate.values().astype(np.float64) * scale + offset


def even_step(values: NDArray[np.float64] | None) -> float | None:
    """The difference between neighbouring coordinates, if it is always the same."""
    if values is None or len(values) < 2:
        return None
    step = float(values[-1] - values[0]) / (len(values) - 1)
    # float32 longitudes of a fine grid are off by a good part of a pixel.
    rounding = float(np.spacing(np.float32(np.abs(values).max()))) if (values == values.astype("f4")).all() else 0
    tolerance = max(0.01 * abs(step), min(rounding, 0.4 * abs(step)))
    error = np.abs(values - np.linspace(values[0], values[-1], len(values))).max()
    return step if step and error <= tolerance else None


def grid_mapping(dataset: Dataset, variable: Variable) -> Variable | None:
    """The one that goes with the variable's own dimensions. In "utm: x y wgs: lat lon", each lists its coordinates."""
    text = str(variable.attributes.get("grid_mapping", ""))
    names = [*text.split()[:1], *USUAL_MAPPINGS]
    if len(parts := re.split(r"(\S+?)\s*:", text)) > 1:
        listed = zip(parts[1::2], (map(posixpath.basename, part.split()) for part in parts[2::2]), strict=True)
        names = [name for name, coordinates in listed if set(coordinates) & set(variable.dims)]
    for name in names:
        if (found := dataset.find(name, variable)) and np.prod(found.shape) <= 1:
            return found
    return None


def is_on_map(across: Variable | None) -> bool:
    """Whether the coordinate of the columns is a longitude or an easting."""
    if across is None:
        return False
    own, units = across.attributes, across.attributes.get("units")
    named = across.name.lower() in ("lon", "longitude", "easting") or own.get("standard_name") in STANDARD_NAMES["X"]
    in_metres = own.get("axis") == "X" and unit_name(units) in (None, "meter", "kilometer")
    return bool(named or in_metres or EAST.fullmatch(str(units)))


def read_placement(dataset: Dataset, variable: Variable, y: int, x: int) -> Georeference:
    """The place of a variable whose rows and columns are these axes. Its CRS has only the stated definition."""
    mapping = grid_mapping(dataset, variable)
    stated = mapping.attributes if mapping else {}
    down, across = dataset.coordinate(variable, y), dataset.coordinate(variable, x)
    factors = [unit_factor(dataset, variable, axis) for axis in (x, y)]
    crs = _crs(_in_metres(stated, factors), variable.attributes, dataset.attributes())
    transform = _stated_transform(stated, variable.attributes)
    if down and across and (crs or transform or is_on_map(across)):
        transform = _fitted_transform(unpacked(across), unpacked(down), factors, transform)
        crs = crs and _crs_of_coordinates(crs, down, across)
    return Georeference(Crs(crs) if crs else None, transform, () if transform else _control_points(stated))


def _in_metres(mapping: dict[str, Any], factors: list[float]) -> dict[str, Any]:
    """CF gives the false origin in the unit of the coordinates, but some files give it in metres all the same."""
    found = zip(_OFFSETS, (conventions.numbers(mapping.get(key)) for key in _OFFSETS), factors, strict=True)
    offsets = {key: values[0] * factor for key, values, factor in found if values}
    return mapping | offsets if all(abs(offset) < _FURTHEST_OFFSET for offset in offsets.values()) else mapping


def _crs_of_coordinates(crs: str, down: Variable, across: Variable) -> str | None:
    """A grid mapping may describe other coordinates than these: a projected grid's latitudes, or the reverse."""
    rows, columns = unpacked(down), unpacked(across)
    if rows is None or columns is None:
        return crs
    could_be_degrees = np.abs(rows).max() <= 91 and np.abs(columns).max() <= 361
    north, east = (str(one.attributes.get("units")) for one in (down, across))
    if crs.startswith(("GEOGCS", "GEOGCRS")) and not could_be_degrees and _metres(east):
        return None
    if crs.startswith(("PROJCS", "PROJCRS")) and could_be_degrees and NORTH.fullmatch(north) and EAST.fullmatch(east):
        with suppress(ImportError, RuntimeError):
            import pyproj

            return base.to_wkt() if (base := pyproj.CRS(crs).geodetic_crs) else None
    return crs


def _crs(mapping: dict[str, Any], *others: dict[str, Any]) -> str | None:
    if "grid_mapping_name" in mapping and not _wkt(mapping):
        try:
            import pyproj

            return pyproj.CRS.from_cf({key: conventions.plain(value) for key, value in mapping.items()}).to_wkt()
        except (ImportError, KeyError, ValueError, TypeError, RuntimeError):
            # Whoever converts it finds it unknown, and says so.
            return str(mapping["grid_mapping_name"])
    return _wkt(mapping) or _named_crs(mapping, *others)


def _wkt(mapping: dict[str, Any]) -> str | None:
    texts = map(mapping.get, ("crs_wkt", "spatial_ref"))
    return next((text for text in texts if isinstance(text, str) and text.strip()), None)


def _named_crs(*attributes: dict[str, Any]) -> str | None:
    for own in attributes:
        gdal = own["_CRS"] if isinstance(own.get("_CRS"), dict) else {}
        for text in (gdal.get("wkt"), gdal.get("url"), *map(own.get, ("crs", "proj:code", "epsg_code", "proj4"))):
            if isinstance(text, str) and any(mark in text for mark in ":[="):
                return text
    return None


def _stated_transform(mapping: dict[str, Any], own: dict[str, Any]) -> tuple[float, ...] | None:
    value = mapping.get("GeoTransform")
    terms = conventions.numbers(value.split() if isinstance(value, str) else value)
    if len(terms) == 6:
        return tuple(float(terms[i]) for i in (1, 2, 0, 4, 5, 3))
    for key in TRANSFORMS:
        terms = conventions.numbers(own.get(key))
        # Microscopists have transforms too.
        if len(terms) in (6, 9) and (key != "transform" or _crs(mapping, own)):
            return tuple(map(float, terms[:6]))
    return None


def unit_factor(dataset: Dataset, variable: Variable, axis: int) -> float:
    """What takes an axis's coordinate to the unit of the CRS.

    Weather models give kilometres, and geostationary satellites scan angles, on a projection in metres.
    """
    coordinate, found = dataset.coordinate(variable, axis), grid_mapping(dataset, variable)
    units, mapping = str(coordinate and coordinate.attributes.get("units")), found.attributes if found else {}
    if units.startswith(("rad", "microrad")):
        height = conventions.numbers(mapping.get("perspective_point_height"))
        return height[0] * (1e-6 if units.startswith("micro") else 1) if height else 1
    metres = _metres(units) or 1
    if "grid_mapping_name" in mapping and not _wkt(mapping):
        return metres
    # A definition has its own unit, which may be feet, and programs write "m" beside it whatever that is.
    crs = _wkt(mapping) or _named_crs(mapping, variable.attributes, dataset.attributes())
    return metres if crs and metres >= 1000 and not re.search(r"kilomet|units=km", crs.lower()) else 1


def _metres(units: str) -> float | None:
    """The size of a unit of length, such as "km", "100 km" or "US_survey_foot"."""
    found = re.fullmatch(r"(\d+\.?\d*)?\s*(\w+)", units.strip())
    if not found:
        return None
    name = unit_name(found[2])
    size = _SURVEY_FOOT if found[2].lower().startswith("us_survey_f") else LENGTHS[name][0] if name in LENGTHS else 0
    return float(found[1] or 1) * size or None


def _fitted_transform(
    across: NDArray[np.float64] | None,
    down: NDArray[np.float64] | None,
    factors: list[float],
    stated: tuple[float, ...] | None,
) -> tuple[float, ...] | None:
    """The coordinates decide, since a stated transform outlasts cropping. Where it agrees, it has all the digits."""
    if across is None or down is None:
        return None
    if stated and (stated[1] or stated[3]):
        return stated
    fitted = []
    for values, factor, (size, start) in zip((across, down), factors, ((0, 2), (4, 5)), strict=True):
        centres = values * factor
        step = even_step(centres) if len(centres) > 1 else stated and stated[size]
        if not step:
            return None
        counts = np.arange(len(centres)) + 0.5
        if stated and np.abs(stated[start] + stated[size] * counts - centres).max() <= 0.001 * abs(step):
            fitted.append((stated[size], stated[start]))
        else:
            fitted.append((step, float(centres[0]) - step / 2))
    (a, c), (e, f) = fitted
    return a, 0.0, c, 0.0, e, f


def _control_points(mapping: dict[str, Any]) -> tuple[ControlPoint, ...]:
    """From the GeoJSON that rioxarray keeps."""
    if not (collection := mapping.get("gcps")):
        return ()
    features = (json.loads(collection) if isinstance(collection, str) else collection)["features"]
    places = (
        (one["properties"]["row"], one["properties"]["col"], *one["geometry"]["coordinates"], 0) for one in features
    )
    return tuple(ControlPoint(*(float(number or 0) for number in place[:5])) for place in places)


def set_georeference(meta: Metadata, place: Georeference) -> None:
    """Give `meta` the place, with what PROJ knows of its CRS. A CRS that cannot be interpreted is noted as lost."""
    crs = None
    try:
        crs = from_definition(place.crs.definition) if place.crs else None
    except InputError:
        meta.extras["crs"] = f"CRS (to keep it, {how_to_install('geo')})"
    except ValueError:
        meta.extras["crs"] = "CRS, which PROJ does not understand"
    if (place := replace(place, crs=crs)).is_on_map:
        meta.geo = place


def as_written(geo: Georeference, purpose: str) -> Georeference:
    """What a grid mapping can hold of a georeference, with the CRS as WKT."""
    wkt = to_wkt(geo, purpose)
    return Georeference(Crs(wkt) if wkt else None, geo.transform, geo.control_points)


def mapping_attributes(place: Georeference) -> dict[str, str]:
    """The transform and the control points, as GDAL and rioxarray keep them in a grid mapping."""
    if place.transform:
        return {"GeoTransform": " ".join(repr(float(place.transform[i])) for i in (2, 0, 1, 5, 3, 4))}
    features = [
        {
            "type": "Feature",
            "properties": {"id": str(number), "info": "", "row": row, "col": column},
            "geometry": {"type": "Point", "coordinates": list(position)},
        }
        for number, (row, column, *position) in enumerate(place.control_points, 1)
    ]
    return {"gcps": json.dumps({"type": "FeatureCollection", "features": features})} if features else {}


def placing_variables(place: Georeference, height: int, width: int, purpose: str) -> list[Variable]:
    """The grid mapping `spatial_ref` as rioxarray writes it, and `y` and `x` unless the grid is rotated."""
    mapping: dict[str, Any] = {}
    axes: dict[str, dict[str, Any]] = {"Y": {"axis": "Y"}, "X": {"axis": "X"}}
    if place.crs:
        crs = import_extra("pyproj", "geo", purpose).CRS(wkt := place.crs.definition)
        mapping = crs.to_cf() | {"crs_wkt": wkt, "spatial_ref": wkt}
        axes |= {axis["axis"]: axis for axis in crs.cs_to_cf() if axis.get("axis") in axes}
    coordinates = []
    if place.transform:
        a, b, c, d, e, f = place.transform
        for name, length, step, start in () if b or d else (("y", height, e, f), ("x", width, a, c)):
            centres = start + step * (np.arange(length) + 0.5)
            coordinates.append(Variable.of(name, (name,), centres, **axes[name.upper()]))
    return [*coordinates, Variable.of(USUAL_MAPPINGS[0], (), np.int32(0), **mapping, **mapping_attributes(place))]
