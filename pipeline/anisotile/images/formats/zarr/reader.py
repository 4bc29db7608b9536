"""Reading zarr: a plain array, an OME-Zarr image, or a group that holds several."""

import base64
import json
import math
import os
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from anisotile.errors import InputError
from anisotile.images.formats.zarr import ngff, notes
from anisotile.images.formats.zarr.array import ZarrArray
from anisotile.images.grid import Need
from anisotile.images.reader import Reader, Request, distinct_axes
from anisotile.images.remote import filesystem, is_web, with_retries
from anisotile.images.storage import Damage, File

DIMENSIONS = {
    "T": ("t", "time"),
    "C": ("c", "channel", "channels", "band", "bands"),
    "S": ("s", "sample", "samples", "rgb"),
    "Z": ("z", "depth"),
    "Y": ("y", "lat", "latitude", "row", "rows", "height", "northing"),
    "X": ("x", "lon", "longitude", "col", "column", "columns", "width", "easting"),
}
#: Attributes that refer to other arrays, or that we write anew.
STALE = ("_ARRAY_DIMENSIONS", "_FillValue", "coordinates", "grid_mapping", notes.RECORD, notes.NOTES)


@dataclass(frozen=True)
class Node:
    folder: File
    #: None for a group.
    array: dict[str, Any] | None
    attributes: dict[str, Any]

    @property
    def ome(self) -> dict[str, Any]:
        found: dict[str, Any] = self.attributes.get("ome", self.attributes)
        return found


def _document(file: File) -> dict[str, Any] | None:
    try:
        data = file.read_if_present()
    except InputError:
        # A bucket that may not be listed answers "forbidden" for a key that is not there.
        return None
    try:
        return None if data is None else dict(json.loads(data))
    except (ValueError, TypeError) as error:
        raise Damage(f"{os.path.basename(file.name)} is not valid JSON ({error})") from error


def find_node(folder: File) -> Node | None:
    if (document := _document(folder / "zarr.json")) is not None:
        array = document if document["node_type"] == "array" else None
        return Node(folder, array, document.get("attributes") or {})
    array = _document(folder / ".zarray")
    if array is None and _document(folder / ".zgroup") is None:
        return None
    return Node(folder, array, _document(folder / ".zattrs") or {})


def _child(node: Node, path: str) -> Node:
    if ".." in path.split("/") or (child := find_node(node.folder / path)) is None:
        raise Damage(f"its part {path!r} is missing")
    return child


class ZarrReader(Reader):
    holds_record = True

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        node = find_node(self.file)
        if node is None:
            raise Damage("it has no zarr metadata")
        if node.array is None and "multiscales" not in node.ome:
            paths = self._members(node)
            node = _child(node, paths[self.choose_series([repr(path) for path in paths])])
        self.attributes = node.attributes
        pyramidal = node.array is None
        full = _child(node, node.ome["multiscales"][0]["datasets"][0]["path"]) if pyramidal else node
        if full.array is None:
            raise Damage("its first level is not an array")
        self.array = array = ZarrArray(full.folder, full.array, complete=notes.NOTES in node.attributes)
        if pyramidal:
            axes = distinct_axes(ngff.axis_letters(node.ome["multiscales"][0], len(array.shape)))
            if len(axes) != len(array.shape) or not {"Y", "X"} <= set(axes):
                raise Damage(f"its axes, {axes}, do not describe an image of shape {array.shape}")
            ngff.read_metadata(node.ome, axes, self.meta)
        else:
            axes = self._plain_axes(full.array)
            self._read_conventions(full.array)
        own = notes.apply(node.attributes, self.meta, calibration=not pyramidal)
        self.describe(array.shape, axes, array.dtype, array.chunks, **own)
        self.check_decodable(math.prod(array.chunks) * array.dtype.itemsize)

    def _members(self, group: Node) -> list[str]:
        """The paths of the images in a plate, a well, a bioformats2raw store or a plain group."""
        ome = group.ome
        if "plate" in ome:
            wells = [well["path"] for well in ome["plate"]["wells"]]
            return [f"{well}/{path}" for well in wells for path in self._members(_child(group, well))]
        if "well" in ome:
            return [image["path"] for image in ome["well"]["images"]]
        paths: list[str] = []
        if "bioformats2raw.layout" in ome:
            index = find_node(group.folder / "OME")
            paths = list(index.ome.get("series", ())) if index else []
            if not paths:
                while find_node(group.folder / str(len(paths))):
                    paths.append(str(len(paths)))
        else:
            for name in sorted(_names_in(group.folder)):
                child = find_node(group.folder / name)
                if child and (len(child.array["shape"]) > 1 if child.array else "multiscales" in child.ome):
                    paths.append(name)
        if not paths:
            raise InputError(
                f"{self.name} is a zarr group with no image directly in it. Give the path of an array."
            )
        return paths

    def _plain_axes(self, document: dict[str, Any]) -> str:
        shape = self.array.shape
        names = document.get("dimension_names") or self.attributes.get("_ARRAY_DIMENSIONS") or ()
        letters = "".join(
            next((a for a, known in DIMENSIONS.items() if str(n).lower() in known), "Q") for n in names
        )
        if len(letters) != len(shape) or set(letters) == {"Q"}:
            return self.name_axes(shape)
        if not {"Y", "X"} <= set(letters):
            unnamed = [i for i, letter in enumerate(letters) if letter in "QYX"][-2:]
            if len(unnamed) < 2:
                return self.name_axes(shape)
            letters = "".join("YX"[unnamed.index(i)] if i in unnamed else a for i, a in enumerate(letters))
        return distinct_axes(letters)

    def _read_conventions(self, document: dict[str, Any]) -> None:
        """Nodata as xarray and GDAL declare it."""
        attributes = self.attributes
        value = next(
            (attributes[key] for key in ("_FillValue", "nodata", "missing_value") if key in attributes), None
        )
        if isinstance(value, str) and len(value) == 12 and value.endswith("="):
            (value,) = struct.unpack("<d", base64.b64decode(value))
        if value is None and document["zarr_format"] == 2 and "_ARRAY_DIMENSIONS" in attributes:
            # 0 is zarr's default, and so declares nothing.
            value = document.get("fill_value") or None
        self.meta.nodata = None if value is None else str(value)
        self.meta.native["zarr"] = {key: value for key, value in attributes.items() if key not in STALE}
        if {"grid_mapping", "_CRS"} & set(attributes):
            self.notices.append(
                f"The coordinates of {self.name} are in other arrays, and do not reach the output. "
                "To keep them, pass it to anisotile.denoise as an xarray, or convert it with gdal_translate."
            )

    def fill(self, needs: Sequence[Need]) -> None:
        self.array.fill(needs)

    def stamps(self) -> list[Any]:
        return [self.attributes, self.array.document, self.array.stamps()]


def _names_in(folder: File) -> list[str]:
    if not folder.remote:
        return os.listdir(folder.path)
    if is_web(folder.path):
        return []
    fs, key = filesystem(folder.path, folder.settings)
    return [
        os.path.basename(name.rstrip("/"))
        for name in with_retries(lambda: fs.ls(key, detail=False), folder.path)
    ]
