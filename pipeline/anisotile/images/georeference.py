"""Where an image lies on the Earth, and what its stored values mean. Nothing here needs GDAL."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

#: (a, b, c, d, e, f) such that the point (x, y), in pixels from the image's first corner, lies at
#: (a·x + b·y + c, d·x + e·y + f) on the map.
Transform = tuple[float, ...]
#: One entry of GDAL's metadata: its XML attributes and its value.
GdalItem = tuple[dict[str, str], str]

_PLANE_ITEM = "PLANE_"


@dataclass(frozen=True)
class Crs:
    """A coordinate reference system."""

    #: WKT, or anything else that PROJ takes. None if only the keys in `Georeference.tags` define it.
    definition: str | None = None
    #: The code of its horizontal part, if it has one.
    epsg: int | None = None
    #: Whether its coordinates are longitude and latitude.
    geographic: bool = False
    #: The unit of length of a projected CRS.
    unit: str | None = None


class ControlPoint(NamedTuple):
    """A position in pixels from the image's first corner, and its position on the map."""

    row: float
    column: float
    x: float
    y: float
    z: float


@dataclass(frozen=True)
class Georeference:
    """An image's place on a map, and the scale and offset of its bands."""

    crs: Crs | None = None
    transform: Transform | None = None
    #: Used only if there is no transform.
    control_points: tuple[ControlPoint, ...] = ()
    #: The 92 rational polynomial coefficients of a satellite's camera, in the order of RPC00B.
    rpcs: tuple[float, ...] = ()
    #: Whether a value is a sample at its pixel's centre, and not a mean over its area. It moves nothing.
    pixel_is_point: bool = False
    #: By band, where one is declared: the (scale, offset) for which a stored value means value · scale + offset.
    scaling: dict[int, tuple[float, float]] = field(default_factory=dict)
    #: The rest of GDAL's metadata, such as the bands' descriptions and units.
    items: tuple[GdalItem, ...] = ()
    #: The raw tags of the GeoTIFF that it was read from. They only pass through to a GeoTIFF that is written.
    tags: dict[int, Any] = field(default_factory=dict)

    @property
    def is_on_map(self) -> bool:
        """Whether it says anything about a place, and not only about the bands."""
        return bool(self.crs or self.transform or self.control_points or self.rpcs or self.tags)

    @property
    def invertible_transform(self) -> Transform | None:
        if not self.transform or not all(map(math.isfinite, self.transform)):
            return None
        a, b, _, d, e, _ = self.transform
        return self.transform if a * e != b * d else None

    @property
    def epsg(self) -> int | None:
        return self.crs.epsg if self.crs else None

    @property
    def in_degrees(self) -> bool:
        return bool(self.crs and self.crs.geographic)

    def pixel_sizes(self) -> dict[str, tuple[Any, str | None]]:
        """The size and unit along Y and X, where the map is projected."""
        if not self.transform or self.in_degrees:
            return {}
        a, b, _, d, e, _ = self.transform
        unit = self.crs.unit if self.crs else None
        return {"Y": (math.hypot(b, e), unit), "X": (math.hypot(a, d), unit)}

    def ground_aspect(self, height: int, width: int) -> float | None:
        """For pixels in degrees: their height over their width on the ground, at the image's centre."""
        if not self.transform or not self.in_degrees:
            return None
        a, b, _, d, e, f = self.transform
        if (a, b, d, e) == (1, 0, 0, 1):
            # GDAL's placeholder, in scenes that are not yet on a map.
            return None
        shrink = math.cos(math.radians((d * width / 2 + e * height / 2 + f) % 360))
        across = math.hypot(a * shrink, d)
        return math.hypot(b * shrink, e) / across if across else None

    def band_values(self, role: str) -> dict[int, str]:
        """By band, the value of its item with this role, such as "description"."""
        return {
            int(attributes["sample"]): value
            for attributes, value in self.items
            if attributes.get("role") == role and attributes.get("sample", "").isdecimal()
        }

    def repeated(self, bands: int) -> "Georeference":
        """For a stack of such single bands, each with this one's scale, offset and unit."""
        units = [item for item in self.items if item[0].get("role") == "unittype"]
        items = [item for item in self.items if "sample" not in item[0]]
        items += [(attributes | {"sample": str(band)}, value) for band in range(bands) for attributes, value in units]
        scaling = dict.fromkeys(range(bands), self.scaling[0]) if 0 in self.scaling else {}
        return replace(self, scaling=scaling, items=tuple(items))

    @property
    def described_bands(self) -> int:
        """How many bands there must be for its scales and items."""
        samples = (attributes.get("sample", "") for attributes, _ in self.items)
        return max([*self.scaling, *map(int, filter(str.isdecimal, samples))], default=-1) + 1

    def of_bands(self, bands: list[int]) -> "Georeference":
        """For an image that has only these."""
        places = {str(band): str(place) for place, band in enumerate(bands)}
        items = [item for item in self.items if "sample" not in item[0]]
        items += [
            (own | {"sample": places[own["sample"]]}, text) for own, text in self.items if own.get("sample") in places
        ]
        scaling = {place: self.scaling[band] for place, band in enumerate(bands) if band in self.scaling}
        return replace(self, scaling=scaling, items=tuple(items))

    def of_planes(self, planes: slice) -> "Georeference":
        """For a stack that has only these of the planes that `plane_items` names."""
        named = [item for item in self.items if item[0].get("name", "").startswith(_PLANE_ITEM)]
        others = [item for item in self.items if item not in named]
        return replace(self, items=(*others, *plane_items([label for _, label in named][planes])))

    def reduced(self, factor: int) -> "Georeference":
        """For a level whose pixels each cover `factor` by `factor` of these."""
        return self._on_grid(0, 0, factor)

    def cropped(self, y: int, x: int) -> "Georeference":
        """For the window that starts at this pixel."""
        return self._on_grid(y, x, 1)

    def _on_grid(self, y: int, x: int, factor: int) -> "Georeference":
        transform, rpcs = self.transform, list(self.rpcs)
        if transform:
            a, b, _, d, e, _ = (term * factor for term in transform)
            east, north = to_map(transform, x, y)
            transform = a, b, east, d, e, north
        points = (p._replace(row=(p.row - y) / factor, column=(p.column - x) / factor) for p in self.control_points)
        if len(rpcs) == 92:
            # The offsets and the scales of the row and the column. RPCs count from the first pixel's centre.
            centre = (factor - 1) / 2
            rpcs[2:4] = (rpcs[2] - y - centre) / factor, (rpcs[3] - x - centre) / factor
            rpcs[7:9] = rpcs[7] / factor, rpcs[8] / factor
        return replace(self, transform=transform, control_points=tuple(points), rpcs=tuple(rpcs))


def to_map(transform: Transform, x: float, y: float) -> tuple[float, float]:
    a, b, c, d, e, f = transform
    return a * x + b * y + c, d * x + e * y + f


def to_pixel(transform: Transform, east: float, north: float) -> tuple[float, float]:
    """(x, y), in pixels from the image's first corner."""
    a, b, c, d, e, f = transform
    area = a * e - b * d
    return (e * (east - c) - b * (north - f)) / area, (a * (north - f) - d * (east - c)) / area


def plane_items(labels: list[str]) -> list[GdalItem]:
    """Name the planes of a stack that has several bands, and so cannot use the bands' descriptions."""
    return [({"name": f"{_PLANE_ITEM}{number}"}, label) for number, label in enumerate(labels)]
