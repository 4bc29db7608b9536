"""Gathers what the report says, and fills in its template."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import resources

import jinja2

from anisotile.config.text import dump
from anisotile.errors import Error, gathered_notices
from anisotile.plan.regions import Roi
from anisotile.preview.report import chart
from anisotile.preview.report.details import ChannelDetails, channel_details
from anisotile.preview.report.paragraph import methods_paragraph
from anisotile.preview.report.table import TableRow, flag_odd_rows, measure_row, most_typical
from anisotile.preview.target import REPORT
from anisotile.redaction import with_public_names
from anisotile.resolve.job import Job
from anisotile.storage.threads import in_order
from anisotile.version import VERSION, own_version

#: Of more images than this, only the oddest and a typical one are shown in full.
_MOST_DETAILED = 8


@dataclass(frozen=True)
class ReportEntry:
    """One image of a run."""

    name: str
    #: Gives its job and region afresh, since thousands would not fit in memory. None if it failed.
    load: Callable[[], tuple[Job, Roi | None]] | None
    output: str = ""
    findings: Sequence[str] = ()
    notices: Sequence[str] = ()
    #: Reads which version made the output, since a run leaves one that is finished.
    version: Callable[[], str] = own_version
    error: str = ""


@dataclass(frozen=True)
class _Section:
    number: int
    entry: ReportEntry
    findings: Sequence[str]
    channels: list[ChannelDetails]
    config: str


def report_page(
    title: str, entries: Sequence[ReportEntry], notices: Sequence[str], measured: bool, threads: int
) -> str:
    """`notices` are those of the whole run, and `measured` says whether it measured the noise."""
    several = len(entries) > 1 or not entries[0].load
    rows = list(in_order(_row, entries, threads)) if several else [TableRow()]
    flag_odd_rows(rows)
    usable = [number for number, row in enumerate(rows) if row.kind or not several]
    typical = most_typical(rows, usable)
    odd = sorted((n for n in usable if rows[n].oddities and n not in typical), key=lambda n: -rows[n].distance)
    detailed = usable if len(usable) <= _MOST_DETAILED else [*typical, *odd][:_MOST_DETAILED]
    sections, paragraph = [], ""
    for number in detailed:
        entry = entries[number]
        assert entry.load
        job, roi = entry.load()
        settings = {key: value for key, value in job.config.plain().items() if key not in ("tiling", "execution")}
        config = dump(with_public_names(settings))
        sections.append(_Section(number, entry, entry.findings or job.findings, channel_details(job, roi), config))
        if number in typical:
            paragraph = methods_paragraph(job, entry.version(), measured, sum(bool(row.channels) for row in rows) or 1)
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(template).render(
        title=title,
        mark=REPORT.mark,
        version=VERSION,
        date=time.strftime("%Y-%m-%d"),
        table=list(zip(entries, rows, strict=True)) if several else [],
        detailed=detailed,
        sections=sections,
        notices=notices,
        paragraph=paragraph,
        chart_size=(chart.WIDTH, chart.HEIGHT),
    )


def _row(entry: ReportEntry) -> TableRow:
    if entry.load is None:
        return TableRow(oddities=[f"failed: {entry.error}"])
    try:
        with gathered_notices():
            return measure_row(*entry.load())
    except Error as error:
        return TableRow(oddities=[f"cannot be read again: {error}"])
