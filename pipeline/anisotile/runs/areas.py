"""The part of an image to run on, as the user gives it: in pixels or on the map, and along Z and T."""

import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

from anisotile.errors import ConfigError
from anisotile.images.base import Image
from anisotile.images.bbox import Bbox
from anisotile.plan.regions import Box, Roi, roi_region

#: A letter, a start, and a stop unless it goes to the end.
Range = tuple[str, int, int | None]

_RANGE = re.compile(r"([a-z]\w*)=(?:([0-9]{1,18})|([0-9]{0,18}):([0-9]{0,18}))")


class Area(NamedTuple):
    place: Box | Bbox | None
    ranges: tuple[Range, ...] = ()


def checked_area(roi: object, bbox: object, ranges: object = None) -> Area | None:
    if roi is not None and bbox is not None:
        raise ConfigError("roi and bbox exclude each other. Give one of them.")
    place: Box | Bbox | None = None
    if bbox is not None:
        place = Bbox(*map(float, _four(bbox, Real, "bbox", "numbers: west, south, east and north")))
    if roi is not None:
        y, x, height, width = map(int, _four(roi, Integral, "roi", "whole numbers: y, x, height and width"))
        place = y, x, height, width
    checked = () if ranges is None else _checked_ranges(ranges)
    return Area(place, checked) if place or checked else None


def _four(given: object, kind: type, name: str, meaning: str) -> list[Any]:
    items = list(given) if isinstance(given, Iterable) else []
    if len(items) != 4 or not all(isinstance(item, kind) and not isinstance(item, bool) for item in items):
        raise ConfigError(f"{name} is {str(given)[:80]}, but must be four {meaning}.")
    return items


def _checked_ranges(given: object) -> tuple[Range, ...]:
    """From text such as `z=100:140,t=0:5`, or from a mapping."""
    if not isinstance(given, str | Mapping):
        raise ConfigError(f"ranges is {str(given)[:80]}, but must be a mapping such as {{'z': (100, 140)}}.")
    parts = map(_parsed, given.split(",")) if isinstance(given, str) else (_ends(*one) for one in given.items())
    found: dict[str, Range] = {}
    for letter, start, stop in parts:
        if letter not in ("z", "t"):
            instead = {
                "y": " For y and x, use roi.",
                "x": " For y and x, use roi.",
                "c": " To choose channels, set image.bands.",
            }
            raise ConfigError(f"A range runs along z or t, and not along {letter[:20]}.{instead.get(letter, '')}")
        if letter in found:
            raise ConfigError(f"There are two ranges along {letter}. Give one.")
        if stop is not None and stop <= start:
            raise ConfigError(f"The range {letter}={start}:{stop} is empty. Its end is not included.")
        found[letter] = letter, start, stop
    return tuple(found[letter] for letter in sorted(found))


def _parsed(text: str) -> Range:
    if not (match := _RANGE.fullmatch(re.sub(r"\s*([=:])\s*", r"\1", text.strip().lower()))):
        raise ConfigError(
            f"The range '{text[:80]}' must read like z=100:140, z=100: or z=100, in whole numbers from 0. "
            "Put a comma between those along z and t."
        )
    letter, single, start, stop = match.groups()
    return (letter, int(single), int(single) + 1) if single else (letter, int(start or 0), int(stop) if stop else None)


def _ends(letter: object, given: object) -> Range:
    def is_index(value: object) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0

    ends: list[Any] = list(given) if isinstance(given, tuple | list) else []
    if isinstance(given, slice | range) and given.step in (None, 1):
        ends = [given.start, given.stop]
    elif isinstance(given, Integral) and is_index(given):
        ends = [given, int(given) + 1]
    if len(ends) != 2 or not all(end is None or is_index(end) for end in ends):
        raise ConfigError(
            f"The range along {str(letter)[:20]} is {str(given)[:80]}, but must be (start, stop) in whole numbers "
            "from 0, with no step."
        )
    return str(letter).lower(), int(ends[0] or 0), None if ends[1] is None else int(ends[1])


def pixel_roi(image: Image, area: Area | None) -> Roi | None:
    """The area in this image's pixels. A range over a whole axis is left out, since it gives the same output."""
    if area is None:
        return None
    info, meta = image.info, getattr(image, "meta", None)
    box = area.place.roi(info, meta and meta.geo) if isinstance(area.place, Bbox) else area.place
    ranges = [(axis, start, stop or max(info.length(axis.upper()), start + 1)) for axis, start, stop in area.ranges]
    roi_region(info, Roi(box, tuple(ranges)))
    # Along a stack whose planes each have an output, a range chooses among the outputs instead.
    split = info.output_plane and info.axes[info.output_plane[0]].lower()
    parts = tuple(one for one in ranges if one[0] != split and one[1:] != (0, info.length(one[0].upper())))
    return Roi(box, parts) if box or parts else None
