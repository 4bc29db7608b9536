"""Changes of scale: amplitudes and decibels to intensities and back, and logarithms.

NaN stays NaN, and finite values stay finite.
"""

import numpy as np

from anisotile.kernels.simd.arithmetic import LN_2, LOG2_E, exp2, floored_log, like
from anisotile.kernels.simd.jit import kernel
from anisotile.kernels.simd.vectors import Array

#: By default, `log_transform` takes every value below this for this.
LOG_FLOOR = 1e-30
_OCTAVES_PER_DB = 0.33219280948873625


@kernel
def _from_decibels(values: Array, highest_octave: float) -> None:
    for i in range(len(values)):
        x = values[i]
        octave = min(x * like(x, _OCTAVES_PER_DB), like(x, highest_octave))
        values[i] = exp2(-octave, -1.0) if x == x else x


@kernel
def _to_decibels(values: Array, floor: float) -> None:
    for i in range(len(values)):
        x = values[i]
        values[i] = floored_log(x, floor) * like(x, 1 / (LN_2 * _OCTAVES_PER_DB))


@kernel
def _take_logs(values: Array, floor: float) -> None:
    for i in range(len(values)):
        values[i] = floored_log(values[i], floor)


@kernel
def _take_exponentials(values: Array, highest_octave: float) -> None:
    for i in range(len(values)):
        x = values[i]
        values[i] = exp2(-min(x * like(x, LOG2_E), like(x, highest_octave)), -1.0) if x == x else x


def exp_transform(values: Array) -> Array:
    """The exponential of C-contiguous values, in place."""
    _take_exponentials(values.reshape(-1), float(np.finfo(values.dtype).maxexp - 1))
    return values


def log_transform(values: Array, out: Array | None = None, floor: float = LOG_FLOOR) -> Array:
    """The logarithm, which stabilises the variance of speckle. `out` is C-contiguous, and may be `values`."""
    if out is None:
        out = np.array(values, order="C")
    elif out is not values:
        out[...] = values
    _take_logs(out.reshape(-1), floor)
    return out


def to_intensity(values: Array, scale: str) -> Array:
    """A new array of intensities, from values on the scale `amplitude` or `db`."""
    info, result = np.finfo(values.dtype), np.array(values, order="C")
    if scale == "db":
        _from_decibels(result.reshape(-1), float(info.maxexp - 1))
    else:
        with np.errstate(over="ignore", under="ignore"):
            np.minimum(np.square(result, out=result), info.max, out=result)
    return result


def from_intensity(values: Array, scale: str) -> Array:
    """A new array of values on the scale `amplitude` or `db`. Negative intensities count as 0."""
    result = np.array(values, order="C")
    if scale == "db":
        _to_decibels(result.reshape(-1), float(np.finfo(values.dtype).smallest_normal))
    else:
        np.sqrt(np.maximum(result, 0, out=result), out=result)
    return result
