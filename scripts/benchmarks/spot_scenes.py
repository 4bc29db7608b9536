"""Images of faint spots, and how well a peak finder does on them. The tests use these too."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import ndimage, optimize, spatial

from benchmarks import noises
from benchmarks.noises import Pixels

NOISES = ("white", "shot", "correlated")
_PHOTONS, _GRAIN = 5, 0.7


@dataclass(frozen=True)
class Spots:
    """In units of the ground's noise, and with the ground at 0."""

    noisy: Pixels
    #: (spot, axis)
    places: Pixels
    #: The σ of a spot along each axis.
    widths: tuple[float, ...]


def spots(
    random: Generator, shape: tuple[int, ...], height: float, widths: tuple[float, ...], pitch: int, noise: str
) -> Spots:
    """One spot at a random place in each cell of this side. They stay two widths from its walls."""
    sides = np.minimum(pitch, shape)
    corners = np.array(list(itertools.product(*map(range, np.array(shape) // sides)))) * sides
    places = corners + random.uniform(2 * np.array(widths), sides - 1 - 2 * np.array(widths), corners.shape)
    bells = [
        np.exp(-0.5 * ((np.arange(length) - centres[:, None]) / width) ** 2)
        for length, centres, width in zip(shape, places.T, widths, strict=True)
    ]
    upper = bells[0].T if len(shape) == 2 else bells[0].T[:, None] * bells[1].T
    truth = height * upper @ bells[-1]
    if noise == "shot":
        noisy = (random.poisson(_PHOTONS + truth * _PHOTONS**0.5) - _PHOTONS) / _PHOTONS**0.5
    else:
        noisy = truth + noises.field(random, shape, (0, _GRAIN, _GRAIN)[-len(shape) :] if noise == "correlated" else 0)
    return Spots(noisy.astype(np.float32), places, widths)


def matched_blur(case: Spots) -> Pixels:
    return ndimage.gaussian_filter(case.noisy, case.widths, mode="constant")


def peaks(image: Pixels) -> tuple[Pixels, Pixels]:
    """The places and heights of the pixels that are the highest within 2 pixels, from the highest."""
    places = np.argwhere(image == ndimage.maximum_filter(image, 5))
    heights = image[*places.T]
    order = np.argsort(-heights)
    return places[order], heights[order]


def best_f1(image: Pixels, case: Spots) -> tuple[float, float]:
    """The F1 of `peaks` at its best threshold, and that threshold. The first peak near enough to a spot finds it."""
    places, heights = peaks(image)
    reach = np.maximum(1.5 * np.array(case.widths), 2)
    distances, nearest = spatial.KDTree(case.places / reach).query(places / reach)
    hits = np.zeros(len(places))
    close = np.flatnonzero(distances <= 1)
    hits[close[np.unique(nearest[close], return_index=True)[1]]] = 1
    scores = 2 * hits.cumsum() / (np.arange(1, len(hits) + 1) + len(case.places))
    return float(scores.max()), float(heights[scores.argmax()])


def width_ratio(image: Pixels, case: Spots) -> float:
    """The σ of the Gaussian that fits all the spots best, over their own."""
    reach = np.ceil(2 * np.array(case.widths)).astype(int)
    offsets = np.array(list(itertools.product(*(range(-one, one + 1) for one in reach))))
    pixels = (np.rint(case.places).astype(int)[:, None] + offsets).clip(0, np.array(image.shape) - 1)
    squares = np.square((pixels - case.places[:, None]) / case.widths).sum(-1).ravel()
    values = image[*pixels.reshape(-1, image.ndim).T]
    fit = optimize.curve_fit(
        lambda x, top, ratio: top * np.exp(-0.5 * x / ratio**2), squares, values, (values.max(), 1)
    )
    return float(fit[0][1])
