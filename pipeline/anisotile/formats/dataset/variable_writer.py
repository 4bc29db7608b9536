"""An image as a variable of a Dataset: its name, dimensions, attributes and coordinates."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.config.schema import Write
from anisotile.formats.assembly.writer import FileWriter
from anisotile.formats.base.image import FileImage
from anisotile.formats.base.writer import StoredLevel
from anisotile.formats.dataset import notes, placement
from anisotile.formats.dataset.description import CHANNEL_NAMES, SourceVariable
from anisotile.formats.dataset.model import Variable
from anisotile.images.base import Image, Region
from anisotile.images.cf import conventions
from anisotile.images.georeference import Georeference

_DIMENSIONS = {"T": "time", "C": "channel", "S": "band", "Z": "z", "Y": "y", "X": "x", "Q": "plane"}
_TAKEN = (*_DIMENSIONS.values(), "sample", "band_name", "channel_name", *placement.USUAL_MAPPINGS)


class VariableWriter(FileWriter):
    """Describes an image as a variable. One that was a variable keeps its name, dimensions and attributes."""

    keeps: tuple[str, ...] = (*notes.KEPT, "georeferencing", "scale and offset", "zarr")

    def __init__(self, path: str, source: Image, region: Region, options: Write) -> None:
        super().__init__(path, source, region, options)
        axes, self.region = self.info.axes, region
        self.origin: SourceVariable | None = self.meta.native.get("dataset")
        #: The image's axes in the order of the variable's dimensions. GDAL takes the last two for rows and columns.
        self.order = sorted(range(len(axes)), key=lambda axis: 0 if self.origin else "YX".find(axes[axis]))
        self.keeps_order = self.order == sorted(self.order)
        self.path = self.path_of(source)
        self.place = Georeference()
        if self.origin:
            self.keeps = (*self.keeps, "dataset", "crs")
        elif self.meta.geo and self.meta.geo.is_on_map:
            self.place = placement.as_written(self.meta.geo, self.purpose)
            # Or a missing library would be found only after the run.
            placement.placing_variables(self.place, 1, 1, self.purpose)
        if not self.origin and len(set(conventions.band_scalings(self.info, self.meta))) > 1:
            self.meta.extras = self.meta.extras | {
                "scales": "different scales of the bands in a form that xarray and GDAL apply. "
                "They are in the attributes scales and offsets"
            }

    @staticmethod
    def path_of(source: Image) -> str:
        origin = source.meta.native.get("dataset") if isinstance(source, FileImage) and source.meta else None
        return origin.path if origin else _variable_name(source)

    @property
    def purpose(self) -> str:
        return f"Georeferencing {self.info.name}"

    def stored(self, sizes: Sequence[int]) -> tuple[int, ...]:
        return tuple(sizes[axis] for axis in self.order)

    def stored_chunks(self, chunks: Sequence[int]) -> tuple[int, ...]:
        """Bands lie apart, as GDAL reads them."""
        whole = self.keeps_order
        return self.stored([n if whole or a != "S" else 1 for a, n in zip(self.info.axes, chunks, strict=True)])

    def as_variable(self, level: StoredLevel, dims: Sequence[str], attributes: dict[str, Any]) -> Variable:
        def read(region: Region) -> NDArray[Any]:
            return level.read(tuple(region[self.order.index(a)] for a in range(len(region)))).transpose(self.order)

        info = level.info
        shape, chunks = self.stored(info.shape), self.stored(info.chunks)
        return Variable(self.path, tuple(dims), shape, info.dtype, attributes, read, chunks)

    def inherited(self, source: Variable) -> dict[str, Any]:
        """The attributes that the input's variable had, in the type that is written."""
        own, dtype = dict(source.attributes), self.info.dtype
        assert self.origin
        if dtype != source.dtype:
            own = conventions.retyped(own, source.dtype, dtype)
        if self.meta.nodata != self.origin.nodata or dtype != source.dtype:
            own = conventions.with_nodata(own, self.info, self.meta)
        return {key: value for key, value in own.items() if key not in ("actual_range", *notes.OURS)}

    def described(self) -> tuple[list[str], dict[str, Any], list[Variable]]:
        """The dimensions, attributes and coordinates of an image that was no variable."""
        meta, info = self.meta, self.info
        names = dict(_DIMENSIONS)
        if meta.has_bands and "C" in info.axes:
            names["C"] = "band"
        if {"C", "S"} <= set(info.axes):
            names["S"] = "sample"
        dims = [names[a] + (str(i) if info.axes.count(a) > 1 else "") for i, a in enumerate(info.axes)]
        attributes = conventions.declaring(meta.native.get("zarr", {}), info, meta) | self._declared()
        beside = []
        for dim, letter, length in zip(dims, info.axes, info.shape, strict=True):
            if letter in meta.scale and not (letter in "YX" and meta.geo and meta.geo.is_on_map):
                centres = meta.origin.get(letter, 0.0) + meta.scale[letter] * np.arange(length)
                beside.append(Variable.of(dim, (dim,), centres, **({"units": meta.unit} if meta.unit else {})))
            elif letter == "T" and "dates" in meta.native:
                beside.append(_time_coordinate(dim, meta.native["dates"]))
            elif letter == "T" and meta.time_step:
                unit = {"units": meta.time_unit} if meta.time_unit else {}
                beside.append(Variable.of(dim, (dim,), meta.time_origin + meta.time_step * np.arange(length), **unit))
            elif dim == "band":
                beside.append(Variable.of(dim, (dim,), np.arange(1, length + 1, dtype=np.int32)))
            if letter == "T" and len(times := meta.native.get("time_names", ())) == length:
                beside.append(Variable.of(CHANNEL_NAMES.format(dim), (dim,), np.array(times, object)))
            if letter in "CS" and length == info.channels and any(channel.name for channel in meta.channels):
                labels = np.array([channel.name or "" for channel in meta.channels], object)
                beside.append(Variable.of(CHANNEL_NAMES.format(dim), (dim,), labels))
        if self.place.is_on_map:
            beside += placement.placing_variables(self.place, info.length("Y"), info.length("X"), self.purpose)
            attributes["grid_mapping"] = beside[-1].name
        if auxiliary := [one.name for one in beside if one.dims != (one.name,)]:
            attributes["coordinates"] = " ".join(auxiliary)
        return [dims[axis] for axis in self.order], attributes, beside

    def noted(self, dims: Sequence[str]) -> str:
        """What CF has no place for, such as the channels' colours."""
        axes = "".join(self.info.axes[axis] for axis in self.order)
        layout = {"shape": self.stored(self.info.shape), "dimensions": dims, "axes": axes}
        return json.dumps(notes.image_notes(self.info, self.meta) | layout)

    def _declared(self) -> dict[str, Any]:
        """The unit and the name that GDAL's metadata gives."""
        found: dict[str, Any] = {}
        if self.meta.geo and len(units := set(self.meta.geo.band_values("unittype").values())) == 1:
            (found["units"],) = units
        if len(self.meta.channels) == 1 and self.meta.channels[0].name:
            found["long_name"] = self.meta.channels[0].name
        return found


