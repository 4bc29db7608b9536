"""Runs tasks on dask.distributed. The scheduler sees one task for each batch, whose graph runs on the worker."""

import pickle
import secrets
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from pkgutil import resolve_name
from queue import SimpleQueue
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, get_worker

from anisotile.config.schema import Execution
from anisotile.errors import ConfigError, Error, RunError, log, notice
from anisotile.runtime import clusters
from anisotile.runtime.clusters import connect_timeout, with_timeout
from anisotile.runtime.executor import Event, QueueExecutor
from anisotile.runtime.machine import Machine
from anisotile.runtime.resources import reuse_freed_memory
from anisotile.runtime.tasks import Permit, Requirements, Task, TaskContext
from anisotile.version import own_version

#: By name, which a process can be asked for even if it has another anisotile, or none.
_VERSION_NAME = "anisotile:__version__"
#: dask pauses a worker at 0.8 of its memory limit.
_USABLE_SHARE = 0.7
_UNLIMITED_BYTES_PER_THREAD = 2_000_000_000
_COUNT_SECONDS = 1.0
_QUEUE_SECONDS = 10.0
#: Tasks that wait beyond two for each thread. An adaptive cluster grows only while it sees a backlog.
_BACKLOG = 64
_SAME_EVERYWHERE = "Install the same anisotile everywhere, and use paths that every worker sees."


