"""Plans a job for an output and a machine, and describes the plan."""

from dataclasses import replace
from typing import Any

from anisotile import formats, storage
from anisotile.config.schema import Config, Write
from anisotile.errors import ConfigError, format_bytes
from anisotile.execute.disk import disk_figures, output_bytes
from anisotile.execute.executors import expected_machine, total_bytes
from anisotile.execute.preflight import check_memory
from anisotile.formats.base.writer import Writer
from anisotile.images.base import Image, Region
from anisotile.images.grid import shape_of
from anisotile.images.limits import MOST_OUTPUT_CHUNKS
from anisotile.plan.costs import Workload, table_bytes
from anisotile.plan.files import Layout, Plan, plan_files
from anisotile.plan.regions import Roi, Shape, cells, count_cells, roi_region
from anisotile.resolve.job import Job
from anisotile.resolve.noise.neighbours import estimated_count
from anisotile.resolve.sampling.sample import channel_bytes
from anisotile.runtime.machine import PROCESS_BYTES, Machine

#: Roughly, before the first tile.
START_SECONDS = 1.0
#: The libraries of an object store, and the requests that are under way.
_NETWORK_BYTES = 100_000_000
#: With less than this for the chunks' checksums, a run gets to its plan at once, and that can say what it needs.
_SMALL_TABLE_BYTES = 10_000_000
#: A file of a stack is opened to be compared with the first, and again to be read.
_FILE_SECONDS = 1e-3
#: Measuring a channel's noise: for each, for each that the estimator reads, and for each byte of their sample.
_CHANNEL_SECONDS, _ESTIMATE_SECONDS, _SAMPLE_BYTE_SECONDS = 3e-4, 0.015, 4e-8


def has_pyramid(writer: Writer) -> bool:
    return len(writer.levels("unused", writer.preferred_chunks())) > 1


def plan_job(job: Job, region: Region, writer: Writer, machine: Machine, earlier: Layout | None = None) -> Plan:
    infos = [job.image.info, *(field.image.info for own in job.stored_fields for field in own.values())]
    infos += [job.image.run_mask.image.info] if job.image.run_mask else []
    names = [writer.info.name, job.config.execution.work_dir or "", *(info.name for info in infos)]
    resident = _NETWORK_BYTES * any(map(storage.is_remote, names))
    for number, info in enumerate(infos):
        if info.chunks == info.shape:
            # It is decoded once, and then stays in memory for all the threads.
            resident += 3 * info.nbytes
            infos[number] = replace(info, chunks=(1,) * len(info.shape))
    itemsize, chunks = writer.info.dtype.itemsize, writer.preferred_chunks()
    _check_chunk_count(region, chunks)
    work = Workload(job.program, infos[0], region, itemsize, chunks, tuple(infos[1:]), has_pyramid(writer), resident)
    plan = plan_files(work, job.config.tiling, machine, earlier)
    _check_chunk_count(region, plan.partition.chunks, "Raise tiling.tile or --memory")
    return plan


def check_size(region: Region, writer: Writer, budget: int) -> None:
    """Refuse an output of too many chunks, before anything is done for each of the input's files."""
    _check_chunk_count(region, chunks := writer.preferred_chunks())
    if (table := table_bytes(region, chunks)) > max(budget - PROCESS_BYTES, _SMALL_TABLE_BYTES):
        raise ConfigError(
            f"With the checksums of its {count_cells(region, chunks):,} chunks, the run needs over "
            f"{format_bytes(PROCESS_BYTES + table)} of memory, but execution.memory allows {format_bytes(budget)}. "
            "Raise it with --memory, or take a part with --roi."
        )


def _check_chunk_count(region: Region, chunks: Shape, remedy: str = "Take a part with --roi") -> None:
    if (count := count_cells(region, chunks)) > MOST_OUTPUT_CHUNKS:
        raise ConfigError(
            f"The output would have {count:,} chunks of {' × '.join(map(str, chunks))}, and the limit for one run is "
            f"{MOST_OUTPUT_CHUNKS:,}. {remedy}."
        )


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


def plan_writer(image: Image, region: Region, config: Config) -> Writer:
    # The codecs of other formats have no bearing on the plan, and a zarr would refuse some of them.
    return formats.choose_writer("plan.zarr", image, region, Write(dtype=config.write.dtype), quiet=True)


def describe_plan(job: Job, *, roi: Roi | None = None, plan: Plan | None = None) -> dict[str, Any]:
    """What a run into a zarr would do, as JSON values. `tiles` counts those of every pass."""
    info, execution = job.image.info, job.config.execution
    region = roi_region(info, roi)
    writer = plan_writer(job.image, region, job.config)
    plan = plan or plan_job(job, region, writer, expected_machine(execution))
    check_memory(job, plan, writer, plan.machine.memory)
    first, tile = plan.passes[0], plan.partition.tile
    sizes = output_bytes(writer.info, False), output_bytes(writer.info, True)
    return {
        "tile": [min(tile[axis], shape_of(first.area)[axis]) for axis in info.spatial_axes],
        "halo": [first.halo[axis] for axis in info.spatial_axes],
        "passes": len(plan.passes),
        "tiles": plan.tiles,
        "tiles_per_pass": count_cells(region, tile),
        "tiles_per_batch": count_cells(next(cells(first.area, plan.partition.batch)), tile),
        "copies_input": plan.copy is not None,
        "memory_bytes": total_bytes(execution, plan),
        **disk_figures(job.config.write, *sizes, plan.scratch_bytes(info)),
        "seconds": round(START_SECONDS + preparing_seconds(job) + plan.seconds, 1),
        "workers": plan.machine.workers,
    }
