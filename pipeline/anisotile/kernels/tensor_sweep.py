"""One step of tensor diffusion, as a pipeline that slabs flow through.

Each slab that enters is blurred; the cells between two blurred slabs give outer products, which are blurred
into the structure tensor; that steers the exchange within each cell; and two layers of cells update a slab.
Every stage keeps a ring of just the slabs that the next one needs.
"""

import functools
import math
from typing import Any, NamedTuple

from anisotile.kernels.arithmetic import fma, like
from anisotile.kernels.conductance import CHARBONNIER, EXPONENTIAL, RATIONAL, TUKEY, WEICKERT, conductance
from anisotile.kernels.gaussian import (
    HEADROOM,
    Gaussian,
    Span,
    blur_across,
    blur_within,
    renormalise,
    split_nodata,
)
from anisotile.kernels.guides import LOG_FLOOR, floored_log
from anisotile.kernels.lanes import (
    Array,
    fused,
    greater,
    lane_count,
    lanes_inline,
    lanes_kernel,
    lanes_loop,
    largest,
    lesser,
    load,
    steepest,
    store,
    where,
)
from anisotile.kernels.slabs import Layout, Region, block_at, gather, scatter
from anisotile.kernels.tensor_cells import Cell, Law

GAUSSIAN, POISSON, SPECKLE = range(3)
#: Exchanges are computed at this fraction of their size, so that the largest floats do not overflow.
EXCHANGE_SCALE = 1 / 4096


class Scheme(NamedTuple):
    """What stays the same from step to step."""

    presmooth: Gaussian
    integration: Gaussian
    law: Law
    #: min(h)/h along x, y and z, then the square of the larger for xy, xz and yz.
    aspect: Array
    #: What turns a pixel's summed losses into its change.
    rate: float
    holes: bool


class Channels(NamedTuple):
    """Arrays with an entry for each of the coupled channels, in one step."""

    guide: Array
    #: Added to HEADROOM · u before the guide's blur, or its root, is taken.
    shift: Array
    #: (channel, axis): what turns a cell's summed differences into its share of the gradient over K.
    scales: Array
    #: Losses far below this are dropped, or a zero background would fill with subnormal numbers.
    negligible: Array


class Rings(NamedTuple):
    """Slabs, as laid out by `ring_counts`."""

    originals: Array
    guides: Array
    smoothed: Array
    products: Array
    losses: Array
    weights: Array
    tensor: Array
    spectrum: Array
    spare: Array


def ring_counts(cell: Cell, channels: int, presmooth: int, integration: int) -> list[tuple[int, ...]]:
    """The leading shape of each of the `Rings`, given the blurs' radii along the first axis."""
    # After the values of a guide or a tensor comes their validity.
    parts = cell.ndim * (cell.ndim + 1) // 2 + 1
    return [
        (channels, presmooth + integration + 2),
        (channels, 2 * presmooth + 1, 2),
        (channels, 2),
        (2 * integration + 1, parts),
        (channels, 2, 1 << cell.ndim),
        (2,),
        (parts,),
        (cell.spectrum_size,),
        (),
    ]


@lanes_loop
def _take_guide(target: Array, original: Array, guide: int, shift: float, span: Span) -> None:
    for i in range(span[0], span[1], lane_count(target)):
        shifted = fused(load(original, i), HEADROOM, shift)
        store(target, i, math.sqrt(greater(shifted, 0)) if guide == POISSON else shifted)


@lanes_loop
def _take_log(line: Array) -> None:
    for i in range(len(line)):
        line[i] = floored_log(line[i], HEADROOM * LOG_FLOOR)


@lanes_inline
def _conduct_by(function: int, line: Array, floor: float) -> None:
    for i in range(len(line)):
        line[i] = fma(conductance(line[i], function), like(line[i], 1 - floor), floor)


