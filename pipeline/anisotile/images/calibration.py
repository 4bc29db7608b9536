"""Checks the frames of `image.dark` and `image.flat` against an image, and finds their means."""

import math

import numpy as np

from anisotile.errors import ConfigError
from anisotile.images.base import CalibrationFrame, Image, ImageInfo
from anisotile.images.grid import block_shape, blocks

_BLOCK_VALUES = 2**20
#: So few digits that the order of a machine's sums does not reach the pixels.
_DIGITS = 7


def check_frame(key: str, frame: ImageInfo, info: ImageInfo) -> None:
    size, own = (f"{one.length('Y')} × {one.length('X')}" for one in (frame, info))
    if size != own:
        raise ConfigError(
            f"image.{key}: {frame.name} is {size} pixels, but {info.name} is {own}. "
            "Give a frame that was taken with the same part of the sensor and the same binning."
        )
    if (planes := math.prod(frame.shape) // (frame.length("Y") * frame.length("X"))) not in (1, info.channels):
        each = f", or one for each of the {info.channels} channels of {info.name}" if info.channels > 1 else ""
        raise ConfigError(
            f"image.{key}: {frame.name} has {planes} planes, but must have one{each}. "
            "If they are repeated exposures, give their mean."
        )


def frame_means(key: str, image: Image) -> tuple[float, ...]:
    """That of each plane's usable pixels."""
    info, frame = image.info, CalibrationFrame(image, (), positive=key == "flat")
    sides = [info.length(letter) for letter in "YX"]
    unit = [info.chunks[info.axes.index(letter)] for letter in "YX"]
    totals, counts = np.zeros(frame.planes), np.zeros(frame.planes)
    for rows, columns in blocks(sides, block_shape(sides, unit, sides, _BLOCK_VALUES // frame.planes)):
        values = frame.read(range(frame.planes), rows, columns, np.dtype(np.float64))
        totals += np.nansum(values, (1, 2))
        counts += np.count_nonzero(~np.isnan(values), (1, 2))
    if not counts.all():
        raise ConfigError(
            f"image.{key}: {info.name} has a plane with no {'positive' if frame.positive else 'valid'} pixel."
        )
    return tuple(float(f"{mean:.{_DIGITS}g}") for mean in totals / counts)
