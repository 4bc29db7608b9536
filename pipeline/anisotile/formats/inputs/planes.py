"""A stack whose planes each have an output of their own."""

from dataclasses import replace

from anisotile.errors import ConfigError
from anisotile.formats.assembly.containers import ImageSet
from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.image import FileImage
from anisotile.formats.inputs.stack import StackReader
from anisotile.images.series import SeriesList


class PlaneSet(ImageSet):
    """Each of its images is the whole stack, with one plane to be written."""

    def series(self) -> SeriesList:
        stack = self.open().reader
        assert isinstance(stack, StackReader)
        return SeriesList(stack.name, stack.names)

    def open(self, number: int | None = None) -> FileImage:
        assert self.request.shared
        # Once in a process, since it opens every file.
        stack = self.request.shared.once("stack", super().open)
        return stack if number is None else with_output_plane(stack, number)


def with_output_plane(image: FileImage, number: int) -> FileImage:
    """A stack of which only this plane is to be written, with its own file's metadata."""
    stack = image.reader
    if not isinstance(stack, StackReader) or not 0 <= number < len(stack.names):
        raise ConfigError(f"{image.info.name} is not a stack, or has no plane {number}.")
    image = image.with_info(replace(image.info, output_plane=(stack.axis, number)))
    assert image.meta
    with reading(stack.name):
        image.meta = stack.plane_metadata(number, image.meta)
    return image
