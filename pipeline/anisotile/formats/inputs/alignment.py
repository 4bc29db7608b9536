"""Dates on one grid whose extents differ, each laid on the extent that covers them all."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import ConfigError, InputError
from anisotile.formats.base.reader import Reader
from anisotile.images.base import Region
from anisotile.images.georeference import Georeference, to_map, to_pixel
from anisotile.images.grid import ReadTarget, replaced, shape_of
from anisotile.images.metadata import held_value
from anisotile.storage.changes import FileState
from anisotile.storage.location import Location

#: In pixels: how far a corner may lie from the grid.
_TOLERANCE = 0.02


@dataclass(frozen=True)
class FileGrid:
    """What aligning needs to know of a file, which need not stay open for it."""

    name: str
    geo: Georeference | None
    height: int
    width: int

    @classmethod
    def of(cls, plane: Reader) -> "FileGrid":
        geo = plane.meta.geo and Georeference(plane.meta.geo.crs, plane.meta.geo.invertible_transform)
        return cls(plane.name, geo, plane.info.length("Y"), plane.info.length("X"))

    def corner_on(self, other: "FileGrid") -> tuple[int, int] | None:
        """The (y, x) of its first pixel among those of the other, or None if the two are not on one grid."""
        own, grid = self.geo, other.geo
        if not (own and own.transform and grid and grid.transform) or len({own.epsg, grid.epsg} - {None}) > 1:
            return None
        corners = np.array([(0, 0), (self.width, 0), (0, self.height)])
        shifts = [to_pixel(grid.transform, *to_map(own.transform, x, y)) for x, y in corners] - corners
        x, y = np.rint(shifts[0])
        return (int(y), int(x)) if np.abs(shifts - (x, y)).max() <= _TOLERANCE else None


@dataclass(frozen=True)
class Extent:
    """The one that covers all the files, and the (y, x) of each file's first pixel in it."""

    geo: Georeference
    shape: tuple[int, int]
    corners: list[tuple[int, int]]

    @classmethod
    def covering(cls, files: Sequence[FileGrid]) -> "Extent | None":
        """None if they all have the first one's extent, or if that is not on a map."""
        first = files[0]
        if not (first.geo and first.geo.transform) or not all(one.geo and one.geo.transform for one in files):
            return None
        if len({one.geo.epsg for one in files if one.geo} - {None}) > 1:
            return None
        if all((one.geo, one.height, one.width) == (first.geo, first.height, first.width) for one in files):
            return None
        corners = [one.corner_on(first) for one in files]
        if None in corners:
            raise InputError(
                f"The pixels of {files[corners.index(None)].name} do not lie on the grid of {first.name}: the "
                "geotransforms differ by more than whole pixels. Resample the files to one grid, as gdalwarp -tap does."
            )
        starts = np.array(corners)
        stops = starts + [(one.height, one.width) for one in files]
        overlaps = (np.maximum(starts[:, None], starts) < np.minimum(stops[:, None], stops)).all(2).sum(1)
        if overlaps.min() == 1:
            raise InputError(
                f"{files[overlaps.argmin()].name} shares no pixel with the other files, so it is not a date of the "
                "same scene. Leave it out of the input, or join adjacent scenes with gdalbuildvrt."
            )
        origin = starts.min(0)
        height, width = (stops.max(0) - origin).tolist()
        return cls(first.geo.cropped(*origin.tolist()), (height, width), list(map(tuple, (starts - origin).tolist())))


def lacking_value(plane: Reader, given: float | str | None) -> tuple[float, bool]:
    """What stands where a date is lacking, and whether it has yet to be declared. `given` is `image.nodata`."""
    dtype, declared = plane.info.dtype, plane.meta.nodata if given is None else given
    with suppress(ValueError):
        if declared is not None and (value := held_value(float(declared), dtype)) is not None:
            return value, False
    if dtype.kind != "f" and given == "none":
        raise ConfigError(
            f"image.nodata is none, but {plane.name} needs a nodata value, for the areas that only some dates cover. "
            "Give one, as in --set image.nodata=0."
        )
    return math.nan if dtype.kind == "f" else int(np.iinfo(dtype).min), True


class AlignedReader(Reader):
    """One date on the common extent, with nodata where it is lacking."""

    def __init__(self, own: Reader, extent: Extent, number: int, lacking: float) -> None:
        super().__init__(own.request)
        info, geo, corner = own.info, own.meta.geo, extent.corners[number]
        assert geo
        self.own, self.corner = own, dict(zip((info.axes.index(letter) for letter in "YX"), corner, strict=True))
        lengths = dict(zip(self.corner, extent.shape, strict=True))
        self.info = replace(info, shape=tuple(lengths.get(axis, length) for axis, length in enumerate(info.shape)))
        self.meta = replace(own.meta, geo=replace(geo.cropped(-corner[0], -corner[1]), transform=extent.geo.transform))
        self.series, self.series_number, self.libraries = own.series, own.series_number, own.libraries
        self.notices, self.sidecars = list(own.notices), own.sidecars
        self.lacking = lacking

    def _parts(self, region: Region) -> tuple[Region, Region] | None:
        """What the file has of a region: within that region, and within the file."""
        inner, own = {}, {}
        for axis, corner in self.corner.items():
            part = region[axis]
            start, stop = max(part.start, corner), min(part.stop, corner + self.own.info.shape[axis])
            if start >= stop:
                return None
            inner[axis], own[axis] = slice(start - part.start, stop - part.start), slice(start - corner, stop - corner)
        return replaced((slice(None),) * len(region), inner), replaced(region, own)

    def fill(self, targets: Sequence[ReadTarget]) -> None:
        wanted = []
        for result, region in targets:
            result[...] = self.lacking
            if parts := self._parts(region):
                wanted.append((result[parts[0]], parts[1]))
        self.own.fill(wanted)

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        if not self.info.has_mask:
            return None
        mask = np.ones(shape_of(region), bool)
        if parts := self._parts(region):
            mask[parts[0]] = self.own.read_mask(parts[1])
        return mask

    def opened_files(self) -> list[Location]:
        return self.own.opened_files()

    def chunk_states(self, region: Region) -> Iterator[FileState]:
        return self.own.chunk_states(parts[1]) if (parts := self._parts(region)) else iter(())

    def stamps(self) -> list[Any]:
        return self.own.stamps()
