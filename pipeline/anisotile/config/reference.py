"""The config's JSON Schema and its reference tables, both derived from the schema's classes."""

import inspect
from collections.abc import Iterator
from typing import Any

from pydantic import TypeAdapter

from anisotile.config.schema import GROUPS, STAGE_GROUPS, Config, StageConfig
from anisotile.config.values import ALIASES, accepted
from anisotile.methods import DEFAULT_METHOD, METHODS
from anisotile.methods.settings import Settings


def json_schema() -> dict[str, Any]:
    """Describes a config file in its standard spelling, for editors."""
    groups = {**STAGE_GROUPS, **GROUPS}
    references, schema = TypeAdapter.json_schemas(
        [(name, "validation", TypeAdapter(model)) for name, model in {**groups, **METHODS}.items()]
    )
    definitions = schema["$defs"]
    for name, method in METHODS.items():
        definitions[method.__name__]["properties"]["name"] = {"const": name}
        definitions[method.__name__]["required"] = [] if name == DEFAULT_METHOD else ["name"]
    definitions["Execution"]["properties"]["memory"]["anyOf"].append({"type": "string"})
    definitions["Write"]["properties"]["ngff"]["enum"] += [0.4, 0.5]
    del definitions["Write"]["properties"]["ngff"]["type"]
    functions = definitions["Conductance"]["properties"]["function"]["anyOf"][0]["enum"]
    functions += [alias for alias, name in ALIASES.items() if name in functions]
    method_schema = {
        "description": StageConfig.model_fields["method"].description,
        "anyOf": [{"enum": list(METHODS)}, *(references[name, "validation"] for name in METHODS)],
    }
    stage = {"method": method_schema} | {name: references[name, "validation"] for name in STAGE_GROUPS}
    stages = {
        "description": Config.model_fields["stages"].description,
        "type": "array",
        "minItems": 1,
        "items": {"type": "object", "additionalProperties": False, "properties": stage},
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "anisotile config",
        "type": "object",
        "additionalProperties": False,
        "properties": {**stage, "stages": stages} | {name: references[name, "validation"] for name in GROUPS},
        **schema,
    }


def markdown() -> str:
    """A table of keys for each group and each method."""
    lines: list[str] = []
    for name, group in {**STAGE_GROUPS, **GROUPS}.items():
        lines += [f"### `{name}`", "", *_table(group), ""]
    for name, method in METHODS.items():
        summary = " ".join(inspect.cleandoc(method.__doc__ or "").split("\n\n")[0].split())
        lines += [f"### `method: {name}`", "", summary, ""]
        if method.model_fields:
            lines += [*_table(method), ""]
    return "\n".join(lines)


def _table(group: type[Settings]) -> Iterator[str]:
    yield "| key | values | default | meaning |"
    yield "|---|---|---|---|"
    for key, field in group.model_fields.items():
        default = "" if field.default is None or field.default_factory else f"`{str(field.default).lower()}`"
        meaning = " ".join((field.description or "").split()).replace("|", "\\|")
        yield f"| `{key}` | {accepted(group, key)} | {default} | {meaning} |"
