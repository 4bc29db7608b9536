"""One step of trained diffusion on one row, a run of pixels at a time.

A run's windows are unfolded into a buffer, pass through four matrix products, and are folded back. Between the
row's loads and its stores, all of that stays in the first-level cache.

Every pixel has a weight, which is 0 for nodata and beyond the border. Where a window is not whole, its missing
pixels count as its mean, and their share of the exchange goes to the others. That keeps the weighted sum. In a
whole window those corrections are exactly 0, so runs that need none skip them and get the same bits.
"""

from typing import Any, NamedTuple

from anisotile.kernels.simd.jit import simd_inline, simd_loop
from anisotile.kernels.simd.pointers import Pointer, first, moved
from anisotile.kernels.simd.vectors import Vector, greater, lesser, load_register, register_length, store
from anisotile.kernels.trained.blocks import GAP, KNEE, SHARE, SKEW, VALID
from anisotile.kernels.trained.products import (
    Cursor,
    Run,
    add,
    add_times,
    filled,
    load_run,
    product,
    store_run,
    subtract,
    times,
)

#: No window looks further along X. Folding lags by as much.
RADIUS = 2


class RowPointers(NamedTuple):
    """Where a row's lines are. The tables hold offsets from its pixel to each neighbour, in their own rings."""

    fields: Pointer
    u: Pointer
    exchange: Pointer
    state: Pointer
    next_state: Pointer
    #: From one line of a row to the next.
    stride: int
    #: For each pixel of the window, in the order of the matrices, with the centre last.
    to_fields: Pointer
    to_u: Pointer
    #: For each tap of each hidden plane.
    to_state: Pointer
    #: For each pixel of the window in the order of folding: where its share is; for each line: where the sum goes.
    to_share: Pointer
    to_exchange: Pointer
    #: From `u`: the cache lines that the next run needs. A row has too many lines for the CPU to foresee them.
    ahead: Pointer
    #: Whether anything reads the next state later. If not, it stays in the buffer.
    keeps_state: bool


class Network(NamedTuple):
    """The sizes of a level's matrices, and its window and pools as tables."""

    neighbours: int
    filters: int
    hidden: int
    #: Whether the skew can differ from 0.
    skewed: bool
    #: Where each hidden plane's taps end.
    pool_ends: Any
    #: The window's pixels, line after line from the last along Z, and where each line ends.
    fold_order: Any
    fold_ends: Any
    #: Of the taps, and of the window's pixels, that lie in one line: the one that is furthest along X.
    leading_taps: Any
    leading_pixels: Any


@simd_inline
def _saturate(response: Vector, output: int, i: int, context: Any) -> None:
    saturated, sizes, knee, run = context
    q = response / (abs(response) + load_register(knee, i))
    store(saturated, output * run + i, q)
    store(sizes, output * run + i, abs(q))


@simd_inline
def _rectify(activation: Vector, output: int, i: int, context: Any) -> None:
    lines, stride = context
    store(lines, output * stride + i, greater(activation, 0))


@simd_inline
def _conduct(drive: Vector, output: int, i: int, context: Any) -> None:
    saturated, knee, run = context
    at = output * run + i
    store(saturated, at, lesser(greater(drive, 0), 1) * (load_register(saturated, at) * load_register(knee, i)))


@simd_inline
def _keep(value: Vector, output: int, i: int, context: Any) -> None:
    lines, stride = context
    store(lines, output * stride + i, value)


_responses, _hidden, _fluxes, plain_product = map(product, (_saturate, _rectify, _conduct, _keep))


@simd_inline
def _is_whole(gap: Pointer, run: int) -> bool:
    found = False
    for i in range(run):
        found |= gap[i] != 0
    return not found


@simd_inline
def _unfold(windows: Pointer, row: RowPointers, x: int, count: int, run: int) -> None:
    centre = load_run(row.u, x)
    for j in range(count):
        store_run(windows, j * run, subtract(load_run(row.u, x + row.to_u[j]), centre))


@simd_loop
def _fill_gaps(windows: Pointer, row: RowPointers, x: int, count: int, run: int) -> None:
    mean = filled(windows, 0.0)
    for j in range(count):
        mean = add_times(mean, load_run(row.fields, x + row.to_fields[j]), load_run(windows, j * run))
    mean = times(mean, load_run(row.fields, SHARE * row.stride + x))
    own, valid = load_run(row.fields, x), load_run(row.fields, VALID * row.stride + x)
    for j in range(count):
        weight = load_run(row.fields, x + row.to_fields[j])
        known = times(weight, load_run(windows, j * run))
        store_run(windows, j * run, times(add_times(known, subtract(own, weight), mean), valid))


