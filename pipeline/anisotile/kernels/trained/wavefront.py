"""All the steps of one level on one block, as a wavefront down its rows.

Each step follows the one before by a few rows, and keeps only those, in ring buffers. The lines of a row along Z lie
end to end with a gap between them, so a volume is a plane with long rows and a larger window.
"""

from typing import Any, NamedTuple

from anisotile.kernels.simd.arithmetic import fma, like
from anisotile.kernels.simd.jit import simd_inline, simd_kernel, simd_loop
from anisotile.kernels.simd.pointers import Pointer, at, copy, distance, moved, prefetch
from anisotile.kernels.simd.vectors import Array, greater, lesser, load, register_length, smallest, store, vector_length
from anisotile.kernels.trained.blocks import GAP, KNEE, LEVEL, NOISY, SHARE, SKEW, VALID, WEIGHT
from anisotile.kernels.trained.step import RADIUS, Network, RowPointers, step_row


class Rings(NamedTuple):
    """(row, line, column) for the fields, and (step, row, [line,] column) for the rest."""

    fields: Array
    u: Array
    exchange: Array
    state: Array
    #: For a run of pixels, and for a row's tables of offsets.
    buffer: Array
    offsets: Any
    #: The column of a row's first pixel, and the distance to that of the next Z.
    margin: int
    pitch: int


class Steps(NamedTuple):
    """A level's steps for one kind of noise."""

    network: Network
    #: (z, y, x) of the window's pixels with the centre last, and of the hidden planes' taps.
    window: Any
    taps: Any
    #: (z, y): the window's radius, and how far the first step looks.
    radius: tuple[int, int]
    lead: tuple[int, int]
    matrices: Array
    reactions: Array
    #: The knee is `knee · level`, and the skew is `skew + 2 · gain / (gain + level)`.
    knee: float
    skew: float
    gain: float


class Planes(NamedTuple):
    """(plane, z, y, x) values, and the place in them of the first pixel that a block loads."""

    values: Array
    corner: tuple[int, int, int]


@simd_inline
def _line(source: Planes, plane: int, z: int, y: int) -> Pointer:
    return at(source.values, plane, source.corner[0] + z, source.corner[1] + y, source.corner[2])


@simd_inline
def _fetch_next(source: Planes, plane: int, z: int, y: int, count: int) -> None:
    """Start to fetch the line at the next Z. A volume's lines are too short for the CPU to do so in time."""
    if source.corner[0] + z + 1 < source.values.shape[1]:
        line = _line(source, plane, z + 1, y)
        for x in range(0, count, vector_length(line)):
            prefetch(line, x)


@simd_loop
def _clear(line: Pointer, count: int) -> None:
    for i in range(count):
        line[i] = 0


@simd_loop
def _doubled(target: Pointer, source: Pointer, valid: Pointer, count: int) -> None:
    for i in range(count):
        target[2 * i], target[2 * i + 1] = source[i] * valid[2 * i], source[i] * valid[2 * i + 1]


@simd_loop
def _add_enlarged(u: Pointer, near: Pointer, far: Pointer, spare: Pointer, count: int) -> None:
    """Add the bilinear interpolation of two coarse lines, which have a pixel to spare at each end."""
    most, rest = like(u[0], 0.75), like(u[0], 0.25)
    for i in range(-1, count + 1):
        spare[i] = most * near[i] + rest * far[i]
    for i in range(count):
        u[2 * i] += most * spare[i] + rest * spare[i - 1]
        u[2 * i + 1] += most * spare[i] + rest * spare[i + 1]


