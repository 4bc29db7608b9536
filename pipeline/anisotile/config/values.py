"""Reads one key's value as its author meant it, and says what the key accepts when that fails."""

import difflib
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import ByteSize, TypeAdapter, ValidationError

from anisotile.config.schema import Execution
from anisotile.config.text import INVISIBLE, MAX_DEPTH, Bare
from anisotile.errors import ConfigError
from anisotile.methods.base import Relative
from anisotile.methods.components import Components
from anisotile.methods.profile import NoiseProfile
from anisotile.methods.settings import Settings

ALIASES = {"lorentzian": "rational", "leclerc": "exponential", "zlib": "deflate", "zip": "deflate"}
#: The values that a run records as mappings, and what each is called.
_RECORDED: dict[type[Settings], str] = {Components: "a rotation", NoiseProfile: "a profile"}
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NUMBER = re.compile(r"[-+]?((\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d+)?|\.?inf|\.?nan)", re.IGNORECASE | re.ASCII)


def as_name(text: str) -> str:
    """A method's, preset's or choice's name in its standard spelling."""
    return re.sub("[\\s_\u2010-\u2015\u2212]+", "-", _normalised(text).strip().lower())


def _normalised(text: str) -> str:
    """A name or a number without its typography, such as full-width digits. Paths and other text never come here."""
    return re.sub(f"[{INVISIBLE}]", "", unicodedata.normalize("NFKC", text))


def as_key(text: str) -> str:
    return as_name(text).replace("-", "_")


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, if one is close, and lists them all."""
    choices = list(choices)
    close = [choice for choice in choices if len(word) > 2 and choice.startswith(word)]
    close = close or difflib.get_close_matches(word, choices, n=1)
    return (f"Did you mean {close[0]}? " if close else "") + f"The choices are {', '.join(choices)}."


def is_null(value: Any) -> bool:
    return value is None or (isinstance(value, Bare) and value.lower() in ("", "~", "null"))


def read_value(group: type[Settings], key: str, raw: Any, label: str) -> Any:
    """The value of a key, checked. `label` starts any error, and names the key and where it was written."""
    kinds = list(_kinds(group.model_fields[key].annotation))
    try:
        value = _bytes(raw) if (group, key) == (Execution, "memory") else _coerced(raw, kinds, 0)
        adapter = _adapter(group, key)
        valid = adapter.validate_python(value)
        return adapter.dump_python(valid, mode="json", exclude_none=True, exclude_unset=True, warnings=False)
    except (ValidationError, TypeError, ValueError) as error:
        for kind in _RECORDED.keys() & kinds if isinstance(error, ValidationError) else ():
            if reason := _fault(kind, value):
                raise ConfigError(
                    f"{label} is not {_RECORDED[kind]} as a run records it ({reason}). Set it to auto."
                ) from None
        shown = str(raw)[:60]
        raise ConfigError(f"{label} is {shown}, but must be {accepted(group, key)}.{_hint(raw, kinds)}") from None


def _fault(kind: type[Settings], value: Any) -> str | None:
    """What is wrong with the first faulty mapping in a value."""
    for mapping in value if isinstance(value, list) else [value]:
        try:
            if isinstance(mapping, Mapping):
                kind(**mapping)
        except ValidationError as error:
            fault = error.errors()[0]
            return (
                str(fault["ctx"]["error"]) if fault["type"] == "value_error" else f"{fault['loc'][0]}: {fault['msg']}"
            )
    return None


def accepted(group: type[Settings], key: str) -> str:
    """What a key accepts, in words."""
    if (group, key) == (Execution, "memory"):
        return "auto, or a size with its unit, such as 4GB or 512MiB"
    return _in_words(_adapter(group, key).json_schema())


@cache
def _adapter(group: type[Settings], key: str) -> TypeAdapter[Any]:
    annotation = group.model_fields[key].rebuild_annotation()
    return TypeAdapter(annotation, config={"allow_inf_nan": False, "ser_json_inf_nan": "constants"})


def _kinds(annotation: Any) -> Iterator[Any]:
    """The literal values and plain types in an annotation, those inside tuples too."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from (bool if isinstance(argument, bool) else argument for argument in arguments)
    elif origin in (Annotated, Union, UnionType, tuple):
        for argument in arguments[: 1 if origin is Annotated else None]:
            yield from _kinds(argument)
    else:
        yield origin or annotation


