"""An image as the rest of the package sees it, whatever its format."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from anisotile.images.nodata import is_nodata
from anisotile.storage.changes import FileState

#: A slice with explicit bounds and no step for every axis of an image, in the image's own order.
Region = tuple[slice, ...]
#: What a message calls each of an `Image.side_images`.
SIDE_IMAGES = {"mask": "mask", "dark": "dark frame", "flat": "flat frame"}


@dataclass(frozen=True)
class ImageInfo:
    """The description of an image. Small, and cheap to pickle."""

    #: The path or URL, without credentials.
    name: str
    shape: tuple[int, ...]
    #: A letter for each axis, from TCZYXSQ. Only Q may repeat.
    axes: str
    #: In native byte order, as `Image.read` gives it.
    dtype: np.dtype[Any]
    #: What must be decoded at once to get at one pixel; all ones where pixels can be read by offset.
    chunks: tuple[int, ...]
    #: The physical size of a pixel along each of `spatial_axes`, all in `unit`; None if the file gives none.
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    #: The declared value, exactly representable in `dtype`; None if there is none or no pixel could equal it.
    nodata: float | None = None
    #: Whether floats that are nearly equal to it count too, as they do for GDAL.
    loose_nodata: bool = False
    #: Further values that mean nodata, and the least and the greatest value that do not.
    other_nodata: tuple[float, ...] = ()
    valid_range: tuple[float, float] | None = None
    #: Which of the flattened channels is alpha. It passes through unchanged.
    alpha: int | None = None
    #: Whether a channel that the file tags as alpha is taken for data.
    alpha_is_data: bool = False
    #: Whether `Image.read_mask` has a mask to give.
    has_mask: bool = False
    #: The run record, if anisotile wrote the image.
    record: dict[str, Any] | None = None
    #: Whether the channels are the colours or spectral bands of one scene, and not a microscope's stains.
    spectral: bool = False
    #: Whether T is the first of `spatial_axes`. Only a job's image has it, and `spacing` leaves T out.
    joint_time: bool = False
    #: Its number among the images of its file.
    series: int = 0
    #: The flattened channels that hold flags or classes, of which a mean means nothing.
    flags: frozenset[int] = frozenset()
    #: The flattened channels, alpha apart, that pass through unchanged: flags, and those that `image.bands` omits.
    copied: frozenset[int] = frozenset()
    #: The greatest value that the declared bit depth allows, if that is less than the type's.
    ceiling: int | None = None
    #: Empty, or for each flattened channel the (scale, offset) for which a value means value · scale + offset.
    scaling: tuple[tuple[float, float], ...] = ()
    #: What a radar's values are, if the file says so. Complex ones are read as their intensity.
    backscatter: Literal["amplitude", "complex"] | None = None
    #: Empty, or a name for each of the flattened channels.
    band_names: tuple[str, ...] = field(default=(), compare=False, repr=False)
    #: The axis and the index of the one plane of a stack that is written, if each has an output of its own.
    output_plane: tuple[int, int] | None = field(default=None, repr=False)

    @property
    def spatial_axes(self) -> tuple[int, ...]:
        """Positions of the axes that diffuse together, in the order (T,) (Z,) Y, X. A single Z plane is 2-D."""
        letters = "ZYX" if "Z" in self.axes and self.shape[self.axes.index("Z")] > 1 else "YX"
        return tuple(self.axes.index(letter) for letter in "T" * self.joint_time + letters)

    @property
    def channel_axes(self) -> tuple[int, ...]:
        """Positions of C and S. Channels are numbered by flattening these."""
        return tuple(i for i, letter in enumerate(self.axes) if letter in "CS")

    @property
    def plane_axes(self) -> tuple[int, ...]:
        """Positions of the remaining axes, along which pixels never mix and settings do not change."""
        return tuple(i for i in range(len(self.axes)) if i not in self.spatial_axes + self.channel_axes)

    @property
    def time_axis(self) -> int | None:
        """The position of T in a movie. A stack with no other axis but an unnamed one is often a movie too."""
        wanted = "T" if "T" in self.axes or self.length("Z") > 1 else "Q"
        return next((i for i, letter in enumerate(self.axes) if letter == wanted and self.shape[i] > 1), None)

    @property
    def spatial_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[i] for i in self.spatial_axes)

    @property
    def channels(self) -> int:
        return int(np.prod([self.shape[i] for i in self.channel_axes]))

    @property
    def diffused_channels(self) -> tuple[int, ...]:
        return tuple(c for c in range(self.channels) if c != self.alpha and c not in self.copied)

    @property
    def may_be_picture(self) -> bool:
        """Whether its only channels are three 8-bit samples. Microscopes store their channels as deeper RGB."""
        return self.dtype == np.uint8 and self.length("S") == self.channels == 3 + (self.alpha is not None)

    @property
    def working_dtype(self) -> np.dtype[Any]:
        narrow = self.dtype.itemsize <= (4 if self.dtype.kind == "f" else 2)
        return np.dtype(np.float32 if narrow else np.float64)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def is_nodata(self, pixels: NDArray[Any]) -> NDArray[np.bool_] | None:
        """True where a pixel is declared nodata by its value. None if no value is."""
        found = None if self.nodata is None else is_nodata(pixels, self.nodata, self.dtype, self.loose_nodata)
        for value in self.other_nodata:
            found = either(found, pixels == self.dtype.type(value))
        if self.valid_range:
            found = either(found, (pixels < self.valid_range[0]) | (pixels > self.valid_range[1]))
        return found

    def length(self, letter: str) -> int:
        """The length of an axis, which is 1 if the image has none of that name."""
        return math.prod(n for n, name in zip(self.shape, self.axes, strict=True) if name == letter)

    @property
    def whole(self) -> Region:
        return tuple(slice(0, length) for length in self.shape)

    @property
    def wanted(self) -> Region:
        """The whole, or its `output_plane`."""
        if self.output_plane is None:
            return self.whole
        axis, index = self.output_plane
        return (*self.whole[:axis], slice(index, index + 1), *self.whole[axis + 1 :])


class Image(ABC):
    """Pixels that are read on demand. Thread-safe, and small when pickled: a worker reopens it by path."""

    info: ImageInfo
    #: What `image.mask` names. `read_mask` includes it.
    run_mask: "RunMask | None" = None
    #: What `image.dark` and `image.flat` name. `read` gives the pixels as they are stored, and a run corrects them.
    calibration: "Calibration | None" = None

    @abstractmethod
    def read(self, region: Region) -> NDArray[Any]:
        """The pixels of a region, with every axis kept. The array may be shared: never write to it."""

    def with_info(self, info: ImageInfo) -> Self:
        """The same pixels under another description."""
        # `copy.copy` would drop what a pickle leaves out.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), info=info)
        return twin

    def with_run_mask(self, mask: "RunMask | None") -> Self:
        twin = self.with_info(replace(self.info, has_mask=self.info.has_mask or mask is not None))
        twin.run_mask = mask
        return twin

    def with_calibration(self, calibration: "Calibration | None") -> Self:
        twin = self.with_info(self.info)
        twin.calibration = calibration
        return twin

    @property
    def side_images(self) -> dict[str, "Image"]:
        """The further images that the config's `image` names, by their keys there."""
        found = {"mask": self.run_mask, **(self.calibration._asdict() if self.calibration else {})}
        return {key: one.image for key, one in found.items() if one}

    def read_many(self, regions: Sequence[Region]) -> list[NDArray[Any]]:
        """`read` for each region. A file decodes a chunk once, however many of the regions touch it."""
        return [self.read(region) for region in regions]

    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        """True where a stored mask, alpha or the run's mask says nodata, in a shape that broadcasts to the region's.

        None if the image has none. The region need not include the alpha channel. Nodata by value
        (`info.nodata`, NaN, ±inf) is the caller's to find.
        """
        return None if self.run_mask is None else self.run_mask.read(region)

    def underlying(self) -> "Image":
        """The image that `read` reads the same region of, if this one only converts its pixels."""
        return self

    def stored_regions(self) -> list[Region] | None:
        """Regions outside which every pixel is the fill value. None if the format cannot list them cheaply."""
        return None

    def libraries(self) -> tuple[str, ...]:
        """The distributions that read it, beyond those that anisotile always needs."""
        return ()

    def parts(self) -> list[str]:
        """The paths of the files that it draws on, such as a mosaic's tiles or a stack's planes."""
        return []

    def opened_states(self) -> Sequence[FileState]:
        """The states that its files had when it was opened. A zarr's chunks are not among them."""
        return ()

    def file_states(self, region: Region) -> Iterator[FileState]:
        """The present state of each file that a region is read from, always in the same order."""
        return iter(())

    def reopen(self) -> None:  # noqa: B027
        """Forget all that was read from its files."""

    def fingerprint(self) -> str:
        """A digest that changes when the image does, and is the same on every machine that sees the file."""
        raise NotImplementedError


