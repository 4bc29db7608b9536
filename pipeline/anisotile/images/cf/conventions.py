"""What the attributes of the CF conventions say about a variable's values, as xarray and GDAL read them."""

import base64
import math
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from anisotile.images.base import ImageInfo
from anisotile.images.metadata import Metadata, held_value

Attributes = Mapping[str, Any]
LIMITS = ("valid_range", "valid_min", "valid_max")
#: Attributes that hold values of the variable's own type.
TYPED = ("_FillValue", "missing_value", *LIMITS, "flag_values", "flag_masks")
NODATA = ("_FillValue", "nodata", "missing_value")


def numbers(value: Any) -> list[float]:
    """The numbers in an attribute, which may be text, or a float as xarray stores it in zarr 3."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [number for item in value for number in numbers(item)]
    if isinstance(value, str):
        with suppress(ValueError, struct.error):
            if value.endswith("="):
                return list(struct.unpack("<d", base64.b64decode(value)))
            return [int(value) if value.lstrip("-").isdecimal() else float(value)]
    return [value] if isinstance(value, int | float) and not isinstance(value, bool) else []


def as_zarr3_fill(value: float, dtype: np.dtype[Any]) -> float | str:
    """The attribute `_FillValue` as xarray expects it in zarr 3."""
    return base64.b64encode(struct.pack("<d", value)).decode() if dtype.kind == "f" else int(value)


def meant_type(stored: np.dtype[Any], attributes: Attributes) -> np.dtype[Any]:
    """NetCDF 3 has no unsigned types, so `_Unsigned`, or a byte's valid range, says how to take an integer's bits."""
    kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    if kind is None and stored == np.int8 and (limits := _stated_range(attributes, stored)):
        low, high = limits
        # A range that is itself given in bytes has its upper end wrapped round, as in 0 to -2.
        kind = "u" if (127 < high <= 255 and not -math.inf < low < 0) or high < 0 <= low else None
    return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored.newbyteorder("=")


def meant_values(attributes: Attributes, key: str, stored: np.dtype[Any]) -> list[float]:
    """The numbers of an attribute, with those that are given in the stored type as the type that is meant has them."""
    return _reinterpreted(numbers(attributes.get(key)), stored, meant_type(stored, attributes))


def _reinterpreted(values: Sequence[float], stored: np.dtype[Any], meant: np.dtype[Any]) -> list[float]:
    if meant.kind == stored.kind:
        return list(values)
    return [n if held_value(n, stored) is None else stored.type(n).astype(meant).item() for n in values]


def nodata_values(attributes: Attributes, stored: np.dtype[Any]) -> list[float]:
    """The distinct values that mark a pixel as missing, `_FillValue` first. Those that no pixel can equal come last."""
    fill, nodata, missing = (meant_values(attributes, key, stored) for key in NODATA)
    meant = meant_type(stored, attributes)
    found = fill + ([] if any(map(math.isfinite, fill)) else nodata) + missing
    return sorted(dict.fromkeys(found), key=lambda value: held_value(value, meant) is None)


def held_values(values: Sequence[float], dtype: np.dtype[Any]) -> list[float]:
    """The distinct pixel values that stand for these, where there are any."""
    return list(dict.fromkeys(held for value in values if (held := held_value(value, dtype)) is not None))


def in_type(values: Sequence[float], dtype: np.dtype[Any]) -> Any:
    """One value or several as an attribute of this type. None if it cannot hold them."""
    if not values or (dtype.kind != "f" and any(held_value(value, dtype) is None for value in values)):
        return None
    with np.errstate(over="ignore"):
        return np.array(values, dtype)[0 if len(values) == 1 else slice(None)]


def retyped(attributes: Attributes, stored: np.dtype[Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    """The attributes of a variable whose values are converted to another type, without those that it cannot hold."""
    typed = {key: in_type(meant_values(attributes, key, stored), dtype) for key in TYPED if key in attributes}
    kept = {key: value for key, value in attributes.items() if key not in (*typed, "_Unsigned")}
    return kept | {key: value for key, value in typed.items() if value is not None}


def stored_as_floats(
    attributes: Attributes, encoding: Attributes, dtype: np.dtype[Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """xarray's attributes and encoding for a result. Packed as its input was, it could wrap round or become nodata."""
    if np.dtype(encoding.get("dtype", dtype)).kind == "f":
        return dict(attributes), dict(encoding)
    # The last two are zarr's codecs, which are made for one type.
    packing = "scale_factor", "add_offset", "_Unsigned", "rasterio_dtype", "serializer", "filters"
    own = {key: math.nan if key in NODATA else value for key, value in encoding.items() if key not in packing}
    # The limits of a packed variable are in the units of its integers.
    stale = LIMITS if scaling(encoding) != (1, 0) else ()
    return {key: value for key, value in attributes.items() if key not in stale}, own | {"dtype": dtype}


