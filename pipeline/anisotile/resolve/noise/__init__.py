"""Measures each channel's noise on the sample."""

from anisotile.resolve.noise.asked import structure_settings, with_structure
from anisotile.resolve.noise.channel import Channel, ChannelNoise, one_or_each
from anisotile.resolve.noise.description import described
from anisotile.resolve.noise.neighbours import each_described
from anisotile.resolve.noise.words import noise_in_words

__all__ = [
    "Channel",
    "ChannelNoise",
    "described",
    "each_described",
    "noise_in_words",
    "one_or_each",
    "structure_settings",
    "with_structure",
]
