"""Simulated examples with what the estimator says of them, from which the diffusion learns how far to trust it."""

import pickle
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.random import Generator

from anisotile.methods.profile import BRIGHTNESS_SIGMA, NoiseProfile
from anisotile.resolve.estimator import load_network, profile_of
from anisotile.resolve.estimator.network import Prediction
from anisotile.resolve.estimator.patches import smoothed
from anisotile.resolve.estimator.statistics import Statistics
from training.examples import Example, local_level, some_valid
from training.samples import read_samples
from training.scenes import Floats, Shape, log_uniform
from training.subjects import blurred, mottling

#: Round a patch, for finding its level.
_MARGIN = round(4 * BRIGHTNESS_SIGMA)
#: The share of examples whose noise is lowered in places, as by pooling frames or volumes along their motion.
_POOLED = 0.06


class Measured:
    """Goes round the files of samples, with one in memory at a time. With `exact`, their scenes stay as they are."""

    def __init__(self, files: Sequence[Path], estimator: Path, ndim: int, rng: Generator, exact: bool = False) -> None:
        self.files, self.network, self.ndim, self.exact = files, load_network(estimator), ndim, exact
        self._samples = self._each(rng)

    def _each(self, rng: Generator) -> Iterator[tuple[NoiseProfile, bool, Floats, Floats]]:
        while True:
            for number in rng.permutation(len(self.files)):
                seen, truth = read_samples(self.files[number])
                pixels = pickle.loads(self.files[number].with_suffix(".pixels").read_bytes())
                fits = [len(clean) >= self.ndim - 1 and clean.shape[1] >= 64 for _, clean, _ in pixels]
                usable, rows, shares = np.flatnonzero(fits & (truth.noiseless == 0)), [], []
                for part in np.array_split(usable, len(usable) // 64):
                    said = self.network(Statistics(*(one[part].astype(np.float32) for one in seen)))
                    for i, *answer in zip(part, *said, strict=True):
                        brightness, clean, noise = pixels[i]
                        own = Prediction(*answer)
                        profile = profile_of(own, brightness, 1.0, speckle=False)
                        rows.append((profile, own.uneven > 0, clean, noise))
                        shares.append(1 if self.exact else _share(profile, *seen.whole[i, :2]))
                yield from (rows[i] for i in rng.choice(len(rows), 2 * len(rows), p=np.divide(shares, sum(shares))))

    def example(self, rng: Generator, shape: Shape) -> Example:
        profile, uneven, clean, noise = next(self._samples)
        shape = (min(shape[0], len(clean)), *(min(side, clean.shape[1] // 4 * 4) for side in shape[1:]))
        outer = shape[0], *(min(side + 2 * _MARGIN, clean.shape[1]) for side in shape[1:])
        corners = rng.integers(np.subtract(clean.shape, outer) + 1, size=(rng.choice([1, 1, 4]), 3))
        # Most of an image's error is where it has structure.
        parts = (tuple(map(slice, corner, corner + outer)) for corner in corners)
        part = max(parts, key=lambda part: clean[part][:, _MARGIN:-_MARGIN:2, _MARGIN:-_MARGIN:2].std())
        flips = tuple(slice(None, None, step) for step in rng.choice([-1, 1], 3))
        clean, noise = clean[part][flips], noise[part][flips].astype(np.float32)
        known, noise = ~np.isnan(noise), np.nan_to_num(noise)
        told = profile.described(profile.typical, bool(uneven))
        told = told._replace(detail=tuple(np.multiply(told.detail, rng.lognormal(0, 0.25)).tolist()))
        if not self.exact:
            clean, noise = _less_ideal(rng, profile, clean, noise)
        brightness = smoothed(np.where(known, clean + noise, np.nan))
        level = np.sqrt(np.interp(brightness, profile.values, np.square(profile.sigmas)))
        if uneven:
            level = local_level(clean + noise, told, level) + 1e-6
        if rng.random() < _POOLED:
            linked = np.clip(rng.uniform(0, 2) + mottling(rng, outer[1], log_uniform(rng, 2, 8)), 0, 1)
            left = (1 + rng.uniform(1, 8) * linked) ** -0.5
            # The mean of several frames' noise is nearer to Gaussian than one frame's.
            other = np.roll(noise / level, (17, 11), (1, 2)) * level
            noise, level = left * (noise * left + other * np.sqrt(1 - left**2)), left * level
        inner = tuple(slice((a - b) // 2, (a + b) // 2) for a, b in zip(outer, shape, strict=True))
        clean, noise, level, known = (one[inner] for one in (clean, noise, level, known))
        # A dark part of an image counts for less, as it does in the error of the whole.
        unit = np.sqrt(0.6 * np.mean(noise**2) + 0.4 * profile.rms**2)
        clean = (clean - clean.mean()) / unit
        planes = (np.asarray(one, np.float32) for one in (clean, clean + noise / unit, level / unit))
        return Example(*planes, some_valid(rng, shape) * known, told._replace(gain=float(told.gain / unit)))


def _share(profile: NoiseProfile, logarithm: float, component: float) -> float:
    """How often a sample is drawn. Users have dim, skewed images with row noise, and a colour picture gives three."""
    assert profile.detail
    coarse, _, fine = profile.detail
    dim = coarse > 0.5 and fine < 0.25
    skewed = abs(profile.skew) > 0.1 and not logarithm
    return (1 + dim) * (1 + skewed) * (1 + _is_lined(profile)) * (0.5 if component else 1) * (0.6 if fine > 3 else 1)


def _is_lined(profile: NoiseProfile) -> bool:
    """Whether its rows have offsets."""
    powers = np.array(profile.spectrum)[2:]
    return bool(powers[:, 0].mean() > 1.4 * powers[:, 1:3].mean())


def _less_ideal(rng: Generator, profile: NoiseProfile, clean: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Adds what a profile does not tell of real images, so that the method neither draws it nor smooths it away."""
    side, level = clean.shape[1], np.interp(clean, profile.values, profile.sigmas).astype(np.float32)
    bright = np.clip((clean - profile.values[2]) / (profile.values[-3] - profile.values[2] + profile.typical), 0, 1)
    assert profile.detail
    # Counted photons make clumps of their own.
    counted = profile.skew > 0.5
    if profile.detail[1] < 0.55 and not counted and rng.random() < 0.7:
        # Where noise hides the finest detail, a real image more often has the optics' blur and a texture than edges.
        soft = blurred(clean, log_uniform(rng, 0.7, 2))
        lost = np.sqrt(blurred(np.square(clean - soft), 4))
        clean = soft + rng.uniform(0.5, 1.5) * lost * mottling(rng, side, rng.uniform(1.2, 2.5))
    if profile.detail[1] < 0.25 and rng.random() < 0.7:
        # No specimen is as smooth as a drawn one.
        clean = clean + rng.uniform(0.05, 0.3) * bright * level * mottling(rng, side, rng.uniform(1.3, 3.5))
    if rng.random() < 0.5:
        noise = noise * np.exp(rng.uniform(0, 0.12) * mottling(rng, side, log_uniform(rng, 3, 15)))
    if profile.skew < -0.3 and rng.random() < 0.6:
        # Speckle is coarser where there is an echo.
        noise = noise + rng.uniform(0.1, 0.45) * np.sqrt(bright) * level * mottling(rng, side, rng.uniform(0.7, 1.6))
    if profile.detail[1] < 0.8 and not counted and rng.random() < 0.5:
        # A clump such as chance makes once in a large image, and seldom in a patch. Bright ones are often real spots.
        # More of them would leave fewer specks, but erase faint spots and texture.
        clump = np.zeros_like(noise)
        clump[tuple(rng.integers(noise.shape))] = 1
        clump = blurred(clump, rng.uniform(0.6, 2))
        clump /= np.linalg.norm(clump)
        size = rng.uniform(4, 5.8) * (-1 if rng.random() < 0.75 else 0.8)
        noise = noise + level * clump * (size - np.vdot(noise / level, clump))
    return clean.astype(np.float32), noise.astype(np.float32)
