"""OME-TIFF files that share one OME-XML, as the positions of an experiment do."""

import os
import re
from typing import Any
from xml.etree import ElementTree

import tifffile

from anisotile.errors import InputError
from anisotile.formats.format import starts_with
from anisotile.storage.location import Location, Stream

is_tiff = starts_with(rb"II[*+]\0|MM\0[*+]")


def own_xml(xml: str, file: Location) -> str | None:
    """The set's OME-XML, with storage only for the images that this file has a part in.

    None if the file's own XML will do. Otherwise every file of a set would open as the set's first image.
    """
    if "BinaryOnly" not in xml and len(set(re.findall(r"""FileName=("[^"]*"|'[^']*')""", xml))) < 2:
        return None
    root = ElementTree.fromstring(xml)
    uuid, name = root.get("UUID"), file.name
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        if (shared := _companion(file, pointer.get("MetadataFile", ""))) is None:
            return None
        root = ElementTree.fromstring(shared)
        # tifffile takes the root's UUID for that of the file in hand.
        root.attrib.pop("UUID", None)
        root.attrib |= {"UUID": uuid} if uuid else {}

    def is_here(data: ElementTree.Element) -> bool:
        link = data.find("{*}UUID")
        if link is None:
            return pointer is None
        return link.text == uuid if uuid else link.get("FileName") == name

    images = root.findall("{*}Image/{*}Pixels")
    others = [pixels for pixels in images if not any(map(is_here, pixels.findall("{*}TiffData")))]
    if len(others) == len(images) or (pointer is None and not others):
        return None
    own = [data for pixels in images if pixels not in others for data in pixels.findall("{*}TiffData")]
    if pointer is not None and file.remote and not all(map(is_here, own)):
        # tifffile finds the other files on disk only, so this one's planes are read as a plain stack.
        return None
    for pixels in others:
        pixels[:] = [child for child in pixels if not child.tag.endswith("TiffData")]
    return ElementTree.tostring(root, encoding="unicode")


def _companion(file: Location, name: str) -> str | bytes | None:
    companion = file.parent / os.path.basename(name)
    try:
        if not is_tiff(companion):
            return companion.read() if b"OME" in companion.head else None
    except (FileNotFoundError, IsADirectoryError, InputError):
        # A bucket that may not be listed answers "forbidden" for a key that is not there.
        return None
    source: Any = Stream(companion) if companion.remote else companion.path
    with tifffile.TiffFile(source) as tiff:
        return tiff.ome_metadata


def unread_files(tiff: Any, file: Location) -> list[Location]:
    """The files of the set that tifffile did not open, and whose planes it therefore left out."""
    links = ElementTree.fromstring(tiff.ome_metadata).iterfind("{*}Image/{*}Pixels/{*}TiffData/{*}UUID")
    names = {link.get("FileName") for link in links if link.text not in tiff._files}
    return [file.parent / name for name in sorted(filter(None, names))]
