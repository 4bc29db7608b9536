"""A command in a process of its own, which freezes just before a chosen operation on the output's disk.

Python's audit events tell of those operations. So a moment does not depend on the machine's speed or load, a small
image has as many moments as a large one, and nothing here needs to know how anisotile lays out its work.
"""

import ctypes
import json
import math
import multiprocessing
import os
import random
import re
import signal
import socket
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["faults.preload"])
_LONGEST_SECONDS = 120
_CLONE_NEWUTS = 0x04000000
_DESTRUCTIVE = ("os.rename", "os.remove", "shutil.rmtree")
_ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")

#: Takes a command's arguments, and returns its exit status.
Program = Callable[[list[str]], int]


class FileOperation(NamedTuple):
    #: "read", "write", or an audit event such as "os.rename".
    action: str
    #: From the top of the output's disk. For a rename, it is the new name.
    path: str
    on_main_thread: bool

    @property
    def pattern(self) -> str:
        """The same for operations that differ only in their numbers and random tokens."""
        return f"{self.action} {re.sub('[0-9a-f]{8,}|[0-9]+', '#', self.path)}"


class Moment(NamedTuple):
    """Just before the operation of this pattern that has this number, counted from 1."""

    pattern: str
    number: int
    #: Once woken, the process freezes again after this many more operations.
    again_after: float = math.inf

    @classmethod
    def draw(cls, rng: random.Random, operations: Sequence[FileOperation]) -> "Moment":
        """Rare operations get more than their share, and so do those that can destroy another process's work."""
        counts = Counter(sorted(operation.pattern for operation in operations))
        weights = [
            math.sqrt(count) * (3 if pattern.startswith(_DESTRUCTIVE) else 1) for pattern, count in counts.items()
        ]
        (pattern,) = rng.choices(list(counts), weights)
        return cls(pattern, rng.randint(1, counts[pattern]))


class Process:
    def __init__(self, program: Program, arguments: list[str], log: Path, disk: Path, moment: Moment | None) -> None:
        self.log, self._trace = log, log.with_suffix(".operations")
        self._process = _CONTEXT.Process(target=_main, args=(program, arguments, log, self._trace, disk, moment))
        self._process.start()

    @property
    def ended(self) -> bool:
        return not self._process.is_alive()

    @property
    def frozen(self) -> bool:
        with suppress(psutil.NoSuchProcess):
            return not self.ended and psutil.Process(self._process.pid).status() == psutil.STATUS_STOPPED
        return False

    def operations(self) -> list[FileOperation]:
        """Those so far. If it is frozen at its moment, the last is the one that it is about to do."""
        return [FileOperation(*json.loads(line)) for line in self._trace.read_text().splitlines()]

    def reaches_moment(self) -> bool:
        """Wait until it freezes. False if it ends first."""
        wait_until(lambda: self.frozen or self.ended)
        return self.frozen

    def go_on_for(self, seconds: float) -> None:
        """Wake it, until it ends or freezes again or the time is up."""
        deadline = time.monotonic() + seconds
        self.send(signal.SIGCONT)
        wait_until(lambda: self.frozen or self.ended or time.monotonic() > deadline)

    def send(self, *signals: int) -> None:
        for number in signals:
            if not self.ended and self._process.pid:
                with suppress(ProcessLookupError):
                    os.kill(self._process.pid, number)

    def end(self) -> int:
        """Let it run to its end, and return its exit status."""
        while self.reaches_moment():
            self.send(signal.SIGCONT)
        assert self._process.exitcode is not None
        return self._process.exitcode

    def kill(self) -> None:
        self.send(signal.SIGKILL)
        self._process.join()


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _LONGEST_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the run hangs")
        time.sleep(0.005)


def anisotile_command(arguments: list[str]) -> int:
    from anisotile.cli import main

    # A shell's background job inherits an ignored SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    return main(arguments)


def anisotile_on_another_host(arguments: list[str]) -> int:
    """That host's clock is a minute behind. Its lock then looks old, and is watched for 6 s instead of 25."""
    if ctypes.CDLL(None).unshare(_CLONE_NEWUTS):
        raise OSError("A process cannot have a host name of its own here.")
    socket.sethostname("another-host")
    true_time = time.time
    time.time = lambda: true_time() - 60
    return anisotile_command(arguments)


def dask_scheduler(arguments: list[str]) -> int:
    import dask
    from distributed.cli.dask_scheduler import main

    # A silent worker is then given up after ten missed heartbeats, which is 5 s.
    dask.config.set({"distributed.scheduler.worker-ttl": "1s"})
    return main([*_ON_LOOPBACK, "--port", "0", *arguments])


def dask_worker(arguments: list[str]) -> int:
    from distributed.cli.dask_worker import main

    return main([*_ON_LOOPBACK, "--no-nanny", "--nthreads", "1", "--memory-limit", "2GB", *arguments])


def _main(program: Program, arguments: list[str], log: Path, trace: Path, disk: Path, moment: Moment | None) -> None:
    with open(log, "w") as stream:
        for descriptor in (1, 2):
            os.dup2(stream.fileno(), descriptor)
    sys.addaudithook(_Freezer(trace, disk, moment).observe)
    sys.exit(program(arguments))


class _Freezer:
    """Writes down each operation on the disk, and freezes its own process at the moment."""

    def __init__(self, trace: Path, disk: Path, moment: Moment | None) -> None:
        self.trace = os.open(trace, os.O_WRONLY | os.O_CREAT)
        self.top, self.moment = f"{disk}/", moment
        self.counts: Counter[str] = Counter()
        self.until_again = math.inf
        self.lock = threading.RLock()

    def observe(self, event: str, arguments: tuple[Any, ...]) -> None:
        if not event.startswith(("open", "os.", "shutil.")) or not arguments:
            return
        path = str(arguments[1] if event == "os.rename" else arguments[0])
        if not path.startswith(self.top):
            return
        if event == "open":
            event = "write" if arguments[2] & (os.O_WRONLY | os.O_RDWR) else "read"
        on_main_thread = threading.current_thread() is threading.main_thread()
        operation = FileOperation(event, path.removeprefix(self.top), on_main_thread)
        with self.lock:
            os.write(self.trace, f"{json.dumps(operation)}\n".encode())
            self.counts[operation.pattern] += 1
            self.until_again -= 1
            if self.moment and self.moment[:2] == (operation.pattern, self.counts[operation.pattern]):
                self.until_again = self.moment.again_after
                signal.raise_signal(signal.SIGSTOP)
            elif self.until_again == 0:
                signal.raise_signal(signal.SIGSTOP)
