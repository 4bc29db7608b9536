"""Imaris's IMS, from version 5.5 on, which is HDF5."""

import re
from datetime import datetime
from typing import Any

from anisotile.formats.base.diagnosis import parsing_with
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format
from anisotile.formats.microscopy import vendor
from anisotile.formats.microscopy.pieces import number, window
from anisotile.formats.microscopy.volumes import Address, Hdf5Files, VolumeReader, hdf5_root_has, is_hdf5, text
from anisotile.images.grid import Index
from anisotile.images.metadata import ChannelDisplay, unit_name
from anisotile.storage.location import Damage, Location


class ImsReader(VolumeReader):
    @parsing_with("h5py")
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.files = self.once("hdf5", lambda: Hdf5Files(self.name))
        self.root = self.files[self.file]
        # Further images are in DataSet1, DataSet2 and so on.
        endings = sorted(_numbered(self.root, "DataSet"), key=lambda ending: int(ending or 0))
        if not endings:
            raise Damage("it has no DataSet group")
        titles = [self._notes("Image", ending).get("Name", "") for ending in endings]
        titles = ["" if title == "(name not specified)" else title for title in titles]
        self.ending = endings[self.choose_series(titles)]
        level = f"DataSet{self.ending}/ResolutionLevel 0"
        volumes: dict[Index, Address] = {}
        for t in _numbered(self.root[level], "TimePoint "):
            for c in _numbered(self.root[f"{level}/TimePoint {t}"], "Channel "):
                if address := self.files.find(self.file, f"{level}/TimePoint {t}/Channel {c}/Data"):
                    volumes[int(t), int(c)] = address
        if not volumes:
            raise Damage("it holds no volumes")
        image = self._notes("Image")
        file, path = volumes[min(volumes)]
        group = self.files[file][path].parent
        # Volumes are padded to whole chunks.
        shape = [int(number(text(group.attrs.get(f"ImageSize{a}"))) or number(image.get(a)) or 0) for a in "ZYX"]
        if min(shape) < 1:
            raise Damage("it does not give the size of its image")
        times, channels = (max(indices) + 1 for indices in zip(*volumes, strict=True))
        self.arrange_volumes(volumes, (times, channels), shape)
        self._read_metadata(image)

    def _notes(self, name: str, ending: str | None = None) -> dict[str, str]:
        group = self.root.get(f"DataSetInfo{self.ending if ending is None else ending}/{name}")
        return {} if group is None else {key: text(value) for key, value in group.attrs.items()}

    def _read_metadata(self, image: dict[str, str]) -> None:
        steps, origin = {}, {}
        for i, (letter, length) in enumerate(zip("XYZ", reversed(self.shape), strict=True)):
            # The extent is from edge to edge.
            low, high = (number(image.get(f"Ext{end}{i}")) for end in ("Min", "Max"))
            if low is not None and high is not None:
                steps[letter] = float(f"{(high - low) / length:.12g}")
                origin[letter] = round(low + steps[letter] / 2, 9)
        self.calibrate(steps, origin, self._time_step(), unit_name(image.get("Unit") or "um"))
        channels = [self._notes(f"Channel {c}") for c in range(self.outer_shape[1])]
        self.set_channels(list(map(_display, channels)), [one.get("LSMEmissionWavelength") for one in channels])
        self.meta.has_pyramid = f"DataSet{self.ending}/ResolutionLevel 1" in self.root
        self.meta.extras["instrument"] = "vendor-specific metadata"
        if any(name.startswith("Scene") for name in self.root):
            self.meta.extras["imaris"] = "Imaris scene"

    def _time_step(self) -> float | None:
        count, times = self.outer_shape[0], self._notes("TimeInfo")
        try:
            first, last = (datetime.fromisoformat(times[f"TimePoint{t}"]) for t in (1, count))
            return (last - first).total_seconds() / (count - 1)
        except (KeyError, ValueError, TypeError, ZeroDivisionError):
            return None


def _numbered(group: Any, prefix: str) -> list[str]:
    """The numbers that follow the prefix in the names of a group's members."""
    return [found[1] for name in group if (found := re.fullmatch(rf"{prefix}([0-9]*)", text(name)))]


def _display(notes: dict[str, str]) -> ChannelDisplay:
    name = notes.get("Name", "")
    parts = [part for word in notes.get("Color", "").split() if (part := number(word)) is not None and 0 <= part <= 1]
    colour = bytes(round(255 * part) for part in parts).hex().upper() if len(parts) == 3 else None
    low, _, high = notes.get("ColorRange", "").partition(" ")
    return ChannelDisplay(name if name not in ("", "(name not specified)") else None, colour, window(low, high))


def _guess_can_open(file: Location) -> bool:
    # The names of the first groups are nearly always at the start, which saves opening the file.
    return is_hdf5(file) and (
        b"ImarisDataSet" in file.head or hdf5_root_has(file, lambda root: "DataSet/ResolutionLevel 0" in root)
    )


def _open(request: Request) -> ImsReader:
    """Before version 5.5, an IMS file was not HDF5."""
    return ImsReader(request) if is_hdf5(request.file) else vendor.refuse(request)


FORMAT = Format(_open, _guess_can_open, other_suffixes=(".ims",), trusts_suffix=True)
