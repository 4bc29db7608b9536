"""What the report shows of one image: its regions, noise and losses, channel by channel."""

import base64
import math
from dataclasses import dataclass, replace
from functools import partial

import imagecodecs
import numpy as np

from anisotile.formats.inputs.opening import FileImage
from anisotile.plan.regions import Roi
from anisotile.preview.choice import crowded_view, telling_views
from anisotile.preview.panels import Contrast, has_speckle, intensity, ratio, removed, smoothed
from anisotile.preview.report.chart import Chart, chart, trace_chart
from anisotile.preview.report.survival import Survival, survivals
from anisotile.preview.trace import Trace
from anisotile.preview.view import Picture, Viewport
from anisotile.resolve.job import Job
from anisotile.resolve.losses import Loss
from anisotile.resolve.noise import Channel, ChannelNoise, described, noise_in_words
from anisotile.resolve.sampling.patches import Values
from anisotile.resolve.sampling.sample import Sample, take_sample
from anisotile.resolve.trial import loss_in_words, sample_losses

#: The side of a region, and of one in a volume. With many channels, regions are fewer and smaller, down to the last.
_SIDE, _VOLUME_SIDE, _SMALLEST = 288, 144, 32
#: About how many pixels the regions of all channels have together.
_PIXELS = 2_000_000
#: How wide a panel is drawn.
_SHOWN = 288
#: The side of the region that shows lost spots.
_SPOTS_SIDE = 144
#: If less than this share of the noise was removed, the report says so.
_LEAST = 0.5


@dataclass(frozen=True)
class Panel:
    title: str
    scale: str
    #: A PNG, as a data URL.
    source: str
    #: Whether the region's lost spots are ringed on it.
    ringed: bool


@dataclass(frozen=True)
class RegionDetails:
    title: str
    flags: str
    #: On the page.
    size: tuple[int, int]
    panels: list[Panel]
    has_nodata: bool
    #: The x and y of each lost spot, on the page.
    rings: list[tuple[float, float]]


@dataclass(frozen=True)
class Verdict:
    loss: Loss
    words: str


@dataclass(frozen=True)
class ChannelDetails:
    name: str
    regions: list[RegionDetails]
    #: These are None for the channels together in colour.
    noise: str | None = None
    chart: Chart | None = None
    verdict: Verdict | None = None
    survival: Survival | None = None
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
    job, sample = tried(job)
    survived = survivals(job, sample)

    def regions(rows: slice) -> list[RegionDetails]:
        return [
            _region(job, title, replace(view, channels=channels[rows]), before[..., rows], after[..., rows])
            for title, (view, before, after) in pictures.items()
        ]

    found = [ChannelDetails("Colour", regions(slice(3)))] if info.spectral and len(channels) == 3 else []
    for index, channel in enumerate(channels):
        noise, windows = job.noise[channel], _intensities(job, sample, index)
        own = [*_lost_spots(job, roi, channel, min(side, _SPOTS_SIDE)), *regions(slice(index, index + 1))]
        trace = (
            _trace(job, replace(next(iter(views.values())), channels=(channel,))) if count > 1 or not index else None
        )
        judged = _verdict(job, channel), survived.get(channel)
        found.append(
            ChannelDetails(
                channel_name(job, channel), own, noise_in_words(noise), chart(noise, windows), *judged, trace
            )
        )
    return found


def tried(job: Job) -> tuple[Job, Sample]:
    """The job with its `losses`, and with the noise measured where its methods did not need to know it."""
    sample, noises = take_sample(job.image, thorough=True), {}
    for index, channel in enumerate(sample.channels):
        noise = job.noise[channel]
        if not noise.is_known and noise.model != "speckle":
            noise = ChannelNoise(None, correlation="auto", uneven="auto", profile="auto")
        noises[channel] = described(noise, Channel(partial(_intensities, job, sample, index), 1))
    job = replace(job, noise=noises)
    return replace(job, losses=sample_losses(job, sample)), sample


def _intensities(job: Job, sample: Sample, index: int) -> Values:
    return intensity(job, [sample.channels[index]], sample.of(index)[..., None])[..., 0]


def _verdict(job: Job, channel: int) -> Verdict | None:
    if not (loss := job.losses.get(channel)):
        return None
    if loss.flaw:
        return Verdict(loss, loss_in_words(job, channel, "this channel" if len(job.noise) > 1 else "this image"))
    return Verdict(
        loss,
        "What was removed looks like noise"
        + (", but most of the noise is still there." if loss.amount < _LEAST else "."),
    )


def _lost_spots(job: Job, roi: Roi | None, channel: int, side: int) -> list[RegionDetails]:
    """The region in which most were lost, if any were."""
    loss = job.losses.get(channel)
    if not (view := loss and crowded_view(job.image, roi, loss.places, side)):
        return []
    view = replace(view, channels=(channel,))
    return [_region(job, "where most spots were lost", view, view.shown(job.image), view.result(job))]


def _trace(job: Job, view: Viewport) -> tuple[str, Chart] | None:
    if not (trace := Trace.within(view)):
        return None
    before, after = trace.means(trace.view.shown(job.image)), trace.means(trace.view.result(job))
    drawn = trace_chart(trace.times.astype(float), before, after)
    return (trace.label, drawn) if drawn else None


def channel_name(job: Job, channel: int) -> str:
    meta = job.image.meta if isinstance(job.image, FileImage) else None
    name = meta.channels[channel].name if meta and meta.channels else None
    return f"Channel {channel}" + (f": {name}" if name else "")


def _region(job: Job, title: str, view: Viewport, before: Picture, after: Picture) -> RegionDetails:
    change, contrast = removed(before, after), Contrast.of_image(before)
    shown = [("before", before, contrast), ("after", after, contrast), ("removed", change, Contrast.round(0, [change]))]
    if marks := view.marks(job):
        soft = smoothed(before)
        shown.append(("before, blurred", soft, Contrast.of_image(soft)))
    if has_speckle(job, view.channels):
        ratios = ratio(job, view.channels, before, after)
        shown.append(("ratio", ratios, Contrast.round(1, [ratios], widest=1)))
    if job.image.info.channels > 1 and len(view.channels) == 1:
        view = replace(view, plane=view.plane | {"c": view.channels[0]})
    height, width = before.shape[:2]
    zoom = max(round(_SHOWN / max(height, width)), 1)
    panels = [
        Panel(name, f"black {of.low:.4g}, white {of.high:.4g}", _data_url(of.colours(picture)), name != "before")
        for name, picture, of in shown
    ]
    rings = [((x + 0.5) * zoom, (y + 0.5) * zoom) for y, x in marks]
    return RegionDetails(title, view.flags, (width * zoom, height * zoom), panels, bool(np.isnan(change).any()), rings)


def _data_url(colours: np.ndarray) -> str:
    grey = (colours == colours[..., :1]).all()
    # The encoder's own guess of the size is too small for a very narrow picture.
    png = imagecodecs.png_encode((colours[..., 0] if grey else colours).copy(), out=2 * colours.size + 4096)
    return "data:image/png;base64," + base64.b64encode(png).decode()
