"""Averages each frame of (T, Z, Y, X) along its links. That is linear in the noise, whose level is therefore known."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from anisotile.methods.base import Floats
from anisotile.methods.joint.links import Linker, Links


class Pooled(NamedTuple):
    """One frame's average. All are finite where it has data."""

    change: Floats
    #: The noise's level in the average, and in the change.
    left: Floats
    taken: Floats


def weighted_averages(linker: Linker, span: int, wanted: range, least_common: float) -> Iterator[Pooled]:
    """A pixel has the weight 1, and each of its partners that of their link.

    At least the share `least_common` of the noise's variance is taken to be the same in all frames.
    """
    from anisotile.kernels.filters.links import add_partners

    values, levels = linker.values, linker.levels
    sums: dict[int, Floats] = defaultdict(lambda: np.zeros((4, *values.shape[1:]), values.dtype))

    def add(first: int, last: int) -> None:
        link, (frames, noise) = linker.link(first, last), linker.ends(first, last)
        for t in (first, last):
            if t in wanted:
                add_partners(sums[t], frames, noise, *link, t == last)

    for first in range(max(wanted.start - span, 0), wanted.stop):
        for last in range(max(first + 1, wanted.start), min(first + span + 1, len(values))):
            add(first, last)
        linker.forget(first)
        if first in wanted:
            yield _finished(sums[first], levels[first], least_common)
            del sums[first]


def _finished(sums: Floats, level: Floats, least_common: float) -> Pooled:
    """From the sums of `add_partners`, in their memory."""
    change, weight, variance, common = sums
    total = weight + 1
    np.maximum(common / np.maximum(weight, 1e-3), least_common, out=common)
    np.nan_to_num(np.divide(change, total, out=change), copy=False)
    np.multiply(np.sqrt(np.square(weight) + variance) / total, level, out=weight)
    np.multiply(np.sqrt((variance + 1) / np.square(total) * (1 - common) + common), level, out=variance)
    return Pooled(change, variance, weight)


def mutual_averages(linker: Linker, span: int, wanted: range, least_common: float) -> Iterator[Pooled]:
    """As in release 0.2.0: what one end of a link gains the other loses, which keeps the mean of the whole series.

    A link's share depends on the other links at both its ends, so this looks twice as far.
    """
    from anisotile.kernels.filters.links import add_at_ends, exchange

    values = linker.values
    links: dict[tuple[int, int], Links] = {}
    # At each pixel of a frame: 1 plus its links' conductances, and their sum times the noise that is in common.
    totals: dict[int, Floats] = defaultdict(lambda: np.ones_like(values[0]))
    commons: dict[int, Floats] = defaultdict(lambda: np.zeros_like(values[0]))

    def pooled(t: int) -> Pooled:
        level, sums = linker.levels[t], np.zeros((3, *values.shape[1:]))
        for (first, last), link in links.items():
            if t in (first, last):
                ends = totals[first], totals[last]
                exchange(sums, *linker.ends(first, last), ends, link.runs, link.conductance, t == last)
        change, given, received = sums
        before = np.square(level, dtype=float)
        common = np.maximum(commons[t] / np.maximum(totals[t] - 1, 1e-3), least_common)
        left = np.sqrt(common * before + (1 - common) * (np.square(1 - given) * before + received)).astype(level.dtype)
        taken = np.sqrt(np.square(given) * before + received).astype(level.dtype)
        return Pooled(np.nan_to_num(change.astype(level.dtype), copy=False), np.where(given > 0, left, level), taken)

    for first in range(max(wanted.start - 2 * span, 0), wanted.stop + span):
        for last in range(max(first + 1, wanted.start - span), min(first + span + 1, len(values))):
            link = linker.link(first, last)
            for sums, added in ((totals, link.conductance), (commons, link.conductance * link.common)):
                add_at_ends((sums[first], sums[last]), added, link.runs)
            links[first, last] = link._replace(explained=np.empty(0), common=np.empty(0))
        linker.forget(first)
        if first - span in wanted:
            yield pooled(first - span)
        links = {ends: link for ends, link in links.items() if ends[1] > first - span}
        for sums in (totals, commons):
            sums.pop(first - 2 * span, None)
