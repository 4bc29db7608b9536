"""What a format provides in order to be read, and the checks that all formats share."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError, Notice, format_bytes
from anisotile.formats.base.gdal_names import GdalName
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import ReadTarget
from anisotile.images.limits import check_chunks, check_header
from anisotile.images.meaning.intensity import intensity_dtype
from anisotile.images.metadata import Metadata
from anisotile.images.series import ALL, Choice, SeriesList, SharedWork
from anisotile.images.series import few as few
from anisotile.storage.changes import FileState, opened_state
from anisotile.storage.location import Damage, Location

T = TypeVar("T")
#: Over a thousand terapixel images. A header that claims more is corrupt.
MAX_PIXELS = 2**50
#: No program writes a compressed piece of this size.
ABSURD_PIECE_BYTES = 2**38
#: What a process holds beside a piece that it decodes for the sample: Python, the libraries and the sample.
_BESIDE_A_PIECE = 250_000_000
#: What tifffile and Bio-Formats call the small pictures that a scanner stores with a slide.
_SLIDE_PICTURES = {"Thumbnail", "Label", "Macro", "Overview", "Map", "label image", "macro image"}


class ComplexValues(InputError):
    """The reader cannot give these values as real ones."""


@dataclass(frozen=True)
class Request:
    """What to open. A worker that is sent it can open the same image."""

    file: Location
    #: The path as the user gave it, without credentials.
    name: str
    #: Of several, a reader opens the first.
    series: Choice
    #: The most that decoding may take, in bytes.
    memory: int
    #: Set when several images of the file are opened.
    shared: SharedWork | None = None
    #: Whether what is attached to the image, such as label images, goes into the output with it.
    attached: bool = False
    #: Whether it is for `image.mask`, which may have one bit a pixel, and whose palette means nothing.
    as_mask: bool = False
    #: Set to verify an output: this level of its pyramid is read as it is stored, whatever lies beside it.
    level: int | None = None
    #: Whether NetCDF is read as it is stored, as xarray does. Otherwise it has the rows and nodata that GDAL gives it.
    as_stored: bool = False
    #: Whether complex values may be read as their intensity.
    as_intensity: bool = False
    #: Set if GDAL is to open it, under this name.
    gdal_name: GdalName | None = None


class Reader(ABC):
    """One image of one file, as the file describes it. Thread-safe, and it keeps no pixels.

    `info` needs the shape, axes, type, chunks, alpha, mask and record; spacing and nodata come from `meta`.
    """

    info: ImageInfo
    #: Whether the file holds its own run record, if it has one.
    holds_record = False
    #: The record of the run that wrote several images into the file. `info.record` is that of this one.
    container_record: dict[str, Any] | None = None
    #: The file's images and this one's number among them, once `choose_series` has been called.
    series: SeriesList | None = None
    series_number = 0
    #: As in `ImageInfo`.
    backscatter: Literal["amplitude", "complex"] | None = None
    #: How many levels `Request.level` can choose from.
    levels = 1
    #: The distributions that it reads with, beyond those that anisotile always needs. The record has their versions.
    libraries: tuple[str, ...] = ()

    def __init__(self, request: Request) -> None:
        self.request = request
        self.file = request.file
        self.name = request.name
        self.meta = Metadata()
        #: What the user should be told, once.
        self.notices: list[Notice] = []
        #: The files beside it that were laid over its own description, and the mask that they or its items give.
        self.sidecars: list[Location] = []
        self.added_mask: Callable[[Region], NDArray[np.bool_]] | None = None

    @abstractmethod
    def fill(self, targets: Sequence[ReadTarget]) -> None:
        """Copy each region into its array."""

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        """True where a mask that is stored apart from the pixels says nodata."""
        return self.added_mask(region) if self.added_mask else None

    def stored_regions(self) -> list[Region] | None:
        """Regions outside which every pixel is the fill value, if the format leaves such chunks out."""
        return None

    def array_beside(self, path: str) -> Image:
        """An array that was copied with the image, such as a level of its labels."""
        raise Damage("it is missing")

    def parts(self) -> list[str]:
        """The paths of any other files that hold its pixels."""
        return []

    def opened_files(self) -> list[Location]:
        """The files that a run watches for changes, besides those of `chunk_states`. A folder means all in it."""
        parts = [Location(path, self.file.settings) for path in self.parts() if path != self.file.path]
        return parts if parts and os.path.isdir(self.file.path) else [self.file.stored, *parts, *self.sidecars]

    @cached_property
    def opened_states(self) -> list[FileState]:
        # What the readers of one file share is as old as the first of them.
        return [self.once(f"state {file.path}", partial(opened_state, file)) for file in self.opened_files()]

    def chunk_states(self, region: Region) -> Iterator[FileState]:
        """The present states of the files under a region, if each chunk has its own."""
        return iter(())

    def stamps(self) -> list[Any]:
        """JSON values that change when the stored image does."""
        return [self.file.stamp]

    def verify(self) -> None:  # noqa: B027
        """Checks that are too slow for every worker to repeat."""

    def describe(
        self, shape: Sequence[int], axes: str, dtype: np.dtype[Any], chunks: Sequence[int], **more: Any
    ) -> None:
        """Set `info`, or refuse an image that cannot be denoised."""
        shape = tuple(map(int, shape))
        self.check_dtype(dtype)
        if len(shape) < 2 or min(shape) < 1:
            raise InputError(f"{self.name} has shape {shape}. An image needs at least two axes, none empty.")
        if math.prod(shape) > MAX_PIXELS:
            raise Damage(f"its header claims a size of {' × '.join(f'{n:,}' for n in shape)}")
        chunks = tuple(min(int(size), length) for size, length in zip(chunks, shape, strict=True))
        check_header(self.name, shape, axes)
        if math.prod(chunks) > 1:
            check_chunks(self.name, shape, chunks)
        dtype = dtype.newbyteorder("=")
        self.info = ImageInfo(self.name, shape, axes, dtype, chunks, backscatter=self.backscatter, **more)

    def check_dtype(self, dtype: np.dtype[Any]) -> None:
        if not (dtype.kind == "b" and self.request.as_mask):
            check_dtype(self.name, dtype)

    def take_intensity(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """The type of the intensities that `fill` is to give for complex values, unless those are refused."""
        if not self.request.as_intensity:
            check_dtype(self.name, dtype)
        self.backscatter = "complex"
        self.notices.append(Notice("complex", f"{self.name} holds complex values, and is read as their intensity."))
        return intensity_dtype(dtype)

    def check_decodable(self, nbytes: int) -> None:
        """Refuse a piece that must be decoded at once and does not fit: compressed, decoded, and in its place."""
        if 3 * nbytes > max(self.request.memory - _BESIDE_A_PIECE, self.request.memory // 3):
            raise InputError(
                f"{self.name} can only be decoded {format_bytes(nbytes)} at a time. That takes three times as much "
                f"memory, besides what anisotile itself needs, and the budget is {format_bytes(self.request.memory)}. "
                "Raise --memory, or save the image as a tiled TIFF or a zarr with smaller chunks."
                + (" At that size, its header is probably corrupt." if nbytes > ABSURD_PIECE_BYTES else "")
            )

    def once(self, key: str, make: Callable[[], T]) -> T:
        """What `make` gives. When all of a file's images are opened, their readers share it, across threads too."""
        shared = self.request.shared
        return shared.once((self.file.path, key), make) if shared else make()

    def choose_series(
        self,
        names: Sequence[str | None],
        default: int = 0,
        details: Sequence[str] = (),
        auxiliary: frozenset[int] = frozenset(),
    ) -> int:
        """The number of the image to read, of those with these names. `details` has a few words on each."""
        self.series = series = self.once("series", lambda: SeriesList(self.name, names, details, auxiliary))
        asked = self.request.series
        self.series_number = chosen = default if asked is None else series.numbers(asked)[0]
        if asked is None and (others := [number for number in series.numbers(ALL) if number != chosen]):
            self.notices.append(_several_series(series, chosen, others))
        return chosen

    def name_axes(self, shape: Sequence[int]) -> str:
        """Axes for an array that names none."""
        if len(shape) > 3 and shape[-1] == 1 and (before := self.name_axes(shape[:-1])).endswith(("S", "Q")):
            return f"{before}Q"
        if len(shape) > 2 and (2 <= shape[-1] <= 4 < min(shape[-3:-1]) or shape[-1] == 1 < min(shape[-3:-1])):
            return "Q" * (len(shape) - 3) + "YXS"
        return "Q" * (len(shape) - 2) + "YX"


