"""Detectors, which turn a scene of about 0..1 into a signal with noise, and what their readout adds."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from training.instruments.exposure import Exposure
from training.scenes import Floats, log_uniform
from training.subjects import blurred, mottling


def white(rng: Generator, *shape: int) -> Floats:
    return rng.standard_normal(shape, np.float32)


def even(rng: Generator, scene: Floats, faint: bool = False) -> Exposure:
    """Noise of one level, as at a low contrast or after a stabilising transform."""
    if faint:
        level = log_uniform(rng, 0.01, 0.6) * (scene - blurred(scene, 1.5)).std()
    else:
        low, high = [(0.08, 1.3), (0.012, 0.08), (1.3, 6)][rng.choice(3, p=[0.66, 0.22, 0.12])]
        level = log_uniform(rng, low, high) * max(scene.std(), 0.1 * np.ptp(scene))
    clean = scene / np.float32(level or 1)
    return Exposure(clean, clean + white(rng, *scene.shape))


def magnitude(rng: Generator, scene: Floats) -> Exposure:
    """The length of a complex signal with Gaussian noise, as in magnetic resonance or holography."""
    clean = (np.maximum(scene - rng.uniform(0, 0.3), 0) * log_uniform(rng, 3, 60)).astype(np.float32)
    noisy = np.hypot(clean + white(rng, *scene.shape), white(rng, *scene.shape))
    return Exposure(clean, noisy).bent(np.sqrt(clean**2 + 1 + 0.57 / (1 + clean**2)), noisy)


def photons(rng: Generator, scene: Floats) -> Exposure:
    """A camera, a photon counter, or a detector that multiplies each photon at random."""
    if rng.random() < 0.25:
        glow = np.maximum(scene - rng.uniform(0, 1) * np.median(scene[:, ::4, ::4]), 0)
        clean, read = log_uniform(rng, 0.5, 30) * glow + log_uniform(rng, 0.003, 0.2), log_uniform(rng, 0.01, 0.5)
    else:
        clean = log_uniform(rng, 2, 2000) * (
            np.maximum(scene, 0) ** rng.uniform(1, 1.6) + log_uniform(rng, 0.0005, 0.7)
        )
        read = log_uniform(rng, 0.05, 5)
    clean = clean.astype(np.float32)
    noisy = rng.poisson(clean).astype(np.float32)
    if rng.random() < 0.35:
        stages = log_uniform(rng, 1, 6)
        noisy = rng.standard_gamma(noisy * stages, dtype=np.float32) / np.float32(stages)
    # Each pixel of an sCMOS camera has its own amplifier, and some are much noisier.
    spread = np.exp(rng.uniform(0, 0.55) * white(rng, *scene.shape[1:])) if rng.random() < 0.35 else 1
    return Exposure(clean, noisy + np.float32(read * (rng.random() < 0.85)) * spread * white(rng, *scene.shape))


def speckle(rng: Generator, scene: Floats) -> Exposure:
    """The intensities of radar, OCT or ultrasound, on ground that may be rough and have point targets."""
    looks, shape = int(rng.choice([1, 1, 1, 1, 1, 2, 3, 4, 5, 6, 8, 12, 20, 50])), scene.shape
    clean = np.exp(np.minimum(scene, 1.5) * log_uniform(rng, 0.4, 7))
    if 2 < looks < 30 and rng.random() < 0.4:
        # Averaging many looks into a pixel makes the ground's own texture as fine as the speckle.
        spread = rng.uniform(0.5, 1.6) / looks**0.5 * np.exp(rng.uniform(0, 0.25) * mottling(rng, shape[1], 10))
        tails = np.exp((heavy := rng.uniform(0.2, 0.45)) * white(rng, *shape[1:]) - heavy**2)
        clean = clean * np.exp(spread * tails * blurred(white(rng, *shape[1:]), rng.uniform(0, 0.35)))
    elif rng.random() < 0.25:
        rough = blurred(white(rng, *shape[1:]), rng.uniform(0.4, 1.2))
        clean = clean * np.exp(log_uniform(rng, 0.1, 0.9) / rough.std() * rough * (0.3 + np.minimum(scene, 1)))
    targets = np.zeros(shape[1:], np.float32)
    if rng.random() < 0.4:
        places = rng.random(shape[1:]) < log_uniform(rng, 0.0002, 0.02) * scene[0].clip(0, 1) ** rng.integers(3)
        targets = blurred((places * rng.lognormal(3, 1.5, shape[1:])).astype(np.float32), rng.uniform(0.4, 0.8))
    if 1 < looks < 10 and rng.random() < 0.4:
        # Neighbours of an oversampled image are averaged, as in ground-range products. They are not independent looks.
        size = 2 + (looks > 3)
        field = blurred(
            white(rng, 2 * (1 + (looks > 6)), shape[0], size * shape[1], size * shape[2]),
            tuple(rng.uniform(0.3, 0.9, 2)),
        )
        fading = np.square(field).mean(0).reshape(shape[0], shape[1], size, shape[2], size).mean((2, 4))
        fading /= fading.mean()
        noisy = fading + targets
    elif looks > 4 or rng.random() < 0.3:
        looks = looks if looks == 1 else looks * rng.uniform(0.75, 1.3)
        fading = rng.standard_gamma(looks, shape, np.float32) / np.float32(looks)
        if looks > 1 and rng.random() < 0.5:
            fading = blurred(fading, tuple(rng.uniform(0.3, 0.65) * rng.uniform(0.8, 1.2, 2)))
        noisy = fading + targets * (fading if rng.random() < 0.35 else 1)
    else:
        widths = rng.uniform(0.3, 0.95) * rng.uniform(0.8, 1.2, 2) * (1, rng.random() < 0.8)
        field = blurred(white(rng, 2 * looks, *shape), tuple(rng.permutation(widths)))
        field /= field.std()
        fading = np.square(field).mean(0)
        noisy = np.square(field + np.sqrt(targets)).mean(0) if rng.random() < 0.65 else fading * (1 + targets)
    clean, noisy = (clean * (1 + targets)).astype(np.float32), (clean * noisy).astype(np.float32)
    return Exposure(clean, noisy, looks=1.0 if looks == 1 else 1 / float(fading.var()))


def interference(rng: Generator, scene: Floats) -> Exposure:
    """As in OCT or ultrasound. Tissue gives speckle as coarse as the optics, and the receiver a fine one."""
    echo = (np.exp(np.minimum(scene, 1.3) * rng.uniform(2, 6)) - 1).astype(np.float32)
    field = blurred(white(rng, 2, *scene.shape), tuple(log_uniform(rng, 0.45, 1.3, 2)))
    receiver = blurred(white(rng, 2, *scene.shape), (rng.uniform(0, 0.6), 0))
    noisy = np.square(np.sqrt(np.maximum(echo, 0)) * field / field.std() + receiver / receiver.std()).mean(0)
    return Exposure(np.maximum(echo, 0) + 1, noisy, looks=1.0)


def without_thermal_floor(rng: Generator, radar: Exposure) -> Exposure:
    """Dark ground has the speckle of the receiver's own noise, whose mean was subtracted and may be cut off at 0."""
    floor = np.float32(np.quantile(radar.clean[:, ::3, ::3], 0.1) * log_uniform(rng, 0.3, 6))
    fading = radar.noisy / radar.clean
    noisy = (radar.clean + floor) * fading - floor
    return radar.bent(radar.clean, np.maximum(noisy, 0.01 * floor) if rng.random() < 0.5 else noisy)


