"""dask.distributed, with real schedulers and workers on loopback."""

# ruff: noqa: F811

import json
import os
import shutil
import signal
import socket
from contextlib import ExitStack
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import rasterio
from distributed import Client, LocalCluster
from rasterio.transform import Affine

import anisotile
from anisotile.errors import ConfigError
from anisotile.runtime import clusters
from tests.execute.processes import CONFIG, TILES, Python, case, family_of, wait_for, wait_for_tiles  # noqa: F401
from tests.s3_server import s3  # noqa: F401
from tests.systems import linux_only, posix_only

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


class Cluster:
    """`dask scheduler`, and the `dask worker`s that a test asks for."""

    def __init__(self, folder, stack):
        self.folder, self.stack, self.file = folder, stack, folder / "scheduler.json"
        self.log = stack.enter_context(open(folder / "log", "w"))  # noqa: SIM115
        self.scheduler = self.start("scheduler", "--port", 0)
        wait_for(lambda: self.file.exists() and self.file.read_text().endswith("}"), self.scheduler)
        self.address = json.loads(self.file.read_text())["address"]
        self.client = stack.enter_context(Client(self.address, set_as_default=False))
        self.workers = []

    def start(self, *arguments, **options):
        command = ["-m", "dask", *arguments, "--scheduler-file", self.file, *LOOPBACK]
        return self.stack.enter_context(Python(*command, log=self.log, cwd=self.folder, **options))

    def add_worker(self, **options):
        limits = ["--nthreads", 1, "--memory-limit", "700MB", "--local-directory", self.folder]
        self.workers.append(self.start("worker", "--no-nanny", *limits, **options))

    def keep(self, count):
        """Have just so many workers."""
        while len(self.workers) > count:
            self.workers.pop().kill()
        while len(self.workers) < count:
            self.add_worker()
        wait_for(lambda: len(self.client.nthreads()) == count, *self.workers)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


def run_on(scheduler, source, output, **execution):
    return anisotile.run(source, output, CONFIG | {"execution": {"scheduler": str(scheduler), **execution}})


def refused(scheduler, source, folder, message, seconds=1):
    with dask.config.set({"distributed.comm.timeouts.connect": seconds}), pytest.raises(ConfigError, match=message):
        run_on(scheduler, source, folder / "new" / "out.zarr")
    assert not (folder / "new").exists()


def test_a_cluster_that_is_not_there_is_refused_in_time(cluster, case, tmp_path):
    cluster.keep(0)
    refused(cluster.address, case.source, tmp_path, "No worker joined", seconds=5)
    refused(tmp_path / "missing.json", case.source, tmp_path, "not a dask scheduler file")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        refused(f"tcp://127.0.0.1:{silent.getsockname()[1]}", case.source, tmp_path, "no dask scheduler answers")


def test_two_workers_give_the_pixels_of_threads(cluster, case, tmp_path, monkeypatch, caplog):
    cluster.keep(2)
    monkeypatch.chdir(tmp_path)
    caplog.set_level("INFO", "anisotile")
    # Relative paths are the client's, and the workers have another working folder.
    assert run_on(cluster.file, os.path.relpath(case.source), "out.ome.zarr")["tiles_computed"] == TILES
    assert "Dashboard: http://127.0.0.1:" in caplog.text
    case.assert_finished("out.ome.zarr")


