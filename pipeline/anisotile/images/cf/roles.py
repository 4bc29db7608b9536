"""Which variables of a Dataset are images, and which only describe or qualify them. For files and xarray alike."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from anisotile.images.cf.conventions import Attributes, scaling
from anisotile.images.cf.dimensions import EAST, NORTH, axis_letter
from anisotile.images.meaning.flags import has_flag_attributes

K = TypeVar("K", bound=Hashable)
#: Attributes that name the variables which say where a variable's values lie.
PLACING = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
_COORDINATE = re.compile(r"(nav_|x)?(lat|lon|long|latitude|longitude)(_rho|_[uvmt]|2d)?|.*_(bnds|bounds|vertices)")
#: In a name whose words are joined by underscores. These mean codes in any type, since masking turns them to floats.
_ALWAYS_CODES = (
    r"[a-z]*masks?|lsm|bqa|scl|qa_pixel|pixel_(qa|reliability)|land_?cover(_type)?$|lulc|flags?$"
    r"|doy|day_of_(the_)?year|julian_day|burn_?date"
)
#: These do so only in integers: air_quality is a measurement.
_INTEGER_CODES = (
    r"[a-z]*flags?|qa|qc|quality|reliability|class(es|ification)?|labels?|land_?(cover|use)|categor(y|ies)|codes?|(ids?|date)$"
    r"|(lc|surface|cloud|soil|area|ice)_?type|status|(first|last)_day|(n|num|number)_?(of_)?obs(ervations)?"
)
#: What MODIS, WRF and others give as the unit of codes.
_CODE_UNITS = re.compile(
    r"rank|class( number)?|category|bit ?field|(concatenated )?flags?|(julian )?day of (the )?year"
)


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
        if declares_flags(variable.attributes) or _described_as_codes(name, variable):
            return "mask"
        # Such as a spectrum for each date, or a profile on a grid of one cell.
        lengths = zip(variable.dims, variable.shape, strict=False)
        across = [n for dim, n in lengths if axis_letter(dim) in "ZYXQ" and n > 1]
        return "ancillary" if name in ancillary else "table" if variable.dims and len(across) < 2 else "image"

    found = {key: role(str(key).rpartition("/")[2], variable) for key, variable in variables.items()}
    if "image" not in found.values():
        return {key: "image" if own in ("table", "ancillary") else own for key, own in found.items()}
    return found


def _described_as_codes(name: str, variable: VariableLike) -> bool:
    """Whether its name, its unit or the end of its description is that of flags, classes or dates."""
    own, whole = variable.attributes, variable.dtype.kind != "f"
    codes = f"{_ALWAYS_CODES}|{_INTEGER_CODES}" if whole else _ALWAYS_CODES
    if re.search(rf"(^|_)({codes})(_|$)", _words(name)) or _CODE_UNITS.fullmatch(str(own.get("units")).lower()):
        return True
    # A measurement's description may end in such a word too, but it has a unit or a scale.
    measured = not whole or scaling(own) != (1, 0) or str(own.get("units", "")).lower() not in ("", "1", "none")
    texts = (own.get(key) for key in ("long_name", "standard_name"))
    return not measured and any(
        isinstance(text, str) and re.search(rf"(^|_)({codes})$", _words(text)) for text in texts
    )


def _words(text: str) -> str:
    return "_".join(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text).lower()))
