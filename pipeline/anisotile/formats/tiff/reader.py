"""Reading TIFF: choosing the image, naming its axes, and finding its mask and metadata."""

import contextlib
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError, Notice
from anisotile.formats import geotiff
from anisotile.formats.base.diagnosis import Unsupported
from anisotile.formats.base.reader import Reader, Request, distinct_axes
from anisotile.formats.tiff import incomplete, lab, micromanager
from anisotile.formats.tiff.metadata import imagej, ome, tags, vendors
from anisotile.formats.tiff.pages import Pages
from anisotile.formats.tiff.parsing import SharedParse, parsed
from anisotile.images.base import Region
from anisotile.images.grid import ReadTarget, replaced, shape_of
from anisotile.images.metadata import held_value
from anisotile.storage.location import Damage, Location

GREY, RGB, PALETTE, YCBCR, COLOUR_FILTERS = 1, 2, 3, 6, 32803
JPEG = (6, 7, 33007, 34892)
#: Aperio's JPEG 2000 of YCbCr, which the codec turns into RGB.
APERIO_YCBCR = 33003
MICROSCOPY = vendors.INSTRUMENTS | {"imagej", "ome"}


class TiffReader(Reader):
    holds_record = True

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._files = {self.file.path: self.file}
        #: The colours of an indexed picture, with shape (values, 3).
        self.colours: NDArray[np.uint8] | None = None
        self.mask: Pages | None = None
        shared = self.once("parse", lambda: SharedParse(self.file)) if request.shared else None
        with shared.parsed() if shared else parsed(self.file) as tiff:
            found, names, shapes = self.once("listing", lambda: _listing(tiff))
            # Cameras and some scanners put a thumbnail first.
            first = next((i for i, s in enumerate(found) if not s.keyframe.is_reduced), 0)
            number = self.choose_series(names, first, shapes)
            # The first plane of an OME image may be in another file, which tifffile has closed.
            handle = found[number].keyframe.parent.filehandle
            with contextlib.ExitStack() as cleanup:
                if handle.closed:
                    handle.open()
                    cleanup.callback(handle.close)
                held = incomplete.complete_part(self.name, self.file, found[number])
                self._open_series(tiff, found[number], held)
                self._read_metadata(tiff, found[number], number)
                self.levels = len(found[number].levels)
                if request.level is not None:
                    self._open_level(tiff, found[number], request.level)
        if held:
            incomplete.trim_metadata(self.meta, self.info)
            self.notices.append(Notice("missing-planes", held.notice))

    def _open_series(self, tiff: Any, series: Any, held: incomplete.CompletePart | None) -> None:
        key = series.keyframe
        if key.sampleformat in (5, 6) or key.bitspersample == 1:
            self.check_dtype(np.dtype(bool if key.bitspersample == 1 else complex))
        if key.dtype is None:
            raise Unsupported(f"values of {key.bitspersample} bits in sample format {int(key.sampleformat)}")
        if series.transform is not None:
            raise Unsupported("values that are stored as square roots or scaled, as in Molecular Dynamics GEL")
        shape, axes = held.shape if held else tuple(series.shape), series.axes
        if series.kind == "shaped" and '"axes"' not in key.shaped_description:
            # tifffile stores an array of (Y, X, 2) or (Y, X, 2, 1) as many pages that are two pixels wide.
            named = self.name_axes(shape)
            axes = named if axes.endswith("QYX") or (axes.endswith("QYXQ") and named.endswith("SQ")) else axes
        if "C" not in axes:
            axes = axes.replace("E", "C", 1)
        # An offset of 0 marks a strip that was never stored.
        if series.dataoffset and not series.is_multifile:
            self.pages = Pages(key, [(self.file, series[0])], run=series.size // key.size)
        else:
            self.pages = Pages(key, [self._frame(tiff, page) for page in (held.pages if held else series)])
        self._map_axes(shape, distinct_axes(axes))
        self.check_decodable(self.pages.decoded_bytes)
        self._find_mask(tiff, key)

    def _open_level(self, tiff: Any, series: Any, level: int) -> None:
        """Take a level of the pyramid, with the full image's axes. In an output, reading an absent tile fails."""
        if level >= self.levels:
            raise Damage(f"level {level} of its pyramid is missing")
        empty, record = self.pages.empty, self.info.record
        if level:
            key, full, self.mask = series.levels[level].keyframe, self.info, None
            self.pages = Pages(key, [self._frame(tiff, page) for page in series.levels[level]])
            sides = {"Y": key.imagelength, "X": key.imagewidth}
            self._map_axes(tuple(map(sides.get, full.axes, full.shape)), full.axes)
            self._find_mask(tiff, key)
        self.pages.empty = empty
        for pages in filter(None, (self.pages, self.mask) if record or not level else ()):
            pages.empty = None

    def _frame(self, tiff: Any, page: Any) -> tuple[Location, Any]:
        if page.parent is tiff:
            return self.file, page
        path = page.parent.filehandle.path
        return self._files.setdefault(path, Location(path)), page

    def _map_axes(self, shape: tuple[int, ...], axes: str) -> None:
        """Match the image's last axes to those within a page. The others count the pages."""
        within = [axis for axis, n in enumerate(self.pages.shape) if axis and n > 1]
        longer = [axis for axis, n in enumerate(shape) if n > 1]
        split = max(0, len(longer) - len(within))
        #: The image's axis for each axis of `pages` that is longer than 1.
        self.within = dict(zip(within, longer[split:], strict=False))
        self.leading = longer[:split]
        fits = [shape[axis] for axis in longer[split:]] == [self.pages.shape[axis] for axis in within]
        if not fits or math.prod(shape) != math.prod(self.pages.shape):
            raise Damage(f"its {self.pages.shape[0]} pages do not make up its stated shape, {shape}")
        if not {"Y", "X"} <= set(axes):
            axes = self.name_axes(shape)
        chunks = [1] * len(shape)
        for page_axis, axis in self.within.items():
            chunks[axis] = self.pages.chunks[page_axis]
        self.describe(shape, axes, self.pages.dtype, chunks)

    def _find_mask(self, tiff: Any, key: Any) -> None:
        if self.pages.shape[0] > 1:
            return
        for i in range(min(len(tiff.pages), 64)):
            page = tiff.pages.get(i)
            if page.is_mask and page.is_reduced <= key.is_reduced and page.shaped[1:] == (*key.shaped[1:4], 1):
                self.mask = Pages(page, [(self.file, page)])
                self.check_decodable(self.mask.decoded_bytes)
                self.info = replace(self.info, has_mask=True)
                return

    def _read_metadata(self, tiff: Any, series: Any, number: int) -> None:
        key, meta, first = series.keyframe, self.meta, tiff.pages.first
        tags.read_metadata(key, meta)
        if series.kind == "ome":
            ome.read_metadata(tiff.ome_metadata, number, meta)
        elif tiff.is_imagej and series.kind != "shaped":
            imagej.read_metadata(tiff, self.info, meta)
        else:
            vendors.read_metadata(tiff, series, meta)
            tags.read_description(tiff, series, meta)
        if tiff.is_micromanager:
            micromanager.read_metadata(tiff, series, self)
        if tiff.flags & vendors.INSTRUMENTS:
            meta.extras["instrument"] = "vendor-specific metadata"
        if series.kind != "ome" and "BinaryOnly" in (tiff.ome_metadata or ""):
            self.notices.append(
                Notice(
                    "ome-companion-missing",
                    f"The OME metadata of {self.name} is in another file, which must be in the same folder. "
                    "Without that file, its axes and calibration may be missing.",
                )
            )
        notes = geotiff.read_metadata(key, meta)
        root = first.tags.valueof(tags.NOTES, notes)
        meta.has_pyramid = len(series.levels) > 1
        converted = key.photometric == YCBCR and key.compression in (*JPEG, APERIO_YCBCR)
        converted = converted and key.planarconfig == 1
        meta.rgb = key.photometric == RGB or converted
        if key.photometric not in (GREY, RGB, PALETTE) and not converted:
            meta.native["photometric"] = getattr(key.photometric, "name", None)
        if key.photometric == COLOUR_FILTERS and not self.info.record:
            self.notices.append(
                Notice(
                    "colour-mosaic",
                    f"{self.name} is a camera's mosaic of colour filters, so denoising mixes its colours. "
                    "Demosaic it first, or give each colour a channel of its own.",
                )
            )
        alphas = [i for i, kind in enumerate(key.extrasamples) if kind in (1, 2)]
        if alphas and key.samplesperpixel > len(key.extrasamples):
            meta.native["alpha"] = int(key.extrasamples[alphas[0]])
            self.info = replace(self.info, alpha=key.samplesperpixel - len(key.extrasamples) + alphas[0])
        if isinstance(root, str):
            own = json.loads(root)
            self.container_record = own.get("container")
            if number and self.container_record:
                own = json.loads(series[0].aspage().tags.valueof(tags.NOTES, "{}"))
            if not number or self.container_record:
                self._read_notes(own)
        if key.photometric == PALETTE and key.colormap is not None and not self.request.as_mask:
            self._read_palette(tiff, key)
        if self.colours is None:
            tags.read_depth(key, meta, ours=self.info.record is not None)
        if self.pages.absent:
            self._allow_absent()

    def _read_notes(self, notes: dict[str, Any]) -> None:
        if notes.get("version") != tags.NOTES_VERSION:
            return
        self.info = replace(self.info, record=dict(notes["record"]))
        # Other descriptions drop axes of length 1, and cannot name independent planes.
        shape, axes = tuple(notes["shape"]), notes["axes"]
        sound = len(axes) == len(shape) and distinct_axes(axes) == axes
        # GDAL keeps the notes when it interleaves the bands, and in a cube the lengths do not show that.
        if sound and _layout(shape, axes) == _layout(self.info.shape, self.info.axes):
            before = self.info
            self._map_axes(shape, axes)
            self.info = replace(before, shape=shape, axes=self.info.axes, chunks=self.info.chunks)
            self.meta.flags |= frozenset(notes.get("flags", ()))

    def _read_palette(self, tiff: Any, key: Any) -> None:
        table = np.asarray(key.colormap, np.uint16)
        steps = np.diff(table.astype(int))
        ramp = all((row >= 0).all() or (row <= 0).all() for row in steps) and (steps != 0).any(0).mean() > 0.9
        grey = ramp and (table == table[0]).all()
        displays = tiff.flags & MICROSCOPY or self.info.record
        if (self.meta.geo or self.meta.nodata is not None) and not (grey or displays):
            self.meta.flags |= {0}
        if ramp or displays or self.meta.flags:
            self.meta.palette = table
            return
        if "S" in self.info.axes:
            raise InputError(
                f"{self.name} has indexed colours (a palette) and further channels. Convert it to RGB first."
            )
        # Some programs store 8-bit colours in the 16-bit table.
        self.colours = (table.T >> (8 if table.max() > 255 else 0)).astype(np.uint8)
        self.meta.rgb = True
        info = self.info
        self.describe((*info.shape, 3), f"{info.axes}S", self.colours.dtype, (*info.chunks, 3), has_mask=info.has_mask)

    def _allow_absent(self) -> None:
        """GDAL and slide scanners leave out tiles that hold nothing."""
        if self.info.record is not None and self.request.level is None:
            raise Damage(f"{self.pages.absent:,} of its tiles are missing")
        value = float(self.meta.nodata or 0)
        self.pages.empty = value if self.info.dtype.kind == "f" else held_value(value, self.info.dtype) or 0
        if self.meta.nodata is None:
            self.notices.append(
                Notice(
                    "missing-segments",
                    f"{self.name} leaves out {self.pages.absent:,} of its strips or tiles, which are read as 0. "
                    "Unless it was saved as a sparse file, which omits empty areas, it is unfinished.",
                )
            )

    def _in_pages(self, result: NDArray[Any], region: Region) -> list[ReadTarget]:
        """Views of `result` with the axes of `pages`, and their regions there."""
        shape = self.info.shape
        place = [region[self.within[axis]] if axis in self.within else slice(0, 1) for axis in range(1, 6)]
        kept = (*self.leading, *self.within.values())
        view = result[(*(slice(None) if axis in kept else 0 for axis in range(result.ndim)), ...)]
        missing = tuple(axis for axis in range(6) if axis not in self.within)
        targets = []
        for index in np.ndindex(view.shape[: len(self.leading)]):
            page = 0
            for axis, i in zip(self.leading, index, strict=True):
                page = page * shape[axis] + region[axis].start + i
            targets.append((np.expand_dims(view[(*index, ...)], missing), (slice(page, page + 1), *place)))
        return targets

    def fill(self, targets: Sequence[ReadTarget]) -> None:
        if self.colours is None:
            self.pages.fill([part for target in targets for part in self._in_pages(*target)])
            for target in targets if lab.has_signed_colours(self.meta.native.get("photometric"), self.info) else ():
                lab.flip_signs(*target, self.info)
            return
        indices = [(np.empty(result.shape[:-1], self.pages.dtype), region[:-1]) for result, region in targets]
        self.pages.fill([part for target in indices for part in self._in_pages(*target)])
        for (result, region), (values, _) in zip(targets, indices, strict=True):
            result[...] = self.colours[:, region[-1]][values]

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        if self.mask is None:
            return super().read_mask(region)
        samples = [self.within[axis] for axis in (1, 5) if axis in self.within]
        region = replaced(region, dict.fromkeys([*samples, *self.info.channel_axes], slice(0, 1)))
        valid = np.empty(shape_of(region), bool)
        self.mask.fill(self._in_pages(valid, region))
        return ~valid

    def parts(self) -> list[str]:
        return list(self._files)

    def stamps(self) -> list[Any]:
        return [file.stamp for file in self._files.values()]


def _name(tiff: Any, series: Any) -> str | None:
    position = tiff.is_micromanager and micromanager.position_name(tiff, series)
    return position or series.name or None


def _listing(tiff: Any) -> tuple[list[Any], list[str | None], list[str]]:
    """The series that are images, with their names and shapes."""
    found = [s for s in tiff.all_series if not s.keyframe.is_mask]
    return found, [_name(tiff, s) for s in found], [" × ".join(map(str, s.shape)) for s in found]


def _layout(shape: Sequence[int], axes: str) -> list[tuple[int, bool]]:
    return [(n, letter in "YX") for n, letter in zip(shape, axes, strict=True) if n > 1]
