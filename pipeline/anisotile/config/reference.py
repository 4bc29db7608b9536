"""The config's JSON Schema and its reference tables, both derived from the schema's classes."""

import ast
import inspect
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from anisotile.config.schema import GROUPS, STAGE_GROUPS, Config, StageConfig
from anisotile.config.values import ALIASES, accepted
from anisotile.methods import DEFAULT_METHOD, METHODS
from anisotile.methods.settings import Settings


def meanings(group: type[Settings]) -> dict[str, str]:
    """Each key's docstring. pydantic can read them too, but would add a tenth of a second to every command."""
    found = {}
    for base in reversed([base for base in group.__mro__ if issubclass(base, Settings)]):
        for field, after in pairwise(ast.iter_child_nodes(ast.parse(inspect.getsource(base)).body[0])):
            match field, after:
                case ast.AnnAssign(ast.Name(key)), ast.Expr(ast.Constant(str(text))):
                    found[key] = inspect.cleandoc(text)
    return found


class _WithMeanings(GenerateJsonSchema):
    def model_schema(self, schema: Any) -> dict[str, Any]:
        described = super().model_schema(schema)
        for key, meaning in meanings(schema["cls"]).items():
            described["properties"][key]["description"] = meaning
        return described


def json_schema() -> dict[str, Any]:
    """Describes a config file in its standard spelling, for editors."""
    groups = {**STAGE_GROUPS, **GROUPS}
    references, schema = TypeAdapter.json_schemas(
        [(name, "validation", TypeAdapter(model)) for name, model in {**groups, **METHODS}.items()],
        schema_generator=_WithMeanings,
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
        "description": meanings(StageConfig)["method"],
        "anyOf": [{"enum": list(METHODS)}, *(references[name, "validation"] for name in METHODS)],
    }
    stage = {"method": method_schema} | {name: references[name, "validation"] for name in STAGE_GROUPS}
    stages = {
        "description": meanings(Config)["stages"],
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
    texts = meanings(group)
    for key, field in group.model_fields.items():
        default = "" if field.default is None or field.default_factory else f"`{str(field.default).lower()}`"
        meaning = " ".join(texts.get(key, "").split()).replace("|", "\\|")
        yield f"| `{key}` | {accepted(group, key)} | {default} | {meaning} |"
