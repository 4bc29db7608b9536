"""Bare pointers. Unlike array views they cost nothing to make, and a negative index just looks back."""

from typing import Any

from numba import types
from numba.extending import intrinsic

#: A C pointer, which compiled code indexes like a 1-D array, with no bounds.
Pointer = Any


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
