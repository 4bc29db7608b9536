"""Where a run keeps its unfinished work, and how the result gets from there to the output."""

import json
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from anisotile import formats
from anisotile.errors import RunError, log
from anisotile.execute.state.chunklog import ChunkLog, LineLog
from anisotile.execute.state.durability import sync, sync_tree
from anisotile.execute.state.journal import Journal, is_later_format
from anisotile.execute.state.lease import Lease
from anisotile.formats.assembly.containers import Container
from anisotile.formats.base.writer import Writer
from anisotile.plan.files import Layout
from anisotile.storage.location import Location

SUFFIX = ".anisotile-work"
#: The journal is kept twice, since all the work would be lost with it.
JOURNAL, _SPARE = "journal.json", "journal.json.spare"
_LOG = "journal.log"
#: The folder for the journals of a container's images.
MEMBERS = "images"
_UPLOAD_PART = 2**23
_MOST_PARTS = 9000
_GDAL_SIDECARS = (".ovr", ".msk", ".aux.xml")


def is_other_folder(place: Location) -> bool:
    """Whether it is a local folder that is neither one image nor a run's output. A zarr group may hold a project."""
    if place.remote or not os.path.isdir(place.path) or not place.names():
        return False
    with suppress(ValueError, AttributeError, TypeError):
        # A group's own document may repeat those of all its arrays, so only its top level counts.
        root = json.loads((place / "zarr.json").read_if_present() or b"{}")
        attributes = root.get("attributes") or json.loads((place / ".zattrs").read_if_present() or b"{}")
        if "anisotile_contents" in attributes:
            # xarray may have added the user's own variables to a Dataset of ours.
            listed = json.loads(attributes["anisotile_contents"])
            return any(name not in listed and not name.startswith(".") for name in place.names())
        own = "multiscales" in attributes.get("ome", attributes) or "settings_digest" in attributes.get("anisotile", ())
        if own or root.get("node_type") == "array":
            return False
    return not (place / ".zarray").exists()


def read_journal(home: Location) -> Journal | None:
    """None if there is none, if both copies are damaged, or if it is of a later format."""
    for name in (JOURNAL, _SPARE):
        content = (home / name).read_if_present() or b""
        if (journal := Journal.decode(content)) or is_later_format(content):
            return journal
    return None


