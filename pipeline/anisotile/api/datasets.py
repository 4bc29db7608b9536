"""Diffuses the images of an xarray Dataset, and leaves its other variables as they are."""

from collections.abc import Callable
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from anisotile.config.schema import Config
from anisotile.errors import Error, InputError, notice
from anisotile.images.cf.roles import roles
from anisotile.images.series import ALL, SeriesList, few


def diffuse_dataset(dataset: Any, config: Config, diffuse: Callable[[Any], Any]) -> Any:
    """`diffuse` gives the result for one variable, as a DataArray."""
    variables = {
        # xarray moves some of the attributes that it has applied to the encoding.
        name: SimpleNamespace(dims=one.dims, shape=one.shape, dtype=_stored_type(one), attributes=_attributes(one))
        for name, one in dataset.variables.items()
    }
    # xarray knows best what is a coordinate.
    found = roles(variables, {"coordinates": " ".join(map(str, dataset.coords))})
    grids = [name for name in dataset.data_vars if found[name] != "other"]
    if config.image.series in (None, ALL):
        chosen = [name for name in grids if found[name] == "image"]
        if masks := [str(name) for name in grids if found[name] in ("mask", "ancillary")]:
            notice(
                "dataset-masks",
                f"These variables of the Dataset are masks, flags or ancillary, and stay as they are: {few(masks)}.",
            )
    else:
        numbers = SeriesList("the Dataset", list(map(str, grids))).numbers(config.image.series) if grids else []
        chosen = [grids[number] for number in numbers]
    if not chosen:
        raise InputError(
            "The Dataset has no image: that is a variable of numbers with two dimensions or more that is not a "
            "coordinate or a mask. To force a variable, give it alone."
        )
    result = dataset.copy(deep=False)
    for name in chosen:
        try:
            result[name] = diffuse(dataset[name]).variable
        except Error as error:
            raise type(error)(f"Variable {name}: {error}") from error
    return result


def _stored_type(variable: Any) -> np.dtype[Any]:
    """xarray turns integers into floats in order to mask them."""
    stored = variable.encoding.get("dtype", variable.dtype)
    return np.dtype(stored) if variable.dtype.kind == "f" else variable.dtype


def _attributes(variable: Any) -> dict[str, Any]:
    applied = {key: value for key, value in variable.encoding.items() if isinstance(value, str | Real)}
    return applied | variable.attrs
