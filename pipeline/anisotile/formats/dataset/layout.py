"""What a Dataset that is written holds: its images, and all that goes with them."""

import itertools
import json
import math
import posixpath
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import notice
from anisotile.formats.assembly.containers import FinishedImage
from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.writer import StoredLevel
from anisotile.formats.dataset import notes, placement
from anisotile.formats.dataset.model import Dataset, Variable, ancestry, nearest
from anisotile.formats.dataset.variable_writer import VariableWriter
from anisotile.images.base import Region
from anisotile.images.cf import roles
from anisotile.images.digests.arrays import ArraySums
from anisotile.images.digests.table import SumTable
from anisotile.images.grid import block_shape, blocks, overlaps, shifted
from anisotile.images.series import few
from anisotile.storage.threads import in_order

#: The size of the chunks of a variable that is copied.
CHUNK_BYTES = 4 * 2**20


@dataclass
class DatasetLayout:
    """The groups and variables of an output."""

    groups: dict[str, dict[str, Any]] = field(default_factory=lambda: {"": {}})
    variables: dict[str, Variable] = field(default_factory=dict)
    #: The writer and the pixels of the variables that are images of the run.
    images: dict[str, tuple[VariableWriter, StoredLevel]] = field(default_factory=dict)
    #: The CRS of each of those that has one.
    crs: dict[str, str | None] = field(default_factory=dict)
    #: As in `Dataset`, with the lengths that they have here.
    dimensions: dict[str, int] = field(default_factory=dict)
    unlimited: set[str] = field(default_factory=set)
    #: The paths of what is left out of a copy of everything.
    omitted: list[str] = field(default_factory=list)
    #: The input, to name if a variable that is copied turns out to be damaged.
    source: str = "the input"
    #: Of each variable that is no image, once its `pieces` have been taken.
    tables: dict[str, SumTable] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        images: Sequence[tuple[VariableWriter, StoredLevel, dict[str, Any]]],
        record: dict[str, Any] | None = None,
    ) -> "DatasetLayout":
        """For images with their records. With the `record` of a run on several, all other variables come too."""
        layout = cls(images={writer.path: (writer, level) for writer, level, _ in images})
        if origin := next((writer.origin for writer, _, _ in images if writer.origin), None):
            layout.source = str(origin.store)
            with reading(layout.source):
                layout._copy(origin.open_dataset(), everything=record is not None)
        for writer, level in layout.images.values():
            if not writer.origin:
                layout._add(writer, level)
        for writer, _, own in images:
            layout.variables[writer.path].attributes[notes.RECORD] = json.dumps(own)
        if record is not None:
            layout.groups[""][notes.RECORD] = json.dumps(record)
        return layout

    @classmethod
    def of_several(cls, images: Sequence[FinishedImage], record: dict[str, Any]) -> "DatasetLayout":
        return cls.of([(cast(VariableWriter, one.writer), one.levels[0], one.record) for one in images], record)

    def omit(self, unfit: Callable[[Variable], bool]) -> None:
        """Leave out the variables that a format cannot hold, and say what is missing."""
        paths = [path for path, variable in self.variables.items() if unfit(variable)]
        self.variables = {path: variable for path, variable in self.variables.items() if path not in paths}
        if lost := self.omitted + paths:
            notice(
                "lost-variables",
                f"The output lacks {few(lost)} of {self.source}, since an xarray Dataset has no data type for that.",
            )

    def _copy(self, dataset: Dataset, everything: bool) -> None:
        sources = {path: dataset.variable(path) for path, (writer, _) in self.images.items() if writer.origin}
        made = {path: one for path, one in sources.items() if one}
        windows = {
            (dim, length): part
            for path, one in made.items()
            for dim, length, part in zip(one.dims, one.shape, self.images[path][0].region, strict=True)
            if part != slice(0, length)
        }
        beside = (other for one in made.values() for other in (one, *dataset.companions(one)))
        mappings = (found for one in made.values() if (found := placement.grid_mapping(dataset, one)))
        for one in dataset.variables() if everything else itertools.chain(beside, mappings):
            dims = one.dims or tuple(f"{one.name}_dim_{axis}" for axis in range(len(one.shape)))
            self.variables[one.path] = replace(one, dims=dims, attributes=_not_ours(one.attributes)).cropped(windows)
        needed = {group for one in self.variables.values() for group in ancestry(one.group)}
        groups = dataset.groups() if everything or needed != {""} else {"": dataset.attributes()}
        self.groups = {path: _not_ours(own) for path, own in groups.items() if everything or path in needed}
        if windows:
            self.groups[""] = {key: v for key, v in self.groups[""].items() if not key.startswith("geospatial_")}
        self.unlimited, self.omitted = dataset.unlimited(), list(dataset.unreadable()) if everything else []
        defined = dataset.dimensions()
        used = {
            nearest(dim, one.group, defined): length
            for one in self.variables.values()
            for dim, length in zip(one.dims, one.shape, strict=True)
        }
        self.dimensions = {path: used.get(path, n) for path, n in defined.items() if everything or path in used}
        for path, one in made.items():
            writer, level = self.images[path]
            result = writer.as_variable(level, one.dims, writer.inherited(one))
            self.variables[path] = replace(result, default_fill=one.default_fill if one.dtype == result.dtype else None)
            self._place(dataset, one, writer)

    def _place(self, dataset: Dataset, source: Variable, writer: VariableWriter) -> None:
        """Move the grid mapping with the region, and state the CRS wherever a program looks for it."""
        y, x = (writer.info.axes.index(letter) for letter in "YX")
        place = placement.read_placement(dataset, source, y, x).cropped(writer.region[y].start, writer.region[x].start)
        attributes = self.variables[source.path].attributes
        # GDAL's zarr driver would take coordinates in any unit for metres.
        if place.crs and placement.unit_factor(dataset, source, x) == 1:
            self.crs[source.path] = place.crs.definition
        if place.transform and (writer.region[y].start or writer.region[x].start):
            attributes |= {key: list(place.transform) for key in placement.TRANSFORMS if key in attributes}
        if mapping := placement.grid_mapping(dataset, source):
            attributes.setdefault("grid_mapping", mapping.name)
            if writer.region[y].start or writer.region[x].start:
                own = self.variables[mapping.path].attributes
                own |= {key: value for key, value in placement.mapping_attributes(place).items() if key in own}
        elif place.crs and "_CRS" in attributes:
            mapping = placement.placing_variables(place, 1, 1, writer.purpose)[-1]
            path = posixpath.join(source.group, mapping.name)
            self.variables[path] = replace(mapping, path=path)
            attributes["grid_mapping"] = mapping.name
            attributes["coordinates"] = " ".join([*roles.references(attributes, ["coordinates"]), mapping.name])

    def _add(self, writer: VariableWriter, level: StoredLevel) -> None:
        """Images share dimensions and coordinates as far as those are equal, and the others get a number."""
        dims, attributes, beside = writer.described()
        lengths = dict(zip(dims, writer.stored(level.info.shape), strict=True))
        known = {dim: n for one in self.variables.values() for dim, n in zip(one.dims, one.shape, strict=True)}
        own = {one.name: one for one in beside}

        def is_free(name: str, other: str) -> bool:
            mine, theirs = own.get(name), self.variables.get(other)
            if other in known and (known[other] != lengths.get(name) or bool(mine) != bool(theirs)):
                return False
            if mine is None or theirs is None:
                return theirs is None and other not in self.images
            same = theirs.dims == tuple(names.get(dim, other) for dim in mine.dims)
            return same and mine.attributes == theirs.attributes and np.array_equal(mine.values(), theirs.values())

        names: dict[str, str] = {}
        for name in dict.fromkeys([*dims, *own]):
            numbered = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(1)))
            names[name] = next(other for other in numbered if is_free(name, other))
        for one in beside:
            self.variables[names[one.name]] = replace(
                one, path=names[one.name], dims=tuple(map(names.__getitem__, one.dims))
            )
        for key in {"coordinates", "grid_mapping"} & attributes.keys():
            attributes[key] = " ".join(names[name] for name in attributes[key].split())
        dims = [names[dim] for dim in dims]
        self.variables[writer.path] = writer.as_variable(level, dims, attributes | {notes.NOTES: writer.noted(dims)})
        self.groups[""].setdefault("Conventions", "CF-1.8")
        if writer.place.crs:
            self.crs[writer.path] = writer.place.crs.definition

    def chunks(self, variable: Variable) -> tuple[int, ...]:
        """The chunks in which a variable is stored."""
        if variable.path in self.images:
            writer, level = self.images[variable.path]
            return writer.stored_chunks(level.info.chunks)
        shape, items = [max(n, 1) for n in variable.shape], CHUNK_BYTES // max(variable.dtype.itemsize, 1)
        own = tuple(map(min, variable.chunks or shape, shape))
        return block_shape(shape, own if math.prod(own) <= items else [1] * len(shape), shape, items)

    def pieces(
        self, variable: Variable, encode: Callable[[NDArray[Any]], Any], threads: int
    ) -> Iterator[tuple[Region, Any]]:
        """For each stored chunk, its region and what `encode` makes of its values. Few are in memory at a time."""
        if 0 in variable.shape:
            return
        sums = None if variable.path in self.images else ArraySums(variable.shape, variable.dtype)
        if sums:
            self.tables[variable.path] = sums.table
        chunks = self.chunks(variable)
        block = block_shape(variable.shape, chunks, variable.chunks or chunks, math.prod(variable.shape))

        def work(region: Region) -> tuple[list[tuple[Region, Any]], Any]:
            values = self._read(variable, region)
            parts = (part for _, _, part in overlaps(region, chunks))
            done: list[tuple[Region, Any]] = (
                [(shifted(part, region), encode(values[part])) for part in parts] if region else [((), encode(values))]
            )
            return done, sums and sums.share(region, values)

        large = math.prod(block) * variable.dtype.itemsize > 4 * CHUNK_BYTES
        for done, share in in_order(work, blocks(variable.shape, block) if block else [()], 1 if large else threads):
            if sums:
                sums.table.sums[share[0]] += share[1]
            yield from done

    def sums(self) -> str:
        """The root's attribute that holds the `tables`."""
        return json.dumps({path: table.encode() for path, table in self.tables.items()})

    def _read(self, variable: Variable, region: Region) -> NDArray[Any]:
        with reading(f"The variable {variable.path} of {self.source}"):
            return variable.read(region)


def _not_ours(attributes: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if key not in notes.OURS}


def padded(values: NDArray[Any], shape: Sequence[int]) -> NDArray[Any]:
    """A chunk at the edge is stored whole."""
    if values.shape == tuple(shape):
        return np.ascontiguousarray(values)
    whole = np.full(shape, "" if values.dtype == object else np.zeros((), values.dtype), values.dtype)
    whole[tuple(map(slice, values.shape))] = values
    return whole
