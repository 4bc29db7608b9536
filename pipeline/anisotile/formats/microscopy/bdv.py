"""BigDataViewer's XML with HDF5. Setups that differ only in their channel are the channels of one image."""

import contextlib
import os
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from anisotile.errors import InputError, Notice
from anisotile.formats.base.diagnosis import Unsupported, parsing_with
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format, starts_with
from anisotile.formats.microscopy.pieces import number
from anisotile.formats.microscopy.volumes import Address, Hdf5Files, VolumeReader, beside, hdf5_root_has, is_hdf5, text
from anisotile.images.grid import Index
from anisotile.images.metadata import ChannelDisplay, unit_name
from anisotile.storage.location import Damage, Location

LOADER = "SequenceDescription/ImageLoader"
#: It looks at the first element, after any declaration and comments.
_is_bdv_xml = starts_with(rb"(\xef\xbb\xbf)?(?>\s*(<\?.*?\?>|<!--.*?-->))*\s*<SpimData\b")


@dataclass(frozen=True)
class Setup:
    """One channel, tile, angle and illumination, through all time points."""

    id: int
    name: str = ""
    #: Its size and voxel size, as the XML has them.
    size: str = ""
    voxel: str = ""
    unit: str = ""
    #: The name of its value for each attribute.
    attributes: dict[str, str] = field(default_factory=dict)

    @property
    def view(self) -> dict[str, str]:
        return {key: value for key, value in self.attributes.items() if key in ("tile", "angle", "illumination")}


def _parsed(file: Location) -> Element:
    try:
        return ElementTree.fromstring(file.read())
    except ElementTree.ParseError as error:
        raise Damage(f"the XML of {file.name} does not parse ({error})") from None


def _named_files(xml: Location, root: Element) -> list[Location]:
    """The HDF5 file, then its partitions."""
    base = (root.findtext("BasePath") or ".").strip()
    found = root.findall(f"{LOADER}/hdf5") + root.findall(f"{LOADER}[hdf5]/partition/path")
    paths = [(one.get("type") == "relative", (one.text or "").strip()) for one in found]
    return [beside(xml, f"{base}/{path}" if relative else path) for relative, path in paths]


def _data_files(xml: Location) -> list[Location]:
    """The files that a BigDataViewer XML names; none if it is damaged."""
    with contextlib.suppress(Damage, OSError, ValueError, LookupError):
        return _named_files(xml, _parsed(xml))
    return []


def _xml_of(data: Location) -> Location | None:
    """The XML beside an HDF5 file that names it, by preference the one with the same name."""
    own = os.path.splitext(data.name)[0] + ".xml"
    others = [] if data.remote else sorted(name for name in data.parent.names() if name.lower().endswith(".xml"))
    for name in (own, *others):
        xml = data.parent / name
        with contextlib.suppress(OSError, InputError):
            if not _is_bdv_xml(xml):
                continue
            # Damage to its own XML must not pass for a file without calibration.
            if (_named_files(xml, _parsed(xml)) if name == own else _data_files(xml))[:1] == [data]:
                return xml
    return None


def _setups(root: Element) -> list[Setup]:
    names = {
        (kind.get("name"), value.findtext("id")): value.findtext("name")
        for kind in root.iterfind("SequenceDescription/ViewSetups/Attributes")
        for value in kind
    }
    setups = []
    for one in root.iterfind("SequenceDescription//ViewSetup"):
        attributes = {a.tag: names.get((a.tag, a.text)) or (a.text or "").strip() for a in one.iterfind("attributes/*")}
        words = [" ".join((one.findtext(key) or "").split()) for key in ("name", "size", "voxelSize/size", "*/unit")]
        setups.append(Setup(int(one.findtext("id", "")), words[0], words[1], words[2], words[3], attributes))
    return sorted(setups, key=lambda setup: setup.id)


def _images(setups: list[Setup]) -> list[list[Setup]]:
    """The setups of each image. One that does not say which channel it is stands alone."""
    images: list[list[Setup]] = []
    latest: dict[tuple[object, ...], list[Setup]] = {}
    for setup in setups:
        key = (setup.size, setup.voxel, *sorted(setup.view.items()))
        channel, image = setup.attributes.get("channel"), latest.get(key)
        if image is None or channel is None or any(one.attributes.get("channel") in (channel, None) for one in image):
            latest[key] = image = []
            images.append(image)
        image.append(setup)
    return images


def _names(images: list[list[Setup]]) -> list[str]:
    varying = [key for key in images[0][0].view if len({image[0].view.get(key) for image in images}) > 1]
    if varying or len(images) == 1:
        return ["_".join(f"{key}{image[0].view.get(key, '')}" for key in varying) for image in images]
    return [image[0].name or f"setup{image[0].id}" for image in images]


def _listed_times(root: Element, stored: list[int]) -> list[int]:
    """The time points that the XML lists. A pattern is like `0-8:2,11`."""
    listed = root.find("SequenceDescription/Timepoints")
    if listed is None:
        return stored
    pattern = listed.findtext("integerpattern") or ""
    if listed.get("type") == "range":
        pattern = f"{listed.findtext('first')}-{listed.findtext('last')}"
    found = re.findall(r"(\d+)(?:-(\d+))?(?::(\d+))?", "".join(pattern.split()))
    spans = [range(int(first), int(last or first) + 1, int(step or 1)) for first, last, step in found]
    # Time points after the last one that is stored were never acquired.
    return sorted({t for span in spans for t in range(span.start, min(span.stop, stored[-1] + 1), span.step)}) or stored


