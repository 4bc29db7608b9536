"""The base class of methods, and the stages, tiles and fields that they work on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from anisotile.caching import cached_property
from anisotile.methods.components import Components
from anisotile.methods.noise import NoiseModel, StageNoise
from anisotile.methods.settings import Auto, NonNegative, Settings

Floats = NDArray[np.floating[Any]]
Function = Literal["rational", "exponential", "charbonnier", "tukey", "weickert"]

T = TypeVar("T")


class Relative(Settings):
    """A threshold given relative to something measured. Exactly one key is set."""

    noise: NonNegative | None = None
    """A multiple of the noise level."""
    percentile: Annotated[float, Field(ge=0, le=100)] | None = None
    """A percentile of the gradient's magnitude."""
    range: NonNegative | None = None
    """A fraction of 255 for uint8, and of the sample's range otherwise."""


#: Every form of `conductance.k`. A tuple holds a value for each channel.
Threshold = Auto | NonNegative | tuple[NonNegative, ...] | Relative


def of_channel(value: T | tuple[T, ...], channel: int) -> T:
    """Pick from a setting that is one value for all channels, or one for each."""
    return value[channel] if isinstance(value, tuple) else value


def grown(region: tuple[slice, ...], halo: Sequence[int], outer: tuple[slice, ...]) -> tuple[slice, ...]:
    """The region with a halo, as far as that lies within another."""
    return tuple(
        slice(max(part.start - depth, limit.start), min(part.stop + depth, limit.stop))
        for part, depth, limit in zip(region, halo, outer, strict=True)
    )


def within(region: tuple[slice, ...], outer: tuple[slice, ...]) -> tuple[slice, ...]:
    """The region, counted from the corner of another."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, outer, strict=True))


@dataclass(frozen=True)
class Grid:
    """The spacing along each spatial axis: (Y, X) or (Z, Y, X)."""

    spacing: tuple[float, ...]
    #: Whether time comes before those, as one more axis.
    frames: bool = False

    @property
    def ndim(self) -> int:
        return len(self.spacing)

    @property
    def stiffness(self) -> float:
        """Σ 1/h², which sets the stable step."""
        return sum(1 / (h * h) for h in self.spacing)


@dataclass(frozen=True)
class Stabiliser:
    """One channel's variance-stabilising transform: Anscombe's for shot noise, the logarithm for speckle, or none."""

    model: NoiseModel = "gaussian"
    #: For `poisson`: variance = gain · mean + offset, and gain > 0.
    gain: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Stage:
    """One method with every setting a number. `dt`, `k` and `stabilisers` hold an entry for each channel."""

    method: "Method"
    grid: Grid
    steps: int
    dt: tuple[float, ...]
    stabilisers: tuple[Stabiliser, ...]
    #: Empty for a method with no threshold.
    k: tuple[float, ...] = ()
    k_decay: float = 1.0
    function: Function = "rational"
    #: For a method that is told the noise: an entry for each channel.
    noise: tuple[StageNoise, ...] = ()
    #: For a method that is not iterated. The strength of the others is in their steps and dt.
    strength: float = 1.0
    #: For a method that is told the noise: how its channels are denoised jointly, if they are.
    components: Components | None = None

    @cached_property
    def fields(self) -> "tuple[StoredField | DerivedField, ...]":
        """What the method declares. It may look at every channel for that, and each of them asks."""
        return self.method.fields(self)

    @cached_property
    def restores_speckle(self) -> bool:
        """Whether it runs on what `backscatter` makes of its input."""
        return self.method.takes_radar_products() and any(noise.model == "speckle" for noise in self.noise)


@dataclass(frozen=True)
class Tile:
    """Pixels to advance, halo included. The array's edge is the image's border."""

    #: (channel, *spatial), C-contiguous, float32 or float64. NaN is nodata, and there is no infinity.
    #: It may be the user's own array: never write to it. Several channels are coupled, and share one dt.
    values: Floats
    #: Which of the image's channels these are. None of them has K = 0.
    channels: tuple[int, ...]
    #: The part to return, a slice with explicit bounds for each spatial axis. The rest is halo.
    keep: tuple[slice, ...]
    #: The index in the input image of the first value, along each spatial axis.
    origin: tuple[int, ...]
    #: False only if `values` holds no NaN.
    holes: bool = False
    #: The fields that the method declares, by name. Each is C-contiguous and covers the same pixels as `values`.
    fields: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def weights(self) -> Floats | None:
        """The conductance map, in 0..1, if the stage has one."""
        return self.fields.get(WEIGHTS.name)


@dataclass(frozen=True)
class StoredField:
    """A field that is read from another image. It has the spatial axes only, and the type of the tile's values.

    A tile lacks it if the job names no such image.
    """

    name: str


WEIGHTS = StoredField("weights")


@dataclass(frozen=True)
class DerivedField:
    """A field that is computed from the stage's input before its first step, such as the local noise level."""

    name: str
    #: How far from a pixel `derive` looks, along each spatial axis. It is added to the stage's halo.
    reach: tuple[int, ...]
    #: Returns the field over the tile's `keep`, which is all of it, as (channel, *spatial). It has the stored fields.
    derive: Callable[[Tile, Stage], Floats]
    #: An upper bound on what `derive` allocates beside its result, in multiples of the size of the tile's values,
    #: unless the method's `tile_bytes` covers that.
    scratch: float = 2.0


