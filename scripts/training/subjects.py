"""Generated planes of what instruments are pointed at, which are hard to tell from noise in one way or another."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage, spatial

from training import scenes
from training.scenes import Floats, Shape, log_uniform, normalised, random_field


def blurred(image: Floats, sigma: float | tuple[float, float]) -> Floats:
    """Within the planes of the last two axes."""
    return ndimage.gaussian_filter(image, sigma, axes=(-2, -1), truncate=3.5)


def mottling(rng: Generator, side: int, width: float) -> Floats:
    """A smooth random field of unit variance."""
    field = blurred(rng.standard_normal((side, side), np.float32), width)
    return (field - field.mean()) / field.std()


def points(rng: Generator, side: int, count: float, spread: float) -> Floats:
    image, count = np.zeros((side, side), np.float32), int(count) + 1
    np.add.at(image, tuple(rng.integers(side, size=(2, count))), rng.lognormal(0, spread, count))
    return image


def _cells(rng: Generator, side: int, size: float, bend: float) -> tuple[Floats, Floats, np.ndarray]:
    """A warped Voronoi diagram: each pixel's distance from its cell's seed and from its wall, and the cell's number."""
    places = np.indices((side, side)) + bend * np.stack([random_field(rng, (side, side), 2.3) for _ in range(2)])
    seeds = rng.uniform(-size, side + size, (4 + int((side / size + 2) ** 2), 2))
    distances, numbers = spatial.KDTree(seeds).query(np.moveaxis(places, 0, -1), 2)
    return distances[..., 0], (distances[..., 1] - distances[..., 0]) / 2, numbers[..., 0]


def tissue(rng: Generator, side: int) -> Floats:
    """A section in an electron microscope, or a stained one: membranes, vesicles, organelles and granular cytoplasm."""
    size = log_uniform(rng, 18, 110)
    _, wall, cell = _cells(rng, side, size, rng.uniform(0.1, 0.4) * size)

    def each(values: np.ndarray) -> Floats:
        return values[cell % len(values)]

    thickness = log_uniform(rng, 0.6, 2.5) * each(np.exp(1.3 * (rng.random(97) < 0.12)))
    stain = np.exp(-(((wall - rng.choice([0, 1.3]) * thickness) / thickness) ** 2)) * each(rng.uniform(0.5, 1.2, 97))
    stain += each(rng.uniform(0, 0.25, 97) + 0.35 * (rng.random(97) < 0.15))
    radius = log_uniform(rng, 1.8, 7)
    centre, _, vesicle = _cells(rng, side, 2.6 * radius, 0.5)
    rings = np.exp(-(((centre - radius * rng.uniform(0.75, 1.1, 101)[vesicle % 101]) / rng.uniform(0.7, 1.6)) ** 2))
    stain += rng.uniform(0.2, 0.7) * rings * (rng.random(101) < 0.7)[vesicle % 101] * each(rng.random(97) < 0.35)
    stain += 0.3 * np.exp(-((mottling(rng, side, rng.uniform(2, 6)) / 0.3) ** 2)) * each(rng.random(97) < 0.25)
    grain = random_field(rng, (side, side), rng.uniform(0.3, 1.2)) + mottling(rng, side, rng.uniform(1, 3))
    stain += log_uniform(rng, 0.02, 0.16) * grain * each(rng.uniform(0.2, 1.3, 97))
    stain = blurred(stain.astype(np.float32), log_uniform(rng, 0.6, 2))
    return normalised(stain * (-1 if rng.random() < 0.75 else 1))


