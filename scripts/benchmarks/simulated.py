"""Images from the simulator of instruments, at the size of a sample, with the preset that suits each."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from benchmarks import noises
from benchmarks.noises import Pixels
from training.instruments import simulate
from training.library import Library

KINDS = {"plane": 0.45, "white": 0.05, "radar": 0.15, "stack": 0.18, "bands": 0.07, "camera": 0.1}


class Simulated(NamedTuple):
    kind: str
    noisy: Pixels
    axes: str
    preset: str


class SmoothLibrary(Library):
    """Scenes with nothing faint to lose: flat ground, or slow shading."""

    def __init__(self) -> None:
        self.colour = []

    def view(self, rng: Generator, side: int, kind: str | None = None) -> Pixels:
        shading = noises.field(rng, (side // 4 + 1,) * 2, rng.uniform(4, 12)) * (rng.random() < 0.85)
        scene = 0.5 + 0.5 * np.tanh(np.kron(shading, np.ones((4, 4)))[:side, :side])
        return ndimage.gaussian_filter(scene, 4).astype(np.float32)

    plane = view

    def bands(self, rng: Generator, count: int, side: int, kind: str | None = None) -> Pixels:
        grey = self.view(rng, side)
        return np.stack([0.7 * grey + 0.3 * self.view(rng, side) for _ in range(count)])

    def volume(self, rng: Generator, shape: tuple[int, ...]) -> Pixels:
        shares = np.linspace(0, 1, shape[0], dtype=np.float32)[:, None, None]
        return self.view(rng, shape[1]) * shares + self.view(rng, shape[1]) * (1 - shares)


def images(library: Library, seed: int, count: int) -> Iterator[Simulated]:
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        kind = rng.choice(list(KINDS), p=list(KINDS.values()))
        with np.errstate(all="ignore"):
            taken = simulate(rng, library, kind, scale=2.5)
            if taken.logarithm:
                taken = replace(taken, noisy=np.exp(taken.noisy))
        axes = {"one": "QYX", "depth": "ZYX", "bands": "SYX"}[taken.planes]
        preset = "speckle" if taken.logarithm or taken.looks else "denoise"
        yield Simulated(kind, taken.noisy.astype(np.float32), axes, preset)