class BdvProject:
    def __init__(self, file: Location, name: str) -> None:
        is_xml = _is_bdv_xml(file)
        self.xml = file if is_xml else _xml_of(file)
        self.root = _parsed(self.xml) if self.xml else Element("SpimData")
        self.data = file
        if is_xml:
            if not (named := _named_files(file, self.root)):
                kinds = [loader.get("format", "unknown") for loader in self.root.iterfind(LOADER)]
                raise Unsupported(f"BigDataViewer's storage {kinds[0]}") if kinds else Damage("it names no HDF5 file")
            self.data = named[0]
        self.files = Hdf5Files(name)
        try:
            members = list(map(text, self.files[self.data]))
        except FileNotFoundError:
            raise InputError(f"{name} keeps its pixels in {self.data}, which does not exist. Put it there.") from None
        times, ids = (sorted(int(m[1:]) for m in members if re.fullmatch(f"{kind}[0-9]+", m)) for kind in "ts")
        self.images = _images(_setups(self.root) or [Setup(i) for i in ids])
        if not times or not self.images:
            raise Damage(f"{self.data.name} holds no volumes")
        self.times = _listed_times(self.root, times)
        self.names = _names(self.images)
        self.details = [" × ".join(reversed(image[0].size.split())) for image in self.images]


class BdvReader(VolumeReader):
    @parsing_with("h5py")
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.document = document = self.once("bdv", lambda: BdvProject(self.file, self.name))
        self.files = document.files
        setups = document.images[self.choose_series(document.names, details=document.details)]
        volumes: dict[Index, Address] = {
            (t, c): address
            for t, time in enumerate(document.times)
            for c, setup in enumerate(setups)
            if (address := self.files.find(document.data, f"t{time:05}/s{setup.id:02}/0/cells"))
        }
        notes = self.files[document.data].get(f"s{setups[0].id:02}")
        # Java has no unsigned types. Only files that can hold other types name the type.
        unsigned = notes is None or text(notes.attrs.get("dataType")) in ("", "uint16")
        self.arrange_volumes(volumes, (len(document.times), len(setups)), unsigned=unsigned)
        self.meta.has_pyramid = notes is not None and len(notes.get("resolutions", ())) > 1
        if document.xml is None:
            self.notices.append(
                Notice(
                    "no-bdv-xml",
                    f"No BigDataViewer XML names {self.name}, so its pixel size and channels are not known.",
                )
            )
            return
        steps = dict(zip("XYZ", map(number, setups[0].voxel.split()), strict=False))
        self.calibrate(steps, self._origin(setups[0], steps), unit=unit_name(setups[0].unit))
        self.set_channels([ChannelDisplay(_channel_name(setup) or None) for setup in setups])

    def _origin(self, setup: Setup, steps: dict[str, float | None]) -> dict[str, float]:
        """Where the registration puts the first voxel, if all that it does is to shift and scale."""
        found = self.document.root.findall(f"ViewRegistrations/ViewRegistration[@setup='{setup.id}']")
        matrices = [_affine(registration) for registration in found]
        if not matrices:
            return {}
        linear, shift = matrices[0][:3, :3], matrices[0][:3, 3]
        plain = np.array_equal(linear, np.diag(np.diag(linear))) and (np.diag(linear) > 0).all()
        if not plain or not all(np.array_equal(matrix, matrices[0]) for matrix in matrices):
            self.meta.extras["bdv"] = "view registrations"
        if not plain:
            return {}
        return {a: float(shift[i] / linear[i, i]) * step for i, a in enumerate("XYZ") if (step := steps.get(a))}

    def sources(self) -> list[Location]:
        own = [self.document.data, *filter(None, [self.document.xml])]
        return list(dict.fromkeys(own + super().sources()))


def _channel_name(setup: Setup) -> str:
    """BigStitcher numbers its setups and names their channels. Other programs do the reverse."""
    channel = setup.attributes.get("channel", "")
    return setup.name if channel.isdecimal() and len(channel) < 3 and not setup.name.isdecimal() else channel


def _affine(registration: Element) -> np.ndarray:
    matrix = np.eye(4)
    for transform in registration.iterfind(".//affine"):
        values = [number(word) or 0.0 for word in (transform.text or "").split()]
        if len(values) == 12:
            matrix = matrix @ np.reshape([*values, 0, 0, 0, 1], (4, 4))
    return matrix


def _guess_can_open(file: Location) -> bool:
    def has_setups(root: Any) -> bool:
        return any(re.fullmatch(r"s\d\d+", str(name)) and f"{name}/resolutions" in root for name in root)

    if not is_hdf5(file):
        return _is_bdv_xml(file)
    return (b"resolutions\0" in file.head and b"subdivisions" in file.head) or hdf5_root_has(file, has_setups)


def _companions(file: Location, listed: Collection[Location]) -> list[Location]:
    return _data_files(file) if _is_bdv_xml(file) else []


FORMAT = Format(BdvReader, _guess_can_open, companions=_companions)
