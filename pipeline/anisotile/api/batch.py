"""Runs each image of a folder or glob, and says little about each."""

import logging
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from anisotile import formats, storage
from anisotile.api.series import FIELD
from anisotile.errors import ALWAYS_SHOWN, Error, InputError, RunError, gathered_notices, log, notice
from anisotile.preview.summary import kind_of

#: How often it says which image it has reached, and how long an image must take for its remarks to be worth reading.
_REMARK_SECONDS = 10
#: The most kinds of notice and failure that are given while it runs.
_MOST_TOLD = 12
#: How a notice about one of a file's images begins.
SERIES_PREFIX = re.compile(r"^Series .*?: ")


class _Kinds:
    """Tells the first notice of a kind from those that differ from it only in names and numbers."""

    def __init__(self) -> None:
        self._told: set[tuple[str, ...]] = set()
        self._untold = 0

    def is_new(self, text: str, source: str, output: str) -> bool:
        kind = kind_of(without_output(SERIES_PREFIX.sub("", text), output), storage.public_name(source))
        if new := kind not in self._told and len(self._told) < _MOST_TOLD:
            self._told.add(kind)
        self._untold += not new
        return new

    def count_the_rest(self) -> None:
        # Not as a notice, which a report would repeat.
        if count := self._untold:
            rest = f"{count:,} more such {'notice was' if count == 1 else 'notices were'} left out"
            log.warning("%s. --report and --json have %s.", rest, "it" if count == 1 else "them")


def without_output(text: str, output: str) -> str:
    """A notice about an output, as it would read for any other."""
    name = re.escape(storage.public_name(output)).replace(re.escape(FIELD), ".+?")
    return re.sub(f"^{name} ", "The output ", text)


@contextmanager
def one_notice_of_each_kind(source: str, output: str) -> Iterator[None]:
    """For the images of one file."""
    kinds = _Kinds()

    def is_wanted(record: logging.LogRecord) -> bool:
        return record.levelno < logging.WARNING or kinds.is_new(record.getMessage(), source, output)

    log.addFilter(is_wanted)
    try:
        yield
    finally:
        log.removeFilter(is_wanted)
    kinds.count_the_rest()


def run_batch(pairs: dict[str, str], run_one: Callable[[str, str], dict[str, Any]]) -> dict[str, Any]:
    """Failures are listed, not raised. The first notice of each kind is given, and each image lists its own."""
    start = time.perf_counter()
    done: list[dict[str, Any]] = []
    failed: list[dict[str, Any]] = []
    due, kinds = start + _REMARK_SECONDS, _Kinds()
    for number, (path, target) in enumerate(pairs.items(), start=1):
        name = storage.public_name(path)
        if time.perf_counter() > due:
            due = time.perf_counter() + _REMARK_SECONDS
            log.info("Image %s of %s: %s", f"{number:,}", f"{len(pairs):,}", name)
        with gathered_notices() as notices, _remarks_after(_REMARK_SECONDS):
            try:
                summary = run_one(path, target)
                done += summary.get("files", [summary | {"notices": [one.text for one in notices]}])
                failed += summary.get("failed", [])
            except Error as error:
                notice("skipped", f"Skipped {name}: {error}")
                failed.append({"input": name, "error": str(error), "refused": not isinstance(error, RunError)})
        for one in notices:
            if kinds.is_new(one.text, path, target):
                one.give()
    kinds.count_the_rest()
    counts = {key: sum(summary[key] for summary in done) for key in ("tiles_computed", "tiles_reused")}
    return {**counts, "seconds": time.perf_counter() - start, "files": done, "failed": failed}


@contextmanager
def _remarks_after(seconds: float) -> Iterator[None]:
    """Drop the remarks on progress until so much time has passed."""
    due = time.perf_counter() + seconds

    def is_wanted(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING or hasattr(record, *ALWAYS_SHOWN) or time.perf_counter() > due

    log.addFilter(is_wanted)
    try:
        yield
    finally:
        log.removeFilter(is_wanted)


def named(output: str, path: str) -> str:
    # A file that is called {series} does not ask for a file for each image.
    return output.replace("{name}", formats.stem(path).replace(FIELD, "_series_")) if "{name}" in output else output


def paired(source: str, paths: list[str], output: str) -> dict[str, str]:
    """Each input's output."""
    if "{name}" not in output:
        raise InputError(
            f"{storage.public_name(source)} is a folder or glob, so the output needs {{name}} in it, as in "
            "'out/{name}.tif'. If its files are the planes of one image, set image.stack to Z or T, or to C for bands."
        )
    makers: dict[str, str] = {}
    for path in paths:
        if (other := makers.setdefault(_place(named(output, path)), path)) != path:
            raise InputError(
                f"{storage.public_name(other)} and {storage.public_name(path)} would both be written to "
                f"{storage.public_name(named(output, path))}. Rename one, or run them apart with a glob."
            )
    # Results that an earlier call left beside their inputs are not inputs themselves.
    if FIELD in output:
        patterns = {maker: re.escape(place).replace(re.escape(FIELD), "[^/]+") for place, maker in makers.items()}
        made = re.compile("|".join(patterns.values()))
        paths = [
            path for path in paths if not made.fullmatch(_place(path)) or re.fullmatch(patterns[path], _place(path))
        ]
    return {path: named(output, path) for path in paths if makers.get(_place(path), path) == path}


def _place(path: str) -> str:
    return path if storage.is_remote(path) else os.path.realpath(path)
