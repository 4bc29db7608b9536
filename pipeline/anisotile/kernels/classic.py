"""Perona and Malik's own scheme, in as few operations as it can take: links, one channel, and no guide.

These stencils square differences before they scale them, so they need a K of moderate size.
"""

from collections.abc import Callable

from anisotile.kernels.arithmetic import exp2
from anisotile.kernels.lanes import Lanes, fused, lane_count, lanes_inline, store
from anisotile.kernels.rows import Options, Row, Stencil, X, Y, Z, difference, no_flux, present, settle, weighted

#: A factor for each axis.
Factors = tuple[float, float, float]
#: How many runs of lanes the settling of pixels follows behind their fluxes.
_LAG = 3


@lanes_inline
def _store_flux(x: int, axis: int, exchange: Lanes, g: Lanes, row: Row) -> None:
    closed = no_flux(row.values)
    flux = fused(exchange, weighted(g, x, row.ahead[axis], row), closed)
    store(row.gains[axis], x, present(flux, closed, row))


@lanes_inline
def _rational(x: int, squares: Factors, numerators: Factors, row: Row) -> None:
    """g = K²/(K² + Δu²). X and Y share one division, which is the slowest operation by far.

    `scales` holds (K h)², and `rates` dt K², which is the same for every axis. Beside a huge value a square
    overflows and makes NaN, unless `options.holes` is set.
    """
    dx, dy = difference(row.values, x, 1, row), difference(row.values, x, row.ahead[Y], row)
    below_x, below_y = fused(dx, dx, squares[X]), fused(dy, dy, squares[Y])
    shared = numerators[X] / (below_x * below_y)
    _store_flux(x, X, dx * below_y, shared, row)
    _store_flux(x, Y, dy * below_x, shared, row)
    if row.options.ndim == 3:
        dz = difference(row.values, x, row.ahead[Z], row)
        _store_flux(x, Z, dz, numerators[Z] / fused(dz, dz, squares[Z]), row)


@lanes_inline
def _exponential_link(x: int, axis: int, scale: float, rate: float, row: Row) -> None:
    change = difference(row.values, x, row.ahead[axis], row)
    # The tiny addend keeps the square from being subnormal.
    _store_flux(x, axis, change * rate, exp2(fused(change, change, no_flux(row.values)) * scale), row)


@lanes_inline
def _exponential(x: int, scales: Factors, rates: Factors, row: Row) -> None:
    """g = exp(−(Δu/K)²). `scales` holds −log₂e/(K h)², and `rates` dt/h²."""
    _exponential_link(x, X, scales[X], rates[X], row)
    _exponential_link(x, Y, scales[Y], rates[Y], row)
    if row.options.ndim == 3:
        _exponential_link(x, Z, scales[Z], rates[Z], row)


def _streamed(store_fluxes: Callable[[int, Factors, Factors, Row], None]) -> Stencil:
    @lanes_inline
    def stream(row: Row) -> None:
        scales = row.scales[0, X], row.scales[0, Y], row.scales[0, Z]
        rates = row.rates[0, X], row.rates[0, Y], row.rates[0, Z]
        lanes = lane_count(row.values)
        end = (row.width + lanes - 1) // lanes * lanes
        # Settling the pixels a little way back fills the time spent waiting for the fluxes.
        lag = min(_LAG * lanes, end)
        for x in range(0, lag, lanes):
            store_fluxes(x, scales, rates, row)
        for x in range(lag, end, lanes):
            store_fluxes(x, scales, rates, row)
            settle(x - lag, row)
        for x in range(end - lag, end, lanes):
            settle(x, row)

    @lanes_inline
    def advance(row: Row) -> None:
        plain = Options(2, 1, 0, False, False, False)
        if row.options == plain:  # Constant options leave this copy of the loops with no branches.
            stream(Row(*row[:-1], plain))
        else:
            stream(row)

    return advance


rational = _streamed(_rational)
exponential = _streamed(_exponential)
