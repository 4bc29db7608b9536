"""Coordinates for small SVG charts: the noise at each brightness with its model, and a movie's trace."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from anisotile.methods.noise import StageNoise
from anisotile.methods.profile import NoiseProfile
from anisotile.resolve.estimator import estimate
from anisotile.resolve.noise import ChannelNoise
from anisotile.resolve.sampling.patches import Values

#: The plotting area, in the chart's own units.
WIDTH, HEIGHT = 300, 170

Curve = tuple[Values, Values]
Limits = tuple[float, float]


@dataclass(frozen=True)
class Chart:
    points: list[tuple[float, float]]
    line: list[tuple[float, float]]
    #: A position and its label.
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def deviation(noise: ChannelNoise, brightness: Values) -> Values:
    """The noise's standard deviation by its model."""
    if noise.model == "speckle":
        return np.abs(brightness) / math.sqrt(noise.looks or math.inf)
    return noise.level_at(brightness)


def measured_curve(noise: ChannelNoise, windows: Values) -> tuple[Values, Values]:
    """Bins of brightness and the standard deviation in each, from the profile or else a sample's intensities."""
    found = None if isinstance(noise.profile, NoiseProfile) else estimate(windows, noise.model == "speckle")
    profile = found.profile if found else noise.profile
    if not isinstance(profile, NoiseProfile):
        return np.empty(0), np.empty(0)
    values, sigmas = np.array(profile.values), np.array(profile.sigmas)
    if not profile.looks:
        return values, sigmas
    means = np.exp(values - StageNoise("speckle", looks=profile.looks).log_bias)
    return means, means * sigmas / profile.typical / math.sqrt(profile.looks)


def chart(noise: ChannelNoise, windows: Values) -> Chart | None:
    """None if the sample shows no noise."""
    brightness, measured = measured_curve(noise, windows) if windows.size else (windows, windows)
    if not brightness.size or not np.isfinite([brightness, measured]).all():
        return None
    margin = 0.05 * np.ptp(brightness) or measured.max()
    along = np.linspace(brightness.min() - margin, brightness.max() + margin, 40)
    along = np.maximum(along, min(brightness.min(), 0))
    model = deviation(noise, along)
    top = 1.15 * max(measured.max(), model.max())
    return _placed((brightness, measured), (along, model), (along[0], along[-1]), (0, top))


def trace_chart(times: Values, before: Values, after: Values) -> Chart | None:
    """With the input as points, and the result as the line. None if no frame has data."""
    known = np.isfinite(before) & np.isfinite(after)
    if not known.any():
        return None
    low, high = min(before[known].min(), after[known].min()), max(before[known].max(), after[known].max())
    margin = 0.1 * (high - low) or max(abs(high), 1)
    points, line = ((times[known], values[known]) for values in (before, after))
    return _placed(points, line, (times[0] - 0.5, times[-1] + 0.5), (low - margin, high + margin), whole=True)


def _placed(points: Curve, line: Curve, across: Limits, up: Limits, whole: bool = False) -> Chart:
    """`whole` puts the horizontal ticks on whole numbers."""

    def place(x: Values, y: Values) -> list[tuple[float, float]]:
        right, down = (x - across[0]) / (across[1] - across[0]) * WIDTH, (up[1] - y) / (up[1] - up[0]) * HEIGHT
        return list(zip(right.round(1).tolist(), down.round(1).tolist(), strict=True))

    xs, ys = _ticks(*across, whole), _ticks(*up)
    return Chart(
        place(*points),
        place(*line),
        [(x, f"{tick:g}") for tick, (x, _) in zip(xs, place(xs, xs * 0), strict=True)],
        [(y, f"{tick:g}") for tick, (_, y) in zip(ys, place(ys * 0, ys), strict=True)],
    )


def _ticks(low: float, high: float, whole: bool = False) -> Values:
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10], integer=whole).tick_values(low, high))
    return ticks[(ticks >= low) & (ticks <= high)]
