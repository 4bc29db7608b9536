"""Arithmetic that gives the same bits on every machine, and that LLVM can vectorise.

Every function takes plain numbers or lanes, and returns the type of its first argument: one float64 constant
in a float32 loop halves its speed.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

from anisotile.kernels.jit import inline
from anisotile.kernels.lanes import LanesType, call_llvm, converted, element_type, where

LOG2_E = 1.4426950408889634
_INLINED = {"jit_options": {"forceinline": True, "error_model": "numpy"}, "strict": False}
#: Polynomials for 2^x on ±½, highest power first: a minimax fit good to 10⁻⁷, and the Taylor series.
_EXP2_SINGLE = (0.00132647272, 0.00967151281, 0.0555073374, 0.240222421, 0.693146978, 1.0)
_EXP2_DOUBLE = tuple(math.prod([0.6931471805599453] * n) / math.factorial(n) for n in reversed(range(14)))


@intrinsic
def like(_typing: Any, example: Any, value: Any) -> Any:
    """`value` as a number of the type of `example`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return converted(context, builder, arguments[1], value, example)

    return example(example, value), generate


@intrinsic
def fma(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c, rounded once, in the type of `a`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return call_llvm(builder, "fma", *(converted(context, builder, *pair, a) for pair in pairs))

    return a(a, b, c), generate


@intrinsic
def _shift_into_exponent(_typing: Any, x: Any) -> Any:
    """The float whose exponent field is the low bits of `x`, and whose fraction is zero."""
    info = np.finfo(str(element_type(x)))

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        whole = ir.IntType(info.bits)
        whole = ir.VectorType(whole, x.count) if isinstance(x, LanesType) else whole
        shifted = builder.shl(builder.bitcast(arguments[0], whole), whole(info.nmant))
        return builder.bitcast(shifted, arguments[0].type)

    return x(x), generate


@inline
def polynomial(x: float, coefficients: tuple[float, ...], factor: float) -> float:
    """Horner's rule, highest power first. A `factor` that a loop does not change costs it nothing."""
    total = like(x, coefficients[0] * factor)
    for i in range(1, len(coefficients)):
        total = fma(total, x, coefficients[i] * factor)
    return total


def split_exp2(x: float, scale: float) -> tuple[float, float]:
    """For 2^(x · scale), with scale < 0: a fraction within ±½, and a power of two.

    The power is 0 where it would be subnormal.
    """
    raise NotImplementedError("only for compiled code")


def exp2_of_fraction(fraction: float, factor: float) -> float:
    """factor · 2^fraction."""
    raise NotImplementedError("only for compiled code")


@overload(split_exp2, **_INLINED)
def _split_exp2(x: Any, scale: Any) -> Any:
    info = np.finfo(str(element_type(x)))
    bias = info.maxexp - 1
    # Adding this rounds to a whole number and leaves the biased exponent in the low bits.
    rounder = math.ldexp(1.5, info.nmant) + bias

    def implementation(x: float, scale: float) -> tuple[float, float]:
        most = like(x, -bias / scale)
        x = where(x < most, x, most)
        shifted = fma(x, scale, rounder)
        return fma(x, scale, like(x, rounder) - shifted), _shift_into_exponent(shifted)

    return implementation


@overload(exp2_of_fraction, **_INLINED)
def _exp2_of_fraction(fraction: Any, factor: Any) -> Any:
    coefficients = _EXP2_SINGLE if element_type(fraction).bitwidth == 32 else _EXP2_DOUBLE
    return lambda fraction, factor: polynomial(fraction, coefficients, factor)


@inline
def exp2(x: float, scale: float) -> float:
    """2^(x · scale), for scale < 0 and a result short of overflow. It is 0 where it would be subnormal."""
    fraction, power = split_exp2(x, scale)
    return exp2_of_fraction(fraction, 1.0) * power