def with_lines(rng: Generator, taken: Exposure) -> Exposure:
    """Each row or column has an offset of its own, which may drift along it. Columns' stay from plane to plane."""
    depth, height, width = taken.clean.shape
    strength = taken.floor * (log_uniform(rng, 0.08, 0.6) if rng.random() < 0.85 else rng.uniform(0.6, 2))
    kind, noise, fixed = rng.choice(["rows", "columns", "both"], p=[0.6, 0.25, 0.15]), taken.noise, 0.0
    if kind != "columns":
        knots = rng.choice([1, 1, 1, 3, 6])
        along = np.maximum(1 - np.abs(np.linspace(0, knots - 1, width) - np.arange(knots)[:, None]), 0)
        noise = noise + strength * white(rng, depth, height, knots) @ along
    if kind != "rows":
        still = taken.planes == "depth" and rng.random() < 0.6
        noise, fixed = noise + strength * white(rng, 1 if still else depth, 1, width), still * strength**2
    return taken.with_noise(noise, fixed=(taken.fixed * taken.noise.var() + fixed) / noise.var())


def with_pattern(rng: Generator, taken: Exposure) -> Exposure:
    """Each pixel of the sensor has an offset and a gain of its own."""
    shape, level = taken.clean.shape[1:], taken.noise.std()
    pattern = (
        taken.floor
        * log_uniform(rng, 0.15, 1.5)
        * white(rng, *shape)
        * np.exp(rng.uniform(0, 0.5) * white(rng, *shape))
    )
    light = taken.clean - taken.clean.min()
    pattern = pattern + rng.uniform(0, 0.5) * rng.integers(2) * level / (light.mean() + level) * light * white(
        rng, *shape
    )
    noise = taken.noise + pattern
    return taken.with_noise(noise, fixed=min(float(pattern.var() / noise.var()), 1))


def with_hot_pixels(rng: Generator, taken: Exposure) -> Exposure:
    """They count as the scene's, since the trained method leaves them to `despike`."""
    shape = taken.clean.shape[1:]
    places = rng.random(shape) < log_uniform(rng, 1e-4, 1.5e-2)
    heights = places * taken.noise.std() * log_uniform(rng, 8, log_uniform(rng, 20, 1000), shape)
    heights = (heights * np.where(rng.random(shape) < 0.3 * (rng.random() < 0.2), -1, 1)).astype(np.float32)
    return replace(taken, clean=taken.clean + heights, noisy=taken.noisy + heights, hot=places.sum() > 1)


def with_unevenness(rng: Generator, taken: Exposure) -> Exposure:
    """A factor on the noise, from stitching, flat-fielding, or correcting for bleaching or depth."""
    depth, side, _ = taken.clean.shape
    z, y, x = np.ix_(np.linspace(-1, 1, depth), *[np.linspace(-1, 1, side)] * 2)
    kind = rng.random()
    if kind < 0.55:
        tiles = rng.integers(2, 6)
        cells = [((one + 1) / 2 * (tiles - 1) + rng.uniform(0.2, 0.8)).astype(int) for one in (y, x)]
        if rng.random() < 0.5:  # A sample's windows, each from another place or time.
            cells = [((one + 1) / 2.001 * rng.choice([2, 3, 4])).astype(int) for one in (y, x)]
        logs = rng.uniform(-1, 1, (6, 6))[cells[0], cells[1]]
    elif kind < 0.85 or taken.planes != "depth":
        logs = (y - rng.normal(0, 0.4)) ** 2 + (x - rng.normal(0, 0.4)) ** 2
    else:
        logs = z + 0 * y * x
    spread = log_uniform(rng, 0.08, 0.55)
    factor = np.exp((logs - logs.mean()) * (spread / (logs.std() + 1e-9)))
    return taken.with_noise(taken.noise * factor.astype(np.float32), unevenness=spread)
