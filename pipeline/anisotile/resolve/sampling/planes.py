"""Between an image's own axes and types, and the (channel, *spatial) floats that methods work on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Image, ImageInfo, Region, either
from anisotile.methods.base import Floats


@dataclass(frozen=True)
class WeightMap:
    """A conductance map, with axes YX (the same for every Z) or ZYX. Its weights are its values over `scale`."""

    image: Image
    scale: float


def planes(block: NDArray[Any], info: ImageInfo) -> Iterator[NDArray[Any]]:
    """Views of a block with axes (*channel axes, *spatial axes), one for each time point or plane."""
    ordered = block.transpose(info.plane_axes + info.channel_axes + info.spatial_axes)
    for index in np.ndindex(ordered.shape[: len(info.plane_axes)]):
        yield ordered[index]


def channels_in(region: Region, info: ImageInfo) -> list[int]:
    """The numbers of the channels in a region."""
    numbers = np.arange(info.channels).reshape([info.shape[i] for i in info.channel_axes])
    return np.ravel(numbers[tuple(region[i] for i in info.channel_axes)]).tolist()


def has_holes(values: Floats) -> bool:
    """Whether contiguous floats hold a NaN or an infinity."""
    flat = values.reshape(-1)
    # In pieces, the flags stay in the cache.
    return not all(np.isfinite(flat[start : start + 2**17]).all() for start in range(0, flat.size, 2**17))


def working_values(pixels: NDArray[Any], mask: NDArray[np.bool_] | None, info: ImageInfo) -> tuple[Floats, bool]:
    """The pixels as contiguous working floats with NaN for nodata, and whether there is any.

    `pixels` is not changed, and is itself the result where nothing needs doing.
    """
    values = np.ascontiguousarray(pixels, dtype=info.working_dtype)
    missing = either(mask, info.is_nodata(pixels))
    if info.dtype.kind == "f" and has_holes(values):
        odd = ~np.isfinite(values)
        missing = odd if missing is None else missing | odd
    if missing is None or not missing.any():
        return values, False
    if np.may_share_memory(values, pixels):
        values = values.copy()
    np.copyto(values, np.nan, where=missing)
    return values, True


def read_values(image: Image, region: Region, pixels: NDArray[Any] | None = None) -> Floats:
    """The `working_values` of a region, corrected by any calibration frames. `pixels` may have been read already."""
    info = image.info
    values, _ = working_values(image.read(region) if pixels is None else pixels, image.read_mask(region), info)
    if not image.calibration:
        return values
    order = info.channel_axes + info.plane_axes + info.spatial_axes
    ordered, channels = values.transpose(order), channels_in(region, info)
    flat = ordered.reshape(len(channels), *ordered.shape[len(info.channel_axes) :])
    corrected = image.calibration.corrected(flat, channels, *(region[axis] for axis in info.spatial_axes[-2:]))
    idle = np.isin(channels, info.diffused_channels, invert=True)
    corrected[idle] = flat[idle]
    return np.ascontiguousarray(corrected.reshape(ordered.shape).transpose(np.argsort(order)))


def map_region(info: ImageInfo, spatial: Region) -> Region:
    """The region of a map that lies under a region of the image's spatial axes."""
    region = [slice(0, 1)] * len(info.axes)
    for axis, part in zip(reversed(info.spatial_axes), reversed(spatial), strict=False):
        region[axis] = part
    return tuple(region)


def read_weights(weights: WeightMap, spatial: Region, dtype: np.dtype[Any]) -> Floats:
    """The weights over a region of the spatial axes. Nodata in the map counts as 0."""
    info = weights.image.info
    region = map_region(info, spatial)
    values = read_values(weights.image, region)
    scaled = np.nan_to_num(next(planes(values, info)).astype(dtype) / dtype.type(weights.scale)).clip(0, 1)
    scaled = scaled.reshape(scaled.shape[-len(info.spatial_axes) :])
    return np.ascontiguousarray(np.broadcast_to(scaled, [part.stop - part.start for part in spatial]))
