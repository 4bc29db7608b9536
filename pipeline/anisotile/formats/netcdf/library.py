"""Opening files with netCDF-C, on any system."""

import locale
import threading
from typing import Any

from anisotile.errors import InputError
from anisotile.formats.base.extras import import_extra
from anisotile.storage.local import ascii_alias
from anisotile.storage.paths import WINDOWS

#: netCDF-C is not thread-safe, even for different files.
LOCK = threading.RLock()


def open_netcdf(path: str, mode: str, purpose: str) -> Any:
    """On Windows, netCDF-C takes a name only in the system's code page."""
    library = import_extra("netCDF4", "geo", purpose)
    try:
        return library.Dataset(ascii_alias(path), mode, encoding=locale.getencoding() if WINDOWS else None)
    except UnicodeEncodeError as error:
        letters = error.object[error.start : error.end]
        raise InputError(f"The NetCDF library cannot take {letters!r} in the path {path}. Use another name.") from None
