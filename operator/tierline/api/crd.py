"""A resource's model as a CustomResourceDefinition."""

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from tierline.api.names import GROUP, VERSION
from tierline.api.resources import Column, Resource
from tierline.api.rules import VALIDATIONS

Schema = dict[str, Any]

_READY = '.status.conditions[?(@.type=="Ready")]'
_LEADING = (Column("Ready", f"{_READY}.status"), Column("Reason", f"{_READY}.reason"))
_TRAILING = (Column("Message", f"{_READY}.message", wide=True), Column("Age", ".metadata.creationTimestamp", "date"))


class _InFieldOrder(GenerateJsonSchema):
    def sort(self, value: Schema, parent_key: str | None = None) -> Schema:
        return value


def schema_of(model: type[BaseModel]) -> Schema:
    """In the structural form that Kubernetes demands: no references and no unions."""
    described = model.model_json_schema(schema_generator=_InFieldOrder)
    return _flatten(described, described.pop("$defs", {}))


def _flatten(node: Schema, definitions: dict[str, Schema]) -> Schema:
    flat = {key: value for key, value in node.items() if key != "title" and value is not None}
    if "anyOf" in flat:
        (present,) = (option for option in flat.pop("anyOf") if option != {"type": "null"})
        return _flatten(present | flat, definitions)
    if "$ref" in flat:
        return _flatten(definitions[flat.pop("$ref").rpartition("/")[2]] | flat, definitions)
    if "properties" in flat:
        flat["properties"] = {name: _flatten(field, definitions) for name, field in flat["properties"].items()}
        flat.pop("additionalProperties", None)
        # The API server checks an object's default against its rules as written, before it fills in the fields'.
        if "default" in flat:
            flat["default"] = {
                name: field["default"] for name, field in flat["properties"].items() if "default" in field
            }
    for key in ("items", "additionalProperties"):
        if key in flat:
            flat[key] = _flatten(flat[key], definitions)
    return flat


def definition(model: type[Resource]) -> Schema:
    whole = schema_of(model)
    # The API server's own checks of metadata come first, and it lets a rule see only the name.
    schema = {
        "description": whole["description"],
        "type": "object",
        "properties": {
            "apiVersion": {"type": "string"},
            "kind": {"type": "string"},
            "metadata": {"type": "object", "properties": {"name": {"type": "string"}}},
            "spec": whole["properties"]["spec"],
            "status": schema_of(model.status_model),
        },
        VALIDATIONS: whole[VALIDATIONS],
    }
    if "spec" in whole["required"]:
        schema["required"] = ["spec"]
    version = {
        "name": VERSION,
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": [
            {"name": column.name, "type": column.type, "jsonPath": column.path, "priority": int(column.wide)}
            for column in (*_LEADING, *model.columns, *_TRAILING)
        ],
        "schema": {"openAPIV3Schema": schema},
    }
    names = {
        "kind": model.__name__,
        "singular": model.__name__.lower(),
        "plural": model.plural,
        "shortNames": [model.short_name],
        "categories": ["tierline"],
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{model.plural}.{GROUP}"},
        "spec": {"group": GROUP, "scope": "Namespaced", "names": names, "versions": [version]},
    }
