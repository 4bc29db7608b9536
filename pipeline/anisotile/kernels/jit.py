"""The one place that sets numba's options."""

from collections.abc import Callable
from typing import Any

import numba

# No fastmath: the vector body and scalar tail would round differently, and tiles would disagree.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on first use, and cache it on disk."""
    return numba.njit(cache=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a building block, which LLVM inlines into the kernels that call it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
