"""An image whose pieces are volumes in HDF5 files, one for each time and channel."""

import itertools
import math
import os
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from anisotile.formats.base.backed import BLOCK_BYTES, fill_in_blocks
from anisotile.formats.base.diagnosis import Unsupported, parsing_with
from anisotile.formats.base.extras import import_extra
from anisotile.formats.microscopy.pieces import PieceReader
from anisotile.images.base import Region
from anisotile.images.grid import Index, ReadTarget, block_shape, targets_by_chunk
from anisotile.storage.location import Damage, Location, Stream

DEFLATE = 1
#: A volume's file, and its path within that.
Address = tuple[Location, str]


class Hdf5Files:
    """HDF5 files, each opened once. A link from one to another is followed here, so that it works for URLs too."""

    def __init__(self, name: str) -> None:
        self.h5py = import_extra("h5py", "microscopy", f"Reading {name}")
        self._open: dict[Location, Any] = {}
        self._lock = threading.Lock()
        # Left to itself, HDF5 closes a Python stream after the interpreter has gone.
        weakref.finalize(self, _close, self._open)

    def __getitem__(self, file: Location) -> Any:
        with self._lock:
            if file not in self._open:
                self._open[file] = self._opened(file)
            return self._open[file]

    def _opened(self, file: Location) -> Any:
        if file.remote:
            return self.h5py.File(Stream(file), "r")
        try:
            return self.h5py.File(file.path, "r")
        except BlockingIOError:
            # A viewer has it open.
            return self.h5py.File(file.path, "r", locking=False)

    def find(self, file: Location, path: str) -> Address | None:
        """Where an object really is; None if there is none."""
        names = path.split("/")
        for depth in range(1, len(names) + 1):
            link = self[file].get("/".join(names[:depth]), getlink=True)
            if link is None:
                return None
            if isinstance(link, self.h5py.ExternalLink):
                return beside(file, link.filename), "/".join([link.path, *names[depth:]])
        return file, path


def _close(files: dict[Location, Any]) -> None:
    for handle in files.values():
        handle.close()


def beside(file: Location, path: str) -> Location:
    """The file that another one names. An absolute path that is not there is from before the files were moved."""
    path = path.replace("\\", "/")
    if path.startswith("/") or path[1:3] == ":/":
        if not file.remote and os.path.exists(path):
            return Location(path)
        path = path.rpartition("/")[2]
    found = file.parent
    for name in path.split("/"):
        found = found.parent if name == ".." else found if name == "." else found / name
    return found


