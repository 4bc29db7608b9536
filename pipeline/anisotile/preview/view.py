"""The plane, region and channels of an image that a picture shows, and their pixels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Image, Region
from anisotile.images.grid import replaced, shifted
from anisotile.resolve.job import Job
from anisotile.resolve.sampling.planes import read_values
from anisotile.tiles.arrays import compute_region

#: The most planes that a side view shows. Of joint volumes it shows half as many.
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

    def region_of(self, channel: int) -> Region:
        """The region in one channel."""
        info = self.image.info
        where = map(int, np.unravel_index(channel, [info.shape[axis] for axis in info.channel_axes]))
        return replaced(self.region, {axis: slice(i, i + 1) for axis, i in zip(info.channel_axes, where, strict=True)})

    def shown(self, image: Image) -> Picture:
        """These pixels of an image, which is this one or has its shape."""
        values = read_values(image, self.region)
        return self._picture(values)[..., self.channels]

    def result(self, job: Job) -> Picture:
        """These pixels as a run of the job would write them."""
        region = self.region_of(self.channels[0]) if len(self.channels) == 1 else self.region
        picture = self._picture(compute_region(job, region, job.output_dtype))
        picture = picture if len(self.channels) == 1 else picture[..., self.channels]
        return np.where(np.isnan(self.shown(self.image)), np.nan, picture)

    def marks(self, job: Job) -> list[tuple[int, int]]:
        """The row and column of each spot in view that the job's trial on the sample lost, or in a plane next to it."""
        info, marks = self.image.info, []
        slack = [axis in info.spatial_axes[:-2] for axis in range(len(info.shape))]
        starts, stops = np.array([(part.start, part.stop) for part in self.region]).T
        for channel in job.losses.keys() & set(self.channels):
            places = job.losses[channel].places.T
            seen = (starts - slack <= places) & (places < stops + slack)
            seen[:, list(info.channel_axes)] = True
            marks += (places - starts)[seen.all(1)][:, list(info.spatial_axes[-2:])].tolist()
        return sorted({(row, column) for row, column in marks})

    def side_view(self, row: int) -> "Viewport | None":
        """The section through a stack along one of this view's rows. None if the image is no stack."""
        info = self.image.info
        deep = (axis for letter in "ZQT" for axis, own in enumerate(info.axes) if own == letter)
        axis = next((axis for axis in deep if info.shape[axis] > 1), None)
        most = _SIDE_PLANES // 2 if len(info.spatial_axes) == 4 else _SIDE_PLANES
        return None if axis is None else self.along(axis, most, slice(row, row + 1), slice(0, self.roi[3]))

    def along(self, axis: int, most: int, rows: slice, columns: slice) -> "Viewport":
        """A box of this view, through so many planes round it. Its pictures show the mean of the rows."""
        info = self.image.info
        count = min(info.shape[axis], most)
        first = min(max(self.region[axis].start - count // 2, 0), info.shape[axis] - count)
        across = info.spatial_axes[-2:]
        box = shifted((rows, columns), tuple(self.region[own] for own in across))
        region = replaced(self.region, {axis: slice(first, first + count), **dict(zip(across, box, strict=True))})
        return replace(self, region=region, vertical=axis)

    def _picture(self, block: NDArray[Any]) -> Picture:
        rows, columns = self.image.info.spatial_axes[-2:]
        block = block.astype(np.float64)
        block = block if rows == self.vertical else block.mean(axis=rows, keepdims=True)
        height, width = block.shape[self.vertical], block.shape[columns]
        return np.moveaxis(block, (self.vertical, columns), (0, 1)).reshape(height, width, -1)
