"""Runs the tasks of a small image on the worker that was given all of it."""

from anisotile.execute.executors.base import Events, Executor, TaskEnd, WorkerRequirements
from anisotile.execute.tasks import TaskContext, Work
from anisotile.images.base import Region
from anisotile.runtime.machine import Machine


class InlineExecutor(Executor):
    """A task has ended when `submit` returns. `outer` is the context of the task that this is a part of."""

    def __init__(self, machine: Machine, outer: TaskContext) -> None:
        self.machine, self.context = machine, _Unreported(outer)

    def start(self, phase: Work, requirements: WorkerRequirements) -> Events:
        self.phase, self.events = phase, Events()
        return self.events

    def capacity(self) -> int:
        return 1

    def submit(self, tiles: list[Region]) -> None:
        self.context.check()
        self.events.put(TaskEnd(self.phase.run(tiles, self.context)))

    def cancel(self) -> None:
        """Nothing is under way."""


class _Unreported(TaskContext):
    def __init__(self, outer: TaskContext) -> None:
        super().__init__(outer.lease, lambda tile: None)
        self.outer = outer

    def check(self) -> None:
        self.outer.check()
