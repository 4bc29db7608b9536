from anisotile.config import load
from anisotile.images.base import ArrayImage, ImageInfo
from anisotile.resolve import resolve


def job_for(array, config="denoise", axes=None, overrides=(), **facts):
    info = ImageInfo("test", array.shape, axes or "ZYX"[-array.ndim :], array.dtype, (1,) * array.ndim, **facts)
    return resolve(ArrayImage(array, info), load(config, overrides))


def resolved(*arguments, **options):
    return job_for(*arguments, **options).config.plain()
