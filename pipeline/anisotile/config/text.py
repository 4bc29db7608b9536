"""From the bytes of a YAML file to a tree of text that remembers its lines, and back."""

import io
import json
import re
from collections.abc import Iterator
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.representer import SafeRepresenter

from anisotile.errors import ConfigError

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_NODES = 100_000

_BLANKS = "\t \u00a0\u2002\u2003\u2007\u2009\u202f\u3000"
_CURLY = "\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"
#: Characters of no width, which come along with text copied from a web page.
INVISIBLE = "\ufeff\u200b"
_NEEDS_QUOTES = re.compile(f"[{_BLANKS.replace(' ', '')}{_CURLY}{INVISIBLE}]")


class Bare(str):
    """A scalar that had no quotes. Its key decides whether it is a number, so a folder called 007 stays one."""


class Key(str):
    """A mapping's key, and where it was written."""

    origin = ""

    @classmethod
    def at(cls, text: str, origin: str) -> "Key":
        key = cls(text)
        key.origin = origin
        return key


def decode(data: bytes, name: str) -> str:
    """The text of a file in UTF-8, -16 or -32, or else in the Windows code page for Western Europe."""
    if len(data) > MAX_BYTES:
        raise ConfigError(f"{name} is over the limit of 1 MB for a config. Is it the right file?")
    try:
        # JSON and YAML tell the Unicode encodings apart by the same rule.
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="surrogateescape")
    # A zero byte, or one that the code page lacks.
    if re.search("[\0\udc80-\udcff]", text):
        raise ConfigError(f"{name} is not a text file in a known encoding. Save it as UTF-8.")
    return text


def parse(text: str, name: str, *, numbered: bool = True) -> Any:
    """Dicts, lists and strings, from one YAML document. Nothing in it is ever run."""
    builder = _Builder(name, numbered)
    try:
        # DOS ends a file with Ctrl-Z, which YAML allows nowhere.
        return builder.document(_events(text.replace("\x1a", "")))
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        lines = text.splitlines()
        near = f" near {lines[mark.line].strip()[:60]!r}" if mark and mark.line < len(lines) else ""
        hint = "Check the indentation, and that brackets and quotes are closed and each colon has a space after it."
        if mark and re.search(r'"[^"]*\\', "".join(lines[mark.line : mark.line + 1])):
            hint = "Put a path with backslashes in single quotes."
        elif "`" in near:
            hint = "Remove the ``` lines of a Markdown page."
        elif re.search(r"^ *\t", text, re.MULTILINE):
            hint = "Some lines are indented with tabs. Use spaces throughout."
        raise ConfigError(f"{builder.origin(mark)}: not valid YAML{near}: {error.problem}. {hint}") from None
    except (YAMLError, AssertionError) as error:
        raise ConfigError(f"{name}: not valid YAML: {str(error).splitlines()[0]}.") from None


def dump(tree: Any) -> str:
    """YAML that `parse` reads back: mappings as blocks, and lists of scalars on one line."""
    yaml = YAML(typ="safe", pure=True)
    yaml.Representer = _Representer
    yaml.default_flow_style = None
    yaml.width = 10_000
    stream = io.StringIO()
    yaml.dump(tree, stream)
    return stream.getvalue()


class _Representer(SafeRepresenter):
    def block(self, mapping: dict[str, Any]) -> Any:
        return self.represent_mapping("tag:yaml.org,2002:map", list(mapping.items()), flow_style=False)

    def text(self, text: str) -> Any:
        return self.represent_scalar("tag:yaml.org,2002:str", text, '"' if _NEEDS_QUOTES.search(text) else None)

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Representer.add_representer(dict, _Representer.block)
_Representer.add_representer(str, _Representer.text)


def _events(text: str) -> Iterator[Any]:
    """The parser's events for the tidied text, but with each quoted scalar as it was written."""
    tidied = _tidied(text)
    # Tidying leaves every quotation mark, so the two texts have the same ones in the same order.
    positions = ([match.start() for match in re.finditer("['\"]", one)] for one in (tidied, text))
    original_position = dict(zip(*positions, strict=True))
    for event in YAML(typ="safe", pure=True).parse(tidied):
        if isinstance(event, events.ScalarEvent) and event.style in ("'", '"'):
            first, last = tidied.index(event.style, event.start_mark.index), event.end_mark.index - 1
            written = text[original_position[first] : original_position[last] + 1]
            if written != tidied[first : last + 1]:
                event.value = YAML(typ="safe", pure=True).load(written)
        yield event


