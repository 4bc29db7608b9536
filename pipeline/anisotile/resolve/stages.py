"""Resolves a config's stages in turn, each on the sample as the stages before it leave it."""

import weakref
from functools import partial
from typing import Any

import numpy as np
from pydantic import ValidationError

from anisotile.caching import cached_property
from anisotile.config.schema import Conductance, Config, Noise, Schedule, StageConfig
from anisotile.errors import ConfigError, format_bytes
from anisotile.images.base import Image
from anisotile.methods.base import Grid, Method, Relative, Stabiliser, Stage, of_channel
from anisotile.methods.components import Components
from anisotile.methods.noise import StageNoise
from anisotile.methods.program import Program
from anisotile.resolve import estimate
from anisotile.resolve.estimate import significant
from anisotile.resolve.joint import given_components, joins_channels, measured_components
from anisotile.resolve.maps import open_map
from anisotile.resolve.noise import (
    Channel,
    ChannelNoise,
    each_described,
    one_or_each,
    structure_settings,
    with_structure,
)
from anisotile.resolve.sampling.memo import Memo
from anisotile.resolve.sampling.patches import Values, cut_patches
from anisotile.resolve.sampling.planes import WeightMap
from anisotile.resolve.sampling.sample import GroupedSample, channel_bytes, sampled_info, take_in_groups, take_strips
from anisotile.resolve.sampling.stripes import stripe_options
from anisotile.resolve.schedule import steps_and_dt

_MEASURED = ("sigma", "gain", "offset", "looks")
_GIVEN = ("model", *_MEASURED, "baseline", "read")
#: Taking a sample needs some times its size, beside the interpreter and the libraries.
_SAMPLE_COPIES, _BESIDE_SAMPLE = 4, 200_000_000
#: The least and the most of a sample that is held at once, where its channels need not be together.
_GROUP_BYTES = 8_000_000, 64_000_000
_ROOT_2 = 1.4142135623730951


