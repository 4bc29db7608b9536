"""Bands to which GDAL attaches the names of classes."""

from typing import Any
from xml.etree import ElementTree

#: The type of a column of text in a raster attribute table.
_TEXT = "2"


def named_classes(rasterio: Any, dataset: Any) -> frozenset[int]:
    """The bands, from 0, that have category names, or an attribute table with names in it.

    rasterio shows neither, but both are in a VRT of the dataset. A table of numbers alone is only a histogram.
    """
    root = ElementTree.fromstring(_as_vrt(rasterio, dataset))
    return frozenset(number for number, band in enumerate(root.findall("VRTRasterBand")) if _names_classes(band))


def _as_vrt(rasterio: Any, dataset: Any) -> str:
    from rasterio.shutil import copy

    if dataset.driver == "VRT":
        # Copying it would leave its sources open in GDAL's pool.
        return str(dataset.tags(ns="xml:VRT").get("xml:VRT", "<VRTDataset/>"))
    with rasterio.MemoryFile(ext=".vrt") as memory:
        copy(dataset, memory.name, driver="VRT")
        return str(memory.read().decode(errors="replace"))


def _names_classes(band: ElementTree.Element) -> bool:
    if any(category.text for category in band.findall("CategoryNames/Category")):
        return True
    table = band.find("GDALRasterAttributeTable")
    if table is None or table.get("tableType") == "athematic":
        return False
    texts = [column.findtext("Type") == _TEXT for column in table.findall("FieldDefn")]
    rows = (zip(texts, row.findall("F"), strict=False) for row in table.findall("Row"))
    return any(is_text and cell.text for row in rows for is_text, cell in row)
