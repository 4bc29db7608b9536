"""Importing the optional libraries, with an error that says how to install them."""

import warnings
from importlib import import_module
from typing import Any

from anisotile.errors import InputError


def how_to_install(extra: str) -> str:
    return f'run pip install ".[{extra}]" in the anisotile folder'


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {module.partition('.')[0]}: {how_to_install(extra)}.") from error


def import_rasterio(purpose: str) -> Any:
    rasterio = import_extra("rasterio", "geo", purpose)
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    warnings.filterwarnings("ignore", category=rasterio.errors.NodataShadowWarning)
    return rasterio
