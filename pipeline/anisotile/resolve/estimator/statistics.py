"""What the estimator's network is given: statistics of each patch, of each bin of brightness, and of the whole.

None of them changes when the image is scaled, nor, but for speckle, when a constant is added to it.
Changing one needs new weights.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from anisotile.kernels.trained.noise import BAND_EDGES, PATCH_SIDE
from anisotile.methods.base import Floats
from anisotile.methods.profile import QUANTILES
from anisotile.resolve.estimator.patches import USUAL_PATCHES, SamplePatches, smoothed
from anisotile.resolve.sampling.patches import cosines

BINS, BANDS = len(QUANTILES) - 1, len(BAND_EDGES) - 1
#: In units of the sample's usual detail: amplitudes under this count as this.
_LEAST = 0.003
_COSINES = cosines(PATCH_SIDE)
_WIDE_EDGES = (0, 4, 10, 16)


class Statistics(NamedTuple):
    """The network takes several of these, stacked along a first axis."""

    #: (patch, band along Y, band along X): the logarithm of the power, over that which the patch's brightness suggests.
    spectra: Floats
    #: (patch, 3, 3, 3): in wider bands, the logarithm of the power; and of two comparisons, over that.
    wide: Floats
    #: (patch, statistic)
    patches: Floats
    #: (patch, bin): the share of the patch's pixels.
    shares: Floats
    #: (bin, statistic). The first is the logarithm of the level that the brightness suggests.
    bins: Floats
    whole: Floats


def band_powers(patches: Floats, edges: tuple[int, ...] = BAND_EDGES) -> Floats:
    """(patch, band, band): the mean square of the cosine coefficients."""
    basis, index = _COSINES.astype(patches.dtype), np.arange(PATCH_SIDE)
    means = np.array([((low <= index) & (index < high)) / (high - low) for low, high in pairwise(edges)], patches.dtype)
    return means @ np.square(basis @ patches @ basis.T) @ means.T


def statistics(taken: SamplePatches, logarithm: bool, weakest: Floats | None = None) -> tuple[Statistics, float]:
    """Also returns the unit that they are in, as a multiple of `taken.scale`.

    `logarithm` says that the windows are logarithms of speckle. For a component of joint channels, `weakest` has the
    windows of the component that holds least of the scene.
    """
    raw, smooth, bins = taken.cut(taken.windows), taken.cut(taken.smooth), taken.bins
    pixels = taken.cut(taken.filled)
    fine, coarse = _filtered(pixels, 1), _filtered(pixels, 2)
    # Roots, so that a few wild pixels do not set the unit.
    unit = math.prod(float(np.sqrt(np.abs(detail)).mean(dtype=float)) for detail in (fine, coarse)) + 1e-12
    others = [one / unit for one in _comparisons(taken, pixels, weakest)]
    details = [np.abs(detail) / unit + _LEAST for detail in (fine, coarse, pixels - smooth)]
    rest = (pixels - smooth) / unit
    ends = [(raw == end(taken.windows, None)).astype(raw.dtype) for end in (np.fmin.reduce, np.fmax.reduce)]

    means = [bins.means(detail) for detail in details]
    suggested, brightness = np.sqrt(means[0] * means[1]), bins.means(smooth) / unit
    by_bin = [np.log(suggested), np.log(means[0] / suggested), np.log(means[2] / suggested)]
    for detail, mean in zip(details, means, strict=True):
        by_bin += [np.log(bins.means(detail * detail) / mean**2), np.log(mean / bins.means(np.sqrt(detail)) ** 2)]
    centred = rest - bins.means(rest).astype(rest.dtype)[bins.numbers]
    squares = centred * centred
    by_bin.append(np.arcsinh(bins.means(squares * centred) / (bins.means(squares) + _LEAST**2) ** 1.5))
    by_bin += [np.sqrt(bins.means(end)) for end in ends]
    by_bin += [np.log(np.abs(gap) + 0.03) for gap in (np.diff(brightness, prepend=0), brightness - brightness[0])]
    by_bin[-2][0] = 0
    by_bin.append(np.log((bins.means(np.abs(_filtered(others[0], 1))) + _LEAST) / means[0]) if others else 0 * means[0])

    count = len(pixels)
    members = np.bincount((bins.numbers + BINS * np.arange(count)[:, None, None]).ravel(), minlength=count * BINS)
    shares = members.reshape(count, BINS) / PATCH_SIDE**2
    expected = np.einsum("pk,k->p", shares, suggested**2)
    pixels = _centred(pixels / unit)
    spectra = np.log(band_powers(pixels) / expected[:, None, None] + _LEAST**2 / expected[:, None, None])
    spectra[:, 0, 0] = 0
    wide = np.zeros((count, 3, 3, 3))
    for number, one in enumerate([pixels, *others]):
        wide[:, number] = np.log(band_powers(_centred(one), _WIDE_EDGES) + _LEAST**2) - wide[:, 0]

    rank, squared_rank = (np.einsum("pk,k->p", shares, np.arange(BINS) ** power) for power in (1, 2))
    by_patch = [np.log(expected), rank, np.sqrt(squared_rank - rank**2 + 0.01)]
    halves = np.eye(2, dtype=pixels.dtype).repeat(PATCH_SIDE // 2, 1)
    for detail in details:
        quarters = halves @ detail @ halves.T
        by_patch.append(np.log(_mean(detail * detail) / _mean(detail) ** 2))
        by_patch.append(np.log(quarters.max((1, 2)) / quarters.min((1, 2))))
    for one in (_centred(rest), pixels):
        by_patch.append(np.arcsinh(_mean(one * one * one) / (_mean(one * one) + _LEAST**2) ** 1.5))
    # Enlarging by nearest neighbour, rounding and JPEG make neighbours equal.
    equal = (_mean(raw[:, 1:] == raw[:, :-1]) + _mean(raw[:, :, 1:] == raw[:, :, :-1])) / 2
    by_patch += [np.sqrt(share) for share in (*map(_mean, ends), _mean(np.isnan(raw)), equal)]

    depth, step = taken.windows.shape[1], np.diff(np.unique(raw[::4, ::2][~np.isnan(raw[::4, ::2])])).min(initial=1e9)
    whole = [
        logarithm,
        weakest is not None,
        depth > 1,
        math.log(min(depth, 8)),
        math.log(min(taken.room, USUAL_PATCHES)),
    ]
    whole += [math.log(min(max(step / unit, 0.05), 30)), np.isnan(taken.windows).mean() ** 0.5]
    # Speckle's logarithm has no arbitrary unit, so its level is a clue too.
    whole.append(math.log(unit * taken.scale) if logarithm else 0)
    found = spectra, wide, np.stack(by_patch, 1), shares, np.stack(by_bin, 1), np.array(whole, float)
    return Statistics(*found), unit


def _comparisons(taken: SamplePatches, pixels: Floats, weakest: Floats | None) -> list[Floats]:
    """Patches that show the noise with less of the scene: differences from the next plane, and from a distant one."""
    depth, z = taken.windows.shape[1], taken.places[1]
    if depth > 1:
        planes = np.where(z + 1 < depth, z + 1, z - 1), (z + depth // 2) % depth
        return [(pixels - taken.cut(taken.filled, other)) * 0.5**0.5 for other in planes]
    if weakest is None:
        return []
    weakest = weakest.reshape(taken.windows.shape) / taken.scale
    missing = np.isnan(weakest)
    return [taken.cut(np.where(missing, smoothed(weakest), weakest) if missing.any() else weakest)]


def _filtered(patches: Floats, size: int) -> Floats:
    """The mixed second difference of pixels, or of blurred pixels `size` apart. White noise keeps its level."""
    angles = np.pi * np.arange(PATCH_SIDE) / PATCH_SIDE
    response = np.sin(size * angles / 2) ** 2 * np.cos(angles / 2) ** (3 * (size - 1))
    matrix = ((_COSINES.T * response / np.sqrt(np.mean(response**2))) @ _COSINES).astype(patches.dtype)
    return matrix @ _centred(patches) @ matrix


def _mean(patches: Floats) -> Floats:
    rows = patches.reshape(len(patches), -1)
    return np.einsum("pi->p", rows.astype(np.result_type(rows, np.float32), copy=False)) / rows.shape[1]


def _centred(patches: Floats) -> Floats:
    return patches - _mean(patches)[:, None, None]
