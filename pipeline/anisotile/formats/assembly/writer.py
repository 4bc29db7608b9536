"""What every output format shares: the output's description, its levels, and the checks before the run."""

import json
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from anisotile.config.schema import Write
from anisotile.errors import ConfigError, Notice, notice
from anisotile.formats.base.image import FileImage
from anisotile.formats.base.writer import StoredLevel, Writer, no_place_for_nan
from anisotile.formats.chunks.levels import scratch_level
from anisotile.images import pyramid
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.cf.conventions import held_values
from anisotile.images.grid import block_shape, blocks, sample_windows, shape_of, shifted
from anisotile.images.metadata import Metadata, held_value
from anisotile.storage.location import Location, suffix_among, writing
from anisotile.storage.remote import public_name
from anisotile.storage.threads import in_order

#: The least and the most that assembly takes from the levels at a time.
ASSEMBLY_BYTES = 8 * 2**20, 64 * 2**20
Progress = Callable[[int, int], None]


def notice_losses(writer: "FileWriter") -> None:
    for one in writer.remarks:
        one.give()
    lost = [what for what in writer.present() if what not in writer.keeps]
    advice = writer.advice_on_losses if lost else ""
    lost += [words for kind, words in writer.meta.extras.items() if kind not in writer.keeps]
    if lost:
        notice("lost-metadata", f"{writer.info.name} cannot hold the input's {', '.join(dict.fromkeys(lost))}.{advice}")


