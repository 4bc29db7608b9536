"""A variable as an image: its axes and metadata, from its attributes and the variables beside it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from anisotile.errors import InputError
from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.reader import Reader
from anisotile.formats.dataset import notes, placement
from anisotile.formats.dataset.model import Dataset, Variable
from anisotile.images.cf import conventions, roles
from anisotile.images.cf.dimensions import axes_of_dimensions, has_bands
from anisotile.images.limits import check_header
from anisotile.images.metadata import LENGTHS, TIMES, ChannelDisplay, Metadata, unit_name
from anisotile.images.series import few
from anisotile.storage.location import Location

#: Attributes that refer to other variables, or that a writer makes anew.
STALE = (
    *roles.PLACING,
    *("ancillary_variables", "_FillValue", "_Unsigned", "_CRS", "actual_range", *notes.OURS),
)
#: Attributes that GDAL's metadata has in another form.
_NOT_ITEMS = (*conventions.NODATA, "scale_factor", "add_offset", "scales", "offsets")
#: The coordinate that holds the names of the channels, where their own coordinate holds numbers.
CHANNEL_NAMES = "{}_name"
#: A TIFF holds no more bands.
_MOST_BANDS = 2**16 - 1


@dataclass(frozen=True)
class SourceVariable:
    """Which variable an image is, so that a writer can copy what belongs with it."""

    store: Location
    path: str
    #: The class that opens the store.
    dataset_class: Callable[[Location], Dataset]
    #: The nodata value that the reader found, by which a writer knows if the user gave another.
    nodata: str | None

    def open_dataset(self) -> Dataset:
        with reading(str(self.store)):
            return self.dataset_class(self.store)


def choose_variable(reader: Reader, dataset: Dataset, paths: list[str]) -> int:
    """The number of the chosen one of these variables. By default it is the first image, and never a mask."""
    variables = reader.once("variables", lambda: {variable.path: variable for variable in dataset.variables()})
    found = reader.once("roles", lambda: roles.roles(variables, dataset.attributes()))
    images = [number for number, path in enumerate(paths) if found.get(path, "image") == "image"]
    masks = [number for number, path in enumerate(paths) if found.get(path) == "mask"]
    if not paths or not (images or masks or isinstance(reader.request.series, int) or reader.request.series in paths):
        held = f"only {few(list(variables))}" if variables else "no variable"
        raise InputError(
            f"{reader.name} holds {held}, and no image. "
            "An image is a variable with two dimensions or more that is not a coordinate. Check the path."
        )
    # Our own output may hold copies of other images beside the one that it is about.
    made = [n for n, path in enumerate(paths) if path in variables and notes.RECORD in variables[path].attributes]
    details = [" × ".join(map(str, variables[path].shape)) if path in variables else "" for path in paths]
    usual = (masks if reader.request.as_mask else images) or images or masks or list(range(len(paths)))
    return reader.choose_series(paths, (made or usual)[0], details, frozenset(range(len(paths))) - {*usual, *made})


def variable_axes(dataset: Dataset, variable: Variable) -> str | None:
    """The axes by the dimensions' coordinates and names. None if neither tells."""
    if noted := notes.noted_axes(variable.attributes, variable.dims):
        return noted
    coordinates = (dataset.coordinate(variable, axis) for axis in range(len(variable.dims)))
    axes = axes_of_dimensions(variable.dims, coordinates=[one.attributes if one else {} for one in coordinates])
    return axes if axes and {"Y", "X"} <= set(axes) else None


