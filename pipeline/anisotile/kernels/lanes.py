"""Lanes: a run of neighbouring pixels that compiled code treats as one number.

Arithmetic on lanes is that of each pixel alone, so the bits are the same on any CPU. Left to vectorise plain
loops, LLVM checks pointers for overlap on every row, adds scalar tails, and keeps too few operations in flight.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

#: A cache line: two AVX registers, whose chains of operations overlap.
BYTES = int(__import__("os").environ.get("LB", 64))

#: In annotations: lanes, or a single number where that works too.
Lanes = Any


class LanesType(types.Type):
    """Lanes of floats, or of the truth values that comparing them gives."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"{dtype}x{count}")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def element_type(kind: Any) -> Any:
    """The numba type of one lane, or of a plain number."""
    return kind.dtype if isinstance(kind, LanesType) else kind


def converted(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """Emit a cast, which copies a plain number to every lane."""
    if isinstance(given, LanesType):
        return value
    value = context.cast(builder, value, given, element_type(wanted))
    if not isinstance(wanted, LanesType):
        return value
    blank, index = context.get_value_type(wanted)(ir.Undefined), ir.IntType(32)
    zeros = ir.VectorType(index, wanted.count)(None)
    return builder.shuffle_vector(builder.insert_element(blank, value, index(0)), blank, zeros)


def call_llvm(builder: Any, name: str, *arguments: Any) -> Any:
    """Emit a call of one of LLVM's floating-point functions."""
    kind = arguments[0].type
    suffix = f"v{kind.count}{kind.element.intrinsic_name}" if hasattr(kind, "count") else kind.intrinsic_name
    signature = ir.FunctionType(kind, [kind] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, arguments)


@intrinsic
def load(_typing: Any, pointer: Any, index: Any) -> Any:
    """The lanes that start at `pointer[index]`."""
    kind = LanesType(pointer.dtype, 8 * BYTES // pointer.dtype.bitwidth)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address = builder.gep(arguments[0], [arguments[1]])
        return builder.load(builder.bitcast(address, context.get_value_type(kind).as_pointer()), align=4)

    return kind(pointer, types.intp), generate


@intrinsic
def store(_typing: Any, pointer: Any, index: Any, lanes: Any) -> Any:
    """Write lanes from `pointer[index]` on."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        address = builder.gep(arguments[0], [arguments[1]])
        builder.store(arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=4)

    return types.void(pointer, types.intp, lanes), generate


@intrinsic
def lane_count(_typing: Any, pointer: Any) -> Any:
    """How many pixels one `load` from this pointer takes."""
    count = 8 * BYTES // pointer.dtype.bitwidth
    return types.intp(pointer), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def where(_typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`numpy.where`, in the type of `chosen`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments[:2], converted(context, builder, arguments[2], otherwise, chosen))

    return chosen(condition, chosen, otherwise), generate


def _define_unary(function: Callable[..., Any], emit: Callable[[Any, Any], Any]) -> None:
    type_callable(function)(lambda _: lambda x: x if isinstance(x, LanesType) else None)
    lower_builtin(function, LanesType)(lambda _context, builder, _signature, x: emit(builder, *x))


def _define_binary(function: Callable[..., Any], emit: Callable[..., Any], compares: bool = False) -> None:
    def lanes_among(*kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, LanesType)), None)

    def result_type(a: Any, b: Any) -> Any:
        kind = lanes_among(a, b)
        return LanesType(types.boolean, kind.count) if kind and compares else kind

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(converted(context, builder, *p, lanes_among(*signature.args)) for p in pairs))

    type_callable(function)(lambda _: result_type)
    for operands in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *operands)(generate)


def _define_comparison(function: Callable[..., Any], symbol: str) -> None:
    _define_binary(function, lambda builder, a, b: builder.fcmp_ordered(symbol, a, b), compares=True)


_define_unary(abs, lambda builder, x: call_llvm(builder, "fabs", x))
_define_unary(math.sqrt, lambda builder, x: call_llvm(builder, "sqrt", x))
_define_binary(operator.add, ir.IRBuilder.fadd)
_define_binary(operator.sub, ir.IRBuilder.fsub)
_define_binary(operator.mul, ir.IRBuilder.fmul)
_define_binary(operator.truediv, ir.IRBuilder.fdiv)
_define_comparison(operator.lt, "<")
_define_comparison(operator.gt, ">")
_define_comparison(operator.eq, "==")
