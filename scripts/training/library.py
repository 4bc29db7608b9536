"""The clean images that all training draws on: planes, colour pictures, spectral bands, volumes and movies."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from training import scenes, subjects
from training.photographs import photographs
from training.scenes import Floats, Shape, log_uniform
from training.subjects import blurred

#: The side of a plane and of a volume.
SIDE, CUBE = 192, 80
#: The share of each kind of plane among what an instrument sees.
SUBJECTS = {
    "specimens": 0.21,
    "photographs": 0.17,
    "granules": 0.13,
    "scenes": 0.12,
    "grounds": 0.09,
    "tissues": 0.09,
    "spots": 0.08,
    "bodies": 0.05,
    "layers": 0.04,
    "blank": 0.02,
}


class Library:
    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        pictures = [image for image, share in photographs() for _ in range(share)]
        grey = {id(image): image.mean(0) for image in pictures}
        self.colour = [image for image in pictures if len(image) == 3]
        self.planes = {
            "photographs": [grey[id(image)] for image in pictures],
            "specimens": [scenes.plane(rng, scenes.fluorescence, SIDE) for _ in range(700)],
            "scenes": [scenes.plane(rng, scenes.dead_leaves if i % 8 else scenes.terrain, SIDE) for i in range(800)],
            "grounds": [subjects.ground(rng, SIDE) for _ in range(400)],
            "tissues": [subjects.tissue(rng, SIDE) for _ in range(400)],
        }
        self.volumes = [scenes.volume(rng, CUBE) for _ in range(240)]

    def plane(self, rng: Generator, side: int, kind: str | None = None) -> Floats:
        """A square of about 0..1, of this kind or any."""
        kind = kind or rng.choice(list(SUBJECTS), p=list(SUBJECTS.values()))
        if kind == "blank":
            return np.full((side, side), 0.5, np.float32)
        if kind not in self.planes:
            return _turned(rng, crop(rng, getattr(subjects, kind)(rng, max(side, 96)), (side, side)))
        return _turned(rng, crop(rng, _one_of(rng, self.planes[kind]), (side, side)))

    def view(self, rng: Generator, side: int, kind: str | None = None) -> Floats:
        """A plane that may also be busier, softer or partly empty, as a sample from all over an image is."""
        image, chance = self.plane(rng, side, kind), rng.random()
        if chance < 0.12 and 2 * side > SIDE:
            quarters = [[self.plane(rng, side, kind or "scenes") for _ in range(2)] for _ in range(2)]
            return blurred(np.block(quarters), rng.uniform(0.4, 1.1))[::2, ::2] + rng.uniform(0, 0.5) * image
        if chance < 0.2:
            return image * np.clip(2 * subjects.mottling(rng, side, side / 6) + rng.uniform(-2, 1), 0.02, 1)
        if chance < 0.3:
            return image + log_uniform(rng, 0.01, 0.5) * self.plane(rng, side)
        if chance < 0.42:
            zoom = log_uniform(rng, 1.4, 4)
            image = blurred(ndimage.affine_transform(image, [1 / zoom] * 2, order=1), zoom * rng.uniform(0.3, 0.7))
            # Magnifying also brings a finer texture into view.
            return image * np.exp(log_uniform(rng, 0.01, 0.15) * subjects.mottling(rng, side, rng.uniform(1.2, 3)))
        return blurred(image, log_uniform(rng, 0.6, 2.5)) if chance < 0.5 else image

    def bands(self, rng: Generator, count: int, side: int, kind: str | None = None) -> Floats:
        """(band, Y, X), in which one scene shows with other colours in its parts."""
        if count == 3 and kind is None and rng.random() < 0.35:
            return _turned(rng, crop(rng, _one_of(rng, self.colour), (3, side, side)))[rng.permutation(3)]
        kind = kind or rng.choice(
            ["scenes", "photographs", "grounds", "tissues", "specimens"], p=[0.4, 0.2, 0.2, 0.1, 0.1]
        )
        grey = self.view(rng, side, kind)
        parts = [np.sin(rng.uniform(1, 7) * blurred(grey, rng.uniform(0.5, 2)) + rng.uniform(0, 6))]
        parts += [blurred(self.plane(rng, side, kind), log_uniform(rng, 0.3, 3)) - 0.5 for _ in range(2)]
        weights = rng.standard_normal((count, 3)) * log_uniform(rng, 0.02, 0.6, 3)
        tinted = (grey + 0.03) * np.exp(np.tensordot(weights, parts, 1) + rng.normal(0, 0.2, (count, 1, 1)))
        return (tinted / np.quantile(tinted[:, ::4, ::4], 0.995)).astype(np.float32)

    def patch(self, rng: Generator, shape: Shape, glowing: float) -> Floats:
        """(Z, Y, X) with square planes. `glowing` is the chance that a plane is a fluorescent specimen."""

        def plane(side: int) -> Floats:
            kind = "specimens" if rng.random() < glowing else rng.choice(["photographs", "scenes"])
            return self.plane(rng, side, kind)

        if shape[0] == 1:
            return plane(shape[1])[None]
        return self.volume(rng, shape) if rng.random() < 0.65 else movie(rng, shape, plane)

    def volume(self, rng: Generator, shape: Shape) -> Floats:
        step = min(rng.choice([1, 1, 1, 1, 2, 2, 3, 4, 6]), CUBE // shape[0])
        return _turned(rng, crop(rng, _one_of(rng, self.volumes)[rng.integers(step) :: step], shape))[
            :: rng.choice([-1, 1])
        ]


def movie(rng: Generator, shape: Shape, plane: Callable[[int], Floats]) -> Floats:
    """Frames of a scene that stands or drifts, with cuts to other scenes. `plane` draws one of a given side."""
    frames, cuts = [], rng.choice([0, 0.2, 1], p=[0.5, 0.25, 0.25])
    speed, flicker = log_uniform(rng, 0.03, 2.5), rng.choice([0, 0, 0.04])
    for number in range(shape[0]):
        if not number or rng.random() < cuts:
            scene, velocity, place = plane(shape[1] + 24), rng.normal(0, speed, 2), np.full(2, 12.0)
        (y, x), (down, right) = np.divmod(place, 1)
        view = scene[int(y) :, int(x) :][: shape[1] + 1, : shape[2] + 1]
        view = view[:-1] + down * np.diff(view, axis=0)
        frames.append((view[:, :-1] + right * np.diff(view, axis=1)) * rng.lognormal(0, flicker))
        place = np.clip(place + velocity, 0, 22.9)
    return np.array(frames, np.float32)


def crop(rng: Generator, image: Floats, shape: Shape) -> Floats:
    """A part at a random place. An image that is too small is mirrored first."""
    if any(np.less(image.shape, shape)):
        image = np.pad(
            image, [(0, max(size - length, 0)) for length, size in zip(image.shape, shape, strict=True)], "symmetric"
        )
    corner = [rng.integers(length - size + 1) for length, size in zip(image.shape, shape, strict=True)]
    return image[tuple(slice(start, start + size) for start, size in zip(corner, shape, strict=True))]


def _turned(rng: Generator, image: Floats) -> Floats:
    image = image[..., :: rng.choice([-1, 1]), :: rng.choice([-1, 1])]
    return image.swapaxes(-1, -2) if rng.random() < 0.5 else image


def _one_of(rng: Generator, images: list[Floats]) -> Floats:
    return images[rng.integers(len(images))]
