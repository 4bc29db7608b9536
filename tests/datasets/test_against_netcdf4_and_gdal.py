"""Random NetCDF files, read by us, by netCDF4 and by GDAL.

The two do not always agree. netCDF4 knows every rule for missing values, and GDAL knows where a grid lies.
"""

import itertools
import warnings

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio

import anisotile
from tests.datasets.cases import HEAT
from tests.images.copying import copy, opened

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

SHAPE = (12, 14)
CLASSIC_TYPES = ("i1", "i2", "i4", "f4", "f8")
TYPES = [(kind, "NETCDF3_CLASSIC") for kind in CLASSIC_TYPES] + [
    (kind, "NETCDF4") for kind in (*CLASSIC_TYPES, "u1", "u2", "u4", "i8")
]
FILLS = ("none", "_FillValue", "missing_value", "both", "nan")
RANGES = ((), ("valid_range",), ("valid_min", "valid_max"), ("valid_min",), ("valid_max",))


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def write_values(path, kind, form, fill, rng):
    """Valid values of 40 to 60, among everything that might mark a missing one. Unsigned ones lie past the sign bit."""
    stored, limits = np.dtype(kind), pick(rng, RANGES)
    unsigned = kind in ("i1", "i2") and form != "NETCDF4" and fill in ("_FillValue", "both") and rng.random() < 0.5
    meant = np.dtype(f"u{stored.itemsize}") if unsigned else stored
    base = 2 ** (8 * stored.itemsize - 1) if unsigned else 0

    def held(numbers):
        return (np.array(numbers) + base).astype(meant).view(stored)

    attributes = {"_Unsigned": "true"} if unsigned else {}
    attributes |= {key: held({"valid_range": [30, 70], "valid_min": 30, "valid_max": 70}[key]) for key in limits}
    if fill in ("missing_value", "both"):
        attributes["missing_value"] = held(110)
    if stored.kind != "f" and rng.random() < 0.5:
        attributes |= {"scale_factor": pick(rng, (np.float32, np.float64))(0.25), "add_offset": np.float32(-3)}
    declared = np.nan if fill == "nan" else held(120)[()] if fill in ("_FillValue", "both") else None
    values = held(rng.integers(40, 61, SHAPE))
    marks = [held(110)] * ("missing_value" in attributes) + [np.nan] * (stored.kind == "f")
    marks += [held(5)] * bool({"valid_range", "valid_min"} & {*limits})
    marks += [held(100)] * bool({"valid_range", "valid_max"} & {*limits})
    for mark in marks:
        values[rng.random(SHAPE) < 0.05] = mark
    with netCDF4.Dataset(path, "w", format=form) as file:
        dims = [file.createDimension(name, n) for name, n in zip(("lat", "lon"), SHAPE, strict=True)]
        file.createVariable("lat", "f8", ("lat",))[:] = 50 - np.arange(SHAPE[0])
        file.createVariable("lon", "f8", ("lon",))[:] = np.arange(SHAPE[1])
        file["lat"].units, file["lon"].units = "degrees_north", "degrees_east"
        variable = file.createVariable("v", stored, dims, fill_value=declared)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        # The last rows are never written. Bytes have no default fill value to show that.
        rows = slice(None if declared is None and stored.itemsize == 1 else -2)
        variable[rows] = values[rows]
    return path


def in_netcdf4(path):
    """The unpacked values, with NaN for missing ones."""
    with netCDF4.Dataset(path) as file:
        variable = file["v"]
        if "_Unsigned" in variable.ncattrs():
            variable.set_auto_maskandscale(False)
            return in_twin(variable)
        return np.ma.filled(variable[:].astype(float), np.nan)


def in_twin(variable):
    """As netCDF4 reads the same bits and attributes under the unsigned type."""
    kind = np.dtype(f"u{variable.dtype.itemsize}")
    own = {key: np.asarray(variable.getncattr(key)) for key in variable.ncattrs() if key != "_Unsigned"}
    own = {key: value.view(kind) if value.dtype == variable.dtype else value for key, value in own.items()}
    with netCDF4.Dataset("twin", "w", diskless=True) as file:
        dims = [file.createDimension(f"d{axis}", n) for axis, n in enumerate(variable.shape)]
        twin = file.createVariable("v", kind, dims, fill_value=own.pop("_FillValue"))
        twin[:] = variable[:].view(kind)
        twin.setncatts(own)
        return np.ma.filled(twin[:].astype(float), np.nan)


def in_gdal(path):
    with rasterio.open(path) as file:
        return file.read(1, masked=True).astype(float).filled(np.nan) * file.scales[0] + file.offsets[0]


