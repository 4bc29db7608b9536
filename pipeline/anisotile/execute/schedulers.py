"""Turns `execution.scheduler` into workers. `distributed` is imported only for those that need it."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from anisotile.config.schema import Execution
from anisotile.execute.crews import Pool, ThreadPool
from anisotile.execute.resources import memory_budget, worker_count
from anisotile.plan.costs import CLIENT_BYTES, PROCESS_BYTES, Machine
from anisotile.plan.files import Plan

#: A process that cannot have this much for pixels is not worth its interpreter.
_LEAST_WORKING_BYTES = 40_000_000


@dataclass
class _Kept:
    execution: Execution
    stack: ExitStack = field(default_factory=ExitStack)
    client: Any = None


_kept: ContextVar[_Kept | None] = ContextVar("kept", default=None)


@contextmanager
def keep_cluster(execution: Execution) -> Iterator[None]:
    """Within this, runs with these settings share one cluster. The first that has work to do starts it."""
    kept = _Kept(execution)
    token = _kept.set(kept)
    try:
        with kept.stack:
            yield
    finally:
        _kept.reset(token)


@contextmanager
def open_pool(execution: Execution) -> Iterator[Pool]:
    client = _active_client(execution)
    if client is None and execution.scheduler == "threads":
        yield ThreadPool(expected_machine(execution))
        return
    from anisotile.execute.clusters import connect
    from anisotile.execute.remote import ClusterPool

    with ExitStack() as stack:
        kept = _kept.get()
        if kept is None or kept.execution != execution:
            kept = _Kept(execution, stack)
        local = client is None and execution.scheduler == "processes"
        machine = expected_machine(execution) if local else None
        if client is None:
            client = kept.client = kept.client or kept.stack.enter_context(connect(execution, machine))
        yield ClusterPool(client, execution, machine)


def _active_client(execution: Execution) -> Any:
    # Nobody can have made a client without importing its package.
    if "scheduler" not in execution.model_fields_set and "distributed" in sys.modules:
        with suppress(ValueError):
            client = sys.modules["distributed"].default_client()
            # Inside a task, waiting for other tasks could leave none of the cluster's threads free.
            with suppress(ValueError):
                sys.modules["distributed"].get_worker()
                return None
            return client if client.status == "running" else None
    return None


def is_local(execution: Execution) -> bool:
    """Whether the workers are sure to be on this machine."""
    return execution.scheduler in ("threads", "processes") and _active_client(execution) is None


def expected_machine(execution: Execution) -> Machine:
    """The workers, without starting or asking any. Those of a cluster are taken to be like this machine."""
    workers, memory = worker_count(execution), memory_budget(execution)
    if execution.scheduler != "processes":
        return Machine(1, workers, memory)
    # Where each worker cannot have a process, they share fewer.
    memory -= CLIENT_BYTES
    most = max(min(workers, memory // (PROCESS_BYTES + _LEAST_WORKING_BYTES)), 1)
    processes = max(range(1, most + 1), key=lambda count: (workers // count * count, count))
    return Machine(processes, workers // processes, max(memory, 0) // processes)


def total_bytes(execution: Execution, plan: Plan) -> int:
    """The most that a local run's processes hold together."""
    client = CLIENT_BYTES if execution.scheduler == "processes" else 0
    return client + plan.machine.processes * plan.process_bytes
