"""The mean of a small square of a movie in each frame, which shows what denoising does to events in time."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from anisotile.preview.view import Picture, Viewport
from anisotile.resolve.sampling.planes import read_values

#: The side of the square, and that of the middle of a view in which it is looked for.
_SIDE, _SEARCHED = 5, 540
#: The most frames, and the most volumes.
_FRAMES, _VOLUMES = 64, 12


@dataclass(frozen=True)
class Trace:
    #: With time running down its pictures.
    view: Viewport

    @classmethod
    def within(cls, view: Viewport) -> "Trace | None":
        """Of the square that changes most in the view's first channel. None if the image is no movie."""
        info = view.image.info
        if (axis := info.time_axis) is None:
            return None
        most, side = _VOLUMES if info.length("Z") > 1 else _FRAMES, min(_SIDE, *view.roi[2:])
        counts = [min(length, _SEARCHED) // side for length in view.roi[2:]]
        corner = [(length - count * side) // 2 for length, count in zip(view.roi[2:], counts, strict=True)]
        middle = (slice(start, start + count * side) for start, count in zip(corner, counts, strict=True))
        values = read_values(view.image, view.along(axis, most, *middle).region_of(view.channels[0]))
        frames = np.moveaxis(values, (axis, *info.spatial_axes[-2:]), (-3, -2, -1))
        best = np.unravel_index(np.argmax(_activity(frames.reshape(-1, counts[0], side, counts[1], side))), counts)
        starts = (start + int(index) * side for start, index in zip(corner, best, strict=True))
        return cls(view.along(axis, most, *(slice(start, start + side) for start in starts)))

    @property
    def times(self) -> NDArray[np.intp]:
        part = self.view.region[self.view.vertical]
        return np.arange(part.start, part.stop)

    @property
    def label(self) -> str:
        top, left, height, width = self.view.roi
        letter = self.view.image.info.axes[self.view.vertical].lower()
        return f"{letter} in frames, for the {height} × {width} pixels from y = {top}, x = {left}"

    @staticmethod
    def means(picture: Picture) -> NDArray[np.float64]:
        """From a picture of `view`. NaN for a frame in which the square has any nodata."""
        return np.asarray(picture.mean(axis=(1, 2)))


def _activity(squares: NDArray[np.floating]) -> NDArray[np.float64]:
    """From (T, row, Y, column, X): the variance in time of each square's mean, less what its pixels' noise gives."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        means = squares.mean(axis=(2, 4), dtype=np.float64)
        noise = np.nanvar(squares, axis=0).mean(axis=(1, 3)) / squares.shape[2] ** 2
        return np.nan_to_num((np.nanvar(means, axis=0) - noise) * np.isfinite(means).mean(axis=0), nan=-np.inf)
