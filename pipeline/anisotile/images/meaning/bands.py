"""Bands by name: those that `image.bands` picks, and those of a stack of files."""

import re
from collections.abc import Sequence

from anisotile.errors import ConfigError
from anisotile.images.base import ImageInfo
from anisotile.images.metadata import Metadata
from anisotile.images.series import few

_SEPARATORS = r"[\s_.\-]+"


def band_label(number: int, meta: Metadata) -> str:
    name = meta.channels[number].name if meta.channels else None
    return f"{number} ({name})" if name else str(number)


def chosen_bands(asked: int | str | Sequence[int | str], info: ImageInfo, meta: Metadata) -> frozenset[int]:
    keys = [asked] if isinstance(asked, int | str) else asked
    chosen = frozenset(_number_of(key, info, meta) for key in keys)
    if info.alpha in chosen:
        raise ConfigError(
            f"image.bands has band {band_label(info.alpha or 0, meta)}, which in {info.name} is tagged as alpha "
            "(transparency). If it holds data, add --set image.alpha=none."
        )
    return chosen


def _number_of(key: int | str, info: ImageInfo, meta: Metadata) -> int:
    if isinstance(key, int) and key < info.channels:
        return key
    names, wanted = [channel.name or "" for channel in meta.channels], str(key).strip()
    for fits in (
        lambda name: name == wanted,
        lambda name: name.casefold() == wanted.casefold(),
        # B4 stands for SR_B4.
        lambda name: isinstance(key, str) and re.search(f"{_SEPARATORS}{re.escape(wanted)}$", name, re.IGNORECASE),
    ):
        found = [number for number, name in enumerate(names) if fits(name)]
        if len(found) == 1:
            return found[0]
        if found:
            listed = few([band_label(number, meta) for number in found])
            raise ConfigError(
                f"image.bands has {key}, which fits several bands of {info.name}: {listed}. Give numbers."
            )
    if any(names):
        has = f"its bands are {few([band_label(number, meta) for number in range(info.channels)], 16)}"
    else:
        has = f"its bands have no names, and are numbered from 0 to {info.channels - 1}"
    planes = next((letter for letter in "QZT" if info.length(letter) > 1), None) if info.channels == 1 else None
    advice = f" If its planes are bands, add --set image.axes={info.axes.replace(planes, 'C', 1)}." if planes else ""
    raise ConfigError(f"image.bands has {key}, but {info.name} has no such band: {has}.{advice}")


def distinct_parts(stems: Sequence[str]) -> list[str]:
    """The names without the words that all begin or end with: B02 and B03 of T31_B02_10m and T31_B03_10m."""
    split = [re.split(f"({_SEPARATORS})", stem) for stem in stems]
    start = _shared_words(split)
    end = _shared_words([parts[start:][::-1] for parts in split])
    names = ["".join(parts[start : len(parts) - end]) for parts in split]
    # A bare number would be taken for a band's place.
    usable = len(set(names)) == len(names) > 1 and all(name and not name.isdecimal() for name in names)
    return names if usable else list(stems)


def _shared_words(split: Sequence[list[str]]) -> int:
    """How many items all the lists begin with, in whole pairs of a word and a separator."""
    differing = (place for place, items in enumerate(zip(*split, strict=False)) if len(set(items)) > 1)
    return next(differing, min(map(len, split))) // 2 * 2
