"""All the stages of a run, as one sequence of steps that can be cut into passes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from anisotile.methods.backscatter import RESTORING_COPIES, RESTORING_SCRATCH, advance_restored, restoring_halo
from anisotile.methods.base import WEIGHTS, DerivedField, Floats, Stage, Tile, grown, within
from anisotile.methods.channels import advance_jointly, joint_bytes, joint_nanoseconds

Scale = Literal["intensity", "amplitude", "db"]


@dataclass(frozen=True)
class Program:
    """Everything that decides the pixels. Steps are numbered from 0 across the stages."""

    stages: tuple[Stage, ...]
    coupled: bool = False
    #: Amplitudes and decibels are diffused as intensities, and stay intensities between passes.
    scale: Scale = "intensity"
    #: Empty, or for each channel the (factor, offset) that put its stored values on `scale`.
    scaling: tuple[tuple[float, float], ...] = ()

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    @property
    def together(self) -> bool:
        """Whether a tile must hold all the channels."""
        return self.coupled or any(stage.components for stage in self.stages)

    @property
    def rescales(self) -> bool:
        """Whether the stored values are not themselves what is diffused."""
        return self.scale != "intensity" or bool(self.scaling)

    def intensities(self, values: Floats, channels: Sequence[int]) -> Floats:
        """What is diffused, from the stored values (channel, *spatial) of these channels. `values` is not changed."""
        if self.scaling:
            factors, offsets = self._scaling_of(channels, values)
            with np.errstate(over="ignore", under="ignore"):
                values = values * factors
                values += offsets
            np.clip(values, np.finfo(values.dtype).min, np.finfo(values.dtype).max, out=values)
        if self.scale == "intensity":
            return values
        from anisotile.kernels.filters.scales import to_intensity

        return to_intensity(values, self.scale)

    def _stored(self, values: Floats, channels: Sequence[int]) -> Floats:
        """The inverse of `intensities`, in new memory."""
        if self.scale != "intensity":
            from anisotile.kernels.filters.scales import from_intensity

            values = from_intensity(values, self.scale)
        if self.scaling:
            factors, offsets = self._scaling_of(channels, values)
            with np.errstate(over="ignore", under="ignore"):
                values = values - offsets
                values /= factors
            np.clip(values, np.finfo(values.dtype).min, np.finfo(values.dtype).max, out=values)
        return values

    def _scaling_of(self, channels: Sequence[int], values: Floats) -> Floats:
        """The factors and the offsets, each in a shape that broadcasts to the values'."""
        pairs = np.array([self.scaling[channel] for channel in channels], values.dtype)
        return pairs.T.reshape(2, -1, *[1] * (values.ndim - 1))

    def parts(self, steps: range) -> Iterator[tuple[int, Stage, range]]:
        """Yield the number, the stage and its own steps, for each stage that these steps touch."""
        first = 0
        for number, stage in enumerate(self.stages):
            own = range(max(steps.start - first, 0), min(steps.stop - first, stage.steps))
            if own:
                yield number, stage, own
            first += stage.steps

    def halo(self, steps: range) -> tuple[int, ...]:
        """The halo that makes these steps exact, for each spatial axis."""
        total = np.zeros(self.stages[0].grid.ndim, int)
        for _, stage, own in self.parts(steps):
            total += _stage_halo(stage, own)
            if stage.restores_speckle:
                total += restoring_halo(len(total))
        return tuple(total.tolist())

    def may_pause(self, step: int) -> bool:
        """Whether a pass may end just before this step."""
        return not any(
            own.start > 0 and (any(stage.method.margin(stage.grid)) or _derived(stage))
            for _, stage, own in self.parts(range(step, step + 1))
        )

    def nanoseconds(self, steps: range) -> float:
        """Roughly what these steps cost for one float32 pixel on one core."""
        return sum(
            len(own) * (joint_nanoseconds(stage) if stage.components else stage.method.step_nanoseconds(stage.grid))
            for _, stage, own in self.parts(steps)
        )

    def scratch_bytes(
        self, steps: range, shape: tuple[int, ...], itemsize: int, kept: tuple[int, ...] | None = None
    ) -> int:
        """An upper bound on what `advance` allocates, result included, for values of this shape.

        `kept` is the spatial shape of the result. A stored field may take one more copy of the values.
        """
        group = shape if self.coupled else (1, *shape[1:])
        # A stage returns the halo of those after it too.
        later = range(steps.start + next((len(own) for _, _, own in self.parts(steps)), 0), steps.stop)
        sides = zip(kept or shape[1:], self.halo(later), shape[1:], strict=True)
        kept = tuple(min(length + 2 * depth, most) for length, depth, most in sides)
        needs = [
            _with_restoring(
                _stage_bytes(stage, shape if stage.method.pools else group, kept, itemsize)
                + joint_bytes(stage, shape, itemsize),
                stage,
                shape,
                itemsize,
            )
            for _, stage, _ in self.parts(steps)
        ]
        # The gathered channels, the stage before, and the intensities.
        copies = (shape[0] > 1) + 2 * (len(needs) > 1 or self.coupled) + 2 * self.rescales + bool(self.scaling)
        return max(needs, default=0) + max(copies, not needs) * int(np.prod(shape)) * itemsize

    def advance(
        self,
        values: Floats,
        channels: Sequence[int],
        steps: range,
        keep: tuple[slice, ...],
        holes: bool,
        stored: Sequence[Mapping[str, Floats]] = (),
        origin: Sequence[int] | None = None,
    ) -> Floats:
        """Take the steps on `values` (channel, *spatial) and return the part to keep.

        The arguments are as in `Tile`, with the `stored` fields of each stage, and the image's corner as the
        default `origin`. `values` is not changed, but the result may be a view of it. NaN in the result means "as
        in the input image": nodata and, after the last step, pixels that maps protect from a change of scale.
        """
        if not steps:
            return values[:, *keep]
        if steps.start == 0:
            values = self.intensities(values, channels)
        window = tuple(slice(0, length) for length in values.shape[1:])
        done = steps.start
        for number, stage, own in self.parts(steps):
            done += len(own)
            needed = grown(keep, self.halo(range(done, steps.stop)), window)
            fields = _cropped(stored[number] if stored else {}, window)
            corner = _moved(origin or [0] * len(window), window)
            tile = Tile(np.ascontiguousarray(values), tuple(channels), within(needed, window), corner, holes, fields)
            values, window = self._advance_stage(tile, stage, own), needed
        if self.rescales and steps.stop == self.steps:
            values = self._stored(values, channels)
            if stored and all(WEIGHTS.name in fields for fields in stored):
                values[:, np.all([fields[WEIGHTS.name][keep] == 0 for fields in stored], axis=0)] = np.nan
        return values

    def _advance_stage(self, tile: Tile, stage: Stage, steps: range) -> Floats:
        if not stage.restores_speckle:
            return self._advance_channels(tile, stage, steps)
        zeros = self.intensities(np.zeros(len(tile.channels), tile.values.dtype), tile.channels).tolist()
        advance = partial(self._advance_channels, steps=steps)
        return advance_restored(tile, stage, zeros, _stage_halo(stage, steps), advance)

    def _advance_channels(self, tile: Tile, stage: Stage, steps: range) -> Floats:
        if stage.components:
            return advance_jointly(tile, stage, stage.components, lambda part: _with_derived(part, stage))
        # K = 0 leaves a channel as it is.
        live = [i for i, channel in enumerate(tile.channels) if not stage.k or stage.k[channel] > 0]
        at_once = (self.coupled and stage.method.couples) or (stage.method.pools and self.together)
        groups = [live] if at_once and live else [[i] for i in live]
        if len(groups) == 1 and len(live) == len(tile.channels):
            return stage.method.advance(_with_derived(tile, stage), stage, steps)
        result = tile.values[:, *tile.keep].copy()
        for group in groups:
            values = tile.values[group] if len(group) > 1 else tile.values[group[0]][None]
            part = replace(tile, values=values, channels=tuple(tile.channels[i] for i in group))
            result[group] = stage.method.advance(_with_derived(part, stage), stage, steps)
        return result


