"""What a format tells the registry: how its files are recognised, opened and written."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from anisotile.formats.assembly.containers import Container
from anisotile.formats.assembly.writer import FileWriter
from anisotile.formats.base.reader import Reader, Request
from anisotile.storage.location import Location


@dataclass(frozen=True, eq=False)
class Format:
    """One file format. Each format's module or package defines one, and `registry` lists them."""

    open: Callable[[Request], Reader]
    #: Whether a file is in this format, judged by its content. The file may still be damaged.
    guess_can_open: Callable[[Location], bool] = lambda file: False
    #: The same for a folder.
    guess_can_open_folder: Callable[[Location], bool] = lambda folder: False
    #: By suffix, what makes a writer from the path, the source image, the region and the options.
    writers: Mapping[str, Callable[..., FileWriter]] = field(default_factory=dict)
    #: By suffix, the container that writes several images.
    containers: Mapping[str, type[Container]] = field(default_factory=dict)
    #: The suffixes that are read but not written.
    other_suffixes: tuple[str, ...] = ()
    #: Whether its images are folders, so that a folder with its suffix is never a batch.
    is_folder: bool = False
    #: Whether a file with its suffix is opened as this format even if no probe, or only GDAL's, accepts it.
    trusts_suffix: bool = False
    #: Whether the reader needs only the file's bytes, and so can read the content of a gzip file.
    reads_gzip: bool = False
    #: Where GDAL's sidecar files are looked for.
    sidecars: Literal["nowhere", "on disk", "anywhere"] = "on disk"
    #: Given a file and the listing that it is in, the files that are only parts of another image there.
    companions: Callable[[Location, Collection[Location]], Iterable[Location]] = lambda file, listed: ()

    @property
    def suffixes(self) -> tuple[str, ...]:
        return (*self.writers, *self.other_suffixes)


def starts_with(signature: bytes) -> Callable[[Location], bool]:
    """A probe that matches a regular expression against a file's first bytes."""
    return lambda file: bool(re.match(signature, file.head, re.DOTALL))
