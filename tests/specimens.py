"""Synthetic images, and how to score a result."""

import numpy as np


def scene(size=256):
    """A ramp, discs and stripes, from about 20 to 230."""
    y, x = np.mgrid[:size, :size] / size
    image = 20 + 90 * x
    for cy, cx, radius, height in ((0.3, 0.3, 0.17, 110), (0.7, 0.65, 0.22, 70), (0.25, 0.75, 0.08, 130)):
        image += height * (np.hypot(y - cy, x - cx) < radius)
    image += 25 * (1 + np.sin(60 * (x + y))) * ((y > 0.6) & (x < 0.35))
    return image.astype(np.float32)


def with_noise(image, sigma, seed=0):
    return (image + np.random.default_rng(seed).normal(0, sigma, image.shape)).astype(np.float32)


def with_shot_noise(photons, gain=1.0, black=0.0, read=0.0, seed=0):
    """Its variance is gain · mean + read² − gain · black."""
    random = np.random.default_rng(seed)
    return (gain * random.poisson(photons) + black + random.normal(0, read, photons.shape)).astype(np.float32)


def psnr(result, truth, peak=255):
    return 10 * np.log10(peak**2 / np.mean(np.square(result - truth, dtype=np.float64)))
