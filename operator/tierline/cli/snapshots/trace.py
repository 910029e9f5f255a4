"""Reads the traces that `tierline simulate cache` replays."""

import csv
import math
import re
from collections.abc import Hashable, Iterator
from datetime import UTC, datetime
from decimal import Decimal, InvalidOperation
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

from tierline.cli.files import open_text
from tierline.policy.replay import Job

_COLUMNS = ("time", "key", "bytes")
# SWIM's jobs read whole HDFS blocks.
_SWIM_BLOCK = 64 * 2**20
_SWIM_TIME, _SWIM_BYTES, _SWIM_PATH = 1, 3, 6
_MOST_TITLE_ROWS = 50
_MOST_BYTES = 2**63
_FORMATS = "expected CSV with the header time,key,bytes, or SWIM's tab-separated trace with input paths"

_Row = tuple[float, Hashable, int]


def read_trace(path: Path) -> list[Job]:
    """The jobs in order of time. Those that read nothing are left out."""
    lines = open_text(path).readlines()
    first = _first_row(lines)
    delimiter = _delimiter(lines[first]) if first < len(lines) else ","
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [row for row in _rows(row for row in reader if "".join(row).strip()) if row[2]]
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, line {first + reader.line_num}: {error}") from error
    if not rows:
        raise ValueError(f"{path}: no job in it reads anything; {_FORMATS}")
    return [(key, size) for _, key, size in sorted(rows, key=itemgetter(0))]


def _first_row(lines: list[str]) -> int:
    """The header, below any title rows. SWIM's traces have none."""
    filled = (at for at, line in enumerate(lines) if line.strip() and not line.startswith("sep="))
    named = {at: _columns_named(lines[at]) for at in islice(filled, _MOST_TITLE_ROWS + 1)}
    headers = [at for at, count in named.items() if count > 1]
    return max(headers, key=named.__getitem__, default=min(named, default=len(lines)))


def _columns_named(line: str) -> int:
    return len(set(_COLUMNS) & {cell.strip().strip('"').strip().lower() for cell in line.split(_delimiter(line))})


def _delimiter(line: str) -> str:
    return max(",;\t", key=line.count)


def _rows(table: Iterator[list[str]]) -> Iterator[_Row]:
    first = next(table, None)
    if first is None:
        return iter(())
    names = [name.strip().lower() for name in first]
    if set(_COLUMNS) & set(names):
        return _named(names, table)
    if len(first) < _SWIM_PATH:
        raise ValueError(_FORMATS)
    return map(_swim, chain([first], table))


def _named(names: list[str], table: Iterator[list[str]]) -> Iterator[_Row]:
    for name in _COLUMNS:
        if names.count(name) != 1:
            raise ValueError(f"the header must name the column {name!r} once; {_FORMATS}")
    columns = [names.index(name) for name in _COLUMNS]
    for row in table:
        if len(row) <= max(columns) or "".join(row[len(names) :]).strip():
            raise ValueError(f"expected {len(names)} columns, found {len(row)}")
        time, key, size = (row[column] for column in columns)
        if not key.strip():
            raise ValueError("the key is empty")
        yield _time(time), key.strip(), _bytes(size)


def _swim(row: list[str]) -> _Row:
    # An editor may have trimmed the empty columns at the end, a missing path among them.
    if len(row) < _SWIM_PATH:
        raise ValueError(f"expected at least {_SWIM_PATH} columns, found {len(row)}")
    path, size = "".join(row[_SWIM_PATH : _SWIM_PATH + 1]).strip(), _bytes(row[_SWIM_BYTES].strip() or "0")
    blocks = -(-size // _SWIM_BLOCK) if path else 0
    return _time(row[_SWIM_TIME]), (path, size), blocks * _SWIM_BLOCK


def _time(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        try:
            moment = datetime.fromisoformat(text.strip())
        except ValueError:
            seconds = math.nan
        else:
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if not math.isfinite(seconds):
        raise ValueError(f"time: {text[:40]!r} is neither seconds nor an ISO 8601 time")
    return seconds


def _bytes(text: str) -> int:
    if re.fullmatch(r"[1-9][0-9]{0,2}\.000", text.strip()):
        raise ValueError(f"bytes: the point in {text!r} may mark thousands; write the number without it")
    try:
        size = Decimal(text)  # a spreadsheet writes 1.5E+9
        if 0 <= size < _MOST_BYTES and size == int(size):
            return int(size)
    except InvalidOperation:
        pass
    raise ValueError(f"bytes: {text[:40]!r} is not a whole number from 0 to 2^63")
