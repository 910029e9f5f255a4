"""Reads the files that people hand to a command, however their editor saved them."""

import io
import json
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TextIO, TypeVar

import yaml
from pydantic import BaseModel, Field, ValidationError

M = TypeVar("M", bound=BaseModel)
# JSON may give a name such as 7 as a number.
Name = Annotated[str, Field(coerce_numbers_to_str=True)]

_SLIPS = {
    "\xa0": "a no-break space, as copied from a web page; type a plain one",
    r"^ *\t": "a tab; indent with spaces",
    r"(^|\s)//": "a // comment; begin it with #",
    "^```": "a Markdown fence; delete it",
}


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, where PyYAML would keep the last without a word."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


class _TextLoader(_Loader):
    """Leaves each field to read its value. YAML takes 010 for eight, 1:30 for ninety and the name no for false."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, form) for tag, form in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in _Loader.yaml_implicit_resolvers.items()
    }


def open_text(path: Path) -> TextIO:
    """The file, or standard input for `-`, decoded and with plain line ends."""
    try:
        data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror}") from error
    try:
        return io.StringIO(data.decode(json.detect_encoding(data)).removesuffix("\x1a"), newline=None)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text; save the file as UTF-8") from error


def read_documents(path: Path) -> list[Any]:
    """The documents of a YAML or JSON file, without the empty ones."""
    return _documents(path, open_text(path).read(), _Loader)


def _each_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated, and the YAML loader can say where")
    return found


def _documents(path: Path, text: str, loader: type[_Loader]) -> list[Any]:
    try:
        with suppress(ValueError):  # far quicker than YAML on a large snapshot, and it allows tabs
            return [json.loads(text, object_pairs_hook=_each_once)]
        return [document for document in yaml.load_all(text, loader) if document is not None]
    except RecursionError:
        raise ValueError(f"{path}: it is nested too deeply") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ValueError(f"{path}, line {line}: {error.problem}{_likely_cause(text, line)}") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{path}: {str(error).splitlines()[0]}") from error


def _likely_cause(text: str, line: int) -> str:
    """The parser may stumble only a line or two after it."""
    for at, near in list(enumerate(text.split("\n"), 1))[max(line - 3, 0) : line]:
        for pattern, cause in _SLIPS.items():
            if re.search(pattern, near):
                return f"; line {at} has {cause}"
    return ""


def read_model(path: Path, model: type[M]) -> M:
    text = open_text(path).read()
    documents = _documents(path, text, _TextLoader)
    if len(documents) != 1:
        raise ValueError(f"{path}: expected one JSON or YAML document, found {len(documents)}")
    try:
        return model.model_validate(documents[0])
    except ValidationError as error:
        raise ValueError(f"{path}{_line_of(text, error.errors()[0]['loc'])}: {describe_invalid(error)}") from error


def _line_of(text: str, steps: tuple[int | str, ...]) -> str:
    """Where the field is, or else the nearest thing around it."""
    line = ""
    with suppress(yaml.YAMLError, LookupError):  # JSON may be no YAML, and the field may be the one that is missing
        documents = yaml.compose_all(text.replace("\t", " "), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        node = next((one for one in documents if isinstance(one, yaml.MappingNode)), None)
        for step in steps:
            if isinstance(node, yaml.MappingNode):
                named, node = {key.value: (key, value) for key, value in node.value}[step]
            elif isinstance(node, yaml.SequenceNode) and isinstance(step, int):
                named = node = node.value[step]
            else:
                break
            line = f", line {named.start_mark.line + 1}"
    return line


def describe_invalid(error: ValidationError) -> str:
    """The first few problems, each with its field."""
    problems = []
    for problem in error.errors()[:3]:
        field = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in problem["loc"]).lstrip(".")
        text = "unknown field" if problem["type"] == "extra_forbidden" else problem["msg"].removeprefix("Value error, ")
        problems.append(f"{field}: {text}" if field else text)
    more = error.error_count() - len(problems)
    return "; ".join(problems) + (f"; and {more} more" if more else "")
