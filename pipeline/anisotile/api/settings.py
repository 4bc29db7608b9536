"""Finds the settings behind a source, which may be an earlier output."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from anisotile import config
from anisotile.config.presets import find_preset
from anisotile.config.schema import Config
from anisotile.config.text import dump
from anisotile.errors import ConfigError

Source = Mapping[str, Any] | str | os.PathLike[str]


def read_config(source: Source, overrides: Iterable[config.Override] = ()) -> Config:
    if not isinstance(source, Mapping | str | os.PathLike):
        raise ConfigError(f"The config is a {type(source).__name__}, but must be a path, a preset's name or a mapping.")
    if not isinstance(source, Mapping) and (record := record_at(os.fspath(source))):
        from anisotile.storage import public_name

        return config.load(record, overrides, f"In the settings taken from {public_name(os.fspath(source))}")
    return config.load(source, overrides)


def record_at(path: str) -> dict[str, Any] | None:
    """The run record of an image, or None if the path is no image."""
    if find_preset(path) or path.lower().endswith((".yaml", ".yml", ".json")):
        return None
    from anisotile import formats, storage

    if not formats.looks_like_image(path):
        return None
    if record := formats.read_record(path):
        return record
    raise ConfigError(
        f"{storage.public_name(path)} is an image with no run record, so it holds no settings. "
        "As the config, give a preset's name, a YAML file, or an output of anisotile."
    )


def config_text(source: str) -> str:
    """A source's settings as YAML. A preset keeps its comments."""
    preset = find_preset(source)
    return config.read_text(preset) if preset else dump(read_config(source).plain())