def either(first: NDArray[np.bool_] | None, second: NDArray[np.bool_] | None) -> NDArray[np.bool_] | None:
    """The union of two masks, of which each may be absent."""
    return second if first is None else first if second is None else first | second


class ArrayImage(Image):
    """A NumPy or dask array as an image. A NumPy array is never copied."""

    def __init__(self, array: Any, info: ImageInfo) -> None:
        self.array = array
        self.info = info

    def read(self, region: Region) -> NDArray[Any]:
        return np.asarray(self.array[region], dtype=self.info.dtype)


@dataclass(frozen=True)
class AxisLink:
    """Pixel i along an axis of the image has its centre in pixel ⌊start + (i + ½) · step⌋ along an axis of the mask."""

    image_axis: int
    mask_axis: int
    start: float = 0.0
    step: float = 1.0


@dataclass(frozen=True)
class RunMask:
    """A mask laid over an image. It holds for the whole of each of the image's axes that has no link."""

    image: Image
    #: In the order of the image's axes.
    links: tuple[AxisLink, ...]

    def read(self, region: Region) -> NDArray[np.bool_]:
        """True where the mask is not 0, in a shape that broadcasts to that of this region of the image."""
        info = self.image.info
        own, picks = list(info.whole), {}
        for link in self.links:
            part, last = region[link.image_axis], info.shape[link.mask_axis] - 1
            centres = link.start + (np.arange(part.start, part.stop) + 0.5) * link.step
            picks[link] = np.clip(np.floor(centres), 0, last).astype(np.intp)
            own[link.mask_axis] = slice(int(picks[link].min(initial=last)), int(picks[link].max(initial=0)) + 1)
        linked = [link.mask_axis for link in self.links]
        others = [axis for axis in range(len(own)) if axis not in linked]
        if info.alpha is not None and info.channel_axes[-1] in others:
            own[info.channel_axes[-1]] = slice(0, info.alpha)
        marked = (self.image.read(tuple(own)) != 0).transpose(others + linked)
        marked = marked.any(tuple(range(len(others)))) if others else marked
        shape = [1] * len(region)
        for axis, (link, pick) in enumerate(picks.items()):
            shape[link.image_axis] = len(pick)
            if link.step != 1 or len(pick) != marked.shape[axis]:
                marked = marked.take(pick - own[link.mask_axis].start, axis)
        return np.reshape(marked, shape)


