"""Files that another program holds, the times of files, and forcing them to the disk."""

import errno
import itertools
import os
import random
import re
import stat
import sys
import threading
import time
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import anisotile
from anisotile.errors import RunError
from anisotile.state import durability
from anisotile.storage import changes, local
from anisotile.storage.location import Location
from tests.execute.test_resuming import interrupt, long_job, pixels_of, run_job, untiled
from tests.platforms.cases import copy
from tests.systems import linux_only, windows_only


@pytest.fixture
def scanner(monkeypatch):
    """Makes each rename and deletion fail up to twice before it succeeds. Gives the count of failures."""
    draw, refusals, failures = random.Random(0), {}, Counter()

    def held(name, real):
        def call(path, *arguments, **options):
            key = name, os.path.basename(path)
            refusals[key] = refusals.get(key, draw.randint(1, 2)) - 1
            if refusals[key] >= 0:
                failures[name] += 1
                raise PermissionError(errno.EACCES, "The file is being used by another process", path)
            del refusals[key]
            return real(path, *arguments, **options)

        return call

    monkeypatch.setattr(local, "PAUSES", (0,) * 8)
    for name in ("rename", "replace", "unlink", "rmdir"):
        monkeypatch.setattr(os, name, held(name, getattr(os, name)))
    return failures


@pytest.mark.parametrize("name", ["out.ome.zarr", "out.tif", "out.npy"])
def test_a_run_outwaits_a_virus_scanner(name, scanner):
    job = long_job(1, tile=48)
    run_job(long_job(tile=48), f"new/{name}")
    interrupt(job, f"new/{name}", 5, overwrite=True)
    run_job(job, f"new/{name}", overwrite=True)
    np.testing.assert_array_equal(pixels_of(f"new/{name}"), untiled(job, "uint8"))
    assert set(os.listdir("new")) <= {name, f"{name}.json"}
    assert not list(Path("new").rglob(".partial"))
    assert min(scanner[one] for one in ("replace", "unlink", "rmdir")) > 3


@linux_only("a list of a process's mapped files")
@pytest.mark.parametrize("name", ["a.ome.zarr", "a.zarr", "a.tif", "cog.tif", "a.npy", "a.mrc", "a.png", "a.nc"])
def test_nothing_is_renamed_or_deleted_while_we_have_it_open(name, monkeypatch):
    """Windows would refuse, also for a folder with an open file in it. Wine allows the latter."""

    def held(path):
        mapped = re.findall(r" (/.*)", Path("/proc/self/maps").read_text())
        opened = [one.path for one in psutil.Process().open_files()]
        return [one for one in opened + mapped if f"{one}/".startswith(f"{os.path.abspath(path)}/")]

    def watched(real):
        def call(*paths, **options):
            found.extend(one for path in paths for one in held(path))
            return real(*paths, **options)

        return call

    found, write = [], {"cog": name == "cog.tif"}
    monkeypatch.setattr(local, "rename", watched(local.rename))
    monkeypatch.setattr(local, "remove", watched(local.remove))
    for overwrite in (False, False, True):
        copy("in.npy", name, overwrite, write=write)
        assert anisotile.verify(name)["ok"]
    copy(name, "next.npy")
    assert found + held(name) + held("in.npy") == []


def test_only_a_refusal_is_tried_again_and_not_for_ever(monkeypatch):
    monkeypatch.setattr(local, "PAUSES", (0, 0))
    for number, tries, message in ((errno.EACCES, 3, "close any program"), (errno.ENOSPC, 1, "cause$")):
        calls = itertools.count()

        def fail(calls=calls, number=number):
            next(calls)
            raise OSError(number, "cause")

        with pytest.raises(OSError, match=message):
            local.patiently(fail)
        assert next(calls) == tries


@windows_only
def test_an_output_that_is_open_is_replaced_when_it_is_closed(pixels):
    Path("out.tif").write_text("old")
    with open("out.tif", "rb"), pytest.raises(RunError, match=r"close any program.*same command resumes"):
        copy("in.npy", "out.tif", overwrite=True)
    assert Path("out.tif").read_text() == "old"
    with open("out.tif", "rb") as viewer:
        closing = threading.Timer(1, viewer.close)
        summary = copy("in.npy", "out.tif", True, lambda *_: closing.ident or closing.start())
    assert summary["tiles_computed"] == 0
    np.testing.assert_array_equal(pixels_of("out.tif"), pixels)


def test_an_output_with_read_only_files_is_replaced():
    copy("in.npy", "out.zarr")
    for file in filter(Path.is_file, Path("out.zarr").rglob("*")):
        file.chmod(stat.S_IREAD)
    copy("in.npy", "out.zarr", overwrite=True)
    assert sorted(os.listdir()) == ["in.npy", "out.zarr"]


def test_a_folder_is_no_file_to_read():
    assert Location(".").read_if_present() is None


def test_a_file_that_is_rewritten_with_its_old_time_has_another_trace(pixels):
    (before,), status = changes.local_states(os.path.abspath("in.npy")), os.stat("in.npy")
    assert list(changes.local_states(before.path)) == [before]
    # Longer than a tick of any system's clock for files.
    time.sleep(0.05)
    np.save("in.npy", pixels + 1)
    os.utime("in.npy", ns=(status.st_atime_ns, status.st_mtime_ns))
    (after,) = changes.local_states(before.path)
    assert after.stamp == before.stamp
    assert None is not after.trace != before.trace


def test_on_a_disk_with_no_time_of_change_the_pixels_are_read_again(pixels, monkeypatch):
    def rewrite(done, total):
        if done == total:
            with open("in.npy", "r+b") as file:
                file.seek(-1, os.SEEK_END)
                file.write(b"\xff")
            os.utime("in.npy", ns=(status.st_atime_ns, status.st_mtime_ns))

    monkeypatch.setattr(changes, "change_time", lambda path, status: None)
    assert copy("in.npy", "calm.tif")["tiles_computed"]
    status = os.stat("in.npy")
    with pytest.raises(anisotile.Error, match="changed during the run"):
        copy("in.npy", "out.tif", progress=rewrite)


@pytest.mark.parametrize("supported", [True, False])
def test_a_mac_empties_the_drives_cache_once_after_the_last_file(supported, monkeypatch):
    def fcntl(descriptor, command):
        calls.append(command)
        if not supported:
            raise OSError(errno.ENOTSUP, "A network drive")

    copy("in.npy", "out.zarr")
    calls = []
    monkeypatch.setattr(durability, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=fcntl, F_FULLFSYNC="full"))
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("plain"))
    durability.sync(os.path.abspath("in.npy"))
    assert calls == ["plain", "full"]
    if os.name != "nt":
        durability.sync_tree(Location("out.zarr"))
        assert calls[2:] == ["plain"] * (1 + len(list(Path("out.zarr").rglob("*")))) + ["full"]


def test_forcing_a_file_to_the_disk_changes_no_byte(tmp_path):
    for last in range(256):
        (tmp_path / str(last)).write_bytes(bytes([13, 10, last]))
        durability.sync(str(tmp_path / str(last)))
    assert [(tmp_path / str(last)).read_bytes() for last in range(256)] == [bytes([13, 10, n]) for n in range(256)]
