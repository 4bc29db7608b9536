"""Plans a job for an output and a machine."""

from dataclasses import replace

from anisotile import storage
from anisotile.errors import ConfigError, format_bytes
from anisotile.formats.base.writer import Writer
from anisotile.images.base import Region
from anisotile.images.limits import MOST_OUTPUT_CHUNKS
from anisotile.plan.costs import Workload, table_bytes
from anisotile.plan.files import Layout, Plan, plan_files
from anisotile.plan.regions import Shape, count_cells
from anisotile.resolve.job import Job
from anisotile.resolve.plates import likeness
from anisotile.runs.disk import has_pyramid
from anisotile.runs.preflight import MemoryRefusal
from anisotile.runtime.machine import PROCESS_BYTES, Machine

#: The libraries of an object store, and the requests that are under way.
_NETWORK_BYTES = 100_000_000
#: With less than this for the chunks' checksums, a run gets to its plan at once, and that can say what it needs.
_SMALL_TABLE_BYTES = 10_000_000
_KEPT_PLANS = 8
_plans: dict[str, Plan] = {}


def plan_job(job: Job, region: Region, writer: Writer, machine: Machine, earlier: Layout | None = None) -> Plan:
    infos = [job.image.info, *(field.image.info for own in job.stored_fields for field in own.values())]
    infos += [image.info for image in job.image.side_images.values()]
    names = [writer.info.name, job.config.execution.work_dir or "", *(info.name for info in infos)]
    resident = _NETWORK_BYTES * any(map(storage.is_remote, names))
    for number, info in enumerate(infos):
        if info.chunks == info.shape:
            # It is decoded once, and then stays in memory for all the threads.
            resident += 3 * info.nbytes
            infos[number] = replace(info, chunks=(1,) * len(info.shape))
    itemsize, chunks, tiling = writer.info.dtype.itemsize, writer.preferred_chunks(), job.config.tiling
    _check_chunk_count(region, chunks)
    # A thousand like images have one plan, and making it for each would take as long as storing them.
    nameless = [likeness(replace(info, name="")) for info in infos]
    key = repr(
        (job.program, nameless, region, itemsize, chunks, has_pyramid(writer), resident, tiling, machine, earlier)
    )
    if (plan := _plans.get(key)) is None:
        if len(_plans) >= _KEPT_PLANS:
            _plans.clear()
        work = Workload(
            job.program, infos[0], region, itemsize, chunks, tuple(infos[1:]), has_pyramid(writer), resident
        )
        plan = _plans[key] = plan_files(work, tiling, machine, earlier)
    _check_chunk_count(region, plan.partition.chunks, "Raise tiling.tile or --memory")
    return plan


def check_size(region: Region, writer: Writer, budget: int) -> None:
    """Refuse an output of too many chunks, before anything is done for each of the input's files."""
    _check_chunk_count(region, chunks := writer.preferred_chunks())
    if (table := table_bytes(region, chunks)) > max(budget - PROCESS_BYTES, _SMALL_TABLE_BYTES):
        raise MemoryRefusal(
            f"With the checksums of its {count_cells(region, chunks):,} chunks, the run needs over "
            f"{format_bytes(PROCESS_BYTES + table)} of memory, but execution.memory allows {format_bytes(budget)}. "
            "Raise it with --memory, or take a part with --roi or --range."
        )


def _check_chunk_count(region: Region, chunks: Shape, remedy: str = "Take a part with --roi or --range") -> None:
    if (count := count_cells(region, chunks)) > MOST_OUTPUT_CHUNKS:
        raise ConfigError(
            f"The output would have {count:,} chunks of {' × '.join(map(str, chunks))}, and the limit for one run is "
            f"{MOST_OUTPUT_CHUNKS:,}. {remedy}."
        )
