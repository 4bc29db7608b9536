"""Samples the image and turns every `auto` into a number."""

from typing import Any

from anisotile.config.schema import MAX_STEPS, Config
from anisotile.errors import ConfigError
from anisotile.images.base import Image, ImageInfo
from anisotile.methods.base import Grid
from anisotile.methods.program import Program
from anisotile.resolve.advice import notice_fill, notice_misfits
from anisotile.resolve.copying import copying_job
from anisotile.resolve.estimate import significant
from anisotile.resolve.findings import findings, noise_levels
from anisotile.resolve.job import Job
from anisotile.resolve.joint import with_joint_time
from anisotile.resolve.radar import leaves_its_fill, with_known_scale
from anisotile.resolve.sampling.memo import Memo
from anisotile.resolve.stages import Resolver
from anisotile.resolve.trial import with_losses


def resolve(image: Image, config: Config, memo: Memo | None = None, tried: bool = False) -> Job:
    """The job that a config means for an image. Pixels are read only if something must be measured, or with `tried`.

    That runs a denoiser on the sample, and gives notice if it removes more than noise.
    """
    if not image.info.diffused_channels:
        return copying_job(image, config)
    grid = _grid(image.info, config)
    image = with_joint_time(image, config)
    timed = Grid((min(grid.spacing), *grid.spacing), frames=True)
    memo = memo or Memo()
    resolver = Resolver(image, config, timed if image.info.joint_time else grid, memo)
    if (known := with_known_scale(resolver)) is not config:
        config, resolver = known, Resolver(image, known, resolver.grid, memo)
    for stage in config.stages:
        resolver.add(stage)
    program = Program(tuple(resolver.stages), resolver.coupled, resolver.scale, resolver.scaling)
    if program.steps > MAX_STEPS:
        raise ConfigError(f"The stages take {program.steps:,} steps in all, over the limit of {MAX_STEPS:,}.")
    update: dict[str, Any] = {"stages": tuple(resolver.settings), "noise": resolver.resolved_noise()}
    if config.image.spacing is None and set(grid.spacing) != {1}:
        update["image"] = config.image.model_copy(update={"spacing": grid.spacing})
    if config.image.channels in ("auto", "joint"):
        chosen = {"channels": "joint" if resolver.components else "independent"}
        update["image"] = update.get("image", config.image).model_copy(update=chosen)
    if not leaves_its_fill(resolver):
        notice_fill(resolver)
    notice_misfits(resolver)
    resolved = config.model_copy(update=update)
    noise = dict(zip(resolver.numbers, resolver.noise, strict=True))
    job = Job(image, program, tuple(resolver.maps), resolved, tuple(findings(resolver)), noise_levels(resolver), noise)
    return with_losses(job, lambda: resolver.raw) if tried else job


def _grid(info: ImageInfo, config: Config) -> Grid:
    ndim, given = len(info.spatial_axes), config.image.spacing
    if given is None:
        spacing = info.spacing or (1.0,) * ndim
        return Grid(tuple(significant(h / min(spacing)) for h in spacing))
    if not isinstance(given, tuple):
        return Grid((given,) * ndim)
    # A volume one plane deep is diffused in 2-D, but its spacing may well name Z.
    if len(given) not in (ndim, 3 if "Z" in info.axes else 2):
        raise ConfigError(
            f"{config.label('image', 'spacing')} lists {len(given)} values, but {info.name}, with axes {info.axes}, "
            f"is denoised along {'ZYX'[-ndim:]}. Give one value for each of those, or use the image's own spacing "
            "with --set image.spacing=null. If its axes are wrong, set image.axes."
        )
    return Grid(given[-ndim:])
