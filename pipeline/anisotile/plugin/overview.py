"""Reduced levels for an image that has no pyramid, made as the view asks for them."""

import itertools
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import Error, notice
from anisotile.images.base import Image, Region
from anisotile.images.grid import block_shape, replaced, shape_of

#: A block of the image is read at once, and has about so many pixels.
_BLOCK_PIXELS = 2**22
#: How long a view waits for its blocks. The rest are read in the background, and announced this often.
_PATIENCE_SECONDS, _REFRESH_SECONDS = 0.15, 0.5
_CACHE_BYTES = 2**28

#: A block's start and stop along each axis.
Bounds = tuple[tuple[int, int], ...]


class Overview:
    """Each level holds every so-manyth row and column, so that noise looks in it as it does at full size.

    With `refresh`, a read never takes long: what is missing is black, and `refresh` is called from another thread
    as it arrives.
    """

    def __init__(self, image: Image, coarsest: int, refresh: Callable[[], object] | None = None) -> None:
        self.image, self.coarsest, self.refresh = image, coarsest, refresh
        info = image.info
        self._across = info.spatial_axes[-2:]
        plane = [info.shape[axis] for axis in self._across]
        unit = [max(info.chunks[axis], 1) for axis in self._across]
        self._block = block_shape(plane, unit, [max(2048, size) for size in unit], _BLOCK_PIXELS)
        self._lock = threading.Lock()
        self._cache: OrderedDict[tuple[Bounds, int], NDArray[Any]] = OrderedDict()
        self._cached_bytes, self._capacity = 0, _CACHE_BYTES
        #: For each level and set of channels, the blocks that its latest view lacks.
        self._wanted: dict[tuple[Any, ...], list[tuple[Bounds, int]]] = {}
        self._loading = False

    def read(self, factor: int, region: Region) -> NDArray[Any]:
        """A region of the level that is smaller by this factor."""
        info = self.image.info
        result = np.zeros(shape_of(region), info.dtype)
        # A view that did not fit would be read for ever.
        self._capacity = max(self._capacity, 4 * result.nbytes)
        deadline, missing = time.monotonic() + _PATIENCE_SECONDS, []
        for bounds in self._blocks(factor, region):
            pixels = self._cached(bounds, factor)
            if pixels is None and (self.refresh is None or (time.monotonic() < deadline and not self._loading)):
                pixels = self._load(bounds, factor)
            if pixels is None:
                missing.append((bounds, factor))
                continue
            source, target = [], []
            for axis, ((start, _), part, length) in enumerate(zip(bounds, region, pixels.shape, strict=True)):
                first = -(-start // factor) if axis in self._across else start
                low, high = max(first, part.start), min(first + length, part.stop)
                source.append(slice(low - first, high - first))
                target.append(slice(low - part.start, high - part.start))
            result[tuple(target)] = pixels[tuple(source)]
        self._want((factor == self.coarsest, *(region[axis].start for axis in info.channel_axes)), missing)
        return result

    def _blocks(self, factor: int, region: Region) -> list[Bounds]:
        """Those of single planes that hold the region's pixels, with all of its samples."""
        info, spans = self.image.info, []
        for axis, part in enumerate(region):
            if axis in self._across:
                size, length = self._block[self._across.index(axis)], info.shape[axis]
                starts = sorted({index * factor // size * size for index in range(part.start, part.stop)})
                spans.append([(start, min(start + size, length)) for start in starts])
            elif info.axes[axis] == "S":
                spans.append([(part.start, part.stop)])
            else:
                spans.append([(index, index + 1) for index in range(part.start, part.stop)])
        return list(itertools.product(*spans))

    def _cached(self, bounds: Bounds, factor: int) -> NDArray[Any] | None:
        with self._lock:
            if (bounds, factor) in self._cache:
                self._cache.move_to_end((bounds, factor))
            return self._cache.get((bounds, factor))

    def _load(self, bounds: Bounds, factor: int) -> NDArray[Any]:
        """Reads a block, and keeps it at this level and at all the coarser ones."""
        pixels = self.image.read(tuple(slice(*span) for span in bounds))
        levels = {}
        for step in (factor << shift for shift in range((self.coarsest // factor).bit_length())):
            picked = {axis: slice(-bounds[axis][0] % step, None, step) for axis in self._across}
            levels[bounds, step] = pixels[replaced((slice(None),) * pixels.ndim, picked)].copy()
        with self._lock:
            self._cached_bytes += sum(level.nbytes for key, level in levels.items() if key not in self._cache)
            self._cache.update(levels)
            while self._cached_bytes > self._capacity:
                self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes
        return levels[bounds, factor]

    def _want(self, view: tuple[Any, ...], blocks: list[tuple[Bounds, int]]) -> None:
        with self._lock:
            self._wanted[view] = blocks[::-1]
            if blocks and not self._loading:
                self._loading = True
                threading.Thread(target=self._load_wanted, name="anisotile-overview", daemon=True).start()

    def _load_wanted(self) -> None:
        assert self.refresh
        due = time.monotonic() + _REFRESH_SECONDS
        try:
            while block := self._next_wanted():
                if self._cached(*block) is None:
                    self._load(*block)
                if time.monotonic() > due:
                    due = time.monotonic() + _REFRESH_SECONDS
                    self.refresh()
        except Error as error:
            notice("incomplete-overview", f"The overview is incomplete. {error}")
            with self._lock:
                self._loading = False
        else:
            self.refresh()

    def _next_wanted(self) -> tuple[Bounds, int] | None:
        """The coarsest level comes last, since napari asks for all of it for a thumbnail, whatever is in view."""
        with self._lock:
            waiting = [view for view, blocks in self._wanted.items() if blocks]
            self._loading = bool(waiting)
            if not waiting:
                return None
            view = min(waiting, key=lambda view: (view[0], -len(self._wanted[view])))
            return self._wanted[view].pop()
