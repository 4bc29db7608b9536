"""One measurement of the noise for the like fields of a plate.

Measuring a small field takes longer than denoising it, and a screen compares its wells, so they should get one filter.
Every choice here depends on the plate alone, and not on which of its fields are run.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.config.schema import Config
from anisotile.errors import InputError, Notice, gathered_notices
from anisotile.formats.assembly.containers import ImageSet, acquisition_of
from anisotile.formats.inputs.opening import FileImage
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import replaced, sample_windows
from anisotile.images.series import Choice
from anisotile.resolve import resolve
from anisotile.resolve.job import Job
from anisotile.resolve.rounding import notice_rounding
from anisotile.resolve.sampling.planes import planes, read_values

#: How many fields are sampled. A sample has about as many windows.
FIELDS = 32
#: A field whose noise is this many times higher or lower than the shared model says is measured by itself.
TOLERANCE = 1.25
_WINDOWS, _WINDOW, _BLOCK = 4, 128, 16
#: With fewer blocks that vary, a channel's level is too uncertain to set a field apart.
_FEWEST_BLOCKS = 8
Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Measurement:
    """A job without its image, for another image like it or for another process."""

    config: Config
    findings: tuple[str, ...]
    notices: tuple[Notice, ...]
    noise_levels: tuple[float, ...]

    @classmethod
    def of(cls, image: Image, config: Config) -> tuple["Measurement", Job]:
        with gathered_notices() as notices:
            job = resolve(image, config, tried=True)
            notice_rounding(job)
        return cls(job.config, job.findings, tuple(notices), job.noise_levels), job

    def job(self, image: Image, series: Choice) -> Job:
        """Nothing is measured again. The caller gives the `notices`."""
        options = self.config.image.model_copy(update={"series": series})
        with gathered_notices():
            job = resolve(image, self.config.model_copy(update={"image": options}))
        return replace(job, findings=self.findings, noise_levels=self.noise_levels)


@dataclass(frozen=True)
class _Pool:
    measurement: Measurement
    #: For each diffused channel: the (gain, offset) of its noise's variance, or (0, 1) if that is constant.
    variance: tuple[tuple[float, float], ...]
    #: The `_levels` of the typical field, or None if the config leaves no noise to measure.
    typical: tuple[float, ...] | None

    def suits(self, field: Image) -> bool:
        return self.typical is None or _agree(_levels(_blocks(field), self.variance), self.typical)


@dataclass(frozen=True)
class PlateNoise:
    """What was measured for each kind of field. It is empty for a file that is not a plate or a well."""

    pools: dict[Hashable, _Pool]

    @classmethod
    def measure(cls, source: ImageSet, config: Config) -> "PlateNoise":
        kinds: dict[Hashable, list[int]] = defaultdict(list)
        with gathered_notices():
            for number in _scattered(len(source.series())):
                # A damaged field is reported when it is run.
                with suppress(InputError):
                    if (kind := _kind(source.open(number))) is None:
                        return cls({})
                    kinds[kind].append(number)
            pools = {}
            for kind, numbers in kinds.items():
                with suppress(InputError):
                    if len(numbers) > 1 and (pool := _pooled(source, numbers, config)):
                        pools[kind] = pool
        return cls(pools)

    @property
    def notices(self) -> list[Notice]:
        return [one for pool in self.pools.values() for one in pool.measurement.notices]

    def measurement(self, image: FileImage, config: Config) -> Measurement:
        """The shared one if it suits the image, or else the image's own."""
        pool = self.pools.get(_kind(image))
        if pool and pool.suits(image):
            return pool.measurement
        own = Measurement.of(image, config)[0]
        remark = "This field's noise is unlike that of the plate's others, so it was measured by itself."
        return replace(own, findings=(remark, *own.findings)) if pool else own


def _kind(image: FileImage) -> Hashable:
    """What fields must agree in to share a measurement. None for an image that is no field."""
    info, meta = image.info, image.meta
    if meta is None or not (acquisition := acquisition_of(image)):
        return None
    names = tuple(channel.name for channel in meta.channels)
    return acquisition, names, likeness(replace(info, chunks=()))


def likeness(info: ImageInfo) -> str:
    """Equal for two images of a file that differ only in their pixels."""
    return repr(replace(info, record=None, series=0))


def _scattered(count: int) -> list[int]:
    """Numbers spread by the golden ratio, which keeps step with no row, column or place in a well."""
    if count <= FIELDS:
        return list(range(count))
    return sorted({int((0.5 + step * (math.sqrt(5) - 1) / 2) % 1 * count) for step in range(FIELDS)})


