"""What an image says about itself beyond its pixels, in terms that every format shares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.georeference import Georeference

#: By OME-Zarr's name: the size in metres or seconds, then OME-XML's symbol, then other spellings.
LENGTHS: dict[str, tuple[Any, ...]] = {
    "picometer": (1e-12, "pm"),
    "angstrom": (1e-10, "Å", "\u212b", "a", "ångström"),
    "nanometer": (1e-9, "nm"),
    "micrometer": (1e-6, "µm", "\u03bcm", "um", "micron"),
    "millimeter": (1e-3, "mm"),
    "centimeter": (1e-2, "cm"),
    "inch": (0.0254, "in", "inches"),
    "foot": (0.3048, "ft", "feet"),
    "meter": (1.0, "m"),
    "kilometer": (1e3, "km"),
}
TIMES: dict[str, tuple[Any, ...]] = {
    "nanosecond": (1e-9, "ns"),
    "microsecond": (1e-6, "µs", "us", "usec"),
    "millisecond": (1e-3, "ms", "msec"),
    "second": (1.0, "s", "sec"),
    "minute": (60.0, "min"),
    "hour": (3600.0, "h", "hr"),
    "day": (86400.0, "d"),
}
UNITS = LENGTHS | TIMES
#: Channels along a dimension of one of these names are spectral bands.
BAND_DIMENSIONS = frozenset({"band", "bands", "wavelength"})
#: By the CF conventions, a variable with one of these attributes holds flags or classes.
FLAG_ATTRIBUTES = frozenset({"flag_values", "flag_masks", "flag_meanings"})


def unit_name(text: object) -> str | None:
    """The standard name of a unit however it is spelt. An unknown unit keeps its text."""
    word = str(text or "").strip()
    if word.lower() in ("", "pixel", "pixels", "px", "reference frame"):
        return None
    spelt_out = word.lower().replace("metre", "meter").removesuffix("s")
    for name, (_, *spellings) in UNITS.items():
        if word in spellings or word.lower() in spellings[1:] or spelt_out in (name, *spellings[1:]):
            return name
    return word


def unit_symbol(name: str | None) -> str | None:
    return UNITS[name][1] if name in UNITS else None


def convert(value: float, unit: str | None, to: str | None) -> float:
    """A quantity in another unit. It stays as it is if either is unknown."""
    if unit == to or unit not in UNITS or to not in UNITS:
        return value
    return float(f"{value * UNITS[unit][0] / UNITS[to][0]:.15g}")


def positive(value: Any) -> float | None:
    """The value as a size, or None if it cannot be one."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def held_value(value: float, dtype: np.dtype[Any]) -> float | None:
    """The pixel value that stands for `value` in this type, or None if no pixel could equal it."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            cast = float(dtype.type(value))
        return cast if math.isfinite(cast) else None
    limits = np.iinfo(dtype)
    return int(value) if limits.min <= value <= limits.max and value == int(value) else None


@dataclass(frozen=True)
class ChannelDisplay:
    """How one channel is named and displayed."""

    name: str | None = None
    #: As RRGGBB.
    colour: str | None = None
    #: The values displayed as black and as full colour.
    window: tuple[float, float] | None = None


@dataclass
class Metadata:
    """Calibration, display settings and georeferencing, which a reader fills in and a writer carries over."""

    #: The size of a pixel along those of Z, Y and X for which the file gives one, in `unit`.
    scale: dict[str, float] = field(default_factory=dict)
    #: The position of the first pixel, in `unit`, or in pixels where there is no scale.
    origin: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    time_step: float | None = None
    time_unit: str | None = None
    title: str | None = None
    #: The name of its file, without folder and suffix.
    file_stem: str = ""
    #: The objective's nominal magnification.
    magnification: float | None = None
    #: Empty, or one for each of the flattened channels.
    channels: tuple[ChannelDisplay, ...] = ()
    #: Whether the samples are red, green and blue; None if the format cannot say.
    rgb: bool | None = None
    #: Whether the file calls its channels spectral bands.
    bands: bool = False
    #: A display table of shape (3, values), in 16 bits.
    palette: NDArray[np.uint16] | None = None
    #: The declared nodata value as written, which may be NaN or lie outside the type.
    nodata: str | None = None
    #: As in `ImageInfo`.
    loose_nodata: bool = False
    other_nodata: tuple[float, ...] = ()
    valid_range: tuple[float, float] | None = None
    #: How many bits of each integer sample the file calls significant.
    bits: int | None = None
    #: The greatest value that the file says a sample can have, where it gives that and not a number of bits.
    max_value: int | None = None
    #: The flattened channels that the file itself declares to hold flags or classes.
    flags: frozenset[int] = frozenset()
    geo: Georeference | None = None
    icc: bytes | None = None
    #: The EXIF orientation, 1 to 8.
    orientation: int = 1
    has_pyramid: bool = False
    #: What only the same format can take back, by the format's name.
    native: dict[str, Any] = field(default_factory=dict)
    #: Words for whatever else the file holds, by a kind that a writer names in `keeps` if it can hold that.
    extras: dict[str, str] = field(default_factory=dict)
    #: The (y, x) of the first pixel in the image that `native` describes.
    corner: tuple[int, int] = (0, 0)

    @property
    def has_bands(self) -> bool:
        """Whether the channels are called bands, have wavelengths, or lie on a map."""
        items = self.geo.items if self.geo else ()
        named = any(item.get("name", "").lower() == "wavelength" for item, _ in items)
        return self.bands or named or bool(self.geo and self.geo.is_on_map)

    @property
    def scaling(self) -> dict[int, tuple[float, float]]:
        """By band, where one is declared: the (scale, offset) for which a stored value means value · scale + offset."""
        return {band: pair for band, pair in self.geo.scaling.items() if pair[0]} if self.geo else {}

    def set_scaling(self, pairs: Sequence[tuple[float, float]]) -> None:
        """Declare a (scale, offset) for each band. They are kept in `geo`, so set that first."""
        scaling = {
            band: (float(pair[0]), float(pair[1]))
            for band, pair in enumerate(pairs)
            if pair != (1, 0) and all(map(math.isfinite, pair))
        }
        if scaling or self.geo:
            self.geo = replace(self.geo or Georeference(), scaling=scaling)

    def cropped(self, y: int, x: int) -> "Metadata":
        """For the window that starts at this pixel."""
        if not (y or x):
            return self
        origin = dict(self.origin)
        for letter, start in (("Y", y), ("X", x)):
            origin[letter] = origin.get(letter, 0.0) + start * self.scale.get(letter, 1.0)
        return replace(self, origin=origin, corner=(y, x), geo=self.geo and self.geo.cropped(y, x))

    def set_lengths(self, sizes: dict[str, tuple[Any, str | None]]) -> None:
        """Take the pixel sizes from a (value, unit) for each letter, in the unit of X."""
        valid = {letter: (size, unit) for letter, (value, unit) in sizes.items() if (size := positive(value))}
        self.unit = next((valid[letter][1] for letter in "XYZ" if letter in valid), None)
        self.scale = {letter: convert(size, unit, self.unit) for letter, (size, unit) in valid.items()}