def read_metadata(dataset: Dataset, variable: Variable, axes: str, meta: Metadata, turned: bool = False) -> None:
    """Fill in `meta`. `turned` says that the rows are read from the last to the first."""
    check_header(f"The array {variable.name}".strip(), variable.shape, axes)
    own = variable.attributes
    dtype = conventions.meant_type(variable.dtype, own)
    values = conventions.nodata_values(own, variable.dtype)
    meta.nodata = str(values[0]) if values else None
    meta.other_nodata = tuple(conventions.held_values(values, dtype)[1:])
    meta.bands = has_bands(variable.dims)
    channels = math.prod(n for n, letter in zip(variable.shape, axes, strict=True) if letter in "CS")
    if roles.declares_flags(own):
        meta.flags = frozenset(range(channels))

    place = placement.read_placement(dataset, variable, axes.index("Y"), axes.index("X"))
    if turned and place.transform:
        a, b, c, d, e, f = place.transform
        height = variable.shape[axes.index("Y")]
        place = replace(place, transform=(a, -b, c + b * height, d, -e, f + e * height))
    placement.set_georeference(meta, place)
    coordinates = {axis: found for axis in range(len(axes)) if (found := dataset.coordinate(variable, axis))}
    held = _read_steps(coordinates, axes, meta) | {axes.index(letter) for letter in "YX" if place.transform}
    held |= _read_channels(dataset, variable, axes, meta)

    meant = own if dtype.kind == variable.dtype.kind else conventions.retyped(own, variable.dtype, dtype)
    stale = (*STALE, *(placement.TRANSFORMS if place.transform else ()))
    kept = {key: conventions.plain(value) for key, value in meant.items() if key not in stale}
    meta.native["zarr"], meta.native["variable"] = kept, variable.name
    meta.native["date"] = _date_of(dataset, variable, axes)
    if meta.geo:
        held |= _read_items(dataset, variable, axes, meta)
    elif others := sorted(kept.keys() - _NOT_ITEMS):
        meta.extras["zarr"] = f"attributes ({few(others)})"
    _read_scaling(variable, axes, meta)
    lost = [found.name for axis, found in coordinates.items() if axis not in held]
    beside = (dataset.find(name, variable) for name in roles.references(own, ["coordinates"]))
    lost += [found.name for found in beside if found and len(found.shape) > 1]
    if lost:
        meta.extras["dataset"] = f"coordinates ({few(lost)})"


def _read_steps(coordinates: dict[int, Variable], axes: str, meta: Metadata) -> set[int]:
    """Set the pixel sizes and the time step, and return the axes that need no coordinate beside them."""
    sizes: dict[str, Any] = {}
    counting = set()
    for axis, coordinate in coordinates.items():
        letter, units = axes[axis], str(coordinate.attributes.get("units") or "")
        values, unit = placement.unpacked(coordinate), unit_name(units.partition(" since ")[0])
        step = placement.even_step(values)
        size = float(f"{abs(step):.7g}") if step else None
        if letter in "ZYX" and (unit in LENGTHS or (unit is None and coordinate.name.upper() == letter)):
            sizes[letter] = size, unit
        elif letter == "T" and size and unit in TIMES:
            meta.time_step, meta.time_unit = size, unit
        if values is not None and not units and step in (1, None) and values[0] in (0, 1) and (step or len(values) < 2):
            counting.add(axis)
    # Coordinates with no unit beside others that have one merely count.
    if {"Y", "X"} <= set(sizes):
        meta.set_lengths({a: pair for a, pair in sizes.items() if bool(pair[1]) == bool(sizes["X"][1])})
    return counting


def _read_channels(dataset: Dataset, variable: Variable, axes: str, meta: Metadata) -> set[int]:
    """Set the names of the channels, and return the axis whose coordinate gave them."""
    along = [axis for axis, letter in enumerate(axes) if letter in "CS"]
    if len(along) != 1 or not variable.dims:
        return set()
    dim, count = variable.dims[along[0]], variable.shape[along[0]]
    names = variable.attributes.get("long_name")
    for found in (dataset.find(name, variable) for name in (CHANNEL_NAMES.format(dim), dim)):
        if found and found.shape == (count,) and found.dtype.kind in "OUS":
            meta.channels = tuple(ChannelDisplay(str(name) or None) for name in conventions.plain(found.values()))
            return set(along)
    # rioxarray's place for the descriptions of bands.
    if isinstance(names, list) and len(names) == count:
        meta.channels = tuple(ChannelDisplay(str(name)) for name in names)
    return set()


