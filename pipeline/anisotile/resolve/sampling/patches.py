"""Splits small patches of a sample into slow variation, which is mostly signal, and fast, which is mostly noise.

White noise puts the same variance into every coefficient of an orthonormal cosine transform, independently.
So patches can be chosen for their lack of slow variation without biasing the noise measured in the fast.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

SIZE = 8
#: About how many patches are taken. They overlap more in a small sample.
COUNT = 12_000
#: A square of this size that holds one value is fill, not noise.
FLAT = 6

Values = NDArray[np.float64]


def columns(table: Any) -> list[Any]:
    """The arrays of a dataclass that holds an entry in each for every row."""
    return [getattr(table, field.name) for field in fields(table)]


@dataclass(frozen=True)
class Patches:
    """An entry for each patch. `slow`, `middle` and `fast` are mean squared coefficients of three bands."""

    mean: Values
    slow: Values
    middle: Values
    fast: Values
    #: The share of its pixels at the sample's lowest value, and at its highest.
    at_floor: Values
    at_ceiling: Values

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, chosen: NDArray[np.intp] | NDArray[np.bool_] | slice) -> "Patches":
        return Patches(*(column[chosen] for column in columns(self)))

    def calmest(self, share: float) -> "Patches":
        """The patches with the least structure: this share of them, but not so few that chance decides."""
        count = max(int(len(self) * share), min(len(self), 60))
        return self[np.argsort(self.slow + self.middle, kind="stable")[:count]]


def cut_patches(windows: Values, grain: int) -> Patches:
    """The patches of (window, [Z,] Y, X) that touch neither nodata nor fill, with taps `grain` apart."""
    images = windows.reshape(-1, *windows.shape[-2:])
    if min(images.shape[1:]) >= grain * SIZE:
        height, width = (length // grain for length in images.shape[1:])
        lattices = images[:, : height * grain, : width * grain].reshape(-1, height, grain, width, grain)
        images = lattices.transpose(0, 2, 4, 1, 3).reshape(-1, height, width)
    pixels = patch_pixels(images, is_fill(images))
    return split_patches(pixels, extremes(images), bands(pixels.shape[1:]))


def patch_pixels(images: Values, fill: NDArray[np.bool_]) -> Values:
    """(patch, Y, X) from (image, Y, X). There are none if the images cannot hold noise."""
    pixels = np.empty((0, SIZE, SIZE))
    if images.size and not _is_painted(images):
        # Scattered nodata can leave no whole patch of the full size.
        for size in (SIZE, 4, 2):
            shape = (min(size, images.shape[1]), min(size, images.shape[2]))
            enough = _whole_patches(images, shape).sum() >= min(100, np.isfinite(images).sum() / 200 + 1)
            if enough or size == 2:
                pixels = gathered(np.where(fill, np.nan, images), shape, COUNT)
                break
    return pixels[:0] if _is_pattern(_flat(pixels)) else pixels


def split_patches(pixels: Values, ends: tuple[float, float], weights: Values) -> Patches:
    """`weights` averages the squared coefficients over three bands, as `bands` does."""
    rows, (height, width) = _flat(pixels), pixels.shape[1:]
    at_floor, at_ceiling = (np.count_nonzero(rows == end, axis=1) / rows.shape[1] for end in ends)
    coefficients = _product(rows, np.kron(cosines(height), cosines(width)).T)
    mean = coefficients[:, 0] / math.sqrt(rows.shape[1])
    slow, middle, fast = _product(np.square(coefficients, out=coefficients), weights).T.copy()
    return Patches(mean, slow, middle, fast, at_floor, at_ceiling)


def extremes(images: Values) -> tuple[float, float]:
    return (np.fmin.reduce(images, None), np.fmax.reduce(images, None)) if images.size else (0, 0)


def _flat(pixels: Values) -> Values:
    return pixels.reshape(len(pixels), math.prod(pixels.shape[1:]))


def _is_painted(images: Values) -> bool:
    """Whether the image is made of flat areas. Noise of any kind would leave lone peaks and pits."""
    centre = images[:, 1:-1, 1:-1]
    sides = images[:, :-2, 1:-1], images[:, 2:, 1:-1], images[:, 1:-1, :-2], images[:, 1:-1, 2:]
    if np.count_nonzero(centre == sides[0]) <= 0.4 * np.count_nonzero(centre == centre):
        return False
    above, below = (np.array([compare(centre, side) for side in sides]) for compare in (np.greater, np.less))
    lone = np.count_nonzero(above.all(axis=0) | below.all(axis=0))
    return bool(lone <= 0.02 * np.count_nonzero((above | below).any(axis=0)))


def _is_pattern(pixels: Values) -> bool:
    """Whether the patches span too few directions to hold noise, as with a test pattern or a formula's graph."""
    some = pixels[:: max(len(pixels) // 600, 1)]
    if len(some) < 4 * some.shape[1] or some.shape[1] < 16:
        return False
    # Every patch counts alike, or one wild pixel would dwarf the noise.
    centred = some - some.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.abs(centred).max(axis=1, keepdims=True), np.finfo(float).tiny)
    spread = np.linalg.eigvalsh(np.einsum("pi,pj->ij", centred, centred))
    return bool(spread[len(spread) // 8] < 1e-13 * spread[-1])


def gathered(images: Values, shape: tuple[int, int], count: int, closest: int = 1) -> Values:
    """About `count` patches without NaN, evenly spaced."""
    whole = _whole_patches(images, shape)
    stride = min(max(round(math.sqrt(whole.sum() / count)), closest), min(shape))
    views = sliding_window_view(images, shape, axis=(1, 2))[:, ::stride, ::stride]
    return views[whole[:, ::stride, ::stride]]


def _whole_patches(images: Values, shape: tuple[int, int]) -> NDArray[np.bool_]:
    return _all_within(~np.isnan(images), shape)


def _all_within(marks: NDArray[np.bool_], shape: tuple[int, int]) -> NDArray[np.bool_]:
    """For each position of a box in the last two axes, whether all under it are marked."""
    for axis, size in zip((1, 2), shape, strict=True):
        marks = marks.swapaxes(0, axis)
        count = len(marks) - size + 1
        joint = marks[:count].copy(order="K")
        for shift in range(1, size):
            joint &= marks[shift : shift + count]
        marks = joint.swapaxes(0, axis)
    return marks


def is_fill(images: NDArray[np.floating], side: int = FLAT) -> NDArray[np.bool_]:
    """The pixels in any square of this side that holds one value."""
    if min(images.shape[1:]) < side:
        return np.zeros(images.shape, bool)
    level = _all_within(images[:, :, 1:] == images[:, :, :-1], (side, side - 1))
    if not level.any():
        return np.zeros(images.shape, bool)
    level &= _all_within(images[:, 1:] == images[:, :-1], (side - 1, side))
    around = np.pad(~level, ((0, 0), (side - 1,) * 2, (side - 1,) * 2), constant_values=True)
    return ~_all_within(around, (side, side))


def _product(rows: Values, matrix: NDArray[np.floating]) -> Values:
    """In pieces too small for BLAS to start threads, which would go on spinning beside the workers."""
    piece, matrix = 32, np.ascontiguousarray(matrix)
    whole = len(rows) - len(rows) % piece
    result = np.empty((len(rows), matrix.shape[1]))
    np.matmul(rows[:whole].reshape(-1, piece, len(matrix)), matrix, result[:whole].reshape(-1, piece, matrix.shape[1]))
    result[whole:] = rows[whole:] @ matrix
    return result


def cosines(size: int) -> Values:
    basis = np.cos(np.pi * np.arange(size)[:, None] * (np.arange(size) + 0.5) / size)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def bands(shape: tuple[int, ...]) -> Values:
    """Weights that average a patch's squared coefficients over the slow, middle and fast bands."""
    frequency = np.add.outer(np.arange(shape[0]), np.arange(shape[1])).ravel()
    relative = frequency / max(frequency.max(), 1)
    members = np.stack([(relative > 0) & (relative < 0.25), (relative >= 0.25) & (relative < 0.6), relative >= 0.6], 1)
    return members / np.maximum(members.sum(axis=0), 1)
