"""What was found out about one image of an output."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError, RunError
from anisotile.images.base import Region
from anisotile.images.digests.table import SumTable
from anisotile.images.grid import replaced
from anisotile.storage.location import Damage

Part = Literal["pixels", "mask", "array", "file", "record"]


@dataclass
class Findings:
    #: Its name in a container, or None for a lone image.
    series: str | None = None
    #: Of what was read. None if a part could not be read.
    digest: str | None = None
    recorded_digest: str | None = None
    damaged: list[dict[str, Any]] = field(default_factory=list)
    #: What could not be checked, and why.
    notes: list[str] = field(default_factory=list)
    #: Whether the input is the one that was used; None if none was given, or the record cannot tell.
    same_input: bool | None = None
    tiles_recomputed: int = 0
    tiles_differing: int = 0

    def add(self, part: Part, cause: str, level: int | str | None = None, axes: str = "", region: Region = ()) -> None:
        """Note damage to a level, or to the array with this path. Without a region, it is to the whole."""
        names = [f"{letter}{axis}" if axes.count(letter) > 1 else letter for axis, letter in enumerate(axes)]
        bounds = {name: [int(span.start), int(span.stop)] for name, span in zip(names, region, strict=True)}
        place = {"series": self.series, "part": part, "path" if part == "array" else "level": level}
        self.damaged.append({**place, "region": bounds or None, "cause": cause})

    def add_cells(self, part: Part, causes: NDArray[np.object_], level: int | str, axes: str, table: SumTable) -> None:
        """Note the cells that have a cause. Neighbours with the same one make one region."""
        for cells, cause in _boxes(causes):
            self.add(part, cause, level, axes, table.covered(cells))


def damage_behind(error: InputError) -> str:
    """What is wrong with the file. Raises if it is not to blame, as for a lack of permission, memory or network."""
    cause: BaseException = error
    while earlier := cause.__cause__ or cause.__context__:
        cause = earlier
        if isinstance(cause, PermissionError | MemoryError | ImportError | RunError):
            raise cause if isinstance(cause, RunError) else error
    # A reader's own finding lacks the file's name before it, and the advice after it.
    return str(error.__cause__ if isinstance(error.__cause__, Damage) else error).rstrip(".")


def _boxes(causes: NDArray[np.object_]) -> Iterator[tuple[Region, str]]:
    left = causes.copy()
    for corner in np.argwhere(causes != "").tolist():
        if cause := left[tuple(corner)]:
            box = tuple(slice(i, i + 1) for i in corner)
            for axis in reversed(range(left.ndim)):
                while box[axis].stop < left.shape[axis]:
                    wider = replaced(box, {axis: slice(box[axis].start, box[axis].stop + 1)})
                    if (left[wider] != cause).any():
                        break
                    box = wider
            left[box] = ""
            yield box, cause
