"""Sees all that a run reads and all that it writes, and refuses it if any two overlap."""

import os
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatch, fnmatchcase
from pathlib import PurePath

from anisotile.errors import ConfigError, InputError
from anisotile.images.base import Image
from anisotile.redaction import public_name
from anisotile.runs.items import Output
from anisotile.state.workdir import SUFFIX
from anisotile.storage.location import Location
from anisotile.storage.names import Identities, check_members, check_place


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
    identities = Identities()

    def lineage(place: Location) -> list[Hashable]:
        """Its own identity first, and then those of the folders round it."""
        if place.remote:
            parts = str(place).split("/")
            return ["/".join(parts[:length]) for length in range(len(parts), 2, -1)]
        paths = map(PurePath, dict.fromkeys((place.path, os.path.realpath(place.path))))
        return [identities.of_file(folder) for path in paths for folder in (path, *path.parents)]

    sources: dict[Hashable, str] = {}
    holders: dict[Hashable, str] = {}
    for path, role in read.roles.items():
        own, *folders = lineage(source := Location.resolved(path))
        sources[own] = name = f"the {role} {source}"
        holders |= dict.fromkeys(folders, name)
    if work_dir is not None:
        check_place(work_dir)
    work = [] if work_dir is None else lineage(Location.resolved(work_dir))
    if found := next(filter(None, map(sources.get, work)), None):
        raise ConfigError(f"execution.work_dir lies inside {found}. Choose another folder.")
    patterns = {Location.resolved(pattern): role for pattern, role in read.patterns.items()}
    makers: dict[Hashable, Output] = {}
    for output in outputs:
        place = Location.resolved(output.path)
        for target in (place + suffix for suffix in ("", SUFFIX, *output.sidecars)):
            keys = lineage(target)
            if found := next(filter(None, map(sources.get, keys)), None):
                raise _overlap(target, f"is, or lies inside, {found}")
            if found := holders.get(keys[0]):
                raise _overlap(target, f"holds {found}")
        for pattern, role in patterns.items():
            if _matches(place, pattern, identities):
                raise _overlap(place, f"would be a plane of the {role} {pattern}")
        if lineage(place)[0] in work:
            raise ConfigError(f"execution.work_dir lies inside the output {place}. Choose another folder.")
        entry = place if place.remote else identities.of_name(PurePath(place.path))
        if (other := makers.setdefault(entry, output)) is not output:
            alias = "" if other.path == output.path else f", which on this disk is also {public_name(other.path)}"
            raise InputError(
                f"{public_name(other.source)} and {public_name(output.source)} would both be written to "
                f"{public_name(output.path)}{alias}. Rename one, or run them apart with a glob."
            )
        check_members(place, (item.place for item in output.items if item.place))


def _matches(place: Location, pattern: Location, identities: Identities) -> bool:
    if place.remote or pattern.remote:
        return fnmatchcase(place.path, pattern.path) and place.path.count("/") == pattern.path.count("/")
    path, wanted = PurePath(place.path), PurePath(pattern.path)
    while path.name and fnmatch(path.name, wanted.name):
        path, wanted = path.parent, wanted.parent
        # The two may spell their folder differently.
        if identities.of_file(path) == identities.of_file(wanted):
            return True
    return False


def _overlap(target: Location, relation: str) -> InputError:
    return InputError(f"{target} {relation}, which is never written to. Choose another output.")
