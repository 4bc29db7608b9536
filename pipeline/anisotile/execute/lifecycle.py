"""What every run goes through, whatever it computes: the lease, starting or resuming, and publishing."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

from anisotile.config.schema import Execution
from anisotile.errors import ConfigError, InputError, RunError, log, notice
from anisotile.execute import preflight
from anisotile.execute.executors import is_local, open_executor
from anisotile.execute.executors.base import Executor, WorkerRequirements
from anisotile.execute.executors.inline import InlineExecutor
from anisotile.execute.integrity.watch import InputChangedError
from anisotile.execute.state.identity import difference
from anisotile.execute.state.journal import Journal
from anisotile.execute.state.resume import Action, decide, is_published, record_of
from anisotile.execute.state.workdir import JOURNAL, WorkFolder, read_journal
from anisotile.plan.files import Layout
from anisotile.runtime.resources import memory_budget

_ADVICE = "The finished work is kept, and the same command resumes it."
#: When the input turns out to be damaged, a run shorter than this is not worth keeping.
_BRIEF_SECONDS = 60
#: A shorter run is not worth a wait for the disk at its start.
_DURABLE_SECONDS = 10


class Run(ABC):
    """Makes one output, which is one image or a container of several."""

    #: What identifies the job, and the state of its input's files. `_prepare` sets them.
    record: dict[str, Any]
    revision: str

    def __init__(
        self, folder: WorkFolder, execution: Execution, overwrite: bool, executor: Executor | None = None
    ) -> None:
        """`executor` is one that is open already."""
        self.folder, self.execution, self.overwrite = folder, execution, bool(overwrite)
        self._executor = nullcontext(executor) if executor else open_executor(execution)
        #: Whether all of it is done within one task, with that task's memory.
        self.inline = isinstance(executor, InlineExecutor)
        self.budget = executor.machine.memory if executor and self.inline else memory_budget(execution)
        #: Set from the moment that there is work to keep.
        self.journal: Journal | None = None

    @abstractmethod
    def _prepare(self) -> None:
        """Refuse an output that would harm the input, and describe the job."""

    @abstractmethod
    def _compute(self, executor: Executor, earlier: Journal | None, action: Action) -> None:
        """Plan, and within `_working` do all that workers can."""

    @abstractmethod
    def _assemble(self) -> dict[str, int]:
        """Make the result complete. Returns the counts of tiles that were computed and reused."""

    def _look_at_input(self) -> None:  # noqa: B027
        """Raise if the input has changed during assembly."""

    def perform(self) -> dict[str, Any]:
        """Make the output, keeping what an interrupted run has finished. An error says what has become of the work."""
        start = time.perf_counter()
        try:
            counts = self._perform()
        except KeyboardInterrupt:
            raise KeyboardInterrupt(_ADVICE if self.journal else "Run the same command again to resume.") from None
        except (OSError, MemoryError) as error:
            cause = str(error) or "out of memory"
            if self.journal or isinstance(error, MemoryError) or error.errno not in preflight.BAD_PLACE:
                raise RunError(f"Writing {self.folder.output} failed: {cause}. {_ADVICE}") from error
            raise InputError(
                f"{self.folder.output} cannot be written: {cause}. Choose another output or execution.work_dir."
            ) from error
        except InputChangedError as error:
            advice = "Run the command again when it has settled."
            if self.journal:
                advice = "Put it back as it was and run the same command to resume, or use --overwrite to start again."
            raise InputChangedError(f"{error} {advice}") from error
        except (RunError, InputError) as error:
            if self.journal is None:
                raise
            raise RunError(f"{error} {_ADVICE}") from error
        return counts | {"seconds": time.perf_counter() - start}

    def _perform(self) -> dict[str, Any]:
        folder = self.folder
        self._prepare()
        folder.lease.wait_until_free()
        # Once before the lease, so that a refusal touches nothing, and again when nobody else can interfere.
        if self._decide(read_journal(folder.home)) == "leave" and not folder.home.exists():
            return self._nothing_to_do()
        with folder.held():
            earlier = read_journal(folder.home)
            action = self._decide(earlier)
            if action == "leave":
                if earlier is None or difference(earlier.record, self.record) is None:
                    if earlier and (folder.is_half_published(earlier) or folder.in_place):
                        folder.publish(earlier)
                    folder.clear(earlier)
                return self._nothing_to_do()
            if earlier and action == "resume" and earlier.assembled:
                self.overwrite |= earlier.replaces
                if folder.is_half_published(earlier) and self._complete_publishing(earlier):
                    return self._nothing_to_do()
            with self._executor as executor:
                try:
                    self._compute(executor, earlier, action)
                except BaseException:
                    # This stops the workers, for which closing a cluster waits.
                    folder.lease.release()
                    raise
            # By now a cluster of ours is closed, and has given back its nodes and its memory.
            return self._finish()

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

    def _complete_publishing(self, earlier: Journal) -> bool:
        """False if the result has been lost, and not moved to its place."""
        folder = self.folder
        if folder.output.exists() and not any((folder.output + suffix).exists() for suffix in folder.sidecars):
            folder.publish(earlier)
        if published := is_published(folder, self.record):
            folder.clear(earlier)
        return published

    def _nothing_to_do(self) -> dict[str, Any]:
        log.info("%s is already finished, from this input and these settings.", self.folder.output)
        return {"tiles_computed": 0, "tiles_reused": 0, "up_to_date": True}

    @contextmanager
    def _working(
        self,
        executor: Executor,
        requirements: WorkerRequirements,
        earlier: Journal | None,
        resuming: bool,
        layout: Layout,
        seconds: float,
    ) -> Iterator[tuple[Journal, WorkerRequirements]]:
        """Begin the journal or take it up, for work of about so many seconds."""
        folder = self.folder
        executor.check_workers(requirements)
        durable = seconds > _DURABLE_SECONDS
        if earlier and resuming:
            self.journal = earlier
            # An assembled result has no checksums, so it is assembled again from the chunks, which have.
            earlier.revision, earlier.assembled = self.revision, False
            folder.take_up(earlier, durable)
        else:
            if earlier is None and (folder.home / JOURNAL).exists() and not self.overwrite:
                notice("damaged-journal", f"The journal in {folder.home} is damaged, so the run starts again.")
            folder.discard(earlier)
        try:
            journal = self.journal or folder.begin(self.record, layout, self.revision, durable)
            requirements = replace(requirements, markers=tuple(folder.markers(journal)))
            executor.check_workers(replace(requirements, inputs=()))
        except BaseException:
            if not resuming:
                with suppress(OSError):
                    folder.discard(read_journal(folder.home))
            raise
        self.journal = journal
        try:
            yield journal, requirements
        except (InputError, ConfigError, InputChangedError):
            # A cluster's workers may still be writing, and only the journal could tell whose chunks those are.
            traceless = is_local(self.execution) or not folder.in_place
            if not resuming and traceless and seconds < _BRIEF_SECONDS:
                folder.discard(journal)
                self.journal = None
            raise

    def _finish(self) -> dict[str, Any]:
        folder, journal = self.folder, self.journal
        assert journal
        counts = self._assemble()
        folder.sync_result(journal)
        if not folder.in_place:
            self._look_at_input()
            preflight.check_replaceable(folder, self.record, self.overwrite)
        journal.assembled, journal.replaces = True, self.overwrite
        folder.save(journal)
        folder.publish(journal)
        folder.clear(journal)
        return counts | {"up_to_date": False}
