"""Reading OME-XML."""

import math
from functools import lru_cache
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from anisotile.images.metadata import ChannelDisplay, Metadata, convert, positive, unit_name

#: Elements, and attributes of channels and planes, that only OME-XML can hold.
DESCRIPTIVE = ("Instrument", "Experimenter", "ROI", "AnnotationRef")
ACQUISITION = ("DeltaT", "ExposureTime", "EmissionWavelength", "ExcitationWavelength")


def _pixels_of(image: Element) -> Element:
    return image.findall("{*}Pixels")[0]


@lru_cache(1)
def _parsed(xml: str) -> tuple[Element, list[Element], list[int], bool]:
    """The root, its images, the numbers of those with pixels, and whether it is descriptive. Every series asks."""
    root = ElementTree.fromstring(xml)
    images = root.findall("{*}Image")
    stored = [i for i, image in enumerate(images) if image.find("{*}Pixels/{*}TiffData") is not None]
    return root, images, stored, any(root.find(f".//{{*}}{tag}") is not None for tag in DESCRIPTIVE)


def read_metadata(xml: str, series: int, meta: Metadata) -> None:
    root, images, stored, described = _parsed(xml)
    number = stored[series]
    pixels = _pixels_of(images[number])
    meta.native["ome"] = xml, number
    if described or any(key in element.attrib for element in pixels for key in ACQUISITION):
        meta.extras["ome"] = "OME acquisition details and annotations"
    meta.title = images[number].get("Name")
    meta.magnification = _magnification(root, images[number])
    meta.bits = int(positive(pixels.get("SignificantBits")) or 0) or None
    sizes = {a: (pixels.get(f"PhysicalSize{a}"), unit_name(pixels.get(f"PhysicalSize{a}Unit", "µm"))) for a in "ZYX"}
    if any(positive(size) for size, _ in sizes.values()):
        meta.set_lengths(sizes)
    meta.time_step = positive(pixels.get("TimeIncrement"))
    meta.time_unit = unit_name(pixels.get("TimeIncrementUnit", "s"))
    for plane in pixels.findall("{*}Plane")[:1]:
        for a in "ZYX":
            position, unit = float(plane.get(f"Position{a}", "nan")), unit_name(plane.get(f"Position{a}Unit"))
            # With no pixel size, positions count pixels.
            if math.isfinite(position) and (meta.unit or not unit):
                meta.origin[a] = convert(position, unit, meta.unit)
    channels = []
    for channel in pixels.findall("{*}Channel"):
        colour = channel.get("Color", "")
        colour = f"{int(colour) % 2**32 >> 8:06X}" if colour.lstrip("-").isdecimal() else ""
        samples = int(channel.get("SamplesPerPixel", 1))
        channels += [ChannelDisplay(channel.get("Name"), colour or None if samples == 1 else None)] * samples
    meta.channels = tuple(channels)


def _magnification(root: Element, image: Element) -> float | None:
    """That of the image's objective, or of the only one."""
    objectives = root.findall("{*}Instrument/{*}Objective")
    if (used := image.find("{*}ObjectiveSettings")) is not None:
        objectives = [one for one in objectives if one.get("ID") == used.get("ID")]
    return positive(objectives[0].get("NominalMagnification")) if len(objectives) == 1 else None
