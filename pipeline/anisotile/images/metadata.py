"""What an image says about itself beyond its pixels, in terms that every format shares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import ImageInfo, Region
from anisotile.images.georeference import Georeference

T = TypeVar("T")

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


class Cut(NamedTuple):
    """The planes that are kept of an image: its axes but for Y, X and S, their lengths, and the part of each."""

    axes: str
    shape: tuple[int, ...]
    region: Region

    def start(self, letter: str) -> int:
        return int(self.region[self.axes.index(letter)].start) if letter in self.axes else 0

    def length(self, letter: str) -> int:
        """Before the cut."""
        return math.prod(n for n, own in zip(self.shape, self.axes, strict=True) if own == letter)

    def kept(self, items: Sequence[T]) -> list[T] | None:
        """From one item for each plane in the order of the axes. None if they are not as many."""
        if len(items) != math.prod(self.shape):
            return None
        return [items[i] for i in np.arange(len(items)).reshape(self.shape)[self.region].ravel().tolist()]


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
    #: The time of the first frame, in `time_unit`, or in frames where there is no step.
    time_origin: float = 0.0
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
    #: Which of that image's planes there are, unless all are.
    cut: Cut | None = None

    @property
    def has_moved(self) -> bool:
        """Whether places in the image that `native` describes, such as those of overlays, no longer hold."""
        return any(self.corner) or self.cut is not None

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

    def cropped(self, info: ImageInfo, region: Region) -> "Metadata":
        """A copy, for a region of the image."""
        meta, (y, x) = replace(self), (region[info.axes.index(letter)].start for letter in "YX")
        if y or x:
            meta = replace(meta._moved({"Y": y, "X": x}), corner=(y, x), geo=self.geo and self.geo.cropped(y, x))
        planes = [axis for axis, letter in enumerate(info.axes) if letter not in "YXS"]
        if all(region[axis] == info.whole[axis] for axis in planes):
            return meta
        axes, shape, kept = zip(*((info.axes[a], info.shape[a], region[a]) for a in planes), strict=True)
        cut = meta.cut = Cut("".join(axes), shape, kept)
        # A position in a unit cannot move by planes of unknown thickness.
        if cut.start("Z") and ("Z" in self.scale or not self.unit):
            meta = meta._moved({"Z": cut.start("Z")})
        meta.time_origin += cut.start("T") * (self.time_step or 1.0)
        parts = dict(zip(cut.axes, cut.region, strict=True))
        if "T" in parts:
            timed = self.native.keys() & {"dates", "time_names"}
            meta.native = self.native | {key: self.native[key][parts["T"]] for key in timed}
        if meta.geo and info.channels == 1 and meta.geo.described_bands > 1:
            meta.geo = meta.geo.of_bands(cut.kept(range(math.prod(cut.shape))) or [])
        elif meta.geo:
            meta.geo = meta.geo.of_planes(parts.get("T") or parts.get("Z") or slice(None))
        return meta

    def _moved(self, pixels: dict[str, int]) -> "Metadata":
        moved = {a: self.origin.get(a, 0.0) + count * self.scale.get(a, 1.0) for a, count in pixels.items()}
        return replace(self, origin=self.origin | moved)

    def set_lengths(self, sizes: dict[str, tuple[Any, str | None]]) -> None:
        """Take the pixel sizes from a (value, unit) for each letter, in the unit of X."""
        valid = {letter: (size, unit) for letter, (value, unit) in sizes.items() if (size := positive(value))}
        self.unit = next((valid[letter][1] for letter in "XYZ" if letter in valid), None)
        self.scale = {letter: convert(size, unit, self.unit) for letter, (size, unit) in valid.items()}
