"""Several images of one file, and the interface of an output that holds them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from anisotile.config.schema import ImageOptions, Write
from anisotile.errors import InputError, gathered_notices
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.image import FileImage
from anisotile.formats.base.reader import Request
from anisotile.formats.base.writer import StoredLevel, Writer
from anisotile.images.base import Region
from anisotile.images.series import SeriesList, SharedWork
from anisotile.storage.location import Location
from anisotile.storage.remote import public_name


@dataclass(frozen=True)
class ImageSet:
    """A file whose images are opened one at a time, by any process. Their readers parse the file once."""

    request: Request
    options: ImageOptions
    #: Opens one image. It is passed in, since it depends on the formats and their containers depend on this class.
    opener: Callable[[Request, ImageOptions], FileImage]

    def afresh(self) -> "ImageSet":
        """The same file, with nothing remembered of it."""
        file = Location(self.request.file.path, self.request.file.settings)
        return replace(self, request=replace(self.request, file=file, shared=self.request.shared and SharedWork()))

    def series(self) -> SeriesList:
        """The file's images, even if the first of them is refused."""
        assert self.request.shared
        refusal: InputError | None = None

        def listed() -> SeriesList:
            nonlocal refusal
            if refusal:
                raise refusal
            with gathered_notices():
                return self.open().series

        # `Reader.choose_series` keeps the list under this key, before the reader looks at the image.
        key = self.request.file.path, "series"
        try:
            return self.request.shared.once(key, listed)
        except InputError as error:
            refusal = error
            return self.request.shared.once(key, listed)

    def open(self, number: int | None = None) -> FileImage:
        """An image, with its notices. By default, the first of those that `image.series` picks."""
        request = self.request if number is None else replace(self.request, series=number)
        return self.opener(request, self.options)


def acquisition_of(image: FileImage) -> str | None:
    """For a field of a plate or a well, words for the acquisition that it is from. None for any other image."""
    return image.meta.native.get("acquisition") if image.meta else None


@dataclass(frozen=True)
class FinishedImage:
    """An image of a container, with all its pixels stored."""

    #: Its number and name in the input.
    number: int
    name: str
    image: FileImage
    writer: Writer
    levels: list[StoredLevel]
    #: Its own run record.
    record: dict[str, Any]


class Container(ABC):
    """An output of several images. Creating it touches no output. It goes to the workers, so its pickle is small.

    Each image is filled as a lone one is, through its `writer`. The images of a direct container are finished by their
    writers in their `place`, on any worker and in any order. Those of any other are staged, and given to `stage`.
    Last, `finish` makes the whole readable. Each step may be interrupted and repeated.
    """

    #: Whether the images are stored where they will stay (zarr), and not in a copy from which one file is assembled.
    direct: bool
    #: Whether it is also used for a file of one image. Otherwise that is written as a lone image.
    holds_one = False
    sidecars: tuple[str, ...] = ()

    def __init__(self, path: str, source: ImageSet, numbers: Sequence[int], options: Write) -> None:
        """For the images of `source` with these numbers. It may refuse them."""
        self.path, self.name, self.source, self.options = path, public_name(path), source, options
        self.numbers = tuple(numbers)

    def copied(self) -> Sequence[int]:
        """Further images of the input that it takes unchanged, such as a Dataset's other variables."""
        return ()

    @abstractmethod
    def writer(self, image: FileImage, region: Region, options: Write) -> Writer:
        """The writer of one image, which it may refuse. `image.info.series` is its number in the input.

        It is called for every image before the run, and again wherever that image is worked on.
        """

    def place(self, image: FileImage) -> str:
        """The folder of an image within a direct container. It holds no other image, and is emptied for a retry."""
        raise NotImplementedError

    def series_of(self, image: FileImage) -> int | str:
        """The value of `image.series` that picks an image in the output."""
        return self.place(image) if self.direct else [*self.numbers, *self.copied()].index(image.info.series)

    def stage(self, writer: Writer, levels: list[StoredLevel]) -> None:  # noqa: B027
        """Delete what `finish` will not need of a staged image, such as levels that have been compressed."""

    @abstractmethod
    def finish(
        self,
        images: Sequence[FinishedImage],
        target: str,
        record: dict[str, Any],
        workers: int,
        memory: int,
        progress: Progress,
    ) -> None:
        """Make `target` complete, as `Writer.finish` does: its root or its first bytes come last. It deletes nothing.

        `images` follows `numbers` and then `copied`, and opens each image when it is asked for. `record` describes
        the whole run, and a reader gives it back as its `container_record`.
        """

    def finish_bytes(self) -> int:
        """The least `memory` with which `finish` can work."""
        return 0
