"""Reading NetCDF 3 and 4, through netCDF-C."""

import contextlib
import math
import mmap
import os
import posixpath
import tempfile
import warnings
import weakref
from collections.abc import Iterator
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError, Notice, log
from anisotile.formats.base.backed import ArrayReader
from anisotile.formats.base.diagnosis import Unsupported
from anisotile.formats.base.extras import import_extra
from anisotile.formats.base.reader import Request
from anisotile.formats.dataset import description, notes, placement
from anisotile.formats.dataset.model import Dataset, Variable
from anisotile.formats.netcdf.library import LOCK, open_netcdf
from anisotile.images.base import Region
from anisotile.images.cf import conventions, roles
from anisotile.images.grid import replaced
from anisotile.images.metadata import held_value
from anisotile.storage import local
from anisotile.storage.location import REQUEST_BYTES, Damage, Location, writing

_PURPOSE = "Reading NetCDF"


@contextlib.contextmanager
def _library() -> Iterator[None]:
    """Hold the lock, and say what netCDF-C's errors mean."""
    with LOCK:
        try:
            yield
        except (OSError, RuntimeError, AttributeError) as error:
            cause = getattr(error, "strerror", None) or str(error)
            if "filter" in cause.lower():
                raise Unsupported("an HDF5 compression filter that netCDF-C has no plugin for") from error
            if cause.startswith("NetCDF:") or getattr(error, "errno", None) == 22:
                raise Damage(f"netCDF-C cannot decode it ({cause.removeprefix('NetCDF: ')})") from None
            raise


