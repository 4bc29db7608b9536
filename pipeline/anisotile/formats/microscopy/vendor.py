"""The microscope vendors' formats that anisotile does not read, and Bio-Formats converts."""

import shlex
from typing import NoReturn

from anisotile.errors import InputError
from anisotile.formats.base.reader import Request
from anisotile.formats.inputs.listing import stem


def refuse(request: Request) -> NoReturn:
    command = shlex.join(["bioformats2raw", request.name, f"{stem(request.name)}.ome.zarr"])
    raise InputError(
        f"{request.name} is in a microscope vendor's format that anisotile does not read. "
        f"Convert it, and use the result as the input:\n  {command}"
    )