@simd_inline
def _sum_of_taps(line: Pointer, taps: Pointer, count: int) -> Run:
    """Of one, three or five. A loop over so few would cost more than their sum."""
    total = load_run(line, taps[0])
    if count > 1:
        total = add(add(total, load_run(line, taps[1])), load_run(line, taps[2]))
    if count > 3:
        total = add(add(total, load_run(line, taps[3])), load_run(line, taps[4]))
    return total


@simd_inline
def _pool(inputs: Pointer, row: RowPointers, x: int, network: Network, run: int) -> None:
    start, ends, state = 0, first(network.pool_ends), moved(row.state, x)
    for plane in range(network.hidden):
        store_run(inputs, plane * run, _sum_of_taps(state, moved(row.to_state, start), ends[plane] - start))
        start = ends[plane]


@simd_loop
def _close_gaps(shares: Pointer, stride: int, row: RowPointers, x: int, network: Network) -> None:
    """Spread what nodata would have received over the rest of the window, and clear its state."""
    excess = filled(shares, 0.0)
    for j in range(network.neighbours + 1):
        excess = add_times(excess, load_run(row.fields, x + row.to_fields[j]), load_run(shares, j * stride))
    excess = times(excess, load_run(row.fields, SHARE * row.stride + x))
    for j in range(network.neighbours + 1):
        store_run(shares, j * stride, subtract(load_run(shares, j * stride), excess))
    valid = load_run(row.fields, VALID * row.stride + x)
    for plane in range(network.hidden * row.keeps_state):
        at = plane * row.stride + x
        store_run(row.next_state, at, times(load_run(row.next_state, at), valid))


@simd_inline
def _balance(shares: Pointer, stride: int, count: int) -> None:
    """The centre gets what its neighbours lose."""
    total = filled(shares, 0.0)
    for j in range(count):
        total = subtract(total, load_run(shares, j * stride))
    store_run(shares, count * stride, total)


@simd_inline
def _fold(shares: Pointer, stride: int, row: RowPointers, x: int, network: Network, run: int) -> None:
    """Add each window's shares to its pixels, up to `RADIUS` short of the run's end.

    A pixel receives them in the order of the lines that send them, wherever the runs begin.
    """
    start, n, ends = 0, register_length(shares), first(network.fold_ends)
    for line in range(len(network.fold_ends)):
        total, at = _sum_of_taps(shares, moved(row.to_share, start), ends[line] - start), x + row.to_exchange[line]
        store_run(row.exchange, at, add(load_run(row.exchange, at), total))
        start = ends[line]
    for j in range(network.neighbours + 1):
        store(shares, j * stride - n, load_register(shares, j * stride + run - n))


@simd_loop
def step_row(row: RowPointers, span: tuple[int, int], network: Network, matrices: Pointer, buffer: Pointer) -> None:
    """Add the exchange of the windows centred in a span of a row, and write the row's next state."""
    n, count, filters, hidden = register_length(buffer), network.neighbours, network.filters, network.hidden
    run, stride = 3 * n, 4 * n
    # Before each line of shares lies the last register of the run before.
    shares, saturated = moved(buffer, n), moved(buffer, (count + 4) * stride)
    inputs = moved(saturated, filters * run)
    windows = moved(inputs, filters * run)
    spare, state_stride = moved(windows, (hidden + 2) * run), row.stride if row.keeps_state else run
    x = span[0]
    for x in range(span[0], span[1], run):
        gap, knee = moved(row.fields, GAP * row.stride + x), moved(row.fields, KNEE * row.stride + x)
        whole, state = _is_whole(gap, run), moved(row.next_state, x) if row.keeps_state else spare
        _unfold(windows, row, x, count, run)
        if not whole:
            _fill_gaps(windows, row, x, count, run)
        cursor = Cursor(matrices, moved(row.u, x), row.ahead)
        cursor = _responses(cursor, filters, count, 0, windows, run, (saturated, inputs, knee, run))
        # The run before is folded only now. Its stores have settled, and the divisions leave the adders idle.
        if x > span[0]:
            _fold(shares, stride, row, x - run, network, run)
        _pool(windows, row, x, network, run)
        # The skew and the gap are the last inputs, and are left out where they are 0.
        unused = (2 - network.skewed) * whole
        if unused < 2:
            store_run(windows, hidden * run, load_run(row.fields, SKEW * row.stride + x))
            store_run(windows, (hidden + 1) * run, load_run(gap, 0))
        cursor = _hidden(cursor, hidden, filters + hidden + 2 - unused, unused, inputs, run, (state, state_stride))
        cursor = _fluxes(cursor, filters, hidden, 0, state, state_stride, (saturated, knee, run))
        plain_product(cursor, count, filters, 0, saturated, run, (shares, stride))
        _balance(shares, stride, count)
        if not whole:
            _close_gaps(shares, stride, row, x, network)
    _fold(shares, stride, row, x, network, run)
