"""Starting a dask cluster or connecting to one, with a deadline."""

import json
import logging
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from typing import Any, TypeVar

import dask
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster, WorkerPlugin
from distributed.utils import sync

from anisotile.config.schema import Execution
from anisotile.errors import ConfigError, RunError, log
from anisotile.redaction import public_name
from anisotile.runtime.machine import Machine

T = TypeVar("T")

_LOOPBACK = "127.0.0.1"
_SLURM_BYTES_PER_CORE = 2_000_000_000
#: Their values are meant to be lines of the job script.
_SCRIPT_OPTIONS = ("job_script_prologue", "job_script_epilogue", "env_extra", "shebang")

_INSTALL = 'run pip install ".[cluster]" in the anisotile folder.'


def connect_timeout() -> float:
    """How many seconds each check before the run may take: dask's own time limit for connecting."""
    return parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))


def with_timeout(call: Callable[[], T], seconds: float) -> T:
    """The call's result, or `TimeoutError`. Many of dask's calls wait for ever on a silent peer."""
    outcome: Future[T] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome.result(seconds)


@contextmanager
def connect(execution: Execution, local: Machine | None) -> Iterator[Client]:
    with ExitStack() as stack:
        target: Any
        if local:
            target = stack.enter_context(_local_cluster(local))
        elif execution.scheduler == "slurm":
            target = stack.enter_context(_slurm_cluster(execution))
        else:
            target = execution.scheduler if "://" in execution.scheduler else _address_in(execution.scheduler)
        try:
            client = with_timeout(lambda: Client(target, set_as_default=False), connect_timeout() + 1)
        except Exception as error:
            name = public_name(target) if isinstance(target, str) else target.scheduler_address
            raise ConfigError(
                f"execution.scheduler: no dask scheduler answers at {name} "
                f"({str(error) or f'nothing came in {connect_timeout():g} s'}). Check the address, and that "
                "`dask scheduler` is running there."
            ) from error
        stack.callback(_close_quietly, client)
        if isinstance(target, str) or find_spec("bokeh"):
            log.info("Dashboard: %s", client.dashboard_link)
        else:
            log.info("The dashboard needs bokeh: %s", _INSTALL)
        yield client


def _close_quietly(client: Client) -> None:
    """A client whose scheduler has died logs a traceback as it gives up reconnecting."""
    logger = logging.getLogger("distributed.client")
    disabled, logger.disabled = logger.disabled, True
    try:
        with suppress(OSError):
            client.close(timeout=2)
    finally:
        logger.disabled = disabled


