"""Where a run keeps its unfinished work, and how the result gets from there to the output.

On a disk, each attempt works in a folder of its own, and takes over the work by renaming its predecessor's. So a
worker or client that stood still, and has lost the run, finds that all its paths lead nowhere.
"""

import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from anisotile import formats
from anisotile.errors import Error, RunError, log
from anisotile.formats.assembly.containers import Container
from anisotile.formats.base.writer import Writer
from anisotile.state.durability import sync, sync_tree
from anisotile.state.journal import Journal, is_later_format
from anisotile.state.lease import Lease
from anisotile.storage import local
from anisotile.storage.location import Location

SUFFIX = ".anisotile-work"
#: The journal is kept twice, since all the work would be lost with it.
JOURNAL, SPARE = "journal.json", "journal.json.spare"
LOG = "journal.log"
#: The folder for the journals of a container's images.
MEMBERS = "images"
_ATTEMPT, _RESULT, _OLD, _SCRATCH = "attempt-", "result.part", "old", "scratch"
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


def read_journal(folder: Location) -> Journal | None:
    """None if there is none, if both copies are damaged, or if it is of a later format."""
    for name in (JOURNAL, SPARE):
        content = (folder / name).read_if_present() or b""
        if (journal := Journal.decode(content)) or is_later_format(content):
            return journal
    return None


def write_journal(folder: Location, journal: Journal) -> None:
    content = journal.encode()
    for name in (SPARE, JOURNAL):
        (folder / name).write(content)


def find_work(home: Location) -> Location:
    """The latest attempt's folder. An object store has no rename, so there all the attempts share `home`."""
    return next((one for one in _attempts(home) if _has_journal(one)), home)


def work_names(folder: Location) -> list[str]:
    """Those of the files that a run has put there, the journal last."""
    names = (
        name for name in folder.names() if name in (_OLD, _SCRATCH, MEMBERS) or name.startswith((_RESULT, "journal."))
    )
    return sorted(names, key=lambda name: (name == JOURNAL, name == SPARE))


def markers_in(journal: Journal, scratch: Location, result: Location | None) -> list[Location]:
    """A file in each folder of chunks, which shows whose it is, and that a worker sees it.

    `result` is None if the output's levels are in `scratch` too.
    """
    idle = result and len(journal.layout.stops) == 1 and journal.layout.copy_chunks is None
    return [folder / f".anisotile-{journal.run}" for folder in (None if idle else scratch, result) if folder]


def _attempts(parent: Location) -> list[Location]:
    return [] if parent.remote else [parent / name for name in parent.names() if name.startswith(_ATTEMPT)]


def _has_journal(folder: Location) -> bool:
    return (folder / JOURNAL).exists() or (folder / SPARE).exists()


