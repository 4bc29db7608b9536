"""Decides whether a run starts, resumes, leaves its output alone or is refused."""

import os
from contextlib import suppress
from typing import Any, Literal

from anisotile import formats
from anisotile.errors import InputError
from anisotile.state.identity import difference
from anisotile.state.journal import Journal, is_later_format
from anisotile.state.workdir import JOURNAL, WorkFolder, find_work
from anisotile.storage.location import Location

Action = Literal["start", "resume", "leave", "refuse"]

#: For what is found at the output: the action without `--overwrite`, and with it.
#: The first row that applies and has an action decides.
_ACTIONS: dict[str, tuple[Action | None, Action | None]] = {
    "finished in place": ("leave", "leave"),
    "finished": ("leave", None),
    "unfinished": ("resume", "resume"),
    "unfinished other job": ("refuse", "start"),
    "later journal": ("refuse", "start"),
    "no work": ("start", "start"),
}


def decide(
    folder: WorkFolder, journal: Journal | None, record: dict[str, Any], revision: str | None, overwrite: bool
) -> Action:
    """What to do about the job that `record` describes, whose inputs have this revision. A refusal is raised."""
    changed = journal and difference(journal.record, record)
    # A fingerprint looks at only some of a large zarr's chunks.
    if journal and not changed and revision and journal.revision not in (None, revision):
        changed = "the input has changed, or a map or mask has"
    later = journal is None and is_later_format((find_work(folder.home) / JOURNAL).read_if_present() or b"")
    found = {"later journal" if later else "no work"}
    if journal:
        found.add("unfinished other job" if changed else "unfinished")
    if is_published(folder, record):
        found.add("finished in place" if folder.in_place else "finished")
    action = next(filter(None, (actions[overwrite] for state, actions in _ACTIONS.items() if state in found)))
    if action != "refuse":
        return action
    if changed:
        raise InputError(
            f"{folder.output} has an unfinished run, but since it began {changed}. "
            "Use --overwrite to discard it and start again, or go back to what it had."
        )
    raise InputError(
        f"{folder.home} is from a later version of anisotile, or is damaged. "
        "Resume it with that version, or use --overwrite to discard it and start again."
    )


def is_published(folder: WorkFolder, record: dict[str, Any]) -> bool:
    """Whether the output is the finished result of this job."""
    output = folder.output
    # A record beside the image is written last, so a newer image is not the one that it describes.
    with suppress(OSError):
        if not output.remote and any(
            os.path.getmtime(output.path) > os.path.getmtime(output.path + suffix) for suffix in folder.sidecars
        ):
            return False
    published = record_of(output)
    return published is not None and difference(published, record) is None


def record_of(output: Location) -> dict[str, Any] | None:
    try:
        return formats.read_record(output.path) if output.exists() else None
    except InputError:
        return None
