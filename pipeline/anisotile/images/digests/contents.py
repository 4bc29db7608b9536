"""What a run record says that its output holds."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from anisotile.config.axes import checked_axes
from anisotile.errors import Error
from anisotile.images.base import Image, ImageInfo
from anisotile.images.digests.rearranged import rearranged
from anisotile.images.digests.sums import digest_of
from anisotile.images.digests.table import SumTable
from anisotile.storage.location import Damage


@dataclass(frozen=True)
class Contents:
    """The record's `output`. Its axes are the run's, in whatever order the format stores them."""

    axes: str
    dtype: np.dtype[Any]
    #: The full resolution, and then the pyramid.
    levels: tuple[SumTable, ...]
    #: For each level, if the file stores a mask apart from the pixels.
    masks: tuple[SumTable, ...] = ()
    #: By their paths from the image: the arrays that were copied with it, such as the levels of its labels.
    arrays: dict[str, SumTable] = field(default_factory=dict)
    #: Whether the file has these axes in this order, whatever a reader takes them for.
    in_order: bool = False
    #: The checksum of a lossy file's bytes. The tables then describe the pixels before they were compressed.
    sha256: str | None = None

    def info(self, level: int = 0) -> ImageInfo:
        table = self.levels[level]
        return ImageInfo("", table.shape, self.axes, self.dtype, table.cell)

    @property
    def digest(self) -> str:
        return digest_of(self.levels[0].total, self.info())

    def view(self, image: Image, level: int = 0) -> Image:
        """A level as its file is read, with the run's axes. Raises `Damage` if it has another shape."""
        shape = self.levels[level].shape
        if self.in_order and image.info.shape == shape:
            return image.with_info(replace(image.info, axes=self.axes))
        return rearranged(image, self.axes, shape)

    def encode(self) -> dict[str, Any]:
        levels, masks = ([table.encode() for table in tables] for tables in (self.levels, self.masks))
        arrays = {path: table.encode() for path, table in self.arrays.items()}
        optional = {"masks": masks, "arrays": arrays, "in_order": self.in_order, "sha256": self.sha256}
        stored = {"axes": self.axes, "dtype": self.dtype.name, "levels": levels}
        return stored | {key: value for key, value in optional.items() if value}

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Contents | None":
        """None for a record from before there were digests. Raises `Damage` if it is not well formed."""
        if record.get("format") == 1 and "digest" not in record:
            return None
        try:
            stored = record["output"]
            levels, masks = (tuple(map(SumTable.decode, stored.get(key, ()))) for key in ("levels", "masks"))
            axes, dtype, sha256 = checked_axes(stored["axes"]), np.dtype(stored["dtype"]), stored.get("sha256")
            if {len(table.shape) for table in (levels[0], *levels, *masks)} != {len(axes)}:
                raise ValueError("the axes do not fit the shape")
            arrays = {path: SumTable.decode(table) for path, table in stored.get("arrays", {}).items()}
            return cls(axes, dtype, levels, masks, arrays, bool(stored.get("in_order")), sha256 and str(sha256))
        except (LookupError, ValueError, TypeError, AttributeError, Error) as error:
            raise Damage(f"its run record has no valid table of sums ({error})") from None