def _time_coordinate(dim: str, dates: list[tuple[str, str]]) -> Variable:
    """From each plane's date in ISO 8601, with its calendar."""
    units, calendar = "seconds since 1970-01-01", dates[0][1]
    seconds: list[Any]
    if calendar == "proleptic_gregorian":
        seconds = [(np.datetime64(date) - np.datetime64(0, "s")) / np.timedelta64(1, "s") for date, _ in dates]
    else:
        import cftime

        seconds = [cftime.date2num(cftime.num2date(0, f"seconds since {date}", calendar), units) for date, _ in dates]
    return Variable.of(dim, (dim,), np.array(seconds, np.float64), units=units, calendar=calendar)


def _variable_name(source: Image) -> str:
    series = source.series if isinstance(source, FileImage) else None
    if series is None or len(series) == 1:
        native = source.meta.native if isinstance(source, FileImage) and source.meta else {}
        # A stack of one variable keeps its name, as it does its attributes.
        own = native.get("variable", "") if "zarr" in native else ""
        return own if own.isidentifier() and own not in _TAKEN else "image"
    number = source.info.series
    own = series.names[number]
    name = re.sub(r"\W+", "_", own)[:100].strip("_")
    name = name if name[:1].isalpha() else f"image_{name}".rstrip("_")
    # The number keeps it apart from other images' names.
    return name if name in (own, f"image_{number}") and name not in _TAKEN else f"{name}_{number}"
