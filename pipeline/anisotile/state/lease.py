"""The lock on an output: a file that its holder keeps rewriting, so that it lapses when the holder dies.

Each contender writes a file of its own and then looks for others. That needs neither an atomic create nor
file locks, which object stores and many cluster file systems lack.
"""

import itertools
import json
import os
import random
import secrets
import socket
import threading
import time
from contextlib import nullcontext, suppress
from typing import Any

import psutil

from anisotile.errors import Error, InputError, RunError, log
from anisotile.storage.location import Location

BEAT_SECONDS = 2.0
LAPSE_SECONDS = 25.0
_PREFIX = "lease-"
_ATTEMPTS = 3
_BOOT_ID = "/proc/sys/kernel/random/boot_id"
_BYTES = 512
#: Windows works out the time of its boot anew for each call, and the answers differ by up to a second or two.
_JITTER_SECONDS = 5.0


class Lease:
    def __init__(self, folder: Location, output: Location) -> None:
        self.folder, self.output = folder, output
        #: Names this attempt.
        self.token = secrets.token_hex(8)
        self.file = folder / f"{_PREFIX}{self.token}.json"
        # Taken once, since setting the clock would move the times in it.
        self._process = {"host": socket.gethostname(), "pid": os.getpid(), **_system(), "born": _birth(os.getpid())}
        self._dead: set[str] = set()
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._beat, name="anisotile-lease", daemon=True)

    def wait_until_free(self) -> None:
        """Refuse if another run lives, and wait where that is not yet certain. Changes nothing."""
        for name in self._others():
            if holder := _living_holder(self.folder / name):
                raise InputError(
                    f"Another run is writing {self.output}: process {holder.get('pid')} on "
                    f"{holder.get('host')}. Wait for it to end, stop it, or choose another output."
                )
            self._dead.add(name)

    def acquire(self) -> None:
        for attempt in itertools.count():
            self.wait_until_free()
            # A run that is ending may remove the folder, and one that has just begun may remove our draft.
            with suppress(FileNotFoundError) if attempt < _ATTEMPTS else nullcontext():
                self.folder.make()
                self._write()
                if not self._others():
                    break
            # Two began at the same moment. Both step back, and one returns first.
            self.file.remove()
            time.sleep(random.uniform(0.05, 0.5))
        drafts = {name for name in self.folder.names() if name.startswith(_PREFIX) and name.endswith(".tmp")}
        for name in self._dead | drafts:
            (self.folder / name).remove()
        self._heartbeat.start()

    @property
    def was_acquired(self) -> bool:
        return self._heartbeat.ident is not None

    def check(self) -> None:
        if not self.file.exists():
            raise RunError(
                f"The lock on {self.output} is gone: another run took it over while this one stood still, "
                f"or {self.folder} was deleted."
            )

    def release(self) -> None:
        self._released.set()
        if self._heartbeat.is_alive():
            self._heartbeat.join()
        with suppress(OSError, Error):
            self.file.remove()

    def _others(self) -> list[str]:
        leases = {name for name in self.folder.names() if name.startswith(_PREFIX) and name.endswith(".json")}
        return sorted(leases - self._dead - {self.file.name})

    def _write(self) -> None:
        self.file.write(self._content())

    def _beat(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            # A beat that is missed does no harm, and a lasting fault stops the run by itself.
            with suppress(Exception):
                if not self.file.remote:
                    # Opened so that it cannot bring back a lease that a successor has just deleted.
                    with open(self.file.path, "r+b") as stream:
                        stream.write(self._content())
                elif self.file.exists():
                    self._write()

    def _content(self) -> bytes:
        """Always of one length, so that it can be rewritten in place."""
        return json.dumps({"format": 1, "time": time.time()} | self._process).encode().ljust(_BYTES)


def _living_holder(file: Location) -> dict[str, Any] | None:
    seen = file.read_if_present()
    if seen is None:
        return None
    here = _system()
    try:
        holder = json.loads(seen)
        age, pid, born = time.time() - holder["time"], int(holder["pid"]), float(holder["born"])
        same_boot = abs(holder.get("booted", 0) - here["booted"]) < _JITTER_SECONDS
        if holder["system"] == here["system"] and same_boot and pid != os.getpid():
            now = _birth(pid)
            return holder if now is not None and abs(now - born) < 2 * _JITTER_SECONDS else None
    except (ValueError, KeyError, TypeError):
        holder, age = {"pid": "?", "host": "an unknown host"}, 0.0
    # Clocks differ between machines, so even an old lease is watched for a few beats.
    wait = min(max(LAPSE_SECONDS - age, 3 * BEAT_SECONDS), LAPSE_SECONDS)
    log.info("Waiting up to %.0f s to see whether the run on %s is still alive.", wait, holder.get("host"))
    deadline = time.monotonic() + wait
    while time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 4)
        if (content := file.read_if_present()) != seen:
            return None if content is None else holder
    return None


def _system() -> dict[str, Any]:
    """The same for two processes, but for the jitter of `booted`, just when a process number means the same to both."""
    with suppress(OSError), open(_BOOT_ID) as boot:
        namespace = os.readlink("/proc/self/ns/pid")
        return {"system": f"{socket.gethostname()} {boot.read().strip()} {namespace}", "booted": 0}
    # Two machines may have one name.
    return {"system": socket.gethostname(), "booted": psutil.boot_time()}


def _birth(pid: int) -> float | None:
    """When a living process began, counted from the boot, so that setting the clock does not move it."""
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else process.create_time() - psutil.boot_time()
    except psutil.Error:
        return None
