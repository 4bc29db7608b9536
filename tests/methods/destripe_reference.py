"""`destripe` down the columns in plain NumPy, for a plane with no faulty lines and nothing clipped."""

import warnings

import numpy as np
from scipy import ndimage

from anisotile.kernels.stripes.bands import _LINES, _RIM, _STREAKS, _TINY


def across(values, radius):
    for count, step in {4: [(9, 1)], 13: [(9, 1), (3, 9)], 40: [(9, 1), (9, 9)]}[radius]:
        values = sum(ahead(values, step * (tap - count // 2)) for tap in range(count)) / count
    return values


def ahead(values, columns):
    return np.roll(values, -columns, -1)


def along(values, weights, taps):
    sums = (ndimage.correlate1d(one, taps, -2, mode="constant") for one in (values * weights, weights))
    return next(sums) / (next(sums) + _TINY)


def enlarged(values, factor=2):
    places = (np.arange(factor * len(values)) + 0.5) / factor - 0.5
    return np.array([np.interp(places, np.arange(len(values)), column) for column in values.T]).T


def details(means, rows, lag, radius):
    """By the number of rows that are averaged; the window's is under infinity. Also the blocks' weights."""
    rises = ahead(means, lag) - means
    known = ~np.isnan(rises[::2] + rises[1::2])
    mean, flip = (np.nan_to_num(rises[::2] + sign * rises[1::2]) / 2 for sign in (1, -1))
    spread = flip**2 + 4 / lag * across(mean, 4) ** 2
    weight, levels = known / (across(spread, 4) + 0.1 * across(spread, 13) + _TINY), {}
    while True:
        levels[rows := 2 * rows] = along(mean, weight, [1, 2, 1])
        if rows == 64:
            break
        total = weight[::2] + weight[1::2]
        share, gap = weight[1::2] / (total + _TINY), mean[1::2] - mean[::2]
        mean, weight = mean[::2] + share * gap, total / (1 + total * across(gap**2 * share * (1 - share), 4))
    whole = along(mean, weight, np.ones(2 * radius + 1))
    found = {n: level - (enlarged(levels[2 * n]) if n < 64 else whole) for n, level in levels.items()}
    return found | {4: flip, np.inf: whole}, weight


def bands(narrow, wide):
    """The à trous transform of the image whose differences these are."""
    for j in range(7):
        if j in (0, 3):
            rises, lag = (narrow, 1) if j == 0 else (wide, 8)
            for finer in (1, 2, 4)[:j]:
                rises = (ahead(rises, -finer) + 2 * rises + ahead(rises, finer)) / 4
        yield (ahead(rises, -lag) - rises) / 4
        rises, lag = rises + ahead(rises, lag), 2 * lag
        rises = (ahead(rises, -lag // 2) + 2 * rises + ahead(rises, lag // 2)) / 4


def wiener(narrow, wide, shorter, prior):
    stripes, own, powers = np.zeros_like(narrow), 0, []
    for j, band in enumerate(bands(narrow, wide)):
        power = across(band**2, 4 if j < 2 else 13)
        if j < len(shorter):
            scene, radius = prior.scene * 0.85**j * shorter[j], 40 if j < 5 else 13
            weight = 1 / (scene + prior.damping * power + _TINY)
            excess = across((power - prior.margin * prior.widening**j * scene) * weight, radius) / across(
                weight, radius
            )
            excess = np.maximum(excess, power - prior.lone * prior.margin * prior.widening**j * scene)
            own = excess.clip(prior.least * own, (prior.least + 2 * 0.8**j) * own if j else None)
            stripes += band * own / (np.maximum(own + scene, prior.outlying * power) + _TINY)
            power = np.minimum(power, 3 * scene)
        powers.append(power)
    return stripes, np.array(powers)


def without_walls(rises):
    return rises / (1 + (rises / (10 * across(np.sqrt(abs(rises)), 40) ** 2 + _TINY)) ** 8)


def reference(plane, length, multiplicative):
    """It differs from the kernel near the left and right border, where it lets the mirrored rims wrap round."""
    padded = np.pad(plane.astype(float), ((0, -len(plane) % 64), (0, 0)), constant_values=np.nan)
    with warnings.catch_warnings(action="ignore"):
        means = np.pad(np.nanmean(padded.reshape(-1, 4, plane.shape[1]), 1), ((0, 0), (_RIM, _RIM)), "symmetric")
    light = np.nan_to_num(means[::2] + means[1::2], nan=_TINY)
    means, radius = np.log(means) if multiplicative else means, max(length // 128, 3)
    (narrow, weight), (wide, _) = details(means, 4, 1, radius), details((means[::2] + means[1::2]) / 2, 8, 8, radius)
    parts, power = [], wiener(narrow[4], narrow[4], [], _STREAKS)[1].repeat(2, 1)
    for rows, count in {8: 2, 16: 3, 32: 4, 64: 5}.items():
        scene = (power[:, ::2] + power[:, 1::2]) / 2
        if rows == 8:
            scene = ((scene[:, ::2] + scene[:, 1::2]) / 2).repeat(2, 1)
        part, power = wiener(narrow[rows], wide.get(rows, narrow[8]), scene[: count * (4 * rows >= length)], _STREAKS)
        parts.append(part)
    known = np.sign(weight)
    blocks = ndimage.correlate1d(known, np.ones(2 * radius + 1), 0, mode="constant").clip(1)
    whole, prior = (narrow[np.inf], wide[np.inf]), _STREAKS._replace(scene=0.3)
    if length > 256:
        whole, prior = map(without_walls, whole), _LINES
    stripes = parts.pop() + wiener(*whole, along(scene, known, np.ones(2 * radius - 3)) / blocks, prior)[0]
    while parts:
        stripes = parts.pop() + enlarged(stripes)
    change, near = -stripes, 13 if length > 256 else 40
    if multiplicative:
        change = np.exp(-stripes - across(stripes, near) * (length > 256))
        change *= across(light, near) / across(light * np.exp(-stripes), near)
    change = enlarged(change[:, _RIM:-_RIM], 8)[: len(plane)]
    return plane * change if multiplicative else plane + change
