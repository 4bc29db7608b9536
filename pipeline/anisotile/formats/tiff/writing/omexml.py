"""Writing OME-XML. An OME input's own XML is edited, so that instruments and annotations survive."""

import copy
import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from anisotile.formats.base.tags import xml_bytes
from anisotile.formats.tiff.writing.layout import OME_LETTERS, PageLayout
from anisotile.images.base import ImageInfo
from anisotile.images.metadata import ChannelDisplay, Cut, Metadata, convert, unit_name, unit_symbol

NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
TYPES = {name: name for name in ("uint8", "int8", "uint16", "int16", "uint32", "int32")}
TYPES |= {"float32": "float", "float64": "double"}
#: Elements that refer to images, and so hold only while all of those are there.
_LISTS_IMAGES = ("Plate", "Screen", "Dataset", "Project", "Folder")


class OmeImage(NamedTuple):
    """One image of the file."""

    layout: PageLayout
    meta: Metadata
    #: Its name among several.
    name: str | None = None


def description(images: Sequence[OmeImage]) -> bytes:
    """For images whose pages follow each other in this order."""
    sources = [source_image(one.layout, one.meta) for one in images]
    inheriting = [one.meta for one, source in zip(images, sources, strict=True) if source is not None]
    root, at = _inherited_root(inheriting) if inheriting else (Element("OME", xmlns=NAMESPACE, Creator="anisotile"), 0)
    instruments: list[Element] = []
    elements, page = [], 0
    for number, ((layout, meta, name), source) in enumerate(zip(images, sources, strict=True)):
        if source is None:
            image = _fresh(layout, meta, f"anisotile:{number}" if inheriting else str(number), instruments)
        else:
            image = copy.deepcopy(source)
            _drop(_pixels_of(image), lambda _, tag: tag in ("TiffData", "BinData", "MetadataOnly"))
            if meta.cut:
                _keep_planes(_pixels_of(image), meta.cut, layout.info)
        if name and (source is None or not image.get("Name")):
            image.set("Name", name)
        _describe_storage(_pixels_of(image), layout, page)
        _place(_pixels_of(image), meta, _counts(layout.info, layout.samples))
        elements.append(image)
        page += layout.pages
    root[at:at] = instruments + elements
    if any(meta.has_moved for meta in inheriting):
        # Shapes are drawn in the pixel coordinates of the whole image.
        for parent in root.iter():
            _drop(parent, lambda _, tag: tag in ("ROI", "ROIRef"))
    stale = {e.get("ID") for e in root.iter() if e.get("Namespace") == "openmicroscopy.org/PyramidResolution"}
    for parent in root.iter() if inheriting else ():
        _drop(parent, lambda child, tag: child.get("ID", "") in stale or tag == "HashSHA1")
    return b'<?xml version="1.0" encoding="UTF-8"?>' + xml_bytes(root)


def source_image(layout: PageLayout, meta: Metadata) -> Element | None:
    """The input's element for the image, not to be changed; None if the planes are no longer the same."""
    if "ome" not in meta.native:
        return None
    xml, number = meta.native["ome"]
    image = _parsed(xml)[1][number]
    pixels = _pixels_of(image)
    per_pixel = {int(channel.get("SamplesPerPixel", 1)) for channel in pixels.findall("Channel")} or {layout.samples}
    sizes, cut = _sizes(layout.info), meta.cut
    if cut and cut.length("Q") == 1:
        sizes |= {f"Size{letter}": str(cut.length(letter)) for letter in "ZT"}
    same = all(pixels.get(key) == size for key, size in sizes.items())
    return image if same and per_pixel == {layout.samples} else None


@lru_cache(2)
def _parsed(xml: str) -> tuple[Element, list[Element]]:
    """The root and its images, with tags that name no namespace. Every image of a file asks for the same."""
    root = ElementTree.fromstring(xml)
    namespace = root.tag[1:].partition("}")[0]
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{namespace}}}")
    root.set("xmlns", namespace)
    root.attrib.pop("UUID", None)
    return root, root.findall("Image")


def _inherited_root(metas: Sequence[Metadata]) -> tuple[Element, int]:
    """The input's XML without its images, and the place where they were."""
    xml = metas[0].native["ome"][0]
    source, images = _parsed(xml)
    complete = len({meta.native["ome"][1] for meta in metas}) == len(images)
    root, at = Element(source.tag, source.attrib), 0
    for child in source:
        if child is images[0]:
            at = len(root)
        elif child.tag != "Image" and (complete or child.tag.rpartition("}")[2] not in _LISTS_IMAGES):
            root.append(copy.deepcopy(child))
    return root, at


def _pixels_of(image: Element) -> Element:
    return image.findall("Pixels")[0]


def _drop(parent: Element, unwanted: Callable[[Element, str], bool]) -> None:
    parent[:] = [child for child in parent if not unwanted(child, child.tag.rpartition("}")[2])]


def _keep_planes(pixels: Element, cut: Cut, info: ImageInfo) -> None:
    """Drop the elements of the planes that are cut off, and count the others from 0."""
    for plane in pixels.findall("Plane"):
        plane.attrib |= {f"The{a}": str(int(plane.get(f"The{a}", 0)) - cut.start(a)) for a in "ZT"}
    _drop(
        pixels,
        lambda one, tag: tag == "Plane" and not all(0 <= int(one.attrib[f"The{a}"]) < info.length(a) for a in "ZT"),
    )


