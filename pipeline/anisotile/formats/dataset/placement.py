"""Between a variable's coordinates and grid mapping, and a `Georeference`."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError
from anisotile.formats.base.extras import how_to_install, import_extra
from anisotile.formats.dataset.model import Dataset, Variable
from anisotile.formats.geotiff.crs import from_definition, to_wkt
from anisotile.images.cf import conventions, roles
from anisotile.images.georeference import ControlPoint, Crs, Georeference
from anisotile.images.metadata import LENGTHS, Metadata, unit_name

MAX_COORDINATES = 10**7
#: What rioxarray and odc-geo call a grid mapping, which they find even if no attribute refers to it.
USUAL_MAPPINGS = ("spatial_ref", "crs")
#: Attributes of a variable itself that may hold its transform.
TRANSFORMS = ("transform", "spatial:transform", "proj:transform")
_MAP_AXES = ("projection_x_coordinate", "projection_x_angular_coordinate", "longitude", "grid_longitude")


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
    for name in (*roles.references(variable.attributes, ["grid_mapping"])[:1], *USUAL_MAPPINGS):
        if (found := dataset.find(name, variable)) and np.prod(found.shape) <= 1:
            return found
    return None


def is_on_map(across: Variable | None) -> bool:
    """Whether the coordinate of the columns is a longitude or an easting."""
    if across is None:
        return False
    own, units = across.attributes, across.attributes.get("units")
    named = across.name.lower() in ("lon", "longitude", "easting") or own.get("standard_name") in _MAP_AXES
    in_metres = own.get("axis") == "X" and unit_name(units) in (None, "meter", "kilometer")
    return bool(named or in_metres or roles.EAST.fullmatch(str(units)))


def read_placement(dataset: Dataset, variable: Variable, y: int, x: int) -> Georeference:
    """The place of a variable whose rows and columns are these axes. Its CRS has only the stated definition."""
    mapping = grid_mapping(dataset, variable)
    stated = mapping.attributes if mapping else {}
    crs = _crs(stated, variable.attributes, dataset.attributes())
    down, across = dataset.coordinate(variable, y), dataset.coordinate(variable, x)
    transform = _stated_transform(stated, variable.attributes)
    if down and across and (crs or transform or is_on_map(across)):
        factors = [_to_crs_unit(coordinate, stated, crs) for coordinate in (across, down)]
        transform = _fitted_transform(unpacked(across), unpacked(down), factors, transform)
    return Georeference(Crs(crs) if crs else None, transform, () if transform else _control_points(stated))


def _crs(mapping: dict[str, Any], *others: dict[str, Any]) -> str | None:
    for key in ("crs_wkt", "spatial_ref"):
        if isinstance(text := mapping.get(key), str) and text.strip():
            return text
    if "grid_mapping_name" in mapping:
        try:
            import pyproj

            return pyproj.CRS.from_cf({key: conventions.plain(value) for key, value in mapping.items()}).to_wkt()
        except (ImportError, KeyError, ValueError, TypeError, RuntimeError):
            # Whoever converts it finds it unknown, and says so.
            return str(mapping["grid_mapping_name"])
    for own in (mapping, *others):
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


def _to_crs_unit(coordinate: Variable, mapping: dict[str, Any], crs: str | None) -> float:
    """Weather models give kilometres, and geostationary satellites scan angles, on a projection in metres."""
    units = coordinate.attributes.get("units")
    if str(units).startswith(("rad", "microrad")):
        height = conventions.numbers(mapping.get("perspective_point_height"))
        return height[0] * (1e-6 if str(units).startswith("micro") else 1) if height else 1
    return LENGTHS["kilometer"][0] if crs and unit_name(units) == "kilometer" and "kilomet" not in crs.lower() else 1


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
