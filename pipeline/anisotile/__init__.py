"""Exact, fast anisotropic-diffusion denoising for images too large for memory.

The names in ``__all__`` are the public API. Every submodule is internal.
"""

from typing import TYPE_CHECKING, Any

from anisotile.errors import Error
from anisotile.version import VERSION

if TYPE_CHECKING:
    from anisotile.api import denoise, diffuse, load_config, run, verify

__version__ = VERSION
__all__ = ["Error", "denoise", "diffuse", "load_config", "run", "verify"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `anisotile --help` does not wait for the array libraries.
    if name in __all__:
        from anisotile import api

        return getattr(api, name)
    raise AttributeError(f"module 'anisotile' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