def _tidied(text: str) -> str:
    """Undo what editors and web pages do to the white space that gives YAML its structure."""
    lines = []
    for line in re.split(r"\r\n|\r|\n", re.sub(f"[{INVISIBLE}]", "", text)):
        line = re.sub(f"^[{_BLANKS}]+", lambda m: re.sub(r"[^\t]", " ", m[0]).expandtabs(4), line.rstrip(_BLANKS))
        line = re.sub(f"([:,]|^ *-)[{_BLANKS}]", r"\1 ", line.replace("\t", " "))
        lines.append(re.sub(f"[{_BLANKS}]#", " #", line))
    return "\n".join(lines)


class _Builder:
    """Builds the tree from the parser's events, so that a limit is hit before the work that it guards."""

    def __init__(self, name: str, numbered: bool) -> None:
        self.name = name
        self.numbered = numbered
        self.nodes = 0
        self.anchors: dict[str, tuple[Any, int]] = {}

    def origin(self, mark: Any) -> str:
        return f"{self.name}:{mark.line + 1}" if self.numbered and mark else self.name

    def document(self, stream: Iterator[Any]) -> Any:
        tree = None
        for event in stream:
            if isinstance(event, events.DocumentStartEvent):
                found = self.node(next(stream), stream, 1)
                if tree and found:
                    raise ConfigError(
                        f"{self.origin(event.start_mark)}: a second YAML document starts here. Remove the '---'."
                    )
                tree = tree or found
        return tree

    def node(self, event: Any, stream: Iterator[Any], depth: int) -> Any:
        origin, before = self.origin(event.start_mark), self.nodes
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise ConfigError(f"{origin}: *{event.anchor} refers to no earlier anchor. Put text in quotes.")
            value, size = self.anchors[event.anchor]
            self.count(size, origin)
            return value
        self.count(1, origin)
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|bool|null|map|seq)", str(event.tag)):
            raise ConfigError(f"{origin}: the YAML tag {event.tag} is not allowed. Write a plain value.")
        if isinstance(event, events.ScalarEvent):
            value = event.value if event.style else _unquoted(event.value)
        elif depth > MAX_DEPTH:
            raise ConfigError(f"{origin}: the config is nested more than {MAX_DEPTH} deep, which is the limit.")
        elif isinstance(event, events.SequenceStartEvent):
            value = [self.node(item, stream, depth + 1) for item in _until_end(stream)]
        else:
            value = self.mapping(stream, depth)
        if event.anchor:
            self.anchors[event.anchor] = value, self.nodes - before
        return value

    def mapping(self, stream: Iterator[Any], depth: int) -> dict[Key, Any]:
        own: dict[Key, Any] = {}
        merged: dict[Key, Any] = {}
        for event in _until_end(stream):
            origin = self.origin(event.start_mark)
            key = self.node(event, stream, depth + 1)
            value = self.node(next(stream), stream, depth + 1)
            if not isinstance(key, str):
                raise ConfigError(f"{origin}: a key must be a name, not a list or a mapping.")
            parents = value if isinstance(value, list) else [value]
            if key == "<<" and all(isinstance(parent, dict) for parent in parents):
                for parent in reversed(parents):
                    merged.update(parent)
            elif key in own:
                first = next(other.origin for other in own if other == key)
                raise ConfigError(f"{origin}: duplicate key {key}, first given at {first}. Keep one of them.")
            else:
                own[Key.at(key, origin)] = value
        return {key: value for key, value in merged.items() if key not in own} | own

    def count(self, nodes: int, origin: str) -> None:
        self.nodes += nodes
        if self.nodes > MAX_NODES:
            raise ConfigError(f"{origin}: the config expands past {MAX_NODES:,} nodes, which is the limit.")


def _until_end(stream: Iterator[Any]) -> Iterator[Any]:
    while not isinstance(event := next(stream), events.CollectionEndEvent):
        yield event


def _unquoted(text: str) -> str:
    text = text.strip(_BLANKS)
    if len(text) > 1 and text[0] in _CURLY and text[-1] in _CURLY:
        return text[1:-1].strip(_BLANKS)
    return Bare(text)
