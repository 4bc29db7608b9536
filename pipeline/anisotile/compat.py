"""All that exists only for the work that an earlier release has left.

The same command leaves that work or resumes it. An `auto` may measure other numbers now than it did then, so the keys
that a config leaves open are filled from the run record, and it is the same command if that gives the recorded job.
"""

import base64
import json
import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from anisotile import config as configs
from anisotile.config.check import checked
from anisotile.config.draft import Draft
from anisotile.config.fallback import with_tensor
from anisotile.config.schema import Config, ImageOptions
from anisotile.errors import ConfigError, InputError, Notice, gathered_notices, log, notice
from anisotile.formats.base.gdal_names import GdalName
from anisotile.formats.base.reader import Request
from anisotile.formats.inputs.opening import open_request
from anisotile.images.base import Image, Region
from anisotile.methods.settings import Settings
from anisotile.plan.regions import Roi, cells, hull
from anisotile.redaction import public_name
from anisotile.resolve import resolve
from anisotile.resolve.job import Job
from anisotile.runtime.executor import Executor
from anisotile.runtime.tasks import Requirements, TaskContext
from anisotile.state import workdir
from anisotile.state.identity import difference
from anisotile.state.journal import Journal
from anisotile.state.record import run_record
from anisotile.state.resume import record_of
from anisotile.storage import local
from anisotile.storage.location import Location
from anisotile.tiles.checks import StoredChunk
from anisotile.tiles.chunklog import StoredTile
from anisotile.tiles.passes import BufferedImage
from anisotile.tiles.phases import Phase
from anisotile.tiles.pipeline import Pipeline
from anisotile.version import own_version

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


def earlier_record(output: str, overwrite: bool = False) -> Record | None:
    """The record of the unfinished run at an output or, unless that is to be replaced, of the finished output."""
    with suppress(OSError):
        if journal := read_journal(Location.resolved(output) + workdir.SUFFIX):
            return journal.record
        return None if overwrite else record_of(Location.resolved(output))
    return None


def _describes(record: Record, job: Job, roi: Roi | None) -> bool:
    return difference(record, run_record(job, roi)) is None