class WorkFolder:
    """The folder beside an output, and the one that it may have in `execution.work_dir`.

    The lease and the journal are always beside the output, where every run on that output looks. So is a
    local result, since a rename cannot leave its file system.
    """

    def __init__(self, output: Location, writer: Writer | Container, work_dir: str | None) -> None:
        self.output, self.direct, self.sidecars = output, writer.direct, writer.sidecars
        self.home = output + SUFFIX
        self.lease = Lease(self.home, output)
        #: Holds this attempt's files.
        self.own = self.home if output.remote else self._own_in(self.home)
        self.work_dir = None if work_dir is None else Location.resolved(work_dir)
        if self.work_dir is None and output.remote:
            self.work_dir = Location.resolved(tempfile.gettempdir())
        #: An object store has no rename, so there a zarr is written where it will stay.
        self.in_place = output.remote and writer.direct
        self._created: list[str] = []

    def _own_in(self, parent: Location) -> Location:
        return parent / f"{_ATTEMPT}{self.lease.token}"

    def save(self, journal: Journal, durable: bool = False) -> None:
        """`durable` waits for the disk."""
        self.lease.check()
        write_journal(self.own, journal)
        if durable and not self.home.remote:
            for place in (self.own / SPARE, self.own, self.home):
                sync(place.path)

    def scratch(self, journal: Journal) -> Location:
        """The folder for passes and staged levels."""
        if journal.work_dir is None:
            return self.own / _SCRATCH
        # The journal has the name without credentials.
        same = self.work_dir is not None and str(self.work_dir) == journal.work_dir
        parent = self.work_dir if self.work_dir and same else Location(journal.work_dir)
        return parent / f"{journal.run}{SUFFIX}"

    def result(self, journal: Journal) -> Location:
        """Where the output is made."""
        return self.output if self.in_place else self._own_in(self._assembly_folder(journal)) / _RESULT

    def _assembly_folder(self, journal: Journal) -> Location:
        """It is always local."""
        if not self.output.remote:
            return self.home
        return self._spool(journal) if (scratch := self.scratch(journal)).remote else scratch

    def markers(self, journal: Journal) -> list[Location]:
        return markers_in(journal, self.scratch(journal), self.result(journal) if self.direct else None)

    def is_half_published(self, journal: Journal) -> bool:
        """Whether the result has left for its place, and only a sidecar or the tidying up may remain."""
        if not journal.assembled or self.in_place:
            return False
        parent = self._assembly_folder(journal)
        return not any((folder / _RESULT).exists() for folder in (parent, *_attempts(parent)))

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lease, and take over the work. Folders that were made for the run go again if they stay empty."""
        try:
            self._created = self.home.make()
            self.lease.acquire()
            if not self.home.remote:
                self._take_over(self.home)
            yield
        except (Error, OSError):
            # Paths that lead nowhere are how an attempt may first learn that it has lost the run.
            if self.lease.was_acquired:
                self.lease.check()
            raise
        finally:
            self.lease.release()
            if not self.home.remote:
                for folder in (self.own.path, self.home.path, *self._created):
                    local.remove_if_empty(folder)

    def _take_over(self, parent: Location) -> None:
        """Make this attempt's folder from the one with the journal. Others are what stalled workers have left."""
        earlier = sorted(_attempts(parent), key=_has_journal)
        # After the listing, so that none of those folders can be a successor's.
        self.lease.check()
        own = self._own_in(parent)
        if earlier:
            local.rename(earlier.pop().path, own.path)
        own.make()
        for folder in earlier:
            local.remove(folder.path, ignore_errors=True)

    def take_up(self, journal: Journal, durable: bool) -> None:
        """Store the journal and the markers, whichever of them an earlier attempt has left."""
        # The journal comes first, so that nothing exists which a later run could not trace and remove.
        self.save(journal, durable)
        for marker in self.markers(journal):
            self._created = marker.parent.make() + self._created
            marker.write(b"")

    def discard(self, journal: Journal | None) -> None:
        """Remove unfinished work. An output that was about to be replaced is put back."""
        self.lease.check()
        old = self.own / _OLD
        if not self.output.remote and old.exists() and not self.output.exists():
            local.rename(old.path, self.output.path)
        if journal and self.in_place and not formats.looks_like_image(self.output.path):
            self.output.remove()
        self.clear(journal)

    def clear(self, journal: Journal | None) -> None:
        """Remove all that runs put here, and nothing else."""
        if journal:
            for place in (self.scratch(journal), self._spool(journal)):
                place.remove()
        for name in work_names(self.own):
            (self.own / name).remove()
        # A predecessor's workers may have made its folder again, with their last chunks.
        left = [folder for folder in _attempts(self.home) if folder != self.own]
        if left and self.lease.file.exists():
            for folder in left:
                local.remove(folder.path, ignore_errors=True)

    @contextmanager
    def assembling(self, journal: Journal) -> Iterator[Location]:
        """Gives the place of the result."""
        result = self.result(journal)
        if not self.direct:
            if self.output.remote:
                self._take_over(self._assembly_folder(journal))
            # A stalled predecessor may still have the old file open, or locked.
            for name in result.parent.names():
                if name.startswith(_RESULT):
                    (result.parent / name).remove()
        try:
            yield result
        except BaseException:
            if not self.direct:
                # Half a file is of no use, and may be what fills the disk.
                result.remove()
            raise
        if not self.output.remote:
            # Or a power cut could take both the result and the old output.
            for suffix in ("", *self.sidecars):
                sync_tree(result + suffix)

    def publish(self, journal: Journal) -> None:
        """Put the assembled result in the output's place."""
        if self.direct:
            self.markers(journal)[-1].remove()
        if self.in_place:
            return
        # An earlier output's record, overviews and mask must never describe the new one.
        stale = _GDAL_SIDECARS if journal.replaces and not self.direct and self.output.exists() else ()
        for suffix in (*self.sidecars, *stale):
            if self.output.remote:
                (self.output + suffix).remove()
            elif (self.output + suffix).exists():
                local.rename((self.output + suffix).path, (self.own / f"{_RESULT}.stale{suffix}").path)
        self._move(journal, ("", *self.sidecars))

    def complete_publishing(self, journal: Journal) -> None:
        """For a run that was half published."""
        if self.output.exists() and not any((self.output + suffix).exists() for suffix in self.sidecars):
            self._move(journal, [suffix for suffix in self.sidecars if (self.result(journal) + suffix).exists()])

    def _move(self, journal: Journal, suffixes: Sequence[str]) -> None:
        for suffix in suffixes:
            (self._upload if self.output.remote else self._rename)(self.result(journal) + suffix, self.output + suffix)
        if not self.output.remote:
            # The new names reach the disk before the work is deleted.
            for folder in {self.output.parent.path, *map(os.path.dirname, self._created)}:
                with suppress(FileNotFoundError):
                    sync(folder)

    def _rename(self, source: Location, target: Location) -> None:
        old = self.own / _OLD
        if not target.exists() or not (os.path.isdir(source.path) or os.path.isdir(target.path)):
            local.rename(source.path, target.path)
            return
        if is_other_folder(target):
            raise RunError(f"{target} has become a folder that is not an image. Move it away.")
        old.remove()
        try:
            local.rename(target.path, old.path)
            local.rename(source.path, target.path)
        finally:
            if old.exists() and not target.exists():
                local.rename(old.path, target.path)

    def _upload(self, source: Location, target: Location) -> None:
        self.lease.check()
        log.info("Uploading %s.", target)
        if target.path.startswith("s3"):
            # The object appears only when its last part has arrived. The default parts would take 500 MB.
            part = max(_UPLOAD_PART, os.path.getsize(source.path) // _MOST_PARTS)
            limits = {"chunksize": part, "max_concurrency": max(4 * _UPLOAD_PART // part, 1)}
            target.request(lambda fs, path: fs.put_file(source.path, path, **limits))
        else:
            partial = (self.home / _RESULT).request(lambda fs, path: path)
            target.request(lambda fs, _: fs.put_file(source.path, partial))
            target.request(lambda fs, path: fs.mv(partial, path))

    @staticmethod
    def _spool(journal: Journal) -> Location:
        """A local folder for a single file, when neither the output nor the work folder is local."""
        return Location.resolved(tempfile.gettempdir()) / f"{journal.run}{SUFFIX}"
