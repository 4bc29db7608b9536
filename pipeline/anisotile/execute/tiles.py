"""Advancing one tile by one pass."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.execute.values import Encoding
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import shape_of
from anisotile.methods.base import Floats, within
from anisotile.methods.program import Program
from anisotile.resolve.job import WeightMap
from anisotile.resolve.planes import channels_in, has_holes, read_weights, working_values

Pixels = NDArray[Any]


class Inputs:
    """The input image and the maps over a window, each read when a tile first asks for it.

    A pass after the first needs no halo of the image's pixels, and reads only those that are `kept`.
    """

    def __init__(
        self, image: Image, maps: tuple[WeightMap | None, ...], window: Region, kept: Region | None = None
    ) -> None:
        self.image, self.maps, self.window, self.kept = image, maps, window, kept or window
        self._pixels: Pixels | None = None
        self._weights: dict[int, Floats] = {}

    def release(self) -> None:
        self._pixels, self._weights = None, {}
        vars(self).pop("_mask", None)

    def pixels(self, region: Region) -> Pixels:
        if self._pixels is None:
            self._pixels = self.image.read(self.kept)
        return self._pixels[within(region, self.kept)]

    def mask(self, region: Region) -> NDArray[np.bool_] | None:
        if "_mask" not in vars(self):
            self._mask = self.image.read_mask(self.window)
        if self._mask is None:
            return None
        return np.broadcast_to(self._mask, shape_of(self.window))[within(region, self.window)]

    def weights(self, region: Region) -> list[Floats | None]:
        """An entry for each stage, or none at all if no stage has a map."""
        info = self.image.info
        window, part = (tuple(box[axis] for axis in info.spatial_axes) for box in (self.window, region))
        for weights in self.maps:
            if weights is not None and id(weights) not in self._weights:
                self._weights[id(weights)] = read_weights(weights, window, info.working_dtype)
        if not self._weights:
            return []
        return [None if one is None else self._weights[id(one)][within(part, window)] for one in self.maps]


@dataclass(frozen=True)
class Advance:
    """One pass, as a function of a tile. The first takes input pixels, and the last gives output pixels.

    Between passes the pixels are working floats with NaN for nodata, and alpha's place holds zeros.
    """

    program: Program
    steps: range
    info: ImageInfo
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
        return self.encoding.dtype if self.last else self.info.working_dtype

    @cached_property
    def _order(self) -> tuple[int, ...]:
        return self.info.plane_axes + self.info.channel_axes + self.info.spatial_axes

    def __call__(self, pixels: Pixels, window: Region, region: Region, inputs: Inputs) -> Pixels:
        """The result for `region`, in new memory, from `pixels`, which cover `window`."""
        info, order = self.info, self._order
        shape, inner = shape_of(region), within(region, window)
        keep = tuple(inner[axis] for axis in info.spatial_axes)
        places = np.ndindex(*(shape[axis] for axis in info.channel_axes))
        place_of = dict(zip(channels_in(region, info), places, strict=True))
        live = [channel for channel in place_of if channel != info.alpha]
        groups = [live] if self.program.coupled and live else [[channel] for channel in live]
        planes = list(np.ndindex(*(shape[axis] for axis in info.plane_axes)))

        source = pixels.transpose(order)
        mask = inputs.mask(window) if self.first else None
        mask = None if mask is None else mask.transpose(order)
        maps = inputs.weights(window) if self.steps else []
        # A lone plane of floats is returned as the kernel made it.
        lone = bool(self.steps) and len(planes) == len(place_of) == len(live) == 1
        lone = lone and self.dtype == info.working_dtype
        result = np.empty(0 if lone else shape, self.dtype)

        def original(at: tuple[int, ...]) -> Pixels:
            return inputs.pixels(region).transpose(order)[at]

        for plane in planes:
            for group in groups:
                spots = [plane + place_of[channel] for channel in group]
                values, holes = self._values(source, mask, spots)
                if holes and np.isnan(values[:, *keep]).all():
                    values = values[:, *keep].copy()
                else:
                    values = self.program.advance(values, group, self.steps, keep, holes, maps)
                for at, channel in zip(spots, values, strict=True):
                    if lone:
                        result = channel[(None,) * len(at)].transpose(np.argsort(order))
                    out = channel if lone else result.transpose(order)[at]
                    if self.last:
                        gaps = np.isnan(channel) if holes or maps else None
                        # Wide integers do not survive the trip through floats.
                        self.encoding.store(channel if self.steps else original(at), out)
                        if gaps is not None and gaps.any():
                            np.copyto(out, self.encoding.carry(original(at), info), where=gaps)
                    elif not lone:
                        out[...] = channel
            if info.alpha in place_of:
                at = plane + place_of[info.alpha]
                result.transpose(order)[at] = self._alpha(original(at)) if self.last else 0
        return result

    def _alpha(self, pixels: Pixels) -> Pixels:
        # The image's nodata value means nothing in alpha.
        return Encoding(self.encoding.dtype).carry(pixels, self.info)

    def _values(
        self, source: Pixels, mask: NDArray[np.bool_] | None, spots: list[tuple[int, ...]]
    ) -> tuple[Floats, bool]:
        def gather(block: Pixels) -> Pixels:
            return block[spots[0]][None] if len(spots) == 1 else np.stack([block[at] for at in spots])

        if self.first:
            return working_values(gather(source), None if mask is None else gather(mask), self.info)
        values = np.ascontiguousarray(gather(source))
        return values, has_holes(values)
