"""A config being put together from a file and overrides, before its values are checked."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from anisotile.config.schema import GROUPS, STAGE_GROUPS
from anisotile.config.text import MAX_DEPTH, Key
from anisotile.config.values import as_key, as_name, is_null, nearest
from anisotile.errors import ConfigError
from anisotile.methods import DEFAULT_METHOD, METHODS

#: The stage's number (None outside the stages), the group, and the key.
Address = tuple[int | None, str, str]

_STAGE_KEYS = ("method", *STAGE_GROUPS)
#: For each group: the pairs of keys that exclude each other.
_RIVALS = {
    "conductance": [{"k", "sigma"}],
    "schedule": [{"iterations", "time"}],
    "noise": [{"offset", "baseline"}, {"offset", "read"}],
}
#: The keys of the noise's plain description, which a profile stands in for.
_PLAIN = ("model", "sigma", "gain", "offset", "baseline", "read", "looks", "correlation")
_PROFILE: Address = (None, "noise", "profile")


@dataclass(frozen=True)
class Entry:
    value: Any
    origin: str
    #: The folder that a relative path starts from.
    folder: str = ""

    def says(self, text: str) -> str:
        return f"{self.origin}: {text}" if self.origin else text


@dataclass
class Draft:
    """Every key that was given, by address."""

    entries: dict[Address, Entry] = field(default_factory=dict)
    stages: int = 1
    #: Keys from a config that an override has made pointless if its new method or noise model has no use for them.
    inherited: set[Address] = field(default_factory=set)
    overridden: set[Address] = field(default_factory=set)

    @classmethod
    def read(cls, tree: Any, origin: str, folder: str = "") -> "Draft":
        draft = cls()
        seen: dict[tuple[str, ...], Entry] = {}
        for path, entry in _leaves(tree, (), Entry(tree, origin, folder)):
            if path in seen:
                first = f", first given at {seen[path].origin}" if seen[path].origin else ""
                raise ConfigError(entry.says(f"duplicate key {'.'.join(path)}{first}. Keep one of them."))
            seen[path] = entry
            staged = path[0] == "stages"
            number = int(path[1]) if staged else 0 if path[0] in _STAGE_KEYS else None
            if number is not None and number > len(seen):
                raise ConfigError(entry.says(f"there is no stage {number}. Write stages as a list."))
            draft.stages = max(draft.stages, (number or 0) + 1)
            if not is_null(entry.value):
                draft.put((number, path[2 * staged], path[2 * staged + 1]), path[2 * staged + 2 :], entry)
        if any(path[0] == "stages" for path in seen):
            for path, entry in seen.items():
                if path[0] in _STAGE_KEYS and not is_null(entry.value):
                    raise ConfigError(
                        entry.says(
                            f"{path[0]} cannot stand beside stages at the top level. Move it into one of the stages."
                        )
                    )
        return draft

    def put(self, address: Address, below: tuple[str, ...], entry: Entry) -> None:
        """Set a key or, as `conductance.k.noise` does, something below it."""
        value = entry.value
        for key in reversed(below):
            value = {key: value}
        earlier = self.entries.get(address)
        if below and address[2] == "cluster" and earlier and isinstance(earlier.value, Mapping):
            value = {**earlier.value, **value}
        self.entries[address] = Entry(value, entry.origin, entry.folder)

    def override(self, tree: Mapping[Any, Any], origin: str) -> None:
        """Set these keys, and drop the ones that they exclude."""
        leaves = list(_leaves(tree, (), Entry(tree, origin, os.getcwd())))
        for key, value in ((as_key(str(key)), value) for key, value in tree.items()):
            if key == "stages" and (is_null(value) or isinstance(value, list | tuple)):
                self._drop_stages()
                self.stages = 1 if is_null(value) else len(value)
            elif is_null(value):
                self.entries = {at: entry for at, entry in self.entries.items() if at[1] != key or at[2] == "name"}
                leaves += [(("method", "name"), Entry(DEFAULT_METHOD, origin))] * (key == "method")
        # The method first, since it decides what the other keys mean.
        for path, entry in sorted(leaves, key=lambda leaf: leaf[0][-2:] != ("method", "name")):
            if path == ("method", "name") and self.stages > 1:
                self._drop_stages()
            staged = path[0] == "stages"
            group, key, *below = path[2 * staged :]
            for number in self._stages_meant(path, entry):
                address = (number, group, key)
                self._make_way(address, entry)
                self.overridden.add(address)
                self.inherited.discard(address)
                if is_null(entry.value):
                    self.entries.pop(address, None)
                else:
                    self.put(address, tuple(below), entry)

    def method_name(self, number: int) -> str:
        entry = self.entries.get((number, "method", "name"))
        name = as_name(str(entry.value)) if entry else DEFAULT_METHOD
        if entry and name not in METHODS:
            raise ConfigError(entry.says(f"there is no method {str(entry.value)[:60]!r}. {nearest(name, METHODS)}"))
        return name

    def label(self, address: Address) -> str:
        """The key's full name, after the place where it was written."""
        number, group, key = address
        name = f"stages.{number}.{group}.{key}" if number is not None and self.stages > 1 else f"{group}.{key}"
        return self.entries[address].says(name) if address in self.entries else name

    def _drop_stages(self) -> None:
        self.entries = {address: entry for address, entry in self.entries.items() if address[0] is None}
        self.stages = 1

    def _stages_meant(self, path: tuple[str, ...], entry: Entry) -> list[int | None]:
        if path[0] == "stages":
            if int(path[1]) >= self.stages:
                raise ConfigError(entry.says(f"there is no stage {path[1]}: they run from 0 to {self.stages - 1}."))
            return [int(path[1])]
        if path[0] not in _STAGE_KEYS:
            return [None]
        if self.stages == 1:
            return [0]
        users: list[int | None] = [
            number for number in range(self.stages) if uses(self.method_name(number), path[0], path[1])
        ]
        if len(users) == 1 or (users and path[1] in ("strength", "map", "map_scale")):
            return users
        name = ".".join(path)
        raise ConfigError(entry.says(f"this config has {self.stages} stages. Say which one, as in stages.0.{name}."))

    def _make_way(self, address: Address, entry: Entry) -> None:
        number, group, key = address
        older = {other for other in self.entries if other[0] == number and other not in self.overridden}
        if (group, key) == ("method", "name") and as_name(str(entry.value)) != self.method_name(number or 0):
            self.inherited |= older
            excluded = [other for other in older if other[1] == "method"]
        elif (group, key) == ("image", "channels") and as_name(str(entry.value)) != "joint":
            excluded = [other for other in older if other[2] == "components"]
        elif (group, key) == ("conductance", "map"):
            excluded = [other for other in older if other[2] == "map_scale"]
        else:
            if (group, key) == ("noise", "model"):
                self.inherited |= older
            excluded = [
                (number, group, rival) for pair in _RIVALS.get(group, ()) if key in pair for rival in pair - {key}
            ]
            if group == "noise":
                self._reopen_noise(key, entry, older)
        for other in excluded:
            self.entries.pop(other, None)

    def _reopen_noise(self, key: str, entry: Entry, older: set[Address]) -> None:
        """A recorded profile and its plain description say the same, so an override of either outdates the other."""
        word = as_name(str(entry.value))
        recorded = _PROFILE in older and not isinstance(self.entries[_PROFILE].value, str)
        remeasured = word in ("auto", "measure") or (key, word) == ("model", "speckle")
        if (key == "profile" and word != "none" and not is_null(entry.value)) or (
            recorded and key in _PLAIN and remeasured
        ):
            for other in older & {(None, "noise", own) for own in _PLAIN}:
                if as_name(str(self.entries[other].value)) != "speckle":
                    self.entries[other] = Entry("auto", entry.origin)
        if recorded and key in _PLAIN:
            self.entries[_PROFILE] = Entry("auto", entry.origin)