def job_for(
    image: Image, config: Config, output: str, roi: Roi | None, overwrite: bool, measure: Callable[[], Job]
) -> Job:
    """The job that `measure` gives or, if the output holds another release's work of this command, the recorded one."""
    record = earlier_record(output, overwrite)
    kept = _recorded_job(image, config, record, roi) if record and other_release(record) else None
    if not record or not kept:
        return measure()
    with gathered_notices() as notices, suppress(ConfigError):
        if _describes(record, own := measure(), roi):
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
        if (filled := _filled_config(config, configs.load(record))) and _describes(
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
            notice("measured-anew", f"The images that the earlier run had not begun are measured anew{method}.")
    return filled


def _kept_notice(output: str, record: Record) -> Notice:
    return Notice(
        "earlier-release",
        f"{public_name(output)} holds work of anisotile {other_release(record)}, with other settings than this "
        "version would choose. The earlier settings are kept. "
        "Once the output is finished, --overwrite denoises it again with the new ones.",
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


# Work folders of journal formats 1 and 2.


def read_journal(home: Location) -> Journal | None:
    """The journal in an output's work folder, in any format up to ours. Format 2 differs only in its folders."""
    folder = workdir.find_work(home)
    if journal := workdir.read_journal(folder):
        return journal
    with suppress(ValueError, KeyError, TypeError, AttributeError, zlib.error):
        fields = json.loads((folder / workdir.JOURNAL).read_if_present() or b"")
        if fields.pop("format") == 1:
            inherited = {"phase": int(fields.pop("sweep")), "chunks": fields.pop("chunks")}
            _bits(inherited)
            return Journal.of(fields | {"inherited": inherited})
    return None


def take_over(folder: workdir.WorkFolder) -> Journal | None:
    """The journal, once this attempt holds the lease. Those releases had no folder for each attempt."""
    if not folder.home.remote:
        for name in workdir.work_names(folder.home):
            (folder.own / name).remove()
            local.rename((folder.home / name).path, (folder.own / name).path)
    journal = read_journal(folder.home)
    # Chunks with no checksums count only beside the run's marker.
    if (
        journal
        and journal.inherited
        and not (journal.assembled or all(one.exists() for one in folder.markers(journal)))
    ):
        journal.inherited = None
    return journal


def member_notices(stored: list[Any]) -> tuple[Notice, ...]:
    """Format 2 has only the text of a finished image's notices."""
    return tuple(Notice(one, one) if isinstance(one, str) else Notice(*one) for one in stored)


def log_inherited_chunks(pipeline: Pipeline, inherited: Record, executor: Executor, requirements: Requirements) -> None:
    """Format 1 has no log. It says how many phases were complete, and has a bit for each chunk of the next."""
    log.info("Reading what the unfinished run has stored, to compute its checksums.")
    for number, table in enumerate(pipeline.phases[: inherited["phase"] + 1]):
        stored = np.ones(table.shape, bool)
        if number == inherited["phase"]:
            stored = np.unpackbits(_bits(inherited), count=math.prod(table.shape)).reshape(table.shape).view(bool)
        for tile in (tile for phase, tile in pipeline.log if phase == number):
            stored[table.under(tile.region)] = False
        batches = (
            [chunk for chunk in cells(batch, table.partition.chunks) if stored[table.under(chunk)].all()]
            for batch in cells(table.area, table.partition.batch)
        )
        task = _ReadInherited(table.phase, pipeline.job.image, table.phase.threads)
        executor.map(task, filter(None, batches), requirements, partial(pipeline.log.append, number))


def _bits(inherited: Record) -> np.ndarray:
    packed = zlib.decompress(base64.b64decode(inherited["chunks"])) if inherited["chunks"] else b""
    # NumPy would pad an empty array with whatever is in the memory.
    return np.frombuffer(packed or b"\0", np.uint8)


@dataclass(frozen=True)
class _ReadInherited:
    phase: Phase
    source: Image
    threads: int

    def run(self, chunks: list[Region], context: TaskContext[StoredTile]) -> Iterator[StoredTile]:
        target = self.phase.target
        with closing(BufferedImage(self.source, hull(chunks))) as source:
            for chunk in chunks:
                # No file has this checksum. The chunk still vouches for those that were made from it.
                pixels, checksum = None, 1
                with suppress(InputError, OSError):
                    target.read_mask(chunk)
                    pixels, checksum = target.read(chunk), StoredChunk.found(target.files(chunk)).checksum
                sums = self.phase.sums(chunk, pixels, source).astype("<u8").tobytes()
                yield StoredTile(chunk, (checksum,), None, sums)


# Release 0.1.0 read NetCDF through GDAL.


def netcdf_request(request: Request, config: Config, output: str, overwrite: bool) -> Request:
    """With the variable's planes as bands, if the output or the config was made for that."""
    record = earlier_record(output, overwrite) if output else None
    if other_release(record) != "0.1.0" and not _counts_bands(request, config):
        return request
    notice(
        "read-as-0.1.0",
        f"{request.name} is read as in anisotile 0.1.0, with its planes as bands, since the existing output or the "
        "config was made that way.",
    )
    return replace(request, gdal_name=GdalName("", request.file.path, ""))


def _counts_bands(request: Request, config: Config) -> bool:
    """Whether the settings fit the variable only if its dates and levels are one axis of bands, as GDAL has them."""
    lengths = set(_list_lengths(config.plain()))
    if request.series not in (None, config.image.series) or not (lengths or config.image.axes):
        return False
    with gathered_notices():
        info = open_request(request, ImageOptions(series=config.image.series)).info
    planes = info.nbytes // info.dtype.itemsize // info.length("Y") // info.length("X")
    if config.image.axes:
        return len(config.image.axes) == 2 + (planes > 1) != len(info.shape)
    return planes in lengths and planes != info.channels


def _list_lengths(settings: Any) -> Iterator[int]:
    """Of the settings that have a value for each channel."""
    for key, value in settings.items() if isinstance(settings, dict) else enumerate(settings):
        if key in ("k", "sigma", "gain", "offset", "looks") and isinstance(value, list):
            yield len(value)
        elif isinstance(value, dict | list):
            yield from _list_lengths(value)
