"""Between a `Georeference` and GeoTIFF's tags, with GDAL's additions to them."""

import html
import math
from collections.abc import Iterable
from typing import Any
from xml.etree import ElementTree

from anisotile.formats.base.tags import Tag, raw_text, xml_bytes
from anisotile.formats.geotiff import crs
from anisotile.images.georeference import ControlPoint, GdalItem, Georeference, Transform, to_map
from anisotile.images.metadata import ChannelDisplay, Metadata

PIXEL_SCALE, TIEPOINTS, MATRIX = POSITION_TAGS = 33550, 33922, 34264
RPCS, GDAL_METADATA, GDAL_NODATA = 50844, 42112, 42113
#: Where the record goes in a file that GDAL writes, since it drops tags that it does not know.
NOTES_ITEM = "ANISOTILE"


def read_metadata(page: Any, meta: Metadata) -> str | None:
    """Fill in `meta`, and return our own item if there is one."""
    if GDAL_NODATA in page.tags:
        meta.nodata = str(page.tags[GDAL_NODATA].value).strip() or None
        meta.loose_nodata = True
    items = []
    if GDAL_METADATA in page.tags and (text := raw_text(page.tags[GDAL_METADATA]).decode(errors="replace")).strip():
        # GDAL escapes each value twice.
        items = [(dict(one.attrib), html.unescape(one.text or "")) for one in ElementTree.fromstring(text).iter("Item")]
    geo = decode(crs.read_tags(page, (*POSITION_TAGS, RPCS, *crs.KEY_TAGS)), filter(is_carried_over, items))
    set_georeference(meta, geo, page.samplesperpixel)
    return next((value for attributes, value in items if attributes.get("name") == NOTES_ITEM), None)


def is_carried_over(item: GdalItem) -> bool:
    """Whether an item is still true of the denoised image."""
    name = item[0].get("name", "")
    return name != NOTES_ITEM and not name.startswith("STATISTICS_") and item[0].get("domain") != "IMAGE_STRUCTURE"


def set_georeference(meta: Metadata, geo: Georeference, bands: int) -> None:
    """Give `meta` a georeference that is not empty, with the pixel sizes and band names in it."""
    if geo == Georeference():
        return
    meta.geo = geo
    # The resolution tags of a map are those of its scan or its print.
    if geo.transform and not (meta.scale and "ome" in meta.native):
        meta.set_lengths(geo.pixel_sizes())
    if (names := geo.band_values("description")) and not meta.channels:
        meta.channels = tuple(ChannelDisplay(names.get(i)) for i in range(bands))


def decode(tags: dict[int, Any], items: Iterable[GdalItem] = ()) -> Georeference:
    keys, geo = crs.numeric_keys(tags), Georeference(items=tuple(items))
    is_point = keys.get(crs.RASTER_KEY) == crs.PIXEL_IS_POINT
    scales, offsets = geo.band_values("scale"), geo.band_values("offset")
    pairs = {band: (_number(scales.get(band), 1), _number(offsets.get(band), 0)) for band in {*scales, *offsets}}
    return Georeference(
        crs.from_keys(keys),
        *_read_position(tags, is_point),
        rpcs=tuple(tags.get(RPCS, ())),
        pixel_is_point=is_point,
        scaling={band: pair for band, pair in pairs.items() if pair != (1, 0)},
        items=tuple(item for item in geo.items if item[0].get("role") not in ("scale", "offset")),
        tags=tags,
    )


def encode(geo: Georeference) -> tuple[dict[int, Any], list[GdalItem]]:
    """The tags and GDAL's items. Raw tags that are still true are given back unchanged."""
    tags, items = dict(geo.tags), list(geo.items)
    if _read_position(tags, geo.pixel_is_point) != (geo.transform, geo.control_points):
        tags = {code: value for code, value in tags.items() if code not in POSITION_TAGS} | _position_tags(geo)
    if geo.rpcs:
        tags[RPCS] = list(geo.rpcs)
    definition = geo.crs.definition if geo.crs and crs.fits_geotiff(geo.crs) else None
    if definition or (geo.pixel_is_point and crs.KEYS not in tags):
        tags |= crs.to_key_tags(definition, geo.pixel_is_point)
    for band, (scale, offset) in sorted(geo.scaling.items()):
        for role, value in (("offset", offset), ("scale", scale)):
            items.append(({"name": role.upper(), "sample": str(band), "role": role}, repr(float(value))))
    return tags, items


def _read_position(tags: dict[int, Any], is_point: bool) -> tuple[Transform | None, tuple[ControlPoint, ...]]:
    # With PixelIsPoint, the tags count from the first pixel's centre.
    shift = 0.5 if is_point else 0.0
    scale, points, matrix = (tags.get(code, ()) for code in POSITION_TAGS)
    transform: Transform
    if len(scale) >= 2 and len(points) >= 6 and scale[0] and scale[1]:
        x, y, _, east, north = points[:5]
        # GDAL ignores the sign of the scale along Y, which some programs write as negative for north-up.
        transform = scale[0], 0.0, east - x * scale[0], 0.0, -abs(scale[1]), north + y * abs(scale[1])
    elif len(matrix) == 16:
        transform = tuple(matrix[i] for i in (0, 1, 3, 4, 5, 7))
    else:
        rows = (points[i : i + 6] for i in range(0, len(points) - 5, 6))
        return None, tuple(ControlPoint(row + shift, column + shift, x, y, z) for column, row, _, x, y, z in rows)
    a, b, c, d, e, f = transform
    return (a, b, c - (a + b) * shift, d, e, f - (d + e) * shift), ()


def _position_tags(geo: Georeference) -> dict[int, list[float]]:
    shift = 0.5 if geo.pixel_is_point else 0.0
    if not geo.transform:
        rows = ((column - shift, row - shift, 0, x, y, z) for row, column, x, y, z in geo.control_points)
        return {TIEPOINTS: [float(number) for row in rows for number in row]}
    a, b, _, d, e, _ = geo.transform
    east, north = to_map(geo.transform, shift, shift)
    # An elevation model may scale its heights in the same tags, and those numbers are kept.
    scale, points, matrix = (geo.tags.get(code, []) for code in POSITION_TAGS)
    if b or d or e > 0 or a < 0:
        return {MATRIX: [a, b, 0.0, east, d, e, 0.0, north, *(matrix[8:] if len(matrix) == 16 else [0.0] * 7 + [1.0])]}
    _, _, layer, _, _, height = points[:6] if len(points) >= 6 else [0.0] * 6
    return {PIXEL_SCALE: [a, -e, *(scale[2:3] or [0.0])], TIEPOINTS: [0.0, 0.0, layer, east, north, height]}


def _number(text: str | None, default: float) -> float:
    try:
        number = float(text or default)
    except ValueError:
        return default
    return number if math.isfinite(number) else default


def nodata_tags(meta: Metadata) -> list[Tag]:
    return [] if meta.nodata is None else [(GDAL_NODATA, "s", 0, meta.nodata.encode(), False)]


def tags(geo: Georeference | None, notes: str | None = None) -> list[Tag]:
    """The tags as tifffile takes them. `notes` becomes our own item."""
    raw, items = encode(geo or Georeference())
    result = crs.for_tifffile(raw)
    if notes:
        items.append(({"name": NOTES_ITEM}, notes))
    if items:
        root = ElementTree.Element("GDALMetadata")
        for attributes, value in items:
            ElementTree.SubElement(root, "Item", attributes).text = html.escape(value, quote=False)
        result.append((GDAL_METADATA, "s", 0, xml_bytes(root), True))
    return result