def uses(name: str, group: str, key: str) -> bool:
    """Whether the method of this name has a use for a key of its stage."""
    method = METHODS[name]
    if group == "method":
        return key == "name" or key in method.model_fields
    needs = {
        "function": method.default_function is not None,
        "k": method.threshold == "k",
        "sigma": method.threshold == "k",
        "k_decay": method.threshold is not None,
        "time": method.timed,
        "dt": method.timed,
        "iterations": method.iterated,
        "strength": method.timed or not method.iterated,
    }
    return needs.get(key, True)


def given_keys(tree: Mapping[Any, Any], origin: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The standard path and the value of each key in an override. A group that it clears is a path too."""
    yield from ((path, entry.value) for path, entry in _leaves(tree, (), Entry(tree, origin)))
    yield from (((as_key(str(key)),), None) for key, value in tree.items() if is_null(value) and "." not in str(key))


def _leaves(tree: Any, path: tuple[str, ...], entry: Entry) -> Iterator[tuple[tuple[str, ...], Entry]]:
    """Every value with its full, standard path: ([stages, number,] group, key, ...). Dots nest, too."""
    inner = path[2:] if path[:1] == ("stages",) else path
    if len(path) > MAX_DEPTH:
        raise ConfigError(entry.says(f"the config is nested more than {MAX_DEPTH} deep, which is the limit."))
    if len(inner) >= 2:
        yield path, Entry(tree, entry.origin, entry.folder)
    elif inner == ("method",) and isinstance(tree, str) and not is_null(tree):
        yield (*path, "name"), Entry(tree, entry.origin, entry.folder)
    elif path == ("stages",) and isinstance(tree, list | tuple) and tree:
        for number, stage in enumerate(tree):
            if is_null(stage) or not stage:
                raise ConfigError(entry.says(f"stage {number} is empty. Give it a method, or remove it."))
            yield from _leaves({"method": stage} if isinstance(stage, str) else stage, (*path, str(number)), entry)
    elif isinstance(tree, Mapping):
        for key, value in tree.items():
            here = Entry(value, key.origin, entry.folder) if isinstance(key, Key) else entry
            longer = path
            for part in str(key).split("."):
                longer = (*longer, _checked_key(part, longer, here))
            yield from _leaves(value, longer, here)
    elif not is_null(tree):
        shape = "a list of stages" if path == ("stages",) else "a mapping of keys to values"
        hint = " Write each key as 'key: value', with a space after the colon." if isinstance(tree, str) else ""
        raise ConfigError(entry.says(f"{'.'.join(path) or 'the config'} is {str(tree)[:60]!r}, not {shape}.{hint}"))


def _checked_key(text: str, parent: tuple[str, ...], entry: Entry) -> str:
    key = as_key(text)
    inner = parent[2:] if parent[:1] == ("stages",) else parent
    if parent == ("stages",):
        if not re.fullmatch(r"[0-9]{1,6}", key):
            raise ConfigError(entry.says("stages must be a list: start each stage with '- '."))
        return str(int(key))
    if len(inner) >= 2 or inner == ("method",):
        return key
    every = {**STAGE_GROUPS, **GROUPS}
    choices = list(
        every[inner[0]].model_fields if inner else _STAGE_KEYS if parent else (*_STAGE_KEYS, "stages", *GROUPS)
    )
    if key in choices:
        return key
    homes = [f"{name}.{key}" for name, group in every.items() if key in group.model_fields]
    if any(key in method.model_fields for method in METHODS.values()):
        homes.append(f"method.{key}")
    if homes or key in (*every, "method"):
        advice = f"Did you mean {' or '.join(homes or [f'{key} at the top level'])}?"
        advice += "" if entry.origin.startswith("--") else " Check its indentation."
    elif key.isdigit():
        advice = "Write decimals with a point, not a comma."
    else:
        advice = "Put a space after the colon." if ":" in key else nearest(key, choices)
    raise ConfigError(entry.says(f"unknown key {'.'.join((*parent, text[:60]))}. {advice}"))
