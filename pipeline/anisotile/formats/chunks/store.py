"""The chunks of an array for zarr-python, fetched as all other files are."""

import asyncio
import json
from collections.abc import Callable
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.storage import MemoryStore

from anisotile.storage.location import Location


class ChunkStore(MemoryStore):
    """Read-only. It holds the array's metadata itself, and `places` gives the files in which a chunk may be."""

    def __init__(self, document: dict[str, Any], places: Callable[[str], list[Location]]) -> None:
        super().__init__(read_only=True)
        self.documents = {
            ".zattrs": b"{}",
            ".zarray" if document["zarr_format"] == 2 else "zarr.json": json.dumps(document).encode(),
        }
        self.places = places

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        data = self.documents.get(key) or await asyncio.to_thread(self._read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    def _read(self, key: str, part: Any) -> bytes | None:
        span: tuple[int, ...] = ()
        if isinstance(part, RangeByteRequest):
            span = part.start, part.end
        elif isinstance(part, OffsetByteRequest):
            span = (part.offset,)
        elif isinstance(part, SuffixByteRequest):
            span = (-part.suffix,)
        for file in self.places(key):
            try:
                return file.read(*span)
            except (FileNotFoundError, NotADirectoryError):
                continue
        return None
