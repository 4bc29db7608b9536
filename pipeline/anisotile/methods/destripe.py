"""Removal of stripes, streaks and dead lines, which a denoiser keeps as detail."""

import math
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from anisotile.methods.base import Floats, Grid, Measurements, Method, NoiseModel, Stage, Tile, of_channel
from anisotile.methods.settings import Auto

Direction = Literal["x", "y", "both", "none"]
Length = Annotated[int, Field(ge=16, le=16384)]

#: The `length` that is measured for stripes that stay the same as far as they are followed.
WHOLE_LINES = 768
#: The rows of the kernel's longest block, and how far it looks across the stripes.
_BLOCK, _ACROSS = 64, 192


class Destripe(Method):
    """Removes stripes, streaks and dead lines from each plane. Each option may be a list, with one for each channel."""

    name: ClassVar[str] = "destripe"
    title: ClassVar[str] = "the removal of stripes by a locally adaptive Wiener filter"
    timed: ClassVar[bool] = False
    couples: ClassVar[bool] = False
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

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        return 1

    def stable_dt(self, grid: Grid, k: float) -> float:
        return math.inf

    def reach(self, grid: Grid) -> tuple[int, ...]:
        y, x = self._striped("y"), self._striped("x")
        along = (_radius(max(np.ravel(self.length))) + 2) * _BLOCK if self.length != "auto" else 0
        return (0, along if y else _ACROSS if x else _BLOCK + 4, along if x else _ACROSS if y else _BLOCK + 4)[
            -grid.ndim :
        ]

    def step_nanoseconds(self, grid: Grid) -> float:
        return 4 + 16 * (self._striped("y") + self._striped("x"))

    def scratch_bytes(self, stage: Stage, shape: tuple[int, ...], itemsize: int) -> int:
        # The result; then copies of one plane, and the float64 means of its rows, with their mirrored rim.
        padded = (shape[-2] + 130) * (shape[-1] + 130)
        return (math.prod(shape) + 6 * math.prod(shape[-2:])) * itemsize + 30 * padded + (1 << 16)

    def advance(self, tile: Tile, stage: Stage, steps: range) -> Floats:
        *depth, rows, columns = tile.keep
        result = np.empty([1, *(part.stop - part.start for part in tile.keep)], tile.values.dtype)
        for index in np.ndindex(result.shape[1:-2]):
            place = tuple(part.start + i for part, i in zip(depth, index, strict=True))
            plane = tile.values[0, *place]
            for _ in steps:
                before, plane = plane, self._step(plane, tile)
                if tile.holes:
                    plane[np.isnan(before)] = np.nan
                if tile.weights is not None:
                    plane = plane * tile.weights[place] + before * (1 - tile.weights[place])
            result[0, *index] = plane[rows, columns]
        return result

    def _striped(self, axis: str) -> bool:
        return bool({axis, "both"} & set(np.ravel(self.along)))

    def _step(self, plane: Floats, tile: Tile) -> Floats:
        """Both directions are measured on the input, so that their reaches do not add up."""
        from anisotile.kernels.stripes import bands, pixels

        along, length, gains = (of_channel(value, tile.channels[0]) for _, value in self)
        size, result = 2 if length < 32 else 4, plane.copy()
        for axis, origin in zip("yx", tile.origin[-2:], strict=True):
            source, phase = plane.copy() if axis == "y" else pixels.transposed(plane), origin % _BLOCK
            striped = along in (axis, "both")
            marks = pixels.faulty_columns(source, phase, striped)
            if not (striped or marks.any()):
                continue
            target = result if axis == "y" else pixels.transposed(result)
            pixels.fill_columns(target, marks, phase)
            if striped:
                pixels.fill_columns(source, marks, phase)
                source = pixels.without_clipped(source)
                change = bands.correction(source, phase, size, length, _radius(length), gains)
                pixels.correct(target, source, change, phase, size, gains)
            result = target if axis == "y" else pixels.transposed(target)
        return result


def _radius(length: int) -> int:
    """How many blocks on either side are averaged."""
    return max(int(length) // (2 * _BLOCK), 3)
