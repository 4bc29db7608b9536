"""Arithmetic that gives the same bits on every machine, and that LLVM can vectorise.

Every function returns the type of its first argument: one float64 constant in a float32 loop halves its speed.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from anisotile.kernels.jit import inline


@intrinsic
def like(_typing: Any, example: Any, value: Any) -> Any:
    """`value` as a number of the type of `example`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[1], value, example)

    return example(example, value), generate


@intrinsic
def fma(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c, rounded once, in the type of `a`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return a(a, a, a), generate


@intrinsic
def _shift_into_exponent(_typing: Any, x: Any) -> Any:
    """The float whose exponent field is the low bits of `x`, and whose fraction is zero."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        whole = context.get_value_type(types.Integer.from_bitwidth(x.bitwidth))
        shifted = builder.shl(builder.bitcast(arguments[0], whole), whole(np.finfo(str(x)).nmant))
        return builder.bitcast(shifted, arguments[0].type)

    return x(x), generate


@inline
def polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Horner's rule, highest power first."""
    total = like(x, coefficients[0])
    for i in range(1, len(coefficients)):
        total = fma(total, x, coefficients[i])
    return total


def exp2(x: float) -> float:
    """2 to the power x, for x below the type's overflow. It is 0 where the result would be subnormal."""
    raise NotImplementedError("only for compiled code")


@overload(exp2, jit_options={"forceinline": True, "error_model": "numpy"}, strict=False)
def _exp2(x: Any) -> Any:
    info = np.finfo(str(x))
    degree = 6 if x.bitwidth == 32 else 13
    series = [1.0]
    for power in range(1, degree + 1):
        series.append(series[-1] * 0.6931471805599453 / power)
    coefficients = tuple(reversed(series))
    bias = info.maxexp - 1
    # Adding this rounds to a whole number and leaves the biased exponent in the low bits.
    rounder = math.ldexp(1.5, info.nmant) + bias

    def implementation(x: float) -> float:
        x = x if x > like(x, -bias) else like(x, -bias)
        shifted = x + like(x, rounder)
        fraction = x - (shifted - like(x, rounder))
        return polynomial(fraction, coefficients) * _shift_into_exponent(shifted)

    return implementation
