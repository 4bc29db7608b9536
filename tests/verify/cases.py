"""Outputs in every lossless format, and ways to damage their stored chunks."""

import struct
from pathlib import Path

import numpy as np
import tifffile
import zarr

import anisotile

COPY = {"method": "heat", "schedule": {"iterations": 0}}
BLUR = {"method": "heat", "schedule": {"iterations": 3}}

#: Each lossless format: its suffix, and its `write` settings.
FORMATS = {
    "zarr": (".zarr", {}),
    "zarr raw": (".zarr", {"compression": "none"}),
    "zarr deflate": (".zarr", {"compression": "deflate"}),
    "ngff": (".ome.zarr", {}),
    "ngff zstd": (".ome.zarr", {"compression": "zstd"}),
    "ngff shards": (".ome.zarr", {"ngff": "0.5"}),
    "tiff": (".tif", {"tiled": False}),
    "tiff tiles": (".tif", {"tiled": True}),
    "tiff raw": (".tif", {"compression": "none", "tiled": False}),
    "tiff raw tiles": (".tif", {"compression": "none", "tiled": True}),
    "tiff lzw": (".tif", {"compression": "lzw", "tiled": True}),
    "tiff zstd": (".tif", {"compression": "zstd", "pyramid": True}),
    "ome-tiff": (".ome.tif", {"pyramid": True}),
    "cog": (".tif", {"cog": True}),
    "mrc": (".mrc", {}),
    "npy": (".npy", {}),
    "png": (".png", {}),
    "pgm": (".pgm", {}),
    "ppm": (".ppm", {}),
}


def noise(shape, dtype="uint8", seed=0):
    return np.random.default_rng(seed).integers(1, 120, shape).astype(dtype)


def run(source, kind, settings=COPY, name="out", **more):
    suffix, write = FORMATS[kind]
    output = Path(source).parent / f"{name}{suffix}"
    anisotile.run(source, output, settings | more | {"write": write | more.get("write", {})}, overwrite=True)
    return output


def source_of(folder, pixels, name="in.npy"):
    np.save(folder / name, pixels)
    return folder / name


def record_of(output):
    return anisotile.formats.read_record(str(output))


def covers(entry, **point):
    """Whether a damaged region holds this point. One with no bounds holds them all."""
    return all(
        entry["region"][axis][0] <= at < entry["region"][axis][1] for axis, at in point.items() if entry["region"]
    )


def flip(path, offset, bit=0):
    with open(path, "r+b") as stream:
        stream.seek(offset)
        value = stream.read(1)[0]
        stream.seek(offset)
        stream.write(bytes([value ^ 1 << bit]))


class Folder:
    """The chunk files of a zarr's level."""

    def __init__(self, output, level=0):
        folder = output / str(level) if output.name.endswith(".ome.zarr") else output
        self.files = sorted(path for path in folder.rglob("*") if path.is_file() and path.name.isdecimal())
        self.side = (zarr.open_array(folder).shards or zarr.open_array(folder).chunks)[-1]

    def flip(self, number):
        flip(self.files[number], self.files[number].stat().st_size // 3)

    def lose(self, number):
        self.files[number].unlink()

    def swap(self, a, b):
        first, second = self.files[a].read_bytes(), self.files[b].read_bytes()
        self.files[a].write_bytes(second)
        self.files[b].write_bytes(first)


class Segments:
    """The strips or tiles of a TIFF's page."""

    def __init__(self, output, choose=lambda tiff: tiff.pages.first):
        self.path = output
        with tifffile.TiffFile(output) as tiff:
            page = choose(tiff)
            self.offsets, self.lengths, self.side = page.dataoffsets, page.databytecounts, page.tilewidth
            self.rows = page.rowsperstrip
            codes = (324, 325) if page.is_tiled else (273, 279)
            self.tables = [(page.tags[code].valueoffset, f"<{page.tags[code].dataformat[-1]}") for code in codes]

    def flip(self, number):
        flip(self.path, self.offsets[number] + self.lengths[number] // 3)

    def lose(self, number):
        self._point(number, 0, 0)

    def swap(self, a, b):
        self._point(a, self.offsets[b], self.lengths[b])
        self._point(b, self.offsets[a], self.lengths[a])

    def _point(self, number, *values):
        with open(self.path, "r+b") as stream:
            for (start, layout), value in zip(self.tables, values, strict=True):
                stream.seek(start + number * struct.calcsize(layout))
                stream.write(struct.pack(layout, value))


class Blocks:
    """A file that has no chunks, in the blocks of a disk. They are counted from its middle."""

    SIZE = 4096
    side = None

    def __init__(self, output):
        self.path, self.start = output, output.stat().st_size // 2

    def flip(self, number):
        flip(self.path, self.start + number * self.SIZE)

    def lose(self, number):
        self._put(number, bytes(self.SIZE))

    def swap(self, a, b):
        first, second = (self.path.read_bytes()[self.start + n * self.SIZE :][: self.SIZE] for n in (a, b))
        self._put(a, second)
        self._put(b, first)

    def _put(self, number, data):
        with open(self.path, "r+b") as stream:
            stream.seek(self.start + number * self.SIZE)
            stream.write(data)


def chunks_of(output):
    chunks = {".zarr": Folder, ".tif": Segments}.get(output.suffix, Blocks)(output)
    return Blocks(output) if isinstance(chunks, Segments) and len(chunks.offsets) == 1 else chunks
