"""Compressed tiles in the order in which a TIFF stores them, made on several threads."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Region
from anisotile.images.grid import in_order, replaced

HORIZONTAL, FLOATING_POINT = 2, 3
#: How much of a row of tiles one thread takes at a time.
RUN_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Encoding:
    #: A value of `write.compression`, but not `auto`.
    compression: str
    predictor: int | None = None
    quality: int = 90
    #: For JPEG: whether the three samples are stored as luminance and colour.
    ycbcr: bool = False

    @property
    def arguments(self) -> dict[str, Any]:
        """Tells tifffile how the tiles were encoded."""
        name = {"deflate": "adobe_deflate", "none": None}.get(self.compression, self.compression)
        return {"compression": name, "predictor": self.predictor} | ({"subsampling": (2, 2)} if self.ycbcr else {})

    def encode(self, tile: NDArray[Any]) -> bytes:
        """`tile` is contiguous, with axes (Y, X, samples)."""
        if self.compression == "jpeg":
            colour: dict[str, Any] = {"colorspace": "rgb", "outcolorspace": "ycbcr", "subsampling": (2, 2)}
            return bytes(imagecodecs.jpeg8_encode(tile, self.quality, **(colour if self.ycbcr else {})))
        if tile.dtype == bool:
            tile = np.packbits(tile, axis=1)
        elif self.predictor:
            predict = imagecodecs.delta_encode if self.predictor == HORIZONTAL else imagecodecs.floatpred_encode
            tile = predict(tile, axis=-2)
        data: Any = tile.reshape(-1).view(np.uint8).data
        if self.compression == "deflate":
            return bytes(imagecodecs.deflate_encode(data, 1))
        if self.compression == "zstd":
            return bytes(imagecodecs.zstd_encode(data, 1))
        return bytes(imagecodecs.lzw_encode(data) if self.compression == "lzw" else data)


@dataclass(frozen=True)
class Tiling:
    """How an array's axes fall into pages and tiles."""

    #: The axes that count through the pages and any planar samples, slowest first.
    outer: tuple[int, ...]
    #: Y, X, and the axis of interleaved samples if there is one.
    inner: tuple[int, ...]
    tile: tuple[int, int]

    def runs(self, shape: tuple[int, ...], itemsize: int) -> Iterator[Region]:
        """Regions of a few tiles side by side."""
        y_axis, x_axis, *samples = self.inner
        height, width = self.tile
        tile_bytes = height * width * itemsize * math.prod(shape[axis] for axis in samples)
        width *= max(1, RUN_BYTES // tile_bytes)
        whole = tuple(slice(0, n) for n in shape)
        for index in np.ndindex(*(shape[axis] for axis in self.outer)):
            page = {axis: slice(i, i + 1) for axis, i in zip(self.outer, index, strict=True)}
            for y in range(0, shape[y_axis], height):
                page[y_axis] = slice(y, min(y + height, shape[y_axis]))
                for x in range(0, shape[x_axis], width):
                    yield replaced(whole, page | {x_axis: slice(x, min(x + width, shape[x_axis]))})

    def encoded(
        self,
        read: Callable[[Region], NDArray[Any]],
        runs: Iterator[Region],
        encoding: Encoding,
        threads: int,
        advance: Callable[[int], None],
    ) -> Iterator[bytes]:
        height, width = self.tile

        def encode(region: Region) -> tuple[list[bytes], int]:
            pixels = read(region).transpose(self.outer + self.inner)[(0,) * len(self.outer)]
            pixels = pixels if pixels.ndim == 3 else pixels[..., None]
            tiles = []
            for x in range(0, pixels.shape[1], width):
                tile = pixels[:, x : x + width]
                if tile.shape[:2] != self.tile:
                    # A step at the image's edge would ring into it under JPEG.
                    padding = (0, height - tile.shape[0]), (0, width - tile.shape[1]), (0, 0)
                    tile = np.pad(tile, padding, "edge") if encoding.compression == "jpeg" else np.pad(tile, padding)
                tiles.append(encoding.encode(np.ascontiguousarray(tile)))
            return tiles, pixels.size

        for tiles, size in in_order(encode, runs, threads):
            advance(size)
            yield from tiles
