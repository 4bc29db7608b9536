"""Writing one plain zarr array."""

from anisotile.config.schema import Write
from anisotile.errors import Notice
from anisotile.formats.assembly.writer import Assembly, FileWriter
from anisotile.formats.base.writer import StoredLevel
from anisotile.formats.chunks.levels import COMPRESSIONS, ZarrLevel, array_document
from anisotile.formats.dataset import notes
from anisotile.images.base import Image, Region
from anisotile.images.cf import conventions
from anisotile.storage.location import Location


class ZarrWriter(FileWriter):
    suffixes = (".zarr",)
    direct = True
    compressions = tuple(COMPRESSIONS)
    keeps = (*notes.KEPT, "scale and offset", "zarr")

    def __init__(self, path: str, source: Image, region: Region, options: Write) -> None:
        super().__init__(path, source, region, options)
        if (self.meta.geo and self.meta.geo.is_on_map) or "dataset" in self.meta.extras:
            self.remarks = [
                Notice(
                    "plain-zarr",
                    "For a zarr whose coordinates and CRS xarray and GDAL see, use --set write.dataset=true.",
                )
            ]

    def levels(self, location: str, chunks: tuple[int, ...]) -> list[StoredLevel]:
        (info,) = self.level_infos(chunks)
        document = array_document(3, info.shape, info.chunks, info, self.options.compression)
        return [ZarrLevel(Location(location), info, document)]

    def complete(self, target: str, assembly: Assembly) -> None:
        (level,) = assembly.levels
        assert isinstance(level, ZarrLevel)
        axes = self.info.axes.lower()
        names = [f"{letter}{i}" if axes.count(letter) > 1 else letter for i, letter in enumerate(axes)]
        own = conventions.declaring(self.meta.native.get("zarr", {}), self.info, self.meta)
        attributes = {key: conventions.plain(value) for key, value in own.items()}
        if "_FillValue" in own:
            attributes["_FillValue"] = conventions.as_zarr3_fill(attributes["_FillValue"], self.info.dtype)
        attributes |= notes.attributes(self.info, self.meta, assembly.record)
        level.publish(dimension_names=names, attributes=attributes)
