"""Zarr arrays under construction, whose metadata is not stored until they are whole."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.writer import StoredLevel
from anisotile.formats.chunks.array import INDEX_CODECS, ZarrArray
from anisotile.images.base import ImageInfo, Region
from anisotile.images.grid import ReadTarget, empty_targets, shape_of
from anisotile.storage import local
from anisotile.storage.checksums import file_checksum
from anisotile.storage.location import Location, writing

#: For each value of `write.compression`, the codec's name and settings.
COMPRESSIONS: dict[str, tuple[str, dict[str, Any]] | None] = {
    "lz4": ("blosc", {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}),
    "zstd": ("blosc", {"cname": "zstd", "clevel": 1, "shuffle": "shuffle", "blocksize": 0}),
    "deflate": ("gzip", {"level": 1}),
    "none": None,
}
STAGING = ".partial"
DAMAGED_WORK = "It is one of the run's own files, and is made again when the run is resumed."
_documents: ContextVar[dict[Location, int]] = ContextVar("documents")


def array_document(
    version: int,
    shape: Sequence[int],
    unit: Sequence[int],
    info: ImageInfo,
    compression: str = "auto",
    inner: Sequence[int] | None = None,
) -> dict[str, Any]:
    """The metadata of an array with files of shape `unit`, which are shards if `inner` gives their chunks."""
    codec = COMPRESSIONS["lz4" if compression == "auto" else compression]
    fill = info.dtype.type(info.nodata or 0).item()
    common = {"zarr_format": version, "shape": list(map(int, shape)), "fill_value": fill}
    unit = list(map(int, unit))
    if version == 2:
        compressor = codec and {"id": codec[0], **codec[1], **({"shuffle": 1} if codec[0] == "blosc" else {})}
        return common | {
            "chunks": unit,
            "dtype": info.dtype.newbyteorder("<").str,
            "compressor": compressor,
            "filters": None,
            "order": "C",
            "dimension_separator": "/",
        }
    chain = INDEX_CODECS[:1]
    if codec:
        size = {"typesize": info.dtype.itemsize} if codec[0] == "blosc" else {}
        chain = [*chain, {"name": codec[0], "configuration": codec[1] | size}]
    if inner:
        sharding = {"chunk_shape": list(map(int, inner)), "codecs": chain, "index_codecs": INDEX_CODECS}
        chain = [{"name": "sharding_indexed", "configuration": sharding | {"index_location": "end"}}]
    return common | {
        "node_type": "array",
        "data_type": info.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": unit}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "codecs": chain,
        "attributes": {},
    }


class ZarrLevel(StoredLevel):
    """An array that is stored with the image's own axes."""

    def __init__(self, folder: Location, info: ImageInfo, document: dict[str, Any]) -> None:
        self.info = info
        self.array = ZarrArray(folder, document, complete=True)

    def stored(self, pixels: NDArray[Any], region: Region) -> Iterator[ReadTarget]:
        """Views of the pixels of a region, each with its place in the stored array."""
        yield pixels, region

    def read(self, region: Region) -> NDArray[Any]:
        return self.read_many([region])[0]

    def read_many(self, regions: Sequence[Region]) -> list[NDArray[Any]]:
        targets = empty_targets(regions, self.info.dtype)
        with reading(str(self.array.folder), DAMAGED_WORK):
            self.array.fill([part for target in targets if target[0].size for part in self.stored(*target)])
        return [result for result, _ in targets]

    def write(self, region: Region, pixels: NDArray[Any]) -> dict[Location, int]:
        if pixels.shape != shape_of(region):
            raise ValueError(f"pixels of shape {pixels.shape} do not fill {region}")
        checksums: dict[Location, int] = {}
        for view, place in self.stored(pixels, region):
            checksums |= self.array.write(place, view, self.array.folder / STAGING)
        return checksums

    def files(self, region: Region) -> list[Location]:
        places = self.stored(np.broadcast_to(False, shape_of(region)), region)
        return [self.array.folder / key for _, place in places for key in self.array.keys(place)]

    def publish(self, **more: Any) -> None:
        """Store the metadata, which makes the array readable."""
        store_document(self.array.folder, self.array.metadata_file.name, self.array.document | more)


class RegroupedLevel(ZarrLevel):
    """An array whose leading axes each stand for a group of the image's axes, before those in `kept`."""

    def __init__(
        self, folder: Location, info: ImageInfo, document: dict[str, Any], groups: list[list[int]], kept: list[int]
    ) -> None:
        super().__init__(folder, info, document)
        self.groups, self.kept = groups, kept

    def stored(self, pixels: NDArray[Any], region: Region) -> Iterator[ReadTarget]:
        leading = [axis for group in self.groups for axis in group]
        ordered = pixels.transpose(leading + self.kept)
        for index in np.ndindex(ordered.shape[: len(leading)]):
            position = {axis: region[axis].start + i for axis, i in zip(leading, index, strict=True)}
            place = []
            for group in self.groups:
                flat = int(np.ravel_multi_index([position[a] for a in group], [self.info.shape[a] for a in group]))
                place.append(slice(flat, flat + 1))
            yield ordered[index][(None,) * len(place)], (*place, *(region[axis] for axis in self.kept))


def store_document(folder: Location, name: str, document: dict[str, Any]) -> None:
    staging = folder / STAGING
    if not folder.remote:
        local.remove(staging.path, ignore_errors=True)
    # Staged beside its place, so that nothing remains to be tidied once the image can be opened.
    content = json.dumps(document, indent=2).encode()
    with writing(folder / name):
        (folder / name).write(content, folder)
    _documents.get({})[folder / name] = file_checksum(content)


@contextmanager
def stored_documents() -> Iterator[dict[Location, int]]:
    """Collects the `file_checksum` of each document that this thread stores."""
    token = _documents.set({})
    try:
        yield _documents.get()
    finally:
        _documents.reset(token)


def scratch_level(location: str, info: ImageInfo) -> StoredLevel:
    """An array with this shape, type and chunks, for intermediate results."""
    return ZarrLevel(Location(location), info, array_document(3, info.shape, info.chunks, info))