@simd_loop
def _load_row(rings: Rings, steps: Steps, image: Planes, coarse: Planes, shape: tuple[int, int, int], y: int) -> None:
    """A row's fields, and the values and state that the first step starts from."""
    stride, slot, width = rings.fields.shape[2], y % rings.u.shape[1], shape[2]
    fields, u = at(rings.fields, y % len(rings.fields), 0, rings.margin), at(rings.u, 0, slot, rings.margin)
    for z in range(shape[0]):
        for field in range(LEVEL + 1):
            _fetch_next(image, field, z, y, width)
            copy(fields, field * stride + z * rings.pitch, _line(image, field, z, y), 0, width)
    for x in range(-rings.margin, stride - rings.margin, vector_length(u)):
        level = greater(load(fields, LEVEL * stride + x), smallest(u))
        store(fields, KNEE * stride + x, level * steps.knee)
        store(fields, SKEW * stride + x, 2 * steps.gain / (level + steps.gain) + steps.skew)
        store(fields, VALID * stride + x, lesser(load(fields, WEIGHT * stride + x) * 1024, 1))
        store(u, x, load(fields, NOISY * stride + x))
    for z in range(shape[0] if len(coarse.values) else 0):
        near, far = _line(coarse, 0, z, y // 2), _line(coarse, 0, z, y // 2 + 2 * (y % 2) - 1)
        spare, start = moved(fields, SHARE * stride), z * rings.pitch
        _add_enlarged(moved(u, start), near, far, spare, width // 2)
        for plane in range(steps.network.hidden):
            state = at(rings.state, 0, slot, plane, rings.margin + start)
            _fetch_next(coarse, 1 + plane, z, y // 2, width // 2)
            _doubled(state, _line(coarse, 1 + plane, z, y // 2), moved(fields, VALID * stride + start), width // 2)


@simd_inline
def _listed(row: RowPointers, ahead: Pointer, line: Pointer, offset: int) -> Pointer:
    """List the cache lines of a line's next run, and return the list's end."""
    run = 3 * register_length(line)
    for back in range(0, run, vector_length(line)):
        ahead[0] = distance(row.u, line) + offset + 2 * run + RADIUS - 1 - back
        ahead = moved(ahead, 1)
    return ahead


@simd_loop
def _list_ahead(row: RowPointers, network: Network) -> None:
    ahead = row.ahead
    for field in (KNEE, GAP, SKEW):
        ahead = _listed(row, ahead, row.fields, field * row.stride)
    for j in network.leading_pixels:
        ahead = _listed(row, ahead, row.u, row.to_u[j])
    for tap in network.leading_taps:
        ahead = _listed(row, ahead, row.state, row.to_state[tap])
    for plane in range(network.hidden * row.keeps_state):
        ahead = _listed(row, ahead, row.next_state, plane * row.stride)
    for line in range(len(network.fold_ends)):
        ahead = _listed(row, ahead, row.exchange, row.to_exchange[line])


@simd_loop
def _locate(rings: Rings, steps: Steps, step: int, y: int, keeps_state: bool) -> RowPointers:
    depth, slots, stride = len(rings.fields), rings.u.shape[1], rings.fields.shape[2]
    to_fields, to_u, to_state = at(rings.offsets, 0), at(rings.offsets, 1), at(rings.offsets, 2)
    for j in range(len(steps.window)):
        across, row = steps.window[j, 0] * rings.pitch + steps.window[j, 2], y + steps.window[j, 1]
        to_fields[j] = (row % depth - y % depth) * rings.fields.shape[1] * stride + across
        to_u[j] = (row % slots - y % slots) * stride + across
    plane = 0
    for tap in range(len(steps.taps)):
        plane += tap == steps.network.pool_ends[plane]
        line = (y + steps.taps[tap, 1]) % slots * steps.network.hidden + plane
        to_state[tap] = line * stride + steps.taps[tap, 0] * rings.pitch + steps.taps[tap, 2]
    network, start, shares_stride = steps.network, 0, 4 * register_length(rings.buffer)
    to_share, to_exchange = at(rings.offsets, 3), at(rings.offsets, 4)
    for k, j in enumerate(network.fold_order):
        to_share[k] = j * shares_stride - steps.window[j, 2] - RADIUS
    for line, stop in enumerate(network.fold_ends):
        j, start = network.fold_order[start], stop
        to_exchange[line] = to_u[j] - steps.window[j, 2] - RADIUS
    row = RowPointers(
        at(rings.fields, y % depth, 0, rings.margin),
        at(rings.u, step, y % slots, rings.margin),
        at(rings.exchange, step, y % slots, rings.margin),
        at(rings.state, step, 0, 0, rings.margin),
        at(rings.state, step + 1, y % slots, 0, rings.margin),
        stride,
        to_fields,
        to_u,
        to_state,
        to_share,
        to_exchange,
        at(rings.offsets, 5),
        keeps_state,
    )
    _list_ahead(row, network)
    return row


@simd_loop
def _measure_windows(row: RowPointers, count: int, length: int) -> None:
    for x in range(0, length, vector_length(row.u)):
        support = load(row.fields, x + row.to_fields[0])
        for j in range(1, count):
            support += load(row.fields, x + row.to_fields[j])
        store(row.fields, SHARE * row.stride + x, 1 / greater(support, 1 / 1024))
        store(row.fields, GAP * row.stride + x, 1 - support / count)


@simd_loop
def _finish_row(rings: Rings, steps: Steps, step: int, y: int, length: int) -> None:
    """Apply a row's exchange and the reaction, and clear the exchange for the row that takes its slot."""
    slot, reaction = y % rings.u.shape[1], steps.reactions[step]
    noisy, exchange = at(rings.fields, y % len(rings.fields), NOISY, 0), at(rings.exchange, step, slot, 0)
    before, after = at(rings.u, step, slot, 0), at(rings.u, step + 1, slot, 0)
    for x in range(0, length, vector_length(noisy)):
        u = load(before, x)
        store(after, x, fma(load(noisy, x) - u, reaction, u - load(exchange, x)))
        store(exchange, x, like(u, 0))


@simd_loop
def _store_row(rings: Rings, result: Planes, start: tuple[int, int, int], stop: tuple[int, int, int], y: int) -> None:
    """The change of a row and, if the result has planes for it, its state."""
    last, slot = len(rings.u) - 1, y % rings.u.shape[1]
    for z in range(start[0], stop[0]):
        column = rings.margin + z * rings.pitch + start[2]
        u, noisy = at(rings.u, last, slot, column), at(rings.fields, y % len(rings.fields), NOISY, column)
        change = moved(_line(result, 0, z, y), start[2])
        for x in range(stop[2] - start[2]):
            change[x] = u[x] - noisy[x]
        for plane in range(1, len(result.values)):
            state = at(rings.state, last, slot, plane - 1, column)
            copy(_line(result, plane, z, y), start[2], state, 0, stop[2] - start[2])


@simd_kernel
def diffuse_block(
    result: Planes,
    image: Planes,
    coarse: Planes,
    shape: tuple[int, int, int],
    start: tuple[int, int, int],
    stop: tuple[int, int, int],
    times: tuple[int, int],
    steps: Steps,
    rings: Rings,
) -> None:
    """Load a block of this shape, whose edge is a border, and store the result from `start` to `stop` of it.

    The image's planes are the weight, the value and the noise level. Those of the result and of `coarse`, the
    level below, are the change and then the state. With a coarse level, the block's Y and X start and end evenly.

    At time t it loads row t, and stores the row that is the level's reach before it. A call goes on from the last.
    """
    count, (deep, radius), stride = len(steps.reactions), steps.radius, rings.fields.shape[2]
    buffer, run = at(rings.buffer, 0), 3 * register_length(rings.buffer)
    for t in range(times[0], times[1]):
        if t < shape[1]:
            _load_row(rings, steps, image, coarse, shape, t)
        else:
            _clear(at(rings.fields, t % len(rings.fields), WEIGHT, 0), stride)
            _clear(at(rings.state, 0, t % rings.u.shape[1], 0, 0), steps.network.hidden * stride)
        for step in range(count):
            y, later = t - steps.lead[1] - 2 * radius * step, 2 * (count - step) - 1
            if max(start[1] - later * radius, 0) <= y < shape[1]:
                row = _locate(rings, steps, step, y, step + 1 < count or len(result.values) > 1)
                if not step:
                    _measure_windows(row, len(steps.window), shape[0] * rings.pitch + run)
                first, last = max(start[0] - later * deep, 0), min(stop[0] + later * deep, shape[0])
                span = first * rings.pitch, (last - 1) * rings.pitch + shape[2] + RADIUS
                _clear(buffer, len(steps.window) * 4 * register_length(buffer))
                step_row(row, span, steps.network, at(steps.matrices, step), buffer)
            elif y >= shape[1]:
                _clear(at(rings.state, step + 1, y % rings.u.shape[1], 0, 0), steps.network.hidden * stride)
            _finish_row(rings, steps, step, y - radius, stride)
        if start[1] <= y - radius < stop[1]:
            _store_row(rings, result, start, stop, y - radius)
