"""Removal of stripes, streaks and dead lines, which a denoiser keeps as detail."""

import math
from collections import defaultdict
from itertools import product
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from anisotile.methods.base import Floats, Grid, Measurements, Method, NoiseModel, Stage, Tile, of_channel
from anisotile.methods.settings import Auto

Direction = Literal["x", "y", "both", "none"]
Length = Annotated[int, Field(ge=32, le=16384)]

#: The `length` that is measured for stripes that stay the same as far as they are followed.
WHOLE_LINES = 768
#: The rows of the kernel's longest block, and how far it looks across the stripes.
_BLOCK, _ACROSS = 64, 200
#: So many neighbouring bands of a cube show much the same scene. A cube has at least twice as many.
_GROUP = 12


class Destripe(Method):
    """Removes stripes, streaks and dead lines from each plane. Each option may be a list, with one for each channel."""

    name: ClassVar[str] = "destripe"
    title: ClassVar[str] = "the removal of stripes by a locally adaptive Wiener filter"
    timed: ClassVar[bool] = False
    couples: ClassVar[bool] = False
    pools: ClassVar[bool] = True
    removes_stripes: ClassVar[bool] = True
    keeps_mean: ClassVar[bool] = False
    keeps_range: ClassVar[bool] = False

    along: Auto | Direction | tuple[Direction, ...] = "auto"
    """The axis that the stripes run along: `x` for rows and `y` for columns. `none` only fills in dead lines."""
    length: Auto | Length | tuple[Length, ...] = "auto"
    """About how many pixels the shortest stripes stay the same for. Above 256 they are taken for whole lines, and are
    averaged over this length."""
    multiplicative: Auto | bool | tuple[bool, ...] = "auto"
    """Whether the stripes are gains, as shadows are, and not offsets."""

    def measured(self, image: Measurements) -> Self:
        options = self.along, self.length, self.multiplicative
        if "auto" not in options:
            return self
        return self.model_copy(update=dict(zip(type(self).model_fields, image.stripes(*options), strict=True)))

    def options_in_words(self) -> str:
        if any(isinstance(value, tuple) for _, value in self):
            return "set for each channel"
        if self.along == "none":
            return "only for dead lines"
        kind = "gains" if self.multiplicative else "offsets"
        return f"for {kind} along {'x and y' if self.along == 'both' else self.along} of length {self.length}"

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        return 1

    def stable_dt(self, grid: Grid, k: float) -> float:
        return math.inf

    def reach(self, grid: Grid) -> tuple[int, ...]:
        y, x = self._striped("y"), self._striped("x")
        # A row near a block's end is corrected from the next block too. Rows are corrected after the columns.
        along = (_radius(0 if self.length == "auto" else np.max(self.length)) + 1) * _BLOCK + (76 if x and y else 40)
        # A dead line is judged in its block, and filled in from lines that may have been filled in themselves.
        across = _ACROSS if x or y else _BLOCK + 4
        return (0, along if y else across, along if x else across)[-grid.ndim :]

    def step_nanoseconds(self, grid: Grid) -> float:
        return 3 + (9 if self._lines else 13) * (self._striped("y") + self._striped("x"))

    def scratch_bytes(self, stage: Stage, shape: tuple[int, ...], itemsize: int) -> int:
        group, plane = _GROUP if shape[0] >= 2 * _GROUP else 1, math.prod(shape[-2:])
        # The result, and for a group of planes its margin and the step before.
        copies = math.prod(shape) + group * plane * min(stage.steps, 3)
        # What is kept of each plane, and what the search of one takes, in whole blocks.
        each = 3 * group + (4 if self._lines else 11) + 3 * (group > 1)
        return copies * itemsize + each * (shape[-2] + 4 * _BLOCK) * (shape[-1] + 4 * _BLOCK)

    def advance(self, tile: Tile, stage: Stage, steps: range) -> Floats:
        from anisotile.kernels.stripes.planes import destriped

        depth, keep = tile.keep[:-2], tile.keep[-2:]
        result = np.empty([len(tile.channels), *(part.stop - part.start for part in tile.keep)], tile.values.dtype)
        groups = defaultdict(list)
        for i, channel in enumerate(tile.channels):
            options = tuple(of_channel(value, channel) for _, value in self)
            groups[i // _GROUP if len(tile.channels) >= 2 * _GROUP else i, options].append(i)
        for ((_, (along, length, gains)), members), index in product(groups.items(), np.ndindex(result.shape[1:-2])):
            place = tuple(part.start + i for part, i in zip(depth, index, strict=True))
            planes = [tile.values[i, *place] for i in members]
            for step in steps:
                last = step == steps[-1]
                outs = [result[i, *index] if last else np.empty_like(planes[0]) for i in members]
                part = keep if last else tuple(slice(0, size) for size in planes[0].shape)
                destriped(planes, outs, part, tile.origin[-2:], along, length, _radius(length), gains)
                planes = outs
            for i, out in zip(members, planes, strict=True):
                kept = tile.values[i, *place, *keep]
                if tile.holes:
                    out[np.isnan(kept)] = np.nan
                if tile.weights is not None:
                    weights = tile.weights[*place, *keep]
                    out *= weights
                    out += kept * (1 - weights)
        return result

    @property
    def _lines(self) -> bool:
        """Whether no channel has streaks."""
        return self.length != "auto" and bool(np.min(self.length) > 4 * _BLOCK)

    def _striped(self, axis: str) -> bool:
        return bool({axis, "both"} & set(np.ravel(self.along)))


def _radius(length: int) -> int:
    """How many blocks on either side are averaged."""
    return max(int(length) // (2 * _BLOCK), 3)