def distinct_axes(letters: str) -> str:
    """The letters, with Q for any that is unknown or comes again later."""
    return "".join(a if a in "TCZYXS" and a not in letters[i + 1 :] else "Q" for i, a in enumerate(letters))


def check_dtype(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise ComplexValues(
            f"{name} holds complex values, which cannot be denoised. Save their amplitude or intensity first."
        )
    if dtype.kind == "b":
        raise InputError(
            f"{name} is a 1-bit image, which has no grey levels to denoise. "
            "Denoise the grey image that it was made from."
        )
    if dtype.kind not in "uif" or dtype.itemsize > 8:
        raise InputError(f"{name} holds values of type {dtype}. Convert them to integers or floats first.")


def _several_series(series: SeriesList, chosen: int, others: list[int]) -> Notice:
    text = f"{series.file} holds {len(others) + 1} images, and series {series.label(chosen)} is used. "
    listed = few([series.label(number) for number in others])
    if all(series.names[number] in _SLIDE_PICTURES for number in others):
        text += f"The others are the small pictures that go with a slide, and are left out: {listed}."
    else:
        text += f"Use --series all for them all, or --series with the number of another: {listed}."
    if series.details[0].count("×") in (1, 2) and len(set(series.details)) == 1:
        text += " If they are the planes of one image, use --series all --set image.stack=Z, or T for time points."
    return Notice("several-series", text)
