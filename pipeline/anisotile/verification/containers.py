"""Checks each image that the root of a container lists, the small ones as one task each."""

import random
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from anisotile.config.schema import ImageOptions
from anisotile.errors import InputError
from anisotile.formats.assembly.containers import ImageSet
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.reader import Request
from anisotile.formats.inputs.opening import open_request
from anisotile.formats.zarr import is_zarr
from anisotile.images.series import few
from anisotile.state.record import container_digest
from anisotile.verification.checker import Checker
from anisotile.verification.findings import Findings, damage_behind
from anisotile.verification.workers import Readers

_TASK_BYTES = 2**26
#: In how many images tiles are computed again.
_RECOMPUTED_IMAGES = 3


@dataclass(frozen=True)
class _Member:
    #: Its name in the input, and the value of `image.series` that picks it in the output.
    name: str
    key: int | str
    digest: str


def check_container(
    checker: Checker, record: dict[str, Any], workers: Readers, whole: Findings, progress: Progress | None
) -> list[Findings]:
    """The findings of each image. Those of the root go into `whole`."""
    try:
        listed = zip(record["members"], record["output"]["series"], record["output"]["digests"], strict=True)
        members = [_Member(str(name), key, str(digest)) for name, key, digest in listed]
    except (LookupError, TypeError, ValueError):
        whole.add("record", "it does not list the images")
        return []
    if container_digest(member.digest for member in members) != record.get("digest"):
        whole.add("record", "its digest and those of its images disagree")
    by_path = is_zarr(checker.output.file)
    if by_path:
        _check_listing(checker.output, members, whole)
    count, found = len(members), {}
    recomputed = random.Random(0).sample(range(count), min(_RECOMPUTED_IMAGES, count)) if checker.input else []

    def take(number: int, answer: Findings | None) -> None:
        if answer:
            found[number] = answer
            if progress:
                progress(len(found), count)

    check = partial(_check_member, checker, members, by_path)
    small = (number for number in range(count) if number not in recomputed)
    workers.each(partial(check, workers.inline(_TASK_BYTES), False), small, _TASK_BYTES, take)
    for number in range(count):
        if number not in found:
            take(number, check(workers, number in recomputed, number))
    digests = [found[number].digest for number in range(count)]
    whole.digest = container_digest(filter(None, digests)) if all(digests) else None
    return [found[number] for number in range(count)]


def _check_listing(request: Request, members: list[_Member], whole: Findings) -> None:
    """The images of a zarr are checked by their paths, but other programs find them through the groups above."""
    try:
        names = set(ImageSet(request, ImageOptions(), open_request).series().names)
    except InputError as error:
        whole.add("file", damage_behind(error))
        return
    if unlisted := [member.name for member in members if not names & {member.key, member.name}]:
        whole.add("file", f"it no longer lists {few(unlisted)}")


def _check_member(
    checker: Checker, members: list[_Member], by_path: bool, workers: Readers, recomputing: bool, number: int
) -> Findings | None:
    member, root = members[number], checker.output
    request = replace(root, series=member.key)
    if by_path:
        request = replace(root, file=root.file / str(member.key), name=f"{root.name}/{member.key}", shared=None)
    found = Findings(member.name)
    if not checker.check(request, workers, found, recomputing=recomputing):
        return None
    if found.recorded_digest not in (None, member.digest):
        found.add("pixels", "it is another image than was written there")
    return found
