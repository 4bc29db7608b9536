"""What an image's samples mean: which bands are measurements, how high they go, and on what scale."""

from dataclasses import replace

from anisotile.config.schema import ImageOptions
from anisotile.errors import notice
from anisotile.images.base import Image, ImageInfo
from anisotile.images.meaning.alpha import notice_data_in_alpha
from anisotile.images.meaning.bands import band_label, chosen_bands
from anisotile.images.meaning.depth import ceiling
from anisotile.images.meaning.flags import find_flags, holds_codes
from anisotile.images.metadata import Metadata
from anisotile.images.series import few


def interpreted(image: Image, meta: Metadata, options: ImageOptions) -> ImageInfo:
    """The image's description with its copied bands, ceiling, scaling and band names.

    A few windows are read where the metadata raises a question that only pixels can answer.
    """
    info = image.info
    if options.bands == "all":
        flags = copied = find_flags(image, meta)
        if flags and len(flags) < len(info.diffused_channels):
            _notice_flags(info, meta, flags)
    else:
        copied = frozenset(info.diffused_channels) - chosen_bands(options.bands, info, meta)
        flags = (copied & meta.flags) | holds_codes(image, sorted(copied - meta.flags))
    image = image.with_info(replace(info, flags=flags, copied=copied))
    notice_data_in_alpha(image, meta)
    names = tuple(channel.name or "" for channel in meta.channels)
    return replace(image.info, ceiling=ceiling(image, meta), scaling=_scaling(info, meta), band_names=names)


def _notice_flags(info: ImageInfo, meta: Metadata, flags: frozenset[int]) -> None:
    listed = few([band_label(number, meta) for number in sorted(flags)])
    subject, holds, it_is = ("Bands", "hold", "they are") if len(flags) > 1 else ("Band", "holds", "it is")
    notice(
        "copied-bands",
        f"{subject} {listed} of {info.name} {holds} flags or classes, not a measurement, so {it_is} copied unchanged. "
        'To choose the bands yourself, list their numbers or names, as in --set "image.bands=[0, 1]".',
    )


def _scaling(info: ImageInfo, meta: Metadata) -> tuple[tuple[float, float], ...]:
    declared = meta.scaling
    if not declared:
        return ()
    if max(declared) < info.channels and info.channels > 1:
        return tuple(declared.get(channel, (1.0, 0.0)) for channel in range(info.channels))
    # The file's bands are the planes of a stack, which share their settings.
    if len(pairs := set(declared.values())) == 1:
        return (pairs.pop(),) * info.channels
    notice(
        "mixed-scales",
        f"The planes of {info.name} declare different scales or offsets, so their stored values are denoised, with no "
        "scale or offset applied.",
    )
    return ()
