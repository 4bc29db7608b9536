"""The groups of an OME-Zarr: the images that they list, and their attributes as each version lays them out."""

from typing import Any, NamedTuple

from anisotile.errors import InputError
from anisotile.formats.chunks.levels import store_document
from anisotile.formats.dataset.notes import NOTES, RECORD
from anisotile.formats.zarr.nodes import Node, child_of, find_node
from anisotile.storage.location import Damage, Location
from anisotile.storage.threads import in_order

#: The attributes that OME-Zarr defines. Version 0.4 has a version in the first four, and 0.5 one for them all.
_VERSIONED = ("plate", "well", "image-label", "multiscales")
_OME_KEYS = (*_VERSIONED, "omero", "labels", "series", "bioformats2raw.layout")


class Members(NamedTuple):
    """The images in a plate, a well or a bioformats2raw store."""

    #: By its path, words for the acquisition of each field. Other images have None.
    images: dict[str, str | None]
    #: The paths of the wells and images that are listed, but were never written.
    absent: list[str]


def list_members(root: Node, name: str) -> Members:
    def fields(path: str) -> Members:
        if not _may_be_absent(root, path):
            well = child_of(root, path) if path else root
        elif (node := find_node(root.folder / path)) and "well" in node.ome:
            well = node
        else:
            return Members({}, [path])
        listed = well.ome["well"]["images"]
        return _written(
            root, {f"{path}/{f['path']}".lstrip("/"): f"acquisition {f.get('acquisition')}" for f in listed}
        )

    found = Members({}, [])
    if "plate" in root.ome or "well" in root.ome:
        wells = [well["path"] for well in root.ome["plate"]["wells"]] if "plate" in root.ome else [""]
        for own in in_order(fields, wells, root.folder.threads(0)):
            found.images.update(own.images)
            found.absent.extend(own.absent)
    elif (index := find_node(root.folder / "OME")) and index.ome.get("series"):
        found = _written(root, dict.fromkeys(index.ome["series"]))
    else:
        while find_node(root.folder / str(len(found.images))):
            found.images[str(len(found.images))] = None
    if found.absent and not found.images:
        raise Damage(f"its part {found.absent[0]!r} is missing")
    if not found.images:
        raise InputError(f"{name} is a zarr group with no image directly in it. Give the path of an array.")
    return found


def _may_be_absent(root: Node, path: str) -> bool:
    """In one of our own outputs a missing group is damage, and so is a path that leads anywhere but down."""
    return RECORD not in root.attributes and not {"", ".", ".."} & set(path.split("/"))


def _written(root: Node, listed: dict[str, str | None]) -> Members:
    def is_absent(path: str) -> bool:
        if not _may_be_absent(root, path):
            return False
        node = find_node(root.folder / path)
        return node is None or (node.array is None and "multiscales" not in node.ome)

    # An acquisition that stopped early lacks its last images. Asking a server for each of the others would be slow.
    if not listed or (root.folder.remote and not is_absent(next(reversed(listed)))):
        return Members(listed, [])
    absent = list(filter(is_absent, listed))
    return Members({path: words for path, words in listed.items() if path not in absent}, absent)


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
