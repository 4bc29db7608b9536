"""What the values of a speckled image are: amplitudes, intensities, or signed terms that have no speckle to remove."""

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath

import numpy as np

from anisotile.config.schema import Config
from anisotile.errors import ConfigError, InputError
from anisotile.images.base import ImageInfo
from anisotile.images.series import few
from anisotile.resolve.advice import LISTED, measured_channels
from anisotile.resolve.sampling.patches import Values
from anisotile.resolve.stages import Resolver

#: As SNAP and PolSARpro name the parts of a complex value, in a band's name or a file's.
_PART = re.compile(r"(?i)(^|[\W_])[CT]\d\d[\W_]?(real|imag)|^[iq]_(\w+_)?[HV]{2}($|_)")
#: Only of a band's name can these words be trusted.
_SIGNED_WORD = re.compile(r"(?i)(^|[\W_])(real|imag|imaginary|phase)($|[\W_])|^[iq]$|^(re|im)[\W_]|[\W_](re|im)$")
_SIDE = 16
#: With a smaller share of negative values, they are the ringing of a resampled image.
_FEW_NEGATIVE = 0.02


def with_known_scale(resolver: Resolver) -> Config:
    """The config, with the `noise.scale` that the image is known to have. It refuses what is no backscatter."""
    info, config = resolver.image.info, resolver.config
    speckled = [index for index, noise in enumerate(resolver.given) if noise.model == "speckle"]
    everywhere, scale = len(speckled) == len(resolver.numbers), config.noise.scale
    if info.backscatter == "complex":
        if not everywhere:
            raise InputError(
                f"{info.name} holds complex values, which cannot be denoised. "
                "If it is radar, -c speckle despeckles their intensity. Otherwise, take their magnitude first."
            )
        if scale not in (None, "intensity"):
            raise ConfigError(
                f"{config.label('noise', 'scale')} is {scale}, but {info.name} holds complex values, "
                "which are read as their intensity. Remove it."
            )
        scale = "intensity"
    elif speckled:
        scale = scale or (info.backscatter if everywhere else None)
        # A config that leaves nothing to measure reads no sample.
        sampled = scale is None or (scale != "db" and any(resolver.given[index].looks is None for index in speckled))
        signs = {index: _Signs(_patches(resolver, index)) for index in speckled if sampled}
        _refuse_signed(resolver, speckled, signs)
        # Where the thermal floor was subtracted, most of a calm sea is negative, as decibels are.
        if any(one.negative > 0.4 for one in signs.values()) and not any(one.decibels for one in signs.values()):
            scale = scale or "intensity"
    if scale == config.noise.scale:
        return config
    return config.model_copy(update={"noise": config.noise.model_copy(update={"scale": scale})})


def _patches(resolver: Resolver, index: int) -> Values:
    """A channel's sample as (patch, pixel), on its declared scale."""
    factor, offset = resolver.scaling[resolver.numbers[index]] if resolver.scaling else (1, 0)
    return _cut(resolver.raw.of(index) * factor + offset)


def _cut(windows: Values) -> Values:
    height, width = (min(length, _SIDE) for length in windows.shape[-2:])
    rows, columns = windows.shape[-2] // height, windows.shape[-1] // width
    blocks = windows[..., : rows * height, : columns * width].reshape(-1, rows, height, columns, width)
    return blocks.swapaxes(2, 3).reshape(-1, height * width)


class _Signs:
    """Where a channel is negative. Subtracting the thermal floor makes only dark ground so, and never by much."""

    def __init__(self, patches: Values) -> None:
        # The lowest value may be fill.
        patches = np.where(patches > np.fmin.reduce(patches, None, initial=0), patches, np.nan)
        known = ~np.isnan(patches)
        counts, values = known.sum(1), patches[known]
        self.negative = float(np.mean(values < 0)) if values.size else 0.0
        #: For each patch: the share of its pixels that are negative, and their mean magnitude.
        self.shares = np.sum(patches < 0, 1) / np.maximum(counts, 1)
        self.brightness = np.nansum(np.abs(patches), 1) / np.maximum(counts, 1)
        self.decibels = self.signed = False
        if self.negative < _FEW_NEGATIVE:
            return
        self.decibels = bool(self.negative > 0.5 and values.mean() < -0.2 * values.std())
        low, middle, high = np.quantile(values, [0.002, 0.5, 0.998])
        depths = -np.nanmin(patches[self.shares > 0.1], 1)
        shallow, deep = np.quantile(depths, [0.2, 0.95]) if len(depths) > 4 else (0.0, 0.0)
        on_bright_ground = deep > 5 * shallow and deep > np.quantile(self.brightness, 0.95)
        # Speckle reaches much further up than down.
        self.signed = bool(not self.decibels and (on_bright_ground or middle - low > 0.9 * (high - middle)))

    def is_negative_where_bright(self, other: "_Signs") -> bool:
        if self.negative < _FEW_NEGATIVE or len(self.shares) != len(other.shares):
            return False
        return bool(self.shares[other.brightness >= np.quantile(other.brightness, 0.75)].mean() > _FEW_NEGATIVE)


