"""GeoTIFF tags and GDAL's additions to them."""

import html
from typing import Any
from xml.etree import ElementTree

import numpy as np

from anisotile.formats.base.tags import Tag, raw_text, xml_bytes
from anisotile.images import georeference
from anisotile.images.georeference import Georeference
from anisotile.images.metadata import ChannelDisplay, Metadata

GDAL_METADATA, GDAL_NODATA = 42112, 42113
#: Where the record goes in a file that GDAL writes, since it drops tags that it does not know.
NOTES_ITEM = "ANISOTILE"


def read_metadata(page: Any, meta: Metadata) -> str | None:
    """Fill in `meta`, and return our own item if there is one."""
    if GDAL_NODATA in page.tags:
        meta.nodata = str(page.tags[GDAL_NODATA].value).strip() or None
        meta.loose_nodata = True
    tags: dict[int, Any] = {}
    for code in georeference.TAGS:
        if (tag := page.tags.get(code)) is not None:
            tags[code] = raw_text(tag).decode("latin-1") if tag.dtype == 2 else np.ravel(tag.value).tolist()
    items, ours = [], None
    if GDAL_METADATA in page.tags:
        text = raw_text(page.tags[GDAL_METADATA]).decode(errors="replace")
        for item in ElementTree.fromstring(text).iter("Item") if text.strip() else ():
            # GDAL escapes each value twice.
            name, value = item.get("name", ""), html.unescape(item.text or "")
            if name == NOTES_ITEM:
                ours = value
            elif not name.startswith("STATISTICS_") and item.get("domain") != "IMAGE_STRUCTURE":
                items.append((dict(item.attrib), value))
    if tags or items:
        meta.geo = geo = Georeference(tags, tuple(items))
        # The resolution tags of a map are those of its scan or its print.
        if geo.transform and not (meta.scale and "ome" in meta.native):
            meta.set_lengths(geo.pixel_sizes())
        if (names := geo.band_values("description")) and not meta.channels:
            meta.channels = tuple(ChannelDisplay(names.get(i)) for i in range(page.samplesperpixel))
    return ours


def nodata_tags(meta: Metadata) -> list[Tag]:
    return [] if meta.nodata is None else [(GDAL_NODATA, "s", 0, meta.nodata.encode(), False)]


def tags(geo: Georeference | None, notes: str | None = None) -> list[Tag]:
    result: list[Tag] = []
    for code, value in geo.tags.items() if geo else ():
        if isinstance(value, str):
            result.append((code, "s", 0, value.encode("latin-1"), True))
        elif value:
            result.append((code, "H" if code == georeference.KEYS else "d", len(value), tuple(value), True))
    items = [*(geo.items if geo else ()), *([({"name": NOTES_ITEM}, notes)] if notes else ())]
    if items:
        root = ElementTree.Element("GDALMetadata")
        for attributes, value in items:
            ElementTree.SubElement(root, "Item", attributes).text = html.escape(value, quote=False)
        result.append((GDAL_METADATA, "s", 0, xml_bytes(root), True))
    return result
