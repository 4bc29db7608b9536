"""Tasks that only read: they tell a resumed run whether its stored chunks, and their input, are as they were."""

from dataclasses import dataclass

from anisotile.errors import InputError
from anisotile.execute.tasks import Phase, StoredTile, TaskContext, input_checksum
from anisotile.formats.base.writer import StoredLevel
from anisotile.images.base import Region
from anisotile.storage.checksums import joined, stored_checksum

#: What stands for the checksum of a chunk that cannot be read, and of one that is only known to decode.
UNREADABLE, DECODES = 0, 1


@dataclass(frozen=True)
class ChunkCheck:
    """Gives the checksum of each chunk's files, which need not be decoded for that."""

    phase: Phase
    threads: int

    def run(self, chunks: list[Region], context: TaskContext) -> list[StoredTile]:
        return [StoredTile(chunk, (self.checksum(chunk),)) for chunk in chunks]

    def checksum(self, chunk: Region) -> int:
        try:
            return joined(map(stored_checksum, self.phase.target.files(chunk)))
        except OSError:
            return UNREADABLE


class DecodingCheck(ChunkCheck):
    """For the chunks of a journal of format 1, which has no checksums."""

    def checksum(self, chunk: Region) -> int:
        target = self.phase.target
        if not isinstance(target.level, StoredLevel):
            return UNREADABLE
        try:
            target.read(chunk)
            target.read_mask(chunk)
        except InputError:
            return UNREADABLE
        return DECODES


@dataclass(frozen=True)
class InputCheck:
    """Gives the checksum of what the phase would now read of the input and the maps, for each area."""

    phase: Phase
    threads: int
    #: The most values to read at once. The areas may be from a run with more memory.
    values: int

    def run(self, areas: list[Region], context: TaskContext) -> list[StoredTile]:
        return [StoredTile(area, (input_checksum(self.phase.inputs(area), self.values),)) for area in areas]
