"""The digests of a run. Phases sum the pixels that pass through them, and the journal keeps those sums by chunk."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from anisotile.errors import log
from anisotile.execute.events import Listener
from anisotile.execute.integrity.checks import DECODES
from anisotile.execute.integrity.reuse import PhaseChunks, Runner
from anisotile.execute.tasks import CopyPhase, Phase, StoredTile, TaskContext
from anisotile.execute.tiles import BufferedImage
from anisotile.formats.base.writer import StoredLevel, Writer
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.digests.arrays import FEW_CELLS, plain_info
from anisotile.images.digests.contents import Contents
from anisotile.images.digests.seal import BLANK
from anisotile.images.digests.sums import digest_of
from anisotile.images.digests.table import MOST_CELLS, ChunkSums, SumTable, cell_shape
from anisotile.images.grid import shape_of
from anisotile.plan.regions import cells, hull


def with_sums(phases: list[Phase], source: ImageInfo, levels: list[StoredLevel]) -> list[Phase]:
    """The phases, of which the first now sums the input's region, and others what they make of the output."""
    numbers, masks = {id(level): number for number, level in enumerate(levels)}, 0
    region = next(phase.target.area for phase in phases if phase.target.level is levels[0])
    summing: list[Phase] = []
    for phase in phases:
        area, chunks, number = phase.target.area, phase.partition.chunks, numbers.get(id(phase.target.level))
        if _is_mask(phase):
            number, masks = masks, masks + 1
        if number is not None:
            info = _bare(phase.target.level.info, area)
            cell = cell_shape(info, chunks, max(MOST_CELLS // 4**number, FEW_CELLS))
            phase = replace(phase, output_sums=ChunkSums(info, cell, area, area, chunks))
        elif phase.target.level.path:
            info = plain_info("", shape_of(area), phase.target.info.dtype, chunks)
            phase = replace(phase, output_sums=ChunkSums(info, cell_shape(info, chunks, FEW_CELLS), area, area, chunks))
        if not summing:
            info = _bare(source, region)
            phase = replace(phase, input_sums=ChunkSums(info, info.shape, region, area, chunks))
        summing.append(phase)
    return summing


def _is_mask(phase: Phase) -> bool:
    return phase.target.level.info.dtype == bool


def _bare(info: ImageInfo, region: Region) -> ImageInfo:
    return ImageInfo("", shape_of(region), info.axes, info.dtype, info.chunks)


def sum_remainder(one: PhaseChunks, source: Image, run: Runner) -> None:
    """Read and sum the chunks of a phase that have no sums, as those that release 0.1.0 stored."""
    phase = one.phase
    words = sum(sums.words for sums in (phase.output_sums, phase.input_sums) if sums)
    if not words or (known := one.checksums > DECODES).all():
        return
    log.info("Reading chunks of the unfinished run again, for the digest.")
    if not one.words.size:
        one.words = np.zeros((*one.shape, words), np.uint64)

    def batches() -> Iterator[list[Region]]:
        for batch in cells(one.area, one.partition.batch):
            flags = known[one.under(batch)].flat
            if chunks := [c for c, flag in zip(cells(batch, one.partition.chunks), flags, strict=True) if not flag]:
                yield chunks

    run(_ReadBack(phase, source, phase.threads), batches(), _Words(one))


@dataclass(frozen=True)
class _ReadBack:
    phase: Phase
    source: Image
    threads: int

    def run(self, chunks: list[Region], context: TaskContext, /) -> list[StoredTile]:
        phase, found = self.phase, []
        stored = phase.source if isinstance(phase, CopyPhase) else phase.target
        with closing(BufferedImage(self.source, hull(chunks))) as source:
            for chunk in chunks:
                context.check()
                words = phase.sums(chunk, stored.read(chunk) if phase.output_sums else None, source)
                found.append(StoredTile(chunk, (), sums=words.astype("<u8").tobytes()))
        return found


class _Words(Listener):
    def __init__(self, one: PhaseChunks) -> None:
        self.one = one

    def on_stored(self, tiles: list[StoredTile]) -> None:
        for chunk in tiles:
            self.one.words[self.one.under(chunk.region)] = np.frombuffer(chunk.sums, "<u8")


def input_digest(first: PhaseChunks) -> str:
    sums = first.phase.input_sums
    assert sums
    # Its one cell has the last word of every chunk.
    return digest_of(int(first.words[..., -1].sum()), sums.info)


def contents_of(phases: list[PhaseChunks], writer: Writer) -> Contents:
    levels: list[SumTable] = []
    masks: list[SumTable] = []
    arrays: dict[str, SumTable] = {}
    for one in phases:
        if sums := one.phase.output_sums:
            table = sums.table(one.words[..., : sums.words])
            if path := one.phase.target.level.path:
                arrays[path] = table
            else:
                (masks if _is_mask(one.phase) else levels).append(table)
    info, checksum = writer.info, BLANK if writer.lossy else None
    return Contents(info.axes, info.dtype, tuple(levels), tuple(masks), arrays, writer.keeps_order, checksum)
