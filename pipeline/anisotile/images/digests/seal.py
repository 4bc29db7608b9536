"""The checksum of a lossy output's bytes, which a TIFF holds among those very bytes."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from anisotile.storage.local import open_file
from anisotile.storage.location import Location, writing

#: Stands where the checksum will be while it is computed. Stored records depend on it.
BLANK = "anisotile" + "0" * 55
_PART_BYTES = 2**23


def file_checksum(file: Location, inside: str = BLANK) -> str:
    """The SHA-256 of a file, in which the text `inside` counts as `BLANK`."""
    digest = hashlib.sha256()
    for _, part in _parts(file, inside.encode()):
        digest.update(part.replace(inside.encode(), BLANK.encode()))
    return digest.hexdigest()


def seal(path: str, sidecars: Sequence[str] = ()) -> None:
    """Put a local file's checksum wherever it, or a file beside it with one of these suffixes, has `BLANK`."""
    digest, places, blank = hashlib.sha256(), [], BLANK.encode()
    for start, part in _parts(Location(path), blank):
        digest.update(part)
        found = -1
        while (found := part.find(blank, found + 1)) >= 0:
            places.append(start + found)
    checksum = digest.hexdigest().encode()
    with writing(path), open_file(path, "r+b") as stream:
        for place in places:
            stream.seek(place)
            stream.write(checksum)
        for suffix in sidecars:
            Path(path + suffix).write_bytes(Path(path + suffix).read_bytes().replace(blank, checksum))


def _parts(file: Location, text: bytes) -> Iterator[tuple[int, bytes]]:
    """The file in parts, each with its position. No cut runs through the text."""
    start, size = 0, file.size
    while start < size:
        part = bytes(file.read(start, min(start + _PART_BYTES + len(text) - 1, size)))
        straddling = part.find(text, max(_PART_BYTES - len(text) + 1, 0))
        part = part[: _PART_BYTES if straddling < 0 else straddling + len(text)]
        yield start, part
        start += len(part)
