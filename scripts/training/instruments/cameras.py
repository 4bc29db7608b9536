"""A colour camera: a Bayer filter, demosaicking, and the processing that makes a picture of the result."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from training.instruments.detectors import white
from training.instruments.exposure import Exposure
from training.instruments.processing import jpeg
from training.scenes import Floats, log_uniform
from training.subjects import blurred

_LUMA = np.array([0.3, 0.59, 0.11], np.float32)


def _sites(rng: Generator, side: int) -> Floats:
    """(colour, Y, X): 1 where a pixel has that colour's filter."""
    y, x = (np.indices((side, side)) + rng.integers(2, size=(2, 1, 1))) % 2
    return np.array([y + x == colour for colour in range(3)], np.float32)


def _spread(values: Floats) -> Floats:
    return ndimage.correlate1d(
        ndimage.correlate1d(values, [0.5, 1, 0.5], 0, mode="mirror"), [0.5, 1, 0.5], 1, mode="mirror"
    )


def _demosaicked(raw: Floats, sites: Floats, correction: float) -> Floats:
    """Green by its neighbours and the other colours' curvature, then red and blue by their difference from it."""
    between = sum(
        ndimage.correlate1d(raw, np.array([-correction, 2, 2 * correction, 2, -correction]) / 8, axis, mode="mirror")
        for axis in (0, 1)
    )
    green = np.where(sites[1] > 0, raw, between)
    guide = green * (correction > 0)
    red, blue = (guide + _spread((raw - guide) * own) for own in sites[::2])
    return np.array([red, green, blue])


def photograph(rng: Generator, picture: Floats) -> Exposure:
    """`picture` is (3, Y, X), about as it is to be displayed. The result is in grey levels."""
    sites, correction = _sites(rng, picture.shape[1]), rng.choice([0, 0.5, 1], p=[0.15, 0.25, 0.6])
    if rng.random() < 0.75:
        picture = blurred(picture, log_uniform(rng, 0.4, 1.5))
    # Most things have far less colour than detail, and what they have changes slowly.
    grey = picture.mean(0)
    colour = blurred(picture / (grey + 0.02), log_uniform(rng, 0.5, 8)) ** rng.uniform(0.15, 1)
    picture = grey * colour if rng.random() < 0.6 else picture
    picture = (np.maximum(picture, 0) * log_uniform(rng, 0.25, 1.1)) ** rng.uniform(1, 1.5)
    processed = rng.random() < 0.8
    gamma = rng.uniform(1.8, 2.4) if processed else 1
    balance = np.array([rng.uniform(1, 2.4), 1, rng.uniform(1, 2.2)], np.float32)[:, None, None] ** processed
    raw = ((picture**gamma + 0.002) / balance * sites).sum(0)
    full, read = log_uniform(rng, 100, 20000) if processed else log_uniform(rng, 20, 2000), log_uniform(rng, 0.5, 5)
    variance = raw / full + (read / full) ** 2 if processed or rng.random() < 0.5 else np.float32(0.3 / full)
    noisy = raw + np.sqrt(variance) * white(rng, *raw.shape)
    saturation, shoulder, toe = rng.uniform(1, 1.7), rng.uniform(0.1, 2), log_uniform(rng, 0.003, 0.04)
    colour_blur, smoothing = log_uniform(rng, 0.5, 5) * (rng.random() < 0.8), rng.uniform(0.3, 0.8) * rng.integers(2)
    sharpening, reach = rng.uniform(0, 1.3) * (rng.random() < 0.7), rng.uniform(0.7, 1.5)

    def developed(raw: Floats) -> Floats:
        colours = _demosaicked(raw * (balance * sites).sum(0), sites, correction)
        if not processed:
            return 255 * colours
        luma = np.tensordot(_LUMA, colours, 1)
        colours = luma + saturation * (blurred(colours - luma, colour_blur) if colour_blur else colours - luma)
        colours = np.maximum(colours + toe, 0.3 * toe) ** (1 / gamma) - toe ** (1 / gamma)
        colours = np.tanh(shoulder * colours) / np.tanh(shoulder * 0.9)
        luma = np.tensordot(_LUMA, colours, 1)
        smooth = blurred(luma, smoothing) if smoothing else luma
        return 255 * (colours - luma + smooth + sharpening * (smooth - blurred(smooth, reach)))

    clean, noisy = developed(raw), developed(noisy)
    if processed and rng.random() < 0.4:
        # The camera's own noise reduction takes less from strong detail, and from the noise beside it.
        luma, level = np.tensordot(_LUMA, noisy, 1), (noisy - clean).std()
        busy = blurred(np.square(luma - blurred(luma, 1.5)), 1) / (level * rng.uniform(1, 3)) ** 2
        noise = noisy - clean
        noisy -= rng.uniform(0.3, 0.9) / (1 + busy) * (noise - blurred(noise, rng.uniform(0.8, 2)))
    stored = np.moveaxis(np.rint(noisy).clip(0, 255).astype(np.uint8), 0, 2)
    if rng.random() < 0.55:
        stored = jpeg(rng, stored, int(rng.uniform(80, 99.9)), subsampling=rng.choice(["420", "422", "444"]))
    return Exposure(clean, noisy, "bands").bent(clean.clip(0, 255), np.moveaxis(stored, 2, 0))
