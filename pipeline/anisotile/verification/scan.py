"""Reads a region of an image once, and sums it by cells. What cannot be read is noted, and does not stop the rest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import ConfigError, InputError, format_bytes
from anisotile.formats.assembly.writer import Progress
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.digests.sums import Sums, digest_of
from anisotile.images.digests.table import SumTable, cell_sums
from anisotile.images.grid import block_shape, chunk_counts, overlaps, shape_of, shifted
from anisotile.methods.base import within
from anisotile.plan.costs import coding_bytes, with_slack
from anisotile.runtime.machine import PROCESS_BYTES
from anisotile.verification.findings import damage_behind
from anisotile.verification.workers import Readers

_BLOCK_BYTES = 2**23


@dataclass(frozen=True)
class Scan:
    #: Of the region, as an image of its own.
    info: ImageInfo
    table: SumTable
    #: For each cell: why a part of it could not be read, or "".
    causes: NDArray[np.object_]

    @property
    def digest(self) -> str | None:
        return None if self.causes.any() else digest_of(self.table.total, self.info)

    def compared(self, recorded: SumTable) -> NDArray[np.object_]:
        """For each cell: what is wrong with it, or ""."""
        differs = (self.causes == "") & (self.table.sums != recorded.sums)
        return np.where(differs, "its values are not those that were written", self.causes)


def scan_bytes(info: ImageInfo) -> int:
    """The most that one thread holds."""
    size = info.dtype.itemsize
    return with_slack(min(2 * _BLOCK_BYTES, 2 * info.nbytes) + coding_bytes(info.chunks, size))


def scan(
    image: Image, region: Region, cell: tuple[int, ...], workers: Readers, progress: Progress | None = None
) -> Scan:
    info, size = replace(image.info, shape=shape_of(region), record=None), scan_bytes(image.info)
    if size > workers.memory:
        raise ConfigError(
            f"Reading {info.name} takes {format_bytes(PROCESS_BYTES + size)} of memory, and each process has "
            f"{format_bytes(PROCESS_BYTES + workers.memory)}. Raise --memory."
        )
    counts = chunk_counts(info.shape, cell)
    found = Scan(info, SumTable(info.shape, cell, np.zeros(counts, np.uint64)), np.full(counts, "", object))
    block = block_shape(image.info.shape, info.chunks, info.shape, _BLOCK_BYTES // info.dtype.itemsize)
    done, total = 0, math.prod(-(-p.stop // n) - p.start // n for p, n in zip(region, block, strict=True))

    def take(_block: Region, parts: list[tuple[Region, Sums | str]]) -> None:
        nonlocal done
        for part, answer in parts:
            if isinstance(answer, str):
                causes = found.causes[found.table.touched(part)]
                # The least, so that the report does not depend on which worker was first.
                causes[(causes == "") | (causes > answer)] = answer
            else:
                found.table.sums[found.table.touched(part)] += answer
        done += 1
        if progress:
            progress(done, total)

    # The record may be large, and workers do not need it.
    image = image.with_info(replace(image.info, record=None))
    workers.each(partial(_read, image, region, info, cell), _blocks(region, block), size, take)
    return found


def _blocks(region: Region, block: tuple[int, ...]) -> Iterator[Region]:
    """A region, cut where the image's grid of such blocks cuts it."""
    return (shifted(part, region) for _, _, part in overlaps(region, block))


def _read(
    image: Image, window: Region, info: ImageInfo, cell: tuple[int, ...], block: Region
) -> list[tuple[Region, Sums | str]]:
    """For each part of a block, placed in the window: its sums, or why it cannot be read."""

    def attempt(part: Region) -> tuple[Region, Sums | str]:
        own = within(part, window)
        try:
            return own, cell_sums(image.read(part), own, info, cell)
        except InputError as error:
            return own, damage_behind(error)

    whole = attempt(block)
    unit = tuple(max(size // chunk, 1) * chunk for size, chunk in zip(cell, info.chunks, strict=True))
    return list(map(attempt, _blocks(block, unit))) if isinstance(whole[1], str) else [whole]
