"""What `image.channels` and `image.time` mean for an image, and how to say it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

from anisotile.config.schema import Config
from anisotile.errors import ConfigError
from anisotile.images.base import Image, ImageInfo
from anisotile.methods.base import Grid, Stage
from anisotile.methods.components import Components
from anisotile.methods.trained import Trained

#: More channels than this are counted, and not listed.
_LISTED = 6
#: Finding the components takes a time that grows with the cube of the channels.
MOST_JOINT = 2048


def with_joint_time(image: Image, config: Config) -> Image:
    """The image with T among the axes that diffuse together, if the config asks for that."""
    if config.image.time != "joint":
        return image
    info, label = image.info, config.label("image", "time")
    _need_trained(config, label)
    for method in (stage.method for stage in config.stages):
        if not method.told_noise and method.reach(Grid((1.0, 1.0, 1.0)))[0]:
            raise ConfigError(
                f"{label} is joint, but {method.name} would blur the frames into each other. Run that stage separately."
            )
    renamed = "T" not in info.axes and next((letter for letter in "ZQ" if info.length(letter) > 1), None)
    advice = f" If {renamed} is time, add --set image.axes={info.axes.replace(renamed, 'T', 1)}." if renamed else ""
    if "T" not in info.axes:
        raise ConfigError(
            f"{label} is joint, but {info.name}, with axes {info.axes}, has no T axis."
            + (advice or " If each frame is a file, give their folder as the input, and add --set image.stack=T.")
        )
    return image.with_info(replace(info, joint_time=True)) if info.length("T") > 1 else image


def joins_channels(info: ImageInfo, config: Config) -> bool:
    asked, given = config.image.channels, config.noise.components != "auto"
    if given and asked not in ("joint", "auto"):
        raise ConfigError(
            f"{config.label('noise', 'components')} describes joint channels, but image.channels is {asked}. "
            "Set that to joint, or remove noise.components."
        )
    if given or asked == "joint":
        _need_trained(config, config.label("noise", "components") if given else config.label("image", "channels"))
    count = len(info.diffused_channels)
    if asked == "joint" and count > MOST_JOINT:
        raise ConfigError(
            f"{config.label('image', 'channels')} is joint, but {info.name} has {count:,} channels, and the limit for "
            f"that is {MOST_JOINT:,}. Set it to independent, or choose some with image.bands."
        )
    wanted = asked == "joint" or (asked == "auto" and info.spectral)
    several = 1 < count <= MOST_JOINT
    return given or (wanted and several and any(stage.method.told_noise for stage in config.stages))


def given_components(config: Config, info: ImageInfo, channels: int) -> Components | None:
    given = config.noise.components
    if not isinstance(given, Components):
        return None
    if len(given.scales) != channels:
        raise ConfigError(
            f"{config.label('noise', 'components')} is for {len(given.scales)} channels, but {info.name} has "
            f"{channels}. Set it to auto."
        )
    return given


def _need_trained(config: Config, label: str) -> None:
    if not any(stage.method.told_noise for stage in config.stages):
        names = " and ".join(dict.fromkeys(stage.method.name for stage in config.stages))
        raise ConfigError(
            f"{label} asks for joint denoising, which {names} cannot do. Remove it, or use method trained."
        )


def joint_findings(stages: Sequence[Stage], numbers: Sequence[int], found: Components | None) -> Iterator[str]:
    """`numbers` are those of the diffused channels."""
    if found and found.joined:
        yield f"Channels: {_joined(numbers, found)}."
    elif found:
        yield "Channels: denoised one by one, since denoising them together would do no better."
    pooled = (one for one in stages if one.grid.frames and isinstance(one.method, Trained))
    if stage := next(pooled, None):
        pooling, what = cast(Trained, stage.method).pooling(stage.grid), "volume" if stage.grid.ndim == 4 else "frame"
        span = pooling.span
        yield f"Time: each {what} is denoised jointly with what matches it in the {span} before and the {span} after."
        if pooling.mutual:
            yield (
                "Hint: the weights general-1 spread a faint change over the neighbouring frames. "
                "To avoid that, add --set method.weights=general-2."
            )


def _joined(numbers: Sequence[int], found: Components) -> str:
    count, joined = len(found.rotation), len(found.joined)
    alone = [number for number, scale in zip(numbers, found.scales, strict=True) if not scale]
    parts = [f"{joined} are denoised jointly, as {count} decorrelated component{'s' * (count > 1)} (mixtures of them)"]
    if found.truncated:
        parts.append("the rest of their variation is mostly noise, and is blurred wherever it does not stand out")
    if min(found.levels) < 0.7:
        parts.append("they share much of their noise")
    if len(alone) > _LISTED:
        parts.append(f"{len(alone)} others are denoised alone")
    elif alone:
        listed = ", ".join(map(str, alone))
        parts.append(f"channels {listed} are denoised alone" if alone[1:] else f"channel {listed} is denoised alone")
    return "; ".join(parts)
