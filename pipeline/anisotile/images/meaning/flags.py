"""Finds the bands that hold flags or classes.

Few distinct values prove nothing: photon counts, test patterns and quantised heights have few too. So a band is taken
for flags only if the file declares them, if its name and its pixels both say so, or if it is a map of bit fields.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Image, ImageInfo
from anisotile.images.meaning.windows import has_data, middle_window, read_rows
from anisotile.images.metadata import FLAG_ATTRIBUTES, Metadata

#: The quality bands of Landsat, Sentinel-2, HLS, MODIS and Planet, in a name whose words are joined by underscores.
_PRODUCT = re.compile(
    r"(^|_)(bqa|qa_?(pixel|radsat|aerosol|[126]0)|(pixel|radsat|cloud|aerosol|state|summary|detailed)_?qa|scl|c?fmask"
    r"|msk_(classi|qualit|detfoo)|udm2?|state_(1km|500m)|qc_(day|night|[0-9]+m))(_|$)"
)
#: Words that mean flags on a map, but that a microscopist may use for a stain or an experiment.
_WORD = (
    r"(qa|qc|quality|flags?|(cloud|land|water|data)?_?mask|class(es|ification)?|labels?|land_?cover|lulc"
    r"|reliability|doy|day_of_(the_)?year|burn_?date)[0-9]*"
)
_IN_BAND_NAME = re.compile(rf"(^|_){_WORD}(_|$)")
_ENDS_FILE_NAME = re.compile(rf"(^|_){_WORD}(_[0-9]+k?m)?$")
_NUMBER = r"-?[0-9]+\.?[0-9]*(?:e-?[0-9]+)?"
#: Those of the products that mix codes with measurements. Flags have all sorts of words for having no unit.
_UNITS = ("%", "percent", "fraction", "k", "kelvin", "degc", "m", "cm", "mm", "m/s", "m s-1", "db", "dbz")
_FEW_CODES, _SOME_CODES, _MOST_CODES = 16, 64, 4096


def find_flags(image: Image, meta: Metadata) -> frozenset[int]:
    info = image.info
    declared = declared_flags(info, meta) & set(info.diffused_channels)
    mapped = bool(meta.geo and meta.geo.is_on_map)
    others = sorted(set(info.diffused_channels) - declared - meta.scaling.keys())
    hints = {channel: hint for channel in others if (hint := _hint(channel, info, meta, mapped))}
    # Some programs call any band of integers thematic, so that too counts only as a name does.
    items = _band_items(info, meta)
    hints |= {channel: "sure" for channel in others if items[channel].get("layer_type") == "thematic"}
    found = {
        channel
        for channel, codes in _codes(image, list(hints)).items()
        if codes.are_few and (hints[channel] == "sure" or codes.are_patches or codes.are_sparse)
    }
    if mapped and info.dtype.itemsize > 1:
        unnamed = [channel for channel in others if channel not in hints]
        # One small window clears nearly every measurement.
        glimpse = zip(unnamed, read_rows(image, unnamed, [middle_window(info)]), strict=True)
        suspects = [channel for channel, rows in glimpse if _Codes(rows, info).may_be_bit_fields]
        found |= {channel for channel, codes in _codes(image, suspects).items() if codes.are_bit_fields}
    return declared | found


def holds_codes(image: Image, channels: Sequence[int]) -> frozenset[int]:
    """Those that could be flags, of channels that are copied anyway."""
    return frozenset(channel for channel, codes in _codes(image, channels).items() if codes.are_few)


def declared_flags(info: ImageInfo, meta: Metadata) -> frozenset[int]:
    """Those that a reader found, and those that have CF's attributes among GDAL's items."""
    found = {band for band, own in _band_items(info, meta).items() if has_flag_attributes(own)}
    # Codes have no scale. A band with a scale and a palette is a measurement in false colours.
    return (meta.flags | found) - meta.scaling.keys()


def _band_items(info: ImageInfo, meta: Metadata) -> defaultdict[int, dict[str, str]]:
    items: defaultdict[int, dict[str, str]] = defaultdict(dict)
    for attributes, value in meta.geo.items if meta.geo else ():
        if (band := "0" if info.channels == 1 else attributes.get("sample", "")).isdecimal():
            items[int(band)][attributes.get("name", "").lower()] = value
    return items


def has_flag_attributes(attributes: Mapping[str, Any]) -> bool:
    """Whether CF attributes describe flags, and not a measurement with a few codes for such things as land or cloud."""
    if not FLAG_ATTRIBUTES & attributes.keys():
        return False
    codes, limits, scale = (
        [float(text) for text in re.findall(_NUMBER, str(np.ravel(attributes.get(key, "")).tolist()))]
        for key in ("flag_values", "valid_range", "scale_factor")
    )
    apart = len(limits) == 2 and codes and not any(limits[0] <= code <= limits[1] for code in codes)
    has_unit = str(attributes.get("units", "")).strip().lower() in _UNITS
    return "flag_masks" in attributes or not (apart or has_unit or scale not in ([], [1]))


def names_flags(band_name: str) -> bool:
    """Whether a band of this name would hold flags in a satellite product."""
    words = _words(band_name)
    return bool(_PRODUCT.search(words) or _IN_BAND_NAME.search(words))


def _words(name: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", name.lower()))


def _hint(channel: int, info: ImageInfo, meta: Metadata, mapped: bool) -> str | None:
    """What the names say. After `likely`, the pixels must also be unlike photon counts."""
    name = meta.channels[channel].name if meta.channels else None
    if name and names_flags(name):
        return "sure" if mapped or _PRODUCT.fullmatch(_words(name)) else "likely"
    file_name = _words(meta.file_stem) if info.channels == 1 else ""
    if _PRODUCT.search(file_name):
        return "sure" if mapped else "likely"
    return "likely" if mapped and _ENDS_FILE_NAME.search(file_name) else None


def _codes(image: Image, channels: Sequence[int]) -> dict[int, "_Codes"]:
    return {c: _Codes(rows, image.info) for c, rows in zip(channels, read_rows(image, channels), strict=True)}


class _Codes:
    """The distinct values in some rows of a band, and how they lie."""

    def __init__(self, rows: NDArray[Any], info: ImageInfo) -> None:
        self.rows, self.valid = rows, has_data(rows, info)
        self.values, self.counts = np.unique(rows[self.valid], return_counts=True)
        self.whole = rows.dtype.kind != "f" or bool((self.values == np.rint(self.values)).all())

    @property
    def are_few(self) -> bool:
        count = len(self.values)
        if not self.whole or not 0 < count <= _MOST_CODES:
            return False
        return count <= _FEW_CODES or self.are_patches or (count <= _SOME_CODES and self.are_sparse)

    @property
    def are_patches(self) -> bool:
        """Whether most pixels equal the next, the background apart. In a dim image, lit pixels stand alone."""
        left, right = self.rows[:, :-1], self.rows[:, 1:]
        foreground = self.valid[:, :-1] & (left != self.values[self.counts.argmax()])
        return bool(np.count_nonzero(foreground & (left == right)) >= 0.55 * np.count_nonzero(foreground))

    @property
    def are_sparse(self) -> bool:
        """Whether the usual values lie at uneven distances, which counts of photons do not, whatever the gain."""
        gaps = np.diff(self._usual())
        return len(gaps) > 1 and bool(gaps.max() >= 4 * gaps.min() and np.median(gaps) > 1)

    @property
    def may_be_bit_fields(self) -> bool:
        return self.whole and len(self.values) <= _SOME_CODES

    @property
    def are_bit_fields(self) -> bool:
        """Whether the values lie in clusters, each a bit or two from another, and some bits never change."""
        if not (self.may_be_bit_fields and len(self.values) and self.are_patches):
            return False
        # Landsat's fill is 0 or 1.
        codes = [int(value) for value in self._usual() if value not in (0, 1)]
        if len(codes) < 4 or not 256 <= codes[0] <= codes[-1] < 2**32:
            return False
        gaps = np.diff(codes)
        clustered = 32 * gaps.min() <= codes[0] and np.count_nonzero(gaps >= 16 * gaps.min()) >= max(len(gaps) / 4, 2)
        nearest = [min((code ^ other).bit_count() for other in codes if other != code) for code in codes]
        varying = int(np.bitwise_or.reduce([code ^ codes[0] for code in codes]))
        idle = f"{varying:b}".strip("0").count("0")
        return bool(clustered and np.median(nearest) <= 2 and idle >= 2)

    def _usual(self) -> NDArray[np.float64]:
        """The values without the rare ones, such as those of hot pixels."""
        usual: NDArray[np.float64] = self.values[self.counts >= 0.001 * self.counts.sum()].astype(np.float64)
        return usual
