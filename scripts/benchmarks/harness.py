"""Timing, and the table that every suite reports to."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field


def best_seconds(*contenders: Callable[[], object], repeats: int = 3) -> list[float]:
    """The best wall time of each. They take turns, so that a change in the machine's load hits all alike."""
    best = [math.inf] * len(contenders)
    for _ in range(repeats):
        for i, contender in enumerate(contenders):
            start = time.perf_counter()
            contender()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


@dataclass
class Report:
    """Prints figures as the rows of a Markdown table, and remembers the targets that were missed."""

    missed: list[str] = field(default_factory=list)

    def heading(self, title: str) -> None:
        print(f"\n### {title}\n\n| what | figure | target | from |\n|---|---|---|---|", flush=True)

    def row(
        self,
        what: str,
        value: float,
        unit: str = "×",
        *,
        at_least: float | None = None,
        at_most: float | None = None,
        detail: str = "",
    ) -> None:
        unit = unit if unit == "×" else f" {unit}"
        bounds = [f"{sign} {x:g}{unit}" for sign, x in (("≥", at_least), ("≤", at_most)) if x is not None]
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        if not met:
            self.missed.append(what)
        figure = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        target = ", ".join(bounds) + ("" if met else " (missed)")
        print(f"| {what} | {figure}{unit} | {target} | {detail} |", flush=True)
