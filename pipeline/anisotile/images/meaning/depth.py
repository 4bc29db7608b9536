"""The ceiling that a declared bit depth puts on the values."""

import numpy as np

from anisotile.errors import notice
from anisotile.images.base import Image
from anisotile.images.meaning.windows import has_data, read_rows
from anisotile.images.metadata import Metadata


def ceiling(image: Image, meta: Metadata) -> int | None:
    """The greatest value that the file allows. None if that is the type's own, or if the pixels pass it."""
    info = image.info
    limits = [meta.max_value, 2**meta.bits - 1 if meta.bits and 0 < meta.bits < 64 else None]
    declared = min((limit for limit in limits if limit and limit > 0), default=None)
    if declared is None or info.dtype.kind == "f" or declared >= np.iinfo(info.dtype).max:
        return None
    channels = read_rows(image, info.diffused_channels)
    highest = max((int(rows.max(initial=0, where=has_data(rows, info))) for rows in channels), default=0)
    if highest <= declared:
        return declared
    # A PNG is meant to scale its significant bits up to the whole range.
    if "sBIT" not in meta.native:
        notice(
            "bit-depth-exceeded",
            f"{info.name} declares values up to {declared}, but holds {highest}, so that limit is not applied.",
        )
    return None
