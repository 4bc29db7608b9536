"""What a config asks of the keys that only the trained method uses, and how a resolved config gives them back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from anisotile.config.schema import Config
from anisotile.errors import ConfigError, notice
from anisotile.methods.profile import NoiseProfile
from anisotile.resolve.noise.channel import ChannelNoise, one_or_each
from anisotile.resolve.noise.description import plainly
from anisotile.resolve.noise.neighbours import ALL_ESTIMATED

_PLAIN = ("model", "sigma", "gain", "offset", "baseline", "read", "looks", "correlation")


def with_structure(
    given: Sequence[ChannelNoise], config: Config, each: Callable[[Any, str], list[Any]], used: bool
) -> list[ChannelNoise]:
    """Adds `noise.correlation`, `uneven` and `profile`. `used` says whether any stage's method has a use for them."""
    asked: Any = config.noise.correlation
    asked = (0.0, 0.0) if asked == "none" else asked
    if isinstance(asked, tuple) and not isinstance(asked[0], tuple):
        asked = (asked,)
    columns = {
        "correlation": each(asked, config.label("noise", "correlation")),
        "uneven": each(config.noise.uneven, config.label("noise", "uneven")),
    }
    profiles = each(config.noise.profile, config.label("noise", "profile"))
    if used:
        rows = zip(given, *columns.values(), profiles, strict=True)
        noises = [replace(noise, correlation=rho, uneven=uneven, profile=own) for noise, rho, uneven, own in rows]
        return [_beside_profile(noise, config, len(noises)) for noise in noises]
    # Beside a profile they were measured, and not asked for. Another method takes only the level of such a config.
    for key, values in columns.items() if all(isinstance(own, str) for own in profiles) else ():
        if any(value not in ("auto", False, (0, 0)) for value in values):
            names = " and ".join(dict.fromkeys(stage.method.name for stage in config.stages))
            raise ConfigError(f"{config.label('noise', key)} is not used by {names}. Remove it, or use method trained.")
    return list(given)


def _beside_profile(noise: ChannelNoise, config: Config, channels: int) -> ChannelNoise:
    """Settles what a profile and the plain description mean for each other."""
    if noise.profile == "none":
        return replace(noise, profile=None)
    # The defaults of these two say nothing about the noise.
    stated, label = config.noise.model_fields_set, config.label("noise", "profile")
    if "model" not in stated:
        noise = replace(noise, model="speckle" if getattr(noise.profile, "looks", None) else None)
    if "correlation" not in stated:
        noise = replace(noise, correlation="auto")
    if not isinstance(noise.profile, NoiseProfile):
        plain = noise.has_level or noise.model in ("gaussian", "poisson") or not isinstance(noise.correlation, str)
        return replace(noise, profile=None) if plain or channels > ALL_ESTIMATED else noise
    if (noise.model == "speckle") != bool(noise.profile.looks):
        kind = "speckle" if noise.profile.looks else "noise that is not speckle"
        raise ConfigError(f"{label} describes {kind}, but noise.model is {noise.model or 'auto'}. Set it to auto.")
    nearest = plainly(noise.without_level(), noise.profile)
    if edited := [key for key in _PLAIN if not _agrees(getattr(noise, key), getattr(nearest, key))]:
        notice(
            "profile-disagrees",
            f"noise.{edited[0]} disagrees with noise.profile, and the profile decides the result. "
            "To use your own figures, add --set noise.profile=none.",
        )
        return nearest
    return noise


def _agrees(given: Any, nearest: Any) -> bool:
    if isinstance(given, tuple):
        return all(abs(a - b) < 0.015 for a, b in zip(given, nearest, strict=True))
    if isinstance(given, float) and nearest is not None:
        return math.isclose(given, nearest, rel_tol=0.002)
    return given in (None, "auto", "measure", nearest)


def structure_settings(noises: Sequence[ChannelNoise]) -> dict[str, Any]:
    """The three keys, for a resolved config."""
    correlation = one_or_each([noise.correlation for noise in noises])
    profile = one_or_each([noise.profile or "none" for noise in noises])
    return {
        "correlation": "none" if correlation == (0, 0) else correlation,
        "uneven": one_or_each([noise.uneven for noise in noises]),
        "profile": None if profile == "none" else profile,
    }
