"""The table of a batch or plate: a few figures for each image, and which images are unlike the rest."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from anisotile.plan.regions import Roi
from anisotile.preview.choice import central_view
from anisotile.preview.report.details import tried
from anisotile.resolve.job import Job
from anisotile.resolve.noise import Channel

#: The side of the region that the figures come from, and of one in a volume.
_SIDE, _VOLUME_SIDE = 192, 96
#: Of an image with more channels, so many are looked at.
_MOST_CHANNELS = 8
#: A figure is odd if it is so many robust standard deviations from the median, and further than its own share of it.
_DEVIATIONS = 4.0
_FIGURES = {"brightness": 0.3, "noise": 0.25, "removed": 0.2}
_WORDS = {
    "brightness": ("darker", "brighter"),
    "noise": ("less noisy", "noisier"),
    "removed": ("less removed", "more removed"),
}


@dataclass
class TableRow:
    #: Such as "2 × 512 × 512 uint16".
    kind: str = ""
    model: str = ""
    channels: tuple[int, ...] = ()
    #: For each of `_FIGURES`, a value for each of `channels`, or NaN.
    figures: dict[str, list[float]] = field(default_factory=dict)
    #: How it is unlike the rest, and how far it is from their median in its worst figure.
    oddities: list[str] = field(default_factory=list)
    distance: float = 0.0

    def mean(self, figure: str) -> float | None:
        values = [value for value in self.figures.get(figure, ()) if np.isfinite(value)]
        return sum(values) / len(values) if values else None


def measure_row(job: Job, roi: Roi | None) -> TableRow:
    info = job.image.info
    row = TableRow(f"{' × '.join(map(str, info.shape))} {info.dtype}", "copied")
    if not info.diffused_channels:
        return row
    view = central_view(job.image, roi, _VOLUME_SIDE if len(info.spatial_axes) > 2 else _SIDE)
    before, job = view.shown(job.image), tried(job)[0]
    looked_at = range(0, len(view.channels), -(-len(view.channels) // _MOST_CHANNELS))
    row.channels, row.figures = tuple(view.channels[i] for i in looked_at), {figure: [] for figure in _FIGURES}
    models = []
    for index, channel in zip(looked_at, row.channels, strict=True):
        present = before[..., index][np.isfinite(before[..., index])]
        noise, loss = job.noise[channel], job.losses.get(channel)
        # The fields of a plate share one model, so each one's own noise is measured here.
        row.figures["noise"].append(Channel(before[None, ..., index].copy, 1).sigma() if present.size else np.nan)
        row.figures["brightness"].append(float(present.mean()) if present.size else np.nan)
        row.figures["removed"].append(loss.amount if loss else np.nan)
        models.append("none" if noise.is_absent else {"poisson": "shot"}.get(noise.model or "", noise.model or ""))
    for flaw in dict.fromkeys(loss.flaw for loss in job.losses.values() if loss.flaw):
        row.oddities.append(flaw + _in_channel(row, *(n for n, loss in job.losses.items() if loss.flaw == flaw)))
    row.model = ", ".join(dict.fromkeys(models))
    return row


def flag_odd_rows(rows: Sequence[TableRow]) -> None:
    """Add to each row's oddities. Images are compared with those that have the same channels."""
    rows = [row for row in rows if row.channels]
    for trait, words in (("kind", "another size or type"), ("model", "another kind of noise")):
        for usual, count in Counter(getattr(row, trait) for row in rows).most_common(1):
            for row in rows if count >= 0.75 * len(rows) else ():
                row.oddities += [words] * (getattr(row, trait) != usual)
    for channels in {row.channels for row in rows}:
        if len(alike := [row for row in rows if row.channels == channels]) > 2:
            for figure in _FIGURES:
                _flag_figure(alike, figure)


def most_typical(rows: Sequence[TableRow], numbers: Sequence[int]) -> list[int]:
    """The one of these rows that stands for the rest, if there are any."""
    alike = Counter(row.channels for row in rows)

    def oddness(number: int) -> tuple[float, ...]:
        row = rows[number]
        return not row.channels, -alike[row.channels], bool(row.oddities), row.distance

    return sorted(numbers, key=oddness)[:1]


def _flag_figure(rows: Sequence[TableRow], figure: str) -> None:
    for channel, values in zip(rows[0].channels, np.array([row.figures[figure] for row in rows]).T, strict=True):
        known = values[np.isfinite(values)]
        if known.size < 3:
            continue
        middle = np.median(known)
        limit = max(_DEVIATIONS * 1.4826 * np.median(np.abs(known - middle)), _FIGURES[figure] * abs(middle))
        for row, value in zip(rows, values, strict=True):
            if np.isnan(value):
                row.oddities += [f"no data in the middle{_in_channel(row, channel)}"] * (figure == "brightness")
                continue
            row.distance = max(row.distance, abs(value - middle) / limit if limit else float(value != middle))
            if abs(value - middle) > limit:
                row.oddities.append(_WORDS[figure][int(value > middle)] + _in_channel(row, channel))


def _in_channel(row: TableRow, *channels: int) -> str:
    return f" in channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels))}" if len(row.channels) > 1 else ""