def text(value: Any) -> str:
    """An attribute as text. Imaris stores each as an array of single characters."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "S":
        value = b"".join(value.ravel().tolist())
    elif isinstance(value, np.ndarray):
        value = "".join(map(text, value.ravel().tolist()))
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    return "" if value is None else str(value).strip("\0 ")


def is_hdf5(file: Location) -> bool:
    return file.head.startswith(b"\x89HDF")


def hdf5_root_has(file: Location, test: Callable[[Any], bool]) -> bool:
    """Open an HDF5 file and test its root group. False if h5py is missing or cannot read the file."""
    with suppress(OSError, RuntimeError, KeyError):
        if find_spec("h5py") and not file.packed:
            files = Hdf5Files(str(file))
            return test(files[file])
    return False


class VolumeReader(PieceReader):
    libraries: tuple[str, ...] = ("h5py",)
    files: Hdf5Files

    def arrange_volumes(
        self,
        volumes: dict[Index, Address],
        counts: tuple[int, int],
        shape: Sequence[int] | None = None,
        unsigned: bool = False,
    ) -> None:
        """Describe the image, from the volumes by their time and channel. They may be padded beyond `shape`."""
        if not volumes:
            raise Damage("it holds no volumes")
        self.volumes = volumes
        # Channels can differ in type.
        firsts = [self._dataset(index) for index in {index[1]: index for index in reversed(volumes)}.values()]
        self.unsigned, self.padded = unsigned, shape is not None
        dtype = np.result_type(*(self._meant(dataset.dtype) for dataset in firsts))
        self.shape = tuple(shape or firsts[-1].shape)
        for dataset in firsts:
            self._check(dataset)
            self._load_filters(dataset)
        inner = list(zip("ZYX", self.shape, strict=True))
        self.arrange(list(zip("TC", counts, strict=True)), inner, dtype, firsts[-1].chunks)
        self.hold_only(volumes, "volumes")

    def _meant(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(stored.str.replace("i", "u")) if self.unsigned and stored.name == "int16" else stored

    def _dataset(self, index: Index) -> Any:
        file, path = self.volumes[index]
        try:
            return self.files[file][path]
        except FileNotFoundError:
            raise Damage(f"its part {file} is missing") from None

    def _check(self, dataset: Any) -> None:
        found = getattr(dataset, "shape", None) or ()
        covers = len(found) == 3 and all(a >= b for a, b in zip(found, self.shape, strict=True))
        if not covers or not (self.padded or found == self.shape):
            raise Damage(f"its volume {dataset.name} has shape {found}, not {self.shape}")

    def _load_filters(self, dataset: Any) -> None:
        for code, _, _, name in _filters(dataset):
            if not self.files.h5py.h5z.filter_avail(code):
                self.library("hdf5plugin")
            if not self.files.h5py.h5z.filter_avail(code):
                raise Unsupported(f"the HDF5 filter {text(name) or code}")
            if code >= self.files.h5py.h5z.FILTER_RESERVED:
                self.libraries = ("h5py", "hdf5plugin")

    @parsing_with("h5py")
    def fill_piece(self, index: Index, targets: Sequence[ReadTarget]) -> None:
        dataset = self._dataset(index)
        self._check(dataset)
        meant, chunks = self._meant(dataset.dtype), dataset.chunks or (1, 1, 1)
        self.check_decodable(math.prod(chunks) * meant.itemsize)
        if [found[0] for found in _filters(dataset)] == [DEFLATE]:
            for at, parts in targets_by_chunk(targets, chunks).items():
                pixels = _inflated(dataset, tuple(i * n for i, n in zip(at, chunks, strict=True))).view(meant)
                for result, region in parts:
                    result[...] = pixels[region]
            return
        block = block_shape(self.shape, chunks, self.shape, BLOCK_BYTES // meant.itemsize)
        fill_in_blocks(partial(_read, dataset, meant), targets, chunks, block)

    def sources(self) -> list[Location]:
        """Every file that it is read from."""
        return list(dict.fromkeys(itertools.chain([self.file], (file for file, _ in self.volumes.values()))))

    @parsing_with("h5py")
    def verify(self) -> None:
        for index in {file: index for index, (file, _) in self.volumes.items()}.values():
            self._check(self._dataset(index))

    def parts(self) -> list[str]:
        return [file.path for file in self.sources()]

    def stamps(self) -> list[Any]:
        return [file.stamp for file in self.sources()]


def _filters(dataset: Any) -> list[tuple[Any, ...]]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(i) for i in range(properties.get_nfilters())]


def _read(dataset: Any, meant: np.dtype[Any], region: Region) -> NDArray[Any]:
    return np.asarray(dataset[region]).view(meant)


def _inflated(dataset: Any, corner: Index) -> NDArray[Any]:
    """One chunk. h5py would inflate it under a lock that all threads share, and with a slower zlib."""
    chunks, dtype = dataset.chunks, dataset.dtype
    nbytes = math.prod(chunks) * dtype.itemsize
    try:
        skipped, data = dataset.id.read_direct_chunk(corner)
    except (RuntimeError, OSError):
        # The chunk was never written, or HDF5 will say what is wrong with it.
        return np.asarray(dataset[tuple(slice(a, a + n) for a, n in zip(corner, chunks, strict=True))])
    try:
        data = data if skipped else imagecodecs.deflate_decode(data, out=nbytes)
    except imagecodecs.DeflateError:
        data = b""
    if len(data) != nbytes:
        raise Damage(f"the chunk of {dataset.name} at {corner} does not decode")
    return np.frombuffer(data, dtype).reshape(chunks)