@lanes_loop
def _conduct(line: Array, law: Law) -> None:
    """Turn contrasts into D's eigenvalues. Each branch gets a vectorised loop of its own."""
    if law.function == RATIONAL:
        _conduct_by(RATIONAL, line, law.floor)
    elif law.function == EXPONENTIAL:
        _conduct_by(EXPONENTIAL, line, law.floor)
    elif law.function == CHARBONNIER:
        _conduct_by(CHARBONNIER, line, law.floor)
    elif law.function == TUKEY:
        _conduct_by(TUKEY, line, law.floor)
    else:
        _conduct_by(WEICKERT, line, law.floor)


@functools.cache
def step_kernel(cell: Cell) -> Any:
    """The kernel that takes one step on a region of (channel, *three axes) values."""
    ndim, _, corners, gradient, outer, decompose, exchange = cell
    components, half = ndim * (ndim + 1) // 2, 1 << (ndim - 1)

    @lanes_loop
    def add_products(
        tensor: Array,
        low: Array,
        high: Array,
        scales: Array,
        channel: int,
        count: int,
        holes: bool,
        span: Span,
        pitch: int,
    ) -> None:
        limit = steepest(low) / count
        for i in range(span[0], span[1], lane_count(tensor)):
            slopes = gradient(corners(low, high, i, pitch, 1.0))
            products = outer(slopes, scales, limit)
            valid = slopes[0] == slopes[0]
            for k in range(components):
                product = where(valid, products[k], 0) if holes else products[k]
                store(tensor[k], i, product + load(tensor[k], i) if channel else product)
            if holes:
                # Counting down keeps the validity at exactly 1 where no channel has nodata.
                missing = where(valid, products[0] * 0, 1 / count)
                store(
                    tensor[components], i, load(tensor[components], i) - missing if channel else 1 - missing
                )

    @lanes_loop
    def find_spectrum(spectrum: Array, tensor: Array, law: Law, holes: bool, span: Span) -> None:
        if holes:
            for i in range(span[0], span[1], lane_count(spectrum)):
                share = 1 / greater(load(tensor[components], i), 1 / steepest(tensor))
                for k in range(components):
                    store(tensor[k], i, load(tensor[k], i) * share)
        for i in range(span[0], span[1], lane_count(spectrum)):
            decompose(spectrum, i, tensor, law)
        for k in range(ndim):
            _conduct(spectrum[k, span[0] : span[1]], law)

    @lanes_loop
    def apply_map(spectrum: Array, low: Array, high: Array, span: Span, pitch: int) -> None:
        for i in range(span[0], span[1], lane_count(spectrum)):
            weights = corners(low, high, i, pitch, 1.0)
            least = weights[0]
            for k in range(1, 2 * half):
                least = lesser(least, weights[k])
            for k in range(ndim):
                store(spectrum[k], i, load(spectrum[k], i) * least)

    @lanes_loop
    def find_losses(
        losses: Array, low: Array, high: Array, spectrum: Array, scheme: Scheme, span: Span, pitch: int
    ) -> None:
        for i in range(span[0], span[1], lane_count(losses)):
            lost = exchange(corners(low, high, i, pitch, EXCHANGE_SCALE), spectrum, i, scheme.aspect)
            for k in range(2 * half):
                store(losses[k], i, where(lost[k] == lost[k], lost[k], 0) if scheme.holes else lost[k])

    @lanes_loop
    def update(
        target: Array,
        original: Array,
        before: Array,
        after: Array,
        rate: float,
        negligible: float,
        lowest: float,
        span: Span,
        pitch: int,
    ) -> None:
        for i in range(span[0], span[1], lane_count(target)):
            lost = load(after[0], i) + load(before[half], i)
            for k in range(1, half):
                cell = i - (k & 1) - (k >> 1) * pitch
                lost += load(after[k], cell) + load(before[half + k], cell)
            lost = lost + negligible - negligible
            u = load(original, i)
            store(target, i, where(lost == 0, u, greater(lesser(fused(lost, rate, u), largest(u)), lowest)))

    @lanes_inline
    def rows(block: Region, layout: Layout, before: int, after: int) -> Span:
        """The block's rows in a slab, with some of the halo's."""
        if ndim == 2:
            return 0, layout.pitch
        last = layout.halo[1] + block.stop[1] - block.start[1]
        return (layout.halo[1] - before) * layout.pitch, (last + after) * layout.pitch

    @lanes_kernel
    def sweep(
        target: Array,
        source: Array,
        weights: Array,
        block: Region,
        layout: Layout,
        scheme: Scheme,
        channels: Channels,
        rings: Rings,
    ) -> None:
        originals, guides, smoothed, products, losses, mapped, tensor, spectrum, spare = rings
        presmooth, integration, holes, pitch = (
            scheme.presmooth,
            scheme.integration,
            scheme.holes,
            layout.pitch,
        )
        reach, radius, window = layout.halo[0], len(presmooth.across) - 1, len(integration.rows)
        whole = rows(block, layout, layout.halo[1], layout.halo[1])
        blurred, outer_cells = rows(block, layout, window, window), rows(block, layout, window, window - 1)
        cells, pixels = rows(block, layout, 1, 0), rows(block, layout, 0, 0)
        kept = originals.shape[1]
        for t in range(block.stop[0] - block.start[0] + 2 * reach):
            index = block.start[0] + t - reach
            now, last = t & 1, ~t & 1
            for c in range(len(source)):
                original = originals[c, t % kept]
                gather(original, source[c], index, block, layout)
                _take_guide(tensor[0], original, channels.guide[c], channels.shift[c], whole)
                if holes:
                    split_nodata(tensor, original, whole)
                for part in range(1 + holes):
                    blur_within(
                        guides[c, t % guides.shape[1], part], tensor[part], spare, presmooth, blurred, pitch
                    )
            if t < 2 * radius:
                continue
            for c in range(len(source)):
                slot = (t - radius) % guides.shape[1]
                blur_across(smoothed[c, now], guides[c], slot, 0, presmooth, blurred)
                if holes:
                    blur_across(spare, guides[c], slot, 1, presmooth, blurred)
                    renormalise(smoothed[c, now], spare, originals[c, (t - radius) % kept], blurred)
                if channels.guide[c] == SPECKLE:
                    _take_log(smoothed[c, now][blurred[0] : blurred[1]])
                add_products(
                    tensor,
                    smoothed[c, last],
                    smoothed[c, now],
                    channels.scales[c],
                    c,
                    len(source),
                    holes,
                    outer_cells,
                    pitch,
                )
            for part in range(components + holes):
                blur_within(products[t % len(products), part], tensor[part], spare, integration, cells, pitch)
            if len(weights):
                gather(mapped[now], weights, index - reach + 1, block, layout)
            if t < 2 * reach - 1:
                continue
            slot = (t - len(products) // 2) % len(products)
            for part in range(components + holes):
                blur_across(tensor[part], products, slot, part, integration, cells)
            find_spectrum(spectrum, tensor, scheme.law, holes, cells)
            if len(weights):
                apply_map(spectrum, mapped[last], mapped[now], cells, pitch)
            for c in range(len(source)):
                low, high = originals[c, (t - reach) % kept], originals[c, (t - reach + 1) % kept]
                find_losses(losses[c, now], low, high, spectrum, scheme, cells, pitch)
                if t >= 2 * reach:
                    lowest = 0.0 if channels.guide[c] == SPECKLE else -largest(low)
                    update(
                        spare,
                        low,
                        losses[c, last],
                        losses[c, now],
                        scheme.rate,
                        channels.negligible[c],
                        lowest,
                        pixels,
                        pitch,
                    )
                    scatter(target[c, index - reach], spare, block, layout)

    return sweep
