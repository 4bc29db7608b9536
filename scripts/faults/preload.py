"""Imported by the process that all commands are forked from, so that each starts with its libraries and kernels."""

import contextlib
import gc
import io
import tempfile
from pathlib import Path

import distributed.cli.dask_scheduler
import distributed.cli.dask_worker  # noqa: F401

from faults.jobs import FaultJob
from faults.processes import anisotile_command

with (
    tempfile.TemporaryDirectory() as folder,
    contextlib.redirect_stdout(io.StringIO()),
    contextlib.redirect_stderr(io.StringIO()),
):
    for job in (FaultJob("tiles.tif", "out.ome.zarr", 3), FaultJob("scenes.ome.tif", "out.nc", 1)):
        job.write_input(Path(folder))
        anisotile_command(job.arguments(Path(folder), Path(folder)))
gc.freeze()
