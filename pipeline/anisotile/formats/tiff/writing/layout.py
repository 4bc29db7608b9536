"""How an image's axes fall into a TIFF's pages and samples, and its pages into tiles or strips."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from anisotile.formats.tiff.writing.segments import SegmentGrid
from anisotile.images.base import ImageInfo

TILE_SIDE = 512
#: The most pixels in a compressed strip, in bytes, unless one row has more. Unfinished runs rely on it.
#: Under 16 kB, tifffile would store the sizes of two strips in a way that ImageJ misreads.
STRIP_BYTES = 2**18
#: JPEG codes rows in groups of this many.
JPEG_ROWS = 16
OME_LETTERS = {"Q": "T", "S": "C"}


@dataclass(frozen=True)
class PageLayout:
    """Axes are given by their numbers in `info`."""

    info: ImageInfo
    #: The axes that count the pages, slowest first, as the file's description lists them.
    paged: tuple[int, ...]
    #: The same, as the pages follow each other. Only OME-XML can describe one order and store another.
    stored: tuple[int, ...]
    #: The axis whose values are the samples of a page, if there is one.
    sample_axes: tuple[int, ...]
    interleaved: bool
    rgb: bool

    @classmethod
    def of(cls, info: ImageInfo, kind: str, *, rgb: bool, jpeg: bool, split: bool = False) -> "PageLayout":
        """With `split`, each sample gets a page of its own."""
        axes, shape = info.axes, info.shape
        y, x = axes.index("Y"), axes.index("X")
        others = [axis for axis in range(len(axes)) if axis not in (y, x)]
        longer = [] if split else [axis for axis in others if shape[axis] > 1]
        samples = [axis for axis in longer if axes[axis] == "S"]
        if not samples and kind == "geo" and len(longer) == 1 and axes[longer[0]] != "Q":
            samples = longer
        elif not samples and kind == "plain":
            samples = [axis for axis in longer if axis > max(y, x) and axes[axis] == "C"]
        rgb = rgb and math.prod(shape[axis] for axis in samples) >= 3
        paged = [axis for axis in others if axis not in samples]
        if kind == "ome":
            paged = _sorted(paged, axes, _ome_order(paged, axes))
        interleaved = bool(samples) and (rgb if jpeg else samples[0] > y)
        return cls(info, tuple(paged), tuple(paged), tuple(samples), interleaved, rgb)

    def as_hyperstack(self) -> "PageLayout":
        """With the pages in the only order that ImageJ knows."""
        wanted = _sorted(self.paged, self.info.axes, "TZC")
        same = all(a == b for a, b in zip(*map(self._longer, (wanted, self.paged)), strict=True))
        return self if same else replace(self, stored=tuple(wanted))

    def _longer(self, axes: Sequence[int]) -> list[int]:
        return [axis for axis in axes if self.info.shape[axis] > 1]

    @property
    def samples(self) -> int:
        return math.prod(self.info.shape[axis] for axis in self.sample_axes)

    @property
    def pages(self) -> int:
        return math.prod(self.info.shape[axis] for axis in self.paged)

    @property
    def within(self) -> tuple[int, ...]:
        """The axes of one page."""
        plane = self.info.axes.index("Y"), self.info.axes.index("X")
        return plane + self.sample_axes if self.interleaved else self.sample_axes + plane

    @property
    def ome_order(self) -> str:
        """T, C and Z, from the slowest to the fastest."""
        return _ome_order(self.paged, self.info.axes)

    def row_bytes(self, width: int) -> int:
        return width * self.info.dtype.itemsize * (self.samples if self.interleaved else 1)

    def tiles(self) -> SegmentGrid:
        side = TILE_SIDE // (1 if self.samples <= 8 else 2 if self.samples <= 64 else 4)
        height, width = (min(side, -(-self.info.length(letter) // 16) * 16) for letter in "YX")
        return self._grid(height, width)

    def strips(self, shape: Sequence[int], jpeg: bool = False) -> SegmentGrid:
        """For the level of this shape."""
        height, width = (shape[self.info.axes.index(letter)] for letter in "YX")
        return self._grid(min(strip_rows(self.row_bytes(width), JPEG_ROWS if jpeg else 1), height), width)

    def _grid(self, height: int, width: int) -> SegmentGrid:
        order = self.stored + self.within
        split = len(order) - 2 - self.interleaved
        return SegmentGrid(order[:split], order[split:], (height, width))


def strip_rows(row_bytes: int, least: int = 1) -> int:
    """A power of two, so that strips seldom straddle the chunks that they are made from."""
    return max(least, 1 << max(0, (STRIP_BYTES // row_bytes).bit_length() - 1))


def _ome_order(paged: Sequence[int], axes: str) -> str:
    return "".join(dict.fromkeys([*(OME_LETTERS.get(axes[axis], axes[axis]) for axis in paged), *"TCZ"]))


def _sorted(paged: Sequence[int], axes: str, order: str) -> list[int]:
    return sorted(paged, key=lambda axis: order.index(OME_LETTERS.get(axes[axis], axes[axis])))
