"""Turns `execution.scheduler` into an executor. `distributed` is imported only for those that need it."""

import sys
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

from anisotile.config.schema import Execution
from anisotile.runtime.executor import Executor
from anisotile.runtime.inline import InlineExecutor
from anisotile.runtime.machine import Machine, split_into_processes
from anisotile.runtime.resources import memory_budget, worker_count
from anisotile.runtime.tasks import Permit
from anisotile.runtime.threads import ThreadsExecutor


class WorkerPool(ExitStack):
    """The workers of a run. A cluster is started when it is first needed, and closed with the pool."""

    def __init__(self, execution: Execution) -> None:
        super().__init__()
        self.execution = execution
        #: What this process may use for its own part of the work, such as assembly.
        self.own = Machine(1, worker_count(execution), memory_budget(execution))
        #: Whether later outputs need the same workers.
        self.shared = False
        #: Set if all the work is done within one task.
        self.permit: Permit | None = None

    @classmethod
    def inline(cls, machine: Machine, permit: Permit) -> "WorkerPool":
        """For the work within a task that has this machine and this permit."""
        pool = cls(Execution(scheduler="threads", workers=machine.threads, memory=machine.memory))
        pool.permit = permit
        return pool

    @cached_property
    def executor(self) -> Executor:
        execution = self.execution
        client = _active_client(execution)
        if client is None and execution.scheduler == "threads":
            return self.local_executor()
        from anisotile.runtime.clusters import connect
        from anisotile.runtime.distributed import DistributedExecutor

        machine = expected_machine(execution) if client is None and execution.scheduler == "processes" else None
        return DistributedExecutor(client or self.enter_context(connect(execution, machine)), execution, machine)

    def local_executor(self) -> Executor:
        """Runs tasks in this process."""
        return InlineExecutor(self.own, self.permit) if self.permit else ThreadsExecutor(self.own)

    def release(self) -> None:
        """Give back a cluster's nodes and memory, unless later outputs need them."""
        if not self.shared:
            self.close()

    @property
    def is_local(self) -> bool:
        """Whether the workers are sure to be on this machine."""
        return self.execution.scheduler in ("threads", "processes") and _active_client(self.execution) is None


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


def expected_machine(execution: Execution) -> Machine:
    """The workers, without starting or asking any. Those of a cluster are taken to be like this machine."""
    workers, memory = worker_count(execution), memory_budget(execution)
    return split_into_processes(workers, memory) if execution.scheduler == "processes" else Machine(1, workers, memory)
