"""Bare pointers, with no views and no checks.

Unlike an array view a pointer costs nothing to make, and a negative index just looks back.
"""

from typing import Any

from anisotile.kernels.simd.jit import intrinsic, ir, types

#: A C pointer, which compiled code indexes like a 1-D array, with no bounds.
Pointer = Any

_BYTES = ir.IntType(8).as_pointer()


def address_of(context: Any, builder: Any, kind: Any, line: Any, index: Any) -> Any:
    """Emit the address of `line[index]`, where `line` is an array or a pointer."""
    start = context.make_array(kind)(context, builder, line).data if isinstance(kind, types.Array) else line
    return builder.gep(start, [index])


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of the LLVM intrinsic with this full name and type of result."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.module.declare_intrinsic(name, fnty=signature), arguments)


@intrinsic
def first(_typing: Any, array: Any) -> Any:
    """A pointer to the first element. It does not keep the array alive."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def moved(_typing: Any, pointer: Any, elements: Any) -> Any:
    """The pointer that many elements further on."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]], inbounds=True)

    return pointer(pointer, types.intp), generate


@intrinsic
def at(_typing: Any, array: Any, *indices: Any) -> Any:
    """A pointer to `array[indices]`, unchecked. It compiles far faster than a view."""
    given = types.StarArgTuple((types.intp,) * len(indices))

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        parts = context.make_array(array)(context, builder, arguments[0])
        address = parts.data
        for axis in range(len(indices)):
            offset = builder.mul(builder.extract_value(arguments[1], axis), builder.extract_value(parts.strides, axis))
            address = builder.gep(builder.bitcast(address, _BYTES), [offset])
        return builder.bitcast(address, parts.data.type)

    return types.CPointer(array.dtype)(array, given), generate


@intrinsic
def slot(_typing: Any, ring: Any, _time: Any) -> Any:
    """The slot of a ring buffer that belongs to this time, which is not negative. The first axis counts slots."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        parts = context.make_array(ring)(context, builder, arguments[0])
        return builder.urem(arguments[1], builder.extract_value(parts.shape, 0))

    return types.intp(ring, types.intp), generate


@intrinsic
def fixed(_typing: Any, line: Any, _index: Any) -> Any:
    """`line[index]`, which no store changes while the kernel runs, so that a loop need read it only once."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        value = builder.load(address_of(context, builder, line, *arguments))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    return line.dtype(line, types.intp), generate


@intrinsic
def copy(_typing: Any, target: Any, _to: Any, source: Any, _start: Any, _count: Any) -> Any:
    """`target[to : to + count] = source[start : start + count]`, as one unchecked `memcpy`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        to = address_of(context, builder, target, *arguments[:2])
        start = address_of(context, builder, source, *arguments[2:4])
        size = builder.mul(arguments[4], arguments[4].type(source.dtype.bitwidth // 8))
        memcpy = builder.module.declare_intrinsic("llvm.memcpy", [_BYTES, _BYTES, size.type])
        builder.call(memcpy, [builder.bitcast(to, _BYTES), builder.bitcast(start, _BYTES), size, ir.IntType(1)(0)])

    return types.void(target, types.intp, source, types.intp, types.intp), generate


@intrinsic
def distance(_typing: Any, start: Any, end: Any) -> Any:
    """How many elements `end` lies beyond `start`, which may be in another array. Only `prefetch` may go there."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(types.intp)
        low, high = (builder.ptrtoint(pointer, kind) for pointer in arguments)
        return builder.sdiv(builder.sub(high, low), kind(start.dtype.bitwidth // 8))

    return types.intp(start, end), generate


def _prefetcher(locality: int) -> Any:
    @intrinsic
    def prefetch(_typing: Any, line: Any, _index: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
            address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), _BYTES)
            hints = map(ir.IntType(32), (0, locality, 1))  # To read; how near; data.
            call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, *hints)

        return types.void(line, types.intp), generate

    return prefetch


#: Start fetching `line[index]` into the second-level cache, or into the first. Any address is safe.
prefetch, prefetch_near = _prefetcher(2), _prefetcher(3)
