"""Says in plain words what was measured and chosen."""

from collections.abc import Iterator

from anisotile.methods.base import Stage
from anisotile.methods.profile import NoiseProfile
from anisotile.resolve.advice import LISTED, hints, measured_channels, time_hints
from anisotile.resolve.joint import joint_findings
from anisotile.resolve.noise import noise_in_words
from anisotile.resolve.radar import amplitude_hint
from anisotile.resolve.stages import Resolver

_UNITS = {"gaussian": "", "poisson": " times the local noise", "speckle": " on the logarithm"}


def findings(resolver: Resolver) -> Iterator[str]:
    if frames := [key for key in ("dark", "flat") if key in resolver.image.side_images]:
        yield f"Calibration: corrected by the {' and '.join(frames)} frame{'s' * (len(frames) > 1)} first."
    if resolver.scale == resolver.image.info.backscatter == "amplitude":
        yield (
            "Values: amplitudes, as the product says. "
            "They are squared to intensities for despeckling, and written as amplitudes again."
        )
    yield from _noise(resolver)
    yield from joint_findings(resolver.stages, resolver.numbers, resolver.components)
    for number, stage in enumerate(resolver.stages):
        title = f"Stage {number}" if len(resolver.stages) > 1 else "Method"
        yield f"{title}: {stage_in_words(stage, resolver.numbers, stage.method.plain_name)}."
    yield from hints(resolver)
    yield from amplitude_hint(resolver)
    yield from time_hints(resolver)


def noise_levels(resolver: Resolver) -> tuple[float, ...]:
    """Each channel's noise at its median brightness, in the image's units, where that was measured."""
    shot = {}
    for number, noise, channel in measured_channels(resolver):
        seen = noise.remarks.brightness if noise.remarks else None
        if noise.gain and (brightness := channel.summary.brightness if seen is None else seen) is not None:
            shot[number] = float(noise.level_at(brightness))
    levels = (shot.get(number, noise.sigma) for number, noise in zip(resolver.numbers, resolver.noise, strict=True))
    return tuple(level for level in levels if level is not None) if resolver.measured else ()


def _noise(resolver: Resolver) -> Iterator[str]:
    rows = [
        (number, noise, "given" if noise.has_level_of(given) or isinstance(given.profile, NoiseProfile) else "measured")
        for number, noise, given in zip(resolver.numbers, resolver.noise, resolver.given, strict=True)
        if noise.model in ("poisson", "speckle") or noise.sigma is not None
    ]
    if len(rows) > LISTED:
        counts = {
            "shot noise": sum(noise.model == "poisson" for _, noise, _ in rows),
            "correlated noise": sum(bool(noise.remarks) and noise.correlation != (0, 0) for _, noise, _ in rows),
            "uneven noise": sum(noise.uneven is True for _, noise, _ in rows),
            "none": sum(noise.is_absent for _, noise, _ in rows),
        }
        kinds = ", ".join(
            f"{count} {'has' if count == 1 else 'have'} {kind}" for kind, count in counts.items() if count
        )
        kinds = kinds and f", of which {kinds}"
        yield f"Noise: set for each of {len(rows)} channels{kinds}. For each channel's figures, add --json."
        return
    for number, noise, source in rows:
        where = f" in channel {number}" if len(resolver.numbers) > 1 else ""
        yield f"Noise{where} ({source}): {noise_in_words(noise)}."


def stage_in_words(stage: Stage, numbers: tuple[int, ...], name: str) -> str:
    method = stage.method
    parts = [f"{name} in {stage.grid.ndim - stage.grid.frames}-D", *filter(None, [method.options_in_words()])]
    if method.default_function:
        parts.append(f"{stage.function} conductance")
    for model, unit in _UNITS.items() if stage.k else ():
        k = [stage.k[number] for number in numbers if stage.stabilisers[number].model == model]
        if k:
            parts.append(f"{'edge threshold K' if method.threshold == 'k' else method.threshold} {_spread(k)}{unit}")
    size = f" of {_spread([stage.dt[number] for number in numbers])}" if method.timed else ""
    steps = f"{stage.steps} step{'s' * (stage.steps != 1)}{size}"
    parts.append(steps if method.iterated else f"strength {stage.strength:g}")
    idle = "; with K = 0 the image is left as it is" if stage.k and not any(stage.k) else ""
    return ", ".join(parts) + idle


def _spread(values: list[float]) -> str:
    return f"{values[0]:.4g}" if len(set(values)) == 1 else f"{min(values):.4g} to {max(values):.4g}"