@pytest.mark.parametrize(
    ("seed", "kind", "form", "fill"),
    [
        (seed, kind, form, fill)
        for seed, ((kind, form), fill) in enumerate(itertools.product(TYPES, FILLS))
        if fill != "nan" or kind[0] == "f"
    ],
)
def test_values_and_missing_values(seed, kind, form, fill, tmp_path):
    path = write_values(tmp_path / "in.nc", kind, form, fill, np.random.default_rng(seed))
    expected, gdals = in_netcdf4(path), in_gdal(path)
    missing = np.isnan(expected)
    # GDAL has one nodata value, and overlooks some that netCDF4 masks.
    assert not np.isnan(gdals[~missing]).any()
    np.testing.assert_array_equal(in_gdal(copy(path, tmp_path / "copy.tif")), np.where(missing, np.nan, gdals))
    np.testing.assert_array_equal(in_gdal(tmp_path / "copy.tif"), expected)

    anisotile.run(path, tmp_path / "out.nc", HEAT)
    result = in_netcdf4(tmp_path / "out.nc")
    np.testing.assert_array_equal(np.isnan(result), missing)
    assert np.nanmin(expected) <= np.nanmin(result) < np.nanmax(result) <= np.nanmax(expected)
    assert np.nanstd(result) < 0.7 * np.nanstd(expected)
    assert np.isnan(in_gdal(tmp_path / "out.nc"))[np.isnan(gdals)].all()


#: Each CRS with a place in it, as longitude and latitude.
PLACES = {
    "EPSG:4326": (12, 48),
    "EPSG:32632": (10, 49),
    "EPSG:32755": (146, -37),
    "EPSG:3035": (20, 60),
    "EPSG:2154": (2, 47),
    "EPSG:5070": (-100, 38),
    "EPSG:3413": (-40, 75),
}
NAMES = (("y", "x"), ("yc", "xc"), ("j", "i"), ("northing", "easting"), ("south_north", "west_east"))
OUTER = {
    "time": {"units": "days since 2020-01-01"},
    "valid": {"axis": "T"},
    "height": {"units": "m", "positive": "up"},
    "level": {"axis": "Z"},
}


def write_grid(path, code, rng):
    """Its values number its cells. Returns their longitudes and latitudes, the axes, and whether GDAL can place it."""
    crs, geographic = pyproj.CRS(code), code == "EPSG:4326"
    mapping = crs.to_cf()
    if rng.random() < 0.6:
        # The parameters alone, as models write them.
        mapping = {key: value for key, value in mapping.items() if key != "crs_wkt"}
    unit, size = ("degrees", 1) if geographic else pick(rng, (("m", 1), ("km", 1000)))
    if "crs_wkt" not in mapping:
        mapping |= {key: mapping[key] / size for key in ("false_easting", "false_northing") if key in mapping}
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    start, step = to_degrees.transform(*PLACES[code], direction="INVERSE"), 0.1 if geographic else 5000
    names = dict(zip("YX", pick(rng, NAMES), strict=True))
    centres = {
        "X": start[0] + step * np.arange(SHAPE[1]),
        "Y": start[1] + step * pick(rng, (-1, 1)) * np.arange(SHAPE[0]),
    }
    outer = list(rng.permutation(list(OUTER))[: rng.integers(2)])
    order = pick(rng, ("YX", "YX", "XY"))
    with netCDF4.Dataset(path, "w") as file:
        for name in outer:
            file.createVariable(name, "f8", [file.createDimension(name, 1)]).setncatts(OUTER[name])
            file[name][:] = 2
        for letter, name in names.items():
            coordinate = file.createVariable(name, "f8", [file.createDimension(name, len(centres[letter]))])
            coordinate[:] = centres[letter] / size
            if geographic:
                coordinate.units = {"Y": "degrees_north", "X": "degrees_east"}[letter]
            else:
                coordinate.setncatts({"units": unit, "standard_name": f"projection_{letter.lower()}_coordinate"})
        file.createVariable("mapping", "i4").setncatts(mapping)
        file.createVariable("other", "i4").grid_mapping_name = "latitude_longitude"
        variable = file.createVariable("v", "i2", [*outer, *(names[letter] for letter in order)])
        cells = np.arange(np.prod(SHAPE)).reshape(SHAPE)
        variable[:] = cells if order == "YX" else cells.T
        own = f"mapping: {names['X']} {names['Y']}"
        variable.grid_mapping = pick(rng, ("mapping", "mapping", own, f"other: a b {own}", f"{own} other: a b"))
        # Against CF, GDAL takes a false origin for metres whatever the coordinates' unit.
        plain = order == "YX" and variable.grid_mapping == "mapping" and size == 1
    places = np.reshape(to_degrees.transform(*np.meshgrid(centres["X"], centres["Y"])), (2, -1))
    return places, "".join("Q" if name in ("height", "level") else "T" for name in outer) + order, plain


def places_in_gdal(path):
    """The longitude and latitude of each cell, in the order of their numbers."""
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        rows, columns = np.unravel_index(file.read(1).argsort(None), file.shape)
        to_degrees = pyproj.Transformer.from_crs(file.crs.to_wkt(), 4326, always_xy=True)
        return to_degrees.transform(*file.xy(rows, columns))


@pytest.mark.parametrize("seed", range(4 * len(PLACES)))
def test_dimensions_and_grid_mappings(seed, tmp_path):
    path = tmp_path / "in.nc"
    places, axes, gdal_knows = write_grid(path, list(PLACES)[seed % len(PLACES)], np.random.default_rng(seed))
    assert opened(path).info.axes == axes
    # To about 10 m, a five-hundredth of a cell.
    np.testing.assert_allclose(places_in_gdal(copy(path, tmp_path / "out.tif")), places, atol=1e-4)
    if gdal_knows:
        np.testing.assert_allclose(places_in_gdal(path), places, atol=1e-4)
        np.testing.assert_allclose(places_in_gdal(copy(path, tmp_path / "out.nc")), places, atol=1e-4)
