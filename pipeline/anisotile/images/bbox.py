"""A box in map coordinates, as a region of pixels."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

from anisotile.errors import ConfigError, notice
from anisotile.images.base import ImageInfo
from anisotile.images.georeference import Georeference, to_map, to_pixel

#: An edge within this part of a pixel of a pixel's border lies on it.
_SLACK = 1e-6


@dataclass(frozen=True)
class Bbox:
    """In the image's CRS, with longitude or easting first."""

    west: float
    south: float
    east: float
    north: float

    def __post_init__(self) -> None:
        if not (all(map(math.isfinite, astuple(self))) and self.west < self.east and self.south < self.north):
            raise ConfigError(
                f"The bbox is {self}, but must be west,south,east,north, with west less than east and south less "
                "than north."
            )

    def __str__(self) -> str:
        return as_text(astuple(self))

    def roi(self, info: ImageInfo, geo: Georeference | None) -> tuple[int, int, int, int]:
        """(y, x, height, width) of the pixels that the box touches. In a rotated image, of the rectangle round them."""
        if geo is None or (transform := geo.invertible_transform) is None:
            placed = (
                "is placed only by control points or RPCs"
                if geo and (geo.control_points or geo.rpcs)
                else "is not georeferenced"
            )
            raise ConfigError(
                f"A bbox needs an image on a map grid (a geotransform), but {info.name} {placed}. "
                "Give pixels with --roi instead."
            )
        rows, columns = info.length("Y"), info.length("X")
        degrees = geo.in_degrees
        # Global grids often count longitudes from 0 to 360.
        for turn in (0, 360, -360) if degrees else (0,):
            corners = [(east + turn, north) for east in (self.west, self.east) for north in (self.south, self.north)]
            xs, ys = zip(*(to_pixel(transform, *corner) for corner in corners), strict=True)
            wanted = (*_span(ys, rows), *_span(xs, columns))
            top, bottom, left, right = (
                max(wanted[0], 0),
                min(wanted[1], rows),
                max(wanted[2], 0),
                min(wanted[3], columns),
            )
            if top < bottom and left < right:
                if wanted != (top, bottom, left, right):
                    notice(
                        "bbox-cut",
                        f"The bbox reaches beyond {info.name}, and is cut to the part that the image covers.",
                    )
                return top, left, bottom - top, right - left
        covered = as_text(bounds(transform, rows, columns))
        like_degrees = not degrees and max(map(abs, astuple(self))) <= 360
        raise ConfigError(
            f"The bbox {self} lies outside {info.name}, which covers {covered}. "
            f"Give west,south,east,north in the image's own CRS{', not in degrees' * like_degrees}."
        )


def _span(places: tuple[float, ...], length: int) -> tuple[int, int]:
    """From the first pixel that is touched to beyond the last, going at most one pixel outside the image."""
    low, high = (min(max(place, -1), length + 1) for place in (min(places), max(places)))
    start = math.floor(low + _SLACK)
    return start, max(math.ceil(high - _SLACK), start + (high > _SLACK))


def bounds(transform: tuple[float, ...], rows: int, columns: int) -> tuple[float, float, float, float]:
    """West, south, east and north of an image."""
    easts, norths = zip(*(to_map(transform, x, y) for x in (0, columns) for y in (0, rows)), strict=True)
    return min(easts), min(norths), max(easts), max(norths)


def as_text(edges: Sequence[float]) -> str:
    """As `--bbox` takes them."""
    return ",".join(f"{edge:.12g}" for edge in edges)
