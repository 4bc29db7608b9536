"""Writing NetCDF-4.

netCDF-C lays the file out and stores the small variables. It compresses on one thread, so the chunks of the others
are compressed here, and h5py puts them in place.
"""

import json
import math
import posixpath
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from anisotile.config.schema import Write
from anisotile.errors import InputError, RunError, notice
from anisotile.formats.assembly.containers import Container, FinishedImage
from anisotile.formats.assembly.writer import Assembly, Progress
from anisotile.formats.base.extras import import_extra
from anisotile.formats.base.image import FileImage
from anisotile.formats.base.writer import StoredLevel
from anisotile.formats.chunks.levels import scratch_level
from anisotile.formats.dataset import notes
from anisotile.formats.dataset.layout import CHUNK_BYTES, DatasetLayout, padded
from anisotile.formats.dataset.model import Variable, nearest
from anisotile.formats.dataset.variable_writer import VariableWriter
from anisotile.formats.netcdf.library import LOCK, open_netcdf
from anisotile.images.base import Image, Region
from anisotile.images.cf.conventions import TYPED, in_type, numbers, plain
from anisotile.images.grid import shape_of
from anisotile.storage.location import Location

#: What importing the two libraries takes, and a few chunks.
_FINISH_BYTES = 64 * 2**20 + 4 * CHUNK_BYTES
_PURPOSE = "Writing NetCDF"
_TIME_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds", "ms": "milliseconds", "us": "microseconds"}


class NetcdfWriter(VariableWriter):
    suffixes = (".nc",)
    direct = False
    compressions = ("deflate", "none")
    dtypes = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64")

    def __init__(self, path: str, source: Image, region: Region, options: Write) -> None:
        for library in ("netCDF4", "h5py"):
            import_extra(library, "geo", _PURPOSE)
        super().__init__(path, source, region, options)

    def levels(self, location: str, chunks: tuple[int, ...]) -> list[StoredLevel]:
        return [scratch_level((Location(location) / "0").path, info) for info in self.level_infos(chunks)]

    def complete(self, target: str, assembly: Assembly) -> None:
        layout = DatasetLayout.of([(self, assembly.levels[0], assembly.record)])
        _File(layout, self.info.name, self.options).store(target, assembly.workers, assembly.memory, assembly.progress)

    def finish_bytes(self) -> int:
        return _FINISH_BYTES


class NetcdfContainer(Container):
    direct = False
    holds_one = True

    def writer(self, image: FileImage, region: Region, options: Write) -> VariableWriter:
        return NetcdfWriter(self.path, image, region, options)

    def series_of(self, image: FileImage) -> str:
        return VariableWriter.path_of(image)

    def finish(
        self,
        images: Sequence[FinishedImage],
        target: str,
        record: dict[str, Any],
        workers: int,
        memory: int,
        progress: Progress,
    ) -> None:
        _File(DatasetLayout.of_several(images, record), self.name, self.options).store(
            target, workers, memory, progress
        )

    def finish_bytes(self) -> int:
        return _FINISH_BYTES


