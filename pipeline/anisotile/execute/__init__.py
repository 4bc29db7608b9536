"""Runs a job: into memory, lazily, or from file to file."""

from anisotile.execute.arrays import compute_region, lazy_result
from anisotile.execute.executors import keep_cluster
from anisotile.execute.planning import describe_plan
from anisotile.execute.run import run_job
from anisotile.execute.state.resume import describes, earlier_record
from anisotile.runtime.resources import memory_budget

__all__ = [
    "compute_region",
    "describe_plan",
    "describes",
    "earlier_record",
    "keep_cluster",
    "lazy_result",
    "memory_budget",
    "run_job",
]
