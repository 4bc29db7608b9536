"""Exposures of faint spots, as of single molecules, on any ground. The weights `spots-2` learn from them."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from training.instruments import detectors, processing
from training.instruments.exposure import Exposure
from training.library import SIDE, Library
from training.scenes import Floats, Shape, log_uniform
from training.subjects import blurred

_STACK, _STACK_SHARE = (12, 76, 76), 0.35
#: The truth keeps the noise, blurred by the spots' width, times this factor. The result with the least error would
#: flatten every spot that is probably noise, and a finder could no longer rank those as a matched blur does.
_KEPT_IN_PLANE, _KEPT_IN_STACK = 0.85, 1.5


def spotted(rng: Generator, library: Library) -> Exposure:
    """Most spots are 1.2 to 4 times as high as the noise of the darkest ground."""
    shape = _STACK if rng.random() < _STACK_SHARE else (1, SIDE, SIDE)
    # In a stack, wide spots have so many pixels that they are easy to find.
    width = log_uniform(rng, 0.75, 2) if shape[0] > 1 else log_uniform(rng, 0.85, 3.2)
    depth = log_uniform(rng, 0.5, 2) if shape[0] > 1 else np.inf
    scene = _ground(rng, library, shape) + _spots(rng, shape, width, depth)
    taken = replace(_detected(rng, scene.astype(np.float32)), planes="depth" if shape[0] > 1 else "one")
    if shape[0] > 1 and rng.random() < 0.12:
        taken = detectors.with_pattern(rng, taken)
    if rng.random() < 0.1:
        taken = detectors.with_lines(rng, taken)
    if rng.random() < 0.05:
        taken = detectors.with_unevenness(rng, taken)
    if rng.random() < 0.45:
        taken = processing.coloured(taken, processing.linear_filter(rng))
    taken = processing.rounded(rng, taken) if rng.random() < 0.15 else taken
    matched = ndimage.gaussian_filter(taken.noise, (depth if shape[0] > 1 else 0, width, width))
    kept = _KEPT_IN_STACK if shape[0] > 1 else _KEPT_IN_PLANE
    return replace(taken, clean=(taken.clean + kept * matched).astype(np.float32))


def _ground(rng: Generator, library: Library, shape: Shape) -> Floats:
    """Flat, out of focus or sharp, in units of the noise."""
    kind = rng.random()
    if kind < 0.4:
        return np.zeros(shape, np.float32)
    subject = rng.choice(["specimens", "bodies", "tissues"], p=[0.6, 0.25, 0.15])
    scene = library.volume(rng, shape) if shape[0] > 1 else library.view(rng, shape[1], subject)[None]
    scene = blurred(scene, log_uniform(rng, 2, 8)) if kind < 0.8 else scene
    return np.maximum(scene, 0) * log_uniform(rng, 0.5, 15)


def _spots(rng: Generator, shape: Shape, width: float, depth: float) -> Floats:
    density = log_uniform(rng, 0.0004, 0.012) / width / (2.5 * depth if shape[0] > 1 else 1)
    count = 1 + rng.poisson(density * np.prod(shape))
    # A spot of many pixels can be found when it is lower.
    usual = log_uniform(rng, 1.4, 3.2) * min((6 / width**2 / (1.8 * depth if shape[0] > 1 else 1)) ** 0.3, 1)
    heights = usual * rng.lognormal(0, rng.uniform(0, 0.4), count)
    bright = rng.random(count) < rng.choice([0, 0.1, 1], p=[0.6, 0.3, 0.1])
    heights[bright] = log_uniform(rng, 4, log_uniform(rng, 8, 200), bright.sum())
    sizes = rng.lognormal(0, rng.uniform(0, 0.12), (count, 1))
    z, y, x = (
        np.exp(-0.5 * ((np.arange(length) - rng.uniform(-1, length, (count, 1))) / (own * sizes)) ** 2)
        for length, own in zip(shape, (depth, width, width), strict=True)
    )
    return (z * heights[:, None]).T[:, None] * y.T @ x


def _detected(rng: Generator, scene: Floats) -> Exposure:
    """With noise that is 1 where the scene is 0: Gaussian, or that of photons, which may be multiplied at random."""
    if rng.random() < 0.4:
        return Exposure(scene, scene + detectors.white(rng, *scene.shape))
    dark, read = log_uniform(rng, 0.7, 300), log_uniform(rng, 0.05, 2)
    stages = log_uniform(rng, 1, 6) if rng.random() < 0.3 else np.inf
    clean = (dark + scene * np.sqrt(dark * (1 + 1 / stages) + read**2)).astype(np.float32)
    counts = rng.poisson(clean)
    counts = rng.standard_gamma(counts * stages) / stages if stages < np.inf else counts
    return Exposure(clean, (counts + read * detectors.white(rng, *scene.shape)).astype(np.float32))
