"""The files of a folder or glob as the bands of one image, as Landsat and Sentinel-2 deliver them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from anisotile.formats.base.reader import Reader, Request
from anisotile.formats.inputs.stack import StackReader
from anisotile.images.georeference import Georeference
from anisotile.images.grid import ReadTarget
from anisotile.images.meaning.bands import distinct_parts
from anisotile.images.meaning.flags import declared_flags, names_flags
from anisotile.images.metadata import ChannelDisplay

#: The roles of items that would be wrong for a band among others.
_RENEWED = ("description", "colorinterp")


class BandStackReader(StackReader):
    """Stacks along C. Each band has its own name and scale, and one of flags also its own type and nodata value."""

    def __init__(self, request: Request) -> None:
        super().__init__(request, "C")
        planes, each = self._planes, self.first.info.channels
        self.info = replace(self.info, dtype=self.model.info.dtype)
        displays = [plane.meta.channels[0] if plane.meta.channels and each == 1 else None for plane in planes]
        channels = [
            replace(own or ChannelDisplay(), name=name) for own, name in zip(displays, self._names, strict=True)
        ]
        self.meta = replace(
            self.model.meta,
            title=None,
            palette=None,
            channels=tuple(channel for channel in channels for _ in range(each)),
            flags=frozenset(
                number * each + channel
                for number, plane in enumerate(planes)
                for channel in declared_flags(plane.info, plane.meta)
            ),
            geo=self._georeference(each),
        )

    @cached_property
    def _planes(self) -> list[Reader]:
        return [self.first, *map(self.open_plane, range(1, len(self.requests)))]

    @cached_property
    def _names(self) -> list[str]:
        """What the files call their bands if each has a name of its own; otherwise from their own names."""
        given = [plane.meta.channels[0].name or "" for plane in self._planes if len(plane.meta.channels) == 1]
        if len(set(given) - {""}) == len(self._planes):
            return given
        return list(self.names) if self.of_series else distinct_parts(self.names)

    def _may_be_flags(self, number: int) -> bool:
        plane = self._planes[number]
        return names_flags(self._names[number]) or bool(declared_flags(plane.info, plane.meta))

    @cached_property
    def model(self) -> Reader:
        """The first band that is a measurement."""
        return next((plane for i, plane in enumerate(self._planes) if not self._may_be_flags(i)), self.first)

    def checked_plane(self, number: int) -> Reader:
        plane, free = self._planes[number], {"the scale and offset"}
        if self._may_be_flags(number):
            free |= {"nodata value", *["type"] * bool(np.can_cast(plane.info.dtype, self.model.info.dtype))}
        self.check_alike(plane, self.model, free)
        return plane

    def check_names(self) -> None:
        """Bands are not numbered in any order that could be checked."""

    def _georeference(self, each: int) -> Georeference | None:
        """The model's place and its items on the whole scene, with each file's items on its bands."""
        geo = self.model.meta.geo
        items = [item for item in geo.items if "sample" not in item[0]] if geo else []
        scaling: dict[int, tuple[float, float]] = {}
        for number, plane in enumerate(self._planes):
            scaling |= {number * each + band: pair for band, pair in plane.meta.scaling.items() if band < each}
            for attributes, value in plane.meta.geo.items if plane.meta.geo else ():
                sample = attributes.get("sample", "")
                if sample.isdecimal() and int(sample) < each and attributes.get("role") not in _RENEWED:
                    items.append((attributes | {"sample": str(number * each + int(sample))}, value))
        if not (geo or items or scaling):
            return None
        for band in range(len(self._planes) * each):
            items.append(
                ({"name": "DESCRIPTION", "sample": str(band), "role": "description"}, self._names[band // each])
            )
        return replace(geo or Georeference(), scaling=scaling, items=tuple(items))

    def fill_from(self, plane: Reader, targets: Sequence[ReadTarget]) -> None:
        if plane.info.dtype == self.info.dtype:
            return plane.fill(targets)
        narrow = [(np.empty(result.shape, plane.info.dtype), region) for result, region in targets]
        plane.fill(narrow)
        for (result, _), (values, _) in zip(targets, narrow, strict=True):
            result[...] = values
