"""Writing TIFF: the pages of an image, its pyramid and its mask, with the metadata that its design calls for."""

import contextlib
import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray

from anisotile.config.schema import Write
from anisotile.errors import notice
from anisotile.formats import geotiff
from anisotile.formats.assembly.writer import Assembly, SingleFileWriter
from anisotile.formats.base.tags import Tag
from anisotile.formats.base.writer import Sink, StoredLevel
from anisotile.formats.chunks.levels import ZarrLevel
from anisotile.formats.geotiff.crs import fits_geotiff
from anisotile.formats.tiff import lab
from anisotile.formats.tiff.metadata import imagej, tags
from anisotile.formats.tiff.writing import hyperstack, omexml, slide
from anisotile.formats.tiff.writing.bundles import BUNDLE_BYTES, Bundles
from anisotile.formats.tiff.writing.design import CLASSIC_BYTES, DEFLATE_GROWTH, PAGE_BYTES, Design
from anisotile.formats.tiff.writing.layout import strip_rows
from anisotile.formats.tiff.writing.segments import HORIZONTAL, SegmentCodec, SegmentGrid
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import chunk_counts
from anisotile.images.metadata import LENGTHS, TIMES
from anisotile.images.pyramid import MaskPyramid
from anisotile.storage.location import Location, suffix_among

OME_SUFFIXES = (".ome.tif", ".ome.tiff")
REDUCED, MASK = 1, 4
COLOUR_SAMPLES = {"SEPARATED": 4, "YCBCR": 3, "CIELAB": 3, "ICCLAB": 3}


def _folder(level: StoredLevel) -> Location:
    assert isinstance(level, ZarrLevel)
    return level.array.folder


class _TiffMask(Image):
    """The mask of a level as a TIFF stores it: one plane, true where there is data."""

    def __init__(self, mask: MaskPyramid, number: int, level: ImageInfo) -> None:
        self.mask, self.number = mask, number
        shape = tuple(n if letter in "YX" else 1 for letter, n in zip(level.axes, level.shape, strict=True))
        self.info = replace(level, shape=shape, dtype=np.dtype(bool), chunks=tuple(map(min, level.chunks, shape)))

    def read(self, region: Region) -> NDArray[Any]:
        return ~self.mask.read(self.number, region)


@contextlib.contextmanager
def unsigned_tiff(stream: BinaryIO, big: bool, byte_order: Any = "<") -> Iterator[tuple[Any, bytes]]:
    """tifffile's writer, and the signature, which is left out of the file so that nothing opens it unfinished."""
    with tifffile.TiffWriter(stream, bigtiff=big, byteorder=byte_order, ome=False, shaped=False) as tiff:
        position = stream.tell()
        stream.seek(0)
        signature = stream.read(4)
        stream.seek(0)
        stream.write(bytes(4))
        stream.seek(position)
        yield tiff, signature


