"""The images of a file that holds several: their names, choosing among them, and what their readers share."""

import difflib
import os
import threading
import uuid
import weakref
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, TypeVar

from anisotile.errors import ConfigError

T = TypeVar("T")
#: Each thread may be at work on another file.
_KEPT_FILES = 2 + (os.cpu_count() or 1)
#: A value of `image.series`.
Choice = int | str | tuple[int | str, ...] | None
ALL = "all"


def few(items: Sequence[str], limit: int = 8) -> str:
    more = f"; and {len(items) - limit} more" if len(items) > limit else ""
    return "; ".join(items[:limit]) + more


def is_several(choice: Choice) -> bool:
    return choice == ALL or isinstance(choice, tuple)


class SeriesList:
    """The images of one file. Their names are distinct: one that is missing or repeated gets its number."""

    def __init__(
        self,
        file: str,
        names: Sequence[str | None],
        details: Sequence[str] = (),
        auxiliary: frozenset[int] = frozenset(),
    ) -> None:
        self.file = file
        #: Those that only qualify the others, such as a Dataset's masks. They are not among `all`.
        self.auxiliary = auxiliary
        #: A few words on each, such as its shape, or nothing.
        self.details = tuple(details) or ("",) * len(names)
        given = [(name or "").strip() for name in names]
        counts = Counter(given)
        self._numbers: dict[str, int] = {}
        for number, own in enumerate(given):
            name = own if own and counts[own] == 1 else f"{own}_{number}" if own else str(number)
            while name in self._numbers or (name != own and name in counts):
                name += "_"
            self._numbers[name] = number
        self.names = tuple(self._numbers)

    def __len__(self) -> int:
        return len(self.names)

    def label(self, number: int) -> str:
        """How a message names an image."""
        name, detail = self.names[number], self.details[number]
        return f"{number}: {'image' if name == str(number) else name}" + (f" ({detail})" if detail else "")

    def key(self, number: int) -> int | str:
        """The value of `image.series` that picks an image: its name, unless a config would read that otherwise."""
        name = self.names[number]
        return number if name.lower() in (ALL, "null", "~") or not name.strip("+-.0123456789") else name

    def number(self, key: int | str) -> int:
        number = key if isinstance(key, int) else self._numbers.get(key.strip())
        if number is not None and number < len(self):
            return number
        close = difflib.get_close_matches(key, self.names, n=1) if isinstance(key, str) else []
        advice = f"Did you mean {close[0]}?" if close else "Choose one of those."
        listed = few([self.label(i) for i in range(len(self))])
        raise ConfigError(f"image.series is {key}, but {self.file} holds only {listed}. {advice}")

    def numbers(self, choice: Choice) -> list[int]:
        """The images that `all` or a list picks. In a list, a path such as a well's stands for all that is under it."""
        if choice == ALL:
            return [number for number in range(len(self)) if number not in self.auxiliary]
        found: list[int] = []
        for key in choice if isinstance(choice, tuple) else (choice or 0,):
            found += self.under(key) or [self.number(key)]
        if twice := [number for number, count in Counter(found).items() if count > 1]:
            raise ConfigError(f"image.series lists {self.label(twice[0])} twice. Give each image once.")
        return found

    def under(self, key: int | str) -> list[int]:
        """The images whose names go on from this path, unless one has that very name."""
        if isinstance(key, int) or key in self._numbers:
            return []
        return [number for number, name in enumerate(self.names) if name.startswith(f"{key.rstrip('/')}/")]


class SharedWork:
    """What the readers of one file's images work out only once in a process, such as the list of those images.

    A process keeps that for the files that it has used last, since it may hold a file open, and a folder has many.
    """

    _received: ClassVar[OrderedDict[str, "SharedWork"]] = OrderedDict()
    _recent: ClassVar[OrderedDict[str, "weakref.ref[SharedWork]"]] = OrderedDict()
    _listing = threading.Lock()

    def __init__(self, token: str | None = None) -> None:
        self._token = token or uuid.uuid4().hex
        self._lock = threading.RLock()
        self._results: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedWork._receive, (self._token,)

    @classmethod
    def _receive(cls, token: str) -> "SharedWork":
        with cls._listing:
            shared = cls._received.setdefault(token, SharedWork(token))
            cls._received.move_to_end(token)
            if len(cls._received) > 2:
                cls._received.popitem(last=False)
        return shared

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._listing:
            self._recent.pop(self._token, None)
            self._recent[self._token] = weakref.ref(self)
            if len(self._recent) > _KEPT_FILES and (oldest := self._recent.popitem(last=False)[1]()):
                oldest._results = {}
        with self._lock:
            results = self._results
            if key not in results:
                results[key] = make()
            result: T = results[key]
            return result
