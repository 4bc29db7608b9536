"""One zarr array, given its metadata: where its chunks are, and reading and writing them.

`codecs` says why zarr-python does not do this.
"""

import contextlib
import math
import os
import random
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError
from anisotile.formats.base.diagnosis import parsing_with
from anisotile.formats.base.reader import check_dtype
from anisotile.formats.chunks.codecs import Codec, Fetch, checksum, codec_v2, codec_v3, without_checksum
from anisotile.images.base import Region
from anisotile.images.grid import (
    Index,
    ReadTarget,
    chunk_counts,
    lazy_product,
    overlaps,
    region_of,
    shape_of,
    targets_by_chunk,
)
from anisotile.storage.changes import FileState, file_states, listed_states, local_states
from anisotile.storage.checksums import file_checksum
from anisotile.storage.location import Bytes, Damage, Location, writing
from anisotile.storage.paths import local_path, long_form
from anisotile.storage.remote import filesystem, is_web
from anisotile.storage.threads import in_order

ABSENT = 2**64 - 1
#: How many chunk files a fingerprint looks at, on disk and over a network.
STAMPED_LOCAL, STAMPED_REMOTE = 30_000, 16
#: How many chunk files are listed at most, and over a network how many folders.
LISTED, LISTED_REMOTE_FOLDERS = 200_000, 500
#: A bucket lists about so many files in the time that it takes to ask for one, with many such requests under way.
LISTED_FOR_A_REQUEST = 10
INDEX_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


