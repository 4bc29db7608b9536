"""Trained diffusion: reaction diffusion whose filters and conductances are learned."""

import math
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal, Self

import numpy as np

from anisotile.kernels.trained.blocks import working_bytes
from anisotile.kernels.trained.noise import Description
from anisotile.kernels.trained.weights import Level, load_levels, multiply_adds, total_reach
from anisotile.methods import speckle
from anisotile.methods.base import (
    WEIGHTS,
    DerivedField,
    Floats,
    Grid,
    Measurements,
    Method,
    NoiseModel,
    Stage,
    StoredField,
    Tile,
    grown,
    within,
)
from anisotile.methods.joint.frames import Pooling, pooling_for
from anisotile.methods.noise_level import level_bytes, level_reach, noise_level

_LEVEL, _LOGARITHM, _GROUND = "noise level", "logarithm", "share of ground"
#: As a part of the greatest float. Values that show noise of this level may be too great for the kernel.
_GREAT_LEVEL = 2.0**-36


class Trained(Method):
    """Diffusion with learned filters and conductances, at three resolutions. It is told the noise, and has no K."""

    name: ClassVar[str] = "trained"
    title: ClassVar[str] = "trained reaction diffusion"
    citation: ClassVar[str] = "Chen and Pock, IEEE TPAMI, 2017"
    timed: ClassVar[bool] = False
    iterated: ClassVar[bool] = False
    told_noise: ClassVar[bool] = True
    couples: ClassVar[bool] = False
    keeps_range: ClassVar[bool] = False

    weights: Literal["auto", "general-1", "general-2", "fast-2", "spots-2"] = "auto"
    """Which of the shipped weights to use. Those under one name never change. `auto` is `general-2` if there is a
    noise profile or anything about the noise is measured, and otherwise `general-1`. `fast-2` is a smaller
    `general-2`, and `spots-2` is `general-2` tuned to keep faint spots."""

    def measured(self, image: Measurements) -> Self:
        if self.weights != "auto":
            return self
        return self.model_copy(update={"weights": "general-2" if image.estimates_noise() else "general-1"})

    @property
    def plain_name(self) -> str:
        fast = "fast " * self.weights.startswith("fast")
        return f"{fast}pretrained diffusion" + " for faint spots" * self.keeps_faint_spots()

    @property
    def is_as_first_released(self) -> bool:
        """Whether it keeps the arithmetic of 0.2.0 for speckle and joint time. All later weights have the mends."""
        return self.weights == "general-1"

    def takes_radar_products(self) -> bool:
        return not self.is_as_first_released

    def has_fast_weights(self) -> bool:
        return self.weights.startswith("general")

    def keeps_faint_spots(self) -> bool:
        return self.weights.startswith("spots")

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        return 1

    def reach(self, grid: Grid) -> tuple[int, ...]:
        reach = total_reach(self._levels(grid))[grid.frames - grid.ndim :]
        return self.pooling(grid).total_reach(reach) if grid.frames else reach

    def margin(self, grid: Grid) -> tuple[int, ...]:
        return (speckle.PIT_REACH * (grid.ndim == 2),) * grid.ndim

    def fields(self, stage: Stage) -> tuple[StoredField | DerivedField, ...]:
        def in_plane(reach: int) -> tuple[int, ...]:
            return (0, 0, reach, reach)[-stage.grid.ndim :]

        fields: list[StoredField | DerivedField] = [WEIGHTS]
        if reach := max(map(level_reach, stage.noise)):
            fields.append(DerivedField(_LEVEL, in_plane(reach), _derive_level, scratch=0))
        if any(noise.model == "speckle" for noise in stage.noise):
            fields.append(DerivedField(_LOGARITHM, in_plane(speckle.LOGARITHM_REACH), _derive_logarithm, scratch=4))
            fields.append(DerivedField(_GROUND, in_plane(speckle.TARGET_REACH), _derive_ground, scratch=4))
        return tuple(fields)

    def step_nanoseconds(self, grid: Grid) -> float:
        once, pooling = multiply_adds(self._levels(grid)) / 28, self.pooling(grid)
        return pooling.nanoseconds + once * (2 - pooling.mutual) if grid.frames else once

    def halo_work(self, grid: Grid) -> float:
        # Only the coarse levels, which cost little, need most of the halo. But frames are linked all over it.
        return 0.7 if grid.frames else 0.25

    def tile_bytes(self, stage: Stage, shape: tuple[int, ...], kept: tuple[int, ...], itemsize: int) -> int:
        levels, size = self._levels(stage.grid), math.prod(shape) * itemsize
        deriving = level_bytes(shape, itemsize) * any(map(level_reach, stage.noise))
        speckled = any(noise.model == "speckle" for noise in stage.noise)
        if stage.grid.frames:
            one = partial(working_bytes, levels, shape[2:], itemsize=itemsize)
            working = self.pooling(stage.grid).scratch_bytes(shape[1:], kept, itemsize, one, speckled)
        else:
            working = working_bytes(levels, shape[1:], kept, itemsize)
        # The level at a greater strength, and speckle's way back.
        return max(working + ((stage.strength > 1) + 3 * speckled) * size, deriving)

    def advance(self, tile: Tile, stage: Stage, steps: range) -> Floats:
        noise = stage.noise[tile.channels[0]]
        if noise.absent:
            return tile.values[:, *tile.keep].copy()
        values, level = self.inputs(tile, stage)
        change: Floats
        if noise.model == "speckle" and noise.looks < speckle.FADING_LOOKS and stage.grid.ndim == 2:
            wide = grown(tile.keep, self.margin(stage.grid), tuple(slice(0, length) for length in values.shape))
            result = values[wide] + self.change(values, level, replace(tile, keep=wide), stage, noise.description)
            change = speckle.without_pits(result)[within(tile.keep, wide)] - values[tile.keep]
        else:
            change = self.change(values, level, tile, stage, noise.description)
        return self.applied(change, values[tile.keep], tile, stage)[None]

    def inputs(self, tile: Tile, stage: Stage) -> tuple[Floats, Floats]:
        """One channel as it is diffused, and its noise level: at each pixel, or as one line for all."""
        noise = stage.noise[tile.channels[0]]
        values = (tile.fields[_LOGARITHM] if noise.model == "speckle" else tile.values)[0]
        if tile.weights is not None:
            values = np.where(tile.weights > 0, values, np.nan)
        with np.errstate(over="ignore", under="ignore"):
            even = np.full(values.shape[-1], noise.level, values.dtype)
            level = tile.fields[_LEVEL][0] if level_reach(noise) else even
            # More strength is told as more noise. Less is a blend, since a level told too low leaves blotches.
            return values, level * math.sqrt(stage.strength) if stage.strength > 1 else level

    def change(self, values: Floats, level: Floats, tile: Tile, stage: Stage, noise: Description) -> Floats:
        """What diffusion adds to the kept part of values that cover the tile."""
        if stage.noise[tile.channels[0]].level < _GREAT_LEVEL * float(np.finfo(values.dtype).max):
            return self._change(values, level, tile, stage, noise)
        from anisotile.kernels.trained.pyramid import HEADROOM

        # The kernel clips values near the end of their type's range. Scaling by a power of two is exact.
        noise = noise._replace(gain=noise.gain * HEADROOM)
        with np.errstate(over="ignore", under="ignore"):
            return np.nan_to_num(self._change(values * HEADROOM, level * HEADROOM, tile, stage, noise) / HEADROOM)

    def _change(self, values: Floats, level: Floats, tile: Tile, stage: Stage, noise: Description) -> Floats:
        from anisotile.kernels.trained.diffusion import trained_change

        levels, frames = self._levels(stage.grid), stage.grid.frames

        def diffuse(values: Floats, level: Floats, keep: tuple[slice, ...]) -> Floats:
            return trained_change(values, level, tile.origin[frames:], keep, levels, noise)

        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            if not frames:
                return diffuse(values, level, tile.keep)
            speckled = stage.noise[tile.channels[0]].model == "speckle"
            # A component of joint channels is a mixture of logarithms, and has no intensity.
            ground = tile.fields[_GROUND][0] if speckled and not stage.components else None
            return self.pooling(stage.grid).change(values, level, ground, tile, noise, speckled, diffuse)

    def pooling(self, grid: Grid) -> Pooling:
        """How joint time averages frames."""
        return pooling_for(grid, keeps_changes=not self.is_as_first_released)

    def applied(self, change: Floats, diffused: Floats, tile: Tile, stage: Stage) -> Floats:
        """The kept part of one channel, from that part of its `inputs` and their change, which is overwritten."""
        from anisotile.kernels.filters.scales import exp_transform

        noise, kept = stage.noise[tile.channels[0]], tile.values[0][tile.keep]
        with np.errstate(over="ignore", under="ignore"):
            if noise.model == "speckle":
                change += diffused
                change -= noise.log_bias
                change = np.nan_to_num(np.subtract(exp_transform(change), kept, out=change), copy=False)
                change *= tile.fields[_GROUND][0][tile.keep]
            if stage.strength < 1:
                change *= stage.strength
            if tile.weights is not None:
                change *= tile.weights[tile.keep]
            return np.add(change, kept, out=change)

    def _levels(self, grid: Grid) -> tuple[Level, ...]:
        return load_levels(self.weights, grid.ndim - grid.frames)


def _derive_level(tile: Tile, stage: Stage) -> Floats:
    return noise_level(tile.values[0], stage.noise[tile.channels[0]], tile.holes)[None, *tile.keep]


def _derive_logarithm(tile: Tile, stage: Stage) -> Floats:
    return speckle.speckle_logarithm(tile.values[0])[None, *tile.keep]


def _derive_ground(tile: Tile, stage: Stage) -> Floats:
    return speckle.share_of_ground(tile.values[0])[None, *tile.keep]
