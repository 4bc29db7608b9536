"""Decides whether two runs are the same job: by their inputs and their arithmetic, not by the package's version."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from pydantic import BaseModel

from anisotile.config.schema import Config
from anisotile.images.base import SIDE_IMAGES
from anisotile.plan.regions import Roi
from anisotile.resolve.job import Job

#: The keys that these classes had in their first release. A later key is hashed only where it is not at its default,
#: so that stored digests stay valid. Its default must therefore give the pixels that there were without it.
_FIRST_KEYS = {
    "Program": "stages coupled scale",
    "Stage": "method grid steps dt stabilisers k k_decay function",
    "Grid": "spacing",
    "Stabiliser": "model gain offset",
    "Write": "dtype compression quality pyramid ngff cog",
    "Heat": "",
    "PeronaMalik": "stencil presmooth",
    "TotalVariation": "epsilon",
    "Curvature": "",
    "Tensor": "presmooth integration guide along detrend",
    "EdgeEnhancing": "presmooth integration guide",
    "CoherenceEnhancing": "presmooth integration guide across",
    "Srad": "looks",
    "Median": "size only extremes",
    "StageNoise": "model sigma gain offset looks correlation uneven",
    "Components": "scales rotation levels correlation",
}
_FIRST_NAMES = {"stabilisers": "guides"}


def settings_digest(job: Job) -> str:
    """A hash that is equal for two configs that give the same output, however they are spelt."""
    info = job.image.info
    settings = [
        job.program,
        [one and one.scale for one in job.maps],
        [info.axes, repr(info.nodata), _series(job)],
        job.config.write.model_copy(update={"dtype": job.config.write.dtype or info.dtype.name}),
    ]
    if any(revisions := [stage.method.revision for stage in job.program.stages]):
        settings.append(revisions)
    if meaning := _meaning(job):
        settings.append(meaning)
    return _hashed(settings)


def container_settings_digest(first: Job, config: Config, names: list[str], rois: list[Roi | None]) -> str:
    """For several images. What a config leaves to be measured may be the same for the first, and not for the others."""
    # Files count by their fingerprints, and images by their names.
    unhashed: Any = {
        "tiling": True,
        "execution": True,
        "write": True,
        "image": {"series", *SIDE_IMAGES},
        "stages": {"__all__": {"conductance": {"map"}}},
    }
    given = config.model_dump(mode="json", exclude=unhashed, exclude_defaults=True, warnings=False)
    parts = [roi and (roi if roi.ranges else roi.box) for roi in rois]
    return _hashed([settings_digest(first), given, config.write, names, parts])


def _hashed(settings: list[Any]) -> str:
    text = json.dumps(settings, sort_keys=True, default=_as_json)
    # Read back, so that 20 and 20.0 are one number.
    return hashlib.sha256(repr(json.loads(text, parse_int=float)).encode()).hexdigest()[:32]


def _meaning(job: Job) -> dict[str, Any]:
    """Which pixels are copied, if any are. A bit depth is no setting: like the type, it is part of the input."""
    info, mask, steps = job.image.info, job.image.run_mask, job.program.steps
    facts = {
        "copied": steps and sorted(info.copied),
        "mask": steps and mask and mask.links,
        # These also decide the pyramid.
        "flags": sorted(info.flags),
        "alpha_is_data": info.alpha_is_data,
        "plane": info.output_plane,
    }
    return {key: fact for key, fact in facts.items() if fact}


def _series(job: Job) -> int:
    """A name counts as its number. Which images make up a stack, and any label images, are part of its fingerprint."""
    return 0 if job.config.image.series is None else job.image.info.series


def _as_json(value: Any) -> Any:
    name, model = type(value).__name__, isinstance(value, BaseModel)
    declared = type(value).model_fields if model else {field.name: field for field in fields(value)}
    always = _FIRST_KEYS[name].split() if name in _FIRST_KEYS else declared
    kept = (key for key in declared if key in always or getattr(value, key) != declared[key].default)
    keys = {_FIRST_NAMES.get(key, key): getattr(value, key) for key in kept}
    return [name, keys] if model else keys


def difference(earlier: dict[str, Any], now: dict[str, Any]) -> str | None:
    """Why two run records do not describe the same output, or None if they do."""
    before, after = dict(_leaves(earlier)), dict(_leaves(now))

    def changed(prefix: str, suffix: str = "") -> list[str]:
        keys = (key for key in {**before, **after} if key.startswith(prefix) and key.endswith(suffix))
        return [key for key in keys if before.get(key) != after.get(key)]

    if earlier.get("members") != now.get("members"):
        return "other images have been chosen"
    if changed("input.fingerprint"):
        return "the input has changed"
    if changed("maps", "fingerprint"):
        return "the conductance map has changed"
    for key, name in SIDE_IMAGES.items():
        if changed(f"{key}.fingerprint"):
            return f"the {name} has changed"
    if changed("roi"):
        return "the region has changed"
    if changed("ranges"):
        return "the range has changed"
    if not changed("settings_digest"):
        return None
    keys = [key for key in changed("config.") if key.split(".")[1] not in ("tiling", "execution")]
    told = [f"{key[7:]} was {before.get(key, 'not set')}, and is {after.get(key, 'not set')}" for key in keys]
    if not told and changed("versions.anisotile"):
        return f"the method's arithmetic has changed (anisotile was version {before.get('versions.anisotile')})"
    return "; ".join(told[:3]) or "the settings have changed"


def _leaves(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(tree, list) and any(isinstance(item, dict) for item in tree):
        tree = dict(enumerate(tree))
    if isinstance(tree, dict):
        for key, value in tree.items():
            yield from _leaves(value, f"{path}.{key}" if path else str(key))
    else:
        yield path, tree
