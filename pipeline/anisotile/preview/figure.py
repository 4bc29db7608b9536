"""Draws a region before and after, what was removed, a side view of a stack, a profile, and a movie's trace."""

import io
import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from anisotile.preview.panels import Contrast, has_speckle, ratio, removed, rms
from anisotile.preview.target import FIGURE
from anisotile.preview.trace import Trace
from anisotile.preview.view import Picture, Viewport
from anisotile.resolve.job import Job

_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#000000")
_RING = "#ffb000"
#: Each unit of length is a thousand of the one before.
_UNITS = {"nanometer": "nm", "micrometer": "µm", "millimeter": "mm", "meter": "m", "kilometer": "km"}
#: The layout, in pixels of the figure.
_PANEL, _GAP, _TITLE, _PROFILE, _DPI = 420, 14, 30, 200, 100


@dataclass(frozen=True)
class Variant:
    """A job, and how to get its result for a view."""

    title: str
    job: Job
    result: Callable[[Viewport], Picture]


@dataclass(frozen=True)
class _Panel:
    title: str
    picture: Picture
    contrast: Contrast
    #: The row and column of each spot that was lost.
    rings: Sequence[tuple[int, int]] = ()


@dataclass(frozen=True)
class _FigureSection:
    """The panels of one view, in rows. None is a gap."""

    rows: list[list[_Panel | None]]
    #: The width and height of each.
    box: tuple[int, int]


def draw(view: Viewport, variants: Sequence[Variant], path: str) -> None:
    # Names are text, not TeX, and a script that the font lacks is no reason for a warning.
    with rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        data = io.BytesIO()
        _figure(view, variants).savefig(data, format="png", dpi=_DPI, metadata={"Software": FIGURE.mark})
    FIGURE.write(path, data.getvalue())


def _figure(view: Viewport, variants: Sequence[Variant]) -> Figure:
    before, results = view.shown(view.image), [variant.result(view) for variant in variants]
    contrast, line = Contrast.of_image(before), _profile_row(results[0])
    height, width = before.shape[:2]
    # A whole number of screen pixels for each of the image's, since resampling would itself smooth the noise.
    longest = max(height, width)
    zoom = max(round(_PANEL / longest), 1) if longest <= 2.5 * _PANEL else 2.5 * _PANEL / longest
    box = max(round(width * zoom), 1), max(round(height * zoom), 1)
    sections = [_FigureSection(_panels(view, variants, before, results, contrast), box)]
    if side := view.side_view(line):
        sections.append(_side_section(side, variants, contrast, box[0], zoom))
    across = max(box[0], 300) + _GAP
    down = sum(len(section.rows) * (section.box[1] + _TITLE) for section in sections)
    trace = Trace.within(view)
    size = len(sections[0].rows[0]) * across + _GAP, down + _TITLE + _PROFILE * (2 if trace else 1)
    figure = Figure(figsize=(size[0] / _DPI, size[1] / _DPI), dpi=_DPI)

    def place(left: float, top: float, wide: float, tall: float) -> Axes:
        return figure.add_axes((left / size[0], 1 - (top + tall) / size[1], wide / size[0], tall / size[1]))

    top = 2 * _TITLE
    for section in sections:
        for row in section.rows:
            for column, panel in enumerate(row):
                if panel:
                    axes = place(_GAP + column * across, top, *section.box)
                    axes.imshow(panel.contrast.colours(panel.picture), interpolation="nearest", aspect="auto")
                    axes.set_title(panel.title, loc="left", pad=4)
                    axes.set_axis_off()
                    for y, x in panel.rings:
                        axes.add_patch(Circle((x, y), max(9 / zoom, 4), fill=False, color=_RING, linewidth=0.9))
            top += section.box[1] + _TITLE
    _scale_bar(figure.axes[0], view)
    for start in (0, 0.96):
        figure.axes[0].axhline(line, start, start + 0.04, color=_COLOURS[4], linewidth=2)
    titled = [(variant.title, after) for variant, after in zip(variants, results, strict=True)]
    plot = size[0] - 70 - _GAP, _PROFILE - 58
    _profile(place(70, down + _TITLE + 16, *plot), view, before, titled, line)
    if trace:
        _trace(place(70, down + _TITLE + _PROFILE + 16, *plot), trace, variants)
        y, x = (own - start for own, start in zip(trace.view.roi[:2], view.roi, strict=False))
        sides = (length + 2 for length in trace.view.roi[:1:-1])
        figure.axes[0].add_patch(Rectangle((x - 1.5, y - 1.5), *sides, fill=False, color=_COLOURS[4], linewidth=1.5))
    figure.text(_GAP / size[0], 1 - 22 / size[1], _caption(view, before, contrast), fontsize=10)
    return figure