class FileWriter(Writer):
    """The base of every format's writer. It describes the output, and refuses what the format cannot hold."""

    suffixes: tuple[str, ...]
    #: Which of the things that `present` names, and of the kinds in `meta.extras`, the format can hold.
    keeps: tuple[str, ...] = ()
    #: The values of `write.compression` that it takes, besides `auto`.
    compressions: tuple[str, ...] = ("none",)
    #: The types that it can hold; empty for all.
    dtypes: tuple[str, ...] = ()
    holds_pyramid = False
    #: Whether it declares only one nodata value, which then stands for all of the input's.
    has_one_nodata = False
    #: Whether its readers take floats that are nearly equal to the nodata value for nodata, as GDAL does.
    has_loose_nodata = False
    writes_cog = False
    advice_on_losses = " To keep more of the metadata, write a .tif."
    #: What else the user should be told about the output.
    remarks: Sequence[Notice] = ()

    def __init__(self, path: str, source: Image, region: Region, options: Write) -> None:
        self.options = options
        self.suffix = suffix_among(path, self.suffixes)
        self.source_dtype = source.info.dtype
        name, own = public_name(path), replace(source.info, joint_time=False)
        self.meta = _metadata_of(source).cropped(own, region)
        self.info = replace(own, name=name, shape=shape_of(region), dtype=self.choose_dtype(own), record=None)
        # A single plane of a volume has no spacing along Z.
        self.info = replace(self.info, spacing=own.spacing and own.spacing[-len(self.info.spatial_axes) :])
        if own.ceiling and (self.info.dtype.kind == "f" or own.ceiling >= np.iinfo(self.info.dtype).max):
            self.info = replace(self.info, ceiling=None)
        stored_mask = isinstance(source, FileImage) and source.has_stored_mask
        self.mask = pyramid.MaskPyramid(source.with_run_mask(None), region) if stored_mask else None
        self.shapes = [self.info.shape]
        self._check_options()
        self._convert_nodata(source, region)
        self.info = replace(self.info, chunks=self.preferred_chunks())

    def choose_dtype(self, source: ImageInfo) -> np.dtype[Any]:
        return np.dtype(self.options.dtype or source.dtype)

    def _check_options(self) -> None:
        name, options = self.info.name, self.options
        if options.cog and not self.writes_cog:
            raise ConfigError(f"write.cog is true, but {name} is a {self.suffix} file. Name it .tif.")
        if self.dtypes and self.info.dtype.name not in self.dtypes:
            raise ConfigError(
                f"{name} cannot hold {self.info.dtype}: a {self.suffix} file takes {', '.join(self.dtypes)}. "
                "Write a .tif, or choose one of those with --set write.dtype=TYPE (values are rounded and clipped, "
                "not scaled)."
            )
        if options.compression not in ("auto", *self.compressions):
            raise ConfigError(
                f"write.compression is {options.compression}, which {name} cannot use. "
                f"A {self.suffix} file takes {', '.join(('auto', *self.compressions))}."
            )
        if self.info.flags and (options.compression == "jpeg" or self.lossy):
            raise ConfigError(
                f"JPEG would change the flags or classes in {name}. "
                "Choose a lossless format or compression, such as a plain .tif."
            )
        if options.pyramid is True and not self.holds_pyramid:
            raise ConfigError(f"write.pyramid is true, but {name} cannot hold one. Write .ome.zarr or .ome.tif.")

    def _convert_nodata(self, source: Image, region: Region) -> None:
        own, dtype = source.info, self.info.dtype
        others = held_values(own.other_nodata, dtype)
        loose = own.loose_nodata and self.has_loose_nodata
        self.info = replace(self.info, other_nodata=tuple(others), loose_nodata=loose)
        if self.has_one_nodata or len(others) < len(own.other_nodata):
            self.info = replace(self.info, other_nodata=(), valid_range=None)
            if own.nodata is None and (own.other_nodata or own.valid_range):
                self._choose_nodata(source, region)
        if dtype == own.dtype:
            return
        if own.nodata is not None:
            value = held_value(own.nodata, dtype)
            if value is None:
                raise ConfigError(
                    f"write.dtype is {dtype}, which cannot hold the nodata value of {own.name}, "
                    f"{own.nodata:g}. Choose a type that can."
                )
            self.info = replace(self.info, nodata=value)
            self.meta.nodata = repr(value)
        elif own.dtype.kind == "f" and dtype.kind != "f" and self.info.nodata is None:
            self._refuse_holes(source, region)
        if self.info.nodata is None and dtype.kind != "f":
            # A declared value that no input pixel could equal might be a real value of the new type.
            self.meta.nodata = None

    def _choose_nodata(self, source: Image, region: Region) -> None:
        """For an input that declares no value, but has NetCDF's default fill value or a valid range."""
        own, dtype = source.info, self.info.dtype
        limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        low, high = own.valid_range or (-math.inf, math.inf)
        ends = [end for end in np.array([limits.max, limits.min], dtype).tolist() if not low <= end <= high]
        if dtype.kind == "f" and "nan" in (self.meta.nodata or "").lower():
            return
        if values := held_values([*own.other_nodata, *ends], dtype):
            self.info, self.meta.nodata = replace(self.info, nodata=values[0]), repr(values[0])
        elif any(map(np.any, map(own.is_nodata, self._sample(source, region)))):
            raise ConfigError(
                f"write.dtype is {dtype}, which has no value left to mark the missing pixels of {own.name}. "
                "Choose a wider type."
            )

    def _sample(self, source: Image, region: Region) -> Iterator[NDArray[Any]]:
        return (source.read(shifted(one, region)) for one in sample_windows(self.info.shape, self.info.axes, 16, 256))

    def _refuse_holes(self, source: Image, region: Region) -> None:
        """Refuse early where a sample shows NaN. One that it misses is found when its tile is stored."""
        finite = (np.isfinite(pixels).all() for pixels in self._sample(source, region))
        if "nan" in (self.meta.nodata or "").lower() or not all(finite):
            raise ConfigError(no_place_for_nan(source.info, self.info.dtype))

    def present(self) -> list[str]:
        """The kinds of metadata that the input has."""
        meta, info = self.meta, self.info
        found = {
            "pixel size": meta.scale and (meta.unit or set(meta.scale.values()) != {1}),
            "position": meta.unit and any(meta.origin.values()) and not meta.geo,
            "time step": meta.time_step and info.length("T") > 1,
            "channel names": any(channel.name for channel in meta.channels),
            "channel colours": any(channel.colour for channel in meta.channels),
            "display table": meta.palette is not None,
            "georeferencing": meta.geo and meta.geo.is_on_map,
            "scale and offset": meta.geo and meta.geo.scaling,
            "nodata value": info.nodata is not None,
            "mask": self.mask,
            "alpha": info.alpha is not None,
            "bit depth": info.ceiling,
            "ICC profile": meta.icc,
            "orientation": meta.orientation != 1,
            "colour model": meta.native.get("photometric"),
        }
        return [what for what, there in found.items() if there]

    def preferred_chunks(self) -> tuple[int, ...]:
        volume = len(self.info.spatial_axes) == 3
        sides = {"Z": 32, "Y": 256, "X": 256} if volume else {"Y": 1024, "X": 1024}
        sides["S"] = self.info.length("S") if self.info.axes.endswith("S") else 1
        return tuple(min(n, sides.get(a, 1)) for a, n in zip(self.info.axes, self.info.shape, strict=True))

    def add_pyramid(self, top_side: int = 256) -> None:
        self.shapes = pyramid.level_shapes(self.info, top_side)

    def level_infos(self, chunks: tuple[int, ...]) -> list[ImageInfo]:
        return [replace(self.info, shape=shape, chunks=tuple(map(min, chunks, shape))) for shape in self.shapes]

    def reduced(self, levels: list[StoredLevel], number: int, region: Region) -> NDArray[Any]:
        return pyramid.reduced(levels[number - 1], region, self.mask, number)

    def finish(
        self,
        levels: list[StoredLevel],
        target: str,
        record: dict[str, Any],
        workers: int,
        memory: int,
        progress: Progress,
    ) -> None:
        self.complete(target, Assembly(levels, record, workers, memory, progress))

    @abstractmethod
    def complete(self, target: str, assembly: "Assembly") -> None:
        """Do what `finish` promises."""


