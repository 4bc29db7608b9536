"""Reading zarr: a plain array, an OME-Zarr image, or a group that holds several."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from anisotile.errors import InputError, Notice
from anisotile.formats.base.reader import Reader, Request, distinct_axes
from anisotile.formats.chunks.array import ZarrArray
from anisotile.formats.dataset import description, notes
from anisotile.formats.dataset.model import LoneArray, Variable
from anisotile.formats.zarr.dataset import ZarrDataset, as_variable, listed
from anisotile.formats.zarr.nodes import Node, child_of, find_node
from anisotile.formats.zarr.ome import labels, multiscales
from anisotile.formats.zarr.ome.groups import list_members
from anisotile.formats.zarr.sparse import AbsentChunks
from anisotile.images.base import Image, Region
from anisotile.images.cf.conventions import meant_type
from anisotile.images.digests.absent import absence_check
from anisotile.images.grid import ReadTarget
from anisotile.images.limits import check_chunks
from anisotile.images.series import few
from anisotile.storage.changes import FileState
from anisotile.storage.location import Damage, Location


class ZarrReader(Reader):
    holds_record = True

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        node = self.once("root", lambda: find_node(self.file))
        if node is None:
            raise Damage("it has no zarr metadata")
        level = request.level or 0
        if node.array is not None and request.level is None:
            node, level = self.once("owner", lambda: multiscales.owner_of(self.file)) or (node, 0)
        group = node.folder if node.array is None else self.file.parent
        dataset, path = self.once("dataset", lambda: ZarrDataset(group)), self.file.name
        if node.array is None and "multiscales" not in node.ome:
            root = node
            self.container_record = notes.container_record(root.attributes)
            if root.ome.keys() & {"plate", "well", "bioformats2raw.layout"}:
                path = self._choose_image(root)
            else:
                paths = self.once("members", lambda: listed(dataset))
                path = paths[description.choose_variable(self, dataset, paths)]
            if self.once("store", lambda: find_node(group / "OME")):
                self.meta.extras["ome store"] = "OME/METADATA.ome.xml"
            node = child_of(root, path)
        if "image-label" in node.ome:
            raise InputError(
                f"{self.name} holds the labels of a segmentation, and smoothing would mix up their numbers. "
                "Denoise the image that was segmented instead."
            )
        self.node, self.attributes = node, node.attributes
        pyramidal = node.array is None
        datasets = node.ome["multiscales"][0]["datasets"] if pyramidal else [{}]
        reduced = request.level is None and level > 0
        self.levels = 1 if reduced else len(datasets)
        if level and level >= len(datasets):
            raise Damage(f"level {level} of its pyramid is missing")
        full = child_of(node, datasets[level]["path"]) if pyramidal else node
        if full.array is None:
            raise Damage("its first level is not an array")
        self.array = array = ZarrArray(full.folder, full.array, complete=False)
        if pyramidal:
            axes = distinct_axes(multiscales.axis_letters(node.ome["multiscales"][0], len(array.shape)))
            if len(axes) != len(array.shape) or not {"Y", "X"} <= set(axes):
                raise Damage(f"its axes, {axes}, do not describe an image of shape {array.shape}")
            multiscales.read_metadata(node.ome, axes, self.meta, level)
            own, dtype = notes.apply(node.attributes, self.meta, calibration=False), array.dtype
            if not reduced:
                self._find_attached(node, [str(one["path"]) for one in datasets])
            elif self.meta.geo:
                # Our own levels halve each time, and only our own have a place on a map.
                self.meta.geo = self.meta.geo.reduced(2**level)
        else:
            axes, own = self._read_variable(dataset, as_variable(path, node))
            dtype = meant_type(array.dtype, node.attributes)
        self.describe(array.shape, axes, dtype, array.chunks, **own)
        check_chunks(self.name, array.shape, array.chunks)
        self.check_decodable(math.prod(array.chunks) * array.dtype.itemsize)
        sums, self.absent = None, None
        if self.info.record:
            sums = absence_check(self.info, level, ZarrArray(full.folder, full.array, complete=False).fill)
        if sums or notes.NOTES in node.attributes:
            self.absent = AbsentChunks(self.name, array.fill_value, sums, strict=request.level is not None)
            array.check_absent = self.absent.allow

    def verify(self) -> None:
        # A notice that only a cluster's worker gives would not reach the user.
        if self.absent and not self.absent.strict and self.array.lacks_files():
            self.absent.give_notice()

    def _choose_image(self, root: Node) -> str:
        """The path of the chosen image of a plate, a well or a bioformats2raw store."""
        members = self.once("members", lambda: list_members(root, self.name))
        paths = self.once("paths", lambda: list(members.images))
        # Our own series are stored under numbers, and keep their names in the record.
        names = (self.container_record or {}).get("members")
        named = isinstance(names, list) and len(names) == len(paths) and not members.images[paths[0]]
        number = self.choose_series(self.once("names", lambda: list(map(str, names if names and named else paths))))
        if acquisition := members.images[paths[number]]:
            self.meta.native["acquisition"] = acquisition
        if members.absent:
            self.meta.native["absent"] = members.absent
        if members.absent and number == 0:
            text = (
                f"{self.name} lists wells or images that it does not hold, as after an acquisition that stopped early"
            )
            self.notices.append(Notice("absent-images", f"{text}. They are left out: {few(members.absent)}."))
        return paths[number]

    def _find_attached(self, image: Node, levels: Sequence[str]) -> None:
        if group := find_node(image.folder / labels.FOLDER):
            self.meta.extras["labels"] = "label images"
            if self.request.attached:
                self.meta.native["labels"] = labels.open_labels(group)
        names = set(image.folder.names()) if self.request.attached else set()
        names -= {labels.FOLDER, "zarr.json", *(path.split("/")[0] for path in levels)}
        if others := sorted(name for name in names if not name.startswith(".")):
            self.meta.extras["groups"] = f"further groups ({few(others)})"

    def _read_variable(self, dataset: ZarrDataset, variable: Variable) -> tuple[str, dict[str, Any]]:
        """Fill in `meta` for an array that is no OME-Zarr. Returns its axes, and what our own attributes say."""
        # Our plain zarr describes itself, whatever lies beside it.
        alone = isinstance(variable.attributes.get(notes.NOTES), dict) or not dataset.node("")
        beside = LoneArray() if alone else dataset
        axes = description.variable_axes(beside, variable) or self.name_axes(variable.shape)
        description.read_metadata(beside, variable, axes, self.meta)
        if variable.dims and not alone:
            self.meta.native["dataset"] = description.SourceVariable(
                dataset.folder, variable.path, ZarrDataset, self.meta.nodata
            )
        return axes, notes.apply_to_variable(variable.attributes, self.meta, variable.shape)

    def fill(self, targets: Sequence[ReadTarget]) -> None:
        stored = self.array.dtype.newbyteorder("=")
        self.array.fill([(out.view(stored) if out.dtype == self.info.dtype else out, part) for out, part in targets])

    def stored_regions(self) -> list[Region] | None:
        return self.array.stored_regions()

    def array_beside(self, path: str) -> Image:
        return labels.stored_level(self.node, path)

    def opened_files(self) -> list[Location]:
        return [self.array.metadata_file]

    def chunk_states(self, region: Region) -> Iterator[FileState]:
        return self.array.chunk_states(region)

    def stamps(self) -> list[Any]:
        attached = [label.stamps() for label in self.meta.native.get("labels", ())]
        return [self.attributes, self.array.document, self.array.stamps(), *attached]
