"""The noise of thousands of channels: some are estimated, and the rest take a neighbour's at their own level."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from anisotile.methods.noise import MOST_LOOKS
from anisotile.resolve.estimate import significant
from anisotile.resolve.noise.channel import Channel, ChannelNoise
from anisotile.resolve.noise.description import OFFSET_DIGITS, described

#: Up to the first number of channels, each is estimated. Of more, about the second number are, and none keeps a
#: profile, which would make the config too large.
ALL_ESTIMATED, _SOME_ESTIMATED = 512, 128
#: A channel whose level differs from its neighbour's by more than this factor may have another kind of noise.
_ALIKE = 4.0


def estimated_count(channels: int) -> int:
    return channels if channels <= ALL_ESTIMATED else _SOME_ESTIMATED


def each_described(given: Sequence[ChannelNoise], channels: Sequence[Channel]) -> list[ChannelNoise]:
    """`described` for every channel."""
    if len(given) <= ALL_ESTIMATED:
        return list(map(described, given, channels))
    spacing, spare = -(-len(given) // _SOME_ESTIMATED), ALL_ESTIMATED - _SOME_ESTIMATED
    found: list[ChannelNoise] = []
    model, model_level = 0, 0.0
    for index, (asked, channel) in enumerate(zip(given, channels, strict=True)):
        # With a level of its own in the config, a channel has nothing to take from another.
        if asked.remarks or asked.has_level or asked.profile:
            found.append(_with_given_level(asked, channel, found[-1] if index % spacing else None))
            continue
        if index % spacing and asked == given[model]:
            level = _relative_level(channel, found[model])
            ratio = level / model_level if model_level else math.inf if level else 1.0
            if not level or 1 / _ALIKE < ratio < _ALIKE or (not spare and model_level):
                found.append(_scaled(found[model], ratio))
                continue
            spare = max(spare - 1, 0)
        found.append(described(asked, channel))
        model, model_level = index, _relative_level(channel, found[-1])
    return found


def _with_given_level(asked: ChannelNoise, channel: Channel, before: ChannelNoise | None) -> ChannelNoise:
    if before and not asked.remarks and isinstance(asked.correlation, str):
        asked = replace(asked, correlation=before.correlation)
    return described(asked, channel)


def _relative_level(channel: Channel, noise: ChannelNoise) -> float:
    """The channel's finest variation, over what this noise would give at its brightness. Only ratios mean anything.

    The filter is Immerkaer's ("Fast noise variance estimation", 1996), which a smooth image does not pass.
    """
    values = channel.read()
    rough = values
    for axis in (-1, -2):
        rough = np.diff(rough, 2, axis) if rough.shape[axis] > 2 else rough
    rough = np.abs(rough[~np.isnan(rough)])
    if not rough.any():
        return 0.0
    brightness = float(np.nanmean(values))
    expected = abs(brightness) if noise.model == "speckle" else float(noise.level_at(brightness))
    return float(rough.mean()) / (expected or 1.0)


def _scaled(noise: ChannelNoise, ratio: float) -> ChannelNoise:
    """The same kind of noise, with a standard deviation this many times as large."""
    if noise.model == "speckle":
        looks = min((noise.looks or MOST_LOOKS) / ratio**2, MOST_LOOKS) if ratio else MOST_LOOKS
        return replace(noise, looks=significant(max(looks, 0.1)))
    if noise.model == "poisson" and ratio:
        gain = significant((noise.gain or 0) * ratio**2)
        return replace(
            noise, gain=gain, offset=significant((noise.offset or 0) * gain / (noise.gain or 1), OFFSET_DIGITS)
        )
    return replace(noise, model="gaussian", sigma=significant((noise.sigma or 0) * ratio), gain=None, offset=None)
