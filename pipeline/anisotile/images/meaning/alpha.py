"""Alpha that is really a channel. Many programs tag the fourth of four samples as alpha, whatever it holds."""

from dataclasses import replace

import numpy as np

from anisotile.errors import notice
from anisotile.images.base import Image, ImageInfo
from anisotile.images.meaning.bands import band_label
from anisotile.images.meaning.windows import read_rows
from anisotile.images.metadata import Metadata

#: In noise, a third of the pixels are above both their neighbours in a row. In coverage, next to none are.
_PEAKS_IN_DATA = 0.06


def without_false_alpha(info: ImageInfo, asked: str) -> ImageInfo:
    """Drops the tag if `image.alpha` says to, or if the file itself calls the samples channels or planes."""
    # Our own outputs name their axes as `image.axes` did, and tag only what was alpha in the input.
    named_otherwise = "S" not in info.axes and info.record is None
    if info.alpha is not None and (asked == "none" or named_otherwise):
        return replace(info, alpha=None, alpha_is_data=info.channels > 1)
    return info


def notice_data_in_alpha(image: Image, meta: Metadata) -> None:
    info = image.info
    if info.alpha is None:
        return
    (rows,) = read_rows(image, [info.alpha])
    middle = rows[:, 1:-1]
    peaks = np.count_nonzero((middle > rows[:, :-2]) & (middle > rows[:, 2:]))
    if peaks > max(_PEAKS_IN_DATA * np.count_nonzero(middle), 16):
        notice(
            "alpha-is-data",
            f"Band {band_label(info.alpha, meta)} of {info.name}, counting from 0, is tagged as alpha (transparency), "
            "but looks like data. It is left unchanged, and so are the other bands wherever it is 0. "
            "To denoise it, use --set image.alpha=none.",
        )
