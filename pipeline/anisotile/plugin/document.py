"""The image behind a layer, and how to open it under a config."""

import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from anisotile import formats, storage
from anisotile.api.meaning import with_meaning
from anisotile.api.settings import read_config
from anisotile.config.axes import checked_axes
from anisotile.config.schema import Config, Execution
from anisotile.errors import ConfigError, Error, Notice, gathered_notices
from anisotile.formats.base.reader import Request, check_dtype
from anisotile.formats.inputs.opening import FileImage, open_stored
from anisotile.images.base import ArrayImage, Image, ImageInfo
from anisotile.images.metadata import held_value
from anisotile.plugin.lazy import Placement
from anisotile.resolve import resolve
from anisotile.resolve.job import Job
from anisotile.resolve.rounding import notice_rounding
from anisotile.resolve.sampling.memo import Memo
from anisotile.runs.listing import lone_item
from anisotile.runtime.resources import memory_budget
from anisotile.storage.location import Location

#: The key of a layer's metadata that holds its `Origin`.
ORIGIN = "anisotile"


class Document:
    """A file, or a layer's own array. The layers of its channels share it."""

    def __init__(self, image: Image, path: str | None = None, settings: dict[str, Any] | None = None) -> None:
        self.image, self.path = image, path
        #: What picks this image from the path, as overrides.
        self.settings = settings or {}
        self._opened: tuple[str, Image, Memo, Collection[Notice]] | None = None

    @classmethod
    def open(cls, path: str, settings: dict[str, Any] | None = None) -> "Document":
        """A folder or glob is a series of planes."""
        path = path if storage.is_remote(path) else os.path.abspath(os.path.expanduser(path))
        settings = ({"image.stack": "T"} if formats.list_inputs(path) else {}) | (settings or {})
        # NetCDF keeps the order of its rows in a .nc. Once its variable is named, it does in any output.
        item = lone_item(path, read_config({}, [settings]), "result.nc")
        image, config = item.open(), item.config
        named = {} if config.image.series is None else {"image.series": config.image.series}
        return cls(image, path, settings | named)

    def __deepcopy__(self, _memo: Any) -> "Document":
        # napari copies a layer's metadata with the layer.
        return self

    @property
    def series_names(self) -> Sequence[str]:
        """The names of the images of its file, if there are several."""
        return self.image.series.names if isinstance(self.image, FileImage) and len(self.image.series) > 1 else ()

    def other_image(self, number: int) -> "Document":
        assert self.path
        assert isinstance(self.image, FileImage)
        return Document.open(self.path, {"image.series": self.image.series.key(number)})

    def fitted(self, config: Config) -> Config:
        """The config for this image, whichever of a file's it names. It may stack the planes along its own axis."""
        options = config.image
        own = {"series": self.settings.get("image.series"), "stack": self.settings.get("image.stack")}
        if options.stack:
            own = {key: value for key, value in own.items() if key == "series" and value is not None}
        changes = {key: value for key, value in own.items() if value != getattr(options, key)}
        return config.model_copy(update={"image": options.model_copy(update=changes)}) if changes else config

    def overviews(self) -> list[Image]:
        """The reduced levels that its file holds."""
        image = self.image
        if not self.path or not isinstance(image, FileImage):
            return []
        request = Request(Location(self.path), image.info.name, image.info.series, memory_budget(Execution()))
        levels: list[Image] = []
        # A level that is damaged is no reason not to show the image.
        with suppress(Error):
            for number in range(1, image.levels):
                levels.append(open_stored(replace(request, level=number)))
        return [one for one in levels if (one.info.axes, one.info.dtype) == (image.info.axes, image.info.dtype)]

    def job(self, config: Config) -> tuple[Job, list[str]]:
        """The job that a run of this config would have, and its notices. For one thread only."""
        reading = config.image.model_dump_json()
        if self._opened is None or self._opened[0] != reading:
            with gathered_notices() as notices:
                self._opened = reading, self._read_as(config), Memo(), notices
        _, image, memo, earlier = self._opened
        with gathered_notices() as notices:
            job = resolve(image, config, memo, tried=True)
            notice_rounding(job)
        return job, [one.text for one in (*earlier, *notices)]

    def _read_as(self, config: Config) -> Image:
        info, options = self.image.info, config.image
        if self.path:
            image: Image = formats.open_image(self.path, options)
        else:
            nodata = None if isinstance(options.nodata, str | None) else held_value(options.nodata, info.dtype)
            axes = checked_axes(options.axes) if options.axes else info.axes
            spacing = info.spacing if axes == info.axes else None
            image = self.image.with_info(replace(info, axes=axes, nodata=nodata, spacing=spacing))
            image = with_meaning(image, None, config) if len(axes) == len(info.shape) else image
        own = image.info
        if (own.shape, own.series, len(own.axes)) != (info.shape, info.series, len(info.shape)):
            raise ConfigError(f"The config's image settings do not fit {info.name}, as this layer shows it.")
        return image


@dataclass(frozen=True)
class Origin:
    """Where a layer's pixels come from."""

    document: Document
    placement: Placement


def origin_of(layer: Any) -> Origin:
    """Also for a layer that another reader made: its file if we read the same from that, or else its array."""
    if isinstance(known := layer.metadata.get(ORIGIN), Origin):
        return known
    array = layer.data[0] if layer.multiscale else layer.data
    document = _same_file(layer.source.path, array) or Document(_array_image(layer, array))
    return Origin(document, Placement(document.image.info.whole, tuple(range(array.ndim))))


def _same_file(path: str | None, array: Any) -> Document | None:
    try:
        with gathered_notices():
            document = Document.open(path) if path else None
            if not document or (document.image.info.shape, document.image.info.dtype) != (array.shape, array.dtype):
                return None
            letters = zip(document.image.info.axes, array.shape, strict=True)
            probe = tuple(slice(n // 2, min(n // 2 + (64 if axis in "YX" else 1), n)) for axis, n in letters)
            same = np.array_equal(document.image.read(probe), array[probe], equal_nan=True)
    except Error:
        return None
    return document if same else None


def _array_image(layer: Any, array: Any) -> Image:
    """As `denoise` takes an array: three dimensions are a volume. Any before those are independent."""
    check_dtype(layer.name, np.dtype(array.dtype))
    axes = "ZYX"[-layer.ndim :].rjust(layer.ndim, "Q") + "S" * bool(layer.rgb)
    dtype = np.dtype(array.dtype).newbyteorder("=")
    alpha = 3 if layer.rgb and array.shape[-1] == 4 else None
    info = ImageInfo(layer.name, tuple(array.shape), axes, dtype, (1,) * len(axes), alpha=alpha)
    spacing = tuple(abs(float(layer.scale[axis])) for axis in info.spatial_axes)
    return ArrayImage(array, replace(info, spacing=spacing, spectral=info.may_be_picture))
