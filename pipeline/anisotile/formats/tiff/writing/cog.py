"""Cloud Optimized GeoTIFF. GDAL lays out a copy of our own GeoTIFF, overviews included."""

from dataclasses import replace

from anisotile.config.schema import Write
from anisotile.errors import ConfigError, RunError
from anisotile.formats import geotiff
from anisotile.formats.assembly.writer import Assembly
from anisotile.formats.base.extras import import_rasterio
from anisotile.formats.base.tags import Tag
from anisotile.formats.gdal.datasets import CACHE_BYTES
from anisotile.formats.tiff.writing.layout import TILE_SIDE
from anisotile.formats.tiff.writing.segments import SegmentCodec
from anisotile.formats.tiff.writing.writer import TiffWriter
from anisotile.images.base import Image, Region
from anisotile.storage import local
from anisotile.storage.checksums import pixels_crc

#: What importing GDAL takes.
LIBRARY_BYTES = 100 * 2**20


class CogWriter(TiffWriter):
    """Assembles an uncompressed GeoTIFF, which GDAL then reorders and compresses."""

    dtypes = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64")
    fixed_kind = "geo"
    writes_cog = True

    def __init__(self, path: str, source: Image, region: Region, options: Write) -> None:
        import_rasterio("write.cog")
        if options.tiled is False:
            raise ConfigError(
                "write.tiled is false, but a Cloud Optimized GeoTIFF is tiled. Remove either write.tiled or write.cog."
            )
        super().__init__(path, source, region, options)
        if self.layout.pages > 1:
            raise self.wrong_shape("only one plane of bands when write.cog is true")
        if options.pyramid is not False:
            self.add_pyramid(TILE_SIDE)
        self.final = self.codec
        # The first file is read once and deleted.
        self.codec = SegmentCodec("none")

    def record_tags(self, notes: str) -> list[Tag]:
        return geotiff.tags(self.meta.geo, notes)

    def finish_bytes(self) -> int:
        return super().finish_bytes() + LIBRARY_BYTES + CACHE_BYTES

    def assemble(self, target: str, assembly: Assembly) -> None:
        rasterio = import_rasterio("write.cog")
        from rasterio.shutil import copy

        options = {
            "COMPRESS": self.final.compression,
            "BLOCKSIZE": TILE_SIDE,
            "BIGTIFF": "IF_SAFER",
            "NUM_THREADS": assembly.workers,
            "OVERVIEWS": "FORCE_USE_EXISTING" if len(self.shapes) > 1 else "NONE",
        }
        if self.final.predictor:
            options["PREDICTOR"] = "YES"
        if self.final.compression in ("deflate", "zstd"):
            options["LEVEL"] = 1
        elif self.final.compression == "jpeg":
            options["QUALITY"] = self.final.quality
        first = f"{target}.partial"
        try:
            halfway = replace(assembly, progress=lambda done, total: assembly.progress(done, 2 * total))
            super().assemble(first, halfway)
            with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_PAM_ENABLED=False, GDAL_TIFF_INTERNAL_MASK=True):
                try:
                    copy(first, target, driver="COG", **options)
                    self._check_copy(first, target)
                except Exception as error:
                    raise RunError(
                        f"GDAL could not write {self.info.name}: {error}. If the disk is full, make room."
                    ) from error
        finally:
            local.remove(first)
        assembly.progress(1, 1)

    def _check_copy(self, first: str, target: str) -> None:
        """GDAL goes on after some writes that fail, as when the disk is full for a moment."""
        import rasterio

        for level in range(len(self.shapes)):
            which = {"overview_level": level - 1} if level else {}
            with rasterio.open(first, **which) as ours, rasterio.open(target, **which) as theirs:
                for _, window in theirs.block_windows(1):
                    found = pixels_crc(theirs.read(window=window))
                    same = self.final.compression == "jpeg" or found == pixels_crc(ours.read(window=window))
                    if self.info.has_mask:
                        same &= (theirs.read_masks(1, window=window) == ours.read_masks(1, window=window)).all()
                    if not same:
                        raise OSError("its copy differs from what it was given")
