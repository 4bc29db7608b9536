"""What `anisotile plan` says: the tiles, memory, disk and time of a run into a zarr."""

import math
from typing import Any

from anisotile import formats
from anisotile.config.schema import Config, Execution, Write
from anisotile.formats.base.writer import Writer
from anisotile.formats.inputs.opening import FileImage
from anisotile.images.base import Image, Region
from anisotile.images.grid import shape_of
from anisotile.plan.files import Plan
from anisotile.plan.passes import mean_window
from anisotile.plan.regions import Roi, cells, count_cells, roi_region
from anisotile.resolve.job import Job
from anisotile.resolve.noise.neighbours import estimated_count
from anisotile.resolve.sampling.sample import channel_bytes
from anisotile.runs.areas import Area
from anisotile.runs.disk import disk_figures, output_bytes
from anisotile.runs.forecast import notice_fast_preset, slowness
from anisotile.runs.items import Item, Output, measure_plates, raise_if_none_can_be_made
from anisotile.runs.preflight import check_memory
from anisotile.runs.sizing import Kinds, allot, worker_share
from anisotile.runs.survey import survey
from anisotile.runs.workload import plan_job
from anisotile.runtime.cpu import notice_missing_fma
from anisotile.runtime.machine import CLIENT_BYTES, PROCESS_BYTES, Machine
from anisotile.runtime.pool import expected_machine

#: Roughly, before the first tile.
START_SECONDS = 1.0
#: A file of a stack is opened to be compared with the first, and again to be read.
_FILE_SECONDS = 1e-3
#: Measuring a channel's noise: for each, for each that the estimator reads, and for each byte of their sample.
_CHANNEL_SECONDS, _ESTIMATE_SECONDS, _SAMPLE_BYTE_SECONDS = 3e-4, 0.08, 4e-8


def preparing_seconds(job: Job) -> float:
    """Roughly, for opening an image's files and measuring its noise."""
    measured = len(job.noise_levels)
    told = any(stage.method.told_noise for stage in job.program.stages)
    sample = _SAMPLE_BYTE_SECONDS * channel_bytes(job.image.info)
    estimates = (
        estimated_count(measured) * (_ESTIMATE_SECONDS + sample)
        if told
        else measured * (sample + 10 * _CHANNEL_SECONDS)
    )
    return len(job.image.parts()) * _FILE_SECONDS + measured * _CHANNEL_SECONDS + estimates


def _plan_writer(image: Image, region: Region, config: Config) -> Writer:
    # The codecs of other formats have no bearing on the plan, and a zarr would refuse some of them.
    return formats.choose_writer("plan.zarr", image, region, Write(dtype=config.write.dtype), quiet=True)


def describe_plan(
    job: Job, *, roi: Roi | None = None, plan: Plan | None = None, seconds: float | None = None
) -> dict[str, Any]:
    """What a run into a zarr would do, as JSON values. `tiles` counts those of every pass.

    `seconds` is the planner's figure for several images, of which this is one.
    """
    info, execution = job.image.info, job.config.execution
    region = roi_region(info, roi)
    writer = _plan_writer(job.image, region, job.config)
    plan = plan or plan_job(job, region, writer, expected_machine(execution))
    check_memory(job, plan, writer, plan.machine.memory)
    first, tile = plan.passes[0], plan.partition.tile
    sizes = output_bytes(writer.info, False), output_bytes(writer.info, True)
    if job.program.steps:
        notice_missing_fma()
    factor = slowness(job, plan)
    seconds = START_SECONDS + (preparing_seconds(job) + factor * plan.seconds if seconds is None else factor * seconds)
    notice_fast_preset(job, seconds)
    held = sum(count_cells(one.area, tile) * mean_window(one, tile, info) for one in plan.passes)
    return {
        "tile": [min(tile[axis], shape_of(first.area)[axis]) for axis in info.spatial_axes],
        "halo": [first.halo[axis] for axis in info.spatial_axes],
        "halo_share": round(1 - len(plan.passes) * math.prod(shape_of(region)) / held, 3),
        "passes": len(plan.passes),
        "tiles": plan.tiles,
        "tiles_per_pass": count_cells(region, tile),
        "tiles_per_batch": count_cells(next(cells(first.area, plan.partition.batch)), tile),
        "copies_input": plan.copy is not None,
        "memory_bytes": _total_bytes(execution, plan.machine, plan.process_bytes),
        **disk_figures(job.config.write, *sizes, plan.scratch_bytes(info)),
        "seconds": round(seconds, 1),
        "workers": plan.machine.workers,
    }


def describe_series_plan(items: list[Item], area: Area | None) -> tuple[Job, dict[str, Any]]:
    """The first image's job and plan, in which the tiles, memory, disk and time are those of all the images."""
    output, config = _PlannedOutput(items[0].source.request.name, "", items), items[0].config
    survey([output], area)
    measure_plates([output])
    raise_if_none_can_be_made([output])
    machine = expected_machine(config.execution)
    kinds = Kinds(machine).of_container(output)
    allotments, threads = allot([[kind] for kind in kinds], machine), worker_share(machine)[0]
    ways = {(kind, one.whole) for kind, one in zip(kinds, allotments, strict=True)}
    job, whole = items[0].job(items[0].open()), allotments[0].whole
    memory = max(
        PROCESS_BYTES + threads * kind.thread_bytes if whole else kind.tiled.process_bytes for kind, whole in ways
    )
    pyramids = sum(output_bytes(kind.writer.info, True) for kind in kinds)
    scratch = max(kind.plan(whole).scratch_bytes(kind.job.image.info) for kind, whole in ways)
    seconds = sum(one.seconds for one in allotments)
    return job, describe_plan(job, roi=items[0].roi, plan=kinds[0].plan(whole), seconds=seconds) | {
        "image_count": len(items),
        "tiles": sum(one.tiles for one in allotments),
        "memory_bytes": _total_bytes(config.execution, machine, memory),
        **disk_figures(config.write, sum(item.output_bytes for item in items), pyramids, scratch),
        "workers": machine.processes * threads if whole else kinds[0].tiled.machine.workers,
    }


class _PlannedOutput(Output):
    def writer(self, item: Item, image: FileImage) -> Writer:
        return _plan_writer(image, item.region(image), item.config)


def _total_bytes(execution: Execution, machine: Machine, process_bytes: int) -> int:
    """The most that a local run's processes hold together."""
    return (CLIENT_BYTES if execution.scheduler == "processes" else 0) + machine.processes * process_bytes