class ZarrArray:
    """The chunk files of one array.

    `complete` says that every chunk was written, so a missing one is damage and not the fill value.
    """

    def __init__(self, folder: Location, document: dict[str, Any], complete: bool) -> None:
        self.folder, self.document, self.complete = folder, document, complete
        #: Takes the place of `complete`: it is given the region of a file that lacks a chunk, and may raise.
        self.check_absent: Callable[[Region], None] | None = None
        self.shape = tuple(document["shape"])
        self.version = document["zarr_format"]
        #: Whether only the chunks can show, on a server that lists nothing, that their names have slashes.
        self.may_be_nested = False
        self.sharding: dict[str, Any] | None = None
        self.codec: Codec | None
        kind = document["dtype" if self.version == 2 else "data_type"]
        if not isinstance(kind, str) or kind in ("string", "bytes"):
            raise InputError(f"{folder} does not hold plain numbers. Convert it to integers or floats.")
        self.dtype = np.dtype(kind)
        # Whether truth values will do is for the reader to say.
        if self.dtype.kind != "b":
            check_dtype(str(folder), self.dtype)
        if self.version == 2:
            #: The shape that one file holds: a chunk, or a shard of them.
            self.unit = self.chunks = tuple(document["chunks"])
            self.prefix, self.separator = "", document.get("dimension_separator") or self._old_separator()
            self.codec = codec_v2(document, self.dtype)
        else:
            self._parse_v3(document)
        for sizes in (self.shape, self.unit, self.chunks):
            if len(sizes) != len(self.shape) or not all(type(n) is int and n >= 0 for n in sizes):
                raise Damage(f"its shape is {self.shape} and its chunks are {self.unit}")
        if 0 in self.chunks or any(a % b for a, b in zip(self.unit, self.chunks, strict=True)):
            raise Damage(f"its chunks have shape {self.chunks}")
        if self.separator not in (".", "/"):
            raise Damage(f"its chunk names have the separator {self.separator!r}")
        self.fill_value = _fill_value(document.get("fill_value"), self.dtype)

    def _old_separator(self) -> str:
        """Early OME-Zarr nests its chunks without saying so, and they would all seem to be missing."""
        if len(self.shape) < 2:
            return "."
        with contextlib.suppress(OSError, InputError):
            if not is_web(self.folder.path):
                return "/" if any(map(str.isdecimal, self.folder.names())) else "."
        for separator in "./":
            with contextlib.suppress(OSError, InputError):
                if (self.folder / separator.join("0" * len(self.shape))).size:
                    return separator
        self.may_be_nested = True
        return "."

    def places(self, key: str) -> list[Location]:
        """The files in which a chunk may be."""
        return [self.folder / key, *([self.folder / key.replace(".", "/")] if self.may_be_nested else ())]

    def _parse_v3(self, document: dict[str, Any]) -> None:
        grid, keys, chain = document["chunk_grid"], document["chunk_key_encoding"], document["codecs"]
        if grid["name"] != "regular" or keys["name"] not in ("default", "v2") or document.get("storage_transformers"):
            raise InputError(f"{self.folder} uses a zarr extension. Save it with a regular chunk grid.")
        self.unit = self.chunks = tuple(grid["configuration"]["chunk_shape"])
        self.separator = keys.get("configuration", {}).get("separator", "." if keys["name"] == "v2" else "/")
        self.prefix = "" if keys["name"] == "v2" else f"c{self.separator}"
        if [step["name"] for step in chain] == ["sharding_indexed"]:
            self.sharding = sharding = chain[0]["configuration"]
            self.chunks = tuple(sharding["chunk_shape"])
            index = [{key: value for key, value in step.items() if value} for step in sharding["index_codecs"]]
            if index in (INDEX_CODECS, INDEX_CODECS[:1]):
                chain = sharding["codecs"]
        self.codec = codec_v3(chain, self.chunks, self.dtype)

    def key(self, index: Index) -> str:
        return self.prefix + self.separator.join(map(str, index))

    def fill(self, targets: Sequence[ReadTarget]) -> None:
        if self.codec is None:
            with parsing_with("zarr"):
                for result, region in targets:
                    result[...] = self._library_array[region]
            self._check_still_there()
            return
        by_file = targets_by_chunk(targets, self.unit)
        threads = min(len(by_file), self.folder.threads(self.codec.nbytes * (4 if self.sharding else 1)))
        if not all(list(in_order(self._fill_from_file, by_file.items(), threads))):
            self._check_still_there()

    def _check_still_there(self) -> None:
        """Of an array that has been moved or deleted, every chunk would seem to be absent."""
        try:
            self.metadata_file.stamp  # noqa: B018
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{self.folder} has gone: it was moved or deleted while it was being read. Put it back, or give its "
                "new place."
            ) from None

    def _fill_from_file(self, item: tuple[Index, list[ReadTarget]]) -> bool:
        """Returns whether there was such a file."""
        assert self.codec
        key, targets = self.key(item[0]), item[1]
        with _naming(key):
            for file in self.places(key):
                try:
                    if self.sharding:
                        self._fill_from_shard(file, item[0], targets)
                    else:
                        self.codec.fill(file.read, targets, seekable=not file.remote)
                    return True
                except FileNotFoundError:
                    if not file.remote and os.path.islink(file.path):
                        raise Damage("it is a link to a file that is not there") from None
            self._fill_absent(item[0], targets)
        return False

    def _fill_absent(self, file: Index, targets: Sequence[ReadTarget]) -> None:
        if self.check_absent:
            rows = zip(file, self.unit, self.shape, strict=True)
            self.check_absent(tuple(slice(i * size, min((i + 1) * size, length)) for i, size, length in rows))
        elif self.complete:
            raise Damage("it is missing")
        for result, _ in targets:
            result[...] = self.fill_value

    def _fill_from_shard(self, file: Location, place: Index, targets: Sequence[ReadTarget]) -> None:
        assert self.codec
        assert self.sharding
        counts = chunk_counts(self.unit, self.chunks)
        checked = len(self.sharding["index_codecs"]) == 2
        size = 16 * math.prod(counts) + 4 * checked
        data = memoryview(file.read(0, size) if self.sharding.get("index_location") == "start" else file.read(-size))
        table = np.frombuffer(without_checksum(data) if checked else data, "<u8").reshape(*counts, 2)
        stored = []
        for index, parts in targets_by_chunk(targets, self.chunks).items():
            start, length = table[index].tolist()
            if start == length == ABSENT:
                self._fill_absent(place, parts)
            else:
                stored.append(((start, start + length), parts))
        stored.sort(key=lambda entry: entry[0])
        for chunk, (_, parts) in zip(file.read_ranges([span for span, _ in stored]), stored, strict=True):
            self.codec.fill(_slicer(chunk), parts, seekable=True)

    @cached_property
    def _library_array(self) -> Any:
        stated = {"dimension_separator": self.separator} if self.version == 2 else {}
        return library_array(self.folder, self.document | stated, self.places)

    def write(self, region: Region, pixels: NDArray[Any], staging: Location) -> dict[Location, int]:
        """Store a region made of whole files, and return the checksum of each."""
        for part, size, length in zip(region, self.unit, self.shape, strict=True):
            if part.start % size or (part.stop % size and part.stop != length):
                raise ValueError(f"{region} is not made of whole chunks of {self.unit}")

        def store(item: tuple[Index, Region, Region]) -> tuple[Location, int]:
            file, data = self.folder / self.key(item[0]), self._encode(pixels[item[2]])
            with writing(file):
                file.write(data, staging)
            return file, file_checksum(data)

        files = list(overlaps(region, self.unit))
        threads = min(len(files), self.folder.threads(math.prod(self.unit) * self.dtype.itemsize))
        return dict(in_order(store, files, threads))

    def keys(self, region: Region) -> Iterator[str]:
        """The names of the files that a region touches."""
        spans = [range(part.start // n, -(-part.stop // n)) for part, n in zip(region, self.unit, strict=True)]
        return map(self.key, lazy_product(lambda axis, number: number, spans))

    @property
    def metadata_file(self) -> Location:
        return self.folder / (".zarray" if self.version == 2 else "zarr.json")

    def chunk_states(self, region: Region) -> Iterator[FileState]:
        """Of every chunk file that the region touches, be it there or not."""
        folder, keys = self.folder, self.keys(region)
        wanted, total = (math.prod(chunk_counts(shape, self.unit)) for shape in (shape_of(region), self.shape))
        if not folder.remote:
            yield from (state for key in keys for state in local_states(local_path(f"{folder.path}/{key}")))
        elif is_web(folder.path) or total > min(LISTED, wanted * LISTED_FOR_A_REQUEST):
            yield from file_states((folder / key for key in keys), remote=True)
        else:
            yield from listed_states(folder, keys)

    def _encode(self, pixels: NDArray[Any]) -> Bytes:
        assert self.codec
        if not self.sharding:
            return self.codec.encode(pixels, self.fill_value)
        table = np.full((*chunk_counts(self.unit, self.chunks), 2), ABSENT, "<u8")
        parts, position = [], 0
        for index, _, part in overlaps(region_of(pixels.shape), self.chunks):
            parts.append(self.codec.encode(pixels[part], self.fill_value))
            table[index] = position, len(parts[-1])
            position += len(parts[-1])
        return b"".join((*parts, table.tobytes(), checksum(table.tobytes())))

    def stored_regions(self) -> list[Region] | None:
        """What each chunk file covers. None if they are too many, or on a server that lists nothing."""
        if self.complete or is_web(self.folder.path):
            return None
        if not self.folder.remote:
            root = long_form(self.folder.path)
            return self._listed(os.walk(root, followlinks=True), root)
        fs, root = filesystem(self.folder.path, self.folder.settings)
        try:
            return self._listed(fs.walk(root, on_error="raise"), root)
        except OSError:
            # A bucket may be open for reading but not for listing.
            return None

    def _listed(self, folders: Iterator[tuple[str, Any, list[str]]], root: str) -> list[Region] | None:
        regions = []
        for listed, (folder, _, names) in enumerate(folders):
            for name in names:
                key = os.path.relpath(os.path.join(folder, name), root).replace(os.sep, "/").removeprefix(self.prefix)
                index = key.split(self.separator)
                if len(index) == len(self.shape) and all(map(str.isdecimal, index)):
                    rows = zip(map(int, index), self.unit, self.shape, strict=True)
                    regions.append(tuple(slice(i * n, min((i + 1) * n, length)) for i, n, length in rows))
            if len(regions) > LISTED or listed > (LISTED_REMOTE_FOLDERS if self.folder.remote else LISTED):
                return None
        # A chunk can outlast the shrinking of its array.
        return [region for region in regions if all(part.start < part.stop for part in region)]

    def lacks_files(self) -> bool:
        """Whether any is absent, of the chunk files that `stamps` looks at."""
        return None in self.stamps()

    def stamps(self) -> list[Any]:
        """The size and time of every chunk file, or of a fixed sample where there are too many."""
        counts = chunk_counts(self.shape, self.unit)
        limit = STAMPED_REMOTE if self.folder.remote else STAMPED_LOCAL
        if math.prod(counts) <= limit:
            keys = [self.key(index) for index in np.ndindex(counts)]
        else:
            draw = random.Random(0).random
            keys = [self.key(tuple(int(draw() * n) for n in counts)) for _ in range(limit // 2)]
            if not self.folder.remote:
                # zarr replaces a chunk by renaming, which changes the time of its folder.
                keys += sorted({os.path.dirname(key) for key in keys})

        def stamp(key: str) -> Any:
            try:
                return (self.folder / key).stamp
            except (FileNotFoundError, NotADirectoryError):
                return None

        return list(in_order(stamp, keys, self.folder.threads(0)))


def library_array(
    folder: Location, document: dict[str, Any], places: Callable[[str], list[Location]] | None = None
) -> Any:
    """The array as zarr-python opens it."""
    import zarr

    from anisotile.formats.chunks.store import ChunkStore

    steps = [document.get("compressor") or {}, *(document.get("filters") or ())]
    if any(step.get("id") == "pickle" for step in steps):
        raise InputError(f"{folder} is stored with pickle, which can run code. Save it again without pickle.")
    if any(str(step.get("id")).startswith("imagecodecs") for step in steps):
        from imagecodecs.numcodecs import register_codecs

        register_codecs(verbose=False)
    store = ChunkStore(document, places or (lambda key: [folder / key]))
    return zarr.open_array(store, mode="r", zarr_format=document["zarr_format"])


def _slicer(data: Bytes) -> Fetch:
    return lambda start, stop: memoryview(data)[start:stop]


@contextlib.contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except (Damage, RuntimeError, ValueError, TypeError) as error:
        raise Damage(f"chunk {key} cannot be read, since {error}") from error


def _fill_value(value: Any, dtype: np.dtype[Any]) -> Any:
    if isinstance(value, str) and value.startswith("0x"):
        return np.frombuffer(bytes.fromhex(value[2:]), dtype.newbyteorder(">"))[0]
    return dtype.type(float(value) if isinstance(value, str) else value or 0)
