"""Chooses the parts of an image that are worth showing."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import ConfigError
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import replaced, shape_of, shifted
from anisotile.plan.regions import Roi, roi_region
from anisotile.preview.view import Viewport
from anisotile.resolve.sampling.sample import take_sample

#: The side of the region, in a plane, a volume and joint volumes, where halos in Z and T make each pixel far dearer.
SIDE = {2: 420, 3: 210, 4: 105}
MAX_PIXELS = 4096**2
#: So many places are compared with each other.
_MOST_PLACES = 1000

#: How much a window (Y, X) is wanted.
Score = Callable[[NDArray[np.float64]], float]


def choose_view(image: Image, roi: Roi | None, asked: dict[str, int]) -> Viewport:
    """The plane and region asked for; failing that, the middle plane and a region with structure."""
    info = image.info
    lengths = _lengths(info) | {"c": info.channels}
    for letter, index in asked.items():
        if index >= (length := lengths.get(letter, 1)):
            raise ConfigError(
                f"--plane has {letter}={index}, but in {info.name}, with axes {info.axes} and shape {info.shape}, "
                f"{letter} runs from 0 to {length - 1}."
            )
    for letter, start, stop in roi.ranges if roi else ():
        if not start <= asked.get(letter, start) < stop:
            raise ConfigError(f"--plane has {letter}={asked[letter]}, which is not in --range {letter}={start}:{stop}.")
    channels = info.diffused_channels or (0,)
    plane = _plane_at(info, roi, 0)
    if "c" in asked or len(channels) != 3 or "S" not in info.axes:
        channels = (asked.get("c", channels[0]),)
        plane |= {"c": channels[0]} if info.channels > 1 else {}
    view = _whole_plane(image, roi, channels, plane | asked)
    if roi is None or roi.box is None:
        return _best_part(view, SIDE[len(info.spatial_axes) if info.length("Z") > 1 else 2], _structure)
    if view.roi[2] * view.roi[3] > MAX_PIXELS:
        raise ConfigError(
            f"--roi has more than the {MAX_PIXELS:,} pixels that a figure can show. Use run --roi for it."
        )
    return view


def telling_views(image: Image, roi: Roi | None, side: int, count: int) -> dict[str, Viewport]:
    """Up to three regions with all the channels, by what they were chosen for. In a series, each is of another time."""
    scores: dict[str, Score] = {"most detail": _structure, "darkest": _darkness, "brightest": _brightness}
    views: dict[str, Viewport] = {}
    for (name, score), share in zip(list(scores.items())[:count], (0.5, 0.0, 1.0), strict=False):
        whole = _whole_plane(image, roi, image.info.diffused_channels, _plane_at(image.info, roi, share))
        view = _best_part(whole, side, score)
        if not any(_mostly_same(view, other) for other in views.values()):
            views[name if view.roi != whole.roi else ("whole plane", "another plane", "a third plane")[len(views)]] = (
                view
            )
    return views


def crowded_view(image: Image, roi: Roi | None, places: NDArray[np.intp], side: int) -> Viewport | None:
    """The region that holds most of these places (axis, place), with all the channels. None if the run has none."""
    info = image.info
    across, region = list(info.spatial_axes[-2:]), roi_region(info, roi)
    others = [axis for axis in range(len(region)) if axis not in info.channel_axes]
    places = places[:, np.all([(region[a].start <= places[a]) & (places[a] < region[a].stop) for a in others], 0)]
    if not places.size:
        return None
    reach = np.array([side // 2 - 4 if axis in across else axis in info.spatial_axes for axis in others])
    points = places[others].T[:_MOST_PLACES]
    best = places[:, (np.abs(points[:, None] - points) <= reach).all(2).sum(1).argmax()].tolist()
    plane = {letter: best[info.axes.index(letter.upper())] for letter in _lengths(info) if _lengths(info)[letter] > 1}
    whole = _whole_plane(image, roi, info.diffused_channels, plane)
    return _part(whole, [best[axis] - region[axis].start for axis in across], side)


def central_view(image: Image, roi: Roi | None, side: int) -> Viewport:
    """The middle of the middle plane, with all the channels. Nothing is read to choose it."""
    whole = _whole_plane(image, roi, image.info.diffused_channels, _plane_at(image.info, roi, 0.5))
    return _part(whole, [length // 2 for length in whole.roi[2:]], side)


def _lengths(info: ImageInfo) -> dict[str, int]:
    return {letter.lower(): info.shape[info.axes.index(letter)] for letter in "ZTQ" if letter in info.axes}


def _plane_at(info: ImageInfo, roi: Roi | None, share: float) -> dict[str, int]:
    """The middle of a volume, this far through a series; or of their ranges."""
    region = roi_region(info, roi)
    parts = {letter: region[info.axes.index(letter.upper())] for letter, n in _lengths(info).items() if n > 1}
    spans = {letter: range(part.start, part.stop) for letter, part in parts.items()}
    return {axis: own[len(own) // 2 if axis == "z" else round(share * (len(own) - 1))] for axis, own in spans.items()}


def _whole_plane(image: Image, roi: Roi | None, channels: tuple[int, ...], plane: dict[str, int]) -> Viewport:
    info = image.info
    region = list(roi_region(info, roi))
    for axis, letter in enumerate(info.axes):
        if letter in "ZTQ":
            index = plane.get(letter.lower(), 0) if axis == info.axes.index(letter) else 0
            region[axis] = slice(index, index + 1)
    return Viewport(image, tuple(region), channels, plane, info.spatial_axes[-2])


def _best_part(whole: Viewport, side: int, score: Score) -> Viewport:
    if max(whole.roi[2:]) <= 1.25 * side:
        return whole
    sample = take_sample(_Part(whole.image, whole.region))
    rows = [sample.channels.index(channel) for channel in whole.channels if channel in sample.channels] or [0]
    best = max(sample.windows, key=lambda window: score(window.values[rows].astype(np.float64).mean(axis=0)))
    return _part(whole, [(part.start + part.stop) // 2 for part in best.spatial], side)


def _part(whole: Viewport, centre: Sequence[int], side: int) -> Viewport:
    """About so wide, round a point that is counted from the view's corner."""
    parts = {}
    for axis, middle, length in zip(whole.image.info.spatial_axes[-2:], centre, whole.roi[2:], strict=True):
        size = length if length <= 1.25 * side else side
        start = whole.region[axis].start + min(max(middle - size // 2, 0), length - size)
        parts[axis] = slice(start, start + size)
    return replace(whole, region=replaced(whole.region, parts))


def _mostly_same(one: Viewport, other: Viewport) -> bool:
    near = all(abs(one.roi[i] - other.roi[i]) < one.roi[i + 2] / 3 for i in (0, 1))
    return near and one.plane == other.plane


class _Part(Image):
    """A region of an image, as an image."""

    def __init__(self, image: Image, region: Region) -> None:
        self.image, self.region = image, region
        self.info: ImageInfo = replace(image.info, shape=shape_of(region), joint_time=False)

    def read(self, region: Region) -> NDArray[Any]:
        return self.image.read(shifted(region, self.region))

    def read_many(self, regions: Sequence[Region]) -> list[NDArray[Any]]:
        return self.image.read_many([shifted(region, self.region) for region in regions])

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        return self.image.read_mask(shifted(region, self.region))


def block_means(values: NDArray[np.float64], side: int) -> NDArray[np.float64]:
    """The mean of each whole square of this side in (Y, X)."""
    height, width = (length // side for length in values.shape)
    return values[: height * side, : width * side].reshape(height, side, width, side).mean(axis=(1, 3))


def _structure(values: NDArray[np.float64]) -> float:
    """Contrast between blocks, in which noise has averaged out. The root favours much detail over one hard edge."""
    blocks = block_means(values, min(6, *values.shape))
    steps = np.concatenate([np.diff(blocks, axis=axis).ravel() for axis in (0, 1)])
    return float(np.nansum(np.sqrt(np.abs(steps))))


def _brightness(values: NDArray[np.float64]) -> float:
    """The mean. A window that is largely nodata or fill is never wanted."""
    varied = np.count_nonzero(np.abs(np.diff(values, axis=1)) > 0) > 0.1 * values.size
    return float(np.nanmean(values)) if varied and np.isnan(values).mean() < 0.2 else -np.inf


def _darkness(values: NDArray[np.float64]) -> float:
    mean = _brightness(values)
    return -mean if np.isfinite(mean) else mean
