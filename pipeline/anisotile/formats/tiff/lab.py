"""CIELAB, whose L* is stored unsigned and whose a* and b* are signed, all under one type (TIFF 6, section 23).

Between reading and writing, the top bit is flipped in the samples that the type describes wrongly. That adds half of
the range to a* and b*, so that neighbouring colours have neighbouring values.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Image, ImageInfo, Region


def has_signed_colours(model: str | None, info: ImageInfo) -> bool:
    return model == "CIELAB" and info.dtype.kind in "iu" and _sample_axis(info) is not None


def _sample_axis(info: ImageInfo) -> int | None:
    return next((axis for axis in reversed(info.channel_axes) if info.shape[axis] >= 3), None)


def flip_signs(pixels: NDArray[Any], region: Region, info: ImageInfo) -> None:
    """Converts a region in place, either way."""
    axis = _sample_axis(info)
    assert axis is not None
    bits = np.moveaxis(pixels.view(f"u{pixels.itemsize}"), axis, 0)
    for sample in (1, 2) if info.dtype.kind == "u" else (0,):
        if region[axis].start <= sample < region[axis].stop:
            bits[sample - region[axis].start] ^= 1 << (8 * pixels.itemsize - 1)


class StoredLab(Image):
    """A level with its samples as the file stores them."""

    def __init__(self, level: Image) -> None:
        self.level, self.info = level, level.info

    def underlying(self) -> Image:
        return self.level

    def read(self, region: Region) -> NDArray[Any]:
        pixels = self.level.read(region).copy()
        flip_signs(pixels, region, self.info)
        return pixels
