"""Recognises the work that another release left at an output, so that the same command leaves it or resumes it.

An `auto` may measure other numbers now than it did then. So the keys that a config leaves open are filled from the run
record, and it is the same command if that gives the recorded job.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from anisotile import config as configs
from anisotile.config.check import checked
from anisotile.config.draft import Draft
from anisotile.config.fallback import with_tensor
from anisotile.config.schema import Config
from anisotile.errors import ConfigError, Notice, gathered_notices, notice
from anisotile.execute import describes, earlier_record
from anisotile.execute.state.record import own_version
from anisotile.images.base import Image
from anisotile.methods.settings import Settings
from anisotile.plan.regions import Roi
from anisotile.redaction import public_name
from anisotile.resolve import resolve
from anisotile.resolve.job import Job

Record = dict[str, Any]
Group = TypeVar("Group", bound=Settings)

_OPEN = ("auto", "measure")
#: No `auto` ever chose these, so the earlier command asked for them.
_NEVER_CHOSEN = ("speckle", "coupled")
#: The default of `method.weights` where it was not `auto`. The config in a container's record does not state it.
_DEFAULT_WEIGHTS = {"0.2.0": "general-1"}


def other_release(record: Record | None) -> str | None:
    """The version that began a run, unless it is this one."""
    version = (record or {}).get("versions", {}).get("anisotile")
    return None if version == own_version() else version


def job_for(
    image: Image, config: Config, output: str, roi: Roi | None, overwrite: bool, measure: Callable[[], Job]
) -> Job:
    """The job that `measure` gives or, if the output holds another release's work of this command, the recorded one."""
    record = earlier_record(output, overwrite)
    kept = _recorded_job(image, config, record, roi) if record and other_release(record) else None
    if not record or not kept:
        return measure()
    with gathered_notices() as notices, suppress(ConfigError):
        if describes(record, own := measure(), roi):
            kept = None
    for one in [_kept_notice(output, record)] if kept else notices:
        one.give()
    return kept or own


def _recorded_job(image: Image, config: Config, record: Record, roi: Roi | None) -> Job | None:
    """None if the record is that of another command."""
    with gathered_notices(), suppress(ConfigError):
        # In 0.1.0 the presets `denoise` and `speckle` were what their `-tensor` twins are now.
        if other_release(record) == "0.1.0" and (twin := with_tensor(Draft.read(config.plain(), ""))):
            config = checked(twin)
        if (filled := _filled_config(config, configs.load(record))) and describes(
            record, job := resolve(image, filled), roi
        ):
            return job
    return None


def container_config(
    config: Config, output: str, record: Record, first: Job, digest: Callable[[Config], str]
) -> Config | None:
    """The config that goes on with another release's container, or None if its record is that of other settings.

    That record has the config as it was given. `digest` hashes such a config together with `first`, the job that this
    version has measured for the first image.
    """
    try:
        with gathered_notices():
            given = configs.load(record)
    except ConfigError:
        return None
    weights = _DEFAULT_WEIGHTS.get(other_release(record) or "", "auto")
    meant = _with_weights(given, "auto", weights)
    filled = _filled_config(config, meant)
    if not filled or digest(filled) != digest(meant):
        return None
    # The release left its default out of the hash. A first image that is only copied says nothing of the others.
    hashed = _with_weights(given, weights, "auto")
    if digest(hashed) != record["settings_digest"] or not first.image.info.diffused_channels:
        _kept_notice(output, record).give()
        if "digest" not in record:
            method = "" if weights == "auto" else f", for the weights {weights}"
            notice("measured-anew", f"The images that were not begun are measured anew{method}.")
    return filled


def _kept_notice(output: str, record: Record) -> Notice:
    return Notice(
        "earlier-release",
        f"{public_name(output)} holds work of anisotile {other_release(record)}, with other settings than this version "
        "would choose. Those are kept for it. Once it is finished, --overwrite does it again with the new ones.",
    )


def _with_weights(config: Config, old: str, new: str) -> Config:
    stages = [
        stage.model_copy(update={"method": stage.method.model_copy(update={"weights": new})})
        if getattr(stage.method, "weights", None) == old
        else stage
        for stage in config.stages
    ]
    return config.model_copy(update={"stages": tuple(stages)})


def _filled_config(config: Config, recorded: Config) -> Config | None:
    """The config with what it leaves to be measured taken from the record. None if the two plainly disagree."""
    if [stage.method.name for stage in config.stages] != [stage.method.name for stage in recorded.stages]:
        return None
    # The job would not show these: a recorded model, profile or K makes a given level or grain idle.
    for key in config.noise.model_fields_set | {"grain"}:
        stated = [value for value in _values(getattr(config.noise, key)) if value not in (*_OPEN, None)]
        if stated and set(stated).isdisjoint(_values(getattr(recorded.noise, key))):
            return None
    stages = []
    for stage, old in zip(config.stages, recorded.stages, strict=True):
        method, conductance = _filled(stage.method, old.method), _filled(stage.conductance, old.conductance, ["k"])
        stages.append(stage.model_copy(update={"method": method, "conductance": conductance}))
    noise, image = _filled(config.noise, recorded.noise), _filled(config.image, recorded.image, ["channels"])
    return config.model_copy(update={"stages": tuple(stages), "noise": noise, "image": image})


def _filled(group: Group, recorded: Group, keys: Iterable[str] = ()) -> Group:
    """For these keys, or for all."""
    values = {key: _adopted(getattr(group, key), getattr(recorded, key)) for key in keys or type(group).model_fields}
    return group.model_copy(update={key: value for key, value in values.items() if value != getattr(group, key)})


def _adopted(asked: Any, recorded: Any) -> Any:
    if isinstance(asked, tuple):
        each = recorded if isinstance(recorded, tuple) else (recorded,) * len(asked)
        if len(each) == len(asked):
            return tuple(map(_adopted, asked, each))
    return recorded if asked in _OPEN and set(_values(recorded)).isdisjoint(_OPEN + _NEVER_CHOSEN) else asked


def _values(setting: Any) -> list[Any]:
    """Those of all the channels. A record spells a correlation of 0 as `none`."""
    if isinstance(setting, tuple):
        return [value for part in setting for value in _values(part)]
    return [0 if setting == "none" else setting]
