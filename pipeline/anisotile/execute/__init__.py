"""Runs a job: into memory, lazily, or from file to file."""

from anisotile.execute.arrays import compute_region, lazy_result
from anisotile.execute.planning import describe_plan
from anisotile.execute.resources import memory_budget
from anisotile.execute.run import run_job
from anisotile.execute.schedulers import keep_cluster
from anisotile.plan.regions import roi_region

__all__ = ["compute_region", "describe_plan", "keep_cluster", "lazy_result", "memory_budget", "roi_region", "run_job"]
