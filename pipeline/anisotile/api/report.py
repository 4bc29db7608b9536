"""Writes the report of a finished run."""

import os
from collections.abc import Collection
from functools import cache, partial
from typing import Any

from anisotile import storage
from anisotile.api.settings import read_config
from anisotile.config.schema import Config
from anisotile.errors import Notice, gathered_notices, log
from anisotile.formats.inputs.opening import open_image_set
from anisotile.plan.regions import Roi
from anisotile.preview.report import ReportEntry, report_page
from anisotile.preview.target import REPORT
from anisotile.resolve import resolve
from anisotile.resolve.job import Job
from anisotile.runs.areas import Area, pixel_roi
from anisotile.runs.listing import listed_files, lone_item
from anisotile.runs.notices import one_of_each_code
from anisotile.runtime.resources import memory_budget, worker_count
from anisotile.state.resume import record_of
from anisotile.storage.location import Location
from anisotile.version import VERSION


def write_report(
    path: str, source: str, config: Config, area: Area | None, summary: dict[str, Any], notices: Collection[Notice]
) -> None:
    """`summary` and `notices` are what the run of this source, config and area gave."""
    log.info("Writing the report, %s.", path)
    # The summary names an input without its credentials.
    listed = listed_files(source, config)
    paths = {storage.public_name(one): one for one in listed or ()}
    folders = {name.removesuffix(os.path.basename(name)) for name in paths}
    folder = folders.pop() if len(folders) == 1 else ""
    memory = memory_budget(config.execution)
    image_set = cache(lambda path: open_image_set(path, config.image, memory))

    def load(ran: dict[str, Any]) -> tuple[Job, Roi | None]:
        path = paths[ran["input"]] if listed else source
        if "series" in ran:
            image = image_set(path).open(image_set(path).series().number(ran["series"]))
        else:
            image = lone_item(path, read_config(ran["config"])).open()
        return resolve(image, read_config(ran["config"])), pixel_roi(image, area)

    def version(ran: dict[str, Any]) -> str:
        record = record_of(Location.resolved(ran["output"]))
        return str(record["versions"]["anisotile"]) if record else VERSION

    def name_of(one: dict[str, Any]) -> str:
        names = [one["input"].removeprefix(folder)] * bool(listed or "series" not in one)
        return ", ".join([*names, *([one["series"]] if "series" in one else ())])

    files = summary.get("files", [summary])
    entries = [
        ReportEntry(
            name_of(one),
            partial(load, one),
            one["output"],
            one["findings"],
            one.get("notices", ()),
            partial(version, one),
        )
        for one in files
    ]
    entries += [ReportEntry(name_of(one), None, error=one["error"]) for one in summary.get("failed", ())]
    said = one_of_each_code(notices)
    measured = all(getattr(config.noise, key) == "auto" for key in ("sigma", "gain", "looks"))
    with gathered_notices():
        page = report_page(storage.public_name(source), entries, said, measured, worker_count(config.execution))
    REPORT.write(path, page.encode(errors="backslashreplace"))
