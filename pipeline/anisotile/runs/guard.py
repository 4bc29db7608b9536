"""Sees all that a run reads and all that it writes, and refuses it if any two overlap."""

import fnmatch
import os
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import PurePath

from anisotile.errors import ConfigError, InputError
from anisotile.images.base import Image
from anisotile.redaction import public_name
from anisotile.runs.items import Output
from anisotile.state.workdir import SUFFIX
from anisotile.storage.location import Location


@dataclass
class ReadFiles:
    """The files and folders that a run reads, each with its role, such as "input" or "mask"."""

    roles: dict[str, str] = field(default_factory=dict)
    #: Globs of the planes of one image. An output that matched one would become a plane of its own input.
    patterns: dict[str, str] = field(default_factory=dict)

    def add(self, role: str, image: Image, stacked: bool = False) -> None:
        for path in (image.info.name, *image.parts()):
            self.roles.setdefault(path, role)
        if stacked:
            self.patterns[image.info.name] = role


def check_apart(read: ReadFiles, outputs: Iterable[Output], work_dir: str | None) -> None:
    """The time that it takes grows with the number of files, and not with that of their pairs."""
    identity = cache(_identity)

    def lineage(place: Location) -> list[Hashable]:
        """Its own identity first, and then those of the folders round it."""
        if place.remote:
            parts = str(place).split("/")
            return ["/".join(parts[:length]) for length in range(len(parts), 2, -1)]
        paths = map(PurePath, dict.fromkeys((place.path, os.path.realpath(place.path))))
        return [identity(folder) for path in paths for folder in (path, *path.parents)]

    sources: dict[Hashable, str] = {}
    holders: dict[Hashable, str] = {}
    for path, role in read.roles.items():
        own, *folders = lineage(source := Location.resolved(path))
        sources[own] = name = f"the {role} {source}"
        holders |= dict.fromkeys(folders, name)
    work = [] if work_dir is None else lineage(Location.resolved(work_dir))
    if found := next(filter(None, map(sources.get, work)), None):
        raise ConfigError(f"execution.work_dir lies inside {found}. Choose another folder.")
    patterns = {Location.resolved(pattern).path: role for pattern, role in read.patterns.items()}
    makers: dict[Location, Output] = {}
    for output in outputs:
        place = Location.resolved(output.path)
        for target in (place + suffix for suffix in ("", SUFFIX, *output.sidecars)):
            keys = lineage(target)
            if found := next(filter(None, map(sources.get, keys)), None):
                raise _overlap(target, f"is, or lies inside, {found}")
            if found := holders.get(keys[0]):
                raise _overlap(target, f"holds {found}")
        for pattern, role in patterns.items():
            if fnmatch.fnmatchcase(place.path, pattern) and place.path.count("/") == pattern.count("/"):
                raise _overlap(place, f"would be a plane of the {role} {public_name(pattern)}")
        if lineage(place)[0] in work:
            raise ConfigError(f"execution.work_dir lies inside the output {place}. Choose another folder.")
        if (other := makers.setdefault(place, output)) is not output:
            raise InputError(
                f"{public_name(other.source)} and {public_name(output.source)} would both be written to "
                f"{public_name(output.path)}. Rename one, or run them apart with a glob."
            )


def _identity(path: PurePath) -> Hashable:
    """Not the name, if the file exists: there are hard links, bind mounts and disks that ignore letter case."""
    try:
        status = os.stat(path)
    except OSError:
        return path
    return status.st_dev, status.st_ino


def _overlap(target: Location, relation: str) -> InputError:
    return InputError(f"{target} {relation}, which is never written to. Choose another output.")
