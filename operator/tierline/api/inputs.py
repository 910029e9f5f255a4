"""The `tierline.io/inputs` annotation: keys, prefixes and globs, with the pod's `{index}` filled in.

`*`, `?` and `[a-z]` stay within one path segment, and a segment `**` stands for any number of them. Brackets
also quote: `[*]`, `[[]`, `[{]` and `[,]` are those characters themselves.
"""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Literal

MAX_INPUTS = 1000
MAX_TEXT_BYTES = 64 * 1024
MAX_KEY_BYTES = 1024
MAX_INDEX_WIDTH = 20
# Kubernetes allows an Indexed Job no more completions than a 32-bit integer holds.
_LARGEST_INDEX = 2**31 - 1

_BRACKETS = r"\[!?+\]?+[^\[\]/\n]*+\]|\[\[\]"
_BRACES = r"\{[^{}\n]*+\}"
_ENTRY = re.compile(rf"(?:{_BRACKETS}|{_BRACES}|[^,\n])+")
_FIELD = re.compile(rf"{_BRACKETS}|({_BRACES}|[{{}}])")
_INDEX = re.compile(r"\{index(?::(?:0([0-9]{1,2}))?d?)?\}")
_URL = re.compile(r"s3://([^/]*)/?(.*)", re.DOTALL)
DATASET_NAME = re.compile(r"[a-z0-9](?:[a-z0-9.-]{0,251}[a-z0-9])?")
_TOKEN = re.compile(rf"\[([^!/])\]|({_BRACKETS}|[*?])|(.)", re.DOTALL)
_SPECIAL = re.compile(r"[*?\[{},]")


@dataclass(frozen=True)
class Input:
    """One key, prefix or glob. Between daemons it travels as `url`, which `Input.parse` reads back."""

    dataset: str
    pattern: str

    @staticmethod
    def parse(url: str) -> "Input":
        """One entry, with no `{index}` left in it."""
        match = _URL.fullmatch(url)
        if not match:
            raise _invalid(url, "it must start with s3://, as in s3://DATASET/KEY")
        dataset, pattern = match.groups()
        if not DATASET_NAME.fullmatch(dataset):
            raise _invalid(url, "a Dataset's name must follow s3://, in lower-case letters, digits, '-' and '.'")
        if problem := _problem(pattern):
            raise _invalid(url, problem)
        return Input(dataset, pattern)

    @staticmethod
    def literal(dataset: str, key: str) -> "Input":
        """Just this key, or this prefix if it ends in `/`, whatever characters it holds."""
        return Input(dataset, _SPECIAL.sub(r"[\g<0>]", key))

    @property
    def url(self) -> str:
        return f"s3://{self.dataset}/{self.pattern}"

    @property
    def prefix(self) -> str:
        """What every matching key starts with: the key to look up, or the prefix to list."""
        return self._start[0]

    @cached_property
    def kind(self) -> Literal["key", "prefix", "glob"]:
        if self._start[1]:
            return "glob"
        return "prefix" if self.pattern.endswith("/") or not self.pattern else "key"

    def matches(self, key: str) -> bool:
        if self.kind == "key":
            return key == self.prefix
        return key.startswith(self.prefix) and (self.kind == "prefix" or self._glob_matches(key.split("/")))

    @cached_property
    def _start(self) -> tuple[str, bool]:
        """The text before the first wildcard, and whether there is one."""
        if not _SPECIAL.search(self.pattern):
            return self.pattern, False
        text = ""
        for quoted, wildcard, plain in _TOKEN.findall(self.pattern):
            if wildcard:
                return text, True
            text += quoted or plain
        return text, False

    def _glob_matches(self, names: list[str]) -> bool:
        # Tracks how many of the key's segments may have been used, so that no pattern can cause backtracking.
        segments = self.pattern.split("/")
        if segments[-1] in ("", "**"):  # everything below the folders that match
            segments[-1:] = ["**", "*"]
        used = {0}
        for segment in segments:
            if segment == "**":
                used = set(range(min(used), len(names) + 1))
            else:
                used = {count + 1 for count in used if count < len(names) and fnmatchcase(names[count], segment)}
            if not used:
                return False
        return len(names) in used


def parse_inputs(text: str, index: int | None = None) -> tuple[Input, ...]:
    """The distinct inputs of one pod, in order. `index` is its rank, if it has one.

    Raises a ValueError that is fit to show to the pod's author.
    """
    if len(text.encode(errors="replace")) > MAX_TEXT_BYTES:
        raise ValueError(f"the list of inputs is longer than {MAX_TEXT_BYTES // 1024} KiB; use a prefix or a glob")
    entries = [entry for found in _ENTRY.findall(text) if (entry := found.strip())]
    if len(entries) > MAX_INPUTS:
        raise ValueError(f"{len(entries)} inputs are listed, and the limit is {MAX_INPUTS}; use a prefix or a glob")
    return tuple(dict.fromkeys(Input.parse(_fill(entry, index)) for entry in entries))


def check_inputs(text: str, indexed: bool) -> None:
    """Raise what `parse_inputs` would raise for any pod made from this annotation."""
    parse_inputs(text, 0 if indexed else None)
    if indexed:
        parse_inputs(text, _LARGEST_INDEX)


def uses_index(text: str) -> bool:
    return _INDEX.search(text) is not None


def _fill(entry: str, index: int | None) -> str:
    def fill(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        field = _INDEX.fullmatch(found[1])
        if not field:
            known = "write {index} or {index:05d}, or [{] and [}] for the braces themselves"
            raise _invalid(entry, f"{found[1][:40]!r} is not a placeholder; {known}")
        width = int(field[1] or 0)
        if width > MAX_INDEX_WIDTH:
            raise _invalid(entry, f"an index has at most {MAX_INDEX_WIDTH} digits")
        if index is None:
            raise _invalid(entry, "{index} needs a pod with a rank, as with completionMode: Indexed")
        return str(index).zfill(width)

    return _FIELD.sub(fill, entry)


def _problem(pattern: str) -> str | None:
    if not pattern.isprintable() and re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", pattern):
        return "it holds a control character"
    if len(pattern.encode()) > MAX_KEY_BYTES:
        return f"a key has at most {MAX_KEY_BYTES} bytes"
    if re.search(r"[\s;]s3://", pattern):
        return "put a comma or a new line between two inputs"
    segments = re.sub(_BRACKETS, "_", pattern).split("/")
    if ".." in segments:
        return "'..' cannot be part of a path"
    if any("[" in segment for segment in segments):
        return "a '[' is not closed; write [[] for the bracket itself"
    if any("**" in segment and segment != "**" for segment in segments):
        return "'**' must be a whole path segment, as in logs/**/*.json"
    return None


def _invalid(entry: str, why: str) -> ValueError:
    shown = entry if len(entry) <= 100 else entry[:100] + "..."
    return ValueError(f"{shown!r} is not a valid input: {why}")