@dataclass(frozen=True)
class CalibrationFrame:
    """A dark or flat frame, with one plane for all of an image's channels or one for each."""

    image: Image
    #: Of each plane.
    means: tuple[float, ...]
    #: Whether only its positive pixels are usable.
    positive: bool = False

    @property
    def planes(self) -> int:
        return math.prod(
            n for n, letter in zip(self.image.info.shape, self.image.info.axes, strict=True) if letter not in "YX"
        )

    def planes_for(self, channels: Sequence[int]) -> list[int]:
        return list(channels) if self.planes > 1 else [0]

    def region(self, channels: Sequence[int], rows: slice, columns: slice) -> Region:
        """What `read` reads: only the span of those channels, where one axis holds them all."""
        info, planes = self.image.info, self.planes_for(channels)
        span = slice(min(planes), max(planes) + 1)
        return tuple(
            {"Y": rows, "X": columns}.get(letter, span if length == self.planes else slice(0, length))
            for letter, length in zip(info.axes, info.shape, strict=True)
        )

    def read(self, channels: Sequence[int], rows: slice, columns: slice, dtype: np.dtype[Any]) -> NDArray[Any]:
        """(channel, Y, X), or (1, Y, X) for all the channels, with NaN where it is not usable."""
        info, region, planes = self.image.info, self.region(channels, rows, columns), self.planes_for(channels)
        pixels = self.image.read(region)
        unusable = either(self.image.read_mask(region), info.is_nodata(pixels))
        values = pixels.astype(dtype)
        np.copyto(values, np.nan, where=either(unusable, ~np.isfinite(values) | (self.positive & (values <= 0))))
        values = np.moveaxis(values, (info.axes.index("Y"), info.axes.index("X")), (-2, -1))
        values = values.reshape(-1, *values.shape[-2:])
        first = 0 if len(values) == self.planes else min(planes)
        return values[[plane - first for plane in planes]]


class Calibration(NamedTuple):
    """The image becomes (u − dark) / flat + the mean of dark, where flat is scaled to a mean of 1."""

    dark: CalibrationFrame | None
    flat: CalibrationFrame | None

    def corrected(self, values: NDArray[Any], channels: Sequence[int], rows: slice, columns: slice) -> NDArray[Any]:
        """From floats with the axes (channel, ..., Y, X), in new memory. NaN where a frame is not usable."""

        def laid(frame: CalibrationFrame) -> tuple[NDArray[Any], NDArray[Any]]:
            between = tuple(range(1, values.ndim - 2))
            means = np.array(frame.means, values.dtype)[frame.planes_for(channels), None, None]
            pixels = frame.read(channels, rows, columns, values.dtype)
            return np.expand_dims(pixels, between), np.expand_dims(means, between)

        dark, level = laid(self.dark) if self.dark else (values.dtype.type(0),) * 2
        result: NDArray[Any] = values - dark
        if self.flat:
            flat, mean = laid(self.flat)
            result *= mean / flat
        result += level
        return result
