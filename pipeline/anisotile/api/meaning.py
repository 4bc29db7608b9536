"""Gives an array the bands, mask, calibration and scale that opening gives a file."""

from typing import Any

import numpy as np

from anisotile.config.schema import Config
from anisotile.formats.dataset.placement import even_step
from anisotile.formats.inputs.opening import open_calibration, open_mask
from anisotile.images.base import Image, ImageInfo
from anisotile.images.cf import conventions
from anisotile.images.georeference import Georeference
from anisotile.images.meaning import interpreted
from anisotile.images.meaning.flags import has_flag_attributes
from anisotile.images.metadata import ChannelDisplay, Metadata
from anisotile.resolve.copying import refuse_flags

#: A DataArray with a coordinate of one of these names lies on a map.
_ON_A_MAP = frozenset({"spatial_ref", "crs", "lon", "longitude", "easting"})


def with_meaning(image: Image, variable: Any, config: Config) -> Image:
    """`variable` is the DataArray that the image came from, or None."""
    info, options = image.info, config.image
    if options.mask:
        image = image.with_run_mask(open_mask(options.mask, info, None if variable is None else _place(variable, info)))
    image = image.with_calibration(open_calibration(options, info))
    info = interpreted(image, Metadata() if variable is None else _metadata(variable, info), options)
    refuse_flags(info, config)
    return image.with_info(info)


def _metadata(variable: Any, info: ImageInfo) -> Metadata:
    meta, attributes = Metadata(), variable.attrs
    if has_flag_attributes(attributes):
        meta.flags = frozenset(range(info.channels))
    # rioxarray lists the bands' names, scales and offsets in attributes.
    labels = [variable[variable.dims[axis]].values for axis in info.channel_axes] + [attributes.get("long_name")]
    for names in (np.ravel(own).tolist() for own in labels if np.ndim(own) == 1 and len(own) == info.channels):
        if all(isinstance(name, str) for name in names):
            meta.channels = meta.channels or tuple(map(ChannelDisplay, names))
    scales, offsets = (conventions.numbers(attributes.get(key)) for key in ("scales", "offsets"))
    if len(scales) == len(offsets) == info.channels:
        meta.set_scaling(list(zip(scales, offsets, strict=True)))
    else:
        meta.set_scaling([conventions.scaling(attributes)] * info.channels)
    return meta


def _place(variable: Any, info: ImageInfo) -> Georeference | None:
    """From evenly spaced map coordinates, which are those of the pixels' centres."""
    dimensions = [variable.dims[info.axes.index(letter)] for letter in "XY"]
    if not _ON_A_MAP & set(variable.coords) or not all(name in variable.coords for name in dimensions):
        return None
    across, down = (variable[name].values for name in dimensions)
    if across.dtype.kind not in "uif" or down.dtype.kind not in "uif":
        return None
    width, height = (even_step(values.astype(np.float64)) for values in (across, down))
    if not width or not height:
        return None
    return Georeference(transform=(width, 0, float(across[0]) - width / 2, 0, height, float(down[0]) - height / 2))
