"""Says in plain words what was measured and chosen, and what the user may want to set."""

import math
from collections.abc import Iterator

import numpy as np

from anisotile.errors import notice
from anisotile.methods.base import Stage
from anisotile.resolve.estimate import looks_correlated, looks_like_speckle
from anisotile.resolve.stages import Resolver

#: With more channels than this, their noise is summed up and not listed.
_LISTED = 6
#: The ends of float32's range, and netCDF's 9.97e36, are usual fills.
_WILD = 1e36, 1e39
_UNITS = {"gaussian": "", "poisson": " times the local noise", "speckle": " on the logarithm"}


def findings(resolver: Resolver) -> Iterator[str]:
    yield from _noise(resolver)
    for number, stage in enumerate(resolver.stages):
        title = f"Stage {number}" if len(resolver.stages) > 1 else "Method"
        yield f"{title}: {_stage(stage, resolver.numbers)}."
    yield from _hints(resolver)


def _hints(resolver: Resolver) -> Iterator[str]:
    seen = [channel for channel in resolver.measured if "patches" in vars(channel)]
    speckled = any(noise.model == "speckle" for noise in resolver.noise)
    if not speckled and 2 * sum(looks_like_speckle(channel.curve) for channel in seen) > len(seen):
        yield "Hint: the noise grows in proportion to the signal, as speckle does. Try -c speckle."
    if resolver.config.noise.grain == 1 and 2 * sum(looks_correlated(one.patches) for one in seen) > len(seen):
        yield (
            "Hint: the finest detail is weak, as in a resampled, compressed or already clean image. "
            "If grain remains, try --set noise.grain=2."
        )


def noise_levels(resolver: Resolver) -> tuple[float, ...]:
    """Each channel's noise at its median brightness, in the image's units, where that was measured."""
    levels = []
    for noise, channel in zip(resolver.noise, resolver.measured, strict=False):
        if noise.guide.model == "poisson" and "patches" in vars(channel) and len(channel.patches):
            variance = noise.guide.gain * np.median(channel.patches.mean) + noise.guide.offset
            levels.append(math.sqrt(max(variance, 0)))
        elif noise.sigma is not None:
            levels.append(noise.sigma)
    return tuple(levels)


def notice_fill(resolver: Resolver) -> None:
    """Suggest `image.nodata` for a large area of one value in every channel, or a value that no sensor gives."""
    sample, name = resolver.sample, resolver.image.info.name
    if sample is None or resolver.config.image.nodata is not None or all(n.sigma == 0 for n in resolver.noise):
        return
    value, share = min(sample.fill, key=lambda fill: fill[1])
    found = f"Large parts of {name} hold the one value"
    if not 0.05 <= share < 1 or len({value for value, _ in sample.fill}) > 1:
        ends = (end.reduce(window.values, None, initial=0) for window in sample.windows for end in (np.fmin, np.fmax))
        value, found = max(map(float, ends), key=abs), f"{name} holds the value"
        if not _WILD[0] < abs(value) < _WILD[1]:
            return
    notice(
        f"{found} {value:.9g}. If that is fill and not data, set image.nodata to {value:.9g}, "
        "or it will leak into the pixels beside it."
    )


def _noise(resolver: Resolver) -> Iterator[str]:
    rows = [
        (number, noise, "given" if noise.described_like(given) else "measured")
        for number, noise, given in zip(resolver.numbers, resolver.noise, resolver.given, strict=True)
        if noise.model in ("poisson", "speckle") or noise.sigma is not None
    ]
    if len(rows) > _LISTED:
        shot = sum(noise.model == "poisson" for _, noise, _ in rows)
        kinds = f", of which {shot} have shot noise" if shot else ""
        yield f"Noise: set for each of {len(rows)} channels{kinds}. The resolved config lists it."
        return
    for number, noise, source in rows:
        where = f" in channel {number}" if len(resolver.numbers) > 1 else ""
        yield f"Noise{where} ({source}): {noise.described()}."


def _stage(stage: Stage, numbers: tuple[int, ...]) -> str:
    method = stage.method
    parts = [f"{method.name} in {stage.grid.ndim}-D"]
    if method.default_function:
        parts.append(f"{stage.function} conductance")
    for model, unit in _UNITS.items() if stage.k else ():
        k = [stage.k[number] for number in numbers if stage.guides[number].model == model]
        if k:
            parts.append(f"{'K' if method.threshold == 'k' else method.threshold} {_spread(k)}{unit}")
    size = f" of {_spread([stage.dt[number] for number in numbers])}" if method.timed else ""
    parts.append(f"{stage.steps} step{'s' * (stage.steps != 1)}{size}")
    idle = "; with K = 0 the image is left as it is" if stage.k and not any(stage.k) else ""
    return ", ".join(parts) + idle


def _spread(values: list[float]) -> str:
    return f"{values[0]:.4g}" if len(set(values)) == 1 else f"{min(values):.4g} to {max(values):.4g}"