def _derived(stage: Stage) -> list[DerivedField]:
    return [field for field in stage.fields if isinstance(field, DerivedField)]


def _steps_halo(stage: Stage, steps: range) -> list[int]:
    """The halo of values and fields that these steps read."""
    method, grid = stage.method, stage.grid
    # A method that works within planes need not know of time.
    reaches = (0, *method.reach(grid))[-grid.ndim :]
    return [len(steps) * reach + once for reach, once in zip(reaches, method.margin(grid), strict=True)]


def _stage_halo(stage: Stage, steps: range) -> list[int]:
    """The same, with what the derived fields read."""
    reaches = zip(_steps_halo(stage, steps), *(field.reach for field in _derived(stage)), strict=True)
    return [own + max(derived, default=0) for own, *derived in reaches]


def _with_restoring(need: int, stage: Stage, shape: tuple[int, ...], itemsize: int) -> int:
    if not stage.restores_speckle:
        return need
    plane = math.prod(shape[1:]) * itemsize
    return RESTORING_COPIES * shape[0] * plane + max(need, RESTORING_SCRATCH * plane)


def _stage_bytes(stage: Stage, shape: tuple[int, ...], kept: tuple[int, ...], itemsize: int) -> int:
    kept = shape[1:] if stage.restores_speckle else kept
    advancing, derived = stage.method.tile_bytes(stage, shape, kept, itemsize), _derived(stage)
    if not derived:
        return advancing
    size = math.prod(shape) * itemsize
    deriving = int(max(field.scratch for field in derived) * size)
    return len(derived) * size + max(advancing, deriving)


def _with_derived(tile: Tile, stage: Stage) -> Tile:
    """The tile with its derived fields. They are wrong near its edge, but cutting that off would copy everything."""
    whole = replace(tile, keep=tuple(slice(0, length) for length in tile.values.shape[1:]))
    fields = {field.name: np.ascontiguousarray(field.derive(whole, stage)) for field in _derived(stage)}
    return replace(tile, fields={**tile.fields, **fields}) if fields else tile


def _cropped(fields: Mapping[str, Floats], region: tuple[slice, ...]) -> dict[str, Floats]:
    return {name: np.ascontiguousarray(field[region]) for name, field in fields.items()}


def _moved(origin: Sequence[int], region: tuple[slice, ...]) -> tuple[int, ...]:
    return tuple(start + part.start for start, part in zip(origin, region, strict=True))
