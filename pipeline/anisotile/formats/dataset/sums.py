"""The sums of the variables that an output has beside its images, by which they are verified."""

import json
from functools import partial
from typing import Any

from numpy.typing import NDArray

from anisotile.formats.base.diagnosis import reading
from anisotile.formats.dataset import notes
from anisotile.formats.dataset.description import SourceVariable
from anisotile.formats.dataset.model import Dataset, Variable
from anisotile.images.base import Image, Region
from anisotile.images.digests.arrays import CopiedArray, as_numbers, plain_info
from anisotile.images.digests.table import SumTable
from anisotile.images.grid import shape_of
from anisotile.images.series import SharedWork
from anisotile.storage.location import Damage


def copied_variables(origin: SourceVariable) -> list[CopiedArray]:
    """Those that the root of a Dataset lists. It lists none if anisotile did not write it."""
    shared = SharedWork()
    with reading(str(origin.store)):
        text = _dataset(origin, shared).attributes().get(notes.SUMS, "{}")
        tables = {path: SumTable.decode(stored) for path, stored in json.loads(text).items()}
    return [CopiedArray(path, table, partial(_VariableImage, origin, shared, path)) for path, table in tables.items()]


def _dataset(origin: SourceVariable, shared: SharedWork) -> Dataset:
    return shared.once("dataset", origin.open_dataset)


class _VariableImage(Image):
    """A variable of any shape and type, as an image of numbers."""

    def __init__(self, origin: SourceVariable, shared: SharedWork, path: str) -> None:
        self.origin, self.shared, self.path = origin, shared, path
        with reading(str(origin.store)):
            own = self._variable()
            chunks = tuple(map(min, own.chunks or (1,) * len(own.shape), own.shape))
            self.info = plain_info(str(origin.store), own.shape, own.dtype, chunks)

    def _variable(self) -> Variable:
        if (variable := _dataset(self.origin, self.shared).variable(self.path)) is None:
            raise Damage("it is missing")
        return variable

    def read(self, region: Region) -> NDArray[Any]:
        with reading(self.info.name):
            variable = self._variable()
            values = variable.read(region[len(region) - len(variable.shape) :])
            return as_numbers(values).reshape(shape_of(region))
