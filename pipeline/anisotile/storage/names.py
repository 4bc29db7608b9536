"""Which names a disk takes, and which it takes for one and the same."""

import os
import re
import tempfile
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable
from contextlib import suppress
from pathlib import Path, PurePath, PureWindowsPath

from anisotile.errors import InputError
from anisotile.storage import paths
from anisotile.storage.location import Location
from anisotile.storage.remote import is_remote

_FORBIDDEN = re.compile(r'[\x00-\x1f<>:"|?*]')
_DEVICE = re.compile(r"(?i)(con|prn|aux|nul|(com|lpt)[1-9¹²³]|con(in|out)\$) *(\.|$)")
_REMEDY = "Write a single file, such as a .nc, and not a zarr."


def is_device(name: str) -> bool:
    """Whether Windows keeps this name for a device, as it does `con` and `con.tif`."""
    return paths.WINDOWS and bool(_DEVICE.match(name))


def check_place(path: str) -> None:
    """Refuse a path at which Windows can never make a file."""
    if not paths.WINDOWS or is_remote(path):
        return
    place = PureWindowsPath(paths.local_path(path))
    if place.drive and not os.path.isdir(f"{place.drive}\\"):
        raise InputError(f"{path} cannot be written: there is no drive {place.drive}. Connect it, or choose another.")
    for name in place.parts[bool(place.anchor) :]:
        if fault := _fault(name):
            raise InputError(f"{path} cannot be written: {fault}. Choose another name.")


def check_members(folder: Location, keys: Iterable[str]) -> None:
    """Refuse unless each of these can have a folder of its own in `folder`."""
    identities, owners = Identities(), dict[Hashable, str]()
    for key in () if folder.remote else keys:
        if fault := next(filter(None, map(_fault, key.split("/"))), None):
            raise InputError(f"{key} cannot be stored: {fault}. {_REMEDY}")
        if (other := owners.setdefault(identities.of_name(PurePath(folder.path, key)), key)) != key:
            raise InputError(f"{other} and {key} cannot both be stored: on this disk they are one name. {_REMEDY}")


def _fault(name: str) -> str | None:
    if paths.WINDOWS and (found := _FORBIDDEN.search(name)):
        return f"Windows allows no {found[0]!r} in a name"
    return f"Windows keeps the name {name} for a device" if is_device(name) else None


class Identities:
    """Gives keys that are equal for paths which lead to one file, whether or not that exists yet."""

    def __init__(self) -> None:
        self._known: dict[PurePath, Hashable] = {}
        #: For each folder, the names that a disk might confuse, and that this one tells apart.
        self._spellings: dict[tuple[Hashable, str], list[str]] = defaultdict(list)

    def of_file(self, path: PurePath) -> Hashable:
        """Not the name, if the file exists: there are hard links and bind mounts."""
        if path not in self._known:
            self._known[path] = _file_number(path) or self.of_name(path)
        return self._known[path]

    def of_name(self, path: PurePath) -> Hashable:
        """Equal for two paths if writing to one replaces what was written to the other."""
        if path == path.parent:
            return path
        folder = self.of_file(path.parent)
        alike = self._spellings[folder, unicodedata.normalize("NFD", path.name.upper().casefold())]
        if path.name not in alike:
            if same := next((name for name in alike if _are_one_name(path.parent, name, path.name)), None):
                return folder, same
            alike.append(path.name)
        return folder, path.name


def _file_number(path: PurePath) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    # Some network and cloud drives give every file the number 0.
    return (status.st_dev, status.st_ino) if status.st_ino else None


def _are_one_name(folder: PurePath, first: str, second: str) -> bool:
    """Found by trial, since every system has disks that ignore letter case, and disks that do not."""
    parent = paths.long_form(paths.nearest_existing(str(folder)))
    # Where nothing can be written, the run says so later.
    with suppress(OSError), tempfile.TemporaryDirectory(None, ".anisotile-", parent, True) as trial:
        Path(trial, first).touch()
        return os.path.lexists(os.path.join(trial, second))
    return False
