"""The groups of an OME-Zarr: the images that they list, and their attributes as each version lays them out."""

from typing import Any

from anisotile.errors import InputError
from anisotile.formats.chunks.levels import store_document
from anisotile.formats.dataset.notes import NOTES, RECORD
from anisotile.formats.zarr.nodes import Node, child_of, find_node
from anisotile.storage.location import Damage, Location
from anisotile.storage.threads import in_order

#: The attributes that OME-Zarr defines. Version 0.4 has a version in the first four, and 0.5 one for them all.
_VERSIONED = ("plate", "well", "image-label", "multiscales")
_OME_KEYS = (*_VERSIONED, "omero", "labels", "series", "bioformats2raw.layout")


def image_paths(root: Node, name: str) -> tuple[list[str], list[str]]:
    """Of the images in a plate, a well or a bioformats2raw store; and for fields, words for their acquisitions."""

    def fields(path: str) -> dict[str, str]:
        listed = (child_of(root, path) if path else root).ome["well"]["images"]
        return {f"{path}/{one['path']}".lstrip("/"): f"acquisition {one.get('acquisition')}" for one in listed}

    found: dict[str, str] = {}
    if "plate" in root.ome or "well" in root.ome:
        wells = [well["path"] for well in root.ome["plate"]["wells"]] if "plate" in root.ome else [""]
        for own in in_order(fields, wells, root.folder.threads(0)):
            found |= own
        paths = list(found)
    else:
        index = find_node(root.folder / "OME")
        paths = list(index.ome.get("series", ())) if index else []
        if not paths:
            while find_node(root.folder / str(len(paths))):
                paths.append(str(len(paths)))
    if not paths:
        raise InputError(f"{name} is a zarr group with no image directly in it. Give the path of an array.")
    return paths, list(found.values())


def split_attributes(group: Node) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those that OME-Zarr defines, and the others, less those that say which program wrote the group."""
    stale = (*_OME_KEYS, "ome", "_creator", RECORD, NOTES)
    ome = {key: value for key, value in group.ome.items() if key in _OME_KEYS}
    return ome, {key: value for key, value in group.attributes.items() if key not in stale}


def checked_path(path: Any) -> str:
    """A path from a store's metadata that may be repeated in an output, since it leads to a folder inside it."""
    if not isinstance(path, str) or "\\" in path or {"", ".", ".."} & set(path.split("/")):
        raise Damage(f"{path!r} is not a path within it")
    return path


def store_group(
    folder: Location, version: int, ome: dict[str, Any] | None = None, others: dict[str, Any] | None = None
) -> None:
    """Make the folder a group of this version of zarr, with OME-Zarr's attributes as 0.4 or 0.5 lays them out."""

    def stamped(part: Any) -> Any:
        if isinstance(part, list):
            return [stamped(item) for item in part]
        rest = {key: value for key, value in part.items() if key != "version"}
        return {"version": "0.4", **rest} if version == 2 else rest

    ome = {key: stamped(value) if key in _VERSIONED else value for key, value in (ome or {}).items()}
    if version == 3:
        attributes = ({"ome": {"version": "0.5", **ome}} if ome else {}) | (others or {})
        store_document(folder, "zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": attributes})
        return
    if ome or others:
        store_document(folder, ".zattrs", ome | (others or {}))
    store_document(folder, ".zgroup", {"zarr_format": 2})
