"""Condenses what was said of many images: sentences that differ only in names and numbers become one."""

import re
from collections.abc import Iterable, Iterator

#: A number that stands by itself, unless it says which channel or stage is meant.
_NUMBER = re.compile(r"(?<![\w./-])(?<!channel )(?<!Stage )(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)(?![\w/-])")
_NAME, _MOST_KINDS = "\0", 12


def _parts(sentence: str, name: str) -> list[str]:
    # Only where it is a word of its own, since a file may be called "a". A series may be called "1".
    nameless = sentence if name.isdigit() else re.sub(rf"(?<!\S){re.escape(name)}(?![^\s,.:;])", _NAME, sentence)
    return _NUMBER.split(nameless)


def condensed(said: Iterable[tuple[str, Iterable[str]]]) -> Iterator[str]:
    """From the name and the sentences of each image. A number that varies is given as a range."""
    groups: dict[tuple[str, ...], list[tuple[str, list[str]]]] = {}
    topics: list[str] = []
    total = 0
    for name, sentences in said:
        total += 1
        own = [_parts(sentence, name) for sentence in sentences]
        _merge(topics, [_topic(parts[0]) for parts in own])
        for parts in own:
            groups.setdefault(tuple(parts[::2]), []).append((name, parts[1::2]))
    commonest = sorted(groups, key=lambda kind: -len(groups[kind]))[:_MOST_KINDS]
    for kind in sorted(commonest, key=lambda kind: topics.index(_topic(kind[0]))):
        names, numbers = zip(*groups[kind], strict=True)
        names = tuple(dict.fromkeys(names))
        ranges = [*map(_range, zip(*numbers, strict=True)), ""]
        sentence = "".join(text + span for text, span in zip(kind, ranges, strict=True))
        if len(names) > 1 and _NAME in sentence:
            yield f"{sentence.replace(_NAME, names[0])} Much the same holds for {len(names) - 1:,} more."
        elif _NAME in sentence or len(names) == total:
            yield sentence.replace(_NAME, names[0])
        else:
            yield f"In {' and '.join(names) if len(names) <= 2 else f'{len(names):,} images'}: {sentence}"
    if len(groups) > _MOST_KINDS:
        yield f"There are {len(groups) - _MOST_KINDS:,} rarer remarks. To see each image's own, add --json."


def _topic(opening: str) -> str:
    """Such as "Method" or "Noise in channel 1 (measured)"."""
    return opening.partition(":")[0]


def _merge(order: list[str], own: list[str]) -> None:
    """Add the topics that are new, each before the one that follows it here."""
    place = len(order)
    for topic in reversed(own):
        if topic in order:
            place = order.index(topic)
        else:
            order.insert(place, topic)


def _range(numbers: tuple[str, ...]) -> str:
    low, high = min(numbers, key=_value), max(numbers, key=_value)
    return low if low == high else f"({_short(low)} to {_short(high)})"


def _value(number: str) -> float:
    return float(number.replace(",", ""))


def _short(number: str) -> str:
    return f"{float(f'{_value(number):.4g}'):g}" if "." in number and len(number) > 6 else number
