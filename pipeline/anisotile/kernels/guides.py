"""Guides: pointwise functions of an image that make its noise uniform."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import overload
from numpy.typing import NDArray

from anisotile.kernels.arithmetic import fma, like, polynomial
from anisotile.kernels.jit import kernel
from anisotile.kernels.lanes import Lanes, LanesType, element_type, intrinsic, lanes_inline, where

Floats = NDArray[np.floating[Any]]

#: Speckle's guide takes every value below this for this.
LOG_FLOOR = 1e-30
LN_2 = 0.6931471805599453


@intrinsic
def _split_exponent(_typing: Any, x: Any) -> Any:
    """(m, e) with x = m · 2^e and √½ ≤ m < √2, for a positive normal x."""
    info = np.finfo(str(element_type(x)))
    root_half = int(np.array(math.sqrt(0.5), info.dtype).view(f"i{info.bits // 8}"))

    def integers(bits: int) -> Any:
        return ir.VectorType(ir.IntType(bits), x.count) if isinstance(x, LanesType) else ir.IntType(bits)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, real = integers(info.bits), arguments[0].type
        raw = builder.bitcast(arguments[0], whole)
        exponent = builder.ashr(builder.sub(raw, whole(root_half)), whole(info.nmant))
        mantissa = builder.bitcast(builder.sub(raw, builder.shl(exponent, whole(info.nmant))), real)
        # AVX2 converts only 32-bit integers.
        power = builder.sitofp(builder.trunc(exponent, integers(32)), real)
        return context.make_tuple(builder, signature.return_type, (mantissa, power))

    return types.UniTuple(x, 2)(x), generate


def log(x: float) -> float:
    """The natural logarithm of a positive normal number, in its own type."""
    raise NotImplementedError("only for compiled code")


@overload(log, jit_options={"forceinline": True, "error_model": "numpy"}, strict=False)
def _log(x: Any) -> Any:
    # log m = 2 atanh(s) with s = (m − 1)/(m + 1), and |s| < 0.172.
    coefficients = tuple(2 / (2 * n + 1) for n in reversed(range(5 if element_type(x).bitwidth == 32 else 10)))

    def implementation(x: float) -> float:
        mantissa, exponent = _split_exponent(x)
        s = (mantissa - like(x, 1)) / (mantissa + like(x, 1))
        return fma(exponent, LN_2, s * polynomial(s * s, coefficients, 1.0))

    return implementation


@lanes_inline
def floored_log(x: Lanes, floor: float) -> Lanes:
    """log(max(x, floor)), and NaN for NaN."""
    return where(x == x, log(where(x > like(x, floor), x, floor)), x)


@kernel
def _take_logs(values: Floats) -> None:
    for i in range(len(values)):
        values[i] = floored_log(values[i], LOG_FLOOR)


def log_guide(values: Floats, out: Floats | None = None) -> Floats:
    """Speckle's guide, given the blurred image. NaN stays NaN. `out` is C-contiguous, and may be `values`."""
    if out is None:
        out = np.array(values, order="C")
    elif out is not values:
        out[...] = values
    _take_logs(out.reshape(-1))
    return out


def poisson_terms(gain: float, offset: float) -> tuple[float, float]:
    """(shift, factor), with which shot noise's guide is factor · √max(u + shift, 0)."""
    return 3 * gain / 8 + offset / gain, 2 / math.sqrt(gain)


def poisson_guide(values: Floats, gain: float, offset: float, out: Floats | None = None) -> Floats:
    """The guide, of σ 1, for noise of variance gain · mean + offset. NaN stays NaN. `out` may be `values`."""
    shift, factor = poisson_terms(gain, offset)
    with np.errstate(over="ignore"):
        guide = np.add(values, shift, out=out, dtype=values.dtype)
    np.clip(guide, 0, np.finfo(values.dtype).max, out=guide)
    np.sqrt(guide, out=guide)
    guide *= factor
    return guide
