"""What the microscopes' formats share: an image that is stored as many planes or volumes, some perhaps missing."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import Notice
from anisotile.formats.base.extras import import_extra
from anisotile.formats.base.reader import Reader, distinct_axes
from anisotile.images.base import Region
from anisotile.images.grid import Index, ReadTarget, shape_of
from anisotile.images.metadata import ChannelDisplay, convert, positive

#: A letter and a length for each axis, slowest first.
Sizes = Sequence[tuple[str, int]]
MICROMETER = "micrometer"
#: So many channels, each at most so many nanometres after the last, are a spectrum and not a set of stains.
SPECTRUM_CHANNELS, SPECTRUM_STEP = 6, 25.0


class PieceReader(Reader):
    """Reads an image that has one piece for each index of its outer axes.

    A subclass works with all the format's axes. The image leaves out those of length 1.
    """

    def library(self, module: str) -> Any:
        return import_extra(module, "microscopy", f"Reading {self.name}")

    def arrange(
        self, outer: Sizes, inner: Sizes, dtype: np.dtype[Any], chunks: Sequence[int] | None = None, bgr: bool = False
    ) -> None:
        """Describe the image. `chunks` is what a piece decodes at once; None if it is read by offset.

        With `bgr`, the last axis is stored in reverse.
        """
        letters, lengths = zip(*outer, *inner, strict=True)
        self.outer_shape: tuple[int, ...] = lengths[: len(outer)]
        self.bgr, self._present = bgr, np.array(True)
        #: The format's axis that stands for Y, for a scan that has no Y of its own.
        self.rows = _row_axis([*outer, *inner])
        if self.rows != "Y":
            letters = tuple({self.rows: "Y", "Y": "Q"}.get(letter, letter) for letter in letters)
            self.notices.append(
                Notice("line-scan", f"{self.name} is an X{self.rows} scan, so its {self.rows} axis is taken as Y.")
            )
        kept = [axis for axis, n in enumerate(lengths) if n != 1 or letters[axis] in "YX"]
        self._dropped = tuple(axis for axis in range(len(lengths)) if axis not in kept)
        sides = (1,) * len(outer) + tuple(chunks or [1] * len(inner))
        axes = distinct_axes("".join(letters[axis] for axis in kept))
        self.describe([lengths[axis] for axis in kept], axes, dtype, [sides[axis] for axis in kept])
        self.check_decodable(math.prod(sides) * dtype.itemsize)
        self.meta.rgb = self.info.length("S") == 3
        if self.series is not None and self.series.names[self.series_number] != str(self.series_number):
            self.meta.title = self.series.names[self.series_number]

    def hold_only(self, stored: Iterable[Index], what: str) -> None:
        """Say which pieces there are. The others are read as 0, and masked."""
        present = np.zeros(self.outer_shape, bool)
        for index in stored:
            present[index] = True
        if not present.all():
            self._present, self.info = present, replace(self.info, has_mask=True)
            self.notices.append(
                Notice(
                    "missing-planes",
                    f"{self.name} lacks {present.size - present.sum():,} of its {present.size:,} {what}, as after an "
                    "acquisition that stopped early or skipped some. They are written as 0, and affect no other pixel.",
                )
            )

    def calibrate(
        self, steps: dict[str, Any], origin: dict[str, Any], seconds: Any = None, unit: str | None = MICROMETER
    ) -> None:
        """Take the step and the first pixel's position along Z, Y and X, and the time step. Any may be None."""
        steps, origin = ({a: n for a, v in given.items() if (n := number(v)) is not None} for given in (steps, origin))
        # No output can say that positions fall along an axis.
        origin = {a: position for a, position in origin.items() if steps.get(a, 0) >= 0}
        if self.rows != "Y":
            steps, origin = ({a: d[b] for a, b in (("Y", self.rows), "XX") if b in d} for d in (steps, origin))
        self.meta.set_lengths({a: (abs(step), unit) for a, step in steps.items() if a in self.info.axes})
        if self.meta.unit:
            self.meta.origin = origin
        if "T" in self.info.axes and (step := positive(seconds)):
            self.meta.time_step, self.meta.time_unit = step, "second"

    def set_channels(self, channels: Sequence[ChannelDisplay], wavelengths: Sequence[Any] = ()) -> None:
        """Take one display for each index along C, and their wavelengths in nanometres."""
        if (samples := self.info.length("S")) > 1:
            channels = [ChannelDisplay(channel.name) for channel in channels for _ in range(samples)]
        self.meta.channels = tuple(channels)
        known = [positive(wavelength) or math.nan for wavelength in wavelengths]
        close = all(0 < abs(b - a) <= SPECTRUM_STEP for a, b in itertools.pairwise(known))
        self.meta.bands = close and len(known) >= SPECTRUM_CHANNELS

    def set_bits(self, bits: Any) -> None:
        if self.info.dtype.kind == "u" and 0 < (number(bits) or 0) < 8 * self.info.dtype.itemsize:
            self.meta.bits = int(float(bits))

    @abstractmethod
    def fill_piece(self, index: Index, targets: Sequence[ReadTarget]) -> None:
        """Copy regions of one piece, which have the inner axes."""

    def mask_piece(self, index: Index, mask: NDArray[np.bool_], region: Region) -> None:
        """Clear the mask of a region where the piece has pixels."""
        mask[...] = False

    def _in_pieces(self, result: NDArray[Any], region: Region) -> Iterator[tuple[Index, ReadTarget]]:
        parts, count = list(region), len(self.outer_shape)
        for axis in self._dropped:
            parts.insert(axis, slice(0, 1))
        result = np.expand_dims(result, self._dropped)
        if self.bgr:
            result, parts[-1] = result[..., ::-1], slice(3 - parts[-1].stop, 3 - parts[-1].start)
        for within in np.ndindex(result.shape[:count]):
            index = tuple(int(part.start) + i for part, i in zip(parts, within, strict=False))
            yield index, (result[within], tuple(parts[count:]))

    def _is_stored(self, index: Index) -> bool:
        return not self._present.ndim or bool(self._present[index])

    def fill(self, targets: Sequence[ReadTarget]) -> None:
        by_piece: dict[Index, list[ReadTarget]] = {}
        for target in targets:
            for index, part in self._in_pieces(*target):
                if self._is_stored(index):
                    by_piece.setdefault(index, []).append(part)
                else:
                    part[0][...] = 0
        for index, parts in by_piece.items():
            self.fill_piece(index, parts)

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        if not self.info.has_mask:
            return None
        mask = np.ones(shape_of(region), bool)
        for index, part in self._in_pieces(mask, region):
            if self._is_stored(index):
                self.mask_piece(index, *part)
        return mask


def _row_axis(sizes: Sizes) -> str:
    longer = {letter for letter, n in sizes if n > 1}
    return next((letter for letter in "YZT" if letter in longer), "Y")


def number(value: Any) -> float | None:
    """The value of a field of metadata, or None if it is not a finite number."""
    try:
        found = float(value)
    except (TypeError, ValueError):
        return None
    return found if math.isfinite(found) else None


def micrometres(value: Any, unit: str | None = "meter") -> float | None:
    return None if (length := number(value)) is None else convert(length, unit, MICROMETER)


def window(low: Any, high: Any, scale: float = 1.0) -> tuple[float, float] | None:
    black, white = number(low), number(high)
    return None if black is None or white is None or black >= white else (black * scale, white * scale)


def summary(sizes: Sizes) -> str:
    """A shape, for the list of a file's images."""
    return " × ".join(str(n) for _, n in sizes if n > 1)
