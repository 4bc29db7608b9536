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
_BLOCK, _ACROSS = 64, 272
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
        along = (_radius(0 if self.length == "auto" else np.max(self.length)) + 2) * _BLOCK
        y, x = self._striped("y"), self._striped("x")
        # A dead line is judged in its block, and filled in from lines that may have been filled in themselves.
        across = _ACROSS if x or y else _BLOCK + 4
        return (0, along if y else across, along if x else across)[-grid.ndim :]

    def step_nanoseconds(self, grid: Grid) -> float:
        return 4 + 18 * (self._striped("y") + self._striped("x"))

    def scratch_bytes(self, stage: Stage, shape: tuple[int, ...], itemsize: int) -> int:
        # The result; then copies of a group's planes, and the float64 means of their rows, with their mirrored rims.
        group, padded = _GROUP if shape[0] >= 2 * _GROUP else 1, (shape[-2] + 200) * (shape[-1] + 200)
        return (math.prod(shape) + 6 * group * math.prod(shape[-2:])) * itemsize + (22 + 4 * group) * padded

    def advance(self, tile: Tile, stage: Stage, steps: range) -> Floats:
        *depth, rows, columns = tile.keep
        result = np.empty([len(tile.channels), *(part.stop - part.start for part in tile.keep)], tile.values.dtype)
        groups = defaultdict(list)
        for i, channel in enumerate(tile.channels):
            options = tuple(of_channel(value, channel) for _, value in self)
            groups[i // _GROUP if len(tile.channels) >= 2 * _GROUP else i, options].append(i)
        for ((_, options), members), index in product(groups.items(), np.ndindex(result.shape[1:-2])):
            place = tuple(part.start + i for part, i in zip(depth, index, strict=True))
            planes = before = [tile.values[i, *place] for i in members]
            for _ in steps:
                planes = _step(planes, tile.origin[-2:], *options)
            for i, old, new in zip(members, before, planes, strict=True):
                out, kept = result[i, *index], old[rows, columns]
                out[...] = np.where(np.isnan(kept), kept, new[rows, columns]) if tile.holes else new[rows, columns]
                if tile.weights is not None:
                    weights = tile.weights[place][rows, columns]
                    out[...] = out * weights + kept * (1 - weights)
        return result

    def _striped(self, axis: str) -> bool:
        return bool({axis, "both"} & set(np.ravel(self.along)))


def _step(planes: list[Floats], origin: tuple[int, ...], along: str, length: int, gains: bool) -> list[Floats]:
    """Both directions are measured on the input, so that their reaches do not add up."""
    from anisotile.kernels.stripes import bands, pixels

    results = list(planes)
    for axis, start in zip("yx", origin, strict=True):
        upright = np.copy if axis == "y" else pixels.transposed
        sources, phase, striped = [upright(plane) for plane in planes], start % _BLOCK, along in (axis, "both")
        marks = [pixels.faulty_columns(source, phase, striped) for source in sources]
        if not (striped or np.any(marks)):
            continue
        targets = [
            own.copy() if now is old else upright(now) for own, now, old in zip(sources, results, planes, strict=True)
        ]
        if striped:
            for source, faulty in zip(sources, marks, strict=True):
                pixels.fill_columns(source, faulty, phase)
                pixels.hide_clipped(source)
            for i, change in enumerate(bands.corrections(sources, phase, length, _radius(length), gains)):
                pixels.correct(targets[i], sources[i], change, phase, gains)
        for target, faulty in zip(targets, marks, strict=True):
            pixels.fill_columns(target, faulty, phase)
        results = targets if axis == "y" else [pixels.transposed(target) for target in targets]
    return results


def _radius(length: int) -> int:
    """How many blocks on either side are averaged."""
    return max(int(length) // (2 * _BLOCK), 3)
