"""Reads the traces that `tierline simulate cache` replays."""

import csv
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from tierline.cli.files import open_text
from tierline.cli.snapshots.columns import CellError, read_order, read_sizes
from tierline.policy.replay import Job

_COLUMNS = ("time", "key", "bytes")
# SWIM's jobs read whole HDFS blocks.
_SWIM_BLOCK = 64 * 2**20
_SWIM_TIME, _SWIM_BYTES, _SWIM_PATH = 1, 3, 6
_MOST_TITLE_ROWS = 50
_FORMATS = "expected CSV with the header time,key,bytes, or SWIM's tab-separated trace with input paths"

# The cells of its time, key and size.
_Row = tuple[str, str, str]


def read_trace(path: Path) -> list[Job]:
    """The jobs in order of time. Those that read nothing are left out."""
    lines = open_text(path).readlines()
    first = _first_row(lines)
    delimiter = _delimiter(lines[first]) if first < len(lines) else ","
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        table, is_swim = _rows(row for row in reader if "".join(row).strip())
        rows = [(*row, first + reader.line_num) for row in table]
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, line {first + reader.line_num}: {error}") from error
    try:
        order = read_order([row[0] for row in rows], commas_may_be_decimal=delimiter == ";")
        sizes = read_sizes([row[2] for row in rows])
    except CellError as error:
        raise ValueError(f"{path}, line {rows[error.row][3]}: {error}") from error
    reads = [(rows[at][1], sizes[at]) for at in order if rows[at][1] and sizes[at]]
    if not reads:
        raise ValueError(f"{path}: no job in it reads anything; {_FORMATS}")
    if is_swim:
        return [((key, size), -(-size // _SWIM_BLOCK) * _SWIM_BLOCK) for key, size in reads]
    return list(reads)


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


def _rows(table: Iterator[list[str]]) -> tuple[Iterator[_Row], bool]:
    """And whether they are SWIM's."""
    first = next(table, None)
    if first is None:
        return iter(()), False
    names = [name.strip().lower() for name in first]
    if set(_COLUMNS) & set(names):
        return _named(names, table), False
    if len(first) < _SWIM_PATH:
        raise ValueError(_FORMATS)
    return map(_swim, chain([first], table)), True


def _named(names: list[str], table: Iterator[list[str]]) -> Iterator[_Row]:
    for name in _COLUMNS:
        if names.count(name) != 1:
            raise ValueError(f"the header must name the column {name!r} once; {_FORMATS}")
    columns = [names.index(name) for name in _COLUMNS]
    for row in table:
        if len(row) <= max(columns) or "".join(row[len(names) :]).strip():
            fix = "; put a value that has a comma in quotes" if len(row) > len(names) else ""
            raise ValueError(f"expected {len(names)} columns, found {len(row)}{fix}")
        time, key, size = (row[column] for column in columns)
        if not key.strip():
            raise ValueError("the key is empty")
        yield time, key.strip(), size


def _swim(row: list[str]) -> _Row:
    # An editor may have trimmed the empty columns at the end, a missing path among them.
    if len(row) < _SWIM_PATH:
        raise ValueError(f"expected at least {_SWIM_PATH} columns, found {len(row)}")
    return row[_SWIM_TIME], "".join(row[_SWIM_PATH : _SWIM_PATH + 1]).strip(), row[_SWIM_BYTES].strip() or "0"
