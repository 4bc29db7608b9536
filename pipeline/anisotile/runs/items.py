"""A run is a list of outputs. Each takes one image, or several if it is a container."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from anisotile import formats
from anisotile.config.schema import Config
from anisotile.errors import Error, InputError
from anisotile.formats.assembly.containers import Container, ImageSet
from anisotile.formats.assembly.writer import FileWriter, notice_losses
from anisotile.formats.base.writer import Writer
from anisotile.formats.inputs.opening import FileImage
from anisotile.images.base import Region
from anisotile.images.series import few
from anisotile.plan.regions import Roi, roi_region
from anisotile.resolve import resolve
from anisotile.resolve.job import Job
from anisotile.resolve.plates import Measurement, PlateNoise
from anisotile.resolve.rounding import notice_rounding


@dataclass(eq=False)
class Item:
    """What any process needs to open one image of a run, and to make its job."""

    source: ImageSet
    config: Config
    #: Its number and name, if several of the file's images are run.
    number: int | None = None
    series: str | None = None
    #: Whether it goes into a container unchanged.
    copied: bool = False
    #: Its number in a stack whose planes each have an output.
    plane: int | None = None
    plate: PlateNoise = field(default_factory=lambda: PlateNoise({}))
    #: Kept if it was measured in order to plan a container, whose run fails if an image changes.
    measured: Measurement | None = None
    #: Kept if it is the run's only image, since opening a stack of many files takes a while.
    image: FileImage | None = None

    # The survey sets the rest.
    roi: Roi | None = None
    #: Equal for images whose noise can be described in the same way, and for those that can also share a plan.
    likeness: Hashable = None
    kind: Hashable = None
    output_bytes: int = 0
    #: Its folder within a container that has folders.
    place: str = ""
    #: For an image of a container, hashes of its files' stamps and traces.
    stamp: tuple[str, str | None] = ("", None)

    @property
    def label(self) -> str:
        """Which image a message is about."""
        return self.source.request.name if self.series is None else f"Series {self.series}"

    def open(self) -> FileImage:
        if self.number is not None:
            return self.source.open(self.number)
        if self.plane is not None:
            return self.source.open(self.plane)
        # Nothing of the file stays in memory, since a folder may have a great many.
        return self.image or self.source.afresh().open()

    def region(self, image: FileImage) -> Region:
        return roi_region(image.info, self.roi)

    def own_config(self, image: FileImage) -> Config:
        """With which a run on this image alone would open it."""
        if self.number is None:
            return self.config
        options = self.config.image.model_copy(update={"series": image.series.key(self.number)})
        return self.config.model_copy(update={"image": options})

    def measure(self, image: FileImage) -> Measurement:
        return self.measured or self.plate.measurement(image, self.config)

    def job(self, image: FileImage, measurement: Measurement | None = None) -> Job:
        """It gives the notices of the measurement, which by default is the image's own."""
        if self.series is None and measurement is None:
            notice_rounding(job := resolve(image, self.config, tried=True))
            return job
        measurement = measurement or self.measure(image)
        for one in measurement.notices:
            one.give()
        return measurement.job(image, self.own_config(image).image.series)


@dataclass(eq=False)
class Output:
    #: The input's path and the output's, as they were given.
    source: str
    path: str
    items: list[Item]
    container: Container | None = None
    #: Why it cannot be made, if that is known before the work begins.
    error: Error | None = None
    #: Suffixes for the further files that its format has. The survey sets them.
    sidecars: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return self.items[0].source.request.name if self.container else self.items[0].label

    def writer(self, item: Item, image: FileImage) -> Writer:
        """It may refuse the image, and gives notice of what the format loses."""
        if self.container is None:
            return formats.choose_writer(self.path, image, item.region(image), item.config.write)
        writer = self.container.writer(image, item.region(image), item.config.write)
        if isinstance(writer, FileWriter):
            notice_losses(writer)
        return writer

    def with_config(self, config: Config) -> "Output":
        return replace(self, items=[item if item.copied else replace(item, config=config) for item in self.items])


def measure_plates(outputs: Sequence[Output]) -> None:
    """Measure the noise that the fields of a plate share, once for each file. Its outputs get any error."""
    for _, group in itertools.groupby(outputs, lambda output: output.source):
        wanted = [output for output in group if not output.error]
        items = [item for output in wanted for item in output.items if item.number is not None and not item.copied]
        if not items:
            continue
        try:
            plate = PlateNoise.measure(items[0].source, items[0].config)
        except Error as error:
            for output in wanted:
                output.error = error
            continue
        for one in plate.notices:
            one.give()
        for item in items:
            item.plate, item.measured = plate, None


def raise_if_none_can_be_made(outputs: Sequence[Output]) -> None:
    if outputs[0].error and all(output.error for output in outputs):
        raise outputs[0].error


def blame(error: Error, items: Sequence[Item], dispensable: bool) -> None:
    """Make an error name the first of these images of a container, and say how to do without them all."""
    if dispensable and not any(item.copied for item in items):
        names = few([item.source.series().label(item.number or 0) for item in items])
        error.args = (f"{error} To do without {names}, list the other images in --series.",)
    error.args = (f"{items[0].label}: {error}",)


@contextmanager
def blaming(item: Item, has_others: bool) -> Iterator[None]:
    try:
        yield
    except Error as error:
        blame(error, [item], has_others and isinstance(error, InputError))
        raise
