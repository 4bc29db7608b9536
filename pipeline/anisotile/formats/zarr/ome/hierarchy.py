"""Writing several images as one OME-Zarr: a plate, a well, or a series in the layout of bioformats2raw."""

from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from anisotile.config.schema import Write
from anisotile.errors import gathered_notices, notice
from anisotile.formats.assembly.containers import Container, FinishedImage, ImageSet, acquisition_of
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.image import FileImage
from anisotile.formats.base.tags import xml_bytes
from anisotile.formats.base.writer import Writer
from anisotile.formats.dataset import notes
from anisotile.formats.zarr.nodes import Node, child_of, find_node
from anisotile.formats.zarr.ome.groups import checked_path, split_attributes, store_group
from anisotile.formats.zarr.ome.writer import NgffWriter
from anisotile.images.base import Region
from anisotile.images.metadata import ChannelDisplay, unit_symbol
from anisotile.storage.location import Damage, Location, writing
from anisotile.storage.threads import in_order

LAYOUT = "bioformats2raw.layout"
XML = "METADATA.ome.xml"


class NgffContainer(Container):
    """The fields of a plate or well keep their paths. Any other images are numbered from 0."""

    direct = True

    def __init__(self, path: str, source: ImageSet, numbers: Sequence[int], options: Write) -> None:
        super().__init__(path, source, numbers, options)
        with gathered_notices():
            first = source.open(numbers[0])
        self.version = 2 if options.ngff == "0.4" else 3
        self.of_fields = acquisition_of(first) is not None
        self.of_ngff = first.meta is not None and "omero" in first.meta.native
        if self.of_fields:
            with reading(source.request.name):
                _check_paths([first.series.names[number] for number in self.numbers])
        lacks_some = first.meta is not None and "absent" in first.meta.native
        self.is_whole = self.numbers == tuple(range(len(first.series))) and not lacks_some

    def writer(self, image: FileImage, region: Region, options: Write) -> Writer:
        writer = NgffWriter(self.path, image, region, options)
        # `finish` keeps it, or says that it cannot.
        writer.keeps += ("ome store",)
        if not self.of_fields:
            writer.meta.title = writer.meta.title or image.series.names[image.info.series]
        return writer

    def place(self, image: FileImage) -> str:
        number = image.info.series
        return image.series.names[number] if self.of_fields else str(self.numbers.index(number))

    def finish(
        self,
        images: Sequence[FinishedImage],
        target: str,
        record: dict[str, Any],
        workers: int,
        memory: int,
        progress: Progress,
    ) -> None:
        root, names = Location(target), record["members"]
        source = find_node(self.source.request.file) if self.of_ngff else None
        ome, others = split_attributes(source) if source else ({}, {})
        xml = self._inherited_xml(source, record) if source else None
        if source and "plate" in ome:
            ome["plate"] = self._store_wells(source, root, ome["plate"], names)
        elif "well" in ome:
            ome["well"] = _with_fields(ome["well"], names)
        else:
            xml = xml or _described(images)
        ome.pop(LAYOUT, None)
        if xml:
            ome[LAYOUT] = 3
            paths = names if self.of_fields else [str(number) for number in range(len(names))]
            # The XML lists the images in the order of the input's own index.
            index = find_node(source.folder / "OME") if source and self.of_fields else None
            listed = index and index.ome.get("series")
            store_group(root / "OME", self.version, {"series": listed or paths})
            with writing(root / "OME" / XML):
                (root / "OME" / XML).write(xml)
        store_group(root, self.version, ome, others | {notes.RECORD: record})

    def _inherited_xml(self, source: Node, record: dict[str, Any]) -> bytes | None:
        """What bioformats2raw left in the input, if it is true of the output too."""
        xml = (source.folder / "OME" / XML).read_if_present() if LAYOUT in source.ome else None
        partial = not self.is_whole or record["roi"] or "ranges" in record
        if xml and (partial or self.options.dtype or self.source.options.axes):
            notice(
                "ome-xml-left-out",
                f"The input's OME/{XML} describes other images than those of {self.name}, and is left out.",
            )
            return None
        return xml

    def _store_wells(self, source: Node, root: Location, plate: dict[str, Any], names: list[str]) -> dict[str, Any]:
        """Store the wells that have a field here, and their rows. Returns the plate's metadata for just those."""
        chosen = set(names)
        folders = {name.rsplit("/", depth)[0] for name in names for depth in range(1, name.count("/") + 1)}

        def store(well: dict[str, Any]) -> bool:
            path = well["path"]
            if path not in folders:
                return False
            with reading(self.source.request.name):
                ome, others = split_attributes(child_of(source, path))
            fields = [one["path"] for one in ome["well"]["images"] if f"{path}/{one['path']}" in chosen]
            if fields:
                store_group(root / path, self.version, ome | {"well": _with_fields(ome["well"], fields)}, others)
            return bool(fields)

        stored = in_order(store, plate["wells"], max(root.threads(0), source.folder.threads(0)))
        wells = [well for well, kept in zip(plate["wells"], stored, strict=True) if kept]
        for row in dict.fromkeys(well["path"].rpartition("/")[0] for well in wells):
            if row:
                store_group(root / row, self.version)
        return _with_wells(plate, wells)