class Measurements(Protocol):
    """Statistics of a stage's input, for a method's `auto` options. Each has an entry for each channel."""

    def extremes(self) -> tuple[tuple[float, float], ...]:
        """The lowest and highest value."""

    def looks(self) -> tuple[float, ...]:
        """The equivalent number of looks of speckle."""

    def estimates_noise(self) -> bool:
        """Whether any of the noise is described by a profile, or is left for the estimator to measure."""

    def stripes(self, along: Any, length: Any, multiplicative: Any) -> tuple[Any, ...]:
        """These options of `destripe`, with each `auto` measured."""


class Method(Settings):
    """A diffusion method. Its pydantic fields are its options in the config; the rest are facts about it."""

    name: ClassVar[str]
    #: What a paper would call it, and the work that it comes from, for the methods paragraph of a report.
    title: ClassVar[str]
    citation: ClassVar[str] = ""
    #: Raise it if a mended fault changes the pixels of a resolved config, so that earlier work is not resumed.
    revision: ClassVar[int] = 0
    #: The default `conductance.function`, or None if the method takes none.
    default_function: ClassVar[Function | None] = None
    #: Where its threshold is set: "k" for `conductance.k`, the name of a `Threshold` option, or None.
    #: Either way it arrives, resolved, as `Stage.k`.
    threshold: ClassVar[str | None] = None
    #: Whether it takes Euler steps, and so has a dt and a time.
    timed: ClassVar[bool] = True
    #: Whether the number of its steps can be chosen. If not, it takes one, and is given `Stage.strength`.
    iterated: ClassVar[bool] = True
    #: Whether it is given `Stage.noise`.
    told_noise: ClassVar[bool] = False
    #: Whether it measures edges after the transforms in `Stage.stabilisers`.
    stabilises: ClassVar[bool] = False
    #: Whether coupled channels have anything to share. If not, it is given one channel at a time.
    couples: ClassVar[bool] = True
    #: Whether it is given all the channels at once wherever a tile holds them all, as it does if they are joint.
    pools: ClassVar[bool] = False
    removes_stripes: ClassVar[bool] = False
    keeps_mean: ClassVar[bool] = True
    keeps_range: ClassVar[bool] = True

    def check(self, grid: Grid) -> None:
        """Raise `ConfigError` if the method cannot run on this grid."""

    def measured(self, image: Measurements) -> Self:
        """Return a copy in which every `auto` option, but for the threshold, is a number."""
        return self

    @property
    def plain_name(self) -> str:
        """What a run calls it."""
        return self.name

    def options_in_words(self) -> str:
        """What a run says of its measured options, if anything."""
        return ""

    def takes_radar_products(self) -> bool:
        """Whether it leaves speckle's undeclared fill alone, and allows for a subtracted thermal floor."""
        return False

    def has_fast_weights(self) -> bool:
        """Whether the weights of the preset `denoise-fast` would do its work in less time."""
        return False

    def keeps_faint_spots(self) -> bool:
        """Whether it does what the preset `spots` does."""
        return False

    def noise_model(self) -> NoiseModel | None:
        """The noise that the method's options assume, whatever `noise.model` says."""
        return None

    def auto_k(self, grid: Grid, model: NoiseModel) -> float:
        """The best threshold, as a multiple of the stabilised noise level (1/√looks for speckle)."""
        raise NotImplementedError

    def k_factor(self, function: Function) -> float:
        """What multiplies `auto_k` for this conductance function."""
        return 1.0

    def default_steps(self, grid: Grid, model: NoiseModel) -> int:
        """The number of steps of `auto_dt` taken when the schedule gives neither iterations nor time."""
        raise NotImplementedError

    def stable_dt(self, grid: Grid, k: float) -> float:
        """The largest stable step for a channel whose smallest threshold during the stage is `k`."""
        raise NotImplementedError

    def auto_dt(self, grid: Grid, k: float) -> float:
        # At the limit itself a checkerboard never decays.
        return 0.8 * self.stable_dt(grid, k)

    def reach(self, grid: Grid) -> tuple[int, ...]:
        """How far one step looks along each axis."""
        raise NotImplementedError

    def margin(self, grid: Grid) -> tuple[int, ...]:
        """Halo needed once for the whole stage. A stage that needs any is never split between passes."""
        return (0,) * grid.ndim

    def fields(self, stage: Stage) -> tuple[StoredField | DerivedField, ...]:
        """What `advance` needs beside the image. A stage with a derived field is never split between passes."""
        return (WEIGHTS,)

    def step_nanoseconds(self, grid: Grid) -> float:
        """Roughly what one step costs for one float32 pixel on one core."""
        raise NotImplementedError

    def halo_work(self, grid: Grid) -> float:
        """A step costs as much as if it took a tile with this share of its halo's depth, and no halo round that."""
        return 1.0

    def scratch_bytes(self, stage: Stage, shape: tuple[int, ...], itemsize: int) -> int:
        """An upper bound on what `advance` allocates, result included but not fields, for values of this shape."""
        raise NotImplementedError

    def tile_bytes(self, stage: Stage, shape: tuple[int, ...], kept: tuple[int, ...], itemsize: int) -> int:
        """The same, if `advance` returns only a part of the spatial shape `kept`. Some methods then need less."""
        return self.scratch_bytes(stage, shape, itemsize)

    def advance(self, tile: Tile, stage: Stage, steps: range) -> Floats:
        """Take these steps of the stage (one at least), and return the kept part of every channel.

        The result is in new memory, may be a strided view, and has NaN just where the tile has.
        """
        raise NotImplementedError