class _File:
    def __init__(self, layout: DatasetLayout, name: str, options: Write) -> None:
        self.layout, self.name, self.compressed = layout, name, options.compression != "none"
        layout.variables = {path: _in_netcdf_type(variable) for path, variable in layout.variables.items()}
        layout.omit(lambda variable: variable.dtype.kind not in "uifSO")

    def store(self, target: str, workers: int, memory: int, progress: Progress) -> None:
        variables = self.layout.variables.values()
        # HDF5 knows a variable by another name if that is also a dimension's.
        dims = {dim for one in variables for dim in one.dims}
        grids = [one for one in variables if len(one.shape) > 1 and one.dtype.kind in "uif" and one.name not in dims]
        try:
            with LOCK, open_netcdf(target, "w", _PURPOSE) as root:
                self._lay_out(root, {one.path for one in grids})
            self._fill(target, grids, workers, memory, progress)
            with LOCK, open_netcdf(target, "a", _PURPOSE) as root:
                root.setncattr(notes.SUMS, self.layout.sums())
        except RuntimeError as error:
            if isinstance(error, RunError):
                raise
            raise RunError(f"Cannot write {self.name}: {error}. If the disk is full, make room.") from error

    def _lay_out(self, root: Any, later: set[str]) -> None:
        layout = self.layout
        groups = {path: root.createGroup(path) if path else root for path in sorted(layout.groups)}
        for path, attributes in layout.groups.items():
            self._set_attributes(groups[path], attributes)
        lengths: dict[str, int] = {}

        def define(path: str, length: int) -> None:
            group, name = posixpath.split(path)
            lengths[path] = length
            groups[group].createDimension(name, None if path in layout.unlimited else length)

        for path, length in layout.dimensions.items():
            define(path, length)
        for variable in sorted(layout.variables.values(), key=lambda one: one.path.count("/")):
            for dim, length in zip(variable.dims, variable.shape, strict=True):
                if (known := nearest(dim, variable.group, lengths)) and lengths[known] == length:
                    continue
                if (path := posixpath.join(variable.group, dim)) in lengths:
                    raise InputError(
                        f"The variables of {layout.source} differ in the length of their dimension {dim}, "
                        "which NetCDF does not allow. Write a .zarr, or one variable at a time."
                    )
                define(path, length)
            stored = self._create(groups[variable.group], variable)
            # One thread, since another could not take the lock to read a NetCDF input.
            for region, values in () if variable.path in later else layout.pieces(variable, np.asarray, 1):
                stored[region or ...] = values

    def _create(self, group: Any, variable: Variable) -> Any:
        attributes, dtype = dict(variable.attributes), variable.dtype
        attributes.pop("_CRS", None)
        fill = attributes.pop("_FillValue", None)
        if dtype.kind in "uif":
            fill = in_type(numbers(fill), dtype)
            # JSON has lost the types that CF asks for.
            for key in (key for key in TYPED if isinstance(attributes.get(key), int | float | list)):
                unpacked = dtype.kind != "f" and any(isinstance(n, float) for n in numbers(attributes[key]))
                if not unpacked and (held := in_type(numbers(attributes[key]), dtype)) is not None:
                    attributes[key] = held
        # With filling on, GDAL would take an integer type's greatest value for nodata.
        unfilled = fill is None and variable.default_fill is None and dtype.kind in "ui"
        options: dict[str, Any] = {"fill_value": False if unfilled else fill}
        if variable.shape:
            options["chunksizes"] = self.layout.chunks(variable)
            if self.compressed and dtype.kind != "O":
                options |= {"compression": "zlib", "complevel": 1, "shuffle": True}
        stored = group.createVariable(variable.name, str if dtype.kind == "O" else dtype, variable.dims, **options)
        stored.set_auto_maskandscale(False)
        stored.set_auto_chartostring(False)
        self._set_attributes(stored, attributes)
        return stored

    def _set_attributes(self, owner: Any, attributes: dict[str, Any]) -> None:
        for key, value in attributes.items():
            try:
                owner.setncattr(key, _attribute(value))
            except (AttributeError, UnicodeError):
                notice("lost-attribute", f"{self.name} cannot hold the attribute {key!r}, which NetCDF does not allow.")

    def _fill(self, target: str, variables: list[Variable], workers: int, memory: int, progress: Progress) -> None:
        done, total = 0, sum(math.prod(one.shape) for one in variables)
        # Both libraries may be linked to one HDF5.
        with LOCK:
            file = import_extra("h5py", "geo", _PURPOSE).File(target, "r+")
        try:
            for variable in variables:
                chunks = self.layout.chunks(variable)
                with LOCK:
                    stored = file[variable.path]
                    stored.resize(variable.shape)
                each = 5 * max(math.prod(chunks), math.prod(variable.chunks or chunks)) * variable.dtype.itemsize
                threads = max(1, min(workers, (memory - _FINISH_BYTES) // each))
                for region, data in self.layout.pieces(variable, partial(self._encode, chunks), threads):
                    with LOCK:
                        stored.id.write_direct_chunk([part.start for part in region], data)
                    done += math.prod(shape_of(region))
                    progress(done, total)
        finally:
            with LOCK:
                file.close()

    def _encode(self, chunks: tuple[int, ...], values: NDArray[Any]) -> Any:
        """HDF5's filters: the bytes of the values are shuffled into planes, then deflated."""
        planes = padded(values, chunks).reshape(-1).view(np.uint8).reshape(-1, values.dtype.itemsize)
        return imagecodecs.deflate_encode(planes.T.tobytes(), 1) if self.compressed else planes.tobytes()


def _in_netcdf_type(variable: Variable) -> Variable:
    """A variable of a type that zarr has and NetCDF lacks, as xarray would store it."""
    dtype, more = variable.dtype, {}
    if dtype.kind in "OU" or (dtype.kind == "S" and dtype.itemsize > 1):
        return replace(
            variable,
            dtype=np.dtype(object),
            read=lambda region: np.array(plain(variable.read(region)), object),
        )
    if dtype.kind == "b":
        kind, more = "i1", {"dtype": "bool"}
    elif dtype.kind in "mM":
        unit = np.datetime_data(dtype)[0]
        dtype = np.dtype(f"{dtype.kind}8[{unit if unit in _TIME_UNITS else 'ns'}]")
        kind, more = "i8", {"units": _TIME_UNITS.get(unit, "nanoseconds") + " since 1970-01-01" * (dtype.kind == "M")}
    elif dtype == np.float16:
        kind = "f4"
    else:
        return variable
    return replace(
        variable,
        dtype=np.dtype(kind),
        attributes=variable.attributes | more,
        read=lambda region: variable.read(region).astype(dtype).astype(kind),
    )


def _attribute(value: Any) -> Any:
    """What NetCDF has no type for becomes JSON."""
    if isinstance(value, str | bytes | np.ndarray | np.generic):
        return value
    items = list(value) if isinstance(value, list | tuple) else [value]
    if items and all(isinstance(item, str) for item in items):
        return items
    if items and all(isinstance(item, int | float) and not isinstance(item, bool) for item in items):
        with suppress(OverflowError):
            return np.array(items, np.int64 if all(isinstance(item, int) for item in items) else np.float64)
    return json.dumps(value)
