"""Examples for the diffusion whose noise has a plain description, which it is told as a user would give it."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import ndimage, special

from anisotile.kernels.trained.noise import Correlation, Description
from anisotile.methods.noise_level import difference_gains
from training.library import Library
from training.scenes import Floats, Shape, log_uniform
from training.subjects import lone_spots

#: The clean and the noisy patch, the noise level, and the `skew` and `gain` of the noise's description.
Noisy = tuple[Floats, Floats, Floats, float, float]


@dataclass
class Example:
    """Arrays are (Z, Y, X), in units in which the noise's mean variance is 1."""

    clean: Floats
    noisy: Floats
    level: Floats
    valid: Floats
    noise: Description
    #: The result of larger weights, which smaller ones are to imitate.
    taught: Floats | None = None


@dataclass(frozen=True)
class Mixture:
    #: The share of lone spots among the examples with Gaussian noise.
    spots: float
    #: The share of all examples that are starved of photons.
    starved: float
    #: The share of volumes that hold nothing but white noise.
    blank: float = 0
    #: The share of all examples that come from the simulator, with what the estimator says of them.
    measured: float = 0.8


class _Colouring:
    """Gives white noise the autocorrelation ρ^(k^p) along Y and X, and keeps its variance."""

    def __init__(self, correlation: Correlation, power: float) -> None:
        self.filters = []
        for axis, rho in zip((-2, -1), correlation, strict=True):
            if rho > 0:
                lags = np.abs(np.fft.fftfreq(64, 1 / 64))
                root = np.fft.ifft(np.sqrt(np.fft.fft(rho ** (lags**power)).real.clip(0))).real
                taps = np.r_[root[-6:], root[:7]]
                self.filters.append((axis, taps / np.linalg.norm(taps)))

    def __call__(self, noise: Floats) -> Floats:
        for axis, taps in self.filters:
            noise = ndimage.correlate1d(noise, taps, axis, mode="wrap")
        return noise


def _blurred(image: Floats, sigma: float) -> Floats:
    return ndimage.gaussian_filter(image, (0, sigma, sigma), truncate=2.5)


def _gaussian(rng: Generator, scene: Floats, colour: _Colouring, spots: float) -> Noisy:
    low, high = [(0.025, 0.3), (0.002, 0.025), (0.3, 5)][rng.choice(3, p=[0.86, 0.07, 0.07])]
    clean = scene / log_uniform(rng, low, high) * (1.5 if colour.filters else 1)
    if rng.random() < spots:
        clean = scene * rng.uniform(0, 2) + lone_spots(rng, scene.shape, 1.5, 7 if rng.random() < 0.8 else 300)
    return clean, clean + colour(rng.standard_normal(scene.shape, np.float32)), np.ones_like(scene), 0, 0


def _shot(rng: Generator, scene: Floats, colour: _Colouring) -> Noisy:
    photons = log_uniform(rng, 0.7, 300) * (scene ** rng.uniform(1, 1.7) + log_uniform(rng, 0.002, 0.5))
    return _detected(rng, photons, colour, most_read=2.5, multiplying=0.4)


def _starved(rng: Generator, scene: Floats, colour: _Colouring) -> Noisy:
    """A few photons at the brightest, on ground that is nearly black."""
    glow = np.maximum(scene - rng.uniform(0, 0.7) * np.median(scene), 0) ** rng.uniform(1, 1.5)
    photons = log_uniform(rng, 1, 20) * glow + log_uniform(rng, 0.01, 0.1)
    return _detected(rng, photons, colour, most_read=0.4, multiplying=0.6)


def _detected(rng: Generator, photons: Floats, colour: _Colouring, most_read: float, multiplying: float) -> Noisy:
    """By a camera or, with the chance `multiplying`, by a detector that multiplies each photon at random."""
    counts, gain, read = rng.poisson(photons), 1.0, log_uniform(rng, 0.03, most_read)
    if rng.random() < multiplying:
        stages = log_uniform(rng, 1, 6)
        counts, gain = rng.gamma(counts * stages + 1e-9) / stages, 1 + 1 / stages
    noisy = photons + colour(counts - photons + read * rng.standard_normal(photons.shape))
    variance = np.maximum(gain * _blurred(noisy, 1.5) + read**2, 0) + 0.03 * gain**2
    level = np.sqrt(variance)
    return photons, noisy, level, 0, gain


def _speckle(rng: Generator, scene: Floats, colour: _Colouring) -> Noisy:
    """In the logarithm of the intensity, less its bias."""
    looks, clean = int(rng.choice([1, 1, 1, 2, 3, 4, 5, 10])), scene * log_uniform(rng, 0.6, 7)
    field = colour(rng.standard_normal((2 * looks, *scene.shape), np.float32))
    targets = np.zeros_like(scene)
    if rng.random() < 0.45:
        targets = (rng.random(scene.shape) < log_uniform(rng, 0.0003, 0.01)) * rng.lognormal(4, 1.5, scene.shape)
        targets = _blurred(targets, rng.uniform(0.4, 0.8)).astype(np.float32)
    # Most bright point targets are single scatterers, which do not fluctuate as ground does.
    field = field + np.sqrt(targets) if rng.random() < 0.65 else field * np.sqrt(1 + targets)
    intensity, clean = np.exp(clean) * np.square(field).mean(0), clean + np.log1p(targets)
    floored = np.maximum(intensity, 0.01 * ndimage.grey_closing(intensity, (1, 3, 3)))
    noisy = np.log(floored) - special.digamma(looks) + np.log(looks)
    return clean, noisy, np.full_like(scene, special.polygamma(1, looks) ** 0.5), -(looks**-0.5), 0


