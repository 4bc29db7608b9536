"""Measures the principal components of the channels' detail, from the slow cosines of small patches."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from anisotile.kernels.trained.noise import filtered_variance
from anisotile.methods.base import Floats
from anisotile.methods.components import Components
from anisotile.methods.noise import StageNoise
from anisotile.resolve.estimate import significant
from anisotile.resolve.joint.component_noise import with_noise
from anisotile.resolve.sampling.patches import SIZE, Values, cosines

#: Up to this many channels keep all their components.
_FEW = 16
#: A rotation has at most this many weights, so that a config can hold it, unless it has just `_FEWEST_KEPT` rows.
_MOST_WEIGHTS, _FEWEST_KEPT = 24_000, 4
#: About how many values the patches hold, over all channels.
_MOST_VALUES = 4_000_000
#: A channel is left out if it would raise the share of the pixels that lack some channel past this.
_MOST_INCOMPLETE = 0.4
#: Rotating channels whose detail correlates less gains nothing, and lets one show in the other.
#: Shared noise makes any channels look related, so between two whose finest grain correlates the second applies.
_RELATED = 0.5, 0.8
#: In units of the noise's energy: an edge that needs no help, and what may be undeclared fill.
_STRONG, _WILD = 30.0, 1e4
_FREQUENCY = np.add.outer(np.arange(SIZE), np.arange(SIZE)).ravel()
_SLOW = (_FREQUENCY > 0) & (_FREQUENCY <= 4)


def measured_components(windows: Sequence[Floats], noises: Sequence[StageNoise], given: bool) -> Components:
    """From windows (channel, *spatial). No channel takes part if no two would gain. `given` is for `with_noise`."""
    every = np.zeros(len(noises))
    apart = Components(scales=every.tolist(), rotation=(), levels=(), correlation=())
    pixels, overlap = _patches(windows, noises)
    joined, pixels = _usable(pixels, noises)
    if len(joined) < 2:
        return apart
    scales = np.array([_scale(noises[index], own) for index, own in zip(joined, pixels, strict=True)])
    pixels -= np.median(pixels[:, :, 0], axis=1)[:, None, None]
    pixels /= scales[:, None, None]
    coefficients = (cosines(SIZE) @ pixels.reshape(-1, SIZE, SIZE) @ cosines(SIZE).T).reshape(pixels.shape)
    if len(joined) > _FEW:
        members, rotation = np.arange(len(joined)), _rounded(_leading(coefficients, overlap))
    else:
        covariance, _ = _covariance(coefficients[:, :, _SLOW], _STRONG)
        members, rotation = _by_groups(covariance, [noises[index] for index in joined], _share_noise(coefficients))
    if not len(members):
        return apart
    every[joined[members]] = scales[members]
    return with_noise(every, rotation, windows, noises, given)


def _patches(windows: Sequence[Floats], noises: Sequence[StageNoise]) -> tuple[Values, float]:
    """(channel, patch, pixel) as the channels are diffused, and how many patches cover each pixel."""
    images = [
        image for window in windows for image in window.reshape(len(window), -1, *window.shape[-2:]).swapaxes(0, 1)
    ]
    if not images or min(images[0].shape[1:]) < SIZE:
        return np.empty((len(noises), 0, SIZE * SIZE)), 1
    spacing = SIZE * math.sqrt(len(images) * images[0].size / min(_MOST_VALUES, 200_000 * len(noises)))
    stride = max(round(spacing), SIZE // 2)
    views = (sliding_window_view(image, (SIZE, SIZE), axis=(1, 2))[:, ::stride, ::stride] for image in images)
    pixels = np.concatenate([view.reshape(len(noises), -1, SIZE * SIZE) for view in views], axis=1, dtype=np.float64)
    for own, noise in zip(pixels, noises, strict=True):
        if noise.model == "speckle":
            np.log(np.where(own > 0, own, np.nan), out=own)
    return pixels, max(SIZE / stride, 1) ** 2


def _usable(pixels: Values, noises: Sequence[StageNoise]) -> tuple[NDArray[np.intp], Values]:
    """The channels that have noise and cover most of the scene, and their patches with nodata filled."""
    gaps = np.isnan(pixels)
    missing = gaps.mean(axis=2)
    live = (missing < 0.25) & (np.fmin.reduce(pixels, axis=2) < np.fmax.reduce(pixels, axis=2))
    live &= np.array([[not noise.absent] for noise in noises])
    joined = _covering(gaps[:, live.any(axis=0)], np.flatnonzero(live.any(axis=1)))
    chosen = (missing[joined] < 0.25).all(axis=0) & (2 * live[joined].sum(axis=0) > len(joined))
    whole = chosen & ~missing[joined].any(axis=0)
    chosen = whole if 4 * np.count_nonzero(whole) > np.count_nonzero(chosen) else chosen
    if np.count_nonzero(chosen) < 4:
        return joined[:0], pixels
    pixels, gaps = pixels[np.ix_(joined, chosen)], gaps[np.ix_(joined, chosen)]
    if gaps.any():
        np.copyto(pixels, np.nanmean(pixels, axis=2, keepdims=True), where=gaps)
    return joined, pixels


def _covering(gaps: NDArray[np.bool_], channels: NDArray[np.intp]) -> NDArray[np.intp]:
    """As many of the channels as leave most pixels complete, from the one with the least nodata."""
    if not len(channels):
        return channels
    order = channels[np.argsort(gaps[channels].mean(axis=(1, 2)), kind="stable")]
    incomplete = np.logical_or.accumulate(gaps[order][:, ~gaps[order[0]]]).mean(axis=1)
    return np.sort(order[incomplete <= _MOST_INCOMPLETE])


def _scale(noise: StageNoise, pixels: Values) -> float:
    """A channel's typical noise level."""
    if noise.model != "poisson":
        return significant(noise.profile.rms if noise.profile else noise.level or 1.0)
    means = pixels.mean(axis=1)
    brightness = means.clip(*np.percentile(means, (2, 98))).mean()
    return significant(math.sqrt(max(noise.gain * brightness + noise.offset, 0.03 * noise.gain**2)))