def _coerced(raw: Any, kinds: list[Any], depth: int) -> Any:
    if depth > MAX_DEPTH:
        raise ValueError("nested too deep")
    if hasattr(raw, "tolist") and not isinstance(raw, type):
        raw = raw.tolist()
    if isinstance(raw, os.PathLike):
        raw = os.fspath(raw)
    if isinstance(raw, list | tuple):
        if not raw and dict not in kinds and list not in kinds:
            raise ValueError("an empty list")
        return [_coerced(item, kinds, depth + 1) for item in raw]
    if isinstance(raw, Mapping):
        if recorded := _RECORDED.keys() & kinds:
            return {as_key(str(key)): _coerced(item, [float, list, *recorded], depth + 1) for key, item in raw.items()}
        if dict in kinds:
            return {str(key): _coerced(item, kinds, depth + 1) for key, item in raw.items()}
        if len(raw) != 1 or None in raw.values():
            raise ValueError("a relative threshold has one key")
        return {as_key(str(key)): _coerced(item, [float], depth + 1) for key, item in raw.items()}
    if dict in kinds:
        return _guessed(raw) if isinstance(raw, Bare) else raw
    return _scalar(raw, kinds)


def _scalar(raw: Any, kinds: list[Any]) -> Any:
    if isinstance(raw, bool):
        if bool not in kinds:
            raise TypeError("a truth value is not a number")
        return raw
    if is_null(raw):
        return None
    name = as_name(str(raw))
    for kind in kinds:
        if isinstance(kind, str) and as_name(kind) == ALIASES.get(name, name):
            return kind
    if not isinstance(raw, str):
        return raw
    if str in kinds and not (int in kinds and re.fullmatch(r"\s*[-+]?[0-9]+(\.0*)?\s*", raw)):
        return str(raw)
    return _guessed(raw.strip()) if bool in kinds else _number(raw.strip())


def _guessed(text: str) -> Any:
    return None if is_null(text) else _TRUTH.get(as_name(text), _number(text))


def _number(text: str) -> int | float | str:
    digits = re.sub("[\u2212\u2013]", "-", _normalised(text))
    if not _NUMBER.fullmatch(digits):
        return str(text)
    if re.fullmatch(r"[-+]?[\d_]+", digits):
        return int(digits)
    return float(re.sub(r"\.(?=inf|nan)", "", digits.lower()))


def _bytes(raw: Any) -> int | str:
    text = _number(str(raw).strip())
    if isinstance(text, str):
        if text.lower() == "auto":
            return "auto"
        if not re.fullmatch(r"[\d.]+\s*[a-z]+", text, re.IGNORECASE):
            raise ValueError("not a size")
        # SLURM users write 4G.
        return int(TypeAdapter(ByteSize).validate_python(re.sub(r"(?i)([kmgt]i?)$", r"\1B", text)))
    if not 1e6 <= text < 1e21:
        raise ValueError("a small bare number has surely lost its unit")
    return int(text)


def _hint(raw: Any, kinds: list[Any]) -> str:
    if isinstance(raw, Mapping) and Relative in kinds and len(raw) > 1:
        return " Give just one of them, and write decimals with a point, not a comma."
    if isinstance(raw, Mapping) and any(":" in str(key) for key in raw):
        return " Put a space after the colon."
    if isinstance(raw, Mapping) and Relative in kinds:
        known = [key for key in map(as_key, map(str, raw)) if key in Relative.model_fields]
        return "".join(f" Its {key} must be {accepted(Relative, key)}." for key in known)
    if not isinstance(raw, str):
        return ""
    if re.search(r"\d, ?\d", raw):
        return " Write decimals with a point, not a comma, use no thousands separator, and put lists in [brackets]."
    if re.search(r"\d[\s'\u2019]\d", raw):
        return " Write a number with no spaces or separators in it."
    names = [kind for kind in kinds if isinstance(kind, str)]
    close = difflib.get_close_matches(as_name(raw), names, n=1)
    return f" Did you mean {close[0]}?" if close else ""


def _in_words(schema: dict[str, Any]) -> str:
    words = list(dict.fromkeys(_alternatives(schema)))
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} or {words[-1]}"


def _alternatives(schema: dict[str, Any]) -> Iterator[str]:
    kind = schema.get("type")
    if "anyOf" in schema:
        for option in schema["anyOf"]:
            yield from _alternatives(option)
    elif "enum" in schema or "const" in schema:
        yield from (
            str(one).lower() if isinstance(one, bool) else str(one) for one in schema.get("enum") or [schema["const"]]
        )
    elif recorded := [own for own in _RECORDED if schema.get("$ref", "").endswith(own.__name__)]:
        yield f"a mapping of {', '.join(recorded[0].model_fields)}"
    elif "$ref" in schema:
        yield from (f"{{{key}: x}}" for key in Relative.model_fields)
    elif len(schema.get("prefixItems", ())) == 2:
        yield _in_words(schema["prefixItems"][0]).replace("a number", "a pair of numbers")
    elif kind in ("number", "integer"):
        signs = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
        limits = " and ".join(f"{sign} {schema[bound]:g}" for bound, sign in signs.items() if bound in schema)
        yield f"a {'whole ' if kind == 'integer' else ''}number {limits}".strip()
    elif kind != "null":
        yield {"array": "a list", "object": "a mapping", "string": "text", "boolean": "true, false"}[str(kind)]