def _pooled(source: ImageSet, numbers: list[int], config: Config) -> _Pool | None:
    """The measurement on those of the fields that agree with the typical one, if they are several."""
    blocks: dict[int, tuple[Floats, Floats]] = {}
    for again in (True, False):
        measurement, job = Measurement.of(_Fields(source, numbers), config)
        if not job.noise_levels:
            return _Pool(measurement, (), None)
        noise = job.noise.values()
        variance = tuple((one.gain or 0, one.offset or 0) if one.model == "poisson" else (0, 1) for one in noise)
        blocks = blocks or {number: _blocks(source.open(number)) for number in numbers}
        levels = np.array([_levels(blocks[number], variance) for number in numbers])
        typical = tuple(_lower_quantile(row, 2) for row in levels.T)
        alike = [number for number, own in zip(numbers, levels, strict=True) if _agree(own, typical)]
        if len(alike) < 2:
            return None
        if alike == numbers or not again:
            break
        numbers = alike
    remark = f"The noise was measured once, on {len(numbers)} fields, for all the fields that are like them."
    return _Pool(replace(measurement, findings=(remark, *measurement.findings)), variance, typical)


def _blocks(image: Image) -> tuple[Floats, Floats]:
    """The mean and the finest detail's variance of small blocks, as (channel, block). NaN where there is no noise."""
    info = image.info
    channels = {axis: info.whole[axis] for axis in info.channel_axes}
    windows = [replaced(window, channels) for window in sample_windows(info.shape, info.axes, _WINDOWS, _WINDOW)]
    stack = []
    for window, pixels in zip(windows, image.read_many(windows), strict=True):
        plane = next(planes(read_values(image, window, pixels), info))
        stack.append(plane.reshape(info.channels, *plane.shape[-2:])[list(info.diffused_channels)])
    values = np.concatenate([plane[:, : plane.shape[1] // _BLOCK * _BLOCK] for plane in stack], 1, dtype=np.float64)
    values = values[..., : values.shape[2] // _BLOCK * _BLOCK]
    a, b, c, d = (values[:, y::2, x::2] for y in (0, 1) for x in (0, 1))
    half = _BLOCK // 2

    def means(pairs: Floats) -> Floats:
        count, height, width = pairs.shape
        sums: Floats = pairs.reshape(count, height // half, half, width // half, half).sum(2).sum(3)
        return sums.reshape(count, height * width // half**2) / half**2

    detail = means(np.square(a - b - c + d)) / 4
    return means(a + b + c + d) / 4, np.where(detail > 0, detail, np.nan)


def _levels(blocks: tuple[Floats, Floats], variance: Sequence[tuple[float, float]]) -> list[float]:
    """For each channel: the noise of its calmer blocks, over what the model gives for their brightness."""
    levels = []
    for mean, detail, (gain, offset) in zip(*blocks, variance, strict=True):
        expected = gain * mean + offset
        ratios = detail / np.where(expected > 0, expected, np.nan)
        enough = np.count_nonzero(~np.isnan(ratios)) >= _FEWEST_BLOCKS
        levels.append(math.sqrt(_lower_quantile(ratios, 4)) if enough else math.nan)
    return levels


def _lower_quantile(values: Floats, parts: int) -> float:
    """One of the values themselves, so that it is not between two groups. NaN is left out."""
    known = np.sort(values[~np.isnan(values)])
    return float(known[(len(known) - 1) // parts]) if len(known) else math.nan


def _agree(levels: Sequence[float], typical: Sequence[float]) -> bool:
    # NaN compares as false, so a channel with no level agrees.
    return not any(
        own > TOLERANCE * usual or usual > TOLERANCE * own for own, usual in zip(levels, typical, strict=True)
    )


class _Fields(Image):
    """Like fields as the planes of one image. Each is opened when it is read, so that none stays in memory."""

    def __init__(self, source: ImageSet, numbers: list[int]) -> None:
        self.source, self.numbers = source, numbers
        first = source.open(numbers[0])
        own, self.calibration = first.info, first.calibration
        self.info: ImageInfo = replace(
            own, shape=(len(numbers), *own.shape), axes=f"Q{own.axes}", chunks=(1, *own.chunks)
        )

    def _open(self, region: Region) -> list[FileImage]:
        with gathered_notices():
            return [self.source.open(number) for number in self.numbers[region[0]]]

    def read(self, region: Region) -> NDArray[Any]:
        return np.stack([field.read(region[1:]) for field in self._open(region)])

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        if not self.info.has_mask:
            return None
        masks: list[Any] = [field.read_mask(region[1:]) for field in self._open(region)]
        return np.stack(masks)
