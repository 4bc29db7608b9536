"""An output with its run's axes, where its format has reordered, renamed, joined or dropped some."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Image, Region
from anisotile.images.grid import shape_of
from anisotile.storage.location import Damage

_OTHER_NAME = {"S": "C", "C": "S", "Q": "T", "T": "Q"}


def rearranged(image: Image, axes: str, shape: tuple[int, ...]) -> Image:
    """The image with these axes. Raises `Damage` if no format would have stored them as the image has them."""
    info = image.info
    if (info.axes, info.shape) == (axes, shape):
        return image
    stored = [axis for axis, length in enumerate(info.shape) if length > 1]
    waiting = [axis for axis, length in enumerate(shape) if length > 1]
    groups: list[list[int]] = [[] for _ in info.shape]
    # An axis keeps its name, or has its other name, or, as a GeoTIFF's bands or an MRC's sections, any but Y and X.
    for names in (lambda a: a, lambda a: _OTHER_NAME.get(a, ""), lambda a: "" if a in "YX" else "TQCSZ"):
        for axis in list(waiting):
            for target in stored:
                filled = math.prod(shape[member] for member in groups[target]) * shape[axis]
                if info.axes[target] in names(axes[axis]) and info.shape[target] % filled == 0:
                    groups[target] = sorted([*groups[target], axis])
                    waiting.remove(axis)
                    break
    if waiting or math.prod(shape) != math.prod(info.shape):
        raise Damage(f"its shape is {info.shape} ({info.axes}), and should be {shape} ({axes})")
    return Rearranged(image, axes, shape, groups)


class Rearranged(Image):
    def __init__(self, image: Image, axes: str, shape: tuple[int, ...], groups: list[list[int]]) -> None:
        #: For each axis of `image`, the axes that were flattened into it.
        self.image, self.groups = image, groups
        chunks = {group[-1]: size for group, size in zip(groups, image.info.chunks, strict=True) if group}
        sizes = tuple(min(chunks.get(axis, 1), length) for axis, length in enumerate(shape))
        self.info = replace(image.info, axes=axes, shape=shape, chunks=sizes)

    def read(self, region: Region) -> NDArray[Any]:
        return self._gathered(self.image.read_many(self._parts(region)), region)

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        masks = []
        for part in self._parts(region):
            if (mask := self.image.read_mask(part)) is None:
                return None
            masks.append(np.broadcast_to(mask, shape_of(part)))
        return self._gathered(masks, region)

    def hull_of(self, stored: Region) -> Region:
        """The smallest region that holds a region of the stored image."""
        hull = list(self.info.whole)
        for group, part in zip(self.groups, stored, strict=True):
            indices = np.unravel_index(range(part.start, part.stop), [self.info.shape[axis] for axis in group] or [1])
            for axis, own in zip(group, indices, strict=False):
                hull[axis] = slice(int(own.min()), int(own.max()) + 1)
        return tuple(hull)

    def _parts(self, region: Region) -> list[Region]:
        """The regions of the stored image that make up a region. Only the last axis of a group runs unbroken."""
        runs = []
        for group in self.groups:
            last, lengths = region[group[-1]] if group else slice(0, 1), [self.info.shape[axis] for axis in group]
            outer = itertools.product(*(range(region[axis].start, region[axis].stop) for axis in group[:-1]))
            starts = [int(np.ravel_multi_index((*index, 0), lengths or [1])) for index in outer]
            runs.append([slice(start + last.start, start + last.stop) for start in starts])
        return list(itertools.product(*runs))

    def _gathered(self, parts: list[NDArray[Any]], region: Region) -> NDArray[Any]:
        order = [axis for group in self.groups for axis in group[:-1]] + [group[-1] for group in self.groups if group]
        order += [axis for axis in range(len(region)) if axis not in order]
        joined = parts[0] if len(parts) == 1 else np.stack(parts)
        return joined.reshape([shape_of(region)[axis] for axis in order]).transpose(np.argsort(order))
