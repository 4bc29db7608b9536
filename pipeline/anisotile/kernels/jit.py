"""The one place that sets numba's options.

A variant of a kernel is a closure over constants and other compiled functions. Its name holds their hash.
"""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.extending import is_jitted

from anisotile.kernels.cache import KernelCache

# No fastmath: the vector body and scalar tail would round differently, and tiles would disagree.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on first use, and cache it on disk."""
    dispatcher = numba.njit(**_OPTIONS)(_named_by_variant(function))
    dispatcher._cache = KernelCache(function.__qualname__, _files(function))
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Compile a building block, which LLVM inlines into the kernels that call it."""
    return numba.njit(forceinline=True, **_OPTIONS)(_named_by_variant(function))


def _named_by_variant(function: Callable[..., Any]) -> Callable[..., Any]:
    # The name is also the symbol's. Variants compiled by different processes could otherwise share one.
    if function.__closure__:
        parts = [_describe(cell.cell_contents) for cell in function.__closure__]
        function.__qualname__ += "_" + hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
    return function


def _describe(value: Any) -> object:
    if is_jitted(value):
        return value.py_func.__module__, value.py_func.__qualname__
    return value


def _files(function: Callable[..., Any]) -> Iterator[Path]:
    yield Path(function.__code__.co_filename)
    for cell in function.__closure__ or ():
        if is_jitted(cell.cell_contents):
            yield from _files(cell.cell_contents.py_func)
