"""Notices when the input, a map or the mask changes under a run."""

import hashlib
import itertools
import time
from array import array
from collections.abc import Iterator

from anisotile import storage
from anisotile.errors import RunError
from anisotile.images.base import SIDE_IMAGES, Region
from anisotile.methods.base import grown
from anisotile.plan.regions import spread
from anisotile.resolve.job import Job
from anisotile.resolve.sampling.planes import map_region
from anisotile.storage.changes import FileState

#: While tiles are computed, a quick check takes about the first of these, and is repeated after the second.
_QUICK_SECONDS, _PAUSE_SECONDS = 0.05, 2.0
_ABSENT = 0
#: Looking up more files would hold up the start. Then the input is read again at the end.
_MOST_FILES = 2**17


class InputChangedError(RunError):
    """A file that the run reads was changed, or has gone."""


class InputWatch:
    """Holds the state of the files under a job's region, from when its images were opened."""

    def __init__(self, job: Job, region: Region) -> None:
        info = job.image.info
        area = grown(region, spread(job.program.halo(range(job.program.steps)), info), info.whole)
        spatial = tuple(area[axis] for axis in info.spatial_axes)
        self.sources = [("input", job.image, area)]
        self.sources += [("map", one.image, map_region(one.image.info, spatial)) for one in job.maps if one]
        self.sources += [(SIDE_IMAGES[key], image, image.info.whole) for key, image in job.image.side_images.items()]
        self._stamps, self._traces = array("Q"), array("q")
        self._quick_files, self._conclusive = 1, True
        opened = {state.path: state for _, image, _ in self.sources for state in image.opened_states()}
        start = time.monotonic()
        for source, state in self._states():
            first = opened.get(state.path, state)
            if first.stamp not in (None, state.stamp):
                raise self._error(source, state, _hashed(first.stamp))
            self._conclusive &= state.trace is not None and first.trace in ("", state.trace)
            self._stamps.append(_hashed(state.stamp))
            self._traces.append(hash(state.trace))
            if time.monotonic() < start + _QUICK_SECONDS:
                self._quick_files = len(self._stamps)
        self._due = time.monotonic() + _PAUSE_SECONDS

    @property
    def revision(self) -> str | None:
        """A hash of all the files' stamps, the same on every machine that sees them. None if they are too many."""
        return hashlib.sha256(self._stamps).hexdigest()[:32] if len(self._stamps) < _MOST_FILES else None

    def check(self, limit: int | None = None) -> bool:
        """Raise if a file has changed. False if the stamps cannot settle that, and only the pixels can."""
        sure = self._conclusive and len(self._stamps) < _MOST_FILES
        known = zip(self._stamps, self._traces, strict=True)
        for now, before in itertools.islice(itertools.zip_longest(self._states(), known), limit):
            if now is None or before is None:
                raise self.error("files were added to it or removed")
            (source, state), (stamp, trace) = now, before
            if _hashed(state.stamp) != stamp:
                raise self._error(source, state, stamp)
            sure = sure and (state.trace is None or hash(state.trace) == trace)
        return sure

    def check_quickly(self) -> None:
        """`check` as many files as take next to no time."""
        start = time.monotonic()
        self.check(self._quick_files)
        self._due = time.monotonic() + _PAUSE_SECONDS * max((time.monotonic() - start) / _QUICK_SECONDS, 1)

    def check_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.check_quickly()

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
        sources = enumerate(self.sources)
        states = ((number, state) for number, (_, image, region) in sources for state in image.file_states(region))
        return itertools.islice(states, _MOST_FILES)


def _hashed(stamp: tuple[int, str] | None) -> int:
    if stamp is None:
        return _ABSENT
    return int.from_bytes(hashlib.blake2b(f"{stamp[0]} {stamp[1]}".encode(), digest_size=8).digest())
