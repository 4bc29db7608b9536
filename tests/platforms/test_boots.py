"""Where the system names no boot, a lease is known for this machine's by the time of the boot."""

import itertools
import json
import os
import subprocess
import sys

import psutil
import pytest

from anisotile.errors import InputError
from anisotile.state import lease as leases
from anisotile.storage.location import Location

WAITING = "still alive"


@pytest.fixture
def holder(monkeypatch, caplog):
    """Another process, whose lease is in the current folder and does not beat."""
    booted, errors = psutil.boot_time(), itertools.cycle([0.9, -0.9, 0.3, -1.0, 1.0])
    monkeypatch.setattr(psutil, "boot_time", lambda: booted + next(errors))
    monkeypatch.setattr(leases, "_BOOT_ID", "missing")
    monkeypatch.setattr(leases, "BEAT_SECONDS", 0.01)
    monkeypatch.setattr(leases, "LAPSE_SECONDS", 0.1)
    caplog.set_level("INFO", "anisotile")
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        with monkeypatch.context() as patch:
            patch.setattr(os, "getpid", lambda: process.pid)
            lease = new_lease()
        lease._write()
        yield process, lease.file
        process.kill()


def new_lease():
    return leases.Lease(Location("."), Location("out"))


def test_a_living_run_is_refused_and_a_killed_one_taken_over_with_no_wait(holder, caplog):
    process, _ = holder
    for _ in range(5):
        with pytest.raises(InputError, match=f"process {process.pid}"):
            new_lease().wait_until_free()
    process.kill()
    process.wait()
    for _ in range(5):
        new_lease().wait_until_free()
    assert WAITING not in caplog.text


@pytest.mark.parametrize(("key", "watched"), [("booted", True), ("born", False)])
def test_another_boot_is_watched_and_another_process_with_that_number_is_ignored(key, watched, holder, caplog):
    _, file = holder
    facts = json.loads(file.read())
    file.write(json.dumps(facts | {key: facts[key] - 600}).encode())
    new_lease().wait_until_free()
    assert (WAITING in caplog.text) == watched
