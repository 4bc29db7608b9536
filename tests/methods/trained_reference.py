"""Trained diffusion in plain NumPy and float64, as docs/explanations/trained.md states it."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage, special

from anisotile.kernels.trained.weights import load_levels
from anisotile.methods.profile import QUANTILES


def _shifted(planes, offset):
    """The value at each pixel's neighbour, and 0 beyond the border. The last three axes are Z, Y and X."""
    padded = np.pad(planes, [(0, 0)] * (planes.ndim - 3) + [(2, 2)] * 3)
    return padded[(..., *(slice(2 + d, 2 + d + n) for d, n in zip(offset.tolist(), planes.shape[-3:], strict=True)))]


def _windows(plane, level):
    return np.array([_shifted(plane, offset) for offset in level.window])


def _mixed(matrix, planes):
    return np.tensordot(matrix, planes, 1)


def _autocorrelation(rho, lags):
    return 0.3 * rho ** np.abs(lags) + 0.7 * rho ** (lags * lags)


def _in_plane(noise, dy, dx):
    """The autocorrelation at these lags. A profile's is the transform of its spectrum, which is even in each band."""
    if not noise.profile:
        return _autocorrelation(noise.correlation[0], dy) * _autocorrelation(noise.correlation[1], dx)
    edges = np.array([0, 0.5, 1.5, 3.5, 6.5, 9.5, 12.5, 16]) / 32
    along_y, along_x = (np.diff(edges * np.sinc(2 * edges * np.asarray(lag)[..., None])) for lag in (dy, dx))
    spectrum = np.array(noise.profile.spectrum or np.ones((7, 7)))
    return np.einsum("...a,ab,...b", along_y, spectrum, along_x) / (np.diff(edges) @ spectrum @ np.diff(edges))


def _between_planes(noise, dz):
    fixed, rho = (noise.profile.fixed, noise.profile.along_z) if noise.profile else (0, 0)
    return fixed + (1 - fixed) * _autocorrelation(rho, dz)


def _covariance(level, noise, size):
    """Between the means of blocks of this size, relative to white noise."""
    z, y, x = np.moveaxis((level.window[:, None] - level.window).astype(int), 2, 0)
    within = np.subtract.outer(np.arange(size), np.arange(size)).ravel()
    pairs = _in_plane(noise, size * y[..., None, None] + within[:, None], size * x[..., None, None] + within)
    return _between_planes(noise, z) * pairs.sum((-2, -1)) / size**2


def _typical(profile):
    return 1 / np.average(1 / np.array(profile.sigmas), weights=np.diff(QUANTILES))


def _skew_and_gain(noise):
    if noise.profile:
        return min(noise.profile.skew, 0), max(noise.profile.skew, 0) * _typical(noise.profile)
    skew = -(noise.looks**-0.5) if noise.model == "speckle" else 0
    return skew, noise.gain if noise.model == "poisson" and not noise.uneven else 0


def _tuned(level, noise):
    at, doubt = partial(_in_plane, noise), noise.profile.doubt if noise.profile else 0
    lines = np.clip(3 * (np.array([at(0, 8), at(8, 0)]) - at(8, 8)), 0, 1)
    traits = [at(1, 0), at(0, 1), at(2, 0) + at(0, 2), _between_planes(noise, 1), *lines]
    traits += [2 * doubt / (doubt + 0.3), noise.uneven, -_skew_and_gain(noise)[0]]
    if noise.profile and noise.profile.detail:
        coarse, middle, fine = noise.profile.detail
        traits += [0.5, *np.tanh(np.log([coarse / 5, middle, 5 * fine, 5 * middle / coarse, 5 * fine / middle]) / 2)]
    traits += [0] * (15 - len(traits))
    moved = {
        name: getattr(level, name) + np.tensordot(traits, by.astype(float), 1) for name, by in level.by_trait.items()
    }
    if moved:
        moved["gradient"] /= np.linalg.norm(moved["gradient"], axis=-1, keepdims=True)
    return replace(level, **moved)


def _steps(level, size, weights, f, sigma, u, state, noise):
    valid, w = weights > 0, _windows(weights, level)
    share, knee = w / np.maximum(w.sum(0), 1e-9), 3 * sigma + 1e-300
    skew, gain = _skew_and_gain(noise)
    known = [skew + 2 * gain / (gain + size * sigma + 1e-300), 1 - w.mean(0), np.ones_like(f)]
    covariance, pools = _covariance(level, noise, size), np.split(level.taps, level.pool_ends[:-1])
    for step, reaction in enumerate(level.reaction):
        filters = level.gradient[step].astype(float)
        spectrum = np.sqrt(np.diag(filters @ covariance @ filters.T))
        windows = _windows(u, level)
        windows = w * (windows - (share * windows).sum(0))
        responses = valid * _mixed(filters[:, :-1] / spectrum[:, None], windows[:-1] - windows[-1])
        saturated = responses / (np.abs(responses) + knee)
        pooled = [sum(_shifted(plane, tap) for tap in taps) for plane, taps in zip(state, pools, strict=True)]
        bias = level.told[step] @ [*(2 * (spectrum - 1) / (spectrum + 1)), noise.uneven]
        hidden = _mixed(level.mixing[step], [*np.abs(saturated), *pooled, *known]) + bias[:, None, None, None]
        state = valid * np.maximum(hidden, 0)
        conductances = _mixed(level.gating[step], [*state, known[-1]]).clip(0, 1)
        exchange = _mixed(level.divergence[step, :, :-1].T * spectrum, conductances * saturated * knee)
        exchange = np.array([*exchange, -exchange.sum(0)])
        exchange -= (share * exchange).sum(0)
        u = (
            u
            - sum(_shifted(one, -offset) for one, offset in zip(exchange, level.window, strict=True))
            + reaction * (f - u)
        )
    return u, state