def _band_axis(variable: Variable, axes: str) -> int | None:
    """The axis whose planes are the bands of a GeoTIFF, if one alone is longer than 1."""
    others = [axis for axis, letter in enumerate(axes) if letter not in "YX"]
    longer = [axis for axis in others if variable.shape[axis] > 1] or others[:1]
    return longer[0] if len(longer) == 1 and variable.shape[longer[0]] <= _MOST_BANDS else None


def _read_items(dataset: Dataset, variable: Variable, axes: str, meta: Metadata) -> set[int]:
    """Give GDAL's metadata the attributes, and each band its unit and label. Returns the axis of the labels."""
    assert meta.geo
    shared = {f"NC_GLOBAL#{key}": value for key, value in dataset.attributes().items() if key not in STALE}
    own = {key: value for key, value in meta.native["zarr"].items() if key not in _NOT_ITEMS}
    items = [({"name": key}, str(conventions.plain(value))) for key, value in (own | shared).items()]
    axis = _band_axis(variable, axes)
    coordinate = None if axis is None else dataset.coordinate(variable, axis)
    labels = [channel.name or "" for channel in meta.channels] or _dates(coordinate)
    positions = placement.unpacked(coordinate)
    for band in range(1 if axis is None else variable.shape[axis]):
        sample = {"sample": str(band)}
        if isinstance(own.get("units"), str):
            items.append(({"name": "UNITTYPE", **sample, "role": "unittype"}, own["units"]))
        if band < len(labels) and (label := labels[band]):
            items.append(({"name": "DESCRIPTION", **sample, "role": "description"}, label))
        if coordinate and positions is not None:
            items.append(({"name": f"NETCDF_DIM_{coordinate.name}", **sample}, f"{positions[band]:.15g}"))
    meta.geo = replace(meta.geo, items=tuple(items))
    return set() if axis is None else {axis}


def _dates(coordinate: Variable | None) -> list[str]:
    """In ISO 8601, if the coordinate holds dates."""
    values = placement.unpacked(coordinate)
    if coordinate and values is not None and " since " in (units := str(coordinate.attributes.get("units"))):
        with suppress(ImportError, ValueError, OverflowError, TypeError, AttributeError):
            import cftime

            if units.startswith("nanoseconds"):
                values, units = values / 1000, units.replace("nano", "micro", 1)
            dates = cftime.num2date(values, units, str(coordinate.attributes.get("calendar", "standard")))
            return [date.isoformat().removesuffix("T00:00:00") for date in np.ravel(dates)]
    return []


def _date_of(dataset: Dataset, variable: Variable, axes: str) -> tuple[str, str] | None:
    """The date of a variable that has just one, and its calendar. A stack of such files is labelled with them."""
    if "T" in axes:
        found = dataset.coordinate(variable, axes.index("T"))
    else:
        beside = (dataset.find(name, variable) for name in roles.references(variable.attributes, ["coordinates"]))
        found = next(
            (one for one in beside if one and not one.shape and " since " in str(one.attributes.get("units"))), None
        )
    dates = _dates(found) if found and math.prod(found.shape) == 1 else []
    return (dates[0], str(found.attributes.get("calendar", "standard"))) if found and dates else None


def _read_scaling(variable: Variable, axes: str, meta: Metadata) -> None:
    own, axis = variable.attributes, _band_axis(variable, axes)
    channels = math.prod(n for n, letter in zip(variable.shape, axes, strict=True) if letter in "CS")
    count = channels if axis is None else variable.shape[axis]
    pairs = [conventions.scaling(own)] * count
    # rioxarray's attributes for bands that differ.
    scales, offsets = (conventions.numbers(own.get(key)) for key in ("scales", "offsets"))
    if count in (len(scales), len(offsets)):
        scales = scales if len(scales) == count else [scale for scale, _ in pairs]
        pairs = list(zip(scales, offsets if len(offsets) == count else [offset for _, offset in pairs], strict=True))
    meta.set_scaling(pairs)
