"""Text, notices and progress on the terminal. Nothing printed is read as markup."""

import logging
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from anisotile.errors import format_duration, log

#: Seconds between progress lines in a log.
_INTERVAL = 15


class AlreadyReported(Exception):
    """A command has printed its result, and then failed. The cause is the error."""


def say(text: str, *, error: bool = False) -> None:
    """Print text that may hold names from a file, with its control characters made harmless."""
    stream = sys.stderr if error else sys.stdout
    shown = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


class _Notices(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno < logging.WARNING:
            say(text, error=True)
        elif text not in self.seen:
            self.seen.add(text)
            say(f"Note: {text}", error=True)


@contextmanager
def notices() -> Iterator[None]:
    handler, level = _Notices(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class _Pace:
    """Tiles a second and time left, timed from the first finished tile: before it come start-up and compiling."""

    def __init__(self) -> None:
        self.first: tuple[float, int] | None = None
        self.last = (0, 0)

    def __call__(self, done: int, total: int) -> str:
        now, pace = time.monotonic(), ""
        if done < self.last[0] or self.last[0] == self.last[1]:
            self.first = None
        elif self.first is None:
            self.first = (now, done) if done > self.last[0] else None
        elif done > self.first[1] and now > self.first[0] + 1:
            rate = (done - self.first[1]) / (now - self.first[0])
            pace = f", {rate:.3g} tiles/s, {format_duration((total - done) / rate)} left"
        self.last = done, total
        return f"{done:,} of {total:,} tiles{pace}"


@contextmanager
def progress() -> Iterator[Callable[[int, int], None]]:
    """A listener that draws a bar on a terminal, and writes an occasional line to anything else."""
    pace = _Pace()
    if not sys.stderr.isatty():
        due = time.monotonic() + _INTERVAL / 3

        def write_line(done: int, total: int) -> None:
            nonlocal due
            line = pace(done, total)
            if time.monotonic() >= due and 0 < done < total:
                due = time.monotonic() + _INTERVAL
                say(line, error=True)

        yield write_line
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn

    columns = SpinnerColumn(), BarColumn(), TaskProgressColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("measuring", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, description=pace(done, total))