def _pooled(plane):
    return plane.reshape(len(plane), plane.shape[1] // 2, 2, -1, 2).sum((2, 4))


def _doubled(planes):
    return planes.repeat(2, -2).repeat(2, -1)


def _smoothed(plane):
    """After `_doubled`, this is bilinear interpolation. It is its own transpose."""
    return ndimage.correlate(plane, np.outer([1, 2, 1], [1, 2, 1])[None] / 16, mode="constant")


def _change(levels, size, weights, f, sigma, noise):
    level, u = _tuned(levels[0], noise), f
    state = np.zeros((len(level.pool_ends), *f.shape))
    if len(levels) > 1:
        total = _pooled(weights)
        coarse_f, coarse_sigma = (_pooled(weights * plane) / np.maximum(total, 1e-9) for plane in (f, sigma / 2))
        change, below = _change(levels[1:], 2 * size, total / 4, coarse_f, coarse_sigma, noise)
        change *= total / np.maximum(_pooled(_smoothed(weights)), 1e-9)
        u, state = f + level.carry * _smoothed(_doubled(change)), (weights > 0) * _doubled(below[: len(state)])
    u, state = _steps(level, size, weights, f, sigma, u, state, noise)
    return u - f, state


def _blurred(plane, sigma, valid=None):
    def blur(one):
        return ndimage.gaussian_filter(one, (0, sigma, sigma), mode="reflect", radius=int(np.ceil(2.5 * sigma)))

    return blur(plane) if valid is None else blur(np.where(valid, plane, 0)) / np.maximum(blur(1.0 * valid), 1e-300)


def _highest(f, footprint):
    """Under a footprint in the plane, without NaN and what is beyond the border."""
    found = ndimage.maximum_filter(np.where(np.isnan(f), -np.inf, f), None, footprint[None], None, "constant", -np.inf)
    return np.where(np.isinf(found), np.nan, found)


def _closed(f, footprint):
    return -_highest(-_highest(f, footprint), footprint)


def _logarithm(f):
    closed = _closed(f, np.ones((3, 3)))
    return np.log(np.maximum(f, np.where(closed > 0, closed / 100, np.nan)))


def _from_logarithm(result, original, noise, ndim):
    looks = noise.looks
    result = result - 0.018 / max(looks, 1) ** 5 * bool(noise.profile)
    if looks < 3 and ndim == 2:
        lines = np.ones((1, 5)), np.ones((5, 1)), np.eye(5), np.eye(5)[::-1]
        result = np.min([_closed(result, line) for line in lines], axis=0)
    ground = -_closed(-_closed(original, np.ones((5, 5))), np.ones((7, 7)))
    target = np.interp(original / np.where(ground > 0, ground, np.inf), (7, 16), (0, 1))
    return target * original + (1 - target) * np.exp(result - special.digamma(looks)) * looks


def _by_brightness(f, profile):
    brightness, values, variances = _blurred(f, 1.5, ~np.isnan(f)), profile.values, np.square(profile.sigmas)
    slope = max((variances[-1] - variances[5]) / (values[-1] - values[5]), 0)
    return np.sqrt(np.interp(brightness, values, variances) + slope * np.maximum(brightness - values[-1], 0))


def _level(f, noise):
    usual = {"gaussian": noise.sigma, "poisson": noise.gain, "speckle": special.polygamma(1, noise.looks) ** 0.5}
    usual = _by_brightness(f, noise.profile) if noise.profile else np.full_like(f, usual[noise.model])
    if noise.uneven:
        second = np.outer([1, -2, 1], [1, -2, 1])[None]
        squares = ndimage.correlate(f, second, mode="constant", cval=np.nan) ** 2 / usual**2
        answer = [1, -4, 6, -4, 1] @ _in_plane(noise, *np.mgrid[-2:3, -2:3]) @ [1, -4, 6, -4, 1]
        known = ~np.isnan(squares)
        return usual * np.where(_blurred(1.0 * known, 4) > 0, np.sqrt(_blurred(squares, 4, known) / answer), 1)
    if noise.model == "poisson":
        variance = noise.gain * _blurred(f, 1.5, ~np.isnan(f)) + noise.offset
        return np.sqrt(np.maximum(variance, 0) + 0.03 * noise.gain**2)
    return usual


def trained_reference(image, noise, strength=1.0, weights=None, name="general-2"):
    """For one channel, in 2-D or 3-D."""
    original = image.astype(float).reshape((1, *image.shape)[-3:])
    weights = np.ones_like(original) if weights is None else weights.reshape(original.shape)
    f = _logarithm(original) if noise.model == "speckle" else original
    valid = ~np.isnan(f) & (weights > 0)
    padding = [(0, 0), (0, -f.shape[1] % 4), (0, -f.shape[2] % 4)]
    planes = [np.pad(np.where(valid, one, 0), padding) for one in (1.0, f, _level(f, noise) * max(strength, 1) ** 0.5)]
    result = f + _change(load_levels(name, image.ndim), 1, *planes, noise)[0][:, : f.shape[1], : f.shape[2]]
    if noise.model == "speckle":
        result = _from_logarithm(np.where(valid, result, np.nan), original, noise, image.ndim)
    return np.where(valid, original + min(strength, 1) * weights * (result - original), original).reshape(image.shape)
