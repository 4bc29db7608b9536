"""What every output goes through, whatever it holds: the lease, starting or resuming, reading back, and publishing."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from anisotile import compat
from anisotile.errors import ConfigError, InputError, RunError, log, notice
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.chunks.levels import stored_documents
from anisotile.plan.files import Layout
from anisotile.runs import preflight
from anisotile.runtime.pool import WorkerPool
from anisotile.runtime.tasks import Requirements
from anisotile.state.identity import difference
from anisotile.state.journal import Journal
from anisotile.state.resume import Action, decide, is_published, record_of
from anisotile.state.workdir import JOURNAL, WorkFolder, read_journal
from anisotile.storage.location import Location
from anisotile.tiles.checks import StoredChunk, as_chunks, check_chunks
from anisotile.tiles.watch import InputChangedError

RESUME_ADVICE = "The finished work is kept, and the same command resumes it."
#: When the input turns out to be damaged, a run shorter than this is not worth keeping.
_BRIEF_SECONDS = 60
#: A shorter run is not worth a wait for the disk at its start.
_DURABLE_SECONDS = 10


class OutputRun(ABC):
    """Makes one output, which is one image or a container of several."""

    #: What identifies the job, and the state of its input's files. `_describe` sets them.
    record: dict[str, Any]
    revision: str | None

    def __init__(self, folder: WorkFolder, pool: WorkerPool, overwrite: bool, progress: Progress) -> None:
        self.folder, self.pool, self.overwrite, self.progress = folder, pool, bool(overwrite), progress
        #: Set from the moment that there is work to keep.
        self.journal: Journal | None = None
        self.counts = {"tiles_computed": 0, "tiles_reused": 0}

    @abstractmethod
    def _describe(self) -> None: ...

    @abstractmethod
    def _compute(self, earlier: Journal | None, resuming: bool) -> None:
        """Plan, do all that workers can within `_working`, and set the `counts`."""

    @abstractmethod
    def _assemble(self, result: Location, journal: Journal) -> None:
        """Make the result complete."""

    @abstractmethod
    def _final_chunks(self) -> Iterable[StoredChunk]:
        """Those that are the result, or from which it is assembled."""

    def perform(self) -> dict[str, Any]:
        """Make the output, keeping what an interrupted run has finished. An error says what has become of the work."""
        try:
            published = self._perform()
        except KeyboardInterrupt:
            raise KeyboardInterrupt(
                RESUME_ADVICE if self.journal else "Run the same command again to resume."
            ) from None
        except (OSError, MemoryError) as error:
            cause = str(error) or "out of memory"
            if self.journal or isinstance(error, MemoryError) or error.errno not in preflight.BAD_PLACE:
                raise RunError(f"Writing {self.folder.output} failed: {cause}. {RESUME_ADVICE}") from error
            raise InputError(
                f"{self.folder.output} cannot be written: {cause}. Choose another output or execution.work_dir."
            ) from error
        except InputChangedError as error:
            advice = "Run the command again when nothing is writing to it any more."
            if self.journal:
                advice = "Put it back as it was and run the same command to resume, or use --overwrite to start again."
            raise InputChangedError(f"{error} {advice}") from error
        except (RunError, InputError) as error:
            if self.journal is None:
                raise
            raise RunError(f"{error} {RESUME_ADVICE}") from error
        if not published:
            log.info("%s is already finished, from this input and these settings.", self.folder.output)
        return self.counts | {"up_to_date": not published}

    def _perform(self) -> bool:
        """False if the output was finished already."""
        folder = self.folder
        self._describe()
        folder.lease.wait_until_free()
        # Once before the lease, so that a refusal touches nothing, and again when nobody else can interfere.
        if self._decide(compat.read_journal(folder.home)) == "leave" and not folder.home.exists():
            return False
        with folder.held():
            if self.pool.permit:
                self.pool.permit.confirm()
            earlier = compat.take_over(folder)
            action = self._decide(earlier)
            if action == "leave":
                if earlier is None or difference(earlier.record, self.record) is None:
                    if earlier and folder.in_place:
                        folder.publish(earlier)
                    folder.clear(earlier)
                return False
            if earlier and action == "resume" and earlier.assembled:
                self.overwrite |= earlier.replaces
                if folder.is_half_published(earlier):
                    folder.complete_publishing(earlier)
                    # Otherwise the result has been lost, and not moved to its place.
                    if is_published(folder, self.record):
                        folder.clear(earlier)
                        return False
            self._compute(earlier, action == "resume")
            self._publish()
        return True

    def _decide(self, earlier: Journal | None) -> Action:
        """Also refuses a run that would destroy something."""
        folder = self.folder
        action = decide(folder, earlier, self.record, self.revision, self.overwrite)
        if action != "leave":
            ours = earlier and folder.in_place and folder.markers(earlier)[-1].exists()
            replacing = earlier and earlier.assembled and (earlier.replaces or folder.is_half_published(earlier))
            if not ours or record_of(folder.output):
                preflight.check_replaceable(folder, self.record, self.overwrite or bool(replacing))
        return action

    @contextmanager
    def _working(
        self, requirements: Requirements, earlier: Journal | None, resuming: bool, layout: Layout, seconds: float
    ) -> Iterator[tuple[Journal, Requirements]]:
        """Begin the journal or take it up, for work of about so many seconds."""
        folder, executor = self.folder, self.pool.executor
        executor.check_workers(requirements)
        if earlier and resuming:
            self.journal = earlier
            # An assembled result has no checksums, so it is assembled again from the chunks, which have.
            earlier.revision, earlier.assembled = self.revision, False
        else:
            if earlier is None and (folder.own / JOURNAL).exists() and not self.overwrite:
                notice(
                    "damaged-journal",
                    f"The journal of finished work in {folder.home} is damaged, so the run starts again.",
                )
            folder.discard(earlier)
        try:
            journal = self.journal or Journal.begin(self.record, layout, folder.work_dir, self.revision)
            folder.take_up(journal, durable=seconds > _DURABLE_SECONDS)
            requirements = replace(requirements, markers=tuple(folder.markers(journal)))
            executor.check_workers(replace(requirements, inputs=()))
        except BaseException:
            if not resuming:
                with suppress(OSError, RunError):
                    folder.discard(read_journal(folder.own))
            raise
        self.journal = journal
        try:
            yield journal, requirements
        except (InputError, ConfigError, InputChangedError):
            # A cluster's workers may still be writing, and only the journal could tell whose chunks those are.
            traceless = self.pool.is_local or not folder.in_place
            if not resuming and traceless and seconds < _BRIEF_SECONDS:
                folder.discard(journal)
                self.journal = None
            raise

    def _publish(self) -> None:
        folder, journal, pool = self.folder, self.journal, self.pool
        assert journal
        if folder.in_place:
            # Its metadata is what publishes it.
            check_chunks(self._final_chunks(), pool.executor)
        if not folder.direct:
            pool.release()
        with folder.assembling(journal) as result, stored_documents() as documents:
            self._assemble(result, journal)
        if not folder.in_place:
            # As late as can be. Chunks that are intact now were so when a file was assembled from them.
            chunks = itertools.chain(self._final_chunks(), as_chunks(documents))
            check_chunks(chunks, pool.executor if folder.direct else pool.local_executor())
            preflight.check_replaceable(folder, self.record, self.overwrite)
        journal.assembled, journal.replaces = True, self.overwrite
        folder.save(journal)
        folder.publish(journal)
        folder.clear(journal)
