"""Batches on dask.distributed: each is one task, which runs its own graph on the worker."""

import pickle
import secrets
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pkgutil import resolve_name
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, get_worker

from anisotile.config.schema import Execution
from anisotile.errors import ConfigError, InputError, RunError, log, notice
from anisotile.execute.clusters import in_time, patience, queued_jobs
from anisotile.execute.crews import Crew, Ended, Events, LeaseForeman, Pool, Terms
from anisotile.execute.record import VERSION_NAME
from anisotile.execute.sweeps import Sweep
from anisotile.images.base import Region
from anisotile.plan.costs import Machine

#: dask pauses a worker at 0.8 of its memory limit.
_USABLE_SHARE = 0.7
_UNLIMITED_BYTES_PER_THREAD = 2_000_000_000
_CENSUS_SECONDS = 1.0
_QUEUE_SECONDS = 10.0
_SAME_EVERYWHERE = "Install the same anisotile everywhere, and use paths that every worker sees."


class ClusterPool(Pool):
    def __init__(self, client: Client, execution: Execution, local: Machine | None) -> None:
        self.client, self.local = client, local is not None
        #: The most batches to have under way, however large the cluster is.
        self.limit = None if local or execution.workers == "auto" else execution.workers
        self.machine = local or self._survey(execution)

    def _ask(self, call: Callable[[], Any]) -> Any:
        try:
            return in_time(call, patience())
        except OSError as error:
            raise ConfigError(
                f"The cluster at {self.client.scheduler.address} did not answer within {patience():g} s. "
                "Check that its scheduler and workers are running and can reach each other."
            ) from error

    def _survey(self, execution: Execution) -> Machine:
        """Wait for a worker, and size the tiles for the one with the least memory for each thread."""
        deadline, waiting = time.monotonic() + patience(), False
        while not (workers := self._ask(lambda: self.client.scheduler_info(n_workers=-1))["workers"]):
            if not waiting:
                log.info("Waiting for a worker.")
                waiting = True
            # A queue may take hours, and that is no fault.
            if time.monotonic() > deadline:
                jobs = queued_jobs(self.client)
                # A busy SLURM may fail to answer now and then.
                if jobs == 0 or (jobs is None and not hasattr(self.client.cluster, "job_script")):
                    raise ConfigError(
                        f"No worker joined the scheduler at {self.client.scheduler.address} within "
                        f"{patience():g} s. Start some with `dask worker`; on SLURM, see the jobs' logs."
                    )
                deadline = time.monotonic() + _QUEUE_SECONDS
            time.sleep(0.2)
        machines = []
        expected = max(len(workers), len(getattr(self.client.cluster, "worker_spec", ())))
        for worker in workers.values():
            threads = worker["nthreads"]
            memory = int((worker["memory_limit"] or threads * _UNLIMITED_BYTES_PER_THREAD) * _USABLE_SHARE)
            if execution.memory != "auto":
                memory = min(memory, execution.memory)
            threads = min(threads, self.limit or threads)
            machines.append(Machine(min(expected, (self.limit or expected * threads) // threads), threads, memory))
        return min(machines, key=lambda machine: machine.thread_memory)

    def admit(self, terms: Terms) -> None:
        if self.local:
            return
        answers = self._ask(lambda: self.client.run(resolve_name, VERSION_NAME, on_error="return"))
        try:
            self._ask(lambda: self.client.run_on_scheduler(resolve_name, VERSION_NAME))
        except ImportError as error:
            raise ConfigError(f"The scheduler cannot import anisotile ({error}). {_SAME_EVERYWHERE}") from error
        for address, answer in answers.items():
            # A worker that cannot be reached has left, which it may.
            if answer != terms.version and not isinstance(answer, OSError):
                has = f"has anisotile {answer}" if isinstance(answer, str) else f"has no anisotile ({answer})"
                raise ConfigError(f"The worker {address} {has}, and this is {terms.version}. {_SAME_EVERYWHERE}")
        answers = self._ask(lambda: self.client.run(_objection, _packed(terms), on_error="return"))
        for address, answer in answers.items():
            if answer and not isinstance(answer, OSError):
                raise ConfigError(f"The worker {address} {answer}. {_SAME_EVERYWHERE}")

    def crew(self, sweep: Sweep, terms: Terms, events: Events) -> Crew:
        return _Tasks(self, sweep, terms, events)


class _Tasks(Crew):
    def __init__(self, pool: ClusterPool, sweep: Sweep, terms: Terms, events: Events) -> None:
        self.client, self.limit, self.events = pool.client, pool.limit, events
        self.topic = f"anisotile-{secrets.token_hex(8)}"
        # Sent with every task, not scattered: a task with no dependency can go to any worker, even a new one.
        self.orders = _packed((sweep, terms, self.topic, sweep.threads / pool.machine.threads))
        self.futures: dict[str, Future] = {}
        self.submitted = 0
        self.paused: set[str] = set()
        self.threads, self.next_census, self.next_queue = 0, 0.0, 0.0
        # Each tile is reported by itself, so that a client that dies loses no more than those under way.
        self.client.subscribe_topic(self.topic, lambda event: events.put(tuple(slice(*bounds) for bounds in event[1])))

    def capacity(self) -> int:
        if time.monotonic() >= self.next_census:
            self._count_threads()
        return self.limit if self.limit and self.limit < self.threads else 2 * max(self.threads, 1)

    def _count_threads(self) -> None:
        try:
            workers = in_time(lambda: self.client.scheduler_info(n_workers=-1), patience())["workers"]
        except Exception as error:
            raise RunError(f"The scheduler stopped answering ({str(error) or type(error).__name__}).") from error
        threads = sum(worker["nthreads"] for worker in workers.values())
        paused = {address for address, worker in workers.items() if worker.get("status") == "paused"}
        for address in sorted(paused - self.paused):
            notice(f"dask has paused the worker {address} for lack of memory. Restart it, or raise its memory limit.")
        self.paused |= paused
        if self.threads and not threads:
            notice("The last worker has left. The run waits for another to join.")
        if not threads and time.monotonic() >= self.next_queue:
            self.next_queue = time.monotonic() + _QUEUE_SECONDS
            if queued_jobs(self.client) == 0:
                raise RunError("All the SLURM jobs have ended, perhaps at their time limit.")
        self.threads, self.next_census = threads, time.monotonic() + _CENSUS_SECONDS

    def submit(self, tiles: list[Region]) -> None:
        self.submitted += 1
        key = f"{self.topic}-{self.submitted}"

        def ended(future: Future) -> None:
            if self.futures.pop(key, None):
                self.events.put(Ended(tiles, _failure(future)))

        # As bytes, or dask would search the tiles for futures, slice by slice.
        self.futures[key] = self.client.submit(_run_batch, self.orders, pickle.dumps(tiles), key=key)
        self.futures[key].add_done_callback(ended)

    def dismiss(self) -> None:
        futures, self.futures = list(self.futures.values()), {}
        # The scheduler may be what has failed.
        with suppress(Exception):
            self.client.unsubscribe_topic(self.topic)
            if futures:
                in_time(lambda: self.client.cancel(futures), 2)


def _failure(future: Future) -> BaseException | None:
    if future.status == "cancelled":
        return RunError("The scheduler dropped the run's tasks: it was stopped or restarted.")
    try:
        error = future.exception() if future.status == "error" else None
    except BaseException as unreadable:
        error = unreadable
    if isinstance(error, KilledWorker):
        return RunError("Several workers died on the same tiles, perhaps for lack of memory. See their logs.")
    return error


def _packed(value: Any) -> bytes:
    return zlib.compress(cloudpickle.dumps(value), 1)


# What follows runs on the workers.

_unpacking = threading.Lock()


def _objection(terms: bytes) -> str | None:
    try:
        pickle.loads(zlib.decompress(terms)).verify()
    except InputError as error:
        return str(error)
    return None


@lru_cache(maxsize=2)
def _unpacked(orders: bytes) -> tuple[Sweep, LeaseForeman, threading.Semaphore]:
    sweep, terms, topic, share = pickle.loads(zlib.decompress(orders))
    worker = get_worker()
    try:
        # Again, for a worker that joined after the run began.
        terms.verify()
    except InputError as error:
        raise RunError(f"The worker {worker.address} {error}. {_SAME_EVERYWHERE}") from error

    def done(tile: Region) -> None:
        worker.log_event(topic, [(part.start, part.stop) for part in tile])

    return (sweep, LeaseForeman(terms.lease, done), threading.Semaphore(max(int(worker.state.nthreads * share), 1)))


def _run_batch(orders: bytes, tiles: bytes) -> None:
    with _unpacking:
        sweep, foreman, turn = _unpacked(orders)
    with turn:
        foreman.check()
        sweep.run(pickle.loads(tiles), foreman)