def _panels(
    view: Viewport, variants: Sequence[Variant], before: Picture, results: Sequence[Picture], contrast: Contrast
) -> list[list[_Panel | None]]:
    """One row for one variant, and otherwise a column for each. The variants share each contrast."""
    changes = [removed(before, after) for after in results]
    own = Contrast.round(0, changes)
    rows: list[list[_Panel | None]] = [
        [_result_panel(view, variant, after, contrast) for variant, after in zip(variants, results, strict=True)],
        [_Panel(f"removed: typically {rms(one):.3g} (grey is 0, white {own.high:g})", one, own) for one in changes],
    ]
    if any(has_speckle(variant.job, view.channels) for variant in variants):
        ratios = [ratio(one.job, view.channels, before, after) for one, after in zip(variants, results, strict=True)]
        own = Contrast.round(1, ratios, widest=1)
        means = [np.nansum(one) / max(np.isfinite(one).sum(), 1) for one in ratios]
        titles = [f"ratio (mean {mean:.3f}; grey is 1, white {own.high:g})" for mean in means]
        rows.append([_Panel(title, one, own) for title, one in zip(titles, ratios, strict=True)])
    first = _Panel("input", before, contrast)
    if len(variants) == 1:
        return [[first, *(row[0] for row in rows)]]
    return [[None if number else first, *row] for number, row in enumerate(rows)]


def _result_panel(view: Viewport, variant: Variant, after: Picture, contrast: Contrast) -> _Panel:
    losses = [variant.job.losses.get(channel) for channel in view.channels]
    flaws = dict.fromkeys(loss.flaw for loss in losses if loss and loss.flaw)
    rings = view.marks(variant.job) if view.vertical == view.image.info.spatial_axes[-2] else []
    return _Panel(": ".join([variant.title, *flaws]) + " (see rings)" * bool(rings), after, contrast, rings)


def _side_section(
    side: Viewport, variants: Sequence[Variant], contrast: Contrast, width: int, zoom: float
) -> _FigureSection:
    info, before = side.image.info, side.shown(side.image)
    rows = _panels(side, variants, before, [variant.result(side) for variant in variants], contrast)
    letter, planes = info.axes[side.vertical], side.region[side.vertical]
    title = f"X{letter} view of the marked row, {letter.lower()} = {planes.start} to {planes.stop - 1}"
    rows[0][0] = _Panel(title, before, contrast)
    # A volume is drawn to scale, as far as there is room. Other stacks have no scale.
    true = zoom * info.spacing[0] / info.spacing[-1] if letter == "Z" and info.spacing else 0
    each = max(min(round(true or max(zoom, 128 / len(before))), _PANEL // len(before)), 1)
    return _FigureSection(rows, (width, each * len(before)))


def _profile_row(picture: Picture) -> int:
    """The row with the most going on, away from the edges."""
    activity = np.nansum(np.abs(np.diff(picture.mean(axis=2), axis=1)), axis=1)
    margin = len(activity) // 6
    return margin + int(np.argmax(activity[margin : len(activity) - margin]))


def _profile(axes: Axes, view: Viewport, before: Picture, results: Sequence[tuple[str, Picture]], row: int) -> None:
    top, left, _, width = view.roi
    lines = [(title, picture[row].mean(axis=1)) for title, picture in (("input", before), *results)]
    _plot(axes, np.arange(left, left + width), lines, len(view.channels))
    axes.set_xlabel(f"x in pixels, along y = {top + row} (marked on the input)")


def _trace(axes: Axes, trace: Trace, variants: Sequence[Variant]) -> None:
    view = trace.view
    pictures = [("input", view.shown(view.image)), *((variant.title, variant.result(view)) for variant in variants)]
    _plot(axes, trace.times, [(title, trace.means(picture)) for title, picture in pictures], len(view.channels), ".")
    axes.set_xlabel(f"{trace.label} (the square on the input)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _plot(axes: Axes, x: Any, lines: Sequence[tuple[str, Any]], channels: int, marker: str = "") -> None:
    """The first line is the input's."""
    for (title, values), colour in zip(lines, ("0.7", *_COLOURS), strict=False):
        axes.plot(x, values, color=colour, linewidth=1.3 if colour in _COLOURS else 0.8, marker=marker, label=title)
    axes.set_ylabel("value" if channels == 1 else "mean of the channels")
    axes.margins(x=0.01 if marker else 0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="best" if marker else "upper right", ncols=len(lines), framealpha=0.8, edgecolor="none")


def _scale_bar(axes: Axes, view: Viewport) -> None:
    info, width = view.image.info, view.roi[3]
    pixel, unit = (info.spacing[-1], info.unit) if info.spacing and info.unit else (1.0, "px")
    power = 10 ** math.floor(math.log10(width * pixel / 4))
    length = max(step * power for step in (1, 2, 5) if step * power <= width * pixel / 4 * 1.001)
    share, outline = length / pixel / width, [withStroke(linewidth=2.5, foreground="black")]
    style: dict[str, Any] = {"color": "white", "transform": axes.transAxes}
    bar = [withStroke(linewidth=5, foreground="black")]
    axes.plot([0.04, 0.04 + share], [0.04] * 2, linewidth=3, solid_capstyle="butt", path_effects=bar, **style)
    axes.text(0.04, 0.065, _length(length, unit), path_effects=outline, **style)


def _length(length: float, unit: str) -> str:
    larger = list(_UNITS)[list(_UNITS).index(unit) + 1 :] if unit in _UNITS else []
    if larger and length >= 1000:
        return _length(length / 1000, larger[0])
    return f"{length:g} {_UNITS.get(unit, unit)}"


def _caption(view: Viewport, before: Picture, contrast: Contrast) -> str:
    scale = f"black {contrast.low:.4g}, white {contrast.high:.4g}" + (", nodata blue" if np.isnan(before).any() else "")
    parts = os.path.basename(view.image.info.name.rstrip("/"))[-60:], view.flags, scale
    return "     ".join(parts).encode(errors="replace").decode()
