"""Writing a Dataset as a zarr group.

It is zarr 2, where an array may have no fill value. GDAL takes that for nodata, and zarr 3 demands one.
"""

import json
import math
import posixpath
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.config.schema import Write
from anisotile.formats.assembly.containers import Container, FinishedImage
from anisotile.formats.assembly.writer import Assembly, Progress
from anisotile.formats.base.image import FileImage
from anisotile.formats.base.writer import StoredLevel
from anisotile.formats.chunks.levels import COMPRESSIONS, STAGING, ZarrLevel, array_document, store_document
from anisotile.formats.dataset import notes
from anisotile.formats.dataset.layout import DatasetLayout, padded
from anisotile.formats.dataset.model import Variable
from anisotile.formats.dataset.variable_writer import VariableWriter
from anisotile.formats.zarr.dataset import DIMENSIONS
from anisotile.images.base import ImageInfo, Region
from anisotile.images.cf import conventions
from anisotile.images.grid import ReadTarget
from anisotile.images.metadata import held_value
from anisotile.storage.location import Location, writing
from anisotile.storage.names import check_members

_GROUP = {"zarr_format": 2}


class _TransposedLevel(ZarrLevel):
    def __init__(self, folder: Location, info: ImageInfo, document: dict[str, Any], order: list[int]) -> None:
        super().__init__(folder, info, document)
        self.order = order

    def stored(self, pixels: NDArray[Any], region: Region) -> Iterator[ReadTarget]:
        yield pixels.transpose(self.order), tuple(region[axis] for axis in self.order)


class _MemberWriter(VariableWriter):
    """One array of the group. Its metadata is stored with the group's, since its dimensions are shared."""

    suffixes = (".zarr",)
    direct = True
    compressions = tuple(COMPRESSIONS)

    def levels(self, location: str, chunks: tuple[int, ...]) -> list[StoredLevel]:
        (info,) = self.level_infos(chunks)
        shape, unit = self.stored(info.shape), self.stored_chunks(info.chunks)
        document = array_document(2, shape, unit, info, self.options.compression)
        return [_TransposedLevel(Location(location), info, document, self.order)]

    def complete(self, target: str, assembly: Assembly) -> None:
        pass


class ZarrDatasetWriter(_MemberWriter):
    """A Dataset of one image."""

    def levels(self, location: str, chunks: tuple[int, ...]) -> list[StoredLevel]:
        return super().levels((Location(location) / self.path).path, chunks)

    def complete(self, target: str, assembly: Assembly) -> None:
        layout = DatasetLayout.of([(self, assembly.levels[0], assembly.record)])
        _store(layout, Location(target), assembly.workers, assembly.progress)


class ZarrDatasetContainer(Container):
    direct = holds_one = True

    def writer(self, image: FileImage, region: Region, options: Write) -> VariableWriter:
        return _MemberWriter(self.path, image, region, options)

    def place(self, image: FileImage) -> str:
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
        _store(DatasetLayout.of_several(images, record), Location(target), workers, progress)


def _store(layout: DatasetLayout, root: Location, workers: int, progress: Progress) -> None:
    layout.omit(lambda variable: variable.dtype.kind == "V")
    check_members(root, filter(None, [*layout.groups, *layout.variables]))
    documents: dict[str, dict[str, Any]] = {}
    for number, (path, variable) in enumerate(layout.variables.items(), 1):
        if path in layout.images:
            level = layout.images[path][1]
            assert isinstance(level, ZarrLevel)
            array = level.array.document
        else:
            array = _copy(layout, variable, root / path, workers)
        attributes = {key: conventions.plain(value) for key, value in variable.attributes.items()}
        # xarray opens integers that have a fill value as floats, and did not open the input's so.
        implied = variable.default_fill if variable.dtype.kind == "f" and path in layout.images else None
        fill = _fill_value(
            attributes.pop("_FillValue", None if "missing_value" in attributes else implied), variable.dtype
        )
        if path in layout.crs:
            # GDAL looks nowhere else.
            attributes["_CRS"] = {"wkt": layout.crs[path]}
        documents[f"{path}/.zattrs"] = attributes | {DIMENSIONS: list(variable.dims)}
        documents[f"{path}/.zarray"] = array | {"fill_value": fill}
        progress(number, len(layout.variables))
    contents = sorted({path.partition("/")[0] for path in (*layout.variables, *layout.groups) if path})
    layout.groups[""] |= {notes.CONTENTS: json.dumps(contents), notes.SUMS: layout.sums()}
    for path, attributes in sorted(layout.groups.items(), reverse=True):
        documents[posixpath.join(path, ".zattrs")] = {key: conventions.plain(one) for key, one in attributes.items()}
        documents[posixpath.join(path, ".zgroup")] = _GROUP
    consolidated = {"metadata": dict(sorted(documents.items())), "zarr_consolidated_format": 1}
    *inner, last = documents.items()
    for key, document in (*inner, (".zmetadata", consolidated), last):
        store_document(root / posixpath.dirname(key), posixpath.basename(key), document)


def _fill_value(value: Any, dtype: np.dtype[Any]) -> Any:
    """As zarr 2 spells it. xarray reads it as `_FillValue`."""
    found = conventions.numbers(value) if dtype.kind in "uif" else []
    if not found:
        return None
    if math.isfinite(found[0]):
        return held_value(found[0], dtype)
    return json.dumps(found[0]) if dtype.kind == "f" else None


def _copy(layout: DatasetLayout, variable: Variable, folder: Location, workers: int) -> dict[str, Any]:
    """Store the chunks of a variable of any type, and return its metadata."""
    import numcodecs

    chunks, text = layout.chunks(variable), variable.dtype == object
    compressor = numcodecs.Blosc("zstd", clevel=1)

    def encode(values: NDArray[Any]) -> Any:
        whole = padded(values, chunks).reshape(-1)
        if text:
            return compressor.encode(numcodecs.VLenUTF8().encode(np.array(conventions.plain(whole), object)))
        return compressor.encode(whole)

    for region, data in layout.pieces(variable, encode, workers):
        file = folder / ("/".join(str(part.start // size) for part, size in zip(region, chunks, strict=True)) or "0")
        with writing(file):
            file.write(data, folder / STAGING)
    return _GROUP | {
        "shape": list(variable.shape),
        "chunks": list(chunks),
        "dtype": variable.dtype.str,
        "compressor": {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1, "blocksize": 0},
        "filters": [{"id": "vlen-utf8"}] if text else None,
        "order": "C",
        "dimension_separator": "/",
    }