class DistributedExecutor(QueueExecutor):
    def __init__(self, client: Client, execution: Execution, local: Machine | None) -> None:
        self.client, self.local = client, local is not None
        #: The most tasks to have under way, however large the cluster is.
        self.limit = None if local or execution.workers == "auto" else execution.workers
        self.machine = local or self._smallest_worker(execution)
        self.paused: set[str] = set()

    def _ask(self, call: Callable[[], Any]) -> Any:
        try:
            return with_timeout(call, connect_timeout())
        except OSError as error:
            raise ConfigError(
                f"The cluster at {self.client.scheduler.address} did not answer within {connect_timeout():g} s. "
                "Check that its scheduler and workers are running and can reach each other."
            ) from error

    def _wait_for_workers(self) -> dict[str, Any]:
        deadline, demand = time.monotonic() + connect_timeout(), None
        while not (workers := self._ask(lambda: clusters.workers_of(self.client))):
            if demand is None:
                log.info("Waiting for a worker.")
                # An adaptive cluster starts no worker until it has a task.
                demand = self.client.submit(int, pure=False)
            if time.monotonic() > deadline:
                # A queue may take hours, and that is no fault.
                if not clusters.expects_workers(self.client):
                    raise ConfigError(
                        f"No worker joined the scheduler at {self.client.scheduler.address} within "
                        f"{connect_timeout():g} s. Start some with `dask worker`; on SLURM, see the jobs' logs."
                    )
                deadline = time.monotonic() + _QUEUE_SECONDS
            time.sleep(0.2)
        return workers

    def _smallest_worker(self, execution: Execution) -> Machine:
        """Tiles are sized for the worker with the least memory for each thread."""
        workers, machines = self._wait_for_workers(), []
        expected = max(len(workers), clusters.requested_workers(self.client))
        for worker in workers.values():
            threads = worker["nthreads"]
            memory = int((worker["memory_limit"] or threads * _UNLIMITED_BYTES_PER_THREAD) * _USABLE_SHARE)
            if execution.memory != "auto":
                memory = min(memory, execution.memory)
            threads = min(threads, self.limit or threads)
            machines.append(Machine(min(expected, (self.limit or expected * threads) // threads), threads, memory))
        return min(machines, key=lambda machine: machine.thread_memory)

    def check_workers(self, requirements: Requirements) -> None:
        if self.local:
            return
        answers = self._ask(lambda: self.client.run(resolve_name, _VERSION_NAME, on_error="return"))
        try:
            self._ask(lambda: self.client.run_on_scheduler(resolve_name, _VERSION_NAME))
        except ImportError as error:
            raise ConfigError(f"The scheduler cannot import anisotile ({error}). {_SAME_EVERYWHERE}") from error
        for address, answer in answers.items():
            # A worker that cannot be reached has left, which it may.
            if answer != own_version() and not isinstance(answer, OSError):
                has = f"has anisotile {answer}" if isinstance(answer, str) else f"has no anisotile ({answer})"
                raise ConfigError(f"The worker {address} {has}, and this is {own_version()}. {_SAME_EVERYWHERE}")
        answers = self._ask(lambda: self.client.run(_unmet, _packed(requirements), on_error="return"))
        for address, answer in answers.items():
            if answer and not isinstance(answer, OSError):
                raise ConfigError(f"The worker {address} {answer}. {_SAME_EVERYWHERE}")

    def ask_each(self, question: Callable[[], Any]) -> list[Any]:
        return list(self._ask(lambda: self.client.run(question, on_error="ignore")).values())

    def _start(self, task: Task[Any, Any], requirements: Requirements, events: SimpleQueue[Event]) -> None:
        self.topic = f"anisotile-{secrets.token_hex(8)}"
        # Sent with every task, not scattered: a task with no dependency can go to any worker, even a new one.
        self.payload = _packed((task, requirements, own_version(), self.topic, task.threads / self.machine.threads))
        self.inbox = _Inbox(events)
        self.submitted = self.threads = 0
        self.next_count, self.next_queue = 0.0, time.monotonic() + _QUEUE_SECONDS
        self.client.subscribe_topic(self.topic, self.inbox.reported)

    def _capacity(self) -> int:
        if time.monotonic() >= self.next_count:
            self._count_threads()
        return self.limit if self.limit and self.limit < self.threads else 2 * self.threads + (self.limit or _BACKLOG)

    def _count_threads(self) -> None:
        try:
            workers = with_timeout(lambda: clusters.workers_of(self.client), connect_timeout())
        except Exception as error:
            raise RunError(f"The scheduler stopped answering ({str(error) or type(error).__name__}).") from error
        threads = sum(worker["nthreads"] for worker in workers.values())
        paused = {address for address, worker in workers.items() if worker.get("status") == "paused"}
        for address in sorted(paused - self.paused):
            notice(
                "paused-worker",
                f"dask has paused the worker {address} for lack of memory. Restart it, or raise its memory limit.",
            )
        self.paused |= paused
        if self.threads and not threads:
            notice("no-workers", "The last worker has left. The run waits for another to join.")
        if not threads and time.monotonic() >= self.next_queue:
            self.next_queue = time.monotonic() + _QUEUE_SECONDS
            if clusters.jobs_have_ended(self.client):
                raise RunError("All the SLURM jobs have ended, perhaps at their time limit.")
        self.threads, self.next_count = threads, time.monotonic() + _COUNT_SECONDS

    def _submit(self, item: Any) -> None:
        self.submitted += 1
        key = f"{self.topic}-{self.submitted}"
        self.inbox.seen[key] = set()
        # As bytes, or dask would search the item for futures, part by part.
        self.inbox.futures[key] = future = self.client.submit(_run_task, self.payload, _packed(item), key, key=key)
        future.add_done_callback(self.inbox.ended)

    def _cancel(self) -> None:
        futures, self.inbox.futures = list(self.inbox.futures.values()), {}
        # The scheduler may be what has failed.
        with suppress(Exception):
            self.client.unsubscribe_topic(self.topic)
            if futures:
                with_timeout(lambda: self.client.cancel(futures), 2)


class _Inbox:
    """Turns dask's messages into events.

    A result is reported by itself and again when its task ends, and once more if its worker died in between.
    """

    def __init__(self, events: SimpleQueue[Event]) -> None:
        self.events, self.lock = events, threading.Lock()
        self.futures: dict[str, Future] = {}
        #: For each task that has not ended, the pickled results that have come.
        self.seen: dict[str, set[bytes]] = {}

    def reported(self, message: tuple[float, tuple[str, bytes]]) -> None:
        key, result = message[1]
        with self.lock:
            if key in self.seen and result not in self.seen[key]:
                self.seen[key].add(result)
                self.events.put(Event([pickle.loads(result)]))

    def ended(self, future: Future) -> None:
        if self.futures.pop(key := str(future.key), None):
            results, error = _outcome(future)
            with self.lock:
                seen = self.seen.pop(key)
                self.events.put(Event([pickle.loads(one) for one in results if one not in seen], True, error))


def _outcome(future: Future) -> tuple[list[bytes], BaseException | None]:
    if future.status == "cancelled":
        return [], RunError("The scheduler dropped the run's tasks: it was stopped or restarted.")
    try:
        return future.result(), None
    except KilledWorker:
        return [], RunError("Several workers died on the same tiles, perhaps for lack of memory. See their logs.")
    except BaseException as error:
        return [], error


def _packed(value: Any) -> bytes:
    return zlib.compress(cloudpickle.dumps(value), 1)


# What follows runs on the workers.

_unpacking = threading.Lock()


def _unpacked(value: bytes) -> Any:
    return pickle.loads(zlib.decompress(value))


def _unmet(requirements: bytes) -> str | None:
    return _unpacked(requirements).unmet()


@lru_cache(maxsize=2)
def _received(payload: bytes) -> tuple[Task[Any, Any], Requirements, str, threading.Semaphore]:
    task, requirements, version, topic, share = _unpacked(payload)
    worker = get_worker()
    # Again, for a worker that joined after the run began.
    if unmet := f"has anisotile {own_version()}, not {version}" if own_version() != version else requirements.unmet():
        raise RunError(f"The worker {worker.address} {unmet}. {_SAME_EVERYWHERE}")
    reuse_freed_memory()
    return task, requirements, topic, threading.Semaphore(max(int(clusters.threads_of(worker) * share), 1))


def _run_task(payload: bytes, item: bytes, key: str) -> list[bytes]:
    with _unpacking:
        task, requirements, topic, slots = _received(payload)
    worker, reported = get_worker(), list[bytes]()
    permit = Permit(requirements.lease, partial(clusters.is_wanted, worker, key))

    def report(result: Any) -> None:
        reported.append(pickle.dumps(result))
        worker.log_event(topic, (key, reported[-1]))

    with slots:
        try:
            permit.check()
            results = list(task.run(_unpacked(item), TaskContext(permit, report)))
        except Error as error:
            _make_portable(error)
            raise
    return [*reported, *map(pickle.dumps, results)]


def _make_portable(error: Error) -> None:
    """dask sends an error with those that led to it, and some libraries' errors cannot be unpickled."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error.__cause__ = error.__context__ = None
