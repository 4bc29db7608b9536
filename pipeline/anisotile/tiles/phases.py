"""The phases of an image: its input's copy, its passes, its pyramid's levels and their compression.

Each is a task, in which a worker computes and stores a batch of tiles, and reports what it wrote.
"""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import Error
from anisotile.formats.base.writer import Sink, StoredLevel, Writer
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.digests.table import ChunkSums
from anisotile.images.grid import contiguous_parts, replaced, shape_of, shifted
from anisotile.images.pyramid import parent_region
from anisotile.methods.base import within
from anisotile.plan.costs import Partition
from anisotile.plan.regions import block_lengths, cells, hull
from anisotile.resolve.sampling.planes import channels_in, map_region
from anisotile.runtime.tasks import TaskContext
from anisotile.storage.checksums import joined, pixels_crc
from anisotile.storage.location import Location
from anisotile.tiles.checks import StoredChunk
from anisotile.tiles.chunklog import Reading, StoredTile
from anisotile.tiles.overlap import map_pass
from anisotile.tiles.passes import BufferedImage, Pixels, TilePass

#: Takes a region of whole tiles and its pixels, and perhaps a `mask`, a `reading` and the `source` that they came from.
Store = Callable[..., None]
#: A region of the input or of a map, and whether its mask is read too.
Input = tuple[Image, Region, bool]


class TileGroup(NamedTuple):
    """Tiles that are computed from one read, and the chunks of earlier phases that it touches."""

    tiles: list[Region]
    sources: list[StoredChunk]


class StoredArea(Image):
    """Levels that hold an area of an image, addressed as the image is."""

    def __init__(self, level: Sink, area: Region, info: ImageInfo, mask: StoredLevel | None = None) -> None:
        self.level, self.area, self.info, self.mask = level, area, info, mask

    def read(self, region: Region) -> Pixels:
        assert isinstance(self.level, StoredLevel)
        return self.level.read(within(region, self.area))

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        return None if self.mask is None else self.mask.read(within(region, self.area)).view(bool)

    def write(self, region: Region, pixels: Pixels, mask: NDArray[np.bool_] | None) -> dict[Location, int]:
        checksums = self.level.write(within(region, self.area), pixels)
        if self.mask is not None:
            flags = np.zeros((), np.uint8) if mask is None else mask.view(np.uint8)
            checksums |= self.mask.write(within(region, self.area), np.broadcast_to(flags, pixels.shape))
        return checksums

    def files(self, region: Region) -> list[Location]:
        levels = [self.level] if self.mask is None else [self.level, self.mask]
        return [file for level in levels for file in level.files(within(region, self.area))]


@dataclass(frozen=True)
class Phase(ABC):
    """One trip over the image, which fills `target`."""

    target: StoredArea
    partition: Partition
    threads: int
    _: KW_ONLY
    #: For the digests: of the pixels that it stores, and of the input under them.
    output_sums: ChunkSums | None = None
    input_sums: ChunkSums | None = None

    @abstractmethod
    def compute(self, tiles: list[Region], store: Store) -> None:
        """Read all that the tiles of one group need, and only then give their pixels to `store`."""

    def groups(self, batch: list[Region]) -> list[list[Region]]:
        """The tiles of a batch that are read together."""
        return [[tile] for tile in batch]

    @abstractmethod
    def sources(self, region: Region) -> list[tuple[object, Region]]:
        """The levels that a region is computed from, each with the part that is read, in its own coordinates."""

    def inputs(self, area: Region) -> list[Input]:
        """What a batch reads of the input and the maps."""
        return []

    def sums(self, tile: Region, pixels: Pixels | None, source: Image | None) -> NDArray[np.uint64]:
        """A row of words for each chunk of a tile, in C order. The journal keeps them with the chunk."""
        words = [self.output_sums.of(tile, pixels)] if self.output_sums else []
        if self.input_sums and source:
            inside = self.input_sums.inside(tile)
            words.append(self.input_sums.of(tile, None if inside is None else source.read(inside)))
        return np.hstack(words) if words else np.empty((0, 0), np.uint64)

    def run(self, batch: list[TileGroup], context: TaskContext[StoredTile]) -> list[StoredTile]:
        """Each tile is reported as soon as it is stored, so that an interruption loses only those under way."""
        unchecked: list[StoredChunk] = []

        def check_sources() -> None:
            while unchecked:
                unchecked.pop().check()

        def store(
            region: Region,
            pixels: Pixels,
            mask: NDArray[np.bool_] | None = None,
            reading: Reading | None = None,
            source: Image | None = None,
        ) -> None:
            # After the read, so that damage at any earlier moment is found.
            check_sources()
            context.permit.check()
            written = self.target.write(region, pixels, mask)
            for tile in cells(region, self.partition.tile):
                files = map(self.target.files, cells(tile, self.partition.chunks))
                checksums = tuple(joined(written[file] for file in own) for own in files)
                sums = self.sums(tile, pixels[within(tile, region)], source).astype("<u8").tobytes()
                context.report(StoredTile(tile, checksums, reading, sums))

        for group in batch:
            unchecked[:] = group.sources
            try:
                self.compute(group.tiles, store)
            except Error:
                # A damaged chunk may be the cause, and must not be blamed on the input.
                check_sources()
                raise
        return []


