"""What anisotile tells the user: errors, and notices that do not stop the work."""

import logging
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from anisotile.redaction import redact_chain, redact_record, redacted, redacted_parts

#: Notices are its warnings; remarks on progress, such as "compiling", are its info records.
log = logging.getLogger("anisotile")
log.addFilter(redact_record)


class Error(Exception):
    """Base of every error that anisotile raises on purpose. Neither it nor its cause tells a secret."""

    def __init__(self, *parts: object) -> None:
        redact_chain(sys.exception())
        super().__init__(*redacted_parts(parts))


class ConfigError(Error, ValueError):
    """A setting is wrong, or cannot be met. Exit status 2."""


class InputError(Error):
    """An input cannot be read, or an output may not be written. Exit status 2."""


class RunError(Error):
    """Something failed while the work was under way. Exit status 1."""


def explained(error: BaseException) -> tuple[int, str]:
    """The exit status and the message for anything that was raised."""
    redact_chain(error)
    if isinstance(error, KeyboardInterrupt):
        return 130, str(error) or "Interrupted."
    if isinstance(error, Error):
        return 1 if isinstance(error, RunError) else 2, str(error)
    if isinstance(error, OSError | MemoryError):
        return 1, str(error) or "Out of memory. Lower --memory or --workers."
    return 1, f"{type(error).__name__}: {error}. This is a fault in anisotile; --debug shows where."


class Notice(NamedTuple):
    """Something that the user may want to act on, and that does not stop the work."""

    #: The same for all notices that differ only in their names and numbers.
    code: str
    text: str
    #: Which of a run's several images it is about.
    image: str | None = None

    def give(self) -> None:
        """Log it as a warning, unless `gathered_notices` holds it back."""
        own = self._replace(text=redacted(self.text))
        for gathered, passes_on in _gatherers.get():
            gathered[own] = None
            if not passes_on:
                return
        log.warning("%s", own, extra={"notice": own})

    def __str__(self) -> str:
        return self.text if self.image is None or self.image in self.text else f"{self.image}: {self.text}"


#: This thread's collections of notices, from the innermost out, and whether each passes them on.
_gatherers: ContextVar[tuple[tuple[dict[Notice, None], bool], ...]] = ContextVar("gatherers", default=())


def notice(code: str, text: str) -> None:
    Notice(code, text).give()


@contextmanager
def gathered_notices(pass_on: bool = False) -> Iterator[Collection[Notice]]:
    """Collects this thread's notices, each once, instead of giving them; with `pass_on`, as well as giving them."""
    gathered: dict[Notice, None] = {}
    token = _gatherers.set(((gathered, pass_on), *_gatherers.get()))
    try:
        yield gathered.keys()
    finally:
        _gatherers.reset(token)


def format_duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"


def format_bytes(size: float) -> str:
    """A size in decimal units, as every message gives it."""
    scale, unit = next((pair for pair in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")) if size >= pair[0]), (1e3, "kB"))
    return f"{size / scale:.4g} {unit}"
