"""Several images in one OME-TIFF."""

from collections.abc import Sequence
from typing import Any

from anisotile.config.schema import Write
from anisotile.errors import ConfigError, notice
from anisotile.formats.assembly.containers import Container, FinishedImage, ImageSet
from anisotile.formats.assembly.writer import ASSEMBLY_BYTES, Assembly, Progress
from anisotile.formats.base.image import FileImage
from anisotile.formats.base.writer import StoredLevel, Writer
from anisotile.formats.tiff.writing import omexml
from anisotile.formats.tiff.writing.design import CLASSIC_BYTES
from anisotile.formats.tiff.writing.writer import OME_SUFFIXES, TiffWriter, unsigned_tiff
from anisotile.images.base import Region
from anisotile.storage.location import suffix_among, writing

#: Room for the tags of an image, with its record.
_TAG_BYTES = 2**16


class SeriesWriter(TiffWriter):
    """One of the images. It is tiled by default, since ImageJ would open them all as one stack."""

    fixed_kind = "ome"


class OmeTiffContainer(Container):
    direct = False

    def __init__(self, path: str, source: ImageSet, numbers: Sequence[int], options: Write) -> None:
        super().__init__(path, source, numbers, options)
        if options.cog:
            raise ConfigError(
                f"write.cog is true, but a Cloud Optimized GeoTIFF holds one image, and {self.name} would hold "
                f"{len(self.numbers)}. Put {{series}} in its name."
            )
        if options.tiled == "auto" and not suffix_among(path, OME_SUFFIXES):
            notice(
                "imagej-several-images",
                f"{self.name} holds several images, so ImageJ opens it only through Bio-Formats. "
                "To make each open with File > Open, put {series} in its name.",
            )

    def writer(self, image: FileImage, region: Region, options: Write) -> Writer:
        return SeriesWriter(self.path, image, region, options)

    def stage(self, writer: Writer, levels: list[StoredLevel]) -> None:
        assert isinstance(writer, TiffWriter)
        writer.remove_encoded(levels)

    def finish(
        self,
        images: Sequence[FinishedImage],
        target: str,
        record: dict[str, Any],
        workers: int,
        memory: int,
        progress: Progress,
    ) -> None:
        described, most = [], 0.0
        for one in images:
            assert isinstance(one.writer, TiffWriter)
            described.append(omexml.OmeImage(one.writer.layout, one.writer.meta, one.name))
            most += one.writer.most_bytes() + _TAG_BYTES
        xml = omexml.description(described)
        sizes = [one.layout.info.nbytes for one in described]
        done, total = 0, sum(sizes)

        def advance(part: int, whole: int) -> None:
            progress(done + sizes[number] * part // whole, total)

        with writing(target), open(target, "w+b") as stream:
            with unsigned_tiff(stream, most + len(xml) > CLASSIC_BYTES) as (tiff, signature):
                for number, one in enumerate(images):
                    assert isinstance(one.writer, TiffWriter)
                    first = one.writer.first_page(None if number else xml, [], one.record, None if number else record)
                    one.writer.write_pages(tiff, stream, Assembly(one.levels, {}, workers, memory, advance), first)
                    done += sizes[number]
            stream.seek(0)
            stream.write(signature)

    def finish_bytes(self) -> int:
        return 4 * ASSEMBLY_BYTES[0]
