"""Joint channels: trained diffusion of their principal components, in which a scene's detail is concentrated.

Only the change is rotated back, so each channel keeps its mean, and the rotation's rounding does not reach the scene.
A pixel that lacks some of the channels has no components. It is nodata to them, and is denoised in each channel alone.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from anisotile.kernels.trained.noise import Description
from anisotile.methods.base import Floats, Stage, Tile
from anisotile.methods.components import Components
from anisotile.methods.joint.remainder import REMAINDER_NANOSECONDS, REMAINDER_PLANES, Remainder
from anisotile.methods.noise_level import level_reach
from anisotile.methods.trained import Trained

#: Gives a tile of one channel its derived fields.
Prepare = Callable[[Tile], Tile]

#: A value whose rounding is over this share of its noise, such as undeclared fill, would swamp the other channels.
_COARSEST = 0.02
_MIXING_NANOSECONDS = 0.4


def joint_nanoseconds(stage: Stage) -> float:
    """Roughly what one pixel of one channel costs."""
    components = cast(Components, stage.components)
    count, joined, channels = len(components.rotation), len(components.joined), len(components.scales)
    diffused = sum(map(bool, components.levels)) + channels - joined
    mixing = count * _MIXING_NANOSECONDS + REMAINDER_NANOSECONDS * components.truncated
    return (diffused * stage.method.step_nanoseconds(stage.grid) + joined * mixing) / channels


def joint_bytes(stage: Stage, shape: tuple[int, ...], itemsize: int) -> int:
    """An upper bound on what joint channels allocate beside their result and the diffusion of one of them."""
    if not (components := stage.components):
        return 0
    # The scaled channels; each component with its variance and its change; and one channel's fields and masks.
    planes = len(components.joined) + 3 * len(components.rotation) + 7
    return (planes + REMAINDER_PLANES * components.truncated) * math.prod(shape[1:]) * itemsize


def advance_jointly(tile: Tile, stage: Stage, components: Components, prepare: Prepare) -> Floats:
    """The kept part of a tile that holds every channel but alpha."""
    method, joined = cast(Trained, stage.method), components.joined

    def alone(index: int, keep: tuple[slice, ...]) -> Tile:
        return prepare(replace(tile, values=tile.values[index][None], channels=(tile.channels[index],), keep=keep))

    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        rotated = _Rotated(alone(joined[0], tile.keep), stage, components, tile.channels)
        for place, index in enumerate(joined):
            rotated.add(place, alone(index, tile.keep))
        rotated.diffuse()
        result = np.empty((len(tile.values), *rotated.incomplete.shape), tile.values.dtype)
        for place, index in enumerate(joined):
            # Prepared anew, since hundreds of channels could not all keep their fields.
            own = alone(index, tile.keep)
            result[index] = method.applied(rotated.change(place), method.inputs(own, stage)[0][own.keep], own, stage)
    for index in range(len(result)):
        if not components.scales[index]:
            result[index] = method.advance(alone(index, tile.keep), stage, range(1))[0]
        elif (lone := rotated.lone(tile.values[index][tile.keep])).any():
            box = _bounding_box(lone)
            keep = tuple(slice(a.start + b.start, a.start + b.stop) for a, b in zip(tile.keep, box, strict=True))
            np.copyto(result[index][box], method.advance(alone(index, keep), stage, range(1))[0], where=lone[box])
    return result


class _Rotated:
    """Gathers the channels in units of their noise, diffuses their components, and gives back each one's change."""

    def __init__(self, window: Tile, stage: Stage, components: Components, channels: Sequence[int]) -> None:
        self.window, self.stage, self.components = window, stage, components
        self.method, self.rotation = cast(Trained, stage.method), np.array(components.rotation)
        self.scales = [scale for scale in components.scales if scale]
        self.noises = [stage.noise[channels[index]] for index in components.joined]
        shape, dtype = window.values.shape[1:], window.values.dtype
        self.values = np.empty((len(self.scales), *shape), dtype)
        self.missing = np.zeros(shape, bool)
        # The noise's variance in each component and, last, in what they leave. Even noise needs only one line.
        self.shares = np.square(self.rotation)
        self.shares = np.vstack([self.shares, np.maximum(1 - np.add.accumulate(self.shares)[-1], 0)])
        even = not any(map(level_reach, self.noises))
        self.variances = np.zeros((len(self.shares), *shape[-1 if even else 0 :]), dtype)

    @property
    def incomplete(self) -> NDArray[np.bool_]:
        return self.missing[self.window.keep]

    def add(self, place: int, tile: Tile) -> None:
        from anisotile.kernels.filters.mixing import add_mixed

        values, level = self.method.inputs(tile, self.stage)
        scaled = np.divide(values, self.scales[place], out=self.values[place])
        self.missing |= ~(np.abs(scaled) < _COARSEST / np.finfo(scaled.dtype).eps)
        variance = np.broadcast_to(np.square(level / self.scales[place]), self.variances.shape[1:])
        add_mixed(self.variances, self.shares[:, [place]], np.minimum(variance, 1e30)[None])

    def diffuse(self) -> None:
        from anisotile.kernels.filters.mixing import add_mixed

        np.copyto(self.values[0], np.nan, where=self.missing)
        planes = np.zeros((len(self.rotation), *self.missing.shape), self.values.dtype)
        add_mixed(planes, self.rotation, self.values)
        self.changes = np.zeros((len(planes), *self.incomplete.shape), planes.dtype)
        for number, factor in enumerate(self.components.levels):
            if factor and not self.incomplete.all():
                level = np.sqrt(self.variances[number]) * factor
                noise = self._description(number)
                self.changes[number] = self.method.change(planes[number], level, self.window, self.stage, noise)
        self.remainder = None
        if self.components.truncated:
            add_mixed(self.values, -self.rotation.T, planes)
            degrees, noises = len(self.values) - len(planes), [noise.description for noise in self.noises]
            self.remainder = Remainder(self.values, self.missing, self.variances[-1], degrees, noises)

    def change(self, place: int) -> Floats:
        from anisotile.kernels.filters.mixing import add_mixed

        change = np.zeros_like(self.changes[:1])
        if self.remainder:
            change[0] = self.remainder.change(place)[self.window.keep]
        add_mixed(change, self.rotation.T[[place]], self.changes)
        change *= self.scales[place]
        return change[0]

    def lone(self, kept: Floats) -> NDArray[np.bool_]:
        """Where the kept part of a channel has data that is to change, and the components have none."""
        lone: NDArray[np.bool_] = self.incomplete & ~np.isnan(kept)
        weights = self.window.weights
        return lone if weights is None else lone & (weights[self.window.keep] > 0)

    def _description(self, number: int) -> Description:
        components, weights = self.components, self.components.rotation[number]
        uneven = math.fsum(w * w for w, noise in zip(weights, self.noises, strict=True) if noise.uneven) > 0.5
        if components.profiles:
            return components.profiles[number].described(components.levels[number], uneven)
        # The third cumulant of a weighted sum has the cubes of the weights.
        rows = [
            (w * w * w, noise.description, s) for w, noise, s in zip(weights, self.noises, self.scales, strict=True)
        ]
        skew = math.fsum(cube * own.skew for cube, own, _ in rows)
        gain = math.fsum(cube * own.gain / scale for cube, own, scale in rows)
        return Description(components.correlation[number], uneven, skew, max(gain, 0.0))


def _bounding_box(marks: NDArray[np.bool_]) -> tuple[slice, ...]:
    axes = range(marks.ndim)
    found = (np.flatnonzero(marks.any(tuple(other for other in axes if other != axis))) for axis in axes)
    return tuple(slice(int(places[0]), int(places[-1]) + 1) for places in found)
