"""The cores and memory that this process may really use."""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from anisotile.config.schema import Execution

#: `memory: auto` leaves the rest to the file cache and to other programs.
_AUTO_SHARE = 0.8


def worker_count(execution: Execution) -> int:
    return usable_cores() if execution.workers == "auto" else execution.workers


def memory_budget(execution: Execution) -> int:
    """The most bytes that the run's processes may hold together, interpreter and compiler included."""
    return int(usable_memory() * _AUTO_SHARE) if execution.memory == "auto" else execution.memory


def usable_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    slurm = _number("SLURM_CPUS_PER_TASK") or _number("SLURM_CPUS_ON_NODE")
    return min(allowed, slurm or allowed, *cgroup_limits()[0])


def usable_memory() -> int:
    import psutil

    cores = _number("SLURM_CPUS_ON_NODE") or _number("SLURM_CPUS_PER_TASK") or 1
    slurm = 2**20 * (_number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * cores)
    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    return min(free, slurm or free, *cgroup_limits()[1])


@cache
def reuse_freed_memory() -> None:
    """Spare each tile its page faults: glibc keeps up to twice the largest block under 32 MiB that was freed."""
    np.empty(31 * 2**20, np.uint8)


def release_freed_memory() -> None:
    """Make glibc hand back what it keeps for threads that have ended, or the next phase would add to it."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


@cache
def cgroup_limits(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> tuple[list[int], list[int]]:
    """Every limit on cores and on bytes that this process's control groups set, in version 1 or 2.

    dask's `cpu_count` and distributed's `memory_limit` each read a single group, and distributed only the topmost.
    They miss limits that SLURM and systemd set on a job's group or its parents. proclimits ignores `memory.high`.
    """
    cores, memory = [], []
    for folder in _cgroup_folders(root, membership):
        quota = _integers(folder / "cpu.max") or (
            _integers(folder / "cpu.cfs_quota_us") + _integers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and min(quota) > 0:
            cores.append(math.ceil(quota[0] / quota[1]))
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            memory += _integers(folder / name)
    return cores, memory


def _cgroup_folders(root: Path, membership: Path) -> Iterator[Path]:
    # A limit on any ancestor binds too; inside a container only the top one may be visible.
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or {"cpu", "memory"} & set(controllers.split(",")):
                group = Path(path.lstrip("/"))
                yield from (root / controllers / level for level in (group, *group.parents))


def _integers(file: Path) -> list[int]:
    try:
        return [int(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
