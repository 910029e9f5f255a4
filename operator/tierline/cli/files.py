"""Reads the files that people hand to a command, however their editor saved them."""

import codecs
import io
import json
import sys
from pathlib import Path
from typing import Annotated, Any, TextIO, TypeVar

import yaml
from pydantic import BaseModel, Field, ValidationError

M = TypeVar("M", bound=BaseModel)
# YAML reads a name such as 7 as a number.
Name = Annotated[str, Field(coerce_numbers_to_str=True)]

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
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


def open_text(path: Path) -> TextIO:
    """The file, or standard input for `-`, decoded and with plain line ends."""
    try:
        data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror}") from error
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return io.StringIO(data.decode(encoding).removesuffix("\x1a"), newline=None)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text; save the file as UTF-8") from error


def read_documents(path: Path) -> list[Any]:
    """The documents of a YAML or JSON file, without the empty ones."""
    try:
        return _documents(path, open_text(path).read())
    except RecursionError:
        raise ValueError(f"{path}: it is nested too deeply") from None


def _documents(path: Path, text: str) -> list[Any]:
    try:
        return [json.loads(text)]  # far quicker than YAML on a large snapshot, and it allows tabs
    except ValueError:
        pass
    try:
        return [document for document in yaml.load_all(text, _Loader) if document is not None]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ValueError(f"{path}, line {line}: {error.problem}") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{path}: {str(error).splitlines()[0]}") from error


def read_model(path: Path, model: type[M]) -> M:
    documents = read_documents(path)
    if len(documents) != 1:
        raise ValueError(f"{path}: expected one JSON or YAML document, found {len(documents)}")
    try:
        return model.model_validate(documents[0])
    except ValidationError as error:
        raise ValueError(f"{path}: {describe_invalid(error)}") from error


def describe_invalid(error: ValidationError) -> str:
    """The first few problems, each with its field."""
    problems = []
    for problem in error.errors()[:3]:
        field = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in problem["loc"]).lstrip(".")
        text = "unknown field" if problem["type"] == "extra_forbidden" else problem["msg"].removeprefix("Value error, ")
        problems.append(f"{field}: {text}" if field else text)
    more = error.error_count() - len(problems)
    return "; ".join(problems) + (f"; and {more} more" if more else "")
