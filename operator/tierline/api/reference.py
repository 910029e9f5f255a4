"""The API reference, in Markdown."""

import json
from collections.abc import Iterable, Iterator, Sequence

from tierline.api.crd import Schema, schema_of
from tierline.api.resources import API_VERSION, KINDS, Resource
from tierline.api.rules import VALIDATIONS
from tierline.api.status import Condition, Reason, Status

_INTRODUCTION = f"""# API reference

Five namespaced kinds in `{API_VERSION}`. `kubectl get tierline` lists them all. `make generate` writes this
page from the models in `operator/tierline/api`.

A size is a number with one of `Ki`, `Mi`, `Gi`, `Ti`, `Pi`, `k`, `M`, `G`, `T` and `P`, or a plain count of bytes. A
duration is made of numbers with `ms`, `s`, `m` or `h`.
"""
_BOUNDS = {"minimum": "at least {}", "maximum": "at most {}", "maxItems": "at most {} entries"}
_BOUNDS["maxProperties"] = _BOUNDS["maxItems"]


def reference() -> str:
    conditions = _fields(schema_of(Condition), "")
    return "\n".join(
        [
            _INTRODUCTION,
            *map(_section, KINDS.values()),
            "## Conditions\n\nEvery status also has `observedGeneration` and `conditions`.\n",
            _table(("Field", "Type", "Meaning"), ((path, _type(f), f["description"]) for path, f, _ in conditions)),
            _table(("Reason", "Meaning"), ((f"`{reason.value}`", reason.meaning) for reason in Reason)),
        ]
    )


def _section(model: type[Resource]) -> str:
    whole = schema_of(model)
    spec = whole["properties"]["spec"]
    status = schema_of(model.status_model)
    for common in schema_of(Status)["properties"]:
        del status["properties"][common]
    settable = list(_fields(spec, "spec."))
    objects = [("", whole), ("spec", spec), *((path.strip("`"), field) for path, field, _ in settable)]
    rules = [
        f"- `{(path + rule.get('fieldPath', '')).lstrip('.')}`: {rule['message']}.\n"
        for path, field in objects
        for rule in field.get("items", field).get(VALIDATIONS, [])
        if "properties" in field.get("items", field)
    ]
    return "\n".join(
        [
            f"## {model.__name__}\n\n{whole['description']} Short name: `{model.short_name}`.\n",
            _table(
                ("Field", "Type", "Default", "Meaning"),
                ((path, _type(f), _default(f, needed), _meaning(f)) for path, f, needed in settable),
            ),
            "".join(rules),
            _table(
                ("Field", "Type", "Meaning"),
                ((path, _type(f), f["description"]) for path, f, _ in _fields(status, "status.")),
            ),
        ]
    )


def _fields(schema: Schema, prefix: str) -> Iterator[tuple[str, Schema, bool]]:
    """Each field at any depth: its path, its schema, and whether it is required."""
    for name, field in schema.get("properties", {}).items():
        path = prefix + name + ("[]" if "items" in field else "")
        yield f"`{path}`", field, name in schema.get("required", [])
        yield from _fields(field.get("items", field), f"{path}.")


def _type(field: Schema) -> str:
    if "enum" in field:
        return ", ".join(f"`{value}`" for value in field["enum"] if value)
    if "items" in field:
        return f"list of {_type(field['items'])}s"
    return "map" if "additionalProperties" in field else str(field.get("type", "size"))


def _default(field: Schema, required: bool) -> str:
    value = field.get("default", "")
    if value == "" or isinstance(value, dict):
        return "required" if required else ""
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _meaning(field: Schema) -> str:
    bounds = " and ".join(text.format(field[key]) for key, text in _BOUNDS.items() if key in field)
    forms = [] if "properties" in field else [f"It {rule['message']}." for rule in field.get(VALIDATIONS, [])]
    return " ".join([field["description"], *forms, *([f"{bounds.capitalize()}."] if bounds else [])])


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