class _Handle:
    """An open file. It is closed, under the lock, when the last of its variables is dropped."""

    def __init__(self, file: Location, copy: Location | None) -> None:
        self.copy = copy
        self.path = (copy or file).path
        with _library(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self.root = open_netcdf(self.path, "r", _PURPOSE)
            weakref.finalize(self, _close, self.root)
            self.root.set_auto_maskandscale(False)
            self.root.set_auto_chartostring(False)
        self.skipped = [text.split("'")[1] for one in caught if "variable '" in (text := str(one.message))]

    def read(self, variable: Any, region: Region) -> NDArray[Any]:
        with _library():
            values = np.asarray(variable[region or ...], object if variable.dtype is str else None)
        return values.astype(values.dtype.newbyteorder("="), copy=False)


_handles: weakref.WeakValueDictionary[tuple[Any, ...], _Handle] = weakref.WeakValueDictionary()


def _handle_of(file: Location) -> _Handle:
    """One for each file. Once one of two handles is closed, HDF5 fails to open a file with strings a third time."""
    status = None if file.remote else os.stat(file.path)
    key = (file.path, file.stamp, status and (status.st_dev, status.st_ino, local.change_time(file.path, status)))
    import_extra("netCDF4", "geo", _PURPOSE)
    # Not under the lock, which the garbage collector may want on the thread that fetches.
    copy = _download(file, file.stamp) if file.remote else None
    with LOCK:
        if (handle := _handles.get(key)) is None:
            handle = _handles[key] = _Handle(file, copy)
        return handle


def _close(root: Any) -> None:
    with LOCK, contextlib.suppress(RuntimeError):
        root.close()


@lru_cache(2)
def _download(file: Location, stamp: tuple[int, str]) -> Location:
    """A temporary copy, since netCDF-C reads only from disk. It is deleted when the result is dropped."""
    log.info("Fetching %s whole, since NetCDF is read from disk.", file)
    with writing(tempfile.gettempdir()):
        # Windows would let netCDF-C open no NamedTemporaryFile.
        descriptor, path = tempfile.mkstemp(suffix=".nc")
    weakref.finalize(copy := Location(path), local.remove, path, ignore_errors=True)
    ranges = [(start, min(start + REQUEST_BYTES, stamp[0])) for start in range(0, stamp[0], REQUEST_BYTES)]
    with open(descriptor, "wb") as stream:
        for data in file.read_ranges(ranges):
            with writing(path):
                stream.write(data)
                stream.flush()
    return copy


class NetcdfDataset(Dataset):
    def __init__(self, file: Location) -> None:
        self._handle = _handle_of(file)
        self._variables: dict[str, Variable] = {}
        self._groups: dict[str, dict[str, Any]] = {}
        self._dimensions: dict[str, int] = {}
        self._unlimited: set[str] = set()
        self._unreadable = list(self._handle.skipped)
        with _library():
            self._list(self._handle.root, "")
            self.classic = self._handle.root.data_model.startswith("NETCDF3")

    def _list(self, group: Any, path: str) -> None:
        self._groups[path] = _attributes(group)
        self._dimensions |= {posixpath.join(path, name): len(dim) for name, dim in group.dimensions.items()}
        self._unlimited |= {posixpath.join(path, name) for name, dim in group.dimensions.items() if dim.isunlimited()}
        for name, stored in group.variables.items():
            own, attributes, kind = posixpath.join(path, name), _attributes(stored), type(stored.datatype).__name__
            if kind in ("CompoundType", "VLType") and stored.dtype is not str:
                self._unreadable.append(own)
                continue
            dtype = np.dtype(object if stored.dtype is str else stored.dtype).newbyteorder("=")
            if kind == "EnumType":
                codes = stored.datatype.enum_dict
                attributes = {"flag_values": list(codes.values()), "flag_meanings": " ".join(codes)} | attributes
            chunks = tuple(sizes) if isinstance(sizes := stored.chunking(), list) else None
            if chunks:
                # Whole chunks are asked for, and a cache for each variable would add up.
                stored.set_var_chunk_cache(size=0)
            read, fill = partial(self._handle.read, stored), _default_fill(stored, attributes)
            self._variables[own] = Variable(own, stored.dimensions, stored.shape, dtype, attributes, read, chunks, fill)
        for name, child in group.groups.items():
            self._list(child, posixpath.join(path, name))

    def variable(self, path: str) -> Variable | None:
        return self._variables.get(path)

    def variables(self) -> list[Variable]:
        return list(self._variables.values())

    def groups(self) -> dict[str, dict[str, Any]]:
        return self._groups

    def dimensions(self) -> dict[str, int]:
        return self._dimensions

    def unlimited(self) -> set[str]:
        return self._unlimited

    def unreadable(self) -> list[str]:
        return self._unreadable

    def check_length(self) -> None:
        """netCDF-C reads what a NetCDF 3 file on disk lacks as zeros, but refuses to read past the end of memory."""
        if not self.classic:
            return
        size = os.path.getsize(self._handle.path)
        short = Damage(f"it ends at byte {size:,}, before the last of its values")
        if not self._variables:
            raise Damage("its header lists no variable")
        if size < sum(math.prod(one.shape) * one.dtype.itemsize for one in self.variables()):
            raise short
        with LOCK, open(self._handle.path, "rb") as stream:
            try:
                pages = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
                twin = import_extra("netCDF4", "geo", _PURPOSE).Dataset("memory", memory=pages)
            except OSError:
                # It reads ahead of the header, and so also refuses a sound file that is little else.
                return
            with twin:
                twin.set_auto_maskandscale(False)
                twin.set_auto_chartostring(False)
                for one in (one for one in twin.variables.values() if 0 not in one.shape):
                    try:
                        one[tuple(n - 1 for n in one.shape) or ...]
                    except RuntimeError:
                        raise short from None


def _attributes(owner: Any) -> dict[str, Any]:
    found = {}
    for name in owner.ncattrs():
        # The library has no Python type for some compound attributes.
        with contextlib.suppress(KeyError):
            found[name] = owner.getncattr(name)
    return found


def _default_fill(stored: Any, attributes: dict[str, Any]) -> float | None:
    """Bytes have none, and nor have other integers that were written with filling off, since any value may be data."""
    dtype = stored.datatype
    if "_FillValue" in attributes or not isinstance(dtype, np.dtype) or dtype.kind not in "uif" or dtype.itemsize == 1:
        return None
    if dtype.kind != "f" and stored.get_fill_value() is None:
        return None
    return held_value(import_extra("netCDF4", "geo", _PURPOSE).default_fillvals[dtype.str[1:]], dtype)


def _listed(dataset: Dataset) -> list[str]:
    """The variables that `image.series` counts. They have the numbers of GDAL's subdatasets."""
    variables = dataset.variables()
    grids = [one for one in variables if len(one.shape) > 1 and one.dtype.kind in "uif"]
    placing = {name for one in variables for name in roles.references(one.attributes, ["coordinates", "bounds"])}
    others = [one for one in grids if one.name not in placing]
    return [one.path for one in (others if len(others) == 1 else grids)]


class NetcdfReader(ArrayReader):
    """One variable. Unless it is asked for as stored, it has the rows and the nodata that GDAL gives it."""

    holds_record = True
    libraries = ("netCDF4",)

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.dataset = dataset = self.once("dataset", lambda: NetcdfDataset(self.file))
        paths = _listed(dataset)
        if not paths:
            dataset.check_length()
        variable = dataset.variable(paths[description.choose_variable(self, dataset, paths)])
        assert variable
        self.variable, own = variable, variable.attributes
        self.as_gdal = not request.as_stored and notes.RECORD not in own
        dtype = conventions.meant_type(variable.dtype, own)
        if 0 in variable.shape:
            raise InputError(f"The variable {variable.path} of {self.name} has shape {variable.shape}: it is empty.")
        axes = description.variable_axes(dataset, variable) or self.name_axes(variable.shape)
        self.turned = self.as_gdal and self._is_south_up(axes)
        description.read_metadata(dataset, variable, axes, self.meta, self.turned)
        if variable.default_fill is not None and dtype == variable.dtype:
            self.meta.other_nodata += (variable.default_fill,)
        self.meta.valid_range = conventions.valid_range(own, variable.dtype)
        declared = conventions.numbers(self.meta.nodata)
        self._fill = held_value(declared[0], dtype) if declared else None
        if dtype.kind == "f" and declared and math.isnan(declared[0]):
            self._fill = math.nan
        if self.as_gdal and self.meta.geo and self.meta.geo.pixel_sizes() and not self.meta.scale:
            self.meta.set_lengths(self.meta.geo.pixel_sizes())
        if self.turned:
            self.notices.append(
                Notice(
                    "rows-from-south",
                    f"{self.name} stores its rows from the south, and they are read from the north, as GDAL shows "
                    f"them. To keep their order, as xarray does, use --series {variable.path}.",
                )
            )
        else:
            self.meta.native["dataset"] = description.SourceVariable(
                self.file, variable.path, NetcdfDataset, self.meta.nodata
            )
        self.container_record = notes.container_record(dataset.attributes())
        more = notes.apply_to_variable(own, self.meta, variable.shape)
        shaped = SimpleNamespace(shape=variable.shape, dtype=dtype)
        self.adopt(shaped, axes, variable.chunks, contextlib.nullcontext(), **more)

    def _is_south_up(self, axes: str) -> bool:
        dataset, variable = self.dataset, self.variable
        if not axes.endswith("YX"):
            return False
        rows = placement.unpacked(dataset.coordinate(variable, len(axes) - 2))
        on_map = placement.is_on_map(dataset.coordinate(variable, len(axes) - 1))
        return bool(rows is not None and rows[0] < rows[-1] and (on_map or placement.grid_mapping(dataset, variable)))

    def read(self, region: Region) -> NDArray[Any]:
        y = self.info.axes.index("Y")
        if self.turned:
            height = self.info.shape[y]
            region = replaced(region, {y: slice(height - region[y].stop, height - region[y].start)})
        pixels = self.variable.read(region).view(self.info.dtype)
        if self.as_gdal and (fill := self._fill) is not None:
            if pixels.dtype.kind == "f":
                pixels[np.isnan(pixels)] = fill
            if limits := self.meta.valid_range:
                pixels[(pixels < limits[0]) | (pixels > limits[1])] = fill
        return np.flip(pixels, y) if self.turned else pixels

    def verify(self) -> None:
        self.once("length", self.dataset.check_length)

    def stamps(self) -> list[Any]:
        return [self.file.stamp, self.variable.path, self.turned]
