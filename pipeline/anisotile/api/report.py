"""Writes the report of a finished run."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from anisotile import execute, formats, storage
from anisotile.api.areas import Area, pixel_roi
from anisotile.api.batch import SERIES_PREFIX, without_output
from anisotile.api.netcdf import open_input
from anisotile.api.settings import read_config
from anisotile.config.schema import Config
from anisotile.errors import gathered_notices, log
from anisotile.formats.inputs.opening import open_image_set
from anisotile.plan.regions import Roi
from anisotile.preview.report import Entry, report_page
from anisotile.preview.summary import condensed
from anisotile.preview.target import REPORT
from anisotile.resolve import resolve
from anisotile.resolve.job import Job
from anisotile.runtime.resources import worker_count


def write_report(
    path: str, source: str, config: Config, area: Area | None, summary: dict[str, Any], notices: list[str]
) -> None:
    """`summary` and `notices` are what the run of this source, config and area gave."""
    log.info("Writing the report, %s.", path)
    # The summary names an input without its credentials.
    listed = None if config.image.stack else formats.list_inputs(source)
    paths = {storage.public_name(one): one for one in listed or ()}
    folders = {name.rpartition("/")[0] + "/" for name in paths}
    folder = folders.pop() if len(folders) == 1 else ""
    memory = execute.memory_budget(config.execution)
    image_set = cache(lambda path: open_image_set(path, config.image, memory))

    def load(ran: dict[str, Any]) -> tuple[Job, Roi | None]:
        path = paths[ran["input"]] if listed else source
        if "series" in ran:
            image = image_set(path).open(image_set(path).series().number(ran["series"]))
        else:
            image, _ = open_input(path, read_config(ran["config"]))
        return resolve(image, read_config(ran["config"])), pixel_roi(image, area)

    def name_of(one: dict[str, Any]) -> str:
        names = [one["input"].removeprefix(folder)] * bool(listed or "series" not in one)
        return ", ".join([*names, *([one["series"]] if "series" in one else ())])

    files = summary.get("files", [summary])
    entries = [
        Entry(name_of(one), partial(load, one), one["output"], one["findings"], one.get("notices", ())) for one in files
    ]
    entries += [Entry(name_of(one), None, error=one["error"]) for one in summary.get("failed", ())]
    if "files" in summary:
        notices = _all_notices(notices, files, name_of)
    measured = all(getattr(config.noise, key) == "auto" for key in ("sigma", "gain", "looks"))
    with gathered_notices():
        page = report_page(storage.public_name(source), entries, notices, measured, worker_count(config.execution))
    REPORT.write(path, page.encode(errors="backslashreplace"))


def _all_notices(given: list[str], files: list[dict[str, Any]], name_of: Callable[[dict[str, Any]], str]) -> list[str]:
    """Those of the run as a whole, and then one of each kind that its images have."""
    own = {text for one in files for text in one["notices"]}
    names = [name_of(one) if "series" in one else one["input"] for one in files]
    said = ([without_output(text, one["output"]) for text in one["notices"]] for one in files)
    general = [text for text in given if SERIES_PREFIX.sub("", text) not in own]
    return [*general, *condensed(zip(names, said, strict=True), most=100)]