class TiffWriter(SingleFileWriter):
    """Workers compress the segments of every level, and assembly copies their bytes between the tags."""

    suffixes: tuple[str, ...] = (".tif", ".tiff", *OME_SUFFIXES)
    sidecars = ()
    holds_pyramid = has_one_nodata = has_loose_nodata = True
    advice_on_losses = ""
    compressions = ("none", "deflate", "zstd", "lzw", "jpeg")
    #: The kind of metadata, if it does not depend on the input.
    fixed_kind: str | None = None

    def __init__(self, path: str, source: Image, region: Region, options: Write) -> None:
        named_ome = bool(suffix_among(path, OME_SUFFIXES))
        if named_ome or self.fixed_kind == "ome":
            self.dtypes = tuple(omexml.TYPES)
        super().__init__(path, source, region, options)
        self.design = design = Design(self.info, self.meta, options, self.fixed_kind, named_ome)
        self.kind, self.layout, self.codec, self.remarks = design.kind, design.layout, design.codec, design.notices
        if self.meta.geo and not fits_geotiff(self.meta.geo.crs):
            lost = "CRS, which GeoTIFF cannot express (set it with gdal_edit -a_srs)"
            self.meta.extras = self.meta.extras | {"crs": lost}
        if design.pyramid:
            self.add_pyramid()
        self.keeps, self.lossy = self._kept(), self.codec.compression == "jpeg"
        if not design.raw or self._has_mask:
            row = self.layout.row_bytes(self.info.length("X")) * design.striped
            # The pixels, their segments, the bundle, and a chunk that is being decoded.
            self.encoding_bytes = 4 * min(max(BUNDLE_BYTES, row), self.info.nbytes)

    @property
    def palette(self) -> Any:
        table, dtype = self.meta.palette, self.info.dtype
        fits = table is not None and dtype.kind == "u" and table.shape == (3, 256**dtype.itemsize)
        return table if fits and self.layout.samples == 1 and self.codec.compression != "jpeg" else None

    @property
    def _colour_model(self) -> str | None:
        """The input's, if it is neither grey nor RGB and the output can have it."""
        model, samples = self.meta.native.get("photometric"), self.layout.samples
        if model not in (*COLOUR_SAMPLES, "MINISWHITE"):
            return None
        fits = samples >= COLOUR_SAMPLES.get(model, 1) and (samples > 1 or self.info.length("S") == 1)
        # The meaning of Lab's values depends on their type, and GDAL would turn a COG's colours into RGB.
        fits &= not (model.endswith("LAB") and self.info.dtype != self.source_dtype)
        fits &= not (model in COLOUR_SAMPLES and self.options.cog)
        return model if fits and self.codec.compression != "jpeg" else None

    def _as_stored(self, level: Image) -> Image:
        return lab.StoredLab(level) if lab.has_signed_colours(self._colour_model, self.info) else level

    @property
    def _names_fit_pages(self) -> bool:
        """OME-XML has one name for all the samples of a page."""
        names, samples = [channel.name for channel in self.meta.channels], self.layout.samples
        alike = all(len(set(names[start : start + samples])) == 1 for start in range(0, len(names), samples))
        return samples == 1 or (self.kind == "ome" and alike)

    @property
    def _has_mask(self) -> bool:
        return bool(self.mask) and "mask" in self.keeps

    def _kept(self) -> tuple[str, ...]:
        meta, layout, calibration = self.meta, self.layout, self.kind in ("ome", "imagej")
        measured, in_full = meta.unit in LENGTHS, calibration or "Z" not in meta.scale
        inherits = self.kind == "ome" and omexml.source_image(layout, meta) is not None
        kept = {
            "pixel size": self.kind in ("imagej", "geo") or (measured and in_full) or inherits,
            "position": calibration,
            "time step": self.kind == "imagej" or (calibration and meta.time_unit in TIMES),
            "bit depth": self.kind == "ome" or (self.info.ceiling or 0) < 2**16,
            "alpha": layout.samples > 1,
            "ome": inherits,
            "imagej": self.kind == "imagej",
            "shaped": self.kind == "plain",
            "description": self.kind != "imagej",
            "channel names": (calibration and self._names_fit_pages) or self.kind == "geo" or inherits,
            "channel colours": self.kind == "imagej" or (calibration and layout.samples == 1) or layout.rgb,
            "display table": self.palette is not None,
            "mask": layout.pages == 1 and self.kind in ("geo", "plain"),
            "colour model": self._colour_model is not None,
            # Given this tag, ImageJ forgets that further planes follow the first.
            "orientation": not self.design.one_page,
        }
        always = ("georeferencing", "scale and offset", "envi", "nodata value", "ICC profile")
        return always + tuple(what for what, yes in kept.items() if yes)

    def grid(self, number: int) -> SegmentGrid:
        if self.design.striped:
            return self.layout.strips(self.shapes[number], self.codec.compression == "jpeg")
        return self.layout.tiles()

    def _segments(self, number: int) -> int:
        return math.prod(chunk_counts(self.shapes[number], self.grid(number).segment_shape(self.shapes[number])))

    def finish_bytes(self) -> int:
        # The offset and size of each segment are held as Python integers until its page is written.
        if self.design.raw:
            return super().finish_bytes() + PAGE_BYTES * self.layout.pages
        return self.encoding_bytes + 200 * self._segments(0)

    def most_bytes(self) -> float:
        """What the file might take, whatever the pixels are."""
        # LZW can grow noise by two fifths. The other margins are for a mask, and for the tags.
        growth = 1.5 if self.codec.compression == "lzw" else 1.15
        total = 0.0
        for number, shape in enumerate(self.shapes):
            pixels = math.prod(self.grid(number).segment_shape(shape))
            total += self._segments(number) * (pixels * self.info.dtype.itemsize * growth + 1024)
        return total

    def _is_big(self, levels: list[StoredLevel]) -> bool:
        """Whether to write BigTIFF. A file for ImageJ is measured, since it must not be one without need."""
        if self.design.one_page or self.most_bytes() <= CLASSIC_BYTES:
            return False
        if not self.design.for_imagej:
            return True
        size = sum(level.info.nbytes for level in levels) * DEFLATE_GROWTH
        if self.codec.compression == "lzw":
            size = sum(file.size for _, sink in self._bundled(levels) for file in sink.files(sink.info.whole))
        if big := size + self.layout.pages * len(levels) * self._tag_bytes(0) > CLASSIC_BYTES:
            notice(
                "imagej-too-large", f"{self.info.name} has passed 4 GB, so ImageJ opens it only through Bio-Formats."
            )
        return big

    def _tag_bytes(self, strips: int) -> int:
        """The most that the tags of a page after the first take."""
        return PAGE_BYTES + 8 * strips + getattr(self.palette, "nbytes", 0)

    def to_encode(self, levels: list[StoredLevel]) -> list[tuple[Image, Sink]]:
        return list(self._bundled(levels))

    def _bundled(self, levels: list[StoredLevel]) -> Iterator[tuple[Image, Bundles]]:
        for number, level in enumerate(levels):
            if not self.design.raw:
                yield self._as_stored(level), self._pixels(level, number)
            if self._has_mask:
                yield self._mask(level, number)
        if self.kind == "slide" and len(levels) > 1:
            yield self._thumbnail(levels)

    def _pixels(self, level: StoredLevel, number: int) -> Bundles:
        folder = _folder(level) + ("-strips" if self.design.striped else "-segments")
        return Bundles(folder, level.info, self.grid(number), self.codec)

    def _mask(self, level: StoredLevel, number: int) -> tuple[Image, Bundles]:
        assert self.mask
        valid = _TiffMask(self.mask, number, level.info)
        plane = self.info.axes.index("Y"), self.info.axes.index("X")
        others = tuple(axis for axis in range(len(self.info.axes)) if axis not in plane)
        (height, width), striped = (level.info.shape[axis] for axis in plane), self.design.striped
        grid = SegmentGrid(others, plane, (min(strip_rows(width), height), width) if striped else self.grid(0).tile)
        return valid, Bundles(_folder(level) + "-mask", valid.info, grid, SegmentCodec("deflate", pads=not striped))

    def _thumbnail(self, levels: list[StoredLevel]) -> tuple[Image, Bundles]:
        """Readers of Aperio's form take the second page for one, and expect it in strips."""
        level = next(one for one in levels[1:] if max(one.info.shape) <= slide.THUMBNAIL_SIDE)
        grid = replace(self.layout, interleaved=True).strips(level.info.shape)
        codec = SegmentCodec("lzw", HORIZONTAL, pads=False)
        return level, Bundles(_folder(level) + "-thumbnail", level.info, grid, codec)

    def remove_encoded(self, levels: list[StoredLevel]) -> None:
        """The bundles hold all that is needed, and the file takes the levels' room on the disk."""
        for level in () if self.design.raw else levels:
            _folder(level).remove()

    def write(self, stream: BinaryIO, assembly: Assembly) -> bytes:
        with unsigned_tiff(stream, self._is_big(assembly.levels), self.codec.byte_order) as (tiff, signature):
            self.write_pages(tiff, stream, assembly, self.first_page(*self._description(), assembly.record))
        return signature

    def write_pages(self, tiff: Any, stream: BinaryIO, assembly: Assembly, first_page: dict[str, Any]) -> None:
        """Append the image to a file, given what `first_page` returns."""
        levels = assembly.levels
        done, total = 0, sum(math.prod(bundles.info.shape) for _, bundles in self._bundled(levels))

        def segments(bundles: Bundles) -> Iterator[bytes]:
            nonlocal done
            for row, pixels in bundles.rows():
                done += pixels
                if not self.design.raw:
                    assembly.progress(done, total)
                yield from row

        self.remove_encoded(levels)
        for number, level in enumerate(levels):
            arguments = self._arguments(number)
            first = first_page if number == 0 else {}
            if self.design.raw:
                self._write_raw(tiff, stream, assembly, self._as_stored(level), arguments | first)
            else:
                self._write_level(tiff, segments(self._pixels(level, number)), number, arguments, first)
            if self._has_mask:
                _, bundles = self._mask(level, number)
                subfile = MASK | (REDUCED if number else 0)
                _write_extra(tiff, segments(bundles), bundles, photometric="mask", subfiletype=subfile)
            if self.kind == "slide" and number == 0 and len(levels) > 1:
                small, bundles = self._thumbnail(levels)
                text = slide.level_description(self.info, small.info)
                _write_extra(tiff, segments(bundles), bundles, photometric="rgb", description=text)

    def _write_level(
        self, tiff: Any, segments: Iterator[bytes], number: int, arguments: dict[str, Any], first: dict[str, Any]
    ) -> None:
        grid, (pages, *plane) = self.grid(number), arguments["shape"]
        arguments |= {"rowsperstrip": grid.tile[0]} if self.design.striped else {"tile": grid.tile}
        if not self.design.for_imagej or pages == 1 or len(self.shapes) > 1:
            tiff.write(segments, **arguments | first)
            return
        # If compressed pages happen to lie as far apart as uncompressed ones would, ImageJ reads the first for all.
        sizes = []
        tiff.write((sizes.append(len(one)) or one for one in segments), **arguments | first | {"shape": (1, *plane)})  # type: ignore[func-returns-value]
        spare = math.prod(plane) * self.info.dtype.itemsize - sum(sizes)
        if 0 <= spare <= self._tag_bytes(len(sizes)):
            tiff.filehandle.write(bytes(spare))
        tiff.write(segments, **arguments | {"shape": (pages - 1, *plane)})

    def _write_raw(
        self, tiff: Any, stream: BinaryIO, assembly: Assembly, level: Image, arguments: dict[str, Any]
    ) -> None:
        """Each page as one strip, and all in a row, which is how ImageJ writes them."""
        if self.design.one_page:
            arguments["shape"] = (1, *arguments["shape"][1:])
        start, _ = tiff.write(None, returnoffset=True, **arguments)
        stream.seek(start)
        dtype = self.info.dtype.newbyteorder(self.codec.byte_order)  # type: ignore[arg-type]
        order = self.layout.stored + self.layout.within
        assembly.write_raw(stream, order, lambda part: part.astype(dtype, copy=False), level)
        stream.seek(0, 2)

    def _arguments(self, number: int) -> dict[str, Any]:
        """What tifffile is told about each page of a level."""
        arguments = self._colour_arguments() | self.codec.arguments | tags.resolution(self.meta, 2**number)
        if number == 0 and self.kind == "imagej":
            # ImageJ keeps its unit in the description, so the input's tags are needed as they were.
            arguments["resolution"], arguments["resolutionunit"] = self.meta.native.get("resolution", (None, None))
        elif number == 0 and self._has_second_description:
            arguments |= hyperstack.resolution(self.meta)
        elif number and self.kind == "slide":
            arguments["description"] = slide.level_description(self.info, replace(self.info, shape=self.shapes[number]))
        elif number and self.kind == "plain" and self.layout.pages > 1:
            arguments["description"] = json.dumps(self._stored_axes(number))
        return arguments | {
            "shape": (self.layout.pages, *(self.shapes[number][axis] for axis in self.layout.within)),
            "dtype": self.info.dtype,
            # Among Aperio's pages, this flag marks the label.
            "subfiletype": REDUCED if number and self.kind != "slide" else 0,
            "software": "anisotile",
            "metadata": None,
            "extratags": self._value_tags(),
        }

    def _value_tags(self) -> list[Tag]:
        found, ceiling, samples = geotiff.nodata_tags(self.meta), self.info.ceiling, self.layout.samples
        if ceiling and ceiling < 2**16:
            found.append((tags.MAX_SAMPLE_VALUE, "H", samples, [ceiling] * samples, False))
        return found

    def first_page(
        self, description: bytes | None, own: list[Tag], record: dict[str, Any], root: dict[str, Any] | None = None
    ) -> dict[str, Any]:
        """What tifffile is told about the first page alone. `root` is the record of a file of several images."""
        facts = {"flags": sorted(self.info.flags), "container": root}
        notes = {"version": tags.NOTES_VERSION, "record": record, **self._stored_axes()}
        notes |= {key: value for key, value in facts.items() if value}
        meta = self.meta if "orientation" in self.keeps else replace(self.meta, orientation=1)
        # tifffile writes a second description only if both come as extra tags.
        extra: list[Tag] = [(270, "s", 0, description, True)] if description else []
        extra += [*self._value_tags(), *own, *tags.common_tags(meta), *self.record_tags(json.dumps(notes))]
        arguments: dict[str, Any] = {"iccprofile": meta.icc, "extratags": extra}
        # GDAL and OpenSlide look for levels among the pages, and other readers among each page's sub-IFDs.
        if len(self.shapes) > 1 and (self.layout.pages > 1 or self.kind in ("ome", "imagej")):
            arguments["subifds"] = len(self.shapes) - 1
        return arguments

    def _colour_arguments(self) -> dict[str, Any]:
        if self.palette is not None:
            return {"photometric": "palette", "colormap": self.palette}
        layout, model = self.layout, self._colour_model
        colours = COLOUR_SAMPLES.get(model or "", 3 if layout.rgb else 1)
        arguments: dict[str, Any] = {"photometric": model or ("rgb" if layout.rgb else "minisblack")}
        if layout.samples > 1:
            alpha = self.meta.native.get("alpha", 2)
            arguments["planarconfig"] = "contig" if layout.interleaved else "separate"
            arguments["extrasamples"] = [alpha * (i == self.info.alpha) for i in range(colours, layout.samples)]
        return arguments

    def _stored_axes(self, level: int = 0) -> dict[str, Any]:
        order = self.layout.paged + self.layout.within
        return {"shape": [self.shapes[level][a] for a in order], "axes": "".join(self.info.axes[a] for a in order)}

    def record_tags(self, notes: str) -> list[Tag]:
        return [*geotiff.tags(self.meta.geo), (tags.NOTES, "s", 0, notes, True)]

    @property
    def _has_second_description(self) -> bool:
        return self.design.for_imagej and self.kind != "imagej" and (self.kind == "ome" or self.layout.pages > 1)

    def _description(self) -> tuple[bytes | None, list[Tag]]:
        if self.kind == "imagej":
            text, own = imagej.description(self.info, self.meta, self.codec.byte_order)
            return text, own + hyperstack.colour_map(self.meta.native["imagej"].get("table"))
        if self.kind == "slide":
            return slide.description(self.info, self.meta, self.grid(0).tile, self.codec.compression), []
        own = hyperstack.description(self.layout, self.meta, self.design.raw) if self._has_second_description else []
        if self.kind == "ome":
            return omexml.description([omexml.OmeImage(self.layout, self.meta)]), own
        flat = len(self.layout.paged) == 0 and set(self.info.axes) <= set("YXS")
        if self.layout.pages == 1 and (self.kind == "geo" or (flat and "shaped" not in self.meta.native)):
            return self.meta.native.get("description"), own
        entries = self._stored_axes() | self.meta.native.get("shaped", {})
        if text := self.meta.native.get("description", b""):
            entries["description"] = text.decode(errors="replace")
        return json.dumps(entries).encode(), own


def _write_extra(tiff: Any, segments: Iterator[bytes], bundles: Bundles, **more: Any) -> None:
    """A page that goes with a level: its mask, or a thumbnail."""
    grid = bundles.grid
    tiff.write(
        segments,
        shape=[bundles.info.shape[axis] for axis in grid.inner],
        dtype=bundles.info.dtype,
        software=False,
        metadata=None,
        **({"tile": grid.tile} if bundles.codec.pads else {"rowsperstrip": grid.tile[0]}),
        **bundles.codec.arguments,
        **more,
    )
