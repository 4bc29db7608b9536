"""The interface between an output format and the executor."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Image, ImageInfo, Region
from anisotile.storage.location import Location


class Sink(ABC):
    """Where workers store pixels. `info.chunks` is the unit of writing, and each has one writer."""

    info: ImageInfo
    #: For an array that is published beside the image, such as a level of its labels: its path from the image.
    path = ""

    @abstractmethod
    def write(self, region: Region, pixels: NDArray[Any]) -> dict[Location, int]:
        """Store whole chunks, each atomically, and return the `file_checksum` of each file that was written.

        `pixels` has `info.dtype`, and may be a strided view.
        """

    @abstractmethod
    def files(self, region: Region) -> list[Location]:
        """The files in which `write` stores a region."""


class StoredLevel(Image, Sink):
    """A zarr array whose metadata is held in memory, so that no reader can open it while it is unfinished.

    Where it has shards, those are its `info.chunks`.
    """


class Writer(ABC):
    """One output, in the image's own axis order. Creating it touches no file. It can be pickled.

    The executor fills level 0, fills each further level with what `reduced` gives, copies what `to_encode`
    lists, and calls `finish`. Each of those may be interrupted and repeated. Renaming, replacing and uploading
    are the executor's.
    """

    #: Describes the output: the region's shape, and the type that is written.
    info: ImageInfo
    #: Whether the levels are the output itself (zarr), and not a copy from which one file is assembled.
    direct: bool
    #: Suffixes added to the output's name for further files that `finish` writes, such as ".json".
    sidecars: tuple[str, ...] = ()
    #: Whether the file gives back other pixels than its levels held. It is then checked by its bytes.
    lossy = False
    #: Whether the file has the image's axes in their order, though a reader may take them for others.
    keeps_order = False
    #: What a thread needs to copy a chunk into a sink of `to_encode`, or 0 if there are none.
    encoding_bytes = 0

    @abstractmethod
    def preferred_chunks(self) -> tuple[int, ...]:
        """The unit of writing that suits the format and its viewers."""

    @abstractmethod
    def levels(self, location: str, chunks: tuple[int, ...]) -> list[StoredLevel]:
        """The full-resolution array and its pyramid under this folder or URL, for any positive `chunks`."""

    @abstractmethod
    def reduced(self, levels: list[StoredLevel], number: int, region: Region) -> NDArray[Any]:
        """The pixels of a chunk-aligned region of this level, from the level before it."""

    def to_encode(self, levels: list[StoredLevel]) -> list[tuple[Image, Sink]]:
        """Images that workers copy, each into a sink beside the levels that compresses it for the final file."""
        return []

    @abstractmethod
    def finish(
        self,
        levels: list[StoredLevel],
        target: str,
        record: dict[str, Any],
        workers: int,
        memory: int,
        progress: Callable[[int, int], None],
    ) -> None:
        """Make `target` a complete image, within `memory` bytes.

        A direct writer's target is the levels' location, and it stores the metadata, the root's last.
        Any other streams the levels into the local file `target`, whose name may have any suffix.
        It may delete the levels that its sinks hold.
        """

    def finish_bytes(self) -> int:
        """The least `memory` with which `finish` can work."""
        return 0


def no_place_for_nan(source: ImageInfo, dtype: np.dtype[Any]) -> str:
    """Why an integer output with no nodata value is refused."""
    return (
        f"write.dtype is {dtype}, which cannot hold the NaN or infinite pixels of {source.name}. "
        "Choose a float type, or set image.nodata to the value that should stand for them."
    )
