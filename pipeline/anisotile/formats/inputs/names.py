"""What the names of a stack's files say: their dates, their polarisations, and whether one is missing."""

import glob
import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

from anisotile.errors import InputError, Notice
from anisotile.formats.registry import stem
from anisotile.storage.paths import SEPARATORS, last_name

#: Numbers from here up are dates or times, which need not be consecutive.
_DATES_FROM = 10**6
_DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_]?)(\d\d)\2(\d\d)(?:[Tt_]?(\d\d)[:-]?(\d\d)[:-]?(\d\d))?(?!\d)", re.ASCII
)
_POLARISATION = re.compile(r"(?<![A-Za-z])(VV|VH|HH|HV|vv|vh|hh|hv)(?![A-Za-z])")


def dates_in(names: Sequence[str]) -> list[str] | None:
    """The first date of each name, in ISO 8601. None unless they all have one."""
    dates = [_date_in(name) for name in names]
    return [date for date in dates if date] if all(dates) else None


def _date_in(name: str) -> str | None:
    for year, _, month, day, hour, minute, second in _DATE.findall(name):
        for time in (f"T{hour}:{minute}:{second}", ""):
            with suppress(ValueError):
                return datetime.fromisoformat(f"{year}-{month}-{day}{time}").isoformat()
    return None


def notice_on_names(folder: str, paths: Sequence[str], letter: str) -> Notice | None:
    """For the files of a stack along this axis, in their order. A gap in the numbers of its planes is refused."""
    names = list(map(last_name, paths))
    if len(globs := _globs_by_polarisation(paths)) > 1:
        return Notice(
            "stack-polarisations",
            f"The files of {folder} are of the polarisations {' and '.join(globs)}, but are stacked as one series. "
            f"Run them separately, with {' and '.join(map(repr, globs.values()))} as the input.",
        )
    if letter == "T" and (dates := dates_in(names)) and len(set(dates)) == len(dates):
        early = next((i for i in range(1, len(dates)) if dates[i] < dates[i - 1]), None)
        if early is None:
            return None
        return Notice(
            "stack-order",
            f"The files of {folder} are stacked by name, which is not the order of their dates: {names[early]} "
            f"follows {names[early - 1]}. To put them in order, begin each name with its date.",
        )
    return _notice_on_numbers(folder, names, letter)


def _globs_by_polarisation(paths: Sequence[str]) -> dict[str, str]:
    """Empty unless each file's name has one polarisation."""
    parts: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for path in paths:
        found = list(_POLARISATION.finditer(path, path.rindex(last_name(path))))
        if len({one[0].upper() for one in found}) != 1:
            return {}
        parts[found[-1][0]].append((path[: found[-1].start()], path[found[-1].end() :]))
    if len({name.upper() for name in parts}) < 2:
        return {}
    before, after = (_pattern(texts) for texts in zip(*itertools.chain(*parts.values()), strict=True))
    return {name: before + name + after for name in sorted(parts)}


def _pattern(texts: Sequence[str]) -> str:
    """A glob for all these texts: the words that they begin with, and those that they end with."""
    if len(set(texts)) == 1:
        return glob.escape(texts[0])
    start = _shared_words(texts)
    end = _shared_words([text[len(start) :][::-1] for text in texts])[::-1]
    # A star does not match a slash.
    folders = "*/" * sum(letter in SEPARATORS for letter in texts[0][len(start) : len(texts[0]) - len(end)])
    return f"{glob.escape(start)}{folders}*{glob.escape(end)}"


def _shared_words(texts: Sequence[str]) -> str:
    """What they all begin with, up to a separator."""
    columns = zip(*(re.findall(r"[^\W_]*[\W_]", text) for text in texts), strict=False)
    return "".join(words[0] for words in itertools.takewhile(lambda words: len(set(words)) == 1, columns))


def _notice_on_numbers(folder: str, names: Sequence[str], letter: str) -> Notice | None:
    fields = [[int(n) for n in re.findall(r"\d+", stem(name))] for name in names]
    if len({len(numbers) for numbers in fields}) > 1:
        return Notice(
            "stack-names",
            f"The files of {folder} are not all named alike. Check that every one is a plane of this stack.",
        )
    varying = [column for column in zip(*fields, strict=True) if len(set(column)) > 1]
    if not varying:
        return None
    steps = [b - a for a, b in itertools.pairwise(varying[0])]
    odd = [i for i, step in enumerate(steps) if step != 1]
    if not odd or (min(steps) > 1 and len(set(steps)) == 1 and len(steps) > 2):
        return None
    i = next((i for i in odd if steps[i] != min(steps)), odd[0]) if min(steps) > 0 else odd[0]
    pair = f"{names[i]} and {names[i + 1]}"
    if steps[i] > 1:
        fault = f"There is a gap in the numbers of {folder}, between {pair}"
        remedy = "Restore the missing plane, or number the files consecutively."
    else:
        fault = f"More than one number varies in the names of {folder}, as in {pair}"
        remedy = "Give a pattern that matches only the planes of one image, such as 'folder/*_c1.tif'."
    dated = letter == "T" and (len(varying) > 1 or min(steps) > 1)
    if dated or varying[0][0] >= _DATES_FROM:
        return Notice("stack-order", f"{fault}. The files are still stacked, in the order of their names.")
    raise InputError(f"{fault}. {remedy}")