def _address_in(file: str) -> str:
    """The scheduler may have been started a moment ago, and not have written its file yet."""
    deadline = time.monotonic() + (connect_timeout() if os.sep in file or "." in file else 0)
    announced = False
    while True:
        try:
            with open(os.path.expanduser(file)) as stream:
                return str(json.load(stream)["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() >= deadline:
                raise ConfigError(
                    f"execution.scheduler: {file} is not a dask scheduler file ({error}). Give threads, "
                    "processes, slurm, an address such as tcp://host:8786, or the file that "
                    "`dask scheduler --scheduler-file` writes."
                ) from error
        if not announced:
            log.info("Waiting for the scheduler file %s.", file)
            announced = True
        time.sleep(0.2)


class _StopWithClient(WorkerPlugin):
    """Makes a local worker stop when the client says so, and only then."""

    def setup(self, worker: Any) -> None:
        # A terminal sends Ctrl-C to the workers too.
        signal.signal(signal.SIGINT, signal.SIG_IGN)

    def teardown(self, worker: Any) -> None:
        # It holds nothing of value, and an orderly exit would wait for its kernels.
        os._exit(0)


@contextmanager
def _local_cluster(machine: Machine) -> Iterator[LocalCluster]:
    settings = {
        # The default hands memory back after every tile, and faults it in again for the next.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
        "distributed.worker.profile.enabled": False,
    }
    with tempfile.TemporaryDirectory(prefix="anisotile-", ignore_cleanup_errors=True) as folder, ExitStack() as stack:
        try:
            with dask.config.set(settings):
                cluster = LocalCluster(
                    n_workers=machine.processes,
                    threads_per_worker=machine.threads,
                    processes=True,
                    # The plan keeps to the budget, and workers hold no results that dask could spill.
                    memory_limit=0,
                    host=_LOOPBACK,
                    dashboard_address=f"{_LOOPBACK}:0",
                    worker_dashboard_address=None,
                    local_directory=folder,
                    plugins=[_StopWithClient()],
                    silence_logs=logging.CRITICAL,
                )
        except RuntimeError as error:
            raise RunError(
                f"The local cluster did not start: {error} In a script, call anisotile under "
                '`if __name__ == "__main__":`, or use the scheduler `threads`.'
            ) from error
        yield stack.enter_context(cluster)


@contextmanager
def _slurm_cluster(execution: Execution) -> Iterator[Any]:
    given = execution.cluster.items()
    options = {key: value if key in _SCRIPT_OPTIONS else _single_lines(key, value) for key, value in given}
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise ConfigError(f"The scheduler `slurm` needs dask-jobqueue: {_INSTALL}") from None
    if not shutil.which("sbatch"):
        raise ConfigError("execution.scheduler is slurm, but `sbatch` is not on the PATH. Run on a login node.")
    site = dask.config.get("jobqueue.slurm")
    try:
        cores = int(options.setdefault("cores", site.get("cores") or 1))
        memory = cores * _SLURM_BYTES_PER_CORE if execution.memory == "auto" else execution.memory
        options.setdefault("memory", site.get("memory") or f"{memory}B")
        # Threads share one interpreter and one compiled kernel.
        options.setdefault("processes", site.get("processes") or 1)
        scheduler = options.get("scheduler_options") or site.get("scheduler-options") or {}
        options["scheduler_options"] = {"dashboard_address": f"{_LOOPBACK}:0", **scheduler}
        jobs = options.pop("jobs", 1 if execution.workers == "auto" else -(-execution.workers // cores))
        if type(jobs) is not int or jobs < 1:
            raise ValueError(f"jobs is {jobs!r}, and must be a whole number from 1 up")
        cluster = SLURMCluster(**options)
    except (TypeError, ValueError, RuntimeError, AttributeError, OSError) as error:
        raise ConfigError(f"execution.cluster: SLURM jobs could not be submitted. {error}") from error
    try:
        # dask-jobqueue submits in the background, and would only log a refusal.
        trial = subprocess.run(["sbatch", "--test-only"], input=cluster.job_script(), capture_output=True, text=True)
        if trial.returncode:
            raise ConfigError(f"execution.cluster: SLURM refuses the job. {' '.join(trial.stderr.split())}")
        cluster.scale(jobs=jobs)
        yield cluster
    finally:
        # It asserts that every job was submitted, and that must not hide why one was not.
        with suppress(AssertionError):
            cluster.close()


def _single_lines(key: str, value: Any) -> Any:
    """Refuse a line break, after which dask-jobqueue would make the rest of a value a command of the job script."""
    if isinstance(value, dict):
        return {_single_lines(key, name): _single_lines(key, item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_single_lines(key, item) for item in value]
    if isinstance(value, str) and len(value.strip().splitlines()) > 1:
        raise ConfigError(
            f"execution.cluster.{key} holds a line break, but must be one line. "
            "Commands for the job script go in job_script_prologue."
        )
    return value.strip() if isinstance(value, str) else value


# What follows reads parts of distributed and dask-jobqueue that they do not promise to keep.


def workers_of(client: Client) -> dict[str, Any]:
    # Later releases list only five by default, and earlier ones ignore the argument.
    return client.scheduler_info(n_workers=-1)["workers"]


def threads_of(worker: Any) -> int:
    return getattr(getattr(worker, "state", worker), "nthreads", None) or os.cpu_count() or 1


def requested_workers(client: Client) -> int:
    return len(getattr(client.cluster, "worker_spec", ()))


def expects_workers(client: Client) -> bool:
    """Whether the cluster's jobs may still be in a queue. A busy SLURM may fail to answer now and then."""
    return hasattr(client.cluster, "job_script") and not jobs_have_ended(client)


def jobs_have_ended(client: Client) -> bool:
    """Whether SLURM has none of the cluster's jobs, and no more will come. An adaptive cluster submits new ones."""
    adapting = getattr(getattr(client.cluster, "_adaptive", None), "periodic_callback", None)
    return not (adapting and adapting.is_running()) and _queued_jobs(client) == 0


def is_wanted(worker: Any, key: str) -> bool:
    """Whether the scheduler still waits for a task."""
    return bool(sync(worker.loop, worker.scheduler.get_task_status, keys=[key])[key] == "processing")


def _queued_jobs(client: Client) -> int | None:
    """How many of the cluster's SLURM jobs wait or run. None for another cluster, or if SLURM is silent."""
    if type(client.cluster).__name__ != "SLURMCluster":
        return None
    try:
        jobs = {str(job.job_id) for job in list(client.cluster.workers.values())}
        command = ["squeue", "--me", "--noheader", "--format=%i"]
        listed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=connect_timeout())
    except (AttributeError, OSError, subprocess.SubprocessError):
        return None
    return len(jobs & set(listed.stdout.split()))
