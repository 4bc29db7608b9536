"""What the report shows of one image: its regions, noise and residual, channel by channel."""

import base64
import math
from dataclasses import dataclass, replace

import imagecodecs
import numpy as np

from anisotile.formats.inputs.opening import FileImage
from anisotile.plan.regions import Roi
from anisotile.preview.choice import telling_views
from anisotile.preview.panels import Contrast, has_speckle, intensity, ratio, removed
from anisotile.preview.report.chart import Chart, chart, trace_chart
from anisotile.preview.report.residual import Residual, residual
from anisotile.preview.trace import Trace
from anisotile.preview.view import Picture, Viewport
from anisotile.resolve.job import Job
from anisotile.resolve.noise import Channel, ChannelNoise, described, noise_in_words
from anisotile.resolve.sampling.patches import Values
from anisotile.resolve.sampling.sample import take_sample

#: The side of a region, and of one in a volume. With many channels, regions are fewer and smaller, down to the last.
_SIDE, _VOLUME_SIDE, _SMALLEST = 288, 144, 32
#: About how many pixels the regions of all channels have together.
_PIXELS = 2_000_000
#: How wide a panel is drawn.
_SHOWN = 288


@dataclass(frozen=True)
class Panel:
    title: str
    scale: str
    #: A PNG, as a data URL.
    source: str


@dataclass(frozen=True)
class RegionDetails:
    title: str
    flags: str
    #: On the page.
    size: tuple[int, int]
    panels: list[Panel]
    has_nodata: bool


@dataclass(frozen=True)
class ChannelDetails:
    name: str
    regions: list[RegionDetails]
    #: These are None for the channels together in colour.
    noise: str | None = None
    chart: Chart | None = None
    residual: Residual | None = None
    #: Of a movie: where its trace was taken, and the chart.
    trace: tuple[str, Chart] | None = None


def channel_details(job: Job, roi: Roi | None) -> list[ChannelDetails]:
    info, channels = job.image.info, job.image.info.diffused_channels
    if not channels:
        return []
    count = 3 if len(channels) <= 8 else 1
    side = _VOLUME_SIDE if info.length("Z") > 1 else _SIDE
    side = max(min(side, math.isqrt(_PIXELS // (count * len(channels)))), _SMALLEST)
    views = telling_views(job.image, roi, side, count)
    pictures = {title: (view, view.shown(job.image), view.result(job)) for title, view in views.items()}

    def regions(rows: slice) -> list[RegionDetails]:
        return [
            _region(job, title, replace(view, channels=channels[rows]), before[..., rows], after[..., rows])
            for title, (view, before, after) in pictures.items()
        ]

    found = [ChannelDetails("Colour", regions(slice(3)))] if info.spectral and len(channels) == 3 else []
    sample = take_sample(job.image, thorough=True)
    for index, channel in enumerate(channels):
        windows = intensity(job, [channel], sample.of(index)[..., None])[..., 0]
        noise = full_noise(job, channel, windows)
        pairs = [
            intensities(job, channel, before[..., index], after[..., index]) for _, before, after in pictures.values()
        ]
        own = regions(slice(index, index + 1))
        trace = (
            _trace(job, replace(next(iter(views.values())), channels=(channel,))) if count > 1 or not index else None
        )
        measured = noise_in_words(noise), chart(noise, windows), residual(noise, pairs)
        found.append(ChannelDetails(channel_name(job, channel), own, *measured, trace))
    return found


def _trace(job: Job, view: Viewport) -> tuple[str, Chart] | None:
    if not (trace := Trace.within(view)):
        return None
    before, after = trace.means(trace.view.shown(job.image)), trace.means(trace.view.result(job))
    drawn = trace_chart(trace.times.astype(float), before, after)
    return (trace.label, drawn) if drawn else None


def full_noise(job: Job, channel: int, windows: Values) -> ChannelNoise:
    """The noise that the job was told. What its methods did not need to know is measured on these intensities."""
    noise = job.noise[channel]
    if (noise.sigma, noise.gain, noise.looks) == (None, None, None) and noise.model != "speckle":
        noise = ChannelNoise(None, correlation="auto", uneven="auto", profile="auto")
    return described(noise, Channel(lambda: windows, 1))


def intensities(job: Job, channel: int, before: Picture, after: Picture) -> tuple[Picture, Picture]:
    """Of one channel's (Y, X)."""
    return intensity(job, [channel], before[..., None])[..., 0], intensity(job, [channel], after[..., None])[..., 0]


def channel_name(job: Job, channel: int) -> str:
    meta = job.image.meta if isinstance(job.image, FileImage) else None
    name = meta.channels[channel].name if meta and meta.channels else None
    return f"Channel {channel}" + (f": {name}" if name else "")


def _region(job: Job, title: str, view: Viewport, before: Picture, after: Picture) -> RegionDetails:
    change, contrast = removed(before, after), Contrast.of_image(before)
    shown = [("before", before, contrast), ("after", after, contrast), ("removed", change, Contrast.round(0, [change]))]
    if has_speckle(job, view.channels):
        ratios = ratio(job, view.channels, before, after)
        shown.append(("ratio", ratios, Contrast.round(1, [ratios], widest=1)))
    if job.image.info.channels > 1 and len(view.channels) == 1:
        view = replace(view, plane=view.plane | {"c": view.channels[0]})
    height, width = before.shape[:2]
    zoom = max(round(_SHOWN / max(height, width)), 1)
    panels = [
        Panel(name, f"{of.low:.4g} to {of.high:.4g}", _data_url(of.colours(picture))) for name, picture, of in shown
    ]
    return RegionDetails(title, view.flags, (width * zoom, height * zoom), panels, bool(np.isnan(change).any()))


def _data_url(colours: np.ndarray) -> str:
    grey = (colours == colours[..., :1]).all()
    png = imagecodecs.png_encode((colours[..., 0] if grey else colours).copy())
    return "data:image/png;base64," + base64.b64encode(png).decode()