def valid_range(attributes: Attributes, stored: np.dtype[Any]) -> tuple[float, float] | None:
    """The least and the greatest stored value that is not missing. None if no value of the type lies outside."""
    if (limits := _stated_range(attributes, stored)) is None:
        return None
    meant = meant_type(stored, attributes)
    low, high = _reinterpreted(limits, stored, meant)
    least, most = (-math.inf, math.inf) if meant.kind == "f" else (np.iinfo(meant).min, np.iinfo(meant).max)
    low, high = max(low, least), min(high, most)
    if not low < high or (low, high) == (least, most):
        return None
    return (low, high) if meant.kind == "f" else (math.ceil(low), math.floor(high))


def _stated_range(attributes: Attributes, stored: np.dtype[Any]) -> tuple[float, float] | None:
    both, least, most = (numbers(attributes.get(key)) for key in LIMITS)
    limits = both if len(both) == 2 else least[:1] + most[:1]
    # Against the conventions, many files give the range of a packed variable after unpacking.
    unpacked = stored.kind != "f" and scaling(attributes) != (1, 0) and any(isinstance(n, float) for n in limits)
    if not limits or unpacked:
        return None
    low, high = both if len(both) == 2 else (*(least[:1] or [-math.inf]), *(most[:1] or [math.inf]))
    return low, high


def scaling(attributes: Attributes) -> tuple[float, float]:
    """The (scale, offset) for which a stored value means value · scale + offset."""
    scale, offset = numbers(attributes.get("scale_factor")), numbers(attributes.get("add_offset"))
    return scale[0] if scale else 1, offset[0] if offset else 0


def with_nodata(attributes: Attributes, info: ImageInfo, meta: Metadata) -> dict[str, Any]:
    """The attributes, with the nodata values of this image in place of any others."""
    own = {key: value for key, value in attributes.items() if key not in NODATA}
    text = (meta.nodata or "").lower()
    if info.nodata is not None:
        own["_FillValue"] = info.dtype.type(info.nodata)
    elif info.dtype.kind == "f" and ("nan" in text or "inf" in text):
        own["_FillValue"] = info.dtype.type(math.nan if "nan" in text else -math.inf if "-" in text else math.inf)
    if info.other_nodata:
        own["missing_value"] = in_type(info.other_nodata, info.dtype)
    # A program may look only for the attribute that the input had.
    return {key: own["_FillValue"] for key in NODATA if key in attributes and "_FillValue" in own} | own


def band_scalings(info: ImageInfo, meta: Metadata) -> list[tuple[float, float]]:
    declared = meta.scaling
    return [declared.get(band, (1.0, 0.0)) for band in range(max(info.channels, max(declared, default=0) + 1))]


def declaring(attributes: Attributes, info: ImageInfo, meta: Metadata) -> dict[str, Any]:
    """The attributes, with the image's nodata values, scale and offset."""
    own, pairs = with_nodata(attributes, info, meta), band_scalings(info, meta)
    if len(set(pairs)) > 1:
        # CF has one scale for a variable. These are rioxarray's.
        own = {key: value for key, value in own.items() if key not in ("scale_factor", "add_offset")}
        own["scales"], own["offsets"] = map(list, zip(*pairs, strict=True))
    elif pairs[0] != scaling(own):
        own["scale_factor"], own["add_offset"] = pairs[0]
    return own


def plain(value: Any) -> Any:
    """An attribute's value in the types of JSON."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.decode(errors="replace") if isinstance(value, bytes) else value
