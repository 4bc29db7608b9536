"""One pass as a pure function of a tile and its halo."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Image, Region, either
from anisotile.images.grid import shape_of
from anisotile.methods.base import Floats, grown, within
from anisotile.methods.program import Program
from anisotile.plan.regions import Shape
from anisotile.resolve.sampling.planes import (
    WeightMap,
    channels_in,
    has_holes,
    map_region,
    read_weights,
    working_values,
)
from anisotile.tiles.values import Encoding

Pixels = NDArray[Any]


class BufferedImage(Image):
    """Reads a window of an image whole when a part is first asked for, so that no chunk is decoded twice."""

    def __init__(self, image: Image, window: Region, mask_window: Region | None = None) -> None:
        self.image, self.info, self.window, self.mask_window = image, image.info, window, mask_window or window
        self.calibration = image.calibration
        self._lock = threading.Lock()
        self._buffers: dict[str, Any] = {}

    def read(self, region: Region) -> Pixels:
        return self._once("pixels", lambda: self.image.read(self.window))[within(region, self.window)]

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        window = self.mask_window
        mask = self._once("mask", lambda: self.image.read_mask(window))
        return None if mask is None else np.broadcast_to(mask, shape_of(window))[within(region, window)]

    def close(self) -> None:
        """Free the pixels now. dask's graphs are reference cycles, and would keep them until a collection."""
        self._buffers.clear()

    def _once(self, key: str, read: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._buffers:
                self._buffers[key] = read()
            return self._buffers[key]


@dataclass(frozen=True)
class TilePass:
    """Takes some steps of a program on a tile. The first pass takes input pixels, and the last gives output pixels.

    Between passes the pixels are working floats with NaN for nodata, and alpha and copied bands hold zeros.
    """

    program: Program
    steps: range
    #: A depth for every axis of the image.
    halo: Shape
    #: The input, for its mask and for the pixels that pass through unchanged.
    image: Image
    #: The images behind each stage's stored fields.
    fields: tuple[dict[str, WeightMap], ...]
    #: Of the last pass's result.
    encoding: Encoding

    @property
    def first(self) -> bool:
        return self.steps.start == 0

    @property
    def last(self) -> bool:
        return self.steps.stop == self.program.steps

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.encoding.dtype if self.last else self.image.info.working_dtype

    def window(self, region: Region) -> Region:
        """The region with its halo."""
        return grown(region, self.halo, self.image.info.whole)

    @contextmanager
    def buffered(self, area: Region) -> Iterator["TilePass"]:
        """The same pass for the tiles of one area, reading each image once for them all."""
        window = self.window(area)
        spatial = tuple(window[axis] for axis in self.image.info.spatial_axes)
        buffers = [BufferedImage(self.image, window if self.first else area, window)]

        def buffer(field: WeightMap) -> WeightMap:
            buffers.append(BufferedImage(field.image, map_region(field.image.info, spatial)))
            return replace(field, image=buffers[-1])

        fields = tuple({name: buffer(field) for name, field in own.items()} for own in self.fields)
        try:
            yield replace(self, image=buffers[0], fields=fields)
        finally:
            for image in buffers:
                image.close()

    def __call__(self, pixels: Pixels, region: Region, original: Pixels | None = None) -> Pixels:
        """The result for `region`, in new memory, from `pixels`, which cover its window.

        `original` is the input over the region. By default it is read if it is needed.
        """
        info, window = self.image.info, self.window(region)
        order = info.plane_axes + info.channel_axes + info.spatial_axes
        shape, inner = shape_of(region), within(region, window)
        keep, spatial = (tuple(box[axis] for axis in info.spatial_axes) for box in (inner, window))
        origin = [part.start for part in spatial]
        places = np.ndindex(*(shape[axis] for axis in info.channel_axes))
        place_of = dict(zip(channels_in(region, info), places, strict=True))
        idle = [channel for channel in place_of if channel == info.alpha or channel in info.copied]
        live = [channel for channel in place_of if channel not in idle]
        groups = [live] if self.program.together and live else [[channel] for channel in live]
        planes = list(np.ndindex(*(shape[axis] for axis in info.plane_axes)))

        source, original = pixels.transpose(order), pixels[inner] if self.first else original
        mask = self.image.read_mask(window) if self.first and live else None
        mask = None if mask is None else np.broadcast_to(mask, pixels.shape).transpose(order)
        stored, calibration = self._stored_fields(spatial), self.image.calibration
        changes = bool(self.steps or calibration)
        # A lone plane of floats is returned as the kernel made it.
        lone = bool(self.steps) and len(planes) == len(place_of) == len(live) == 1
        lone = lone and self.dtype == info.working_dtype
        result = np.empty(0 if lone else shape, self.dtype)

        def unchanged(at: tuple[int, ...]) -> Pixels:
            return (self.image.read(region) if original is None else original).transpose(order)[at]

        for plane in planes:
            for group in groups:
                spots = [plane + place_of[channel] for channel in group]
                values, holes = self._values(source, mask, spots)
                if self.first and calibration:
                    values = calibration.corrected(values, group, *spatial[-2:])
                    holes = holes or has_holes(values)
                if holes and np.isnan(values[:, *keep]).all():
                    values = values[:, *keep].copy()
                else:
                    values = self.program.advance(values, group, self.steps, keep, holes, stored, origin)
                for at, channel in zip(spots, values, strict=True):
                    if lone:
                        result = channel[(None,) * len(at)].transpose(np.argsort(order))
                    out = channel if lone else result.transpose(order)[at]
                    if self.last:
                        gaps = np.isnan(channel) if holes or any(stored) else None
                        if changes and info.dtype.kind != "f" and info.dtype.itemsize == 8:
                            # Wide integers do not survive the trip through floats, so those that stay are carried.
                            gaps = either(gaps, channel == unchanged(at))
                        self.encoding.store(channel if changes else unchanged(at), out)
                        if changes and info.ceiling is not None:
                            self.encoding.cap(out, info.ceiling, partial(unchanged, at))
                        if gaps is not None and gaps.any():
                            np.copyto(out, self.encoding.carry(unchanged(at), info), where=gaps)
                    elif not lone:
                        out[...] = channel
            for number in idle:
                at = plane + place_of[number]
                result.transpose(order)[at] = self.encoding.copy(unchanged(at), number, info) if self.last else 0
        return result

    def _stored_fields(self, spatial: Region) -> list[dict[str, Floats]]:
        """Those of the stages that this pass runs. The last pass has all, to know which pixels no stage changed."""
        running, dtype = {number for number, _, _ in self.program.parts(self.steps)}, self.image.info.working_dtype
        wanted = (own if self.last or number in running else {} for number, own in enumerate(self.fields))
        return [{name: read_weights(field, spatial, dtype) for name, field in own.items()} for own in wanted]

    def _values(
        self, source: Pixels, mask: NDArray[np.bool_] | None, spots: list[tuple[int, ...]]
    ) -> tuple[Floats, bool]:
        def gather(block: Pixels) -> Pixels:
            return block[spots[0]][None] if len(spots) == 1 else np.stack([block[at] for at in spots])

        if self.first:
            return working_values(gather(source), None if mask is None else gather(mask), self.image.info)
        values = np.ascontiguousarray(gather(source))
        return values, has_holes(values)
