"""An opened file as an `Image`, which can be sent to a worker."""

import hashlib
import json
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.reader import Reader, Request
from anisotile.images.base import Image, ImageInfo, Region, either
from anisotile.images.grid import empty_targets, sample_windows
from anisotile.images.meaning.windows import channel_region
from anisotile.images.metadata import Metadata
from anisotile.images.series import SeriesList
from anisotile.storage.changes import FileState, file_states
from anisotile.storage.location import Location

#: An image of whole-plane chunks is kept in memory up to this size, so that each tile need not decode them.
KEEP_BYTES = 32 * 2**20


class ReaderSource:
    """Opens a reader on first use. A process that is sent it many times opens the file once."""

    _received: ClassVar[OrderedDict[str, "ReaderSource"]] = OrderedDict()
    _receiving = threading.Lock()

    def __init__(self, request: Request, opener: Callable[[Request], Reader], token: str) -> None:
        self.request, self.opener, self.token = request, opener, token
        self._lock = threading.RLock()
        self._reader: Reader | None = None
        self._kept: NDArray[Any] | None = None
        self.opened: Sequence[FileState] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return ReaderSource._receive, (self.request, self.opener, self.token)

    @staticmethod
    def _receive(request: Request, opener: Callable[[Request], Reader], token: str) -> "ReaderSource":
        received = ReaderSource._received
        with ReaderSource._receiving:
            source = received.setdefault(token, ReaderSource(request, opener, token))
            received.move_to_end(token)
            if len(received) > 4:
                received.popitem(last=False)
        return source

    @property
    def reader(self) -> Reader:
        with self._lock, reading(self.request.name):
            if self._reader is None:
                self._reader = self.opener(self.request)
            return self._reader

    def reopen(self) -> None:
        file = self.request.file
        with self._lock:
            self.request = replace(self.request, file=Location(file.path, file.settings), shared=None)
            # With a new token, workers open it again too.
            self.token, self._reader, self._kept = uuid.uuid4().hex, None, None

    def read(self, regions: Sequence[Region]) -> list[NDArray[Any]]:
        info = self.reader.info
        whole_planes = all(info.chunks[axis] == info.shape[axis] for axis in info.spatial_axes[-2:])
        # In verifying, one damaged plane must not make the others unreadable.
        small = whole_planes and info.nbytes <= KEEP_BYTES and self.request.level is None
        if info.chunks != info.shape and not small:
            return self._decode(regions)
        with self._lock:
            if self._kept is None:
                self._kept = self._decode([info.whole])[0]
                self._kept.flags.writeable = False
        return [self._kept[region] for region in regions]

    def _decode(self, regions: Sequence[Region]) -> list[NDArray[Any]]:
        targets = empty_targets(regions, self.reader.info.dtype)
        with reading(self.request.name):
            self.reader.fill([target for target in targets if target[0].size])
        return [result for result, _ in targets]


class FileImage(Image):
    """An opened file, folder or URL, with the user's settings applied to its description."""

    def __init__(self, source: ReaderSource, info: ImageInfo, meta: Metadata | None) -> None:
        self._source = source
        self.info = info
        #: For the writer. It can be large, so it does not travel with the image.
        self.meta = meta

    def __reduce__(self) -> tuple[Any, ...]:
        return FileImage, (self._source, self.info, None), {"run_mask": self.run_mask, "calibration": self.calibration}

    def read(self, region: Region) -> NDArray[Any]:
        return self._source.read([region])[0]

    def read_many(self, regions: Sequence[Region]) -> list[NDArray[Any]]:
        return self._source.read(regions)

    @property
    def reader(self) -> Reader:
        return self._source.reader

    @property
    def series(self) -> SeriesList:
        """The images of its file. A stack is one image."""
        return self._source.reader.series or SeriesList(self.info.name, [None])

    @property
    def container_record(self) -> dict[str, Any] | None:
        """The record of the run that wrote its file, if that holds several images."""
        return self._source.reader.container_record

    @property
    def holds_record(self) -> bool:
        """Whether its format keeps a run record inside the file, and not beside it."""
        return self._source.reader.holds_record

    @property
    def levels(self) -> int:
        return self._source.reader.levels

    @property
    def has_stored_mask(self) -> bool:
        """Whether there is a mask apart from any alpha channel."""
        return self._source.reader.info.has_mask

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        if not self.info.has_mask:
            return None
        with reading(self.info.name):
            mask = self._source.reader.read_mask(region)
        if self.info.alpha is not None:
            mask = either(mask, self.read(channel_region(self.info, region, self.info.alpha)) == 0)
        return either(mask, super().read_mask(region))

    def stored_regions(self) -> list[Region] | None:
        with reading(self.info.name):
            return self._source.reader.stored_regions()

    def array_beside(self, path: str) -> Image:
        with reading(self.info.name):
            return self._source.reader.array_beside(path)

    def libraries(self) -> tuple[str, ...]:
        return self._source.reader.libraries

    def parts(self) -> list[str]:
        return self._source.reader.parts()

    def opened_states(self) -> Sequence[FileState]:
        return self._source.opened

    def file_states(self, region: Region) -> Iterator[FileState]:
        source, settings = self._source, self._source.request.file.settings
        with reading(self.info.name):
            files = [Location(state.path, settings) for state in source.opened]
            yield from file_states(files, any(file.remote for file in files))
            yield from source.reader.chunk_states(region)

    def reopen(self) -> None:
        self._source.reopen()

    def fingerprint(self, pixels: bool = True) -> str:
        reader = self._source.reader
        own = reader.info
        with reading(own.name):
            facts = [own.shape, own.axes, own.dtype.name, reader.stamps() + [file.stamp for file in reader.sidecars]]
        digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
        for window in self.read_many(sample_windows(own.shape, own.axes, 4, 32)) if pixels else ():
            digest.update(window.astype(own.dtype.newbyteorder("<")).tobytes())
        return digest.hexdigest()[:32]
