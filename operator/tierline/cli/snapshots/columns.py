"""A trace's times and sizes. `1,500` or `01/02/2026` alone can be read two ways, so a column is read as a whole."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

from tierline.cli.snapshots.numbers import DECIMAL_MARKS, decimal, split_size
from tierline.cli.snapshots.times import DATE_ORDERS, moment

T = TypeVar("T")

_MOST_BYTES = 2**63


class CellError(ValueError):
    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


def read_sizes(cells: Sequence[str]) -> list[int]:
    first, *others = _fitting("bytes", cells, [partial(_size, point=point) for point in DECIMAL_MARKS])
    for other in others:
        if other != first:
            row = _first_difference(first, other)
            mark = "comma" if "," in cells[row] else "point"
            fix = f"write {first[row]} or {other[row]}"
            raise CellError(row, f"bytes: the {mark} in {cells[row]!r} may mark thousands or decimals; {fix}")
    return first


def read_order(cells: Sequence[str], commas_may_be_decimal: bool) -> list[int]:
    """The rows by their times. Nothing else depends on those, so two readings that agree on it are as good as one."""
    with suppress(ValueError):
        if not commas_may_be_decimal and all(map(math.isfinite, seconds := list(map(float, cells)))):
            return _order(seconds)
    readings = [partial(_time, point=point, order=order) for point, order in zip(".,.", DATE_ORDERS, strict=True)]
    first, *others = _fitting("time", cells, readings)
    order = _order(first)
    for other in others:
        if _order(other) != order:
            row = _first_difference(first, other)
            fix = "write dates like 2026-03-01, and seconds with no mark for thousands"
            raise CellError(row, f"time: {cells[row][:40]!r} can be read two ways, which changes the order; {fix}")
    return order


def _fitting(name: str, cells: Sequence[str], readings: Sequence[Callable[[str], T]]) -> list[list[T]]:
    """The column by each reading that fits all of it. If none does, the one that got furthest names the fault."""
    columns, failures = [], []
    for reading in readings:
        column: list[T] = []
        try:
            column.extend(map(reading, cells))
            columns.append(column)
        except ValueError as error:
            failures.append((len(column), str(error)))
    if columns:
        return columns
    row, why = max(failures, key=lambda failure: failure[0])
    for reading in readings:
        with suppress(ValueError):
            reading(cells[row])
            why = f"{cells[row][:40]!r} is not written like the rows above it; write them all one way"
    raise CellError(row, f"{name}: {why}")


def _size(text: str, point: str) -> int:
    if text.isdecimal() and len(text) < 19:
        return int(text)
    digits, unit = split_size(text)
    with suppress(ValueError):
        size = decimal(digits, point) * unit  # a spreadsheet writes 1.5E+9
        if 0 <= size < _MOST_BYTES and (unit > 1 or size == int(size)):
            return int(size)
    raise ValueError(f"{text[:40]!r} is not a whole number from 0 to 2^63; write one like 1500000 or 128Mi")


def _time(text: str, point: str, order: str) -> float:
    try:
        return float(decimal(text, point))
    except ValueError:
        return moment(text, order)


def _order(times: Sequence[float]) -> list[int]:
    return sorted(range(len(times)), key=times.__getitem__)


def _first_difference(one: Sequence[T], other: Sequence[T]) -> int:
    return next(row for row, value in enumerate(one) if value != other[row])
