"""The Gaussians inside methods. Planning needs their size without loading numba."""

import functools
import math
from decimal import Context, Decimal, localcontext
from typing import Annotated

from pydantic import Field

from anisotile.methods.base import Floats, Grid

#: The σ of a blur, in pixels of the finest axis.
Sigma = Annotated[float, Field(ge=0, le=100)]


def blur_sigmas(sigma: float, grid: Grid) -> tuple[float, ...]:
    """A σ in pixels of the finest axis, in the pixels of each axis."""
    return tuple(sigma * (min(grid.spacing) / h) for h in grid.spacing)


def blur_radii(sigma: float, grid: Grid) -> tuple[int, ...]:
    """Where the Gaussian is cut along each axis: at ceil(2.5 σ)."""
    # Rounding keeps an error in the last bit of the spacing from adding a tap.
    return tuple(math.ceil(round(2.5 * own, 9)) for own in blur_sigmas(sigma, grid))


def blur_taps(sigma: float, grid: Grid) -> tuple[tuple[float, ...], ...]:
    """For each axis, the weights of the normalised Gaussian from its centre outwards."""
    return tuple(map(_taps, blur_sigmas(sigma, grid), blur_radii(sigma, grid)))


def blurred_planes(values: Floats, sigma: float, holes: bool, out: Floats | None = None) -> Floats:
    """Each plane of a C-contiguous 2-D or 3-D array, blurred by itself."""
    from anisotile.kernels.filters.gaussian import blur

    return blur(values, (*[(1.0,)] * (values.ndim - 2), *blur_taps(sigma, Grid((1.0, 1.0)))), holes, out)


@functools.lru_cache(64)
def _taps(sigma: float, radius: int) -> tuple[float, ...]:
    # Decimal's exp is correctly rounded, where libm's differs between machines.
    with localcontext(Context(prec=30)):
        bell = [Decimal(1), *((-((i / Decimal(sigma)) ** 2) / 2).exp() for i in range(1, radius + 1))]
        total = 2 * sum(bell) - 1
        return tuple(float(height / total) for height in bell)
