"""A stored tile, and its line in the journal's log."""

import base64
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from anisotile.images.base import Region
from anisotile.state.linelog import LineLog


class Reading(NamedTuple):
    """The checksum of all that was read of the input and the maps in order to compute an area."""

    area: Region
    checksum: int


class StoredTile(NamedTuple):
    region: Region
    #: For each of its chunks, in C order: the `joined` checksum of the files that hold it.
    checksums: tuple[int, ...]
    reading: Reading | None
    #: What `Phase.sums` gave, as little-endian words.
    sums: bytes


class ChunkLog:
    """Stored tiles, each with the number of its phase."""

    def __init__(self, lines: LineLog) -> None:
        self.lines = lines

    def append(self, phase: int, tiles: list[StoredTile]) -> None:
        self.lines.append([phase, *_encoded(tile)] for tile in tiles)

    def __iter__(self) -> Iterator[tuple[int, StoredTile]]:
        return map(_decoded, self.lines)

    def keep(self, wanted: Callable[[int, StoredTile], bool]) -> None:
        self.lines.keep(lambda entry: wanted(*_decoded(entry)))


def _encoded(tile: StoredTile) -> list[Any]:
    reading = tile.reading and (bounds_of(tile.reading.area), tile.reading.checksum)
    return [bounds_of(tile.region), tile.checksums, reading, base64.b64encode(tile.sums).decode()]


def _decoded(entry: list[Any]) -> tuple[int, StoredTile]:
    phase, bounds, checksums, read, sums = entry
    reading = read and Reading(region_at(read[0]), read[1])
    return phase, StoredTile(region_at(bounds), tuple(checksums), reading, base64.b64decode(sums))


def bounds_of(region: Region) -> tuple[int, ...]:
    return tuple(int(bound) for part in region for bound in (part.start, part.stop))


def region_at(bounds: Sequence[int]) -> Region:
    return tuple(map(slice, bounds[::2], bounds[1::2]))
