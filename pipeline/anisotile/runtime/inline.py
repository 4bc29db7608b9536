"""Runs tasks within another task, as when one worker is given all of a small image."""

from collections.abc import Callable, Iterable
from typing import Any

from anisotile.runtime.executor import Executor, Item, Result
from anisotile.runtime.machine import Machine
from anisotile.runtime.tasks import Permit, Requirements, Task, TaskContext


class InlineExecutor(Executor):
    def __init__(self, machine: Machine, permit: Permit) -> None:
        """`permit` is that of the outer task."""
        self.machine, self.permit = machine, permit

    def map(
        self,
        task: Task[Item, Result],
        items: Iterable[Item],
        requirements: Requirements,
        on_results: Callable[[list[Result]], Any],
        on_abort: Callable[[list[Result]], Any] = lambda results: None,
    ) -> None:
        context = TaskContext[Result](self.permit, lambda result: on_results([result]))
        for item in items:
            self.permit.check()
            on_results(list(task.run(item, context)))