def _refuse_signed(resolver: Resolver, speckled: Sequence[int], signs: dict[int, _Signs]) -> None:
    info, numbers = resolver.image.info, resolver.numbers
    # Naming a band in image.bands overrules what its name suggests.
    signed = {index for index in speckled if resolver.config.image.bands == "all" and _is_named(info, numbers[index])}
    signed |= {index for index, one in signs.items() if one.signed}
    intensities = [one for one in signs.values() if one.negative < _FEW_NEGATIVE]
    if intensities and (signed or any(one.decibels and one.negative < 0.95 for one in signs.values())):
        signed |= {index for index, one in signs.items() if one.is_negative_where_bright(intensities[0])}
    if not signed:
        return

    def label(number: int) -> str:
        return f"{number} ({info.band_names[number]})" if any(info.band_names[number : number + 1]) else str(number)

    why = (
        "signed values, such as a polarimetric matrix's off-diagonal terms, but despeckling needs intensities, which "
        "are never negative."
    )
    if not (others := [number for index, number in enumerate(numbers) if index not in signed]):
        others = [number for number in sorted(info.copied - info.flags) if not _is_named(info, number)]
    if info.channels == 1:
        remedy = "Despeckle the intensities, such as C11 and C22, instead."
        raise InputError(f"{info.name} holds {why} {remedy} If the values are decibels, add --set noise.scale=db.")
    names = [info.band_names[number] if info.band_names else "" for number in others]
    usable = len(set(names)) == len(names) and all(re.fullmatch(r"[A-Za-z]\w+", name, re.ASCII) for name in names)
    choice = f', as in --set "image.bands=[{", ".join(names if usable else map(str, others))}]"'
    subject = "Bands {} of {} hold" if len(signed) > 1 else "Band {} of {} holds"
    raise InputError(
        f"{subject.format(few([label(numbers[index]) for index in sorted(signed)]), info.name)} {why} Choose the "
        f"intensities with image.bands{choice if 0 < len(others) <= LISTED else ''}. The other bands are then copied."
    )


def _is_named(info: ImageInfo, number: int) -> bool:
    """Whether a band's name, or that of a file of one band, says that it is signed."""
    name = info.band_names[number] if info.band_names else ""
    if info.channels == 1 and _PART.search(PurePosixPath(info.name).stem):
        return True
    # C12 lies off the diagonal of C11 and C22, unless the bands are merely numbered.
    if term := re.fullmatch(r"([CT])([1-4])(?!\2)([1-4])", name):
        matrix, row, column = term.groups()
        return {matrix + 2 * row, matrix + 2 * column} <= set(info.band_names) and f"{matrix}10" not in info.band_names
    return bool(_PART.search(name) or _SIGNED_WORD.search(name))


def leaves_its_fill(resolver: Resolver) -> bool:
    """Whether the sample has large areas of zeros, and every stage takes those for fill by itself."""
    fills = resolver.samples[-1].fill if resolver.samples else ()
    restored = all(stage.restores_speckle for stage in resolver.stages)
    return restored and all(value == 0 and share for value, share in fills)


def amplitude_hint(resolver: Resolver) -> Iterator[str]:
    """Radar is delivered in whole numbers as amplitudes, unless its skew shows that it is not."""
    info = resolver.image.info
    if info.dtype.kind == "f" or resolver.config.noise.scale:
        return
    rows = [(noise, channel) for _, noise, channel in measured_channels(resolver) if noise.model == "speckle"]
    for noise, channel in rows[:1]:
        stretched = info.dtype == np.uint8 and noise.remarks and noise.remarks.trouble == "additive"
        if not (noise.is_absent or stretched or _is_skewed_as_intensity(_cut(channel.read()))):
            yield (
                "Hint: the values look like amplitudes, as whole numbers from a radar usually are, but were taken for "
                "intensities. If they are amplitudes, add --set noise.scale=amplitude."
            )


def _is_skewed_as_intensity(patches: Values) -> bool:
    """The skewness of intensities is twice their relative deviation, and that of amplitudes little more than once."""
    patches = patches[(patches.min(1) >= 0) & (np.ptp(patches, axis=1) > 0)]
    if not len(patches):
        return True
    relative = patches / patches.mean(1, keepdims=True) - 1
    variances = np.mean(relative**2, 1)
    # Texture adds skew, and with many looks it is all that there is.
    even = variances <= np.median(variances)
    return bool(
        np.median(variances) > 0.05 and np.median(np.mean(relative[even] ** 3, 1) / variances[even] ** 2) > 1.45
    )
