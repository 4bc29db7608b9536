"""Laying what sidecars say over an image. GDAL interprets them."""

import os
import tempfile
from dataclasses import replace

import numpy as np
import tifffile

from anisotile.errors import Notice
from anisotile.formats import geotiff
from anisotile.formats.base.reader import Reader
from anisotile.formats.gdal.reader import GdalReader
from anisotile.formats.inputs.masks import mask_by_file, mask_by_values
from anisotile.formats.inputs.sidecars import MASK
from anisotile.formats.tiff.reader import TiffReader
from anisotile.images.metadata import Metadata
from anisotile.storage.location import Location


def with_sidecars(own: Reader, sidecars: dict[str, Location]) -> Reader:
    """The same image as GDAL places and masks it, with the axes and the display metadata that our reader found."""
    file, meta = own.file, own.meta
    # GDAL would turn these samples into RGB.
    converted = "photometric" in meta.native or (meta.palette is not None and not meta.flags)
    if file.remote or file.packed or converted or own.series_number or not os.path.splitext(file.name)[1]:
        return _overlaid(own, sidecars)
    reader = GdalReader(own.request, own.info.axes)
    reader.meta = _merged(meta, reader.meta)
    reader.info, reader.holds_record = replace(reader.info, record=own.info.record), own.holds_record
    reader.series, reader.series_number = own.series, own.series_number
    reader.notices += [one for one in own.notices if own.series and len(own.series) > 1]
    return reader


def _overlaid(own: Reader, sidecars: dict[str, Location]) -> Reader:
    """GDAL is shown copies of the sidecars beside a TIFF of one pixel, which has the image's own tags."""
    info = own.info
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "a.tif")
        tifffile.imwrite(
            path,
            np.zeros((1, 1, info.channels) if info.channels > 1 else (1, 1), info.dtype),
            photometric="minisblack",
            planarconfig="contig" if info.channels > 1 else None,
            metadata=None,
            extratags=[*geotiff.tags(own.meta.geo), *geotiff.nodata_tags(own.meta)],
        )
        for name in sidecars.keys() - {MASK}:
            Location(os.path.join(folder, name)).write(sidecars[name].read())
        seen = GdalReader(replace(own.request, file=Location(path), series=None, shared=None))
        seen.datasets.close()
    own.meta = _merged(own.meta, seen.meta)
    own.notices += seen.notices
    own.sidecars = list(sidecars.values())
    if MASK in sidecars and not info.has_mask:
        request = replace(own.request, file=sidecars[MASK], name=str(sidecars[MASK]), series=None, shared=None)
        if not mask_by_file(own, TiffReader(request)):
            own.notices.append(
                Notice("sidecar-mask-ignored", f"{sidecars[MASK].name} is not a mask for {own.name}, and is ignored.")
            )
    if len(set(map(str, seen.nodata_values))) > 1 and not own.info.has_mask:
        mask_by_values(own, seen.nodata_values, together=False)
    return own


def _merged(own: Metadata, found: Metadata) -> Metadata:
    meta = replace(own, geo=found.geo or own.geo, nodata=found.nodata, channels=found.channels or own.channels)
    meta.extras, meta.loose_nodata = own.extras | found.extras, True
    if found.flags:
        meta.flags, meta.palette = own.flags | found.flags, found.palette
    if found.geo and found.geo.transform:
        meta.scale, meta.unit = found.scale, found.unit
    return meta
