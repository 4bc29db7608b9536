import pytest

from anisotile.config.schema import Execution
from anisotile.runtime.resources import cgroup_limits, memory_budget, worker_count

VERSION_2 = {"job/memory.max": "2000\n", "job/step/memory.max": "max\n", "job/step/cpu.max": "150000 100000\n"}
VERSION_1 = {
    "memory/memory.limit_in_bytes": "2000\n",
    "cpu,cpuacct/job/cpu.cfs_quota_us": "200000\n",
    "cpu,cpuacct/job/cpu.cfs_period_us": "100000\n",
    "cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
    "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
}


@pytest.mark.parametrize(
    ("membership", "files"),
    [("0::/job/step\n", VERSION_2), ("4:memory:/hidden\n3:cpu,cpuacct:/job\n1:pids:/\n", VERSION_1)],
)
def test_control_groups_and_their_ancestors_set_limits(membership, files, tmp_path):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_limits(tmp_path, tmp_path / "membership") == ([2], [2000])


@pytest.mark.parametrize("memory", ["SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"])
def test_slurm_sets_limits_that_the_config_overrides(memory, monkeypatch):
    for name, value in {"SLURM_CPUS_PER_TASK": "1", "SLURM_CPUS_ON_NODE": "1", memory: "100"}.items():
        monkeypatch.setenv(name, value)
    assert (worker_count(Execution()), memory_budget(Execution())) == (1, 80 * 2**20)
    given = Execution(workers=3, memory=10**9)
    assert (worker_count(given), memory_budget(given)) == (3, 10**9)
