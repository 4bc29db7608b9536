"""Whatever else GDAL opens, through rasterio: VRT, JPEG 2000, and files that are placed by sidecars."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError, Notice
from anisotile.formats import geotiff
from anisotile.formats.base.extras import import_rasterio
from anisotile.formats.base.reader import Reader, Request
from anisotile.formats.gdal.classes import named_classes
from anisotile.formats.gdal.datasets import Datasets
from anisotile.formats.gdal.envi_fields import keep_envi_fields
from anisotile.formats.geotiff.crs import from_definition
from anisotile.images.base import Region
from anisotile.images.georeference import ControlPoint, GdalItem, Georeference
from anisotile.images.grid import ReadTarget
from anisotile.images.meaning.intensity import intensity
from anisotile.redaction import redacted
from anisotile.storage.location import Damage, Location

#: Metadata that GDAL keeps in a GeoTIFF's tags, and not among its items.
_NO_ITEM = re.compile(r"AREA_OR_POINT$|TIFFTAG_")


class NotOpened(Damage):
    """GDAL has no driver that opens the file."""


def _georeference(dataset: Any) -> Georeference:
    transform = None if dataset.transform.is_identity else tuple(dataset.transform)[:6]
    points, points_crs = ([], None) if transform else dataset.gcps
    crs = points_crs if points else dataset.crs
    items: list[GdalItem] = []
    for band in (0, *dataset.indexes):
        sample = {"sample": str(band - 1)} if band else {}
        items += [({"name": key} | sample, text) for key, text in dataset.tags(band).items() if not _NO_ITEM.match(key)]
    names = [dataset.tags(band).get("POLARIZATION") for band in dataset.indexes if dataset.driver == "SAFE"]
    for role, values in (("unittype", dataset.units), ("description", names or dataset.descriptions)):
        items += [
            ({"name": role.upper(), "sample": str(i), "role": role}, text) for i, text in enumerate(values) if text
        ]
    rows = zip(dataset.scales, dataset.offsets, dataset.dtypes, strict=True)
    pairs = enumerate((scale * scale, 0.0) if "complex" in name else (scale, offset) for scale, offset, name in rows)
    return Georeference(
        from_definition(crs.to_wkt()) if crs else None,
        transform,
        tuple(ControlPoint(one.row, one.col, one.x, one.y, one.z or 0.0) for one in points),
        _rpc_numbers(dataset.rpcs) if dataset.rpcs else (),
        pixel_is_point=dataset.tags().get("AREA_OR_POINT", "").lower() == "point",
        scaling={band: pair for band, pair in pairs if pair != (1, 0) and np.isfinite(pair).all()},
        items=tuple(filter(geotiff.is_carried_over, items)),
    )


def _rpc_numbers(rpcs: Any) -> tuple[float, ...]:
    errors = [-1.0 if error is None else error for error in (rpcs.err_bias, rpcs.err_rand)]
    axes = ("line", "samp", "lat", "long", "height")
    ranges = [getattr(rpcs, f"{axis}_{kind}") for kind in ("off", "scale") for axis in axes]
    return (*errors, *ranges, *rpcs.line_num_coeff, *rpcs.line_den_coeff, *rpcs.samp_num_coeff, *rpcs.samp_den_coeff)


def _full_palette(table: NDArray[np.uint8], dtype: np.dtype[Any]) -> NDArray[np.uint16]:
    """A colour table as a TIFF holds it: in 16 bits, with an entry for every value."""
    palette = np.zeros((3, max(256 ** min(dtype.itemsize, 2), len(table))), np.uint16)
    palette[:, : len(table)] = table.T.astype(np.uint16) * 257
    return palette


def _pages(dataset: Any) -> dict[str, str]:
    """GDAL opens a TIFF or NITF of several images as its first. The name of each, and its size if that is given."""
    listed = dataset.tags(ns="SUBDATASETS") if dataset.driver in ("GTiff", "NITF") else {}
    pages = {}
    for number in range(1, len(listed) // 2 + 1):
        size = re.search(r"\((\d+)P x (\d+)L", listed[f"SUBDATASET_{number}_DESC"])
        pages[listed[f"SUBDATASET_{number}_NAME"]] = f"{size[2]} × {size[1]}" if size else ""
    return pages


def _swaths(dataset: Any) -> dict[str, str]:
    """GDAL opens a Sentinel-1 SLC product as its first swath. By each swath, its name with all the polarisations."""
    swaths: dict[str, str] = {}
    for name in sorted(dataset.subdatasets, key=len, reverse=True) if dataset.driver == "SAFE" else ():
        if found := re.fullmatch(r"SENTINEL1_CALIB:UNCALIB:.*:([A-Z]+\d*)(?:_[HV]+(_\d+)?)?:COMPLEX", name):
            swaths[found[1] + (found[2] or "")] = name
    return dict(sorted(swaths.items()))


class GdalReader(Reader):
    libraries = ("rasterio", "gdal")

    def __init__(self, request: Request, axes: str | None = None) -> None:
        super().__init__(request)
        given = request.gdal_name
        self.rasterio = import_rasterio(f"Reading {self.name}")
        self.datasets = Datasets(self.file, self.name, given)
        self.colours: NDArray[np.uint8] | None = None
        try:
            with self.datasets.one() as dataset:
                parts = dataset.subdatasets if not dataset.count else []
                swaths = _swaths(dataset)
                pages = _pages(dataset) if given or dataset.driver != "GTiff" else {}
        except Damage as error:
            if given:
                raise InputError(f"GDAL cannot open {self.name}: {str(error).rstrip('.')}. Check the name.") from error
            raise NotOpened(f"its first bytes do not fit the format that its name suggests ({error})") from error
        if parts:
            self.datasets.choose(parts[self.choose_series([redacted(part).rpartition(":")[2] for part in parts])])
        elif len(swaths) > 1:
            self.datasets.choose(list(swaths.values())[self.choose_series(list(swaths))])
        elif len(pages) > 1 and (page := self.choose_series([None] * len(pages), details=list(pages.values()))):
            self.datasets.choose(list(pages)[page])
        with self.datasets.one() as dataset:
            self._describe(dataset, axes)
            if self.placed or any(dataset.descriptions) or set(dataset.scales) != {1} or any(dataset.offsets):
                geotiff.set_georeference(self.meta, _georeference(dataset), dataset.count)
            keep_envi_fields(dataset, self.meta)
            self.sources = [path for path in dataset.files if not path.startswith("/vsi")]
        if given and not given.opaque:
            self.sources = list(dict.fromkeys([self.file.path, *filter(os.path.exists, self.sources)]))

    def _describe(self, dataset: Any, axes: str | None) -> None:
        if not dataset.count:
            raise InputError(f"{self.name} holds no raster bands. Give the path of an image.")
        depths = [dataset.tags(band, ns="IMAGE_STRUCTURE").get("NBITS", "") for band in dataset.indexes]
        if depths[0] == "1":
            self.check_dtype(np.dtype(bool))
        roles = [role.name for role in dataset.colorinterp]
        dtype, bands = np.result_type(*(name.replace("_int16", "64") for name in dataset.dtypes)), dataset.count
        if dtype.kind == "c":
            dtype = self.take_intensity(dtype)
        self.placed = bool(dataset.crs or dataset.gcps[0] or dataset.rpcs or not dataset.transform.is_identity)
        self.meta.bits = max(map(int, depths)) if all(map(str.isdecimal, depths)) else None
        self.meta.flags = named_classes(self.rasterio, dataset)
        if self.meta.flags:
            self.meta.extras["classes"] = "class names"
        if roles[0] == "palette" and not self.request.as_mask:
            table = np.array([colour[:3] for _, colour in sorted(dataset.colormap(1).items())], np.uint8)
            coloured = not (table == np.arange(len(table))[:, None]).all()
            if coloured and (self.placed or self.meta.flags):
                self.meta.flags |= {0}
                self.meta.palette = _full_palette(table, dtype)
            elif coloured:
                self.colours, dtype, bands, roles = table, table.dtype, 3, ["red", "green", "blue"]
                self.meta.bits = None
        self.meta.rgb = roles[:3] == ["red", "green", "blue"]
        self.meta.bands = dataset.driver == "ENVI"
        interleaved = self.colours is not None or getattr(dataset.interleaving, "name", "") == "pixel"
        if bands == 1 or axes not in ("YXS", "SYX"):
            axes = "YX" if bands == 1 else "YXS" if interleaved else "SYX"
        assert axes
        flags = [{flag.name for flag in band} for band in dataset.mask_flag_enums]
        self.one_mask = "per_dataset" in flags[0] and "alpha" not in flags[0]
        self.nodata_values, self.meta.loose_nodata = dataset.nodatavals, True
        same_nodata = len(set(map(str, dataset.nodatavals))) == 1
        if same_nodata and dataset.nodata is not None and self.colours is None:
            self.meta.nodata = repr(dataset.nodata).removesuffix(".0")
        elif dataset.driver == "SAFE":
            self.meta.nodata, self.backscatter = "0", "amplitude" if dtype.kind == "u" else self.backscatter
        elif not same_nodata:
            self.notices.append(
                Notice(
                    "mixed-nodata",
                    f"The bands of {self.name} have different nodata values. Those pixels stay as they are, "
                    "but the output can only mask the ones that are missing in every band.",
                )
            )
        lengths = {"Y": dataset.height, "X": dataset.width, "S": bands}
        block = dict(zip("YX", dataset.block_shapes[0], strict=True)) | {"S": bands if interleaved else 1}
        self.describe(
            [lengths[letter] for letter in axes],
            axes,
            dtype,
            [block[letter] for letter in axes],
            alpha=roles.index("alpha") if "alpha" in roles and bands > 1 else None,
            has_mask=self.one_mask or not same_nodata,
        )
        self.check_decodable(int(np.prod(self.info.chunks)) * dtype.itemsize)

    def _read(self, region: Region, masks: bool) -> NDArray[Any]:
        parts = dict(zip(self.info.axes, region, strict=True))
        samples = parts.get("S", slice(0, 1))
        window = tuple((parts[letter].start, parts[letter].stop) for letter in "YX")
        one_band = self.colours is not None or (masks and self.one_mask)
        bands = [1] if one_band else list(range(samples.start + 1, samples.stop + 1))
        with self.datasets.one() as dataset:
            read = dataset.read_masks if masks else dataset.read
            # rasterio reads bands together only if they have one type.
            groups = [bands] if len(set(dataset.dtypes)) == 1 else [[band] for band in bands]
            found = [(read(group, window=window), self.nodata_values[group[0] - 1]) for group in groups]
        pixels = np.concatenate([intensity(one, nodata) if one.dtype.kind == "c" else one for one, nodata in found])
        if self.colours is not None and not masks:
            pixels = self.colours.T[samples].take(pixels[0], axis=1, mode="clip")
        return pixels.transpose(["SYX".index(a) for a in self.info.axes]) if "S" in parts else pixels[0]

    def fill(self, targets: Sequence[ReadTarget]) -> None:
        for result, region in targets:
            result[...] = self._read(region, masks=False)

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        return np.equal(self._read(region, masks=True), 0) if self.info.has_mask else None

    def opened_files(self) -> list[Location]:
        return [] if self.request.gdal_name and self.request.gdal_name.opaque else super().opened_files()

    def parts(self) -> list[str]:
        return self.sources

    def stamps(self) -> list[Any]:
        if (given := self.request.gdal_name) and (given.before or given.opaque):
            own = [given.before, given.after, None if given.opaque else self.file.stamp]
            return [*own, *(Location(path).stamp for path in self.sources if os.path.exists(path))]
        return [self.file.stamp, *(Location(path).stamp for path in self.sources if os.path.exists(path))]
