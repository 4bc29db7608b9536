"""Finding, reading and writing slabs from compiled code, with no views and no checks."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.tuple import tuple_setitem

from anisotile.kernels.lanes import BYTES, LanesType, intrinsic

#: (parts, index, part): a copy of the tuple with one part replaced.
with_part: Any = tuple_setitem


@intrinsic
def plain(_typing: Any, constant: Any) -> Any:
    """A constant as an ordinary value. numba compiles a function anew for each bare constant it is given."""
    kind = types.unliteral(constant)
    return kind(kind), lambda _context, _builder, _signature, arguments: arguments[0]


@intrinsic
def at(_typing: Any, array: Any, *indices: Any) -> Any:
    """A pointer to `array[indices]`, unchecked. It compiles far faster than a view."""
    given = types.StarArgTuple((types.intp,) * len(indices))

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        parts = context.make_array(array)(context, builder, arguments[0])
        address = parts.data
        for axis, index in enumerate(cgutils.unpack_tuple(builder, arguments[1])):
            offset = builder.mul(index, builder.extract_value(parts.strides, axis))
            address = builder.gep(builder.bitcast(address, cgutils.voidptr_t), [offset])
        return builder.bitcast(address, parts.data.type)

    return types.CPointer(array.dtype)(array, given), generate


@intrinsic
def slot(_typing: Any, ring: Any, _time: Any) -> Any:
    """Where a ring, whose first axis counts slots, keeps what belongs to this time, which is not negative."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        parts = context.make_array(ring)(context, builder, arguments[0])
        return builder.urem(arguments[1], builder.extract_value(parts.shape, 0))

    return types.intp(ring, types.intp), generate


def _part_addresses(context: Any, builder: Any, arguments: Any, parts: Any) -> Iterator[Any]:
    (slabs, index, size, _), lanes = arguments, context.get_value_type(parts.dtype)
    for k in range(len(parts)):
        offset = builder.add(index, builder.mul(size, size.type(k)))
        yield builder.bitcast(builder.gep(slabs, [offset]), lanes.as_pointer())


@intrinsic(prefer_literal=True)
def load_parts(_typing: Any, slabs: Any, _index: Any, _size: Any, count: Any) -> Any:
    """A tuple of lanes, from the same place in a constant number of consecutive slabs of this size."""
    parts = types.UniTuple(LanesType(slabs.dtype, 8 * BYTES // slabs.dtype.bitwidth), count.literal_value)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        addresses = _part_addresses(context, builder, arguments, parts)
        return context.make_tuple(builder, parts, [builder.load(address, align=1) for address in addresses])

    return parts(slabs, types.intp, types.intp, count), generate


@intrinsic
def store_parts(_typing: Any, slabs: Any, _index: Any, _size: Any, parts: Any) -> Any:
    """The reverse of `load_parts`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        addresses = _part_addresses(context, builder, arguments, parts)
        for lanes, address in zip(cgutils.unpack_tuple(builder, arguments[3]), addresses, strict=True):
            builder.store(lanes, address, align=1)

    return types.void(slabs, types.intp, types.intp, parts), generate


@intrinsic
def prefetch(_typing: Any, line: Any, _index: Any) -> Any:
    """Start fetching `line[index]` from memory. Any address is safe."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])  # To read; into L2; data.

    return types.void(line, types.intp), generate
