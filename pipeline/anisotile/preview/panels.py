"""Turns pixels into the colours of a panel: the image, what was removed, and for speckle the ratio."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from anisotile.methods.blur import blurred_planes
from anisotile.preview.view import Picture
from anisotile.resolve.job import Job

_NODATA_COLOUR = (0.22, 0.33, 0.5)


@dataclass(frozen=True)
class Contrast:
    """The values that are shown as black and as white. Colour pictures share one pair, which keeps their hues."""

    low: float
    high: float

    @classmethod
    def of_image(cls, picture: Picture) -> "Contrast":
        values = picture[np.isfinite(picture)]
        if not values.size:
            return cls(0.0, 1.0)
        # Undeclared fill would otherwise take up most of the scale.
        above = values[values > values.min()]
        low, high = np.percentile(above if 0.2 < above.size / values.size < 0.95 else values, (0.2, 99.8))
        low, high = (low, high) if high > low else (values.min(), values.max())
        return cls(float(low), float(high if high > low else low + max(abs(low), 1)))

    @classmethod
    def round(cls, centre: float, pictures: Sequence[Picture], widest: float = math.inf) -> "Contrast":
        """With `centre` as mid-grey, and just wide enough for nearly all that differs from it."""
        distances = np.concatenate([np.abs(picture[np.isfinite(picture)] - centre) for picture in pictures])
        distances = distances[distances > 0]
        reach = min(float(f"{np.percentile(distances, 99.5):.2g}") if distances.size else 1.0, widest)
        return cls(centre - reach, centre + reach)

    def colours(self, picture: Picture) -> NDArray[np.uint8]:
        """(Y, X, 3), from one channel or three."""
        levels = np.nan_to_num(np.clip((picture - self.low) / (self.high - self.low), 0, 1))
        colours = np.where(np.isnan(picture).all(axis=2, keepdims=True), _NODATA_COLOUR, levels)
        return np.rint(colours * 255).astype(np.uint8)


def removed(before: Picture, after: Picture) -> Picture:
    return _where_present(before, before - after, 0)


def smoothed(picture: Picture) -> Picture:
    """Blurred by about a spot's width, which shows faint ones best."""
    planes = np.ascontiguousarray(np.moveaxis(picture, -1, 0))
    return np.moveaxis(np.asarray(blurred_planes(planes, 1.5, holes=True)), 0, -1)


def ratio(job: Job, channels: Sequence[int], before: Picture, after: Picture) -> Picture:
    """The input's intensity over the result's. Speckle multiplies, so this is what was removed of it."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return _where_present(before, intensity(job, channels, before) / intensity(job, channels, after), 1)


def intensity(job: Job, channels: Sequence[int], picture: Picture) -> Picture:
    """The values on the scale on which the job's noise is described. The last axis has these channels."""
    return np.moveaxis(np.asarray(job.program.intensities(np.moveaxis(picture, -1, 0), channels), float), 0, -1)


def has_speckle(job: Job, channels: Sequence[int]) -> bool:
    return all(channel in job.noise and job.noise[channel].model == "speckle" for channel in channels)


def rms(picture: Picture) -> float:
    return math.sqrt(np.nansum(picture**2) / max(np.isfinite(picture).sum(), 1))


def _where_present(before: Picture, change: Picture, unchanged: float) -> Picture:
    """A band that is missing by itself has lost nothing."""
    change = np.where(np.isfinite(change), change, unchanged)
    return np.where(np.isnan(before).all(axis=2, keepdims=True), np.nan, change)
