"""A synthetic fluorescence image of any size: cells with a membrane, a nucleus, fibres and vesicles."""

import math
import os
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from anisotile.errors import ConfigError, InputError

#: The camera: counts for each photon, counts in the dark, and its read noise in counts.
GAIN, BLACK, READ_NOISE = 20.0, 100.0, 6.0
PIXEL_MICRONS = 0.2

_SOFTWARE = "anisotile demo"
_PITCH, _SPRITE, _KINDS, _TILE = 150, 220, 48, 512
_BACKGROUND = 2.5
_SIZES = 64, 200_000

Light = NDArray[np.float32]


def photons(top: int, left: int, height: int, width: int) -> Light:
    """The expected photons in a region. Each cell is seeded by its place, so regions agree where they overlap."""
    light = np.full((height + 2 * _SPRITE, width + 2 * _SPRITE), _BACKGROUND, np.float32)
    rows, columns = (range((a - _SPRITE) // _PITCH, (a + n) // _PITCH + 3) for a, n in ((top, height), (left, width)))
    for row, column in product(rows, columns):
        kind, down, across = np.random.default_rng([row + 9, column + 9]).integers((_KINDS, 30, 30))
        y = row * _PITCH + down - top + _SPRITE // 2
        x = column * _PITCH + across - (row % 2) * _PITCH // 2 - left + _SPRITE // 2
        if 0 <= y <= height + _SPRITE and 0 <= x <= width + _SPRITE:
            light[y : y + _SPRITE, x : x + _SPRITE] += _cell(int(kind))
    return light[_SPRITE:-_SPRITE, _SPRITE:-_SPRITE]


def write(path: str, size: int) -> bool:
    """Write the noisy specimen, tile by tile. Returns whether an earlier one was there."""
    if not _SIZES[0] <= size <= _SIZES[1]:
        raise ConfigError(f"--size is {size}, but must be from {_SIZES[0]} to {_SIZES[1]:,} pixels.")
    existed = os.path.lexists(path)
    if existed and not _is_specimen(path):
        raise InputError(f"{path} exists and is not from an earlier demo. Give the demo another folder.")
    partial = f"{path}.partial"
    try:
        os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder for {path} cannot be made: {error.strerror}. Give another.") from None
    try:
        tifffile.imwrite(
            partial,
            _tiles(size),
            shape=(size, size),
            dtype=np.uint16,
            tile=(_TILE, _TILE),
            photometric="minisblack",
            software=_SOFTWARE,
            bigtiff=size > 40_000,
            ome=True,
            metadata={"axes": "YX", "PhysicalSizeX": PIXEL_MICRONS, "PhysicalSizeY": PIXEL_MICRONS},
        )
        os.replace(partial, path)
    finally:
        if os.path.exists(partial):
            os.remove(partial)
    return existed


def psnr(pixels: NDArray[Any], roi: tuple[int, int, int, int]) -> float:
    """Of a region of the specimen, in dB, against the same region without noise."""
    truth = BLACK + GAIN * photons(*roi)
    return 10 * math.log10(np.ptp(truth) ** 2 / np.mean((pixels - truth) ** 2))


def _is_specimen(path: str) -> bool:
    try:
        with tifffile.TiffFile(path) as file:
            return file.pages.first.software == _SOFTWARE
    except (OSError, ValueError, IndexError):
        return False


def _tiles(size: int) -> Iterator[NDArray[np.uint16]]:
    for top, left in product(range(0, size, _TILE), repeat=2):
        random = np.random.default_rng([top, left])
        light = photons(top, left, _TILE, _TILE)
        counts = BLACK + GAIN * random.poisson(light) + READ_NOISE * random.standard_normal(light.shape)
        yield np.rint(counts).clip(0).astype(np.uint16)


@lru_cache(_KINDS)
def _cell(kind: int) -> Light:
    random = np.random.default_rng(kind)
    y, x = np.ogrid[-_SPRITE // 2 : _SPRITE // 2, -_SPRITE // 2 : _SPRITE // 2]

    def depth(radius: float, wobble: float, shift: float) -> Any:
        """Roughly the distance inside a wobbly outline."""
        down, across = y - random.uniform(-shift, shift), x - random.uniform(-shift, shift)
        angle = np.arctan2(down, across)
        waves = sum(random.uniform(0, wobble / n) * np.cos(n * angle + random.uniform(0, 7)) for n in range(2, 7))
        return radius * (1 + waves) - np.hypot(down, across)

    def inside(distance: Any) -> Any:
        return 0.5 + 0.5 * np.tanh(distance / 1.2)

    def ridge(distance: Any, width: float) -> Any:
        return np.exp(-0.5 * (distance / width) ** 2)

    body, nucleus = depth(random.uniform(54, 66), 0.24, 0), depth(random.uniform(17, 23), 0.2, 14)
    cytoplasm = inside(body) * inside(-nucleus)
    light = random.uniform(3, 6) * inside(body) + 15 * ridge(body, 1.3) + random.uniform(13, 20) * inside(nucleus)
    light -= 9 * inside(depth(5, 0.3, 12)) * inside(nucleus)
    for _ in range(4):
        radius, angle = random.uniform(70, 160), random.uniform(0, 7)
        away = radius + random.uniform(-45, 45)
        arc = np.hypot(y - away * math.sin(angle), x - away * math.cos(angle)) - radius
        light += random.uniform(6, 11) * ridge(arc, 1.1) * cytoplasm
    for down, across in random.uniform(-55, 55, (9, 2)):
        light += random.uniform(16, 30) * ridge(np.hypot(y - down, x - across), 1.8) * cytoplasm
    return light.astype(np.float32)
