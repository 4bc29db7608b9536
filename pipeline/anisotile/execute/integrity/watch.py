"""Notices when the input, a map or the mask changes under a run."""

import hashlib
import itertools
import time
from array import array
from collections.abc import Iterator
from typing import NamedTuple

from anisotile import storage
from anisotile.errors import RunError
from anisotile.execute.events import Listener
from anisotile.execute.tasks import StoredTile
from anisotile.images.base import Region
from anisotile.methods.base import grown
from anisotile.plan.regions import spread
from anisotile.resolve.job import Job
from anisotile.resolve.sampling.planes import map_region
from anisotile.storage.changes import FileState

#: While tiles are computed, a look at the files takes about the first of these, and is repeated after the second.
_GLANCE_SECONDS, _PAUSE_SECONDS = 0.05, 2.0
_ABSENT = 0
#: So many files are each noted alone. Of the rest, so many share one note, which bounds the memory.
_NAMED_FILES, _GROUP_FILES = 2**18, 2**10


class InputChangedError(RunError):
    """A file that the run reads was changed, or has gone."""


class _Note(NamedTuple):
    """The hashed stamps and traces of one file, or of a group."""

    source: int
    first: FileState
    files: int
    stamp: int
    trace: int


class InputWatch(Listener):
    """Holds the state of every file under a job's region, from when its images were opened."""

    def __init__(self, job: Job, region: Region) -> None:
        info = job.image.info
        area = grown(region, spread(job.program.halo(range(job.program.steps)), info), info.whole)
        spatial = tuple(area[axis] for axis in info.spatial_axes)
        self.sources = [("input", job.image, area)]
        self.sources += [("map", one.image, map_region(one.image.info, spatial)) for one in job.maps if one]
        if mask := job.image.run_mask:
            self.sources.append(("mask", mask.image, mask.image.info.whole))
        # Hashes, since a zarr may have millions of files.
        self._stamps, self._traces = array("Q"), array("Q")
        self._glance, self._blind = 1, False
        opened = {state.path: state for _, image, _ in self.sources for state in image.opened_states()}
        start = time.monotonic()

        def compared() -> Iterator[tuple[int, FileState]]:
            for source, state in self._states():
                first = opened.get(state.path, state)
                if first.stamp not in (None, state.stamp):
                    raise self._error(source, state, _hashed(first.stamp))
                self._blind |= state.trace is None or first.trace not in ("", state.trace)
                yield source, state

        for note in _notes(compared()):
            self._stamps.append(note.stamp)
            self._traces.append(note.trace)
            if time.monotonic() < start + _GLANCE_SECONDS:
                self._glance = len(self._stamps)
        self._due = time.monotonic() + _PAUSE_SECONDS

    @property
    def revision(self) -> str:
        """A hash of all the files' stamps, which is the same on every machine that sees them."""
        return hashlib.sha256(self._stamps).hexdigest()[:32]

    def check(self, limit: int | None = None) -> bool:
        """Raise if a file has changed. False if the stamps cannot settle that, and only the pixels can."""
        sure = not self._blind
        known = zip(self._stamps, self._traces, strict=True)
        for now, before in itertools.islice(itertools.zip_longest(_notes(self._states()), known), limit):
            if now is None or before is None:
                raise self.error("files were added to it or removed")
            stamp, trace = before
            if now.stamp != stamp and now.files == 1:
                raise self._error(now.source, now.first, stamp)
            if now.stamp != stamp:
                raise self.error(f"one of {now.files:,} files from {storage.public_name(now.first.path)} on is another")
            sure = sure and (now.first.trace is None or now.trace == trace)
        return sure

    def glance(self) -> None:
        """`check` as many files as take next to no time."""
        start = time.monotonic()
        self.check(self._glance)
        self._due = time.monotonic() + _PAUSE_SECONDS * max((time.monotonic() - start) / _GLANCE_SECONDS, 1)

    def on_stored(self, tiles: list[StoredTile]) -> None:
        if time.monotonic() >= self._due:
            self.glance()

    def reopen(self) -> None:
        """Make the images forget what they have read."""
        for _, image, _ in self.sources:
            image.reopen()

    def error(self, cause: str, source: int | None = None) -> InputChangedError:
        named = self.sources if source is None else [self.sources[source]]
        which = " or ".join(dict.fromkeys(f"{role} {image.info.name}" for role, image, _ in named))
        return InputChangedError(f"The {which} changed during the run: {cause}. Nothing was published.")

    def _error(self, source: int, state: FileState, before: int) -> InputChangedError:
        what = "is gone" if state.stamp is None else "has appeared" if before == _ABSENT else "was modified"
        return self.error(f"{storage.public_name(state.path)} {what}", source)

    def _states(self) -> Iterator[tuple[int, FileState]]:
        for number, (_, image, region) in enumerate(self.sources):
            yield from ((number, state) for state in image.file_states(region))


def _notes(states: Iterator[tuple[int, FileState]]) -> Iterator[_Note]:
    for source, state in itertools.islice(states, _NAMED_FILES):
        yield _Note(source, state, 1, _hashed(state.stamp), hash(state.trace) % 2**64)
    while group := list(itertools.islice(states, _GROUP_FILES)):
        stamps, traces = zip(*((state.stamp, state.trace) for _, state in group), strict=True)
        stamp = _hashed(stamps[0] if len(group) == 1 else (len(group), repr(stamps)))
        yield _Note(*group[0], len(group), stamp, hash(traces) % 2**64)


def _hashed(stamp: tuple[int, str] | None) -> int:
    if stamp is None:
        return _ABSENT
    return int.from_bytes(hashlib.blake2b(f"{stamp[0]} {stamp[1]}".encode(), digest_size=8).digest())
