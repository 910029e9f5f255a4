"""Checks that are made twice with one message: by pydantic, and in CEL by the API server."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from pydantic import ConfigDict, Field, GetCoreSchemaHandler, GetJsonSchemaHandler, ValidationError, model_validator
from pydantic_core import CoreSchema, InitErrorDetails, PydanticCustomError, core_schema

from tierline.api.base import Model
from tierline.api.units import DURATION_PATTERN, SIZE_PATTERN, parse_duration, parse_size

VALIDATIONS = "x-kubernetes-validations"


@dataclass(frozen=True)
class Rule:
    """A rule across the fields of one model. A breach is laid at `field`."""

    field: str
    message: str
    cel: str
    # None for a rule that only a cluster has.
    holds: Callable[[Any], bool] | None

    def as_validation(self) -> dict[str, str]:
        return {"rule": self.cel, "message": self.message} | ({"fieldPath": f".{self.field}"} if self.field else {})


class Spec(Model):
    """Read as the API server reads it: null means absent, and "3" is not a number."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, use_attribute_docstrings=True)
    rules: ClassVar[tuple[Rule, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {name: value for name, value in given.items() if value is not None}

    @model_validator(mode="after")
    def _keeps_rules(self) -> Self:
        breaches = [
            InitErrorDetails(
                type=PydanticCustomError("rule", rule.message),
                loc=tuple(rule.field.split(".")) if rule.field else (),
                input=None,
            )
            for rule in self.rules
            if rule.holds and not rule.holds(self)
        ]
        if breaches:
            raise ValidationError.from_exception_data(type(self).__name__, breaches, hide_input=True)
        return self

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: CoreSchema, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        described = handler(schema)
        if cls.rules:
            handler.resolve_ref_schema(described)[VALIDATIONS] = [rule.as_validation() for rule in cls.rules]
        return described


def as_written(default: object) -> Any:
    """A default in the form that YAML has it, which is validated like any value and shown so in the CRD."""
    return Field(default=default)


class FieldCheck:
    """Goes in `Annotated`, after the type that it narrows."""

    def check(self, value: Any) -> Any:
        raise NotImplementedError

    def describe(self, schema: dict[str, Any]) -> dict[str, Any]:
        raise NotImplementedError

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_after_validator_function(self.check, handler(source))

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        return self.describe(handler(schema))


@dataclass(frozen=True)
class Text(FieldCheck):
    """Text that is all `pattern` and holds no `never`. Both must mean the same to Python and to Go."""

    pattern: str
    message: str
    max_length: int
    never: str = ""

    def accepts(self, text: str) -> bool:
        fits = len(text) <= self.max_length and re.fullmatch(self.pattern, text) is not None
        return fits and not (self.never and re.search(self.never, text))

    def cel(self, subject: str = "self") -> str:
        refusal = f" && !{subject}.matches({json.dumps(self.never)})" if self.never else ""
        return f"{subject}.matches({json.dumps(f'^({self.pattern})$')}){refusal}"

    def check(self, value: str) -> str:
        if len(value) > self.max_length:
            raise ValueError(f"must be at most {self.max_length} characters long")
        if not self.accepts(value):
            raise ValueError(self.message)
        return value

    def describe(self, schema: dict[str, Any]) -> dict[str, Any]:
        return {**schema, "maxLength": self.max_length, VALIDATIONS: [{"rule": self.cel(), "message": self.message}]}


@dataclass(frozen=True)
class SizeRange(FieldCheck):
    least: str
    most: str = "1Pi"

    def check(self, value: int) -> int:
        if not parse_size(self.least) <= value <= parse_size(self.most):
            raise ValueError(f"must be from {self.least} to {self.most}; a number without a unit counts bytes")
        return value

    def describe(self, schema: dict[str, Any]) -> dict[str, Any]:
        size = "quantity(string(self))"
        rule = (
            f"string(self).matches({json.dumps(f'^{SIZE_PATTERN}$')})"
            f" && {size}.compareTo(quantity('{self.least}')) >= 0 && {size}.compareTo(quantity('{self.most}')) <= 0"
        )
        message = f"must be a size from {self.least} to {self.most}, such as 256Mi or 10Gi (256m and 256MB are not)"
        return {"x-kubernetes-int-or-string": True, "maxLength": 32, VALIDATIONS: [{"rule": rule, "message": message}]}


@dataclass(frozen=True)
class DurationRange(FieldCheck):
    least: str
    most: str

    def check(self, value: float) -> float:
        if not parse_duration(self.least) <= value <= parse_duration(self.most):
            raise ValueError(f"must be from {self.least} to {self.most}")
        return value

    def describe(self, schema: dict[str, Any]) -> dict[str, Any]:
        rule = (
            f"self.matches({json.dumps(f'^{DURATION_PATTERN}$')})"
            f" && duration(self) >= duration('{self.least}') && duration(self) <= duration('{self.most}')"
        )
        message = f"must be a duration from {self.least} to {self.most}, such as 500ms, 60s or 1h30m"
        return {"type": "string", "maxLength": 32, VALIDATIONS: [{"rule": rule, "message": message}]}
