"""Verifies a whole output, a lone image or a container, and puts the report together."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

from anisotile.config import RECORD_FORMAT
from anisotile.config.schema import Execution, ImageOptions
from anisotile.errors import InputError
from anisotile.formats import registry, zarr
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.diagnosis import reading
from anisotile.formats.base.reader import Request
from anisotile.formats.dataset import notes
from anisotile.formats.inputs.detect import identify, sidecar_record
from anisotile.formats.inputs.opening import FileImage, open_stored, request_for
from anisotile.formats.zarr.nodes import find_node
from anisotile.images.digests.seal import file_checksum
from anisotile.images.series import SharedWork
from anisotile.runtime.pool import WorkerPool
from anisotile.runtime.tasks import Requirements
from anisotile.storage.location import Damage
from anisotile.verification.checker import Checker
from anisotile.verification.containers import check_container
from anisotile.verification.findings import Findings, damage_behind
from anisotile.verification.outputs import check_variables
from anisotile.verification.workers import Readers


def verify_output(path: str, source: str | None, execution: Execution, progress: Progress | None) -> dict[str, Any]:
    """The report that `anisotile.verify` returns."""
    checker = Checker(_request(path), None if source is None else _request(source))
    request, whole, members = checker.output, Findings(), []
    first, record = _open_first(request, whole)
    if isinstance(record.get("format"), int) and record["format"] > RECORD_FORMAT:
        raise InputError(f"{request.name} has record format {record['format']}. Upgrade anisotile to verify it.")
    if not whole.damaged:
        # A worker that cannot see a file must not take it for damaged.
        seen = tuple(one.file for one in (request, checker.input) if one and os.path.exists(one.file.path))
        requirements = Requirements(markers=seen)
        with WorkerPool(execution) as pool:
            pool.executor.check_workers(requirements)
            workers = Readers.of(pool.executor, requirements)
            if "members" in record:
                members = check_container(checker, record, workers, whole, progress)
            else:
                checker.check(request, workers, whole, progress)
            if first:
                check_variables(first, workers, whole)
    whole.recorded_digest = record.get("digest")
    if isinstance(output := record.get("output"), dict) and output.get("sha256"):
        whole.recorded_digest = str(output["sha256"])
        with reading(request.name):
            whole.digest = file_checksum(request.file, whole.recorded_digest)
        if whole.digest != whole.recorded_digest:
            whole.add("file", "its bytes are not those that were written")
    return _report(checker, whole, members)


def _request(path: str) -> Request:
    # A piece that is too large for the budget is no damage, so it is refused later.
    return replace(request_for(path, ImageOptions(), 2**62), shared=SharedWork())


def _open_first(request: Request, whole: Findings) -> tuple[FileImage | None, dict[str, Any]]:
    """The first image and the whole output's record, as far as they can be had. What is no output is refused."""
    try:
        image = open_stored(replace(request, level=0))
    except InputError as error:
        cause = damage_behind(error)
        if not _should_open(request):
            raise
        # The other images of a zarr do not depend on its first.
        with suppress(InputError), reading(request.name):
            if (root := find_node(request.file)) and (record := notes.container_record(root.attributes)):
                return None, record
        whole.add("file", cause)
        return None, sidecar_record(request.file) or {}
    if record := image.container_record or image.info.record:
        return image, record
    if not image.holds_record and (note := request.file + ".json").read_if_present() is not None:
        whole.add("record", f"{note} is not a run record")
        return None, {}
    beside = "" if image.holds_record else f" For this format it would be in {request.name}.json."
    raise InputError(
        f"{request.name} has no run record, so there is nothing to verify it against. "
        f"Only an output of anisotile has one.{beside}"
    )


def _should_open(request: Request) -> bool:
    """Whether something is there that has an image's first bytes or an output's suffix."""
    named = registry.image_suffix(request.name) in registry.WRITERS
    try:
        return identify(request.file) is not None or named
    except IsADirectoryError:
        return registry.format_named(request.name) is zarr.FORMAT
    except Damage:
        return named
    except (OSError, InputError):
        return False


def _report(checker: Checker, whole: Findings, members: list[Findings]) -> dict[str, Any]:
    every = [whole, *members]
    damaged = [entry for found in every for entry in found.damaged]
    report: dict[str, Any] = {"output": checker.output.name, "ok": not damaged, "damaged": damaged}
    report |= {"digest": whole.digest, "recorded_digest": whole.recorded_digest}
    if checker.input:
        verdicts = {found.same_input for found in members or [whole]}
        report["input"] = {
            "name": checker.input.name,
            "same": False if False in verdicts else None if None in verdicts else True,
            "differing_series": [found.series for found in members if found.same_input is False],
            "tiles_recomputed": sum(found.tiles_recomputed for found in every),
            "tiles_differing": sum(found.tiles_differing for found in every),
        }
        report["ok"] &= False not in verdicts
    return report | {"notes": list(dict.fromkeys(note for found in every for note in found.notes))}