def ground(rng: Generator, side: int) -> Floats:
    """Fields, towns, woods and clouds from above. They have detail at every scale, and no flat part but water."""
    shape = (2 * side, 2 * side)
    _, wall, plot = _cells(rng, 2 * side, log_uniform(rng, 7, 60), rng.uniform(0, 6))
    image = log_uniform(rng, 0.15, 1.5) * rng.laplace(0, 1, 499)[plot % 499]
    image += rng.uniform(0, 2) * (rng.random() < 0.5) * (wall < 0.8)
    use = random_field(rng, shape, rng.uniform(1.2, 2.2))
    rough = np.exp(rng.uniform(0, 0.7) * use + rng.uniform(0, 0.5) * rng.standard_normal(499)[plot % 499])
    rough *= np.exp(rng.uniform(0, 0.6) * random_field(rng, shape, rng.uniform(0.5, 1.2)))
    texture = random_field(rng, shape, rng.uniform(0.1, 1.2), log_uniform(rng, 1, 2.5))
    image += log_uniform(rng, 0.2, 1.5) * rough * texture + rng.uniform(0, 1) * random_field(rng, shape, 1.4)
    if rng.random() < 0.6:
        turn, (y, x), pitch = rng.uniform(0, np.pi) * rng.integers(2), np.indices(shape), log_uniform(rng, 5, 22)
        lines = (y * np.cos(angle) + x * np.sin(angle) for angle in (turn, turn + np.pi / 2))
        streets = sum(line % (pitch * rng.uniform(1, 2)) < 1.5 for line in lines)
        roofs = points(rng, 2 * side, log_uniform(rng, 0.003, 0.2) * 4 * side**2, rng.uniform(0.4, 1.1))
        image += (use > rng.normal(-0.3, 0.8)) * (rng.normal(0, 1.2) * streets + log_uniform(rng, 1, 8) * roofs)
    if rng.random() < 0.25:
        image = np.where(random_field(rng, shape, 2) > rng.uniform(0.5, 2), 0.03 * image - 2, image)
    if rng.random() < 0.4:
        image += log_uniform(rng, 1, 12) * np.logaddexp(0, 3 * random_field(rng, shape, rng.uniform(1, 1.8)) - 3)
    return normalised(blurred(image.astype(np.float32), rng.uniform(0.6, 1.7))[::2, ::2])


def layers(rng: Generator, side: int) -> Floats:
    """Bent strata on a dark ground, as in a retina, a seismic section or an ultrasound scan."""
    depth = np.arange(side)[:, None] + log_uniform(rng, 1, 12) * random_field(rng, (side, side), 2.6)
    tops = np.sort(rng.uniform(*np.sort(rng.uniform(0, side, 2)), rng.integers(2, 12)))
    number = np.searchsorted(tops, depth)
    brightness = np.r_[0, rng.uniform(0.1, 1, len(tops))][number]
    brightness *= np.exp(-np.maximum(depth - tops[-1], 0) / log_uniform(rng, 5, 60))
    brightness *= np.exp(rng.uniform(0, 0.3, 12)[number] * random_field(rng, (side, side), rng.uniform(0.5, 1.3)))
    image = blurred(brightness.astype(np.float32), tuple(log_uniform(rng, 0.7, 4, 2)))
    image *= np.exp(log_uniform(rng, 0.01, 0.15) * mottling(rng, side, log_uniform(rng, 1, 4)))
    return image / (image.max() + 1e-6)


