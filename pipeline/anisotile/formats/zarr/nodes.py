"""The arrays and groups of a zarr store, with their metadata."""

import json
from dataclasses import dataclass
from typing import Any

from anisotile.errors import InputError
from anisotile.storage.location import Damage, Location


@dataclass(frozen=True)
class Node:
    """A zarr array or group, with its metadata."""

    folder: Location
    #: None for a group.
    array: dict[str, Any] | None
    attributes: dict[str, Any]

    @property
    def ome(self) -> dict[str, Any]:
        found: dict[str, Any] = self.attributes.get("ome", self.attributes)
        return found


def read_document(file: Location) -> dict[str, Any] | None:
    try:
        data = file.read_if_present()
    except InputError:
        # A bucket that may not be listed answers "forbidden" for a key that is not there.
        return None
    try:
        return None if data is None else dict(json.loads(data))
    except (ValueError, TypeError) as error:
        raise Damage(f"{file.name} is not valid JSON ({error})") from error


def find_node(folder: Location) -> Node | None:
    if (document := read_document(folder / "zarr.json")) is not None:
        array = document if document["node_type"] == "array" else None
        return Node(folder, array, document.get("attributes") or {})
    array = read_document(folder / ".zarray")
    if array is None and read_document(folder / ".zgroup") is None:
        return None
    return Node(folder, array, read_document(folder / ".zattrs") or {})


def child_of(node: Node, path: str) -> Node:
    if ".." in path.split("/") or (child := find_node(node.folder / path)) is None:
        raise Damage(f"its part {path!r} is missing")
    return child
