"""Turns a draft into a config, or says which key is wrong and why."""

import os
import re
from collections import defaultdict
from typing import Any

from pydantic import ValidationError

from anisotile.config.axes import checked_axes
from anisotile.config.draft import Address, Draft, uses
from anisotile.config.schema import GROUPS, STAGE_GROUPS, Config, StageConfig
from anisotile.config.values import nearest, read_value
from anisotile.errors import ConfigError, notice
from anisotile.methods import METHODS

#: The noise model that each key of `noise` describes.
NOISE_KEYS = {
    "sigma": "gaussian",
    "gain": "poisson",
    "offset": "poisson",
    "baseline": "poisson",
    "read": "poisson",
    "looks": "speckle",
    "scale": "speckle",
}

#: Such as NETCDF:scene.nc:clouds, in which the path is the middle part.
_IMAGE_PATHS = ("map", "mask", "dark", "flat")
_DRIVE = r"(?:[A-Za-z]:(?=[\\/]))?" if os.name == "nt" else ""
_GDAL_NAME = re.compile(rf'((?:NETCDF|ZARR|HDF5):"?|/vsi(?:zip|tar|gzip)/(?!\{{))({_DRIVE}[^":]+)([":].*)?')

_Groups = dict[tuple[int | None, str], dict[str, Any]]


def checked(draft: Draft) -> Config:
    groups: _Groups = defaultdict(dict)
    names = [draft.method_name(number) for number in range(draft.stages)]
    for address, entry in draft.entries.items():
        number, group, key = address
        if number is not None and not uses(names[number], group, key):
            if address in draft.inherited:
                continue
            raise ConfigError(f"{draft.label(address)} {_not_used(names[number], group, key)}")
        if (group, key) != ("method", "name"):
            schema = METHODS[names[number or 0]] if group == "method" else {**GROUPS, **STAGE_GROUPS}[group]
            value = read_value(schema, key, entry.value, draft.label(address))
            groups[number, group][key] = _standard(group, key, value, entry.folder, draft.label(address))
    stages = tuple(_stage(draft, number, name, groups) for number, name in enumerate(names))
    _check_noise(draft, groups[None, "noise"], stages)
    _notice_idle_noise(draft, groups[None, "noise"], stages)
    rest = {name: group(**groups[None, name]) for name, group in GROUPS.items() if groups[None, name]}
    config = Config(stages=stages, **rest)
    config._labels = {address: draft.label(address) for address in draft.entries}
    return config


def _not_used(name: str, group: str, key: str) -> str:
    method = METHODS[name]
    if group == "method":
        options = nearest(key, method.model_fields) if method.model_fields else "It has none."
        return f"is not an option of {name}. {options}"
    if key in ("k", "sigma") and method.threshold:
        return f"is not used by {name}. Set method.{method.threshold} instead."
    return f"is not used by {name}. Remove it, or choose another method."


def _standard(group: str, key: str, value: Any, folder: str, label: str) -> Any:
    """The few values whose form takes more than a type to state."""
    if key in _IMAGE_PATHS and (name := _GDAL_NAME.fullmatch(value)):
        return f"{name[1]}{_standard(group, key, name[2], folder, label)}{name[3] or ''}"
    if key in (*_IMAGE_PATHS, "work_dir") and "://" not in value and not value.startswith("/vsi"):
        return os.path.abspath(os.path.join("" if key == "work_dir" else folder, os.path.expanduser(value)))
    if key == "scheduler" and value.strip().lower() in ("threads", "processes", "slurm"):
        return value.strip().lower()
    if (group, key) == ("image", "axes"):
        return checked_axes(value, label)
    return value


def _stage(draft: Draft, number: int, name: str, groups: _Groups) -> StageConfig:
    for group, first, second in (("conductance", "k", "sigma"), ("schedule", "iterations", "time")):
        if {first, second} <= groups[number, group].keys():
            label = draft.label((number, group, second))
            raise ConfigError(f"{label} and {group}.{first} exclude each other. Keep one of them.")
    try:
        method = METHODS[name](**groups[number, "method"])
    except ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise ConfigError(f"{draft.label((number, 'method', 'name'))} is {name}: {reason}") from None
    given = {key: group(**groups[number, key]) for key, group in STAGE_GROUPS.items() if groups[number, key]}
    return StageConfig(method=method, **given)


def _check_noise(draft: Draft, noise: dict[str, Any], stages: tuple[StageConfig, ...]) -> None:
    for key in ("baseline", "read") if noise.get("offset", "auto") != "auto" else ():
        if noise.get(key, "auto") != "auto":
            raise ConfigError(
                f"{draft.label((None, 'noise', key))} and noise.offset exclude each other. Keep one of them."
            )
    stated = noise.get("model", "gaussian" if noise.get("profile", "none") == "none" else "auto")
    models = {stage.method.noise_model() for stage in stages} | set(stated if isinstance(stated, list) else [stated])
    if "auto" in models:
        models |= {"gaussian", "poisson"}
    for key, model in NOISE_KEYS.items():
        address: Address = (None, "noise", key)
        if noise.get(key, "auto") == "auto" or model in models:
            continue
        if address not in draft.inherited:
            raise ConfigError(
                f"{draft.label(address)} describes {model} noise, but noise.model is {stated}. "
                f"Set noise.model to {model}, or remove noise.{key}."
            )
        del noise[key]


def _notice_idle_noise(draft: Draft, noise: dict[str, Any], stages: tuple[StageConfig, ...]) -> None:
    """An earlier output's K is a number, so a new noise level would silently change nothing."""
    with_k = [stage for stage in stages if stage.method.threshold]
    idle = [
        "sigma",
        "looks",
        "grain",
        *(("gain", "offset", "baseline", "read") if noise.get("model") == "auto" else ()),
    ]
    for key in idle if with_k and all(stage.has_absolute_threshold for stage in with_k) else ():
        if key in noise and (None, "noise", key) in draft.overridden:
            notice(
                "idle-noise-key",
                f"noise.{key} has no effect, since the edge threshold, conductance.k, does not depend on the noise in "
                "this config. To make it do so, add --set conductance.k=auto.",
            )
