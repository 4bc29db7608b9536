"""The noise of each component of joint channels, which the estimator reads from the rotated sample.

It is not that of the channels where they share theirs. Demosaicking and JPEG leave fine noise in the brightness and
only coarse noise in the colour, and a grey picture stored as RGB has none in the colour at all.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from anisotile.methods.base import Floats
from anisotile.methods.components import Components
from anisotile.methods.noise import StageNoise
from anisotile.methods.profile import NoiseProfile, NoiseShape
from anisotile.resolve.estimate import significant
from anisotile.resolve.estimator import BAND_SHARES, estimate, rounded_spectrum
from anisotile.resolve.estimator.patches import speckle_logarithm
from anisotile.resolve.noise.plain import nearest_correlation
from anisotile.resolve.sampling.patches import Values

#: The channels share their noise if a component has less than this share of it, or of another's fine grain.
_SHARED = 0.5
#: Under this share, a component holds only the rounding of the rotation.
_EMPTY = 0.02


def with_noise(
    scales: Values, rotation: Values, windows: Sequence[Floats], noises: Sequence[StageNoise], given: bool
) -> Components:
    """`windows` are (channel, *spatial). Where the channels' level is `given`, it is only dealt out between them."""
    joined = np.flatnonzero(scales).tolist()
    rows = rotation
    if len(rotation) < len(joined):
        # One of the directions that the rotation leaves out.
        left = np.eye(len(joined))[len(joined) // 2] - rotation[:, len(joined) // 2] @ rotation
        rows = np.vstack([rotation, left / (np.linalg.norm(left) or 1)])
    planes = np.zeros((len(rows), len(windows), *windows[0].shape[1:]))
    for weights, index in zip(rows.T, joined, strict=True):
        values: Floats = np.array([window[index] for window in windows], np.float64)
        values = speckle_logarithm(values) if noises[index].model == "speckle" else values
        planes += np.multiply.outer(weights / scales[index], values)
    found = [estimate(planes[number], weakest=other) for number, other in enumerate(_weakest(planes)[: len(rotation)])]
    profiles = [one.profile if one else None for one in found]
    own = np.array(
        [
            _powers(profile, profile.rms) if profile else _powers(None, float(one is None))
            for profile, one in zip(profiles, found, strict=True)
        ]
    )
    own[_levels(own) < _EMPTY] = 0
    channels = [noises[index].profile for index in joined]
    mean = np.mean([_powers(profile, 1.0) for profile in channels], axis=0) if all(channels) else None
    powers = _dealt_out(own, mean, given)
    levels = _levels(powers)
    shapes = [_shape(*row) for row in zip(profiles, powers, strict=True)]
    correlation: Any = [nearest_correlation(shape) for shape in shapes]
    if mean is None and not _is_shared(own):
        correlation = np.round(np.square(rotation) @ [noises[index].correlation for index in joined], 2).tolist()
    return Components(
        scales=scales.tolist(),
        rotation=rotation.tolist(),
        levels=np.round(levels, 2).tolist(),
        correlation=correlation,
        **({"profiles": shapes} if any(channels) else {}),
    )


def _dealt_out(own: Values, mean: Values | None, given: bool) -> Values:
    """The components' powers, (component, band, band), from what was read of them and of the channels.

    A rotation keeps the total. That guards against a component whose scene is as fine as noise.
    """
    levels = _levels(own)
    if not levels.any():
        return own
    if not _is_shared(own) and (mean is None or mean[3:, 3:].min() > _SHARED):
        # Then all have the same white noise, and texture can only have raised an estimate of it.
        level = 1.0 if given else min(levels[-1], 1.0)
        return (
            own * np.square(level / levels)[:, None, None] if mean is None else np.array([mean * level**2] * len(own))
        )
    return own / np.mean(levels**2) if mean is None else own * (mean / own.mean(axis=0))


def _is_shared(powers: Values) -> bool:
    fine = powers[:, 3:, 3:].mean(axis=(1, 2)) / np.maximum(np.square(_levels(powers)), 1e-9)
    return bool(_levels(powers).min() < _SHARED or fine.min() < _SHARED * fine.max())


def _powers(shape: NoiseShape | None, level: float) -> Values:
    return level**2 * np.array(shape.spectrum if shape and shape.spectrum else np.ones((len(BAND_SHARES),) * 2))


def _levels(powers: Values) -> Values:
    return np.asarray(np.sqrt(np.einsum("y,x,cyx->c", BAND_SHARES, BAND_SHARES, powers)))


def _shape(profile: NoiseProfile | None, powers: Values) -> NoiseShape:
    """A component's profile, with these powers."""
    if profile is None or not (level := float(_levels(powers[None])[0])):
        return NoiseShape()
    keys = profile.model_dump(include=set(NoiseShape.model_fields), exclude_unset=True)
    # What was read as noise beyond the component's share is scene.
    excess = (_powers(profile, profile.rms) - powers).clip(0).diagonal()
    rings = zip(keys["detail"], (excess[2], excess[3], excess[4:].mean()), strict=True)
    detail = [significant(math.sqrt((one * profile.rms) ** 2 + more) / level, 2) for one, more in rings]
    return NoiseShape(**keys | {"spectrum": rounded_spectrum(powers / level**2), "detail": detail})


def _weakest(planes: Values) -> list[Values | None]:
    """For each component: the other one that varies least. One with next to no noise says nothing of the rest's."""
    steps = (np.abs(np.diff(own)) for own in planes)
    sizes = [round(float(np.nansum(own)) / (int(np.isfinite(own).sum()) or 1), 3) for own in steps]
    order = [number for number in np.argsort(sizes, kind="stable").tolist() if sizes[number] > 3 * _EMPTY]
    return [next((planes[other] for other in order if other != number), None) for number in range(len(planes))]
