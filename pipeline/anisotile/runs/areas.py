"""The part of an image to run on, in pixels or on the map."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from anisotile.errors import ConfigError
from anisotile.images.base import Image
from anisotile.images.bbox import Bbox
from anisotile.plan.regions import Roi

Area = Roi | Bbox


def checked_area(roi: object, bbox: object) -> Area | None:
    if roi is not None and bbox is not None:
        raise ConfigError("roi and bbox exclude each other. Give one of them.")
    if bbox is not None:
        return Bbox(*map(float, _four(bbox, Real, "bbox", "numbers: west, south, east and north")))
    if roi is not None:
        y, x, height, width = map(int, _four(roi, Integral, "roi", "whole numbers: y, x, height and width"))
        return y, x, height, width
    return None


def _four(given: object, kind: type, name: str, meaning: str) -> list[Any]:
    items = list(given) if isinstance(given, Iterable) else []
    if len(items) != 4 or not all(isinstance(item, kind) and not isinstance(item, bool) for item in items):
        raise ConfigError(f"{name} is {str(given)[:80]}, but must be four {meaning}.")
    return items


def pixel_roi(image: Image, area: Area | None) -> Roi | None:
    """The area in this image's pixels."""
    if not isinstance(area, Bbox):
        return area
    meta = getattr(image, "meta", None)
    return area.roi(image.info, meta and meta.geo)
