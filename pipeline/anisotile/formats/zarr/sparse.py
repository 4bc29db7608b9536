"""What an absent chunk means in a zarr that was written with every chunk, as our outputs are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from anisotile.errors import notice
from anisotile.images.base import Region
from anisotile.storage.location import Damage


@dataclass
class AbsentChunks:
    """zarr-python leaves chunks of nothing but the fill value out of a copy, so only sums can show a loss."""

    name: str
    fill_value: Any
    #: Raises if the record's sums show that the chunk held data. Records of release 0.1.0 have none.
    check_sums: Callable[[Region], None] | None
    #: Whether the output is being verified, and not read as an input.
    strict: bool
    notice_given: bool = False

    def allow(self, chunk: Region) -> None:
        if self.check_sums:
            self.check_sums(chunk)
        elif self.strict:
            raise Damage("it is missing")
        self.give_notice()

    def give_notice(self) -> None:
        if self.strict or self.notice_given:
            return
        self.notice_given = True
        doubt = "" if self.check_sums else " Its run record is too old to show whether they held data."
        notice(
            "missing-chunks",
            f"{self.name} lacks chunks that it was written with, which are read as its fill value, {self.fill_value}. "
            f"That is usual in a copy made by zarr-python, which leaves out chunks that hold only that value.{doubt}",
        )
