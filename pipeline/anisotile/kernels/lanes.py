"""Lanes: a run of neighbouring pixels that compiled code treats as one number.

Arithmetic on lanes is that of each pixel alone, so the bits are the same on any CPU. Left to vectorise plain
loops, LLVM checks pointers for overlap on every row, adds scalar tails, and overlaps too few operations.
A plain number in an operation is converted to the lanes' type, so no constant can widen a float32 loop.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from anisotile.kernels.jit import inline, kernel

#: A cache line: two AVX registers, whose chains of operations overlap.
BYTES = 64
#: The lanes in a `load` and in a `load_wide` of float32. Those of float64 divide them.
WIDTH = BYTES // 4
WIDE = 2 * WIDTH

#: In annotations: lanes, or a single number where that works too.
Lanes = Any
#: In annotations: an array of floats whose last axis is contiguous.
Array = Any


#: numba's annotations for this count the typing context among the arguments of every call.
intrinsic: Any = extending.intrinsic


def lanes_kernel(function: Callable[..., Any]) -> Any:
    """An entry point that allocates nothing, so that taking a view of an array counts no references."""
    dispatcher = kernel(function)
    dispatcher.targetoptions["_nrt"] = False
    return dispatcher


def lanes_inline(function: Callable[..., Any]) -> Any:
    """A building block that only compiled code can call, so that it may take and return lanes."""
    dispatcher = inline(function)
    dispatcher.targetoptions.update(_nrt=False, no_cpython_wrapper=True)
    return dispatcher


def lanes_loop(function: Callable[..., Any]) -> Any:
    """The same for a whole loop, which LLVM need not inline."""
    dispatcher = lanes_inline(function)
    dispatcher.targetoptions["forceinline"] = False
    return dispatcher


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
    """The numba type of one lane, of what an array or pointer holds, or of a plain number."""
    return getattr(kind, "dtype", kind)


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


def _address(context: Any, builder: Any, kind: Any, line: Any, index: Any) -> Any:
    start = context.make_array(kind)(context, builder, line).data if isinstance(kind, types.Array) else line
    return builder.gep(start, [index])


def _loader(size: int) -> Any:
    @intrinsic
    def load(_typing: Any, line: Any, _index: Any) -> Any:
        """The lanes from `line[index]` on, of an array or a pointer. A negative index looks back."""
        kind = LanesType(line.dtype, 8 * size // line.dtype.bitwidth)

        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, line, *arguments)
            return builder.load(builder.bitcast(address, context.get_value_type(kind).as_pointer()), align=1)

        return kind(line, types.intp), generate

    return load


load = _loader(BYTES)
#: Twice as many lanes, for a loop that keeps few values alive.
load_wide = _loader(2 * BYTES)


@intrinsic
def store(_typing: Any, line: Any, _index: Any, lanes: Any) -> Any:
    """Write lanes from `line[index]` on."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        address = _address(context, builder, line, *arguments[:2])
        builder.store(arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=1)

    return types.void(line, types.intp, lanes), generate


@intrinsic
def copy(_typing: Any, target: Any, _to: Any, source: Any, _start: Any, _count: Any) -> Any:
    """`target[to : to + count] = source[start : start + count]`, as one unchecked `memcpy`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        to = _address(context, builder, target, *arguments[:2])
        start = _address(context, builder, source, *arguments[2:4])
        cgutils.raw_memcpy(builder, to, start, arguments[4], source.dtype.bitwidth // 8)

    return types.void(target, types.intp, source, types.intp, types.intp), generate


def _of_type(result: Any, fact: Callable[[Any], float]) -> Any:
    """A function that gives, as a constant, this fact about the floats in an array, a pointer or lanes."""

    @intrinsic
    def constant(_typing: Any, example: Any) -> Any:
        value = result.cast_python_value(fact(np.finfo(str(element_type(example))))).item()
        return result(example), lambda context, *_: context.get_constant(result, value)

    return constant


#: How many pixels one `load` takes.
lane_count = _of_type(types.intp, lambda info: 8 * BYTES // info.bits)
epsilon = _of_type(types.float64, lambda info: info.eps)
largest = _of_type(types.float64, lambda info: info.max)
smallest = _of_type(types.float64, lambda info: info.smallest_normal)
#: A number whose fourth power is still well short of overflow.
steepest = _of_type(types.float64, lambda info: math.ldexp(1, info.maxexp // 4 - 4))


@intrinsic
def where(_typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`numpy.where`, in the type of `chosen`, which is lanes or a plain number."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments[:2], converted(context, builder, arguments[2], otherwise, chosen))

    return chosen(condition, chosen, otherwise), generate


@intrinsic
def fixed(_typing: Any, line: Any, _index: Any) -> Any:
    """`line[index]`, which no store changes while the kernel runs, so that a loop need read it only once."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, line, *arguments))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    return line.dtype(line, types.intp), generate


def _define(function: Any, arity: int, emit: Callable[..., Any], *, compares: bool = False) -> None:
    """Teach numba `function` on lanes and numbers. `emit` takes the builder and the operands as vectors."""

    def lanes_among(*kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, LanesType)), None)

    def result(*kinds: Any) -> Any:
        kind = lanes_among(*kinds)
        return LanesType(types.boolean, kind.count) if kind and compares else kind

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(converted(context, builder, *p, lanes_among(*signature.args)) for p in pairs))

    # numba reads the typer's signature, so it cannot be variadic.
    typers: dict[int, Any] = {1: lambda a: result(a), 2: lambda a, b: result(a, b), 3: lambda a, b, c: result(a, b, c)}
    type_callable(function)(lambda _context: typers[arity])
    for operands in itertools.product((LanesType, types.Number), repeat=arity):
        if LanesType in operands:
            lower_builtin(function, *operands)(generate)


def _llvm(name: str) -> Callable[..., Any]:
    return lambda builder, *operands: call_llvm(builder, name, *operands)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _choice(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def fused(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a · b + c, rounded once."""


def lesser(a: Lanes, b: Lanes) -> Lanes:
    """The smaller of the two, and `b` if either is NaN."""


def greater(a: Lanes, b: Lanes) -> Lanes:
    """The larger of the two, and `b` if either is NaN."""


_define(operator.neg, 1, ir.IRBuilder.fneg)
_define(abs, 1, _llvm("fabs"))
_define(math.sqrt, 1, _llvm("sqrt"))
_define(operator.add, 2, ir.IRBuilder.fadd)
_define(operator.iadd, 2, ir.IRBuilder.fadd)
_define(operator.sub, 2, ir.IRBuilder.fsub)
_define(operator.mul, 2, ir.IRBuilder.fmul)
_define(operator.truediv, 2, ir.IRBuilder.fdiv)
_define(operator.lt, 2, _comparison("<"), compares=True)
_define(operator.gt, 2, _comparison(">"), compares=True)
_define(operator.eq, 2, _comparison("=="), compares=True)
_define(lesser, 2, _choice("<"))
_define(greater, 2, _choice(">"))
_define(fused, 3, _llvm("fma"))
