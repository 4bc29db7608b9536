"""Keeps the notices of a thousand images to a few lines."""

import logging
import threading
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

from anisotile.errors import Notice, log


def give_about(notices: Iterable[Notice], label: str | None) -> None:
    for one in notices:
        one._replace(image=", ".join(filter(None, (label, one.image))) or None).give()


@contextmanager
def first_of_each_code() -> Iterator[None]:
    """Log each text once, and each code only for the first image that has it. Then say how many were left out."""
    thread, texts, first_images, left_out = threading.get_ident(), set[str](), dict[str, str](), 0

    def is_wanted(record: logging.LogRecord) -> bool:
        nonlocal left_out
        one: Notice | None = getattr(record, "notice", None)
        if one is None or record.thread != thread:
            return True
        if one.text in texts:
            return False
        texts.add(one.text)
        wanted = one.image is None or first_images.setdefault(one.code, one.image) == one.image
        left_out += not wanted
        return wanted

    log.addFilter(is_wanted)
    try:
        yield
    finally:
        log.removeFilter(is_wanted)
    if left_out:
        # Not as a notice, which a report would repeat.
        rest = f"{left_out:,} more such {'notice was' if left_out == 1 else 'notices were'} left out"
        log.warning("%s. To see %s, add --report report.html or --json.", rest, "it" if left_out == 1 else "them")


def one_of_each_code(notices: Collection[Notice]) -> list[str]:
    """For a report: those of the run as a whole, and then those of the first image that has each code."""
    general = {one.text: None for one in notices if one.image is None}
    by_code: dict[str, dict[str, list[Notice]]] = {}
    for one in notices:
        if one.image is not None and one.text not in general:
            by_code.setdefault(one.code, {}).setdefault(one.image, []).append(one)
    lines = list(general)
    for first, *others in (images.values() for images in by_code.values()):
        lines += [
            f"{one} A similar notice was given for {len(others):,} more." if others else str(one) for one in first
        ]
    return lines