def _metadata_of(source: Image) -> Metadata:
    if isinstance(source, FileImage) and source.meta is not None:
        return source.meta
    info = replace(source.info, joint_time=False)
    return Metadata(
        scale={info.axes[a]: size for a, size in zip(info.spatial_axes, info.spacing or (), strict=False)},
        unit=info.unit,
        rgb=info.length("S") - (info.alpha is not None) == 3,
        nodata=None if info.nodata is None else repr(info.nodata),
    )


@dataclass(frozen=True)
class Assembly:
    """The finished levels of a run, with the record, threads and memory for making the output from them."""

    levels: list[StoredLevel]
    record: dict[str, Any]
    workers: int
    memory: int
    progress: Progress

    def threads(self, bytes_each: int) -> int:
        """How many pieces of this size can be worked on at once, beside the chunk that each must decode."""
        info = self.levels[0].info
        thread_bytes = 4 * bytes_each + 2 * math.prod(info.chunks) * info.dtype.itemsize
        return max(1, min(self.workers, self.memory // thread_bytes - 1))

    def write_raw(
        self,
        stream: BinaryIO,
        order: Sequence[int],
        convert: Callable[[NDArray[Any]], NDArray[Any]] = np.asarray,
        level: Image | None = None,
    ) -> None:
        """Write a level, by default the first, from the stream's position on, in the C order of these axes.

        It is read in blocks of whole chunks, and each run of a block is put in its place.
        """
        source = level or self.levels[0]
        info, origin = source.info, stream.tell()
        shape, chunks = ([sizes[axis] for axis in order] for sizes in (info.shape, info.chunks))
        size = min(max(self.memory // 16, ASSEMBLY_BYTES[0]), ASSEMBLY_BYTES[1])
        # Axes after the spatial ones stay whole, or a run would be a few bytes long.
        last = max(map(order.index, info.spatial_axes)) + 1
        unit = chunks[:last] + shape[last:]
        if math.prod(unit) * info.dtype.itemsize > size:
            block = block_shape(shape, [1] * last + shape[last:], unit, size // info.dtype.itemsize)
        else:
            block = block_shape(shape, unit, shape, size // info.dtype.itemsize)
        # A run spans the last axis that blocks cut, and all that follow it.
        cut = max((axis for axis in range(len(shape)) if block[axis] < shape[axis]), default=0)

        def read(region: Region) -> tuple[Region, NDArray[Any]]:
            own = tuple(region[order.index(axis)] for axis in range(len(order)))
            return region, np.ascontiguousarray(convert(source.read(own).transpose(order)))

        done = 0
        for region, pixels in in_order(read, blocks(shape, block), self.threads(size)):
            corners = np.ix_(*(range(p.start, p.stop if a < cut else p.start + 1) for a, p in enumerate(region)))
            starts = np.ravel_multi_index(corners, shape).ravel() * info.dtype.itemsize + origin
            for start, run in zip(starts.tolist(), pixels.reshape(len(starts), -1), strict=True):
                stream.seek(start)
                stream.write(run.data)
            done += pixels.nbytes
            self.progress(done, info.nbytes)


class SingleFileWriter(FileWriter):
    """A format that one writer assembles from staged levels."""

    direct = False
    sidecars: tuple[str, ...] = (".json",)

    def levels(self, location: str, chunks: tuple[int, ...]) -> list[StoredLevel]:
        return [
            scratch_level((Location(location) / str(i)).path, info) for i, info in enumerate(self.level_infos(chunks))
        ]

    def complete(self, target: str, assembly: Assembly) -> None:
        with writing(target):
            self.assemble(target, assembly)
            for suffix in self.sidecars:
                with open(target + suffix, "w", encoding="utf-8") as stream:
                    stream.write(json.dumps(assembly.record, indent=2, ensure_ascii=True) + "\n")

    def assemble(self, target: str, assembly: Assembly) -> None:
        with open(target, "w+b") as stream:
            start = self.write(stream, assembly)
            # The file's first bytes go in last, so that nothing opens it while it is unfinished.
            stream.seek(0)
            stream.write(start)

    @abstractmethod
    def write(self, stream: BinaryIO, assembly: Assembly) -> bytes:
        """Write all but the start of the file, and return that."""

    def finish_bytes(self) -> int:
        return 4 * min(ASSEMBLY_BYTES[0], self.info.nbytes)

    def axes_in_order(self, letters: str, holds: str) -> list[int]:
        """Every axis, those in `letters` last and in that order. The others must have length 1."""
        axes = self.info.axes
        others = [axis for axis, letter in enumerate(axes) if letter not in letters]
        if any(self.info.shape[axis] > 1 for axis in others):
            raise self.wrong_shape(holds)
        return others + [axis for letter in letters for axis, own in enumerate(axes) if own == letter]

    def wrong_shape(self, holds: str) -> ConfigError:
        return ConfigError(
            f"{self.info.name} cannot hold an image of shape {self.info.shape} ({self.info.axes}): "
            f"a {self.suffix} file holds {holds}. Write a .tif or .ome.zarr instead."
        )
