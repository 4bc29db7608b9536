"""The plane, region and channels of an image that a picture shows, and their pixels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Image, Region
from anisotile.images.grid import replaced, shape_of
from anisotile.resolve.job import Job
from anisotile.resolve.sampling.planes import read_values
from anisotile.tiles.arrays import compute_region

#: The most planes that a side view shows.
_SIDE_PLANES = 64

#: (Y, X, channel), with NaN for nodata.
Picture = NDArray[np.float64]


@dataclass(frozen=True)
class Viewport:
    image: Image
    #: With every channel, and one pixel long along the other axes that are not shown.
    region: Region
    channels: tuple[int, ...]
    plane: dict[str, int]
    #: The axis that runs down the picture. X runs across it.
    vertical: int

    @property
    def roi(self) -> tuple[int, int, int, int]:
        y, x = (self.region[axis] for axis in self.image.info.spatial_axes[-2:])
        return y.start, x.start, y.stop - y.start, x.stop - x.start

    @property
    def flags(self) -> str:
        """How to ask `preview` for it."""
        plane = ",".join(f"{letter}={index}" for letter, index in self.plane.items())
        return f"--roi {','.join(map(str, self.roi))}" + (f" --plane {plane}" if plane else "")

    def shown(self, image: Image) -> Picture:
        """These pixels of an image, which is this one or has its shape."""
        values = read_values(image, self.region)
        return self._picture(values)[..., self.channels]

    def result(self, job: Job) -> Picture:
        """These pixels as a run of the job would write them."""
        info, region = self.image.info, list(self.region)
        if len(self.channels) == 1:
            where = np.unravel_index(self.channels[0], [info.shape[axis] for axis in info.channel_axes])
            for axis, index in zip(info.channel_axes, where, strict=True):
                region[axis] = slice(int(index), int(index) + 1)
        picture = self._picture(compute_region(job, tuple(region), job.output_dtype))
        picture = picture if len(self.channels) == 1 else picture[..., self.channels]
        return np.where(np.isnan(self.shown(self.image)), np.nan, picture)

    def side_view(self, row: int) -> "Viewport | None":
        """The section through a stack along one of this view's rows. None if the image is no stack."""
        info = self.image.info
        deep = (axis for letter in "ZQT" for axis, own in enumerate(info.axes) if own == letter)
        axis = next((axis for axis in deep if info.shape[axis] > 1), None)
        if axis is None:
            return None
        count = min(info.shape[axis], _SIDE_PLANES)
        first = min(max(self.region[axis].start - count // 2, 0), info.shape[axis] - count)
        y = self.roi[0] + row
        region = replaced(self.region, {axis: slice(first, first + count), self.vertical: slice(y, y + 1)})
        return replace(self, region=region, vertical=axis)

    def _picture(self, block: NDArray[Any]) -> Picture:
        shown = self.vertical, self.image.info.spatial_axes[-1]
        height, width = (shape_of(self.region)[axis] for axis in shown)
        return np.moveaxis(block, shown, (0, 1)).reshape(height, width, -1).astype(np.float64)
