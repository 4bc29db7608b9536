"""The noise that was measured at each brightness, and its model, as coordinates for a small SVG chart."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from anisotile.methods.noise import StageNoise
from anisotile.methods.profile import NoiseProfile
from anisotile.preview.report.residual import deviation
from anisotile.resolve.estimator import estimate
from anisotile.resolve.noise import ChannelNoise
from anisotile.resolve.sampling.patches import Values

#: The plotting area, in the chart's own units.
WIDTH, HEIGHT = 300, 170


@dataclass(frozen=True)
class Chart:
    points: list[tuple[float, float]]
    line: list[tuple[float, float]]
    #: A position and its label.
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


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
    left, right, top = along[0], along[-1], 1.15 * max(measured.max(), model.max())

    def place(x: Values, y: Values) -> list[tuple[float, float]]:
        across, down = (x - left) / (right - left) * WIDTH, (1 - y / top) * HEIGHT
        return list(zip(across.round(1).tolist(), down.round(1).tolist(), strict=True))

    xs, ys = _ticks(left, right), _ticks(0, top)
    return Chart(
        place(brightness, measured),
        place(along, model),
        [(x, f"{tick:g}") for tick, (x, _) in zip(xs, place(xs, xs * 0), strict=True)],
        [(y, f"{tick:g}") for tick, (_, y) in zip(ys, place(ys * 0, ys), strict=True)],
    )


def _ticks(low: float, high: float) -> Values:
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    return ticks[(ticks >= low) & (ticks <= high)]
