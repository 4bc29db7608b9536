"""All the stages of a run, as one sequence of steps that can be cut into passes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from anisotile.methods.base import Floats, Stage, Tile, grown, within

Scale = Literal["intensity", "amplitude", "db"]


@dataclass(frozen=True)
class Program:
    """Everything that decides the pixels. Steps are numbered from 0 across the stages."""

    stages: tuple[Stage, ...]
    coupled: bool = False
    #: Amplitudes and decibels are diffused as intensities, and stay intensities between passes.
    scale: Scale = "intensity"

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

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
            total += len(own) * np.array(stage.method.reach(stage.grid)) + stage.method.margin(stage.grid)
        return tuple(total.tolist())

    def may_pause(self, step: int) -> bool:
        """Whether a pass may end just before this step."""
        return not any(
            own.start > 0 and any(stage.method.margin(stage.grid))
            for _, stage, own in self.parts(range(step, step + 1))
        )

    def nanoseconds(self, steps: range) -> float:
        """Roughly what these steps cost for one float32 pixel on one core."""
        return sum(len(own) * stage.method.step_nanoseconds(stage.grid) for _, stage, own in self.parts(steps))

    def scratch_bytes(self, steps: range, shape: tuple[int, ...], itemsize: int) -> int:
        """An upper bound on what `advance` allocates, result included, for values of this shape."""
        group = shape if self.coupled else (1, *shape[1:])
        needs = [stage.method.scratch_bytes(stage, group, itemsize) for _, stage, _ in self.parts(steps)]
        # The gathered channels, the stage before, and the intensities.
        copies = (shape[0] > 1) + 2 * (len(needs) > 1 or self.coupled) + 2 * (self.scale != "intensity")
        return max(needs, default=0) + max(copies, not needs) * int(np.prod(shape)) * itemsize

    def advance(
        self,
        values: Floats,
        channels: Sequence[int],
        steps: range,
        keep: tuple[slice, ...],
        holes: bool,
        maps: Sequence[Floats | None] = (),
    ) -> Floats:
        """Take the steps on `values` (channel, *spatial) and return the part to keep.

        The arguments are as in `Tile`, with a map or None for each stage. `values` is not changed, but
        the result may be a view of it. NaN in the result means "as in the input image": nodata and, after the
        last step, pixels that maps protect from a change of scale.
        """
        if not steps:
            return values[:, *keep]
        rescaled = self.scale != "intensity"
        if rescaled:
            from anisotile.kernels.scales import from_intensity, to_intensity

            values = to_intensity(values, self.scale) if steps.start == 0 else values
        window = tuple(slice(0, length) for length in values.shape[1:])
        done = steps.start
        for number, stage, own in self.parts(steps):
            done += len(own)
            needed = grown(keep, self.halo(range(done, steps.stop)), window)
            weights = maps[number] if maps else None
            if weights is not None:
                weights = np.ascontiguousarray(weights[window])
            tile = Tile(np.ascontiguousarray(values), tuple(channels), within(needed, window), holes, weights)
            values, window = self._advance_stage(tile, stage, own), needed
        if rescaled and steps.stop == self.steps:
            values = from_intensity(values, self.scale)
            if maps and all(weights is not None for weights in maps):
                values[:, np.all([weights[keep] == 0 for weights in maps if weights is not None], axis=0)] = np.nan
        return values

    def _advance_stage(self, tile: Tile, stage: Stage, steps: range) -> Floats:
        # K = 0 leaves a channel as it is.
        live = [i for i, channel in enumerate(tile.channels) if not stage.k or stage.k[channel] > 0]
        groups = [live] if self.coupled and stage.method.couples and live else [[i] for i in live]
        if len(groups) == 1 and len(live) == len(tile.channels):
            return stage.method.advance(tile, stage, steps)
        result = tile.values[:, *tile.keep].copy()
        for group in groups:
            values = tile.values[group] if len(group) > 1 else tile.values[group[0]][None]
            part = Tile(values, tuple(tile.channels[i] for i in group), tile.keep, tile.holes, tile.weights)
            result[group] = stage.method.advance(part, stage, steps)
        return result
