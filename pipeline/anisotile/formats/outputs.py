"""Choosing an output's format by its suffix."""

import os

from anisotile.config.schema import Write
from anisotile.errors import ConfigError
from anisotile.formats import registry
from anisotile.formats.assembly.containers import Container
from anisotile.formats.assembly.writer import notice_losses
from anisotile.formats.base.writer import Writer
from anisotile.images.base import Image, Region
from anisotile.storage.remote import public_name


def choose_writer(path: str, source: Image, region: Region, options: Write, *, quiet: bool = False) -> Writer:
    """The writer that the suffix of `path` names, for a window of `source`. It may refuse the image."""
    path = os.fspath(path)
    suffix = registry.image_suffix(path)
    if suffix not in registry.WRITERS:
        raise ConfigError(
            f"The suffix of {public_name(path)} names no format that can be written. "
            f"End the output's name with one of {', '.join(registry.WRITERS)}."
        )
    writer = registry.WRITERS[suffix](path, source, region, options)
    if not quiet:
        notice_losses(writer)
    return writer


def container_class(path: str) -> type[Container] | None:
    """The container that the suffix of `path` names, if that format can hold several images."""
    return registry.CONTAINERS.get(registry.image_suffix(path))
