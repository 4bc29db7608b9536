"""Amplitudes and decibels as intensities, and back. NaN stays NaN, and finite values stay finite."""

import numpy as np

from anisotile.kernels.arithmetic import exp2, like
from anisotile.kernels.guides import LN_2, Floats, floored_log
from anisotile.kernels.jit import kernel

_OCTAVES_PER_DB = 0.33219280948873625


@kernel
def _from_decibels(values: Floats, highest_octave: float) -> None:
    for i in range(len(values)):
        x = values[i]
        octave = min(x * like(x, _OCTAVES_PER_DB), like(x, highest_octave))
        values[i] = exp2(-octave, -1.0) if x == x else x


@kernel
def _to_decibels(values: Floats, floor: float) -> None:
    for i in range(len(values)):
        x = values[i]
        values[i] = floored_log(x, floor) * like(x, 1 / (LN_2 * _OCTAVES_PER_DB))


def to_intensity(values: Floats, scale: str) -> Floats:
    """A new array of intensities, from values on the scale `amplitude` or `db`."""
    info, result = np.finfo(values.dtype), np.array(values, order="C")
    if scale == "db":
        _from_decibels(result.reshape(-1), float(info.maxexp - 1))
    else:
        with np.errstate(over="ignore", under="ignore"):
            np.minimum(np.square(result, out=result), info.max, out=result)
    return result


def from_intensity(values: Floats, scale: str) -> Floats:
    """A new array of values on the scale `amplitude` or `db`. Negative intensities count as 0."""
    result = np.array(values, order="C")
    if scale == "db":
        _to_decibels(result.reshape(-1), float(np.finfo(values.dtype).smallest_normal))
    else:
        np.sqrt(np.maximum(result, 0, out=result), out=result)
    return result
