"""The run record: what an output was made from, and how."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata
from pkgutil import resolve_name
from typing import Any

from anisotile import images
from anisotile.plan.regions import Roi
from anisotile.resolve.job import Job

FORMAT = 1
_PACKAGES = ("numpy", "numba", "dask", "zarr", "tifffile")
#: By name, which a process can be asked for even if it has another anisotile, or none.
VERSION_NAME = "anisotile:__version__"


def own_version() -> str:
    return str(resolve_name(VERSION_NAME))


def run_record(job: Job, roi: Roi | None) -> dict[str, Any]:
    info = job.image.info
    versions = {"anisotile": own_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "format": FORMAT,
        "config": _without_credentials(job.config.plain()),
        "settings_digest": _settings_digest(job),
        "versions": versions,
        "input": {"name": info.name, "shape": list(info.shape), "fingerprint": job.image.fingerprint()},
        "maps": [one and {"name": one.image.info.name, "fingerprint": one.image.fingerprint()} for one in job.maps],
        "roi": None if roi is None else [int(number) for number in roi],
    }


def _without_credentials(config: dict[str, Any]) -> dict[str, Any]:
    execution = config.get("execution", {})
    # A job script's lines may export anything.
    execution.pop("cluster", None)
    named = [(execution, "scheduler"), (execution, "work_dir")]
    named += [(stage.get("conductance", {}), "map") for stage in config.get("stages", [config])]
    for section, key in named:
        if "://" in section.get(key, ""):
            section[key] = images.public_name(section[key])
    return config


def _settings_digest(job: Job) -> str:
    """Equal for two configs that give the same output, however they are spelt."""
    info = job.image.info
    settings = [
        asdict(job.program),
        [one and one.scale for one in job.maps],
        [info.axes, repr(info.nodata), job.config.image.series or 0],
        job.config.write.model_copy(update={"dtype": job.config.write.dtype or info.dtype.name}),
    ]
    text = json.dumps(settings, sort_keys=True, default=lambda one: [type(one).__name__, dict(one)])
    # Read back, so that 20 and 20.0 are one number.
    return hashlib.sha256(repr(json.loads(text, parse_int=float)).encode()).hexdigest()[:32]


def difference(earlier: dict[str, Any], now: dict[str, Any]) -> str | None:
    """Why two records do not describe the same output, or None if they do."""
    before, after = dict(_leaves(earlier)), dict(_leaves(now))

    def changed(prefix: str, suffix: str = "") -> list[str]:
        keys = (key for key in {**before, **after} if key.startswith(prefix) and key.endswith(suffix))
        return [key for key in keys if before.get(key) != after.get(key)]

    if changed("versions.anisotile"):
        return f"anisotile was version {before.get('versions.anisotile')}, and is {own_version()}"
    if changed("input.fingerprint"):
        return "the input has changed"
    if changed("maps", "fingerprint"):
        return "the conductance map has changed"
    if changed("roi"):
        return "the region has changed"
    if changed("settings_digest"):
        keys = [key for key in changed("config.") if key.split(".")[1] not in ("tiling", "execution")]
        told = [f"{key[7:]} was {before.get(key, 'not set')}, and is {after.get(key, 'not set')}" for key in keys]
        return "; ".join(told[:3]) or "the settings have changed"
    return None


def _leaves(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(tree, list) and any(isinstance(item, dict) for item in tree):
        tree = dict(enumerate(tree))
    if isinstance(tree, dict):
        for key, value in tree.items():
            yield from _leaves(value, f"{path}.{key}" if path else str(key))
    else:
        yield path, tree
