"""The axes that dimensions stand for, by their coordinates' attributes and their names. For files and arrays alike."""

import re
from collections.abc import Sequence

from anisotile.images.cf.conventions import Attributes
from anisotile.images.metadata import BAND_DIMENSIONS

NAMES = {
    "T": ("t", "time", "frame"),
    "C": ("c", "ch", "channel", "channels", "variable", *sorted(BAND_DIMENSIONS)),
    "S": ("s", "sample", "samples", "rgb", "color", "colour"),
    "Z": ("z", "depth"),
    "Y": ("y", "lat", "latitude", "row", "rows", "northing", "height"),
    "X": ("x", "lon", "longitude", "col", "column", "columns", "easting", "width"),
}
_LETTERS = {name: letter for letter, names in NAMES.items() for name in names}
NORTH = re.compile(r"degrees?_?n(orth)?", re.IGNORECASE)
EAST = re.compile(r"degrees?_?e(ast)?", re.IGNORECASE)
#: CF's standard names for the coordinates along each axis.
STANDARD_NAMES = {
    "T": ("time",),
    "Z": ("height", "altitude", "depth", "air_pressure", "model_level_number"),
    "Y": ("latitude", "grid_latitude", "projection_y_coordinate", "projection_y_angular_coordinate"),
    "X": ("longitude", "grid_longitude", "projection_x_coordinate", "projection_x_angular_coordinate"),
}


def axis_letter(name: object) -> str:
    """Q for a name that is not known."""
    return _LETTERS.get(str(name).lower(), "Q")


def declared_axis(coordinate: Attributes) -> str | None:
    """T, Z, Y or X, if a coordinate's attributes say which it is by the CF conventions."""
    axis, standard, units = (str(coordinate.get(key)) for key in ("axis", "standard_name", "units"))
    if axis.upper() in STANDARD_NAMES:
        return axis.upper()
    signs = {
        "T": " since " in units,
        "Z": str(coordinate.get("positive")).lower() in ("up", "down"),
        "Y": NORTH.fullmatch(units),
        "X": EAST.fullmatch(units),
    }
    return next((letter for letter, names in STANDARD_NAMES.items() if standard in names or signs[letter]), None)


def axes_of_dimensions(
    names: Sequence[object], channel_axis: int | None = None, coordinates: Sequence[Attributes] = ()
) -> str | None:
    """A letter for each dimension, or None if none is known.

    `coordinates` has the attributes of each dimension's coordinate, which come before its name. Unknown dimensions are
    independent planes or, failing others, Y and X. With too few of those to spare, the result lacks Y or X.
    """
    words, named = [str(name).lower() for name in names], [axis_letter(name) for name in names]
    declared = [declared_axis(one) for one in coordinates] or [None] * len(names)
    # Only its name makes a vertical axis Z, since the levels of a weather model lie too far apart to be mixed.
    letters = ["Q" if own == "Z" != name else own or name for own, name in zip(declared, named, strict=True)]
    if set(letters) <= {"Q"}:
        return None
    for axis, word in enumerate(words):
        # A height is above the ground, unless it comes with a width or just before X.
        if word == "height" and not (declared[axis] or "width" in words or letters[axis + 1 : axis + 2] == ["X"]):
            letters[axis] = "Q"
    for letter in NAMES:
        rivals = [axis for axis, other in enumerate(letters) if other == letter]
        if letter in "YX":
            rivals.sort(key=lambda axis: (not declared[axis], words[axis] == "height", -axis))
        else:
            rivals.sort(key=lambda axis: named[axis] != letter)
        for axis in rivals[1:]:
            letters[axis] = "Q"
    if len(letters) == 2:
        return "XY" if letters == ["X", "Y"] else "YX"
    for axis, letter in enumerate(letters):
        if channel_axis in (axis, axis - len(letters)) and letter not in "CS":
            letters[axis] = "S" if "C" in letters else "C"
    for letter in "XY":
        if letter not in letters and "Q" in letters:
            letters[len(letters) - 1 - letters[::-1].index("Q")] = letter
    return "".join(letters)


def has_bands(names: Sequence[object]) -> bool:
    """Whether the channels along these dimensions are spectral bands."""
    return any(str(name).lower() in BAND_DIMENSIONS for name in names)