def test_an_active_client_is_used_unless_the_config_says_otherwise(cluster, case, tmp_path):
    cluster.keep(2)

    def tasks_of(name, **execution):
        def count():
            return sum(cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        before = count()
        anisotile.run(
            case.source, tmp_path / name, {"method": "heat", "schedule": {"iterations": 0}, "execution": execution}
        )
        return count() - before

    with Client(cluster.address):
        assert tasks_of("a.zarr") > 0
        assert tasks_of("b.zarr", scheduler="threads") == 0


@linux_only("/proc")
def test_workers_must_have_our_version_and_see_our_files(cluster, case, tmp_path, monkeypatch):
    cluster.keep(2)
    with monkeypatch.context() as patch:
        patch.setattr("anisotile.version.VERSION", "99")
        refused(cluster.address, case.source, tmp_path, "has anisotile .*, and this is 99", seconds=60)
    # These names mean one thing here and another on a worker, like paths on a node's own disk.
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", case.expected)
    refused(cluster.address, "/proc/self/cwd/in.npy", tmp_path, "worker .* cannot read", seconds=60)
    np.save(cluster.folder / "in.npy", case.expected + 1)
    refused(cluster.address, "/proc/self/cwd/in.npy", tmp_path, "worker .* sees another image", seconds=60)
    monkeypatch.setattr(os.path, "realpath", lambda path, **_: os.path.abspath(path))
    refused(cluster.address, case.source, Path("/proc/self/cwd"), "worker .* does not see", seconds=60)


def test_a_remote_output_needs_a_work_dir_that_workers_see(cluster, case, s3, tmp_path):
    cluster.keep(2)
    with pytest.raises(ConfigError, match=r"execution\.work_dir"):
        run_on(cluster.address, case.source, f"{s3.url}/out.zarr")
    assert not [path for path in s3.folder.rglob("*") if path.is_file()]
    keys = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    cluster.client.run(lambda: os.environ.update(keys))
    execution = {"scheduler": cluster.address, "work_dir": str(tmp_path)}
    tiling = {"tile": 512, "steps_per_pass": 30}
    anisotile.run(case.source, f"{s3.url}/out.zarr", CONFIG | {"execution": execution, "tiling": tiling})
    case.assert_finished(s3.folder / "out.zarr")


def test_a_killed_client_loses_no_reported_tile(cluster, case, tmp_path):
    cluster.keep(2)
    output = tmp_path / "out.zarr"
    with Python(*case.arguments(output, "--scheduler", cluster.address)) as run:
        wait_for_tiles(output, run, passes=1)
    assert run_on(cluster.address, case.source, output)["tiles_reused"] > TILES // 3
    case.assert_finished(output)


def test_workers_may_die_and_join_during_a_run(cluster, case, tmp_path):
    cluster.keep(2)
    output = tmp_path / "out.tif"
    with Python(*case.arguments(output, "--scheduler", cluster.address)) as run:
        wait_for_tiles(output, run)
        cluster.keep(1)
        wait_for_tiles(output, run, passes=1)
        cluster.keep(0)
        cluster.keep(1)
        assert run.summary()["tiles_computed"] == TILES
    case.assert_finished(output)


def test_a_run_whose_scheduler_dies_is_finished_on_threads(case, tmp_path):
    output, brief = tmp_path / "out.zarr", {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s"}
    with ExitStack() as stack:
        doomed = Cluster(tmp_path, stack)
        doomed.keep(1)
        doomed.client.run(exec, "import anisotile.runtime.distributed", {})
        doomed.client.close()
        with Python(*case.arguments(output, "--scheduler", doomed.address), env=brief) as run:
            wait_for_tiles(output, run)
            doomed.scheduler.kill()
            message = run.expect(1)[1]
    assert "scheduler" in message
    assert "same command" in message
    assert anisotile.run(case.source, output, case.config)["tiles_reused"]
    case.assert_finished(output)


@posix_only("process groups")
def test_a_local_cluster_listens_on_loopback_and_stops_with_ctrl_c(case, tmp_path):
    output = tmp_path / "out.zarr"
    arguments = case.arguments(output, "--scheduler", "processes", "--workers", 2, "--memory", "2GB")
    with Python(*arguments, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as run:
        wait_for_tiles(output, run)
        family = family_of(run)
        sockets = [one for member in family for one in member.net_connections() if one.status == "LISTEN"]
        os.killpg(run.pid, signal.SIGINT)
        message = run.expect(130)[1]
    assert {one.laddr.ip for one in sockets} == {"127.0.0.1"}
    assert "same command" in message
    wait_for(lambda: not any(one.is_running() and one.status() != psutil.STATUS_ZOMBIE for one in family))
    assert anisotile.run(case.source, output, case.config)["tiles_reused"]
    case.assert_finished(output)


def test_the_files_of_a_folder_share_one_local_cluster(case, tmp_path):
    for name in ("a", "b"):
        shutil.copytree(case.source, tmp_path / "in" / f"{name}.zarr")
    arguments = ["-m", "anisotile", "run", tmp_path / "in", tmp_path / "{name}.npy", "-c", case.config]
    with Python(*arguments, "--scheduler", "processes", "--workers", 1, "--roi", "0,0,200,300") as run:
        assert run.expect(0)[1].lower().count("dashboard") == 1
    for name in ("a", "b"):
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}.npy"), case.expected[:200, :300])


def test_an_adaptive_cluster_starts_from_no_workers(case, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=0, threads_per_worker=1, memory_limit="1GB", **options) as adaptive, Client(adaptive):
        adaptive.adapt(minimum=0, maximum=1, interval="200ms")
        assert anisotile.run(case.source, tmp_path / "out.zarr", CONFIG | {"tiling": {"tile": 512}})["tiles_computed"]
    case.assert_finished(tmp_path / "out.zarr")


@pytest.mark.parametrize(
    "options",
    [
        {"queue": "normal\ntouch file"},
        {"job_extra_directives": ["--exclusive", "--qos=a\r\ntouch file"]},
        {"scheduler_options": {"host": "a\nb"}},
    ],
)
def test_a_line_break_cannot_add_a_line_to_the_job_script(options, case, tmp_path):
    with pytest.raises(ConfigError, match=f"execution.cluster.{next(iter(options))} holds a line break"):
        run_on("slurm", case.source, tmp_path / "new" / "out.zarr", cluster=options)
    assert not (tmp_path / "new").exists()


@linux_only("SLURM")
def test_the_job_script_has_the_lines_that_were_meant(case, tmp_path, monkeypatch):
    pytest.importorskip("dask_jobqueue")
    (tmp_path / "sbatch").write_text(f"#!/bin/sh\ncat >{tmp_path}/script; exit 1\n")
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    options = {"job_script_prologue": ["one\ntwo"], "worker_extra_args": ["--a\n", " \n--b"], "interface": "lo"}
    with pytest.raises(ConfigError, match="SLURM refuses"):
        run_on("slurm", case.source, tmp_path / "out.zarr", cluster=options)
    script = (tmp_path / "script").read_text()
    assert "\none\ntwo\n" in script
    assert " --a --b" in script


def test_a_worker_s_error_arrives_although_gdal_s_cannot_be_unpickled(tmp_path):
    source = tmp_path / "in.jp2"
    pixels = np.random.default_rng(0).integers(0, 256, (1, 2048, 2048), "uint8")
    with rasterio.open(source, "w", "JP2OpenJPEG", 2048, 2048, 1, dtype="uint8", transform=Affine.scale(2)) as file:
        file.write(pixels)
    content = bytearray(source.read_bytes())
    # The header of the second of its four tiles.
    start = content.index(b"\xff\x90\x00\x0a\x00\x01")
    content[start + 12 : start + 40] = bytes(28)
    source.write_bytes(content)
    arguments = ["-m", "anisotile", "run", source, tmp_path / "out.npy", "-c", "gaussian-blur"]
    with Python(*arguments, "--scheduler", "processes", "--workers", 1) as run:
        _, err = run.communicate(timeout=120)
    assert "in.jp2 is truncated or corrupt" in err
    assert "fault in anisotile" not in err


def test_a_folders_files_go_whole_to_a_clusters_workers(cluster, tmp_path, monkeypatch):
    cluster.keep(2)
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")
    for number in range(7):
        np.save(f"in/{number}.npy", np.random.default_rng(number).integers(0, 200, (40 + number, 50), "uint8"))
    Path("in/3.npy").write_bytes(b"junk")
    config, counts = {"method": "perona-malik", "conductance": {"k": 20}}, []
    # Only this process is affected, and it must compute nothing.
    with monkeypatch.context() as patch:
        patch.setattr("anisotile.tiles.pipeline.Pipeline.compute", None)
        remote = config | {"execution": {"scheduler": cluster.address}}
        with pytest.raises(anisotile.Error, match=r"1 of 7 images failed:\s+in[/\\]3\.npy"):
            anisotile.run("in", "out/{name}.npy", remote, progress=lambda *pair: counts.append(pair))
    assert counts == [(done, 6) for done in range(7)]
    for number in (0, 6):
        anisotile.run(f"in/{number}.npy", f"{number}.npy", config)
        np.testing.assert_array_equal(np.load(f"out/{number}.npy"), np.load(f"{number}.npy"))


@linux_only("SLURM")
def test_an_empty_queue_is_the_end_unless_the_cluster_adapts(tmp_path, monkeypatch):
    jobqueue = pytest.importorskip("dask_jobqueue")
    (tmp_path / "squeue").write_text("#!/bin/sh\n")
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with jobqueue.SLURMCluster(cores=1, memory="1GB", scheduler_options=options) as slurm, Client(slurm) as client:
        assert clusters.jobs_have_ended(client)
        adaptive = slurm.adapt(minimum=0, maximum=1)
        wait_for(lambda: not clusters.jobs_have_ended(client))
        adaptive.stop()
        assert clusters.jobs_have_ended(client)
