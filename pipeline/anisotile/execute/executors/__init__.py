"""Turns `execution.scheduler` into an executor. `distributed` is imported only for those that need it."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from anisotile.config.schema import Execution
from anisotile.execute.executors.base import Executor
from anisotile.execute.executors.threads import ThreadsExecutor
from anisotile.plan.files import Plan
from anisotile.runtime.machine import CLIENT_BYTES, Machine, split_into_processes
from anisotile.runtime.resources import memory_budget, worker_count


@dataclass
class _SharedCluster:
    execution: Execution
    stack: ExitStack = field(default_factory=ExitStack)
    client: Any = None


_shared: ContextVar[_SharedCluster | None] = ContextVar("shared", default=None)


@contextmanager
def keep_cluster(execution: Execution) -> Iterator[None]:
    """Within this, runs with these settings share one cluster. The first that has work to do starts it."""
    if (outer := _shared.get()) and outer.execution == execution:
        yield
        return
    shared = _SharedCluster(execution)
    token = _shared.set(shared)
    try:
        with shared.stack:
            yield
    finally:
        _shared.reset(token)


@contextmanager
def open_executor(execution: Execution) -> Iterator[Executor]:
    client = _active_client(execution)
    if client is None and execution.scheduler == "threads":
        yield ThreadsExecutor(expected_machine(execution))
        return
    from anisotile.execute.executors.clusters import connect
    from anisotile.execute.executors.distributed import DistributedExecutor

    with ExitStack() as stack:
        shared = _shared.get()
        if shared is None or shared.execution != execution:
            shared = _SharedCluster(execution, stack)
        local = client is None and execution.scheduler == "processes"
        machine = expected_machine(execution) if local else None
        if client is None:
            client = shared.client = shared.client or shared.stack.enter_context(connect(execution, machine))
        yield DistributedExecutor(client, execution, machine)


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
    return split_into_processes(workers, memory) if execution.scheduler == "processes" else Machine(1, workers, memory)


def total_bytes(execution: Execution, plan: Plan) -> int:
    """The most that a local run's processes hold together."""
    client = CLIENT_BYTES if execution.scheduler == "processes" else 0
    return client + plan.machine.processes * plan.process_bytes