def _check_paths(paths: list[str]) -> None:
    """Each field's folder is emptied before it is written, so it must lie in the output and hold no other."""
    folders = {
        path.rsplit("/", depth)[0] for path in map(checked_path, paths) for depth in range(1, path.count("/") + 1)
    }
    if nested := folders.intersection(paths):
        raise Damage(f"its field {min(nested)!r} holds another")


def _with_fields(well: dict[str, Any], paths: list[str]) -> dict[str, Any]:
    return well | {"images": [one for one in well["images"] if one["path"] in paths]}


def _with_wells(plate: dict[str, Any], wells: list[dict[str, Any]]) -> dict[str, Any]:
    """Also gives the wells their row and column, which plates before version 0.4 leave to their paths."""
    plate = plate | {"wells": [dict(well) for well in wells]}
    for key, index, part in (("rows", "rowIndex", 0), ("columns", "columnIndex", -1)):
        own = [well["path"].split("/")[part] for well in wells]
        plate[key] = plate.get(key) or [{"name": name} for name in dict.fromkeys(own)]
        names = [line["name"] for line in plate[key]]
        for well, name in zip(plate["wells"], own, strict=True):
            if name in names:
                well.setdefault(index, names.index(name))
    return plate


def _described(images: Sequence[FinishedImage]) -> bytes:
    """OME-XML with no pixels, from which viewers take the number of the images and their names."""
    root = Element("OME", xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06", Creator="anisotile")
    for number, one in enumerate(images):
        assert isinstance(one.writer, NgffWriter)
        info, meta = one.writer.info, one.writer.meta
        sizes = {a: info.length(a) for a in "XYZ"} | {"C": info.channels, "T": info.length("T") * info.length("Q")}
        attributes = {"ID": f"Pixels:{number}", "DimensionOrder": "XYZCT", "Type": _xml_type(info.dtype)}
        attributes |= {f"Size{a}": str(size) for a, size in sizes.items()}
        for a, size in meta.scale.items():
            if symbol := unit_symbol(meta.unit):
                attributes |= {f"PhysicalSize{a}": repr(size), f"PhysicalSize{a}Unit": symbol}
        pixels = SubElement(SubElement(root, "Image", ID=f"Image:{number}", Name=one.name), "Pixels", attributes)
        for i, channel in enumerate(meta.channels or [ChannelDisplay()] * info.channels):
            named = {} if channel.name is None else {"Name": channel.name}
            SubElement(pixels, "Channel", named, ID=f"Channel:{number}:{i}", SamplesPerPixel="1")
        SubElement(pixels, "MetadataOnly")
    return b'<?xml version="1.0" encoding="UTF-8"?>' + xml_bytes(root)


def _xml_type(dtype: np.dtype[Any]) -> str:
    """OME-XML has no 64-bit integers and no half floats, so those get the type that comes nearest."""
    return "double" if dtype.itemsize == 8 else "float" if dtype.kind == "f" else dtype.name
