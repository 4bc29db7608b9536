"""The presets `denoise` and `speckle` fall back to tensor diffusion for overrides that `trained` has no use for.

They meant tensor diffusion in release 0.1.0, whose commands must keep working and keep their results.
"""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from anisotile.config import text
from anisotile.config.draft import Draft, given_keys, uses
from anisotile.config.presets import presets
from anisotile.config.values import as_name, is_null
from anisotile.errors import notice

_FALLBACKS = {"denoise": "denoise-tensor", "speckle": "speckle-tensor"}
_CHANNELS = (None, "image", "channels")
_PROFILE = (None, "noise", "profile")


def needs_tensor(overrides: Iterable[tuple[Mapping[str, Any], str]], from_file: bool) -> bool:
    """Whether any of these overrides, each with its origin, is for tensor diffusion and none chooses `trained`.

    A file that names `trained` cannot be from 0.1.0, so there an override that this method accepts does not count.
    """
    needed = False
    for tree, origin in overrides:
        for path, value in given_keys(tree, origin):
            word = as_name(str(value))
            if path[-2:] == ("method", "weights") or (path[-2:], word) == (("method", "name"), "trained"):
                return False
            if from_file and _suits_trained(path[2:] if path[0] == "stages" else path, value):
                continue
            needed |= path[0] in ("method", "conductance", "stages") or path == ("noise", "grain")
            needed |= path[0] == "schedule" and path[1:] not in ((), ("strength",))
            needed |= (path, word) == (("image", "channels"), "coupled")
    return needed


def _suits_trained(path: tuple[str, ...], value: Any) -> bool:
    if path == ("noise", "grain"):
        return is_null(value) or str(value) == "1"
    return path[:1] in (("conductance",), ("schedule",)) and (is_null(value) or uses("trained", path[0], path[1]))


def edited_for_tensor(draft: Draft) -> Draft:
    """For a mapping that `load_config` gave and a program then edited with keys that `trained` refuses."""
    for (stage, group, key), entry in draft.entries.items():
        refused = (group, key) == ("noise", "grain") or (key, as_name(str(entry.value))) == ("channels", "coupled")
        refused |= stage is not None and not uses("trained", group, key)
        if refused and (twin := with_tensor(draft) or _with_own_noise(draft)):
            notice(
                "tensor-fallback",
                f"{group}.{key} is not used by trained, the default method, so this config runs tensor diffusion "
                "instead.",
            )
            return twin
    return draft


def _with_own_noise(draft: Draft) -> Draft | None:
    """`with_tensor` for the mapping of `denoise` in which a program has replaced the whole `noise` group."""
    own = {address: entry for address, entry in _preset("denoise").entries.items() if address[1] == "noise"}
    if draft.entries.keys() & (own.keys() - {(None, "noise", "model")}) or _CHANNELS not in draft.entries:
        return None
    if as_name(str(draft.entries[_CHANNELS].value)) != "auto":
        return None
    twin = with_tensor(replace(draft, entries=draft.entries | own))
    if twin is None:
        return None
    rest = {address: entry for address, entry in twin.entries.items() if address not in own}
    return replace(twin, entries=rest | {address: draft.entries[address] for address in draft.entries.keys() & own})


def with_tensor(draft: Draft) -> Draft | None:
    """The draft with its preset's keys exchanged for those of the `-tensor` preset, or None if it is neither preset.

    It may hold other keys too, and another noise model or channel setting, as `load_config`'s results do.
    """
    if draft.stages > 1 or (0, "method", "weights") in draft.entries:
        return None
    words = {address: as_name(str(entry.value)) for address, entry in draft.entries.items()}
    matches = {}
    for name in _FALLBACKS:
        own = _preset(name).entries
        same = {address for address, entry in own.items() if words.get(address) == as_name(str(entry.value))}
        if own.keys() - same <= {(None, "noise", "model"), _CHANNELS}:
            matches[name] = same
    if not matches:
        return None
    # An override changes a preset's key more often than it removes one.
    name = max(matches, key=lambda name: (len(matches[name]), _preset(name).entries.keys() <= words.keys()))
    exchanged = matches[name] | ({_PROFILE} if words.get(_PROFILE) == "auto" else set())
    others = {address: entry for address, entry in draft.entries.items() if address not in exchanged}
    return replace(draft, entries=_preset(_FALLBACKS[name]).entries | others)


@functools.cache
def _preset(name: str) -> Draft:
    """The keys that it has in every release since 0.2.0, which had no `noise.profile`."""
    draft = Draft.read(text.parse(presets()[name].read_text(encoding="utf-8"), name), name)
    draft.entries.pop(_PROFILE, None)
    return draft
