"""Opens a conductance map, checks it against the image, and finds its scale."""

import math
from collections.abc import Iterator

import numpy as np

from anisotile.config.schema import Conductance, ImageOptions
from anisotile.errors import ConfigError, InputError
from anisotile.formats.inputs.opening import open_values
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import overlaps
from anisotile.resolve.sampling.planes import WeightMap, read_values


def open_map(conductance: Conductance, target: ImageInfo, label: str) -> WeightMap | None:
    if conductance.map is None:
        return None
    try:
        image = open_values(conductance.map)
        if len(target.spatial_shape) == 3 and image.info.shape == target.spatial_shape:
            image = open_values(conductance.map, ImageOptions(axes="ZYX"))
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    info = image.info
    if math.prod(info.shape) > math.prod(info.spatial_shape) or info.spatial_shape not in (
        target.spatial_shape,
        target.spatial_shape[-2:],
    ):
        raise ConfigError(
            f"{label}: {info.name} has shape {info.shape}, but a map must have one channel and "
            f"the image's size, {target.spatial_shape}."
        )
    if conductance.map_scale != "auto":
        return WeightMap(image, conductance.map_scale)
    low, high = _range(image)
    if low < 0 or (info.dtype.kind == "f" and high > 1):
        raise ConfigError(
            f"{label}: {info.name} holds values from {low:g} to {high:g}, but weights lie in 0..1. "
            "Rescale it, or set conductance.map_scale to the value that means 1."
        )
    return WeightMap(image, 1.0 if info.dtype.kind == "f" else high or 1.0)


def _range(image: Image) -> tuple[float, float]:
    """The extremes of 0 and the whole map. A sample could miss a small painted area."""
    low = high = 0.0
    for region in _blocks(image.info):
        values = read_values(image, region)
        low, high = (
            float(np.fmin.reduce(values, None, initial=low)),
            float(np.fmax.reduce(values, None, initial=high)),
        )
        if image.info.dtype.kind == "u" and high == np.iinfo(image.info.dtype).max:
            break
    return low, high


def _blocks(info: ImageInfo) -> Iterator[Region]:
    size = list(info.chunks)
    for axis in reversed(range(len(size))):
        size[axis] = min(info.shape[axis], size[axis] * max(1, 2**22 // math.prod(size)))
    return (region for _, _, region in overlaps(info.whole, size))