def spots(rng: Generator, side: int) -> Floats:
    """From one to thousands of molecules, beads or nuclei, which may lie on a grid."""
    width, seeds = log_uniform(rng, 0.8, 4.5), points(rng, side, log_uniform(rng, 1, 1500), rng.uniform(0, 1))
    if rng.random() < 0.1:
        pitch, seeds = rng.integers(9, 40), np.zeros_like(seeds)
        seeds[pitch // 2 :: pitch, pitch // 2 :: pitch] = 1
    elif rng.random() < 0.5:
        seeds *= mottling(rng, side, 20) > rng.uniform(-0.5, 1.2)
    image = blurred(seeds, width) + rng.uniform(0, 2) * rng.integers(2) * blurred(seeds, 4 * width)
    return image / (image.max() + 1e-9)


def lone_spots(rng: Generator, shape: Shape, lowest: float, highest: float) -> Floats:
    """Lone Gaussian spots, at any place between pixels, with heights in a range."""
    width = rng.uniform(0.9, 2.3)
    count = 1 + rng.poisson(log_uniform(rng, 0.0004, 0.005) * np.prod(shape) / min(shape[0], 4))
    widths = (width * log_uniform(rng, 0.3, 1.5), width, width)
    bells = [
        np.exp(-0.5 * ((np.arange(length) - rng.uniform(0, length - 1, (count, 1))) / own) ** 2)
        for length, own in zip(shape, widths, strict=True)
    ]
    return (bells[0] * log_uniform(rng, lowest, highest, (count, 1))).T[:, None] * bells[1].T @ bells[2]


def bodies(rng: Generator, side: int) -> Floats:
    """Smooth, mottled shapes, as out of focus or much magnified. Some fill the view, and some lie on black."""
    image = np.exp(rng.uniform(0.05, 0.5) * mottling(rng, side, log_uniform(rng, 1.8, 8)))
    image *= np.exp(rng.uniform(0, 0.5) * random_field(rng, (side, side), 2.5))
    if rng.random() < 0.7:
        inside = mottling(rng, side, log_uniform(rng, 5, 30)) > rng.uniform(-0.8, 1.5)
        image *= blurred(inside.astype(np.float32), log_uniform(rng, 0.8, 5))
    return image / (image.max() + 1e-9)


def granules(rng: Generator, side: int) -> Floats:
    """Labelled molecules that gather in clumps, through optics that span a few pixels. No part of it is smooth."""
    density = np.exp(rng.uniform(0.1, 1) * random_field(rng, (side, side), rng.uniform(1.2, 2.5)))
    if rng.random() < 0.6:
        clumps = mottling(rng, side, log_uniform(rng, 1.5, 5)) > rng.uniform(0.3, 2)
        density *= clumps + log_uniform(rng, 0.01, 1)
    if rng.random() < 0.6:
        inside = mottling(rng, side, log_uniform(rng, 8, 40)) > rng.uniform(-0.8, 1.3)
        density *= blurred(inside.astype(np.float32), log_uniform(rng, 0.8, 5)) + log_uniform(rng, 0.002, 0.1)
    molecules = rng.poisson(density * (log_uniform(rng, 0.03, 8) / np.quantile(density, 0.97))).astype(np.float32)
    width = log_uniform(rng, 1, 3)
    image = blurred(molecules, width) + log_uniform(rng, 0.1, 3) * blurred(molecules, rng.uniform(2.5, 6) * width)
    return image / (image.max() + 1e-9)


def drawing(rng: Generator, side: int) -> Floats:
    """An image with no noise at all: labels, a chart, a test pattern or the graph of a formula."""
    kind, (y, x) = rng.integers(7), np.indices((side, side), np.float32)
    waves = np.sin(y / log_uniform(rng, 1.5, 50)) * np.cos(x / log_uniform(rng, 1.5, 50))
    if kind == 0:
        return (_cells(rng, side, log_uniform(rng, 5, 50), rng.uniform(0, 8))[2] % rng.integers(2, 200)).astype("f4")
    if kind == 1:
        return np.floor(normalised(scenes.terrain(rng, (side, side))) * rng.integers(2, 12))
    if kind == 2:
        return (y // (size := int(log_uniform(rng, 1, 20))) + x // rng.choice([size, size, 1, 7, 1000])) % 2
    if kind == 3:
        return 1.0 * (mottling(rng, side, log_uniform(rng, 1.2, 8)) > rng.uniform(-1, 1.5))
    if kind == 4:
        image = np.zeros((side, side))
        for top, left, height, width in rng.uniform(0, side, (rng.integers(3, 300), 4)) * [1, 1, 0.2, 0.2]:
            along, across = np.abs(y - top) / (height + 1), np.abs(x - left) / (width + 1)
            image[(np.hypot, np.maximum, np.add)[rng.integers(3)](along, across) < 1] = rng.integers(255)
        return image
    if kind == 5:
        parts = (mottling(rng, side, 12) > rng.uniform(0, 2) for _ in range(2))
        return rng.uniform(0, 0.5) * y + rng.uniform(0, 0.5) * x + 90 * next(parts) + 30 * waves * next(parts)
    return waves + rng.normal(0, 0.01) * rng.integers(2) * x
