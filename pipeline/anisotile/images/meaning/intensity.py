"""Complex radar values as their intensity."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def intensity_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.float32 if dtype.itemsize <= 8 else np.float64)


def intensity(values: NDArray[Any], nodata: float | None = None) -> NDArray[Any]:
    """The squared magnitude. A declared nodata value stays as it is."""
    with np.errstate(over="ignore", under="ignore"):
        result = np.square(values.real, dtype=np.float64)
        result += np.square(values.imag, dtype=np.float64)
        # GDAL compares only the real part, but many of a scene's whole numbers have a real part of 0.
        if nodata:
            result[values.real == nodata] = nodata
        return result.astype(intensity_dtype(values.dtype), copy=False)
