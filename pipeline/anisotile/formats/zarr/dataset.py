"""A zarr group as a Dataset. Its arrays name their dimensions as xarray does."""

import posixpath
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import InputError
from anisotile.formats.base.diagnosis import parsing_with
from anisotile.formats.chunks.array import ZarrArray, library_array
from anisotile.formats.dataset.model import Dataset, Variable
from anisotile.formats.zarr.nodes import Node, find_node, read_document
from anisotile.images.base import Region
from anisotile.images.cf import conventions
from anisotile.images.grid import shape_of
from anisotile.storage.location import Location

DIMENSIONS = "_ARRAY_DIMENSIONS"
_TEXT = ("string", "fixed_length_utf32", "null_terminated_bytes", "variable_length_bytes", "bytes")


class ZarrDataset(Dataset):
    """It looks at an array only when asked, so that one can be opened by its own path in a group of thousands."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder
        self._nodes: dict[str, Node | None] = {}

    def node(self, path: str) -> Node | None:
        if path not in self._nodes:
            self._nodes[path] = find_node(self.folder / path)
        return self._nodes[path]

    def variable(self, path: str) -> Variable | None:
        # A name must not lead to another address.
        node = None if set(path) & set("?#\0") else self.node(path)
        return as_variable(path, node) if node and node.array else None

    @cached_property
    def paths(self) -> list[str]:
        """Of every array and group, those nearest the root first. OME-Zarr images are not entered."""
        found, groups = [], [""]
        for group in groups:
            for name in self._names(group):
                if node := self.node(path := posixpath.join(group, name)):
                    found.append(path)
                    groups += [path] if node.array is None and "multiscales" not in node.ome else []
        return found

    def _names(self, group: str) -> list[str]:
        names = (self.folder / group).names()
        names = names or [posixpath.basename(path) for path in self._consolidated if posixpath.dirname(path) == group]
        return sorted({name for name in names if name and not name.startswith(".")} - {"zarr.json"})

    @cached_property
    def _consolidated(self) -> list[str]:
        """A web server lists no folders, but xarray lists the paths at the root."""
        if document := read_document(self.folder / "zarr.json"):
            return list((document.get("consolidated_metadata") or {}).get("metadata", ()))
        keys = (read_document(self.folder / ".zmetadata") or {}).get("metadata", ())
        return [posixpath.dirname(key) for key in keys]

    def variables(self) -> list[Variable]:
        return [found for path in self.paths if (found := self.variable(path))]

    def groups(self) -> dict[str, dict[str, Any]]:
        nodes = {path: self.node(path) for path in self.paths}
        groups = {path: node for path, node in nodes.items() if node and not node.array}
        return {"": self.attributes()} | {path: own.attributes for path, own in groups.items() if not _is_ome(own)}

    def attributes(self) -> dict[str, Any]:
        return root.attributes if (root := self.node("")) else {}

    def unreadable(self) -> list[str]:
        return [path for path in self.paths if (node := self.node(path)) and _is_ome(node)]


def _is_ome(node: Node) -> bool:
    return node.array is None and "multiscales" in node.ome


def as_variable(path: str, node: Node) -> Variable:
    document, attributes = node.array, dict(node.attributes)
    assert document
    shape, dtype = tuple(document["shape"]), _dtype(document)
    dims = document.get("dimension_names") or attributes.get(DIMENSIONS) or ()
    # In zarr 2, xarray has no other place for it.
    if attributes.pop(DIMENSIONS, None) is not None and document["zarr_format"] == 2 and dtype.kind in "uif":
        attributes.setdefault("_FillValue", document.get("fill_value"))
    if dtype.kind in "uif" and (fill := conventions.numbers(attributes.pop("_FillValue", None))):
        attributes["_FillValue"] = fill[0]
    grid = document.get("chunks") or document.get("chunk_grid", {}).get("configuration", {}).get("chunk_shape")
    for codec in document.get("codecs", ()):
        grid = codec.get("configuration", {}).get("chunk_shape", grid)
    dims = tuple(str(dim or f"dim_{axis}") for axis, dim in enumerate(dims)) if len(dims) == len(shape) else ()
    return Variable(path, dims, shape, dtype, attributes, partial(_read, node, dtype), grid and tuple(grid))


def _dtype(document: dict[str, Any]) -> np.dtype[Any]:
    """`void` for a type that is neither numbers, dates nor text."""
    kind = document.get("dtype", document.get("data_type"))
    name = kind.get("name") if isinstance(kind, dict) else kind
    if isinstance(kind, dict) and name in ("numpy.datetime64", "numpy.timedelta64"):
        name = f"{name[6:]}[{kind['configuration']['scale_factor']}{kind['configuration']['unit']}]"
    try:
        return np.dtype(object if name in _TEXT else name if isinstance(name, str) else "V1").newbyteorder("=")
    except TypeError:
        return np.dtype("V1")


def _read(node: Node, dtype: np.dtype[Any], region: Region) -> NDArray[Any]:
    assert node.array
    if not region or dtype.kind not in "uif":
        with parsing_with("zarr"):
            return np.asarray(library_array(node.folder, node.array)[region or ...]).astype(dtype)
    values = np.empty(shape_of(region), dtype)
    if values.size:
        ZarrArray(node.folder, node.array, complete=False).fill([(values, region)])
    return values


def listed(dataset: ZarrDataset) -> list[str]:
    """The arrays and OME-Zarr images that `image.series` counts, in the order of release 0.1.0."""
    nodes = {path: node for path in dataset.paths if (node := dataset.node(path))}
    # A swath's latitudes are as two-dimensional as its image.
    placing = {
        name
        for attributes in (dataset.attributes(), *(node.attributes for node in nodes.values()))
        for key in ("coordinates", "bounds")
        for name in str(attributes.get(key, "")).split()
    }
    paths = [
        path
        for path, node in nodes.items()
        if posixpath.basename(path) not in placing and (len(node.array["shape"]) > 1 if node.array else _is_ome(node))
    ]
    if not nodes:
        raise InputError(f"{dataset.folder} is a zarr group with no image in it. Give the path of an array.")
    return paths
