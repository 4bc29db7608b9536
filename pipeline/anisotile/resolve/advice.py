"""Hints at a better setting, and notices of a result that may disappoint."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from anisotile.errors import notice
from anisotile.images.base import ImageInfo
from anisotile.methods.profile import NoiseProfile
from anisotile.resolve.estimate import looks_like_speckle, significant
from anisotile.resolve.estimator import estimate
from anisotile.resolve.noise import Channel, ChannelNoise
from anisotile.resolve.noise.plain import nearest_correlation
from anisotile.resolve.sampling.patches import Values
from anisotile.resolve.sampling.spikes import Spikes
from anisotile.resolve.stages import Resolver

#: The ends of float32's range, and netCDF's 9.97e36, are usual fills.
_WILD = 1e36, 1e39
#: With more channels than this, they are counted and not listed.
LISTED = 6
#: Joint time is suggested for so many frames or more, if even their coarse `detail` is under this many times the noise.
_FEWEST_FRAMES, _DROWNED = 4, 2.0
_TROUBLES = {
    "no noise": "No noise was found in {}, so that is left unchanged. "
    "If there is some, give its standard deviation with --set noise.sigma=VALUE.",
    "no speckle": "No speckle was found in {}, so that is left unchanged. "
    "If there is some, give the number of looks with --set noise.looks=VALUE.",
    "rows": "There are stripes along the rows of {}, and they will stay. To remove them, use -c destripe{}.",
    "columns": "There are stripes along the columns of {}, and they will stay. To remove them, use -c destripe{}.",
    "faint": "The noise of {} is faint compared with its detail, so almost nothing will be removed. "
    "If that fine detail is really grainy noise, use --set noise.correlation=measure, or give its standard "
    "deviation with --set noise.sigma=VALUE.",
    "doubtful": "The noise of {} is hard to tell from its texture, so its level is in doubt. Look at a preview. "
    "If grainy noise remains, use --set noise.correlation=measure. If texture is lost, try --strength 0.5.",
    "correlated": "Neighbouring pixels in {} share their noise, so little of it is removed. "
    "Use --set noise.correlation=auto.",
    "additive": "The noise of {} is not in proportion to the signal, so it is unlike speckle, and bright areas are "
    "smoothed too much. If the values are decibels, add --set noise.scale=db. "
    "If they were stretched for display, use -c denoise.",
}


def measured_channels(resolver: Resolver) -> list[tuple[int, ChannelNoise, Channel]]:
    """The number, noise and sample of each channel whose level was measured."""
    rows = zip(resolver.numbers, resolver.noise, resolver.measured, resolver.given, strict=False)
    return [
        (number, noise, channel)
        for number, noise, channel, given in rows
        if not (noise.has_level_of(given) or isinstance(given.profile, NoiseProfile))
    ]


def hints(resolver: Resolver) -> Iterator[str]:
    rows = [(noise.remarks, channel) for _, noise, channel in measured_channels(resolver) if noise.model != "speckle"]
    speckled = sum(seen.multiplicative if seen else looks_like_speckle(channel.curve) for seen, channel in rows)
    hot = max((seen.hot_share for seen, _ in rows if seen), default=0)
    if 2 * speckled > len(rows):
        remedy = "-c speckle" if len(resolver.stages) == 1 else "adding --set noise.model=speckle"
        yield (
            f"Hint: the noise grows in proportion to the signal, as speckle does. Try {remedy}, "
            "with --set noise.scale=amplitude if the values are amplitudes."
        )
    elif hot and len(resolver.stages) == 1:
        yield (
            f"Hint: one pixel in {significant(1 / hot, 2):,.0f} is a lone outlier, far brighter or darker than its "
            "neighbours, and will stay. If those are hot or dead pixels, and not small objects, try -c hot-pixels."
        )
    grainy = [channel for seen, channel in rows if not seen and channel.summary.looks_correlated]
    if resolver.config.noise.grain == 1 and 2 * len(grainy) > len(rows) and _is_grainy(grainy[0]):
        yield (
            "Hint: neighbouring pixels share their noise, as in a resampled image, so little of it is removed. "
            "Try --set noise.grain=2."
        )


def time_hints(resolver: Resolver) -> Iterator[str]:
    info = resolver.image.info
    axis = info.time_axis
    if axis is None or info.shape[axis] < _FEWEST_FRAMES or info.joint_time:
        return
    profiles = [noise.profile for _, noise, _ in measured_channels(resolver)]
    if any(isinstance(one, NoiseProfile) and one.detail and one.detail[0] < _DROWNED for one in profiles):
        named = f"{info.axes[:axis]}T{info.axes[axis + 1 :]}"
        start = "Try" if named == info.axes else f"If {info.axes[axis]} is time, try --set image.axes={named}"
        yield (
            f"Hint: the noise is so strong that single frames lose most of the scene. {start} --set image.time=joint, "
            "which uses the neighbouring frames too, but dims the faintest brief events."
        )


def _is_grainy(channel: Channel) -> bool:
    found = estimate(channel.read())
    return bool(found and found.profile and found.prominence > 0.6 and max(nearest_correlation(found.profile)) > 0.3)


def notice_misfits(resolver: Resolver) -> None:
    """Say which channels are left as they are, and whose noise no model describes."""
    troubles: dict[str, list[int]] = defaultdict(list)
    for number, noise, _ in measured_channels(resolver):
        if noise.remarks:
            for axis in noise.remarks.stripes:
                troubles["rows" if axis == "x" else "columns"].append(number)
        if noise.is_absent:
            troubles["no speckle" if noise.model == "speckle" else "no noise"].append(number)
        elif noise.remarks and noise.remarks.trouble:
            troubles[noise.remarks.trouble].append(number)
    keep_model = " --set noise.model=speckle" if resolver.config.noise.model == "speckle" else ""
    for trouble, numbers in troubles.items():
        words = _TROUBLES[trouble].format(channels_of(resolver.image.info, numbers), keep_model)
        notice(trouble.replace(" ", "-"), words)


def channels_of(info: ImageInfo, numbers: Sequence[int]) -> str:
    """How a notice names these channels of an image."""
    name = info.name
    if len(numbers) == len(info.diffused_channels):
        return name
    if len(numbers) > LISTED:
        return f"{len(numbers)} channels of {name}"
    return f"channel{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))} of {name}"


def _dark_count_level(windows: Values) -> float | None:
    images = windows.reshape(-1, *windows.shape[-2:])
    return Spikes.of(images).dark_count_level(images)


def notice_fill(resolver: Resolver) -> None:
    """Suggest `image.nodata` for a large area of one value in every channel, or a value that no sensor gives."""
    if not resolver.samples or resolver.config.image.nodata is not None or all(n.sigma == 0 for n in resolver.noise):
        return
    sample, name = resolver.samples[-1], resolver.image.info.name
    value, share = min(sample.fill, key=lambda fill: fill[1])
    found = f"Large parts of {name} hold the single value"
    alike = 0.05 <= share < 1 and len({value for value, _ in sample.fill}) == 1
    # At the ceiling of its bit depth, an area is saturated.
    alike = alike and value != resolver.image.info.ceiling
    if not alike or any(_dark_count_level(sample.of(index)) == value for index in range(len(sample.channels))):
        value, found = sample.wildest, f"{name} holds the value"
        if not _WILD[0] < abs(value) < _WILD[1]:
            return
    notice(
        "possible-fill",
        f"{found} {value:.9g}. If that marks missing pixels and is not data, add --set image.nodata={value:.9g}, or "
        "it will be smoothed into the pixels beside it.",
    )
