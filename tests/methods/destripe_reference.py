"""`destripe` down the columns in plain NumPy, for a plane with no faulty lines, and with stripes in every row."""

import warnings

import numpy as np
from scipy import ndimage

from anisotile.kernels.stripes.bands import _LENGTHS, prior_of


def across(values, taps, step):
    rim = len(taps) // 2 * step
    padded = np.pad(values, ((0, 0), (rim, rim)), "symmetric")
    parts = (padded[:, i * step : i * step + values.shape[1]] for i in range(len(taps)))
    return np.average([np.where(np.isnan(part + values), values, part) for part in parts], 0, taps)


def regional(values):
    return across(across(values, [1] * 5, 3), [1] * 5, 15)


def along(values, weights, rows, taps):
    """The weighted mean of each so many rows and of their neighbours."""
    sums = (np.nansum(one.reshape(-1, rows // 8, one.shape[1]), 1) for one in (values * weights, weights))
    above, below = (ndimage.correlate1d(one, taps, 0, mode="constant") for one in sums)
    return above / below


def enlarging(count, factor):
    """The matrix that interpolates between so many rows."""
    places = (np.arange(factor * count) + 0.5) / factor - 0.5
    return np.array([np.interp(places, np.arange(count), column) for column in np.eye(count)]).T


def enlarged(values, height):
    return enlarging(len(values), height // len(values)) @ np.nan_to_num(values)


def activity_of(band, finer, prior):
    blocks = np.pad(band.reshape(-1, 8, band.shape[1]), ((0, 0), (1, 1), (0, 0)), "reflect")
    steps = np.diff(blocks, axis=1) ** 2
    down = 2 * np.nanmean([steps[:, 1:], steps[:, :-1]], 0).reshape(band.shape)
    return down + prior.own * (band + prior.brightness * abs(band)) ** 2 + prior.finer * finer


def wiener(detail, power, scene, finer, prior):
    """The stripes in a detail, and their power."""
    weight = np.nan_to_num(1 / (scene + prior.damping * power))
    own = regional(np.nan_to_num((power - prior.margin * scene) * weight)) / regional(weight)
    own = np.maximum(own, power - prior.lone * scene)
    own = own.clip(0) if finer is None else own.clip(prior.least * finer, prior.most * finer)
    return detail * own / np.maximum(own + scene, prior.outlying * power), own


def stripes_of(cells, length):
    stripes, activity, powers = 0, 0, {}
    window = np.ones(2 * max(length // 128, 3) + 1)
    for j in range(6):
        lag, prior = 2**j, prior_of(j, length)

        def local(values, lag=lag):
            return across(values, [1] * 5, np.clip(lag // 2, 1, 8))

        band = cells - across(cells, [1, 2, 1], lag)
        cells, activity = cells - band, local(activity_of(band, activity, prior))
        weights = activity ** (-2 if length > 256 else -1)
        spans = {rows: (rows, [1, 4, 1]) for rows in (16, 32, 64) if length <= 256 and rows >= 2 * lag}
        spans[128] = 64, window
        means, shorter = {rows: along(band, weights, *span) for rows, span in spans.items()}, 0
        if length > 256:
            blocks = along(band, weights, 64, [1]).repeat(8, 0)
            shorter = local((along(blocks**2, weights, 64, window) - means[128] ** 2).clip(0))
        for rows, mean in means.items():
            detail = mean if rows == 128 else mean - enlarged(means[2 * rows], len(mean))
            power = seen = local(detail**2)
            if rows == 128 or (4 * rows >= length and 4 * lag <= rows):
                active, of_shorter, gain = _LENGTHS.get(rows, (1, 1, 1))
                scene = active * prior.active * along(activity, weights, *spans[rows])
                scene += of_shorter * prior.shorter * np.nan_to_num(shorter)
                part, powers[rows] = wiener(detail, power, scene, powers.get(rows), prior)
                stripes, seen = stripes + gain * enlarged(part, len(cells)), np.minimum(power, 2.5 * scene)
            shorter = (seen[::2] + seen[1::2]) / 2 if rows < 64 else seen
    return stripes


def reference(plane, length, multiplicative):
    padded = np.pad(plane.astype(float), ((0, -len(plane) % 64), (0, 0)), constant_values=np.nan)
    with warnings.catch_warnings(action="ignore"):
        cells = np.nanmean(padded.reshape(-1, 8, plane.shape[1]), 1)
        stripes = stripes_of(np.log(cells) if multiplicative else cells, length)
        change = np.expm1(-stripes) if multiplicative else -stripes
        light = enlarging(len(cells), 8).T @ np.nan_to_num(padded if multiplicative else padded * 0 + 1)

        def spread(values):
            return regional(across(values, [1, 1, 1], 1))

        change -= spread(np.nan_to_num(spread(change * light) / spread(light)))
    return plane + enlarged(change, len(padded))[: len(plane)] * (plane if multiplicative else 1)
