"""The fields of an ENVI header that GDAL does not interpret, such as the bad-band list, as a GeoTIFF's items."""

from dataclasses import replace
from typing import Any

from anisotile.images.georeference import GdalItem, Georeference
from anisotile.images.metadata import Metadata
from anisotile.images.series import few

#: These describe the layout of the pixels' file, or GDAL gives them in another form.
_INTERPRETED = frozenset(
    {
        *("samples", "lines", "bands", "header_offset", "file_type", "data_type", "interleave", "byte_order"),
        *("file_compression", "major_frame_offsets", "description", "x_start", "y_start"),
        *("map_info", "projection_info", "coordinate_system_string", "geo_points", "rpc_info"),
        *("band_names", "wavelength", "wavelength_units", "data_gain_values", "data_offset_values"),
        *("data_ignore_value", "classes", "class_names", "class_lookup"),
    }
)


def keep_envi_fields(dataset: Any, meta: Metadata) -> None:
    """A list with a value for each band goes to the bands, and any other field to the whole image."""
    fields = {key.lower(): text.strip() for key, text in dataset.tags(ns="ENVI").items()}
    fields = {key: text for key, text in fields.items() if key not in _INTERPRETED and text.strip("{} ")}
    items: list[GdalItem] = []
    for key, text in fields.items():
        values = [value.strip() for value in text.strip("{}").split(",")]
        if text.startswith("{") and len(values) == dataset.count and key != "default_bands":
            items += [({"name": key, "sample": str(band)}, value) for band, value in enumerate(values)]
        else:
            items.append(({"name": key}, text))
    if items:
        geo = meta.geo or Georeference()
        meta.geo = replace(geo, items=(*geo.items, *items))
        meta.extras["envi"] = f"ENVI fields ({few([key.replace('_', ' ') for key in fields])})"
