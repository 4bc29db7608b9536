"""The digests of a run. Phases sum the pixels that pass through them, and the journal keeps those sums by chunk."""

from dataclasses import replace

from anisotile.formats.base.writer import StoredLevel, Writer
from anisotile.images.base import ImageInfo, Region
from anisotile.images.digests.arrays import FEW_CELLS, plain_info
from anisotile.images.digests.contents import Contents
from anisotile.images.digests.seal import BLANK
from anisotile.images.digests.sums import digest_of
from anisotile.images.digests.table import MOST_CELLS, ChunkSums, SumTable, cell_shape
from anisotile.images.grid import shape_of
from anisotile.tiles.phases import Phase
from anisotile.tiles.table import ChunkTable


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


def input_digest(first: ChunkTable) -> str:
    sums = first.phase.input_sums
    assert sums
    # Each chunk's last uint64 is the sum of its input.
    return digest_of(int(first.words[..., -1].sum()), sums.info)


def contents_of(phases: list[ChunkTable], writer: Writer) -> Contents:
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
