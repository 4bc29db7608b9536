"""Describes a channel's noise as the owner of the instrument would."""

import math
from collections.abc import Iterator

from anisotile.kernels.trained.noise import autocovariance
from anisotile.methods.profile import NoiseProfile
from anisotile.resolve.estimate import significant
from anisotile.resolve.noise.channel import ChannelNoise

#: Less than this of a correlation or a share is not worth a remark.
_SLIGHT = 0.1


def noise_in_words(noise: ChannelNoise) -> str:
    return "none found" if noise.is_absent else "; ".join([_level(noise), *_structure(noise)])


def _level(noise: ChannelNoise) -> str:
    if noise.model == "speckle":
        return f"speckle of {noise.looks:g} look{'s' * (noise.looks != 1)}" if noise.looks else "speckle"
    if noise.model != "poisson":
        words = f"Gaussian, with sigma {noise.sigma:g}"
        sigmas = noise.profile.sigmas[1:-1] if isinstance(noise.profile, NoiseProfile) else (1,)
        if max(sigmas) > 1.3 * min(sigmas):
            words += f" ({_about(min(sigmas))} to {_about(max(sigmas))}, depending on brightness)"
        return words
    if not noise.gain:
        return "shot noise"
    # One image shows only read² − gain · baseline. Unless either is given, it is put down to the one of its sign.
    offset = noise.offset or 0.0
    baseline = max((noise.read or 0) ** 2 - offset, 0) / noise.gain if noise.baseline is None else noise.baseline
    read = math.sqrt(max(offset + noise.gain * baseline, 0))
    parts = [f"shot noise of {_about(noise.gain, 3)} counts a photon"]
    if baseline > noise.gain / 2:
        parts.append(f"baseline about {_about(baseline, 3)}")
    if read > noise.gain / 2:
        parts.append(f"read noise about {_about(read)}")
    if noise.remarks and noise.remarks.brightness is not None:
        photons = max(noise.remarks.brightness - baseline, 0) / noise.gain
        parts.append(f"about {_about(photons)} photons a pixel" if photons >= 0.1 else "under 0.1 photons a pixel")
    return ", ".join(parts)


def _structure(noise: ChannelNoise) -> Iterator[str]:
    if not isinstance(noise.correlation, str):
        told = noise.for_stage.description
        lags = autocovariance(told, 9)
        lines = {"rows": lags[0, 8] - lags[8, 8], "columns": lags[8, 0] - lags[8, 8]}
        if max(lags[1, 0] - max(lines["columns"], 0), lags[0, 1] - max(lines["rows"], 0)) >= _SLIGHT:
            # The width of a box with the area of the autocorrelation.
            y, x = (max(2 * float((one[:5] - one[8]).clip(0).sum()) - 1, 1) for one in (lags[:, 0], lags[0]))
            alike = abs(y - x) < 0.15 * x
            yield (
                f"its grain is {(y + x) / 2:.1f} pixels wide"
                if alike
                else f"its grain is {x:.1f} pixels wide and {y:.1f} high"
            )
        yield from (
            f"whole {name} are brighter or darker than their neighbours"
            for name, share in lines.items()
            if share > 0.02
        )
        if told.along_z >= _SLIGHT:
            yield f"it has a correlation of {told.along_z:g} between neighbouring planes"
        if told.fixed >= _SLIGHT:
            yield f"{told.fixed:.0%} of its variance is the same in every plane"
    if noise.uneven is True:
        yield "it is uneven across the image, so its level is measured round each pixel"


def _about(value: float, digits: int = 2) -> str:
    return f"{significant(value, digits):,g}"
