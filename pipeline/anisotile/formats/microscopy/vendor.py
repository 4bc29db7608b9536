"""The microscope vendors' formats that anisotile does not read, and Bio-Formats converts."""

import os
import shlex
from typing import NoReturn

from anisotile.errors import InputError
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format, starts_with


def refuse(request: Request) -> NoReturn:
    stem = os.path.splitext(request.file.without(".gz").name)[0]
    command = shlex.join(["bioformats2raw", request.name, f"{stem}.ome.zarr"])
    raise InputError(
        f"{request.name} is in a microscope vendor's format that anisotile does not read. "
        f"Convert it, and use the result as the input:\n  {command}"
    )


FORMAT = Format(refuse, starts_with(rb"OLYMPUSRAW"), other_suffixes=(".oir", ".oib", ".vsi"), trusts_suffix=True)