class Resolver:
    """Lists here have an entry for each diffused channel. It is also the `Measurements` that methods ask."""

    def __init__(self, image: Image, config: Config, grid: Grid, memo: Memo) -> None:
        self.image, self.config, self.grid, self._memo = image, config, grid, memo
        self.numbers = image.info.diffused_channels
        self.coupled = config.image.channels == "coupled"
        self.joint = joins_channels(image.info, config)
        self.components: Components | None = None
        self.stages: list[Stage] = []
        self.maps: list[WeightMap | None] = []
        self.settings: list[StageConfig] = []
        self._told = any(stage.method.told_noise for stage in config.stages)
        self.given = self._given_noise()
        self.noise = list(self.given)
        #: The channels on which the noise was measured, if it was.
        self.measured: list[Channel] = []
        #: The sample as each stage finds it, as far as any has asked.
        self.samples: list[GroupedSample] = []
        self._channels: list[Channel] = []

    def add(self, settings: StageConfig) -> None:
        label = partial(self.config.label, stage=len(self.stages))
        settings.method.check(self.grid)
        weights = open_map(settings.conductance, sampled_info(self.image.info), label("conductance", "map"))
        grain = self.config.noise.grain
        # A cycle would keep the sample in memory, and the file open, until the garbage collector came by.
        windows = partial(Resolver._windows, weakref.proxy(self), len(self.stages))
        destriped = any(stage.method.removes_stripes for stage in self.config.stages)
        self._channels = [Channel(partial(windows, i), grain, destriped) for i in range(len(self.numbers))]
        lists = {
            key: self._by_channel(self.each(value, label("method", key)))
            for key, value in settings.method
            if _lists_channels(settings.method, key, value)
        }
        method = settings.method.model_copy(update=lists).measured(self)
        stabilisers = self._stabilisers(method)
        profiles = self._profiles() if method.told_noise else []
        k = self._thresholds(settings, stabilisers) if method.threshold else []
        asked = settings.schedule.dt
        steps, dt = steps_and_dt(
            settings,
            self.grid,
            max(method.default_steps(self.grid, stabiliser.model) for stabiliser in stabilisers),
            k or [1.0] * len(stabilisers),
            None if asked == "auto" else self.each(asked, label("schedule", "dt")),
            self.coupled,
            label,
        )
        function = settings.conductance.function or method.default_function
        stage = Stage(
            method,
            self.grid,
            steps,
            self._by_channel(dt),
            self._by_channel(stabilisers),
            self._by_channel(k),
            settings.schedule.k_decay,
            function or "rational",
            self._by_channel(profiles),
            1.0 if method.iterated else settings.schedule.strength,
            self._components(profiles) if profiles else None,
        )
        self.stages.append(stage)
        self.maps.append(weights)
        self.settings.append(_as_settings(stage, k, dt, settings.conductance.map, weights))

    def resolved_noise(self) -> Noise:
        known = {key: one_or_each([getattr(noise, key) for noise in self.noise]) for key in _MEASURED}
        known["model"] = one_or_each(
            [noise.stabiliser.model if noise.model != "speckle" else "speckle" for noise in self.noise]
        )
        models = {noise.stabiliser.model for noise in self.noise}
        if "gaussian" not in models:
            known["sigma"] = None
        if "poisson" not in models:
            known["gain"] = known["offset"] = None
        known["scale"] = self.scale if "speckle" in models else None
        known["grain"] = self.config.noise.grain if self.config.noise.grain > 1 else None
        known |= structure_settings(self.noise) if self._told else {}
        known["components"] = self.components
        return Noise(**{key: value for key, value in known.items() if value is not None})

    @cached_property
    def scale(self) -> Any:
        """What speckled values are. Guessing wrong would pass unnoticed, so decibels must be declared."""
        speckled = [noise.model == "speckle" for noise in self.given]
        scale = self.config.noise.scale
        if scale not in (None, "intensity") and not all(speckled):
            raise ConfigError(f"{self.config.label('noise', 'scale')} is {scale}, so every channel must be speckle.")
        for index in np.flatnonzero(speckled).tolist() if scale is None else ():
            factor, offset = self.scaling[self.numbers[index]] if self.scaling else (1, 0)
            values = self.raw.of(index) * factor + offset
            if np.sum(values < 0) > np.sum(values > 0):
                raise ConfigError(
                    f"{self.image.info.name} is mostly negative, but despeckling needs intensities, which are not. "
                    "If the values are decibels, add --set noise.scale=db. "
                    "If one value marks missing pixels, add --set image.nodata=VALUE."
                )
        return scale or "intensity"

    @cached_property
    def scaling(self) -> tuple[tuple[float, float], ...]:
        """The declared scale and offset of each speckled channel, as far as they change what its values mean."""
        declared, pairs = self.image.info.scaling, []
        for number, noise in zip(self.numbers, self.given, strict=True):
            factor, offset = declared[number] if declared and noise.model == "speckle" else (1.0, 0.0)
            # Speckle looks the same in any unit of amplitude or intensity, so those stay in the stored one.
            unit = 1.0 if self.config.noise.scale == "db" else abs(factor)
            pairs.append((factor / unit, offset / unit))
        return self._by_channel(pairs) if any(pair != (1, 0) for pair in pairs) else ()

    def extremes(self) -> tuple[tuple[float, float], ...]:
        return self._by_channel([channel.extremes for channel in self._channels])

    def looks(self) -> tuple[float, ...]:
        self._levels([Stabiliser("speckle")] * len(self.numbers))
        return self._by_channel([noise.looks for noise in self.noise])

    def estimates_noise(self) -> bool:
        unrotated = self.joint and self.config.noise.components == "auto"
        return unrotated or any(noise.profile or noise.needs_estimate for noise in self.given)

    def stripes(self, along: Any, length: Any, multiplicative: Any) -> tuple[Any, ...]:
        strips = {axis: take_strips(self.image, self._group_size, axis.upper()) for axis in "xy"}
        rows = [
            stripe_options(
                channel.read,
                {axis: partial(sample.of, index) for axis, sample in strips.items()},
                *(of_channel(option, number) for option in (along, length, multiplicative)),
            )
            for index, (number, channel) in enumerate(zip(self.numbers, self._channels, strict=True))
        ]
        return tuple(one_or_each(list(self._by_channel(list(column)))) for column in zip(*rows, strict=True))

    def each(self, value: Any, label: str) -> list[Any]:
        """A setting for each channel, from one for all or a list. A list may leave out alpha and copied bands."""
        if not isinstance(value, tuple) or len(value) == 1:
            return [value[0] if isinstance(value, tuple) else value] * len(self.numbers)
        if len(value) == self.image.info.channels:
            return [value[number] for number in self.numbers]
        if len(value) != len(self.numbers):
            count = len(self.numbers)
            which = " to denoise" if self.image.info.copied else ""
            raise ConfigError(
                f"{label} lists {len(value)} values, but {self.image.info.name} has {count} "
                f"channel{'s' * (count > 1)}{which}. Give one value, or one for each channel."
            )
        return list(value)

    def _by_channel(self, values: list[Any]) -> tuple[Any, ...]:
        """A tuple indexed by the image's channel numbers. Those of alpha and copied bands are never used."""
        known = dict(zip(self.numbers, values, strict=False))
        return tuple(known.get(number, values[0]) for number in range(self.image.info.channels)) if values else ()

    def _given_noise(self) -> list[ChannelNoise]:
        config = self.config
        columns = [self.each(getattr(config.noise, key), config.label("noise", key)) for key in _GIVEN]
        assumed = next(filter(None, (stage.method.noise_model() for stage in config.stages)), None)
        # A K in the image's own units would mean something else after another transform.
        absolute = any(stage.method.stabilises and stage.has_absolute_threshold for stage in config.stages)
        given = []
        for model, *values in zip(*columns, strict=True):
            model = assumed or (model if model != "auto" else "gaussian" if absolute else None)
            given.append(ChannelNoise(model, *(None if value == "auto" else value for value in values)))
        return with_structure(given, config, self.each, self._told)

    @cached_property
    def raw(self) -> GroupedSample:
        take = partial(take_in_groups, self.image, self._group_size, self._told)
        return self._memo.recall(self._sample_key, take)

    @cached_property
    def _group_size(self) -> int:
        """How many channels of the sample are held at once."""
        each, count, memory = channel_bytes(self.image.info), len(self.numbers), self.config.execution.memory
        room = _GROUP_BYTES[1] if memory == "auto" else (memory - _BESIDE_SAMPLE) // _SAMPLE_COPIES
        # Coupled channels are measured one by one, unless a stage has to run on them first.
        if not (self.joint or (self.coupled and len(self.config.stages) > 1)):
            return min(max(min(max(room, _GROUP_BYTES[0]), _GROUP_BYTES[1]) // each, 1), count)
        if memory != "auto" and each * count > max(room, _GROUP_BYTES[1]):
            need = format_bytes(_BESIDE_SAMPLE + _SAMPLE_COPIES * each * count)
            raise ConfigError(
                f"Measuring the {count:,} channels of {self.image.info.name} together needs {need} of memory, but "
                f"execution.memory allows {format_bytes(memory)}. "
                "Raise it with --memory, or add --set image.channels=independent."
            )
        return count

    @cached_property
    def _sample_key(self) -> tuple[Any, ...]:
        return self.config.image.model_dump_json(exclude={"spacing", "channels"}), self._told, self._group_size

    def _windows(self, stage: int, index: int) -> Values:
        return self._sample_before(stage).of(index)

    def _sample_before(self, stage: int) -> GroupedSample:
        if not self.samples:
            self.samples.append(self.raw)
            if (program := Program((), scale=self.scale, scaling=self.scaling)).rescales:
                self.samples[0] = self.raw.intensities(program)
        for done in range(len(self.samples) - 1, stage):
            self.samples.append(self.samples[done].after(self.stages[done], self.coupled, self.maps[done]))
        return self.samples[stage]

    def _stabilisers(self, method: Method) -> list[Stabiliser]:
        if not method.stabilises:
            return [Stabiliser()] * len(self.numbers)
        if self._told:
            # The stages share one description, and it is the fuller one.
            self._profiles()
        self.noise = [noise.with_stabiliser(channel) for noise, channel in zip(self.noise, self._channels, strict=True)]
        return [noise.stabiliser for noise in self.noise]

    def _profiles(self) -> list[StageNoise]:
        """The noise of each channel, for a method that is told it."""
        if self.config.noise.grain > 1:
            raise ConfigError(
                f"{self.config.label('noise', 'grain')} is not used by trained. "
                "Remove it, and set noise.correlation to measure."
            )
        # Earlier stages decide what a later one finds.
        stages = repr(self.settings), self._channels[0].destriped
        key = self._sample_key, self.config.noise.scale, self.scaling, stages, tuple(self.noise)
        self.noise, samples = self._memo.recall(
            key, lambda: (each_described(self.noise, self._channels), tuple(self.samples))
        )
        self.samples = list(samples)
        self.measured = self.measured or self._channels
        return [noise.for_stage for noise in self.noise]

    def _components(self, profiles: list[StageNoise]) -> Components | None:
        if self.joint and not any(stage.method.told_noise for stage in self.stages):
            self.components = given_components(self.config, self.image.info, len(profiles)) or measured_components(
                [window.values for window in self._sample_before(len(self.stages)).group(0).windows],
                profiles,
                any(noise.has_level and not noise.profile for noise in self.given),
            )
        return self.components if self.components and self.components.joined else None

    def _levels(self, stabilisers: list[Stabiliser]) -> list[float]:
        """The noise level after each transform. After the first stage that asks, it is that of the noise left over."""
        rows = list(zip(self.noise, self._channels, stabilisers, strict=True))
        if self.measured in ([], self._channels):
            self.measured = self._channels
            self.noise = [noise.with_level(channel, stabiliser) for noise, channel, stabiliser in rows]
            return [noise.level(stabiliser) for noise, stabiliser in zip(self.noise, stabilisers, strict=True)]
        return [
            estimate.gaussian_sigma(estimate.noise_curve(cut_patches(channel.stabilised(stabiliser), channel.grain)))
            if stabiliser.model == "poisson"
            else given.with_level(channel, stabiliser).level(stabiliser)
            for given, (_, channel, stabiliser) in zip(self.given, rows, strict=True)
        ]

    def _thresholds(self, settings: StageConfig, stabilisers: list[Stabiliser]) -> list[float]:
        group, key, form = settings.threshold
        label = self.config.label(group, key, len(self.stages))
        unit = _ROOT_2 if key == "sigma" else 1.0
        if not isinstance(form, Relative) and form != "auto":
            return [value * unit for value in self.each(form, label)]
        pairs = list(zip(self._channels, stabilisers, strict=True))
        if form == "auto":
            # Coarse grain outlasts the first steps, and at the usual K would be kept as worm-like lines.
            method = settings.method
            function = settings.conductance.function or method.default_function or "rational"
            common = self.config.noise.grain * method.k_factor(function)
            factors = [common * method.auto_k(self.grid, stabiliser.model) for stabiliser in stabilisers]
            k = [factor * level for factor, level in zip(factors, self._levels(stabilisers), strict=True)]
        elif form.noise is not None:
            k = [form.noise * level for level in self._levels(stabilisers)]
        elif form.percentile is not None:
            k = [
                _gradient_percentile(one.stabilised(stabiliser), self.grid, form.percentile)
                for one, stabiliser in pairs
            ]
        elif self.image.info.dtype == np.uint8 and all(stabiliser.model == "gaussian" for stabiliser in stabilisers):
            return [form.range * 255 * unit] * len(stabilisers)
        else:
            k = [form.range * _span(channel.stabilised(stabiliser)) for channel, stabiliser in pairs]
        return [significant(value * unit) for value in k]


def _lists_channels(method: Method, key: str, value: Any) -> bool:
    """Whether an option holds an entry for each channel, and not one value that is itself a pair."""
    if not isinstance(value, tuple):
        return False
    try:
        type(method)(**{**dict(method), key: (value,)})
    except ValidationError:
        return True
    return False


def _span(values: Values) -> float:
    finite = values[~np.isnan(values)]
    return float(np.ptp(finite)) if finite.size else 0.0


def _gradient_percentile(windows: Values, grid: Grid, percentile: float) -> float:
    """Of the magnitude of the forward differences, which are what a link between two pixels sees."""
    inner = tuple(slice(0, max(length - 1, 1)) for length in windows.shape[1:])
    squares = np.zeros_like(windows[:, *inner])
    for axis, h in enumerate(grid.spacing, start=1):
        if windows.shape[axis] > 1:
            squares += np.square(np.diff(windows, axis=axis)[:, *inner] / h)
    squares = squares[~np.isnan(squares)]
    return float(np.percentile(np.sqrt(squares), percentile)) if squares.size else 0.0


def _as_settings(
    stage: Stage, k: list[float], dt: list[float], path: str | None, weights: WeightMap | None
) -> StageConfig:
    """The stage as a config gives it. Defaults are spelt out, so a later change of them cannot change the run."""
    method = stage.method
    options = dict(method)
    conductance: dict[str, Any] = {"function": stage.function} if method.default_function else {}
    schedule: dict[str, Any] = {"iterations": stage.steps} if method.iterated else {"strength": stage.strength}
    if method.threshold:
        (conductance if method.threshold == "k" else options)[method.threshold] = one_or_each(k)
    if weights:
        conductance |= {"map": path, "map_scale": weights.scale}
    if method.timed:
        schedule["dt"] = one_or_each(dt)
    if stage.k_decay != 1:
        schedule["k_decay"] = stage.k_decay
    groups = {"conductance": Conductance(**conductance)} if conductance else {}
    return StageConfig(method=type(method)(**options), schedule=Schedule(**schedule), **groups)
