"""Tells a chunk that one of our zarrs has lost from one that a copy left out because it held only the fill value."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.digests.contents import Contents
from anisotile.images.digests.rearranged import Rearranged
from anisotile.images.digests.sums import Sums
from anisotile.images.digests.table import SumTable, cell_sums
from anisotile.images.grid import ReadTarget, block_shape, empty_targets, overlaps, shape_of, shifted
from anisotile.storage.location import Damage

_BLOCK_BYTES = 2**23


def absence_check(
    info: ImageInfo, level: int, fill: Callable[[Sequence[ReadTarget]], None]
) -> Callable[[Region], None] | None:
    """What raises `Damage` for an absent chunk that held data. None if the record has no sums of this array.

    `fill` reads the level that `info` describes, and takes any absent chunk for the fill value.
    """
    with suppress(Damage, IndexError):
        if contents := info.record and Contents.of(info.record):
            return _AbsenceCheck(contents.view(_Filled(info, fill), level), contents.levels[level]).check
    return None


class _AbsenceCheck:
    """Checks the record's sums round an absent chunk, each of them once."""

    def __init__(self, image: Image, table: SumTable) -> None:
        self.image, self.table = image, table
        self._checked, self._sound = np.zeros((2, *self.table.sums.shape), bool)
        self._lock = threading.Lock()

    def check(self, chunk: Region) -> None:
        cells = self.table.touched(self.image.hull_of(chunk) if isinstance(self.image, Rearranged) else chunk)
        with self._lock:
            if not self._checked[cells].all():
                self._sound[cells] = self._sums(cells) == self.table.sums[cells]
                self._checked[cells] = True
        if not self._sound[cells].all():
            raise Damage("it is missing, and the run record shows that data are lost at or beside it")

    def _sums(self, cells: Region) -> Sums:
        info, table, sums = self.image.info, self.table, np.zeros_like(self.table.sums)
        area = table.covered(cells)
        block = block_shape(info.shape, info.chunks, shape_of(area), _BLOCK_BYTES // info.dtype.itemsize)
        for _, _, part in overlaps(area, block):
            region = shifted(part, area)
            sums[table.touched(region)] += cell_sums(self.image.read(region), region, info, table.cell)
        return sums[cells]


class _Filled(Image):
    def __init__(self, info: ImageInfo, fill: Callable[[Sequence[ReadTarget]], None]) -> None:
        self.info, self.fill = info, fill

    def read(self, region: Region) -> NDArray[Any]:
        targets = empty_targets([region], self.info.dtype)
        self.fill(targets)
        return targets[0][0]
