"""Images that hold nothing but flags or classes. Among others they are copied, and alone they are refused."""

from anisotile.config.schema import Config
from anisotile.errors import InputError, notice
from anisotile.images.base import Image, ImageInfo
from anisotile.methods.base import Grid, Stabiliser, Stage
from anisotile.methods.program import Program
from anisotile.methods.scalar import Heat
from anisotile.resolve.job import Job


def copying_job(image: Image, config: Config) -> Job:
    """A job of no steps, whatever the config's stages."""
    info = image.info
    if _takes_steps(config):
        notice("copied-image", f"{info.name} holds flags or classes, not a measurement, so it is copied unchanged.")
    grid = Grid((1.0,) * len(info.spatial_axes))
    stage = Stage(Heat(), grid, 0, (1.0,) * info.channels, (Stabiliser(),) * info.channels)
    return Job(image, Program((stage,)), (None,), config, ("Method: none, since flags and classes are copied.",))


def refuse_flags(info: ImageInfo, config: Config) -> None:
    """Refuse to denoise an image in which nothing would change. With no steps, the user has asked for a copy."""
    if not info.diffused_channels and _takes_steps(config):
        raise InputError(
            f"{info.name} holds flags or class labels, and smoothing would mix up their codes. Denoise the bands that "
            f'it describes instead. If it is a measurement after all, add --set "image.bands={sorted(info.flags)}". '
            "If it is a scanned map with a palette, expand it first with gdal_translate -expand rgb."
        )


def _takes_steps(config: Config) -> bool:
    schedules = (stage.schedule for stage in config.stages)
    return any(0 not in (schedule.iterations, schedule.time, schedule.strength) for schedule in schedules)
