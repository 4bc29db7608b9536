"""Which variables of a Dataset are images, and which only describe or qualify them. For files and xarray alike."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from anisotile.images.cf.conventions import Attributes
from anisotile.images.cf.dimensions import axis_letter
from anisotile.images.meaning.flags import has_flag_attributes

K = TypeVar("K", bound=Hashable)
#: Attributes that name the variables which say where a variable's values lie.
PLACING = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
NORTH = re.compile(r"degrees?_?n(orth)?", re.IGNORECASE)
EAST = re.compile(r"degrees?_?e(ast)?", re.IGNORECASE)
_COORDINATE = re.compile(r"(nav_|x)?(lat|lon|long|latitude|longitude)(_rho|_[uvmt]|2d)?|.*_(bnds|bounds|vertices)")
_MASK = re.compile(r"(.*masks?|lsm)\d*")
_CODES = re.compile(r"(.*flags?|qa|qc|bqa|quality|scl|class(es|ification)?|labels?|landcover)\d*")


class VariableLike(Protocol):
    @property
    def dims(self) -> Sequence[Hashable]: ...
    @property
    def shape(self) -> Sequence[int]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    @property
    def attributes(self) -> Attributes: ...


def references(attributes: Attributes, keys: Sequence[str] = (*PLACING, "ancillary_variables")) -> list[str]:
    """The names of the variables that these attributes refer to."""
    found = []
    for key in keys:
        words = text.split() if isinstance(text := attributes.get(key), str) else []
        # In "crs: x y" each word is a variable, but in "area: cell_area" only the second.
        found += [word.rstrip(":") for word in words if key == "grid_mapping" or not word.endswith(":")]
    return found


def declares_flags(attributes: Attributes) -> bool:
    standard = str(attributes.get("standard_name"))
    flagged = standard.endswith(("_flag", "_mask")) or str(attributes.get("dtype")) == "bool"
    return flagged or has_flag_attributes(attributes)


def is_coordinate(name: str, attributes: Attributes) -> bool:
    units = str(attributes.get("units"))
    placed = attributes.get("standard_name") in ("latitude", "longitude", "time") or " since " in units
    return bool(placed or NORTH.fullmatch(units) or EAST.fullmatch(units) or _COORDINATE.fullmatch(name.lower()))


def roles(variables: Mapping[K, VariableLike], attributes: Attributes) -> dict[K, str]:
    """For each variable: `image`, `mask`, `coordinate`, `ancillary`, `table`, or `other` if it is no grid of numbers.

    `attributes` are the Dataset's own.
    """
    every = [attributes, *(variable.attributes for variable in variables.values())]
    placing, ancillary = (
        {name.rpartition("/")[2] for own in every for name in references(own, keys)}
        for keys in (PLACING, ["ancillary_variables"])
    )

    def role(name: str, variable: VariableLike) -> str:
        if len(variable.shape) < 2 or variable.dtype.kind not in "uif" or 0 in variable.shape:
            return "other"
        if name in placing or is_coordinate(name, variable.attributes):
            return "coordinate"
        if declares_flags(variable.attributes) or _named_as_codes(name, variable.dtype):
            return "mask"
        # Such as a spectrum for each date, or a profile on a grid of one cell.
        lengths = zip(variable.dims, variable.shape, strict=False)
        across = [n for dim, n in lengths if axis_letter(dim) in "ZYXQ" and n > 1]
        return "ancillary" if name in ancillary else "table" if variable.dims and len(across) < 2 else "image"

    found = {key: role(str(key).rpartition("/")[2], variable) for key, variable in variables.items()}
    if "image" not in found.values():
        return {key: "image" if own in ("table", "ancillary") else own for key, own in found.items()}
    return found


def _named_as_codes(name: str, dtype: np.dtype[Any]) -> bool:
    words = re.findall(r"[a-z]+\d*", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())
    # Masks are often stored as floats, but air_quality is a measurement.
    return any(_MASK.fullmatch(word) or (dtype.kind != "f" and _CODES.fullmatch(word)) for word in words)