def _covariance(coefficients: Values, strong: float) -> tuple[Values, float]:
    """In which no patch counts for more than this many times the noise; and how many samples that leaves."""
    weights = 1 / (1 + np.square(coefficients).mean(axis=(0, 2)) / strong)
    rows = (coefficients * np.sqrt(weights)[:, None]).reshape(len(coefficients), -1)
    count = weights.sum() * coefficients.shape[2]
    return rows @ rows.T / count, count * weights.sum() / np.square(weights).sum()


def _principal(covariance: Values) -> tuple[Values, Values]:
    """The variances from the largest down, and the components as rows."""
    # Equal variances, as in a grey picture's two empty components, would leave the choice to rounding errors.
    variances, columns = np.linalg.eigh(covariance + np.diag(np.linspace(0, 1e-6, len(covariance))))
    return variances[::-1], columns.T[::-1]


def _leading(coefficients: Values, overlap: float) -> Values:
    """The components that stand above the rest by more than chance would: past the Marchenko-Pastur edge."""
    # What these components miss is blurred, so they must span the patches' means too.
    means = coefficients[:, :, :1] - np.median(coefficients[:, :, :1], axis=1, keepdims=True)
    covariance, samples = _covariance(np.concatenate([means, coefficients[:, :, _SLOW]], axis=2), _WILD)
    variances, rows = _principal(covariance)
    left = np.arange(len(variances), 0, -1)
    edge = 1.3 * (1 + np.sqrt(left * overlap / samples)) ** 2 * np.cumsum(variances[::-1])[::-1] / left
    count = max(int(np.argmax(variances <= edge)), 1)
    if len(rows) - count < _FEW // 2:
        count = len(rows)
    return rows[: min(count, max(_MOST_WEIGHTS // len(rows), _FEWEST_KEPT))]


def _by_groups(
    covariance: Values, noises: Sequence[StageNoise], shared: NDArray[np.bool_]
) -> tuple[NDArray[np.intp], Values]:
    """The channels that share their detail with another, and a rotation that mixes only those that do."""
    wave = tuple(cosines(SIZE)[1].tolist())
    floor = np.array([filtered_variance(noise.description, wave) for noise in noises])
    detail = np.sqrt(np.maximum(np.diag(covariance) - floor, 0.1 * floor))
    linked = (np.abs(covariance) > np.take(_RELATED, shared) * np.outer(detail, detail)) | np.eye(
        len(detail), dtype=bool
    )
    linked = np.linalg.matrix_power(linked, len(linked))
    members = np.flatnonzero(linked.sum(axis=1) > 1)
    rotation = np.zeros_like(covariance)
    for group in {tuple(np.flatnonzero(row)) for row in linked}:
        rotation[np.ix_(group, group)] = _principal(covariance[np.ix_(group, group)])[1]
    return members, _rounded(rotation[np.ix_(members, members)])


def _share_noise(coefficients: Values) -> NDArray[np.bool_]:
    """For each two channels: whether their finest grain correlates where the scene is calmest."""
    energy = np.square(coefficients[:, :, _SLOW]).mean(axis=(0, 2))
    calm = coefficients[:, np.argsort(energy, kind="stable")[: max(len(energy) // 4, 24)]]
    rows = calm[:, :, _FREQUENCY > 4].reshape(len(calm), -1)
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30)
    return np.asarray(np.einsum("ip,jp->ij", rows, rows) > 0.4)


def _rounded(rotation: Values) -> Values:
    """To four places, so that a machine's last bits do not reach the pixels, and with bright spots staying bright."""
    rotation = np.round(rotation, 4)
    signs = [math.copysign(1, round(math.fsum(row**3), 9) or row[np.flatnonzero(row)[0]]) for row in rotation]
    return rotation * np.reshape(signs, (-1, 1)) + 0.0
