"""Decoding a strip or tile: by tifffile, but for the kinds of GDAL's that it gets wrong."""

from collections.abc import Callable
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from anisotile.images.storage import Bytes

JPEG, LERC = 7, 34887
GREY, SEPARATE = 1, 2
#: Codecs that decode from a view of a larger buffer. The others are given bytes of their own.
TAKE_VIEWS = (1, 5, 8, 32946, 50000)
#: From a strip or tile's bytes, its number and the page's JPEG tables to pixels (depth, Y, X, samples).
Decoder = Callable[[Bytes, int, bytes | None], NDArray[Any]]


def decoder(page: Any) -> Decoder:
    """It works after the file is closed, and raises ValueError here if the codec is unknown."""
    decode = page.decode
    decode(None, 0)
    if page.compression == LERC and page.predictor == 1 and page.tiledepth == 1:
        return lambda data, number, _: _lerc(bytes(data), decode(None, number)[2])
    if page.compression == JPEG and page.samplesperpixel > 1:
        if page.planarconfig == SEPARATE:
            return partial(_unconverted_jpeg, "grayscale")
        if page.photometric == GREY and page.samplesperpixel == 3 and not page.is_jfif:
            return partial(_unconverted_jpeg, "rgb")
    views, header = page.compression in TAKE_VIEWS and page.fillorder == 1, page.jpegheader
    return lambda data, number, tables: decode(
        data if views else bytes(data), number, jpegtables=tables, jpegheader=header
    )[0]


def _unconverted_jpeg(model: str, data: Bytes, _: int, tables: bytes | None) -> NDArray[Any]:
    """Left to itself, the codec takes any three bands for YCbCr."""
    pixels = imagecodecs.jpeg_decode(bytes(data), tables=tables, colorspace=model, outcolorspace=model)
    return np.reshape(pixels, (1, *pixels.shape[:2], -1))


def _lerc(data: bytes, shape: tuple[int, ...]) -> NDArray[Any]:
    """GDAL stores NaN, and alpha that is all or nothing, as LERC's mask."""
    values, valid = imagecodecs.lerc_decode(data, masks=True)
    if valid is not None and valid.ndim == 3:
        # Bands with masks of their own are stored one after another.
        values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
    pixels = values.reshape(*shape[:3], -1)
    valid = np.ones((*shape[:3], 1), bool) if valid is None else valid.reshape(*shape[:3], -1)
    np.copyto(pixels, np.nan if pixels.dtype.kind == "f" else 0, where=~valid)
    if pixels.dtype == np.uint8 and pixels.shape[-1] == shape[-1] - 1:
        pixels = np.concatenate([pixels, valid * np.uint8(255)], axis=-1)
    return pixels.reshape(shape)
