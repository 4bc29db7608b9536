"""The config: its schema, YAML, overrides and presets."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from anisotile.config import text
from anisotile.config.check import checked
from anisotile.config.draft import Draft
from anisotile.config.fallback import edited_for_tensor, needs_tensor, with_tensor
from anisotile.config.presets import find_preset, presets
from anisotile.config.schema import Config
from anisotile.config.values import nearest
from anisotile.errors import ConfigError, notice

#: A mapping, nested or with dotted keys, or the text `key.path=value`, whose value is YAML.
Override = Mapping[str, Any] | str

#: Format 2 added keys, and left the settings as they were.
RECORD_FORMAT = 2


def load(
    source: Mapping[str, Any] | str | os.PathLike[str], overrides: Iterable[Override] = (), origin: str = ""
) -> Config:
    """The config in a mapping, a run record, a YAML file or a preset, with the overrides applied in order.

    `origin` says where a mapping came from, and begins any error about one of its keys.
    """
    if isinstance(source, Mapping):
        tree = _settings(source, "the run record")
        draft, from_file = edited_for_tensor(Draft.read(tree, origin)), tree is not source
    else:
        path, from_file = locate(os.fspath(source)), not find_preset(os.fspath(source))
        tree = text.parse(read_text(path), str(source))
        if not tree:
            notice("empty-config", f"The config {source} is empty, so every setting has its default.")
        draft = Draft.read(_settings(tree, str(source)), str(source), os.fspath(path.parent))
    trees = [_as_tree(override) for override in overrides]
    if needs_tensor(trees, from_file):
        draft = with_tensor(draft) or draft
    for override in trees:
        draft.override(*override)
    return checked(draft)


def _as_tree(override: Override) -> tuple[Mapping[str, Any], str]:
    """An override's keys, and where it was given."""
    if isinstance(override, Mapping):
        return override, ""
    key, equals, value = override.partition("=")
    if not equals:
        raise ConfigError(
            f"--set {override}: a value is missing. Write key=value, with no spaces, as in image.nodata=0."
        )
    origin = override.origin if isinstance(override, text.Key) else "--set"
    return {key: text.parse(value, f"{origin} {key}", numbered=False)}, origin


def locate(source: str) -> Path:
    """The preset of this name or, failing that, the file."""
    if preset := find_preset(source):
        return preset
    path = Path(os.path.expanduser(source))
    if os.path.exists(path) and not path.is_dir():
        return path
    problem = "is a folder with no run record" if os.path.isdir(path) else "is neither a file nor a preset"
    raise ConfigError(f"The config {source} {problem}. {nearest(path.stem, presets())}")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return text.decode(file.read(text.MAX_BYTES + 1), str(path))
    except OSError as error:
        raise ConfigError(f"The config {path} cannot be read: {error.strerror}.") from None


def _settings(tree: Any, name: str) -> Any:
    """A run record's settings, less those that belong to the machine it ran on. Any other tree is itself."""
    if not isinstance(tree, Mapping) or not {"format", "config"} <= tree.keys():
        return tree
    if str(tree["format"]) not in map(str, range(1, RECORD_FORMAT + 1)) or not isinstance(tree["config"], Mapping):
        raise ConfigError(
            f"{name} has record format {tree['format']}, and this anisotile reads up to {RECORD_FORMAT}. "
            "Upgrade anisotile."
        )
    return {key: value for key, value in tree["config"].items() if key not in ("tiling", "execution")}
