"""The choices for one TIFF: its kind of metadata, tiles or strips, its codec, and whether it has a pyramid."""

import math

import numpy as np

from anisotile.config.schema import Write
from anisotile.errors import ConfigError, Notice
from anisotile.formats.tiff.metadata import imagej
from anisotile.formats.tiff.writing import hyperstack, omexml, slide
from anisotile.formats.tiff.writing.bundles import BUNDLE_BYTES
from anisotile.formats.tiff.writing.layout import PageLayout
from anisotile.formats.tiff.writing.segments import FLOATING_POINT, HORIZONTAL, SegmentCodec
from anisotile.images.base import ImageInfo
from anisotile.images.metadata import Metadata

#: With `pyramid: auto`, an image with a longer side than this is large.
LARGE_SIDE = 2048
#: Offsets have 32 bits, and the rest is left for descriptions.
CLASSIC_BYTES = 2**32 - 2**25
#: The most that the tags of a page take, but for the first.
PAGE_BYTES = 512
#: Deflate stores what it cannot shrink, at a cost of a few bytes to a block.
DEFLATE_GROWTH = 1.001
MAX_JPEG_SIDE = 65500


class Design:
    """`kind` is ome, geo, imagej, slide or plain. If it is given, the file is tiled unless `write.tiled` is false."""

    def __init__(self, info: ImageInfo, meta: Metadata, options: Write, kind: str | None, named_ome: bool) -> None:
        self.info, self.meta, self.options = info, meta, options
        #: What the user should be told.
        self.notices: list[Notice] = []
        self.compression = options.compression.replace("auto", "deflate")
        is_slide = slide.is_slide(info, meta) and not (kind or named_ome)
        is_slide = is_slide and (options.tiled is True or (options.tiled == "auto" and options.pyramid is not False))
        self.kind = kind or ("ome" if named_ome else self._choose_kind(is_slide))
        self.layout = self._laid_out()
        if self.kind == "slide" and "ome" in meta.native:
            self.notices.append(
                Notice(
                    "written-as-slide",
                    f"{info.name} is written as a slide for OpenSlide. An .ome.tif would keep its OME-XML.",
                )
            )
        large = max(info.length("Y"), info.length("X")) > LARGE_SIDE
        expected = is_slide or (large and (named_ome or (self.kind == "ome" and meta.has_pyramid)))
        self.pyramid = options.pyramid is True or (options.pyramid == "auto" and expected)
        #: Whether the file is laid out for ImageJ, and whether it is in ImageJ's form for more than 4 GB:
        #: one page, after whose pixels those of the others follow.
        self.for_imagej = self.one_page = False
        others = kind or is_slide or (meta.geo and meta.geo.is_on_map) or self.pyramid or not self._fits_classic()
        native = "imagej" in meta.native and not (kind or named_ome)
        if options.tiled is False or (options.tiled == "auto" and (native or not others)):
            self._suit_imagej(asked=native or options.tiled is False or not named_ome)
        self.striped = self.for_imagej or options.tiled is False
        #: Whether the pixels are stored as they lie in memory, so that workers have nothing to compress.
        self.raw = self.striped and self.compression == "none"
        self.codec = self._codec()

    def _choose_kind(self, is_slide: bool) -> str:
        meta, info = self.meta, self.info
        if meta.geo and "ome" not in meta.native:
            return "geo"
        if is_slide and (meta.magnification or slide.microns_per_pixel(meta) or {"ome", "slide"} & set(meta.native)):
            return "slide"
        planes = math.prod(map(info.length, "TCZQ"))
        if self.options.pyramid is True and ("imagej" in meta.native or planes > 1) and info.dtype.name in omexml.TYPES:
            # No other kind of TIFF has pyramids of stacks that readers know.
            return "ome"
        if "imagej" in meta.native and imagej.can_hold(info):
            return "imagej"
        described = {"ome", "imagej", "slide"} & set(meta.native) or meta.channels
        calibrated = meta.unit and ("resolution" not in meta.native or any(meta.origin.values()))
        return "ome" if (described or calibrated or meta.time_step) and info.dtype.name in omexml.TYPES else "plain"

    @property
    def _has_named_bands(self) -> bool:
        """Whether the samples are planes with names of their own, which OME-XML has only for channels."""
        info, meta = self.info, self.meta
        mapped = meta.geo and meta.geo.is_on_map
        plain = not (meta.rgb or mapped or info.alpha is not None or {"ome", "photometric"} & set(meta.native))
        return plain and info.axes == "SYX" and len({channel.name for channel in meta.channels}) > 1

    def _laid_out(self, split: bool = False) -> PageLayout:
        split = split or (self.kind == "ome" and self._has_named_bands)
        return PageLayout.of(
            self.info, self.kind, rgb=bool(self.meta.rgb), jpeg=self.compression == "jpeg", split=split
        )

    def _fits_classic(self) -> bool:
        pixels = self.info.nbytes * (4 / 3 if self.pyramid else 1) * DEFLATE_GROWTH
        return pixels + self.layout.pages * PAGE_BYTES < CLASSIC_BYTES

    def _suit_imagej(self, asked: bool) -> None:
        """Arrange the file so that File > Open reads it, or say why it will not."""
        before = self.kind, self.layout
        chosen = self.options.compression
        split = self.options.tiled is False and self.layout.samples > 1 and self.kind != "geo"
        split = split and not hyperstack.lacks(self._laid_out(split=True), self.meta, chosen)
        split = split and bool(hyperstack.lacks(self.layout, self.meta, chosen))
        hyper = self._laid_out(split).as_hyperstack()
        reordered = hyper.stored != hyper.paged or (split and self.kind == "imagej")
        if reordered and self.info.dtype.name in omexml.TYPES:
            self.kind = "ome"
        self.layout = layout = self._laid_out(split).as_hyperstack()
        lack = hyperstack.lacks(layout, self.meta, chosen)
        big = not self._fits_classic()
        if not lack and big and (self.kind != "imagej" or chosen not in ("auto", "none")):
            lack = (
                "BigTIFF",
                "use --set write.compression=auto" if self.kind == "imagej" else "choose a region with --roi",
            )
        if lack:
            self.kind, self.layout = before
            if asked:
                self.notices.append(
                    Notice(
                        "imagej-lacks-feature",
                        f"ImageJ lacks {lack[0]}, so it opens {self.info.name} only through Bio-Formats. "
                        f"To make it open with File > Open, {lack[1]}.",
                    )
                )
            return
        self.for_imagej, self.one_page = True, big
        wide = layout.row_bytes(self.info.length("X")) > BUNDLE_BYTES
        if chosen == "auto" and (big or wide or hyperstack.needs_raw(layout)):
            self.compression = "none"
        if self.info.dtype.name in hyperstack.ROUNDED and asked:
            self.notices.append(
                Notice(
                    "imagej-lacks-type",
                    f"ImageJ lacks the type {self.info.dtype}, and opens {self.info.name} as 32-bit floats, "
                    f"which are exact only up to {2**24:,}.",
                )
            )
        hidden = self.kind == "imagej" and hyperstack.hidden_by_compression(layout, self.meta)
        if hidden and self.compression != "none":
            self.notices.append(
                Notice(
                    "imagej-hides-metadata",
                    f"{self.info.name} keeps the input's {hidden}, but ImageJ shows those only in a stack that is not "
                    "compressed. To see them, use --set write.compression=none.",
                )
            )

    def _codec(self) -> SegmentCodec:
        info, compression, layout = self.info, self.compression, self.layout
        predictor = None
        if compression == "jpeg":
            self._check_jpeg()
        elif compression != "none" and info.dtype.kind != "f" and info.dtype.itemsize <= 4:
            predictor = HORIZONTAL if not self.for_imagej or hyperstack.takes_predictor(layout, compression) else None
        elif compression != "none" and info.dtype.kind == "f" and self.kind == "geo" and not self.for_imagej:
            # Microscopists' readers do not all know this predictor.
            predictor = FLOATING_POINT
        order = hyperstack.byte_order(self.meta) if self.for_imagej and self.kind == "imagej" else "<"
        ycbcr = compression == "jpeg" and layout.rgb
        return SegmentCodec(compression, predictor, self.options.quality, ycbcr, not self.striped, order)

    def _check_jpeg(self) -> None:
        info = self.info
        if info.dtype != np.uint8 or info.alpha is not None or (self.layout.rgb and self.layout.samples > 3):
            has = info.dtype if info.dtype != np.uint8 else "alpha or a fourth sample"
            raise ConfigError(
                f"write.compression is jpeg, which takes uint8 without alpha, but {info.name} would have {has}. "
                "Use --set write.compression=deflate, or zstd."
            )
        if self.striped and info.length("X") > MAX_JPEG_SIDE:
            raise ConfigError(
                f"write.tiled is false, but a JPEG strip is at most {MAX_JPEG_SIDE:,} pixels wide, and {info.name} "
                f"would be {info.length('X'):,}. Remove write.tiled, or use --set write.compression=deflate."
            )
        if info.nodata is not None:
            self.notices.append(
                Notice(
                    "jpeg-nodata", f"JPEG changes values, so the edges of nodata in {info.name} will not stay nodata."
                )
            )
