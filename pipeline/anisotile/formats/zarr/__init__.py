"""Zarr 2 and 3, plain and as OME-Zarr."""

import os

from anisotile.config.schema import Write
from anisotile.errors import InputError
from anisotile.formats.assembly.writer import FileWriter
from anisotile.formats.format import Format
from anisotile.formats.zarr.dataset_writer import ZarrDatasetContainer, ZarrDatasetWriter
from anisotile.formats.zarr.ome.hierarchy import NgffContainer
from anisotile.formats.zarr.ome.writer import NgffWriter
from anisotile.formats.zarr.plain import ZarrWriter
from anisotile.formats.zarr.reader import ZarrReader
from anisotile.images.base import Image, Region
from anisotile.storage.location import Location

_ROOT_FILES = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(folder: Location) -> bool:
    if not folder.remote:
        return any(os.path.isfile((folder / name).path) for name in _ROOT_FILES)
    refusals = []
    for name in _ROOT_FILES:
        try:
            if ((folder / name).read_if_present() or b"").lstrip().startswith(b"{"):
                return True
        except InputError as refusal:
            # A bucket that may not be listed answers "forbidden" for a key that is not there.
            refusals.append(refusal)
    if len(refusals) == len(_ROOT_FILES):
        raise refusals[0]
    return False


def _writer(path: str, source: Image, region: Region, options: Write) -> FileWriter:
    return (ZarrDatasetWriter if options.dataset is True else ZarrWriter)(path, source, region, options)


FORMAT = Format(
    ZarrReader,
    guess_can_open_folder=is_zarr,
    writers={".ome.zarr": NgffWriter, ".zarr": _writer},
    containers={".ome.zarr": NgffContainer, ".zarr": ZarrDatasetContainer},
    is_folder=True,
)