def _unevenness(rng: Generator, shape: Shape) -> Floats:
    """A factor on the noise that steps between the tiles of a mosaic, or changes smoothly."""
    z, y, x = np.ix_(*(np.linspace(-1, 1, length) for length in shape))
    if rng.random() < 0.5:
        return log_uniform(rng, 0.6, 1.7, 4)[
            2 * (y > rng.uniform(-2, 2)) + (x > rng.uniform(-2, 2)) + 0 * z.astype(int)
        ]
    return np.exp(rng.normal(0, 0.15) * z + rng.normal(0, 0.2) * y + rng.normal(0, 0.2) * x)


def local_level(noisy: Floats, noise: Description, expected: Floats | float = 1.0) -> Floats:
    mixed = np.diff(np.diff(np.pad(noisy, ((0, 0), (1, 1), (1, 1)), "reflect"), 2, axis=1), 2, axis=2)
    return expected * np.sqrt(_blurred((mixed / expected) ** 2, 4) / np.prod(difference_gains(noise)))


def some_valid(rng: Generator, shape: Shape) -> Floats:
    """Mostly all 1. Otherwise nodata as a straight edge, as blobs or as scattered pixels."""
    valid, kind = np.ones(shape, np.float32), rng.random()
    y, x = np.ix_(*(np.linspace(-1, 1, length) for length in shape[1:]))
    if kind < 0.04:
        angle = rng.uniform(0, 2 * np.pi)
        valid *= y * np.cos(angle) + x * np.sin(angle) < rng.uniform(0.2, 1)
    elif kind < 0.07:
        field = ndimage.gaussian_filter(rng.standard_normal(shape), rng.uniform(1, 5))
        valid *= field < np.quantile(field, rng.uniform(0.65, 0.97))
    elif kind < 0.1:
        valid *= rng.random(shape) > log_uniform(rng, 0.01, 0.4)
    valid[:, shape[1] - rng.choice([0, 0, 0, 1, 2, 3]) :] = 0
    valid[:, :, shape[2] - rng.choice([0, 0, 0, 1, 2, 3]) :] = 0
    return valid


def _correlation(rng: Generator, chance: float, highest: float) -> Correlation:
    if rng.random() > chance:
        return 0.0, 0.0
    rho = rng.uniform(0.05, highest)
    other = rho * rng.uniform(0.7, 1) if rng.random() < 0.65 else max(rng.uniform(-0.1, 0.15), 0)
    return (rho, other) if rng.random() < 0.5 else (other, rho)


def _clumped(rng: Generator, shape: Shape) -> Floats:
    """White noise, with a clump in one plane such as chance makes about once in a million pixels."""
    noise, clump = rng.standard_normal(shape, np.float32), np.zeros(shape, np.float32)
    clump[tuple(rng.integers(shape))] = 1
    clump = _blurred(clump, rng.uniform(0.3, 1.2))
    clump /= np.linalg.norm(clump)
    return noise + clump * np.float32(rng.choice([-1, 1]) * rng.uniform(4.5, 5.5) - np.vdot(noise, clump))


def draw_example(rng: Generator, library: Library, shape: Shape, mixture: Mixture) -> Example:
    if mixture.blank and shape[0] > 1 and rng.random() < mixture.blank:
        ones = np.ones(shape, np.float32)
        return Example(0 * ones, _clumped(rng, shape), ones, ones, Description())
    kind = (partial(_gaussian, spots=mixture.spots), _shot, _speckle)[rng.choice(3, p=[0.53, 0.35, 0.12])]
    kind = _starved if mixture.starved and rng.random() < mixture.starved else kind
    correlation = _correlation(rng, 0.75, 0.65) if kind is _speckle else _correlation(rng, 0.28, 0.85)
    # Speckle's intensity is the square of a field, and so is its correlation.
    own = (correlation[0] ** 0.5, correlation[1] ** 0.5) if kind is _speckle else correlation
    colour = _Colouring(own, min(rng.uniform(1, 2.4), 2))
    clean, noisy, level, skew, gain = kind(
        rng, library.patch(rng, shape, {_shot: 0.62, _starved: 0.85}.get(kind, 0.17)), colour
    )
    told = tuple(round(min(rho * rng.lognormal(0, 0.04), 0.9), 2) for rho in correlation)
    if uneven := kind is not _speckle and rng.random() < 0.1:
        factor = _unevenness(rng, shape)
        noisy, level = clean + factor * (noisy - clean), factor * level
    unit = np.sqrt(np.mean(level**2))
    if uneven:
        level, gain = local_level(noisy, Description(told)) + 1e-6, 0
    level = level * rng.lognormal(0, 0.035)
    planes = [np.asarray(plane, np.float32) for plane in (clean / unit, noisy / unit, level / unit)]
    return Example(*planes, some_valid(rng, shape), Description(told, uneven, float(skew), float(gain / unit)))
