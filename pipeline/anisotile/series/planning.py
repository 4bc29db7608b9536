"""Describes the plan for several images of a file."""

from dataclasses import replace
from typing import Any

from anisotile.config.schema import Config
from anisotile.execute.disk import disk_figures, output_bytes
from anisotile.execute.executors import expected_machine, total_bytes
from anisotile.execute.planning import START_SECONDS, describe_plan, plan_writer
from anisotile.formats.assembly.containers import ImageSet
from anisotile.resolve.job import Job
from anisotile.resolve.plates import PlateNoise
from anisotile.runtime.machine import PROCESS_BYTES
from anisotile.series.members import Locate, Members, Teller, naming, survey
from anisotile.series.schedule import first_of_each, plan_kind, worker_share


def describe_series_plan(
    source: ImageSet, numbers: list[int], config: Config, locate: Locate
) -> tuple[Job, dict[str, Any]]:
    """The first image's job and plan, in which the tiles, memory, disk and time are those of all the images."""
    members, machine, tell = Members(source, config), expected_machine(config.execution), Teller()
    found = survey(members, numbers, locate, plan_writer, tell)
    found.raise_refusals(source.series())
    members = replace(members, rois=found.rois, plate=PlateNoise.measure(source, config))
    kinds = []
    for _, number, count in first_of_each(found.kinds):
        with naming(source.series().names[number]):
            kinds.append(plan_kind(members, number, count, plan_writer, machine))
    tell(members.measured[numbers[0]].notices)
    first, (threads, _) = kinds[0], worker_share(machine)
    described = describe_plan(first.job, roi=found.rois.get(numbers[0]), plan=first.plan)
    plans = [
        replace(kind.plan, machine=machine, process_bytes=PROCESS_BYTES + threads * kind.thread_bytes)
        if kind.whole
        else kind.plan
        for kind in kinds
    ]
    pyramids = sum(kind.count * output_bytes(kind.writer.info, True) for kind in kinds)
    scratch = max(kind.plan.scratch_bytes(kind.job.image.info) for kind in kinds)
    return first.job, described | {
        "image_count": len(numbers),
        "tiles": sum(kind.count * kind.plan.tiles for kind in kinds),
        "memory_bytes": max(total_bytes(config.execution, plan) for plan in plans),
        **disk_figures(config.write, found.output_bytes, pyramids, scratch),
        "seconds": round(START_SECONDS + sum(kind.seconds(machine) for kind in kinds), 1),
        "workers": machine.processes * threads if first.whole else first.plan.machine.workers,
    }