def input_checksum(inputs: Iterable[Input], most: int | None = None) -> int:
    """It is the same whether the regions are read whole, or `most` values at a time."""
    checksums = []
    for image, region, masked in inputs:
        pixels = flags = 0
        for part in (
            [region] if most is None else (shifted(p, region) for p in contiguous_parts(shape_of(region), most))
        ):
            pixels = pixels_crc(image.read(part), pixels)
            if masked and (mask := image.read_mask(part)) is not None:
                flags = pixels_crc(np.broadcast_to(mask, shape_of(part)), flags)
        checksums += [pixels, flags]
    return joined(checksums)


@dataclass(frozen=True)
class CopyPhase(Phase):
    source: Image
    #: Whether the source is the run's input, and not a level that is being compressed.
    of_input: bool = False

    def compute(self, tiles: list[Region], store: Store) -> None:
        (tile,) = tiles
        with closing(BufferedImage(self.source, tile)) as source:
            reading = Reading(tile, input_checksum([(source, tile, True)])) if self.of_input else None
            store(tile, source.read(tile), source.read_mask(tile), reading, source)

    def sources(self, region: Region) -> list[tuple[object, Region]]:
        return [(self.source.underlying(), region)]

    def inputs(self, area: Region) -> list[Input]:
        return [(self.source, area, True)] if self.of_input else []


@dataclass(frozen=True)
class PyramidPhase(Phase):
    writer: Writer
    levels: list[StoredLevel]
    number: int

    def compute(self, tiles: list[Region], store: Store) -> None:
        (tile,) = tiles
        store(tile, self.writer.reduced(self.levels, self.number, tile))

    def sources(self, region: Region) -> list[tuple[object, Region]]:
        parent = self.levels[self.number - 1]
        info = parent.info
        alpha = {} if info.alpha is None else {axis: info.whole[axis] for axis in info.channel_axes}
        return [(parent, replaced(parent_region(region, info), alpha))]


@dataclass(frozen=True)
class PassPhase(Phase):
    tile_pass: TilePass
    #: The result of the pass before.
    before: StoredArea | None

    def groups(self, batch: list[Region]) -> list[list[Region]]:
        return [batch]

    def compute(self, tiles: list[Region], store: Store) -> None:
        area = hull(tiles)
        window = self.tile_pass.window(area)
        with self.tile_pass.buffered(area) as one, closing(BufferedImage(self.before or one.image, window)) as source:
            if inputs := self.inputs(area, one):
                store = partial(store, reading=Reading(area, input_checksum(inputs)), source=source)
            if one.last and not one.first:
                # Only some tiles need the original pixels, but the check of their chunks comes with the first.
                one.image.read(area)
            if len(tiles) == 1:
                # There is nothing to overlap, and a small run is over before dask.array has loaded.
                store(area, one(source.read(window), area))
                return
            import dask
            import dask.array as da

            name = secrets.token_hex(8)
            dtype = source.info.dtype if one.first else source.info.working_dtype
            chunks = tuple(map(block_lengths, area, self.partition.tile, one.halo, window))
            reader = _ArrayView(window, dtype, read=source.read)
            blocks = da.from_array(reader, chunks, f"read-{name}", fancy=False, meta=np.empty((0,) * len(area), dtype))
            result = map_pass(one, blocks, area, name=f"diffuse-{name}")
            # In a resumed batch, some tiles are stored already.
            parts = [area] if len(tiles) == len(list(cells(area, self.partition.tile))) else tiles
            sources: Any = [result[within(part, area)] for part in parts]
            targets: Any = [_ArrayView(part, one.dtype, write=store) for part in parts]
            # On this thread, and unseen by the callbacks, such as a progress bar, of a program that calls us.
            # Fusing a graph this small would take half as long again as building and running it.
            da.store(sources, targets, lock=False, scheduler=dask.get, callbacks=[], optimize_graph=False)

    def sources(self, region: Region) -> list[tuple[object, Region]]:
        one = self.tile_pass
        read = [(self.before or one.image, one.window(region)), *[(one.image, region)] * one.last]
        return [(image.level, within(part, image.area)) for image, part in read if isinstance(image, StoredArea)]

    def inputs(self, area: Region, buffered: TilePass | None = None) -> list[Input]:
        one = buffered or self.tile_pass
        window = one.window(area)
        spatial = tuple(window[axis] for axis in one.image.info.spatial_axes)
        maps = [field.image for own in one.fields for field in own.values()]
        inputs = [(image, map_region(image.info, spatial), True) for image in maps]
        for frame in filter(None, one.image.calibration or ()) if one.first else ():
            inputs.append((frame.image, frame.region(channels_in(window, one.image.info), *spatial[-2:]), True))
        if (one.first or one.last) and not isinstance(self.tile_pass.image, StoredArea):
            inputs.append((one.image, window if one.first else area, one.first))
        return inputs


class _ArrayView:
    """A region of an image with NumPy's indexing, through which dask reads or stores it."""

    def __init__(self, region: Region, dtype: np.dtype[Any], read: Any = None, write: Any = None) -> None:
        self.region, self.read, self.write = region, read, write
        self.shape, self.ndim, self.dtype = shape_of(region), len(region), dtype

    def __getitem__(self, index: Region) -> Pixels:
        return self.read(shifted(index, self.region))

    def __setitem__(self, index: Region, pixels: Pixels) -> None:
        self.write(shifted(index, self.region), pixels)

    def __dask_tokenize__(self) -> int:
        return id(self)
