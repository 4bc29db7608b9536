"""The files of a folder or glob, or the images of one file, as the planes of one image."""

import os
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import ConfigError, InputError, Notice
from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.reader import Reader, Request
from anisotile.formats.inputs.alignment import AlignedReader, Extent, FileGrid, lacking_value
from anisotile.formats.inputs.detect import open_reader
from anisotile.formats.inputs.listing import list_images
from anisotile.formats.inputs.names import dates_in, notice_on_names
from anisotile.formats.registry import stem
from anisotile.images.base import Region
from anisotile.images.georeference import plane_items
from anisotile.images.grid import ReadTarget
from anisotile.images.meaning.flags import declared_flags
from anisotile.images.metadata import Metadata
from anisotile.images.series import SharedWork, few, is_several
from anisotile.storage.changes import FileState
from anisotile.storage.location import Location
from anisotile.storage.remote import public_name
from anisotile.storage.threads import in_order


class StackReader(Reader):
    """Stacks files along one axis, opening each when one of its planes is read."""

    holds_record = True

    def __init__(self, request: Request, letter: str, nodata: float | str | None = None) -> None:
        """`nodata` is the value of `image.nodata`."""
        super().__init__(request)
        self.letter = letter
        paths = list_images(self.file, self.file.path)
        #: Whether the planes are the images of one file.
        self.of_series = paths is None
        #: The request for each plane, and its name.
        self.requests, self.names = self._series() if paths is None else self._files(paths)
        #: Set if the dates' extents differ, with what stands where one is lacking.
        self._extent: Extent | None = None
        self._lacking: float = 0
        self.first = self.open_plane(0)
        if not self.of_series:
            self._check_one_each()
            self.series_number = self.first.series_number
        declaration = self._align(nodata) if letter == "T" and not self.of_series else {}
        self.plane = lru_cache(256)(self.checked_plane)
        own, self.backscatter = self.first.info, self.first.info.backscatter
        if own.length(letter) > 1:
            raise ConfigError(
                f"image.stack is {letter}, but {own.name} already has a {letter} axis. "
                "Stack along another of Z, T and C. "
                "If the files are parts of one image, as OME-TIFFs can be, give just one file and remove image.stack."
            )
        #: Whether the planes lack the stack's axis, rather than having it with length 1.
        self.inserts = letter not in own.axes
        self.axis = int(own.axes.startswith("T")) if self.inserts else own.axes.index(letter)

        def with_axis(values: Sequence[Any], value: Any) -> list[Any]:
            return [*values[: self.axis], value, *values[self.axis + (not self.inserts) :]]

        self.describe(
            with_axis(own.shape, len(self.requests)),
            "".join(with_axis(own.axes, letter)),
            own.dtype,
            with_axis(own.chunks, 1),
            alpha=own.alpha,
            has_mask=own.has_mask,
        )
        self.meta = replace(self.first.meta, title=None, flags=declared_flags(own, self.first.meta), **declaration)
        if self.meta.geo and own.channels == 1:
            self.meta.geo = self.meta.geo.repeated(len(self.requests))
        self.notices, self.libraries = self.first.notices + self.notices, self.first.libraries
        self._stamps: list[Any] = []
        #: The planes that have a file for each chunk.
        self._chunked: set[int] = set()

    def _files(self, paths: list[str]) -> tuple[list[Request], list[str]]:
        files = [Location(path, self.file.settings) for path in paths]
        requests = [replace(self.request, file=file, name=public_name(file.path), shared=None) for file in files]
        return requests, [stem(path) for path in paths]

    def _series(self) -> tuple[list[Request], list[str]]:
        request = replace(self.request, shared=SharedWork())
        series = open_reader(request).series
        assert series
        numbers = series.numbers(request.series)
        if len(numbers) == 1 and not is_several(request.series):
            remedy = "Remove image.stack; to name the axes of one image, set image.axes."
            if len(series) > 1:
                remedy = f"To stack the {len(series)} images of its file, use --series all."
            raise ConfigError(
                f"image.stack is {self.letter}, but {self.name} is one image, not a folder or glob (a pattern such as "
                f"'slices/*.tif'). {remedy}"
            )
        return [replace(request, series=number) for number in numbers], [series.names[number] for number in numbers]

    def _check_one_each(self) -> None:
        if self.first.series and len(self.first.series.numbers(self.request.series)) > 1:
            raise ConfigError(
                f"image.stack is {self.letter}, and image.series picks several images of each file of {self.name}. "
                "Pick one to stack the files, or give one file to stack its images."
            )

    def _align(self, nodata: float | str | None) -> dict[str, Any]:
        """Lay the dates on one extent if theirs differ. Returns what the metadata must declare for that."""
        if not (self.first.meta.geo and self.first.meta.geo.transform):
            return {}
        numbers, threads = range(len(self.requests)), self.file.threads(0)
        files = list(in_order(lambda number: FileGrid.of(self.open_plane(number)), numbers, threads))
        if not (extent := Extent.covering(files)):
            return {}
        # A mask marks nothing where it is lacking.
        padded = not self.request.as_mask and any((one.height, one.width) != extent.shape for one in files)
        self._lacking, undeclared = lacking_value(self.first, nodata) if padded else (0, False)
        self._extent, self.first = extent, AlignedReader(self.first, extent, 0, self._lacking)
        if padded:
            text = (
                f"The extents of the files of {self.name} differ. They are aligned on a grid of {extent.shape[0]:,} × "
                f"{extent.shape[1]:,} pixels, with nodata in the areas that a date does not cover."
            )
            if undeclared and self.first.info.dtype.kind != "f":
                text += (
                    f" The files declare no nodata value, so {self._lacking} is used. "
                    "If that value is data, choose another with --set image.nodata=VALUE."
                )
            self.notices.append(Notice("aligned-dates", text))
        return {"nodata": str(self._lacking)} if undeclared else {}

    def open_plane(self, number: int) -> Reader:
        plane = open_reader(self.requests[number])
        return AlignedReader(plane, self._extent, number, self._lacking) if self._extent else plane

    def _called(self, plane: Reader) -> str:
        if self.of_series and plane.series:
            return f"series {plane.series.label(plane.series_number)} of {plane.name}"
        return plane.name

    def checked_plane(self, number: int) -> Reader:
        plane = self.open_plane(number) if number else self.first
        self.check_alike(plane, self.first)
        return plane

    def check_alike(self, plane: Reader, model: Reader, exempt: Container[str] = ()) -> None:
        for (what, own), (_, expected) in zip(_likeness(plane), _likeness(model), strict=True):
            if own != expected and what not in exempt:
                raise self._unlike(plane, f"{what} {own}", model, expected)
        # A CRS that has no code can be spelt in many ways.
        codes = [one.meta.geo and one.meta.geo.epsg for one in (plane, model)]
        if all(codes) and codes[0] != codes[1]:
            raise self._unlike(plane, f"the CRS EPSG:{codes[0]}", model, f"EPSG:{codes[1]}")

    def _unlike(self, plane: Reader, own: str, model: Reader, expected: object) -> InputError:
        remedy = "list the others in --series" if self.of_series else "move it away, or leave it out of the pattern"
        return InputError(
            f"{self._called(plane)} has {own}, but {self._called(model)} has {expected}. "
            f"The planes of a stack must be alike: {remedy}."
        )

    def verify(self) -> None:
        if self.of_series:
            self.notices.append(
                Notice(
                    "stacked-series",
                    f"{len(self.names)} images of {self.name} are read as one stack along {self.letter}: "
                    f"{few(self.names)}.",
                )
            )
        else:
            self.check_names()
        self.stamps()
        if self.letter != "C":
            self._label_planes()

    def _label_planes(self) -> None:
        """With the dates that their files give, or else with their names and the dates in those."""
        labels, native = list(self.names), dict(self.meta.native)
        dates: list[Any] = []
        if self.letter == "T" and native.get("date"):
            dates = [self.plane(number).meta.native.get("date") for number in range(len(labels))]
        if dates and all(dates):
            labels, native["dates"] = [date for date, _ in dates], dates
        elif self.letter == "T":
            native["time_names"] = labels
            if (named := dates_in(labels)) and named == sorted(set(named)):
                native["dates"] = [(date, "proleptic_gregorian") for date in named]
        self.meta.native = native
        if geo := self.meta.geo:
            if self.info.channels == 1:
                role = {"name": "DESCRIPTION", "role": "description"}
                items = [(role | {"sample": str(band)}, label) for band, label in enumerate(labels)]
            else:
                items = plane_items(labels)
            self.meta.geo = replace(geo, items=(*geo.items, *items))

    def plane_metadata(self, number: int, stack: Metadata) -> Metadata:
        """For one plane as an output of its own, from the metadata that the stack was given."""
        own = self.plane(number).meta
        channels = own.channels if len(own.channels) == len(stack.channels) else stack.channels
        return replace(stack, geo=own.geo, channels=channels, file_stem=self.names[number])

    def parts(self) -> list[str]:
        return self.first.parts() if self.of_series else [request.file.path for request in self.requests]

    def stamps(self) -> list[Any]:
        def stamps_and_states(number: int) -> tuple[list[Any], list[FileState]]:
            request, plane = self.requests[number], self.plane(number)
            if type(plane).chunk_states is not Reader.chunk_states:
                self._chunked.add(number)
            which = request.series if self.of_series else os.path.basename(request.file.path)
            return [which, plane.stamps()], plane.opened_states

        if not self._stamps:
            planes = list(in_order(stamps_and_states, range(len(self.requests)), self.file.threads(0)))
            self._stamps = [stamps for stamps, _ in planes]
            self.opened_states = list(dict.fromkeys(state for _, states in planes for state in states))
        return self._stamps

    def chunk_states(self, region: Region) -> Iterator[FileState]:
        self.stamps()
        for number in sorted(self._chunked):
            yield from self.plane(number).chunk_states(self._of_plane(region))

    def check_names(self) -> None:
        paths = [request.name for request in self.requests]
        if found := notice_on_names(self.name, paths, self.letter):
            self.notices.append(found)

    def _of_plane(self, region: Region) -> Region:
        return (*region[: self.axis], *([] if self.inserts else [slice(0, 1)]), *region[self.axis + 1 :])

    def fill(self, targets: Sequence[ReadTarget]) -> None:
        by_plane: dict[int, list[ReadTarget]] = {}
        for result, region in targets:
            part = region[self.axis]
            for number, view in enumerate(np.moveaxis(result, self.axis, 0), part.start):
                view = view if self.inserts else np.expand_dims(view, self.axis)
                by_plane.setdefault(number, []).append((view, self._of_plane(region)))

        def fill_plane(number: int) -> None:
            plane = self.plane(number)
            with reading(plane.name):
                self.fill_from(plane, by_plane[number])

        for _ in in_order(fill_plane, by_plane, self.file.threads(self.first.info.nbytes)):
            pass

    def fill_from(self, plane: Reader, targets: Sequence[ReadTarget]) -> None:
        plane.fill(targets)

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        if not self.info.has_mask:
            return None
        part = region[self.axis]
        masks: list[Any] = [self.plane(i).read_mask(self._of_plane(region)) for i in range(part.start, part.stop)]
        return np.stack(masks, self.axis) if self.inserts else np.concatenate(masks, self.axis)


def _likeness(plane: Reader) -> list[tuple[str, object]]:
    info, geo = plane.info, plane.meta.geo
    return [
        ("shape", f"{info.shape} ({info.axes})"),
        ("type", "complex" if info.backscatter == "complex" else info.dtype),
        ("nodata value", plane.meta.nodata),
        ("a mask or alpha:", "yes" if info.has_mask or info.alpha is not None else "no"),
        ("the geotransform", geo and geo.transform),
        ("the scale and offset", geo and geo.scaling),
    ]
