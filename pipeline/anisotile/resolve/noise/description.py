"""Completes a channel's noise for the trained method, from a profile that the config gives or the estimator reads."""

from dataclasses import replace
from functools import partial

import numpy as np

from anisotile.methods.backscatter import restored
from anisotile.methods.noise import MOST_LOOKS
from anisotile.methods.profile import NoiseProfile
from anisotile.resolve.estimate import significant
from anisotile.resolve.estimator import estimate
from anisotile.resolve.noise.channel import Channel, ChannelNoise
from anisotile.resolve.noise.plain import nearest_correlation, rises, usual_level, variance_curve
from anisotile.resolve.noise.remarks import Remarks, remarks
from anisotile.resolve.sampling.patches import Values

_NONE = (0.0, 0.0)
#: On a high black level the variance is a small difference, of which four digits of the offset would leave little.
OFFSET_DIGITS = 7
#: Where the variance gives fewer looks than the estimator by more than this factor, the ground has texture.
_EVEN_GROUND = 1.5
#: Shares of a sample: too few pixels to change the estimate, and too many to leave out.
_FEW, _MOST = 0.002, 0.8


def described(given: ChannelNoise, channel: Channel) -> ChannelNoise:
    """The noise with every setting a number. The sample is read only for what is open."""
    if given.remarks:
        return given
    found, noise = None, replace(given, remarks=Remarks())
    if given.needs_estimate:
        measure = partial(estimate, speckle=given.model == "speckle", grainy=given.correlation == "measure")
        found = measure(windows := channel.read())
        looks = given.looks or (found and found.profile and found.profile.looks) or 1.0
        ordinary = _ordinary_speckle(windows, looks) if found and given.model == "speckle" else None
        if found and ordinary is not None and (again := measure(ordinary)) and again.profile:
            found = replace(again, speckled=found.speckled or again.speckled)
            windows, channel = ordinary, Channel(lambda: ordinary, channel.grain)
        noise = replace(given, remarks=remarks(found, windows, given.correlation == _NONE, channel.destriped))
    if given.uneven == "auto":
        noise = replace(noise, uneven=bool(found and found.uneven and not given.has_level))
    if isinstance(given.profile, NoiseProfile):
        return plainly(noise, given.profile)
    if found and found.profile:
        profile = _with_measured_looks(found.profile, channel)
        return plainly(replace(noise, profile=profile if given.profile else None), profile)
    noise = replace(noise, correlation=given.known_correlation, profile=None)
    if given.model == "speckle":
        return replace(noise, looks=given.looks or (MOST_LOOKS if found else channel.looks()))
    if found and not given.has_level:
        return replace(noise, model="gaussian", sigma=0.0)
    # What is still open in an image too small for the estimator is measured as for the other methods.
    noise = noise.with_stabiliser(channel)
    return noise.with_level(channel, noise.stabiliser)


def _ordinary_speckle(windows: Values, looks: float) -> Values | None:
    """The windows without undeclared fill or the marks of a subtracted thermal floor. None if they have neither.

    Only the mean of ground that has no floor depends on the looks, so that is measured if there is enough of it.
    """
    # A fill of 0 dB has become an intensity of 1.
    values, floor = restored(windows, looks, float(np.sum(windows == 1) > np.sum(windows == 0)))
    known, lifted = np.count_nonzero(~np.isnan(values)), np.count_nonzero(floor)
    if lifted + np.count_nonzero(~np.isnan(windows)) - known <= _FEW * known:
        return None
    return np.where((floor > 0) & (lifted < _MOST * known), np.nan, values)


def _with_measured_looks(profile: NoiseProfile, channel: Channel) -> NoiseProfile:
    """The result's mean depends on the looks, and even ground gives those more exactly than the estimator does."""
    if not profile.looks or profile.looks == 1:
        return profile
    looks = channel.looks()
    return (
        profile.model_copy(update={"looks": looks}) if profile.looks / _EVEN_GROUND < looks < profile.looks else profile
    )


def plainly(given: ChannelNoise, profile: NoiseProfile) -> ChannelNoise:
    """The noise with what it leaves open taken from the plain description that is nearest to a profile."""
    if isinstance(given.correlation, str):
        given = replace(given, correlation=nearest_correlation(profile, profile.looks))
    if given.model == "speckle":
        return replace(given, looks=given.looks or profile.looks)
    if given.sigma is not None and given.model != "poisson":
        return replace(given, model="gaussian")
    # Shot noise is given by its variance, which a float must be able to hold.
    shot = 1e-140 < profile.typical < 1e140 and rises(profile)
    if given.model == "poisson" or (given.model is None and (given.has_camera or shot)):
        gain, offset = given.shot_noise(variance_curve(profile), OFFSET_DIGITS)
        if gain > 0:
            return replace(given, model="poisson", gain=gain, offset=offset)
    sigma = profile.rms if given.uneven is True else usual_level(profile)
    return replace(given, model="gaussian", sigma=significant(sigma), offset=None)
