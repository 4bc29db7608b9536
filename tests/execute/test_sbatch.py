"""The batch script's arithmetic, with stand-ins for the programs that it starts. scripts/check-slurm uses real ones."""

import os
import subprocess
from pathlib import Path

import pytest
from distributed.system import MEMORY_LIMIT
from distributed.worker_memory import parse_memory_limit

from tests.systems import linux_only

SCRIPT = Path(__file__).parents[2] / "scripts" / "anisotile.sbatch"


@pytest.mark.parametrize(
    ("memory", "limit"),
    [
        ({"SLURM_MEM_PER_NODE": "2000"}, 900 * 2**20),
        ({"SLURM_MEM_PER_CPU": "100"}, 360 * 2**20),
        ({"SLURM_MEM_PER_NODE": "0"}, 0.45 * MEMORY_LIMIT),
        ({}, 0.45 * MEMORY_LIMIT),
    ],
    ids=["--mem", "--mem-per-cpu", "--mem=0", "not counted"],
)
@linux_only("SLURM")
def test_each_worker_gets_its_share_of_the_memory(memory, limit, tmp_path):
    programs = {
        "dask": "",
        "srun": 'echo "$@" >draft; mv draft srun.txt',
        "anisotile": "until [ -e srun.txt ]; do :; done",
    }
    for name, line in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "1", "SLURM_JOB_NUM_NODES": "3", "SLURM_NTASKS_PER_NODE": "2", "SLURM_CPUS_PER_TASK": "4"}
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", **job, **memory}
    subprocess.run(["bash", SCRIPT, "in", "out"], cwd=tmp_path, env=environment, check=True, timeout=60)
    words = (tmp_path / "srun.txt").read_text().split()
    given = words[words.index("--memory-limit") + 1]
    assert parse_memory_limit(given, 4, logger=None) == pytest.approx(limit, abs=1)


def test_the_script_asks_for_no_memory_itself():
    """sbatch refuses --mem-per-cpu beside a script's --mem, and the other way round."""
    assert "#SBATCH --mem" not in SCRIPT.read_text()
