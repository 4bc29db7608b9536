"""Decoding a strip or tile: by tifffile, but for the kinds that it reads otherwise than GDAL does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray

from anisotile.storage.location import Bytes

JPEG, LERC = 7, 34887
GREY, SEPARATE = 1, 2
#: Codecs that decode from a view of a larger buffer. The others are given bytes of their own.
TAKE_VIEWS = (1, 5, 8, 32946, 50000)
#: Codecs that give back the bytes that an uncompressed strip would hold.
BYTE_CODECS = (1, 5, 8, 32773, 32946, 34925, 50000)
#: How far a strip may be padded beyond its full height, in bytes.
MAX_PADDING = 2**26
#: From a strip or tile's bytes, its number and the page's JPEG tables to pixels (depth, Y, X, samples).
Decoder = Callable[[Bytes, int, bytes | None], NDArray[Any]]


def decoder(page: Any) -> Decoder:
    """It works after the file is closed, and raises ValueError here if the codec is unknown."""
    decode = page.decode
    decode(None, 0)
    if page.compression == LERC and page.predictor == 1 and page.tiledepth == 1:
        swapped = page.parent.byteorder == ">"
        return lambda data, number, _: _lerc(bytes(data), decode(None, number)[2], swapped)
    if page.compression == JPEG and page.samplesperpixel > 1:
        if page.planarconfig == SEPARATE:
            return partial(_unconverted_jpeg, "grayscale")
        if page.photometric == GREY and page.samplesperpixel == 3 and not page.is_jfif:
            return partial(_unconverted_jpeg, "rgb")
    views, header = page.compression in TAKE_VIEWS and page.fillorder == 1, page.jpegheader
    plain = page.compression in BYTE_CODECS and page.fillorder == 1 and isinstance(page.bitspersample, int)
    if plain and page.bitspersample == 24 and page.dtype.kind == "u":
        return _Unpacker(page)

    def by_tifffile(data: Bytes, number: int, tables: bytes | None) -> NDArray[Any]:
        return np.asarray(decode(data if views else bytes(data), number, jpegtables=tables, jpegheader=header)[0])

    if not plain or page.is_tiled:
        return by_tifffile
    padded = _Unpacker(page)

    def strip(data: Bytes, number: int, tables: bytes | None) -> NDArray[Any]:
        try:
            return by_tifffile(data, number, tables)
        except RuntimeError:
            # Some codecs refuse to stop where the image does.
            return padded(data, number, tables)

    return strip


class _Unpacker:
    """Decodes strips that are padded below the image, and integers of 24 bits."""

    def __init__(self, page: Any) -> None:
        self.locate, self.bits, self.order = page.decode, page.bitspersample, page.parent.byteorder
        self.dtype, self.compression, self.predictor = page.dtype, page.compression, page.predictor
        self.rows = page.tilelength or page.tags.valueof(278, page.imagelength)

    def __call__(self, data: Bytes, number: int, _: bytes | None) -> NDArray[Any]:
        shape = depth, height, width, samples = self.locate(None, number)[2]
        row_bytes = -(-width * samples * self.bits // 8)
        size = depth * height * row_bytes
        room = min(depth * max(height, self.rows) * row_bytes, size + max(MAX_PADDING, size))
        whole = tifffile.TIFF.DECOMPRESSORS[self.compression](bytes(data), out=room) if self.compression > 1 else data
        if len(whole) < size:
            raise ValueError(f"it holds {len(whole):,} bytes, not {size:,}")
        pixels = self._values(bytes(whole[:size]), width * samples).reshape(shape)
        if self.predictor == 1:
            return pixels
        return np.asarray(tifffile.TIFF.UNPREDICTORS[self.predictor](pixels, axis=-2))

    def _values(self, data: bytes, row: int) -> NDArray[Any]:
        if self.bits == 8 * self.dtype.itemsize:
            # The predictor for floats has a byte order of its own.
            order = self.order if self.predictor <= 2 else "="
            return np.frombuffer(data, self.dtype.newbyteorder(order)).astype(self.dtype)
        if self.dtype.kind == "f":
            return np.asarray(imagecodecs.float24_decode(data, byteorder=self.order))
        if self.bits == 24 and self.order == ">":
            # GDAL packs the bits, highest first, and libtiff then swaps the bytes as if they were numbers.
            data = np.frombuffer(data, np.uint8).reshape(-1, 3)[:, ::-1].tobytes()
        return np.asarray(imagecodecs.packints_decode(data, self.dtype, self.bits, runlen=row))


def _unconverted_jpeg(model: str, data: Bytes, _: int, tables: bytes | None) -> NDArray[Any]:
    """Left to itself, the codec takes any three bands for YCbCr."""
    pixels = imagecodecs.jpeg_decode(bytes(data), tables=tables, colorspace=model, outcolorspace=model)
    return np.reshape(pixels, (1, *pixels.shape[:2], -1))


def _lerc(data: bytes, shape: tuple[int, ...], swapped: bool) -> NDArray[Any]:
    """GDAL stores NaN, and alpha that is all or nothing, as LERC's mask.

    In a big-endian file, libtiff swaps the bytes before the codec takes them for numbers.
    """
    values, valid = imagecodecs.lerc_decode(data, masks=True)
    if valid is not None and valid.ndim == 3:
        # Bands with masks of their own are stored one after another.
        values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
    pixels = values.reshape(1, -1, shape[2], values.shape[2] if values.ndim == 3 else 1)
    valid = np.ones((*pixels.shape[:3], 1), bool) if valid is None else valid.reshape(*pixels.shape[:3], -1)
    np.copyto(pixels, np.nan if pixels.dtype.kind == "f" else 0, where=~valid)
    if pixels.dtype == np.uint8 and pixels.shape[-1] == shape[-1] - 1:
        pixels = np.concatenate([pixels, valid * np.uint8(255)], axis=-1)
    return (pixels.byteswap() if swapped else pixels)[:, : shape[1]].reshape(shape)
