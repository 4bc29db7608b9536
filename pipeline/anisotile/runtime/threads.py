"""Runs tasks on threads of this process."""

import threading
import time
from queue import SimpleQueue
from typing import Any

from anisotile.runtime.executor import Event, QueueExecutor
from anisotile.runtime.machine import Machine
from anisotile.runtime.resources import reuse_freed_memory
from anisotile.runtime.tasks import Permit, Requirements, Task, TaskContext

_STOP_SECONDS = 1.0
_STOP = object()


class ThreadsExecutor(QueueExecutor):
    def __init__(self, machine: Machine) -> None:
        self.machine = machine

    def _start(self, task: Task[Any, Any], requirements: Requirements, events: SimpleQueue[Event]) -> None:
        self.task, self.events, self.permit = task, events, Permit(requirements.lease)
        self.inbox: SimpleQueue[Any] = SimpleQueue()
        self.threads: list[threading.Thread] = []

    def _capacity(self) -> int:
        return 2 * self.task.threads

    def _submit(self, item: Any) -> None:
        self.inbox.put(item)
        if len(self.threads) < self.task.threads:
            # Not a ThreadPoolExecutor: a kernel cannot be interrupted, and the process must end without waiting for it.
            arguments = self.task, self.inbox, self.permit, self.events
            thread = threading.Thread(target=_work, args=arguments, name="anisotile-worker", daemon=True)
            thread.start()
            self.threads.append(thread)

    def _cancel(self) -> None:
        self.permit.cancelled = True
        for _ in range(self.task.threads):
            self.inbox.put(_STOP)
        deadline = time.monotonic() + _STOP_SECONDS
        for thread in self.threads:
            thread.join(max(deadline - time.monotonic(), 0))


def _work(task: Task[Any, Any], inbox: SimpleQueue[Any], permit: Permit, events: SimpleQueue[Event]) -> None:
    reuse_freed_memory()
    context = TaskContext[Any](permit, lambda result: events.put(Event([result])))
    while (item := inbox.get()) is not _STOP:
        try:
            permit.check()
            events.put(Event(list(task.run(item, context)), True))
        except BaseException as error:
            events.put(Event([], True, error))