def _counts(info: ImageInfo, samples: int) -> dict[str, int]:
    """How many pages there are along each axis. Q counts as T."""
    return {"T": info.length("T") * info.length("Q"), "C": info.channels // samples, "Z": info.length("Z")}


def _sizes(info: ImageInfo) -> dict[str, str]:
    return {f"Size{a}": str(n) for a, n in _counts(info, 1).items()}


def _describe_storage(pixels: Element, layout: PageLayout, first_page: int) -> None:
    info = layout.info
    if pixels.get("Type", TYPES[info.dtype.name]) != TYPES[info.dtype.name]:
        pixels.attrib.pop("SignificantBits", None)
    pixels.attrib |= _sizes(info) | {f"Size{a}": str(info.length(a)) for a in "YX"}
    pixels.attrib |= {"DimensionOrder": f"XY{layout.ome_order[::-1]}", "Type": TYPES[info.dtype.name]}
    pixels.attrib |= {"BigEndian": "false", "Interleaved": str(layout.interleaved).lower()}
    data = [Element("TiffData", IFD=str(first_page), PlaneCount=str(layout.pages))]
    if layout.stored != layout.paged:
        counts = _counts(info, layout.samples)
        order = dict.fromkeys(OME_LETTERS.get(info.axes[axis], info.axes[axis]) for axis in layout.stored)
        data = [
            Element(
                "TiffData",
                {f"First{letter}": str(i) for letter, i in zip(order, index, strict=True)},
                IFD=str(page),
                PlaneCount="1",
            )
            for page, index in enumerate(np.ndindex(*(counts[letter] for letter in order)), first_page)
        ]
    at = len(pixels.findall("Channel"))
    pixels[at:at] = data


def _fresh(layout: PageLayout, meta: Metadata, key: str, instruments: list[Element]) -> Element:
    image = Element("Image", {"ID": f"Image:{key}"} | ({"Name": meta.title} if meta.title else {}))
    samples = layout.samples
    if text := meta.native.get("slide") or meta.native.get("description", b"").decode(errors="replace"):
        SubElement(image, "Description").text = text
    if meta.magnification:
        instruments.append(Element("Instrument", ID=f"Instrument:{key}"))
        SubElement(instruments[-1], "Objective", ID=f"Objective:{key}:0", NominalMagnification=repr(meta.magnification))
        SubElement(image, "InstrumentRef", ID=f"Instrument:{key}")
        SubElement(image, "ObjectiveSettings", ID=f"Objective:{key}:0")
    pixels = SubElement(image, "Pixels", ID=f"Pixels:{key}")
    if layout.info.ceiling:
        pixels.set("SignificantBits", str(layout.info.ceiling.bit_length()))
    if symbol := unit_symbol(meta.unit):
        for letter, size in meta.scale.items():
            pixels.attrib |= {f"PhysicalSize{letter}": repr(size), f"PhysicalSize{letter}Unit": symbol}
    if meta.time_step and (symbol := unit_symbol(meta.time_unit)):
        pixels.attrib |= {"TimeIncrement": repr(meta.time_step), "TimeIncrementUnit": symbol}
    for i in range(layout.info.channels // samples):
        element = SubElement(pixels, "Channel", ID=f"Channel:{key}:{i}", SamplesPerPixel=str(samples))
        own = meta.channels[i * samples : (i + 1) * samples] or (ChannelDisplay(),)
        if own[0].name is not None and all(channel.name == own[0].name for channel in own):
            element.set("Name", own[0].name)
        if own[0].colour and samples == 1:
            element.set("Color", str(int.from_bytes(bytes.fromhex(f"{own[0].colour}FF"), signed=True)))
    return image


def _place(pixels: Element, meta: Metadata, counts: dict[str, int]) -> None:
    """Give the planes their stage positions."""
    planes = pixels.findall("Plane")
    symbol = unit_symbol(meta.unit) or ("reference frame" if meta.scale else "pixel")
    origin = {} if meta.geo or not any(meta.origin.values()) else meta.origin
    step, time_unit = meta.time_step, unit_symbol(meta.time_unit)
    # The input's planes have their own positions and times, or else they need those that the cut has moved.
    letters = [a for a in origin if not planes or (a == "Z" and meta.cut and meta.cut.start("Z"))]
    timed = bool(meta.time_origin and step and time_unit)
    new = not planes and (letters or timed)
    for index in itertools.product(*map(range, counts.values())) if new else ():
        SubElement(pixels, "Plane", {f"The{a}": str(i) for a, i in zip(counts, index, strict=True)})
    depth = meta.scale.get("Z", 1.0 if meta.cut and not meta.unit else 0.0)
    for plane in pixels.findall("Plane") if letters or timed else ():
        for a in (a for a in letters if f"Position{a}" not in plane.attrib):
            position = origin[a] + (int(plane.get("TheZ", 0)) * depth if a == "Z" else 0)
            plane.attrib |= {f"Position{a}": repr(position), f"Position{a}Unit": symbol}
        if timed and step and time_unit and "DeltaT" not in plane.attrib:
            plane.attrib |= {
                "DeltaT": repr(meta.time_origin + int(plane.get("TheT", 0)) * step),
                "DeltaTUnit": time_unit,
            }
    for plane in planes if any(meta.corner) else ():
        for a, start in zip("YX", meta.corner, strict=True):
            if f"Position{a}" not in plane.attrib:
                plane.attrib |= {f"Position{a}": "0", f"Position{a}Unit": symbol}
            unit = plane.get(f"Position{a}Unit")
            if unit_name(unit) and a not in meta.scale:
                continue
            shift = start if unit == "pixel" else convert(start * meta.scale.get(a, 1.0), meta.unit, unit_name(unit))
            plane.set(f"Position{a}", repr(float(plane.attrib[f"Position{a}"]) + shift))
