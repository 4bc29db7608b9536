"""Checks one image of an output against its record: its pixels, its pyramid, its masks and its labels."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.reader import Request
from anisotile.formats.dataset.sums import copied_variables
from anisotile.formats.inputs.opening import FileImage, open_stored
from anisotile.images.base import Image, Region
from anisotile.images.digests.arrays import CopiedArray
from anisotile.images.digests.contents import Contents
from anisotile.images.digests.table import SumTable, cell_shape
from anisotile.images.grid import shape_of
from anisotile.storage.location import Damage
from anisotile.verification.findings import Findings, Part, damage_behind
from anisotile.verification.scan import scan
from anisotile.verification.workers import Readers


@dataclass(frozen=True)
class OutputImage:
    """An image of an output, with what its record says of it."""

    request: Request
    image: FileImage
    record: dict[str, Any]
    #: None if the record has no digest, or is damaged.
    contents: Contents | None

    @classmethod
    def open(cls, request: Request, found: Findings) -> "OutputImage | None":
        """None if it is too damaged for that."""
        if (image := open_level(request, 0, found)) is None:
            return None
        record, contents = image.info.record or {}, None
        try:
            if not record:
                raise Damage("it has no run record")
            contents = Contents.of(record)
        except Damage as damage:
            found.add("record", str(damage))
        found.recorded_digest = record.get("digest")
        return cls(request, image, record, contents)

    @property
    def is_lossy(self) -> bool:
        if self.contents:
            return self.contents.sha256 is not None
        write = self.record.get("config", {}).get("write", {})
        return write.get("compression") == "jpeg" or self.request.name.lower().endswith((".jpg", ".jpeg"))


def open_level(request: Request, level: int, found: Findings) -> FileImage | None:
    try:
        return open_stored(replace(request, level=level))
    except InputError as error:
        found.add("pixels", damage_behind(error), level)
        return None


def check_image(output: OutputImage, workers: Readers, found: Findings, progress: Progress | None) -> None:
    contents = output.contents
    if contents is None and not found.damaged:
        found.notes.append(
            f"anisotile {output.record.get('versions', {}).get('anisotile', '0.1.0')} recorded no digest (checksum). "
            "The whole output can be read, but a changed pixel, or two parts that were swapped, would not be noticed."
        )
    for level in range(len(contents.levels) if contents else output.image.levels):
        stored = open_level(output.request, level, found) if level else output.image
        if stored is not None:
            try:
                _check_level(output, stored, level, workers, found, None if level else progress)
            except Damage as damage:
                found.add("pixels", str(damage), level)
    for path, table in contents.arrays.items() if contents else ():
        _check_array(CopiedArray(path, table, partial(output.image.array_beside, path)), workers, found)


def check_variables(image: FileImage, workers: Readers, found: Findings) -> None:
    """Check what a Dataset has beside its images."""
    if origin := image.meta and image.meta.native.get("dataset"):
        try:
            variables = copied_variables(origin)
        except InputError as error:
            found.add("record", damage_behind(error))
            return
        for variable in variables:
            _check_array(variable, workers, found)


def _check_array(array: CopiedArray, workers: Readers, found: Findings) -> None:
    try:
        image, table = array.open(), array.table
    except InputError as error:
        found.add("array", damage_behind(error), array.path)
        return
    if image.info.shape != table.shape:
        found.add("array", f"its shape is {image.info.shape}, and should be {table.shape}", array.path)
        return
    read = scan(image, image.info.whole, table.cell, workers)
    found.add_cells("array", read.compared(table), array.path, image.info.axes, table)


def _check_level(
    output: OutputImage, stored: FileImage, level: int, workers: Readers, found: Findings, progress: Progress | None
) -> None:
    def check(part: Part, image: Image, table: SumTable | None, progress: Progress | None = None) -> str | None:
        info = image.info
        read = scan(image, info.whole, table.cell if table else cell_shape(info, info.chunks), workers, progress)
        # With the pixels' own digest right, it is the table that is damaged.
        excused = part == "pixels" and (output.is_lossy or read.digest == output.record.get("digest"))
        found.add_cells(
            part, read.compared(table) if table and not excused else read.causes, level, info.axes, read.table
        )
        return read.digest

    contents = output.contents
    # Without alpha, the mask is the stored one alone.
    image: Image = stored.with_info(replace(stored.info, alpha=None, record=None))
    image = contents.view(image, level) if contents else image
    digest = check("pixels", image, contents.levels[level] if contents else None, progress)
    if level == 0:
        found.digest = digest
        if contents and contents.digest != output.record.get("digest"):
            found.add("record", "its digest and its table of sums disagree")
        elif contents and not found.damaged and not output.is_lossy and digest != contents.digest:
            found.add("pixels", f"its type is {image.info.dtype}, and should be {contents.dtype}", level)
    mask = contents.masks[level] if contents and level < len(contents.masks) else None
    if stored.has_stored_mask and (mask or not contents):
        check("mask", _Validity(image), mask)
    elif stored.has_stored_mask or mask:
        found.add("mask", "it is missing" if mask else "it was not written by the run", level)


class _Validity(Image):
    """The stored mask of an image as one plane, true where there are data."""

    def __init__(self, image: Image) -> None:
        self.image, info = image, image.info
        shape = tuple(n if letter in "YX" else 1 for letter, n in zip(info.axes, info.shape, strict=True))
        self.info = replace(info, shape=shape, dtype=np.dtype(bool), chunks=tuple(map(min, info.chunks, shape)))

    def read(self, region: Region) -> NDArray[Any]:
        mask = self.image.read_mask(region)
        assert mask is not None
        return ~np.broadcast_to(mask, shape_of(region))
