"""Signals, a full disk and another CPU, with the real command."""

# ruff: noqa: F811

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import zarr

import anisotile
from anisotile.formats import open_image
from tests.execute.processes import CONFIG, KILLED, TILES, Python, case, wait_for_tiles, work_of  # noqa: F401
from tests.systems import posix_only

#: Prints each count of finished tiles, and is killed a given time after a given number of new ones.
DOOMED = """
import os, sys, threading, anisotile
source, output, config, tiles, delay = sys.argv[1:]
axe = threading.Timer(float(delay), os.kill, (os.getpid(), 9))
axe.daemon, counts = True, []
def progress(done, total):
    print(done, flush=True)
    counts.append(done)
    if done == min(counts[0] + int(tiles), total):
        axe.start()
anisotile.run(source, output, config, progress=progress)
"""


@pytest.mark.parametrize("name", ["out.ome.zarr", "out.tif"])
def test_a_run_that_is_killed_again_and_again_completes(name, case, tmp_path):
    rng, output, finished, deaths = random.Random(name), tmp_path / name, 0, 0
    while not output.exists():
        delay = rng.uniform(0, 0.02) * 2 ** max(deaths - 3, 0)
        with Python("-c", DOOMED, case.source, output, case.config, rng.randint(110, 160), delay) as run:
            out, err = run.communicate()
        assert run.returncode in (0, KILLED), err
        counts = list(map(int, out.split()))
        assert counts[0] >= finished
        finished, deaths = counts[-1], deaths + 1
        if finished < TILES:
            assert not output.exists()
            with pytest.raises(anisotile.Error):
                open_image(str(work_of(output) / "result.part"))
    assert deaths >= 3
    assert anisotile.run(case.source, output, case.config)["tiles_computed"] == 0
    case.assert_finished(output)


def test_a_kill_loses_only_the_tiles_in_flight(case, tmp_path):
    config, output = tmp_path / "job.yaml", tmp_path / "out.zarr"
    config.write_text(json.dumps(CONFIG | {"tiling": {"tile": 256, "steps_per_pass": 60}, "execution": {"workers": 2}}))
    with Python("-c", DOOMED, case.source, output, config, 10, 0.003) as run:
        run.expect(KILLED)
    stored = len(list(tmp_path.glob("out.zarr.anisotile-work/*/result.part/c/*/*")))
    assert 10 <= stored <= anisotile.run(case.source, output, config)["tiles_reused"] + 4
    case.assert_finished(output)


@posix_only("signals")
def test_signals_stop_a_run_that_resumes_with_other_resources_but_not_other_settings(case, tmp_path):
    output = tmp_path / "out.tif"
    for passes, number in enumerate((signal.SIGTERM, signal.SIGINT)):
        # A shell's background job inherits an ignored SIGINT.
        with Python(
            *case.arguments(output, "--workers", 1), preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        ) as run:
            wait_for_tiles(output, run, passes)
            run.send_signal(signal.SIGSTOP)
            with pytest.raises(anisotile.Error, match=f"Another run .* process {run.pid}"):
                anisotile.run(case.source, output, case.config, overwrite=True)
            run.send_signal(number)
            run.send_signal(signal.SIGCONT)
            start = time.monotonic()
            assert "same command" in run.expect(130)[1]
            assert time.monotonic() - start < 10
    with Python(*case.arguments(output, "--set", "conductance.k=301")) as run:
        assert "conductance.k was 300" in run.expect(2)[1]
    with Python(*case.arguments(output, "--workers", 3, "--memory", "500MB")) as run:
        assert run.summary()["tiles_reused"] > TILES // 3
    case.assert_finished(output)


def test_a_changed_input_is_refused(case, tmp_path):
    source = shutil.copytree(case.source, tmp_path / "in.zarr")
    with Python("-c", DOOMED, source, tmp_path / "out.zarr", case.config, 1, 0) as run:
        run.expect(KILLED)
    zarr.open_array(source)[777, 1234] += 1
    with pytest.raises(anisotile.Error, match=r"input has changed.*--overwrite"):
        anisotile.run(source, tmp_path / "out.zarr", case.config)


@pytest.fixture
def small_disk(tmp_path):
    command = ["mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", tmp_path]
    if sys.platform != "linux" or not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("this user may not mount a tmpfs")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_full_disk_spares_the_old_output_and_the_finished_work(name, case, small_disk):
    output = small_disk / name
    anisotile.run(case.source, output, CONFIG | {"schedule": {"iterations": 0}})
    (small_disk / "ballast").write_bytes(bytes(shutil.disk_usage(small_disk).free - 9_000_000))
    with Python(*case.arguments(output, "--overwrite")) as run:
        message = run.expect(1)[1]
    assert "No space left" in message
    assert "same command" in message
    old = open_image(str(output))
    np.testing.assert_array_equal(old.read(old.info.whole), zarr.open_array(case.source)[:])
    os.remove(small_disk / "ballast")
    assert anisotile.run(case.source, output, case.config, overwrite=True)["tiles_reused"] >= 100
    case.assert_finished(output)


def test_a_failure_while_assembling_loses_no_tile(case, tmp_path):
    resource, output = pytest.importorskip("resource"), tmp_path / "out.npy"
    with Python(
        *case.arguments(output), preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, 2**21))
    ) as run:
        assert "File too large" in run.expect(1)[1]
    assert not output.exists()
    assert anisotile.run(case.source, output, case.config)["tiles_reused"] == TILES
    case.assert_finished(output)


def test_another_cpu_repeats_a_run_from_its_record(case, tmp_path):
    """Without fused multiply-add in hardware, a small region is slow enough."""
    arguments = ["-m", "anisotile", "run", case.source, tmp_path / "out.npy", "--roi", "0,1300,100,200", "--json"]
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    with Python(*arguments, "-c", case.source.parent / "calm.npy", env=generic) as run:
        assert run.summary()["tiles_computed"]
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), case.expected[:100, 1300:])
