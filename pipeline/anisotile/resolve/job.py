"""The result of resolving: everything that decides a run's pixels."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anisotile.config.schema import Config
from anisotile.images.base import Image
from anisotile.methods.base import WEIGHTS
from anisotile.methods.program import Program
from anisotile.resolve.losses import Loss
from anisotile.resolve.noise import ChannelNoise
from anisotile.resolve.sampling.planes import WeightMap


@dataclass(frozen=True)
class Job:
    image: Image
    program: Program
    #: An entry for each stage.
    maps: tuple[WeightMap | None, ...]
    #: Has nothing left to measure.
    config: Config
    #: What was measured and chosen, in plain sentences.
    findings: tuple[str, ...] = ()
    #: The typical noise level of each channel where it was measured, in the image's units.
    noise_levels: tuple[float, ...] = ()
    #: The noise by channel number, as far as the stages needed to know it.
    noise: Mapping[int, ChannelNoise] = field(default_factory=dict)
    #: What it removes from the sample, by channel number, if it was tried on that.
    losses: Mapping[int, Loss] = field(default_factory=dict)

    @property
    def output_dtype(self) -> np.dtype[Any]:
        return np.dtype(self.config.write.dtype or self.image.info.dtype)

    @property
    def stored_fields(self) -> tuple[dict[str, WeightMap], ...]:
        """For each stage: the image behind each stored field that its method declares and the config names."""
        return tuple(
            {WEIGHTS.name: weights} if weights and WEIGHTS in stage.method.fields(stage) else {}
            for stage, weights in zip(self.program.stages, self.maps, strict=True)
        )
