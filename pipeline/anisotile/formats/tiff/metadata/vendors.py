"""The calibration in instrument makers' kinds of TIFF."""

import math
import re
from typing import Any

from anisotile.formats.base.tags import raw_text
from anisotile.images.metadata import ChannelDisplay, Metadata, positive

#: tifffile's flags for the files of microscopes whose makers add metadata of their own.
INSTRUMENTS = {"lsm", "stk", "fluoview", "micromanager", "scanimage", "metaseries", "nih", "sis", "fei"}
INSTRUMENTS |= {"sem", "tvips", "qpi", "andor", "ndpi", "scn", "bif", "philips"}
SCANNERS = {"svs", "qpi", "ndpi", "scn", "bif", "philips"}
#: In Aperio's, Leica's and Akoya's descriptions, and in Ventana's XMP.
MAGNIFICATION = re.compile(r"""(?:\|\s*AppMag = |<objective>|<Magnification>|\sMagnification=["'])([\d.]+)""")
NDPI_MAGNIFICATION, XMP = 65421, 700


def read_metadata(tiff: Any, series: Any, meta: Metadata) -> None:
    if tiff.flags & SCANNERS and series.keyframe.shape == max(one.keyframe.shape for one in tiff.all_series):
        meta.native["scanner"] = True
        meta.magnification = _magnification(tiff, series.keyframe)
    if tiff.is_svs:
        meta.native["slide"] = text = tiff.pages.first.description
        size = re.search(r"\|\s*MPP = ([\d.,]+)", text)
        if size and series is tiff.all_series[0] and (microns := positive(size[1].replace(",", "."))):
            # The description has one size. Where the resolution tags agree with it, they have the other.
            aspect = meta.scale["Y"] / meta.scale["X"] if math.isclose(meta.scale.get("X", 0), microns) else 1
            meta.set_lengths({"Y": (microns * aspect, "micrometer"), "X": (microns, "micrometer")})
    elif tiff.is_lsm:
        values = tiff.lsm_metadata
        meta.set_lengths({a: (float(f"{values[f'VoxelSize{a}'] * 1e6:.15g}"), "micrometer") for a in "ZYX"})
        meta.time_step, meta.time_unit = positive(values.get("TimeIntervall")), "second"
        colours = values.get("ChannelColors") or {}
        pairs = zip(colours.get("ColorNames", ()), colours.get("Colors", ()), strict=False)
        meta.channels = tuple(ChannelDisplay(name, bytes(colour[:3]).hex().upper()) for name, colour in pairs)
    if series.kind not in ("generic", "uniform", "shaped") and meta.scale:
        meta.native.setdefault("slide", "")


def _magnification(tiff: Any, page: Any) -> float | None:
    if tiff.is_ndpi:
        return positive(page.tags.valueof(NDPI_MAGNIFICATION))
    xmp = raw_text(page.tags[XMP]).decode(errors="replace") if XMP in page.tags else ""
    text = f"{tiff.pages.first.description} {xmp}"
    # Leica also lists the objective of its overview.
    return max(filter(None, map(positive, MAGNIFICATION.findall(text))), default=None)
