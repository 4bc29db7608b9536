"""Segments, the tiles or strips of a TIFF: how an image is cut into them, and how they are compressed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Region
from anisotile.images.grid import blocks

HORIZONTAL, FLOATING_POINT = 2, 3


@dataclass(frozen=True)
class SegmentCodec:
    """A compression scheme and its settings."""

    #: A value of `write.compression`, but not `auto`.
    compression: str
    predictor: int | None = None
    quality: int = 90
    #: For JPEG: whether the three samples are stored as luminance and colour.
    ycbcr: bool = False
    #: Tiles at the image's edge are filled up to their size. The last strip is not.
    pads: bool = True
    byte_order: str = "<"

    @property
    def arguments(self) -> dict[str, Any]:
        """Tells tifffile how the segments were encoded."""
        name = {"deflate": "adobe_deflate", "none": None}.get(self.compression, self.compression)
        return {"compression": name, "predictor": self.predictor} | ({"subsampling": (2, 2)} if self.ycbcr else {})

    def encode(self, pixels: NDArray[Any], size: tuple[int, int]) -> bytes:
        """Compress pixels with axes (Y, X, samples), as a segment of this height and width."""
        if self.pads and pixels.shape[:2] != size:
            # Under JPEG, a step at the image's edge would cause ringing inside it.
            padding = (0, size[0] - pixels.shape[0]), (0, size[1] - pixels.shape[1]), (0, 0)
            pixels = np.pad(pixels, padding, "edge") if self.compression == "jpeg" else np.pad(pixels, padding)
        # The JPEG codec checks even the stride of an axis of length 1, which `ascontiguousarray` leaves as it is.
        tile = pixels.ravel().reshape(pixels.shape)
        if self.compression == "jpeg":
            colour: dict[str, Any] = {"colorspace": "rgb", "outcolorspace": "ycbcr", "subsampling": (2, 2)}
            return bytes(imagecodecs.jpeg8_encode(tile, self.quality, **(colour if self.ycbcr else {})))
        if tile.dtype == bool:
            tile = np.packbits(tile, axis=1)
        elif self.predictor:
            predict = imagecodecs.delta_encode if self.predictor == HORIZONTAL else imagecodecs.floatpred_encode
            tile = predict(tile, axis=-2)
        tile = tile.astype(tile.dtype.newbyteorder(self.byte_order), copy=False)  # type: ignore[arg-type]
        data: Any = tile.reshape(-1).view(np.uint8).data
        if self.compression == "deflate":
            return bytes(imagecodecs.deflate_encode(data, 1))
        if self.compression == "zstd":
            return bytes(imagecodecs.zstd_encode(data, 1))
        return bytes(imagecodecs.lzw_encode(data) if self.compression == "lzw" else data)


@dataclass(frozen=True)
class SegmentGrid:
    """How an array's axes fall into pages and segments."""

    #: The axes that count through the pages and any planar samples, slowest first.
    outer: tuple[int, ...]
    #: Y, X, and the axis of interleaved samples if there is one.
    inner: tuple[int, ...]
    #: The height and width of a segment.
    tile: tuple[int, int]

    def segment_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        """A segment's length along each axis of an array of this shape."""
        sides = dict.fromkeys(self.outer, 1) | dict(zip(self.inner, self.tile, strict=False))
        return tuple(sides.get(axis, length) for axis, length in enumerate(shape))

    def rows(self, shape: Sequence[int], width: int) -> Iterator[Region]:
        """Regions one segment high and this wide, in the order in which the file has their segments."""
        order = self.outer + self.inner
        sides = dict(enumerate(self.segment_shape(shape))) | {self.inner[1]: width}
        for region in blocks([shape[axis] for axis in order], [sides[axis] for axis in order]):
            yield tuple(region[order.index(axis)] for axis in range(len(order)))

    def split(self, pixels: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """The segments of an array in the file's order, as views with axes (Y, X, samples)."""
        for region in self.rows(pixels.shape, self.tile[1]):
            segment = pixels[region].transpose(self.outer + self.inner)[(0,) * len(self.outer)]
            yield segment if segment.ndim == 3 else segment[..., None]