class WorkFolder:
    """The folder beside an output, and the one that it may have in `execution.work_dir`.

    The lease and the journal are always beside the output, where every run on that output looks. So is a
    local result, since a rename cannot leave its file system.
    """

    def __init__(self, output: Location, writer: Writer | Container, work_dir: str | None) -> None:
        self.output, self.direct, self.sidecars = output, writer.direct, writer.sidecars
        self.home = output + SUFFIX
        self.lease = Lease(self.home, output)
        self.work_dir = None if work_dir is None else Location.resolved(work_dir)
        if self.work_dir is None and output.remote:
            self.work_dir = Location.resolved(tempfile.gettempdir())
        #: An object store has no rename, so there a zarr is written where it will stay.
        self.in_place = output.remote and writer.direct
        self._created: list[str] = []

    def save(self, journal: Journal, durable: bool = False) -> None:
        """`durable` waits for the disk."""
        self.lease.check()
        for name in (_SPARE, JOURNAL):
            (self.home / name).write(journal.encode())
        for path in (self.home / _SPARE, self.home) if durable and not self.home.remote else ():
            sync(path.path)

    def log(self, journal: Journal) -> ChunkLog:
        return ChunkLog(LineLog(self.home / _LOG, journal.run))

    def scratch(self, journal: Journal) -> Location:
        """The folder for passes and staged levels."""
        if journal.work_dir is None:
            return self.home / "scratch"
        # The journal has the name without credentials.
        same = self.work_dir is not None and str(self.work_dir) == journal.work_dir
        parent = self.work_dir if self.work_dir and same else Location(journal.work_dir)
        return parent / f"{journal.run}{SUFFIX}"

    def result(self, journal: Journal) -> Location:
        """Where the output is made."""
        if self.in_place:
            return self.output
        if not self.output.remote:
            return self.home / "result.part"
        scratch = self.scratch(journal)
        return (self._spool(journal) if scratch.remote else scratch) / "result.part"

    def markers(self, journal: Journal) -> list[Location]:
        """A file in each folder of chunks, which shows whose it is, and that a worker sees it."""
        idle = self.direct and len(journal.layout.stops) == 1 and journal.layout.copy_chunks is None
        folders = [] if idle else [self.scratch(journal)]
        folders += [self.result(journal)] if self.direct else []
        return [folder / f".anisotile-{journal.run}" for folder in folders]

    def holds_work(self, journal: Journal) -> bool:
        """Whether the folders of chunks are there. Chunks with no checksums count only beside the run's marker."""
        strict = journal.inherited and not journal.assembled
        return all((marker if strict else marker.parent).exists() for marker in self.markers(journal))

    def is_half_published(self, journal: Journal) -> bool:
        """Whether the result has left for its place, and only a sidecar or the tidying up may remain."""
        return journal.assembled and not self.result(journal).exists()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lease. Folders that were made for the run go again if it leaves them empty."""
        try:
            self._created = self.home.make()
            self.lease.acquire()
            yield
        finally:
            self.lease.release()
            for folder in [] if self.home.remote else [self.home.path, *self._created]:
                with suppress(OSError):
                    os.rmdir(folder)

    def begin(self, record: dict[str, Any], layout: Layout, revision: str, durable: bool) -> Journal:
        journal = Journal(secrets.token_hex(8), record, layout, str(self.work_dir) if self.work_dir else None, revision)
        self.take_up(journal, durable)
        return journal

    def take_up(self, journal: Journal, durable: bool) -> None:
        """Store the journal and the markers, whichever of them an earlier attempt has left."""
        # The journal comes first, so that nothing exists which a later run could not trace and remove.
        self.save(journal, durable)
        for marker in self.markers(journal):
            self._created = marker.parent.make() + self._created
            marker.write(b"")

    def discard(self, journal: Journal | None) -> None:
        """Remove unfinished work. An output that was about to be replaced is put back."""
        old = self.home / "old"
        if not self.output.remote and old.exists() and not self.output.exists():
            os.rename(old.path, self.output.path)
        if journal and self.in_place and not formats.looks_like_image(self.output.path):
            self.output.remove()
        self.clear(journal)

    def clear(self, journal: Journal | None) -> None:
        """Remove all that runs put here, and nothing else."""
        if journal:
            for place in (self.scratch(journal), self._spool(journal)):
                place.remove()
        for name in sorted(self.home.names(), key=lambda name: (name == JOURNAL, name == _SPARE)):
            if name in ("old", "scratch", _LOG, MEMBERS) or name.startswith(("result.part", JOURNAL)):
                (self.home / name).remove()

    def sync_result(self, journal: Journal) -> None:
        """Wait until the assembled result is on the disk. Or a power cut could take both it and the old output."""
        for suffix in () if self.output.remote else ("", *self.sidecars):
            sync_tree(self.result(journal) + suffix)

    def publish(self, journal: Journal) -> None:
        """Put the assembled result in the output's place. It can be repeated from any point."""
        result = self.result(journal)
        if self.direct:
            self.markers(journal)[-1].remove()
        if self.in_place:
            return
        if result.exists():
            # An earlier output's record, overviews and mask must never describe the new one.
            stale = _GDAL_SIDECARS if journal.replaces and not self.direct and self.output.exists() else ()
            for suffix in (*self.sidecars, *stale):
                (self.output + suffix).remove()
        for suffix in ("", *self.sidecars):
            if (result + suffix).exists():
                (self._upload if self.output.remote else self._rename)(result + suffix, self.output + suffix)
        # The new names reach the disk before the work is deleted.
        for folder in () if self.output.remote else {self.output.parent.path, *map(os.path.dirname, self._created)}:
            with suppress(FileNotFoundError):
                sync(folder)

    def _rename(self, source: Location, target: Location) -> None:
        old = self.home / "old"
        if not target.exists() or not (os.path.isdir(source.path) or os.path.isdir(target.path)):
            os.replace(source.path, target.path)
            return
        if is_other_folder(target):
            raise RunError(f"{target} has become a folder that is not an image. Move it away.")
        old.remove()
        try:
            os.rename(target.path, old.path)
            os.rename(source.path, target.path)
        finally:
            if not target.exists():
                os.rename(old.path, target.path)

    def _upload(self, source: Location, target: Location) -> None:
        log.info("Uploading %s.", target)
        if target.path.startswith("s3"):
            # The object appears only when its last part has arrived. The default parts would take 500 MB.
            part = max(_UPLOAD_PART, os.path.getsize(source.path) // _MOST_PARTS)
            limits = {"chunksize": part, "max_concurrency": max(4 * _UPLOAD_PART // part, 1)}
            target.request(lambda fs, path: fs.put_file(source.path, path, **limits))
        else:
            partial = (self.home / "result.part").request(lambda fs, path: path)
            target.request(lambda fs, _: fs.put_file(source.path, partial))
            target.request(lambda fs, path: fs.mv(partial, path))

    @staticmethod
    def _spool(journal: Journal) -> Location:
        """A local folder for a single file, when neither the output nor the work folder is local."""
        return Location.resolved(tempfile.gettempdir()) / f"{journal.run}{SUFFIX}"
