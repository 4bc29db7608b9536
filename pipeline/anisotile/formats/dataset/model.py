"""A Dataset, whatever stores it: its variables, and how they refer to each other."""

import posixpath
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.images.base import Region
from anisotile.images.cf.roles import references
from anisotile.images.grid import region_of, shape_of, shifted


@dataclass(frozen=True)
class Variable:
    """An array with named dimensions, as it is stored: nothing is masked or unpacked."""

    #: With the groups that it lies in, as in "bands/red".
    path: str
    #: Empty if the store does not name them.
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    #: `object` for strings of any length.
    dtype: np.dtype[Any]
    attributes: dict[str, Any]
    read: Callable[[Region], NDArray[Any]]
    #: What is decoded at once; None if values are read by offset.
    chunks: tuple[int, ...] | None = None
    #: What netCDF-C stores for a value that is masked or never written, where there is no `_FillValue`.
    default_fill: float | None = None

    @classmethod
    def of(cls, path: str, dims: tuple[str, ...], values: Any, **attributes: Any) -> "Variable":
        array = np.asarray(values)
        return cls(path, dims, array.shape, array.dtype, attributes, lambda region: np.asarray(array[region]))

    @property
    def group(self) -> str:
        return posixpath.dirname(self.path)

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    def values(self) -> NDArray[Any]:
        return self.read(region_of(self.shape))

    def cropped(self, windows: dict[tuple[str, int], slice]) -> "Variable":
        """The part within a range of some dimensions, each given by its name and length."""
        window = tuple(windows.get((dim, n), slice(0, n)) for dim, n in zip(self.dims, self.shape, strict=True))
        return replace(self, shape=shape_of(window), read=lambda region: self.read(shifted(region, window)))


class Dataset(ABC):
    """The groups and variables of an open store."""

    @abstractmethod
    def variable(self, path: str) -> Variable | None: ...

    @abstractmethod
    def variables(self) -> list[Variable]:
        """All of them, in the store's order."""

    @abstractmethod
    def groups(self) -> dict[str, dict[str, Any]]:
        """The attributes of each group by its path. The root's is empty."""

    def attributes(self) -> dict[str, Any]:
        return self.groups()[""]

    def dimensions(self) -> dict[str, int]:
        """The length of each dimension by its path, if groups define them. Those below a group share its own."""
        return {}

    def unlimited(self) -> set[str]:
        """The paths of the dimensions that may grow."""
        return set()

    def unreadable(self) -> list[str]:
        """The paths of variables whose type only their own format has."""
        return []

    def find(self, name: str, origin: Variable) -> Variable | None:
        """The variable that another refers to: by its path, or in the same group or the nearest one above."""
        for group in ancestry(origin.group):
            path = posixpath.normpath(posixpath.join(group, name)).lstrip("/")
            if not path.startswith(".") and (found := self.variable(path)):
                return found
        return None

    def coordinate(self, variable: Variable, axis: int) -> Variable | None:
        """The variable that is named after a dimension, and labels it."""
        found = self.find(variable.dims[axis], variable) if variable.dims else None
        return found if found and found.shape == (variable.shape[axis],) else None

    def companions(self, variable: Variable) -> list[Variable]:
        """What a variable needs beside it: coordinates with their bounds, grid mapping and ancillary variables."""
        found, waiting = {variable.path: variable}, [variable]
        shared = {"coordinates": self.attributes().get("coordinates")}
        while waiting:
            one = waiting.pop(0)
            names = [*one.dims, *references(one.attributes), *(references(shared) if one is variable else ())]
            for other in (self.find(name, one) for name in names):
                if other and other.path not in found:
                    found[other.path] = other
                    waiting.append(other)
        return list(found.values())[1:]


class LoneArray(Dataset):
    """What lies beside an array that is in no group."""

    def variable(self, path: str) -> None:
        return None

    def variables(self) -> list[Variable]:
        return []

    def groups(self) -> dict[str, dict[str, Any]]:
        return {"": {}}


def ancestry(group: str) -> Iterator[str]:
    """The group and those above it, the root last."""
    while group:
        yield group
        group = posixpath.dirname(group)
    yield ""


def nearest(name: str, group: str, paths: Container[str]) -> str | None:
    """The path that a name has in this group or the nearest one above, among these."""
    return next((path for above in ancestry(group) if (path := posixpath.join(above, name)) in paths), None)
