"""Where an image lies on the Earth, kept as the GeoTIFF tags that say so. Nothing here needs GDAL."""

import copy
import math
from dataclasses import dataclass
from typing import Any

PIXEL_SCALE, TIEPOINTS, MATRIX, RPCS = 33550, 33922, 34264, 50844
KEYS, KEY_DOUBLES, KEY_TEXT = 34735, 34736, 34737
TAGS = (PIXEL_SCALE, TIEPOINTS, MATRIX, RPCS, KEYS, KEY_DOUBLES, KEY_TEXT)
MODEL_KEY, LINEAR_UNIT_KEY = 1024, 3076
GEOGRAPHIC = 2
RASTER_KEY, PIXEL_IS_POINT = 1025, 2
GEOGRAPHIC_CRS_KEY, PROJECTED_CRS_KEY, USER_DEFINED = 2048, 3072, 32767
LINEAR_UNITS = {9001: "meter", 9002: "foot", 9003: "foot", 9036: "kilometer"}


@dataclass(frozen=True)
class Georeference:
    """An image's GeoTIFF tags and GDAL metadata."""

    #: Numbers by tag code; the text of `KEY_TEXT` is a string with a character for each byte.
    tags: dict[int, Any]
    #: GDAL's metadata, such as band descriptions and scales: each item's XML attributes and its value.
    items: tuple[tuple[dict[str, str], str], ...] = ()

    def key(self, code: int) -> int | None:
        keys = self.tags.get(KEYS, ())
        entries = (keys[i : i + 4] for i in range(4, len(keys) - 3, 4))
        return next((int(value) for key, where, _, value in entries if key == code and where == 0), None)

    @property
    def transform(self) -> tuple[float, ...] | None:
        """(a, b, c, d, e, f) such that a pixel lies at (a·x + b·y + c, d·x + e·y + f)."""
        scale, points = self.tags.get(PIXEL_SCALE, ()), self.tags.get(TIEPOINTS, ())
        if len(scale) >= 2 and len(points) >= 6 and scale[0] and scale[1]:
            x, y, _, east, north = points[:5]
            # GDAL ignores the sign of the scale along Y, which some programs write as negative for north-up.
            return scale[0], 0.0, east - x * scale[0], 0.0, -abs(scale[1]), north + y * abs(scale[1])
        matrix = self.tags.get(MATRIX, ())
        return tuple(matrix[i] for i in (0, 1, 3, 4, 5, 7)) if len(matrix) == 16 else None

    @property
    def corner_transform(self) -> tuple[float, ...] | None:
        """As GDAL gives it, from the first pixel's corner. None also for one that has no inverse."""
        if not (transform := self.transform) or not all(map(math.isfinite, transform)):
            return None
        a, b, c, d, e, f = transform
        shift = 0.5 if self.key(RASTER_KEY) == PIXEL_IS_POINT else 0.0
        return (a, b, c - (a + b) * shift, d, e, f - (d + e) * shift) if a * e != b * d else None

    @property
    def epsg(self) -> int | None:
        code = self.key(GEOGRAPHIC_CRS_KEY if self.key(MODEL_KEY) == GEOGRAPHIC else PROJECTED_CRS_KEY)
        return None if code == USER_DEFINED else code

    def pixel_sizes(self) -> dict[str, tuple[Any, str | None]]:
        """The size and unit along Y and X, where the map is projected."""
        if not self.transform or self.key(MODEL_KEY) == GEOGRAPHIC:
            return {}
        a, b, _, d, e, _ = self.transform
        unit = LINEAR_UNITS.get(self.key(LINEAR_UNIT_KEY) or 0)
        return {"Y": (math.hypot(b, e), unit), "X": (math.hypot(a, d), unit)}

    def ground_aspect(self, height: int, width: int) -> float | None:
        """For pixels in degrees: their height over their width on the ground, at the image's centre."""
        if not self.transform or self.key(MODEL_KEY) != GEOGRAPHIC:
            return None
        a, b, _, d, e, f = self.transform
        if (a, b, d, e) == (1, 0, 0, 1):
            # GDAL's placeholder, in scenes that are not yet on a map.
            return None
        shrink = math.cos(math.radians((d * width / 2 + e * height / 2 + f) % 360))
        across = math.hypot(a * shrink, d)
        return math.hypot(b * shrink, e) / across if across else None

    def band_values(self, role: str) -> dict[int, str]:
        return {
            int(attributes["sample"]): value
            for attributes, value in self.items
            if attributes.get("role") == role and attributes.get("sample", "").isdecimal()
        }

    def repeated(self, bands: int) -> "Georeference":
        """For a stack of such single bands, each with this one's scale, offset and unit."""
        shared = [item for item in self.items if item[0].get("role") in ("scale", "offset", "unittype")]
        items = [(attributes | {"sample": str(i)}, value) for i in range(bands) for attributes, value in shared]
        return Georeference(self.tags, (*(item for item in self.items if "sample" not in item[0]), *items))

    def reduced(self, factor: int) -> "Georeference":
        """For a level whose pixels each cover `factor` by `factor` of these."""
        tags = copy.deepcopy(self.tags)
        # Where coordinates are those of pixel centres, the first one moves.
        centre = (factor - 1) / 2
        shift = centre if self.key(RASTER_KEY) == PIXEL_IS_POINT else 0.0
        if scale := tags.get(PIXEL_SCALE):
            scale[:2] = [size * factor for size in scale[:2]]
        points = tags.get(TIEPOINTS, [])
        for i in range(0, len(points) - 5, 6):
            points[i : i + 2] = [(place - shift) / factor for place in points[i : i + 2]]
        if len(matrix := tags.get(MATRIX, [])) == 16:
            for row in (0, 4, 8):
                matrix[row + 3] += (matrix[row] + matrix[row + 1]) * shift
                matrix[row : row + 2] = [step * factor for step in matrix[row : row + 2]]
        if len(rpcs := tags.get(RPCS, [])) == 92:
            rpcs[2:4] = [(offset - centre) / factor for offset in rpcs[2:4]]
            rpcs[7:9] = [size / factor for size in rpcs[7:9]]
        return Georeference(tags, self.items)

    def cropped(self, y: int, x: int) -> "Georeference":
        moved = copy.deepcopy(self.tags)
        points, scale = moved.get(TIEPOINTS, []), moved.get(PIXEL_SCALE, [])
        for i in range(0, len(points) - 5, 6):
            if len(points) == 6 and len(scale) >= 2:
                points[3] += x * scale[0]
                points[4] -= y * abs(scale[1])
            else:
                points[i] -= x
                points[i + 1] -= y
        if len(matrix := moved.get(MATRIX, [])) == 16:
            for row in (0, 4, 8):
                matrix[row + 3] += matrix[row] * x + matrix[row + 1] * y
        if len(rpcs := moved.get(RPCS, [])) == 92:
            rpcs[2] -= y
            rpcs[3] -= x
        return Georeference(moved, self.items)
