"""Rounds and saturates working floats to the output's type, keeping valid pixels apart from nodata."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError
from anisotile.formats.base.writer import no_place_for_nan
from anisotile.images.base import ImageInfo
from anisotile.images.cf.conventions import held_values
from anisotile.images.grid import contiguous_parts
from anisotile.images.metadata import held_value
from anisotile.images.nodata import beside_nodata, is_nodata

#: So many values are rounded at a time, which keeps the intermediate ones in the cache.
_PART_VALUES = 2**17


@dataclass(frozen=True)
class Encoding:
    """The type of a result, and the values that mean nodata in it."""

    dtype: np.dtype[Any]
    nodata: float | None = None
    #: As in `ImageInfo`.
    other_nodata: tuple[float, ...] = ()
    valid_range: tuple[float, float] | None = None
    loose_nodata: bool = False

    @classmethod
    def of(cls, info: ImageInfo, dtype: np.dtype[Any]) -> "Encoding":
        """With those of an image's nodata values that this type holds."""
        nodata = None if info.nodata is None else held_value(info.nodata, dtype)
        return cls(dtype, nodata, tuple(held_values(info.other_nodata, dtype)), info.valid_range, info.loose_nodata)

    def store(self, values: NDArray[Any], out: NDArray[Any]) -> None:
        """Round and saturate valid pixels into `out`, which may be `values`. None becomes nodata."""
        taken = [self.dtype.type(value) for value in (self.nodata, *self.other_nodata) if value is not None]
        if out is values and not taken and not self.valid_range:
            return
        for part in contiguous_parts(values.shape, _PART_VALUES):
            exact, stored = values[part], out[part]
            if out is not values:
                saturate(exact, stored)
            if self.valid_range:
                saturate(np.clip(stored, float(self.valid_range[0]), float(self.valid_range[1])), stored)
            for nodata in taken:
                if (clash := is_nodata(stored, nodata, self.dtype, self.loose_nodata)).any():
                    below, above = (self._nearest_valid(nodata, taken, side) for side in (0, 1))
                    stored[clash] = np.where(exact[clash] < nodata, below, above)

    def _nearest_valid(self, nodata: Any, taken: list[Any], side: int) -> Any:
        """The nearest valid value below (0) or above (1). Where that side has none, the other side's."""
        least, most = self.valid_range or (-math.inf, math.inf)
        for own in (side, 1 - side):
            near = nodata
            for _ in taken:
                near = beside_nodata(near, self.dtype, self.loose_nodata)[own] if near in taken else near
            if near not in taken and least <= near <= most:
                return near
        return nodata

    def cap(self, out: NDArray[Any], ceiling: int, original: Callable[[], NDArray[Any]]) -> None:
        """Keep stored integers within the declared bit depth, but for those that were above it in the input."""
        highest = ceiling - (self.nodata == ceiling)
        if self.dtype.kind != "f" and int(out.max()) > ceiling:
            np.minimum(out, highest, out=out, where=original() <= ceiling)

    def copy(self, pixels: NDArray[Any], channel: int, source: ImageInfo) -> NDArray[Any]:
        """Alpha, or a band that is not denoised."""
        # The image's nodata value means nothing in alpha.
        out = (Encoding(self.dtype) if channel == source.alpha else self).carry(pixels, source)
        if channel in source.flags and out is not pixels and (lost := (out != pixels) & np.isfinite(pixels)).any():
            raise InputError(
                f"write.dtype is {self.dtype}, which cannot hold the code {pixels[lost][0]} in band {channel} of "
                f"{source.name}, a band of flags or classes. Choose a type that can."
            )
        return out

    def carry(self, pixels: NDArray[Any], source: ImageInfo) -> NDArray[Any]:
        """Input pixels that took no part, as nearly as they went in as this type allows."""
        # A format with one nodata value gets that for all the others.
        merged = (source.other_nodata or source.valid_range) and not (self.other_nodata or self.valid_range)
        merged = merged or (source.loose_nodata and not self.loose_nodata)
        if pixels.dtype == self.dtype and not (merged and self.nodata is not None):
            return pixels
        out = np.empty(pixels.shape, self.dtype)
        saturate(pixels, out)
        if pixels.dtype.kind == "f":
            odd = ~np.isfinite(pixels)
            if self.dtype.kind == "f":
                out[odd] = pixels[odd]
            elif self.nodata is not None:
                out[odd] = self.nodata
            elif odd.any():
                raise InputError(no_place_for_nan(source, self.dtype))
        if merged and self.nodata is not None:
            out[source.is_nodata(pixels)] = self.nodata
        elif source.nodata is not None and self.nodata is not None:
            out[is_nodata(pixels, source.nodata, source.dtype, source.loose_nodata)] = self.nodata
        return out


def saturate(values: NDArray[Any], out: NDArray[Any]) -> None:
    """Cast to the nearest finite value of the type, halves to even. NaN gives an arbitrary integer."""
    with np.errstate(invalid="ignore", over="ignore"):
        if np.can_cast(values.dtype, out.dtype):
            out[...] = values
        elif out.dtype.kind == "f":
            out[...] = values
            np.clip(out, np.finfo(out.dtype).min, np.finfo(out.dtype).max, out=out)
        elif values.dtype.kind != "f":
            have, limit = np.iinfo(values.dtype), np.iinfo(out.dtype)
            out[...] = np.clip(values, max(have.min, limit.min), min(have.max, limit.max))
        else:
            _round(values, out)


def _round(values: NDArray[Any], out: NDArray[Any]) -> None:
    limit = np.iinfo(out.dtype)
    if values.dtype == np.float32 and out.itemsize <= 2 and values.flags.c_contiguous and out.flags.c_contiguous:
        from anisotile.kernels.filters.rounding import round_and_saturate

        return round_and_saturate(values.reshape(-1), out.reshape(-1), np.float32(limit.min), np.float32(limit.max))
    exact = np.promote_types(values.dtype, np.float32 if out.itemsize <= 2 else np.float64)
    rounded = np.rint(values, dtype=exact)
    out[...] = np.clip(rounded, limit.min, limit.max, out=rounded)
    if out.itemsize == 8:
        # The largest 64-bit integer is not a float, and the float next to it wraps.
        out[rounded >= float(limit.max)] = limit.max
