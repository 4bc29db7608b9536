"""Runs a job: into memory, lazily, or from file to file."""

from anisotile.execute.arrays import compute_region, lazy_result
from anisotile.execute.resources import memory_budget
from anisotile.plan.regions import roi_region

__all__ = ["compute_region", "lazy_result", "memory_budget", "roi_region"]
