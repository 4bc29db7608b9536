"""Runs tasks on threads of this process."""

import threading
import time
from queue import SimpleQueue

from anisotile.execute.executors.base import Events, Executor, TaskEnd, WorkerRequirements
from anisotile.execute.tasks import TaskContext, Work, run_batch
from anisotile.images.base import Region
from anisotile.runtime.machine import Machine

_STOP_SECONDS = 1.0


class ThreadsExecutor(Executor):
    def __init__(self, machine: Machine) -> None:
        self.machine = machine

    def start(self, phase: Work, requirements: WorkerRequirements) -> Events:
        self.phase, self.events = phase, Events()
        self.context = TaskContext(requirements.lease, self.events.put)
        self.inbox: SimpleQueue[list[Region] | None] = SimpleQueue()
        self.threads: list[threading.Thread] = []
        return self.events

    def capacity(self) -> int:
        return 2 * self.phase.threads

    def submit(self, tiles: list[Region]) -> None:
        self.inbox.put(tiles)
        if len(self.threads) < self.phase.threads:
            # Not a ThreadPoolExecutor: a kernel cannot be interrupted, and the process must end without waiting for it.
            arguments = self.phase, self.inbox, self.context, self.events
            thread = threading.Thread(target=_work, args=arguments, name="anisotile-worker", daemon=True)
            thread.start()
            self.threads.append(thread)

    def cancel(self) -> None:
        self.context.cancelled = True
        for _ in range(self.phase.threads):
            self.inbox.put(None)
        deadline = time.monotonic() + _STOP_SECONDS
        for thread in self.threads:
            thread.join(max(deadline - time.monotonic(), 0))


def _work(phase: Work, inbox: SimpleQueue[list[Region] | None], context: TaskContext, events: Events) -> None:
    while (tiles := inbox.get()) is not None:
        try:
            events.put(TaskEnd(run_batch(phase, tiles, context)))
        except BaseException as error:
            events.put(TaskEnd([], error))
