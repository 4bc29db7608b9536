"""Shares work among the workers: each small piece goes whole to one, and a large one is tiled over them all.

The pieces are a run's outputs, or a container's images.
"""

import logging
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from anisotile.errors import Notice, gathered_notices, log
from anisotile.formats.assembly.writer import Progress
from anisotile.runs.notices import give_about
from anisotile.runs.preflight import MemoryRefusal
from anisotile.runs.sizing import Allotment, worker_share
from anisotile.runtime.machine import Machine
from anisotile.runtime.pool import WorkerPool
from anisotile.runtime.tasks import Requirements, TaskContext
from anisotile.storage.remote import aws_settings, using_aws_settings


class Labelled(Protocol):
    @property
    def label(self) -> str: ...


Piece = TypeVar("Piece", bound=Labelled)
T = TypeVar("T")
#: Does one piece with these workers. The last argument is true if a worker has been given it whole.
Runner = Callable[[Piece, WorkerPool, Progress, bool], T]


class NeedsClient(Exception):
    """A worker that was given a whole piece hands it back."""


@dataclass(frozen=True)
class Finished(Generic[T]):
    value: T
    notices: tuple[Notice, ...]
    seconds: float

    @property
    def summary(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "notices": [one.text for one in self.notices]}


def share(
    run: Runner[Piece, T],
    pieces: Sequence[Piece],
    allotments: Sequence[Allotment],
    pool: WorkerPool,
    requirements: Requirements,
    progress: Progress,
) -> list[Finished[T]]:
    """Do all the pieces, with one count of tiles. `run` and the pieces are sent to the workers."""
    total, done = sum(one.tiles for one in allotments), sum(one.tiles for one in allotments if one.finished)
    results: dict[int, Finished[T]] = {}

    def add(position: int, result: Finished[T]) -> None:
        nonlocal done
        results[position] = result
        give_about(result.notices, pieces[position].label)
        done += 0 if allotments[position].finished else allotments[position].tiles
        progress(done, total)

    def add_all(news: list[tuple[int, Finished[T]]]) -> None:
        for one in news:
            add(*one)

    def progress_within(allotment: Allotment) -> Progress:
        # It may turn out to have other tiles than were planned.
        return lambda own, of: progress(done + (not allotment.finished) * allotment.tiles * own // of, total)

    progress(done, total)
    if whole := [(position, piece) for position, piece in enumerate(pieces) if allotments[position].whole]:
        task = _WholePieces(run, *worker_share(pool.executor.machine), aws_settings())
        pool.executor.map(task, whole, requirements, add_all)
    for position, piece in enumerate(pieces):
        if position not in results:
            log.info("Image %s of %s: %s", f"{position + 1:,}", f"{len(pieces):,}", piece.label)
            add(position, _timed(run, piece, pool, progress_within(allotments[position]), False))
    return [results[position] for position in range(len(pieces))]


def _timed(run: Runner[Piece, T], piece: Piece, pool: WorkerPool, progress: Progress, whole: bool) -> Finished[T]:
    start = time.perf_counter()
    with gathered_notices() as notices:
        value = run(piece, pool, progress, whole)
    return Finished(value, tuple(notices), time.perf_counter() - start)


@dataclass(frozen=True)
class _WholePieces(Generic[Piece, T]):
    runner: Runner[Piece, T]
    threads: int
    machine: Machine
    #: The client's, for the outputs and maps that the task opens by their names.
    aws: dict[str, Any]

    def run(
        self, item: tuple[int, Piece], context: TaskContext[tuple[int, Finished[T]]]
    ) -> list[tuple[int, Finished[T]]]:
        (position, piece), token = item, _within_task.set(True)
        try:
            with using_aws_settings(self.aws):
                pool = WorkerPool.inline(self.machine, context.permit)
                return [(position, _timed(self.runner, piece, pool, lambda done, total: None, True))]
        except (NeedsClient, MemoryRefusal):
            return []
        finally:
            _within_task.reset(token)


#: A task leaves out the remarks on its progress, which would be made for every image.
_within_task = ContextVar("within_task", default=False)
log.addFilter(lambda record: record.levelno > logging.INFO or not _within_task.get())
