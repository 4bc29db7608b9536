"""A worker or client stands still, loses the run, and wakes while a later attempt is under way."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, get_worker

import anisotile
from anisotile.errors import RunError
from anisotile.formats.chunks.levels import ZarrLevel
from anisotile.runs import members, sharing
from anisotile.runtime import clusters
from anisotile.state.workdir import WorkFolder
from anisotile.tiles.pipeline import Pipeline
from tests.execute.cases import image_of, job_of, noise, run_job, untiled
from tests.execute.processes import wait_for
from tests.execute.test_resuming import pixels_of
from tests.series.plates import QUICK, every, fields_of, plate


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Stall:
    """The first call of a function waits until it is woken: before it does anything, or else before it returns."""

    def __init__(self, monkeypatch, owner, name, after=False):
        self.reached, self.woken, self.over = (threading.Event() for _ in range(3))
        real, first = getattr(owner, name), threading.Lock()

        def call(*arguments):
            if not first.acquire(blocking=False):
                return real(*arguments)
            result = real(*arguments) if after else None
            self.reached.set()
            assert self.woken.wait(60)
            try:
                return result if after else real(*arguments)
            finally:
                self.over.set()

        monkeypatch.setattr(owner, name, call)

    def wake(self):
        self.woken.set()
        assert self.over.wait(60)


def job(seed):
    return job_of(image_of(noise((64, 64), seed=seed), "YX"), tile=16, steps_per_pass=3, execution={"workers": 2})


@pytest.mark.parametrize("output", ["out.zarr", "out.tif"])
def test_a_worker_of_a_discarded_job_cannot_write_into_the_next(output, monkeypatch):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    worker = Stall(monkeypatch, ZarrLevel, "write")
    with pytest.raises(KeyboardInterrupt):
        run_job(job(0), output, progress=stop)
    run_job(job(1), output, overwrite=True, progress=lambda done, total: done == total and worker.wake())
    np.testing.assert_array_equal(pixels_of(output), untiled(job(1), "uint8"))


@pytest.mark.parametrize("output", ["out.ome.zarr", "out.tif", "out.npy", "out.nc"])
@pytest.mark.parametrize(
    ("owner", "step", "after"),
    [(Pipeline, "assemble", False), (Pipeline, "assemble", True), (WorkFolder, "publish", False)],
)
@pytest.mark.parametrize("successor_has_published", [False, True])
def test_a_client_that_has_lost_the_lease_harms_nothing(
    output, owner, step, after, successor_has_published, monkeypatch
):
    client = Stall(monkeypatch, owner, step, after)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(run_job, job(0), output, overwrite=True)
        assert client.reached.wait(60)
        # As the successor does, once the lease has lapsed.
        next(Path().glob("*/lease-*.json")).unlink()
        publish = WorkFolder.publish

        def wake_and_publish(*arguments):
            client.wake()
            first.exception(60)
            publish(*arguments)

        if not successor_has_published:
            monkeypatch.setattr(
                WorkFolder,
                "publish",
                lambda *given: (wake_and_publish if threading.current_thread() is threading.main_thread() else publish)(
                    *given
                ),
            )
        run_job(job(1), output, overwrite=True)
        client.wake()
        with pytest.raises(RunError, match="another run took it over"):
            first.result(60)
    np.testing.assert_array_equal(pixels_of(output), untiled(job(1), "uint8"))
    assert anisotile.verify(output)["ok"]


def test_a_result_that_has_vanished_is_not_reported_as_written(monkeypatch):
    publish = WorkFolder.publish
    with monkeypatch.context() as patch:
        patch.setattr(
            WorkFolder, "publish", lambda folder, journal: folder.result(journal).remove() or publish(folder, journal)
        )
        with pytest.raises(RunError, match="same command resumes"):
            run_job(job(0), "out.tif")
    run_job(job(0), "out.tif")
    np.testing.assert_array_equal(pixels_of("out.tif"), untiled(job(0), "uint8"))


def test_a_worker_whose_image_another_has_finished_leaves_it_alone(monkeypatch):
    """The scheduler has given up on the worker, but the run and its lease are the same."""
    plate("in.zarr", fields_of(["A/1"]))
    worker, run, stalled = Stall(monkeypatch, members, "_recalled"), sharing._WholePieces.run, []

    def twice(*arguments):
        if not stalled:
            stalled.append(pool.submit(run, *arguments))
            assert worker.reached.wait(60)
        return run(*arguments)

    def wake_at_the_end(done, total):
        if done == total:
            before = {path: path.stat().st_ino for path in Path().glob("out*/*/result.part/**/*")}
            worker.wake()
            assert stalled[0].result(60) == []
            assert before == {path: path.stat().st_ino for path in before} != {}

    monkeypatch.setattr(sharing._WholePieces, "run", twice)
    with ThreadPoolExecutor(1) as pool:
        anisotile.run("in.zarr", "out.ome.zarr", every(QUICK, execution={"workers": 1}), progress=wake_at_the_end)
    assert anisotile.verify("out.ome.zarr", input="in.zarr")["ok"]


def test_a_worker_learns_from_the_scheduler_that_its_task_was_cancelled():
    def watch(folder):
        wait_for(lambda: clusters.is_wanted(get_worker(), "task"))
        os.mkdir(folder / "wanted")
        wait_for(lambda: not clusters.is_wanted(get_worker(), "task"))
        os.mkdir(folder / "cancelled")

    options = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(n_workers=1, **options) as client:
        future = client.submit(watch, Path.cwd(), key="task")
        wait_for(Path("wanted").exists)
        assert not Path("cancelled").exists()
        future.cancel()
        wait_for(Path("cancelled").exists)
