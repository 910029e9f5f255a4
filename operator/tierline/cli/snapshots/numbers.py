"""Numbers, sizes and durations as people type them. A resource's own fields stay as strict as the API server."""

import math
import re
from contextlib import suppress
from decimal import Decimal

from tierline.api.units import parse_duration, parse_size

DECIMAL_MARKS = ".,"
_SPACERS = r"\s'\u2019_"
_GROUPED = {
    point: re.compile(
        rf"[-+]?(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}{_SPACERS}][0-9]{{2,3}})*[{other}{_SPACERS}][0-9]{{3}})"
        rf"(?:[{point}][0-9]*)?(?:[eE][-+]?[0-9]{{1,3}})?"
    )
    for point, other in zip(DECIMAL_MARKS, reversed(DECIMAL_MARKS), strict=True)
}
_TIME_WORDS = {
    "ms": "ms|msecs?|milliseconds?",
    "s": "s|secs?|seconds?",
    "m": "m|mins?|minutes?",
    "h": "h|hrs?|hours?",
}
_TIME_TERM = re.compile(r"([0-9.,]+)\s*([a-zA-Z]+)\s*")


def decimal(text: str, point: str) -> Decimal:
    """With that decimal mark, and thousands marked by the other one, by spaces or by apostrophes."""
    if _GROUPED[point].fullmatch(text := text.strip()):
        with suppress(ArithmeticError):
            return Decimal(re.sub(rf"[^-+0-9eE{point}]", "", text).replace(",", "."))
    raise ValueError(f"{text[:40]!r} is not a number; write one like 1500 or 0.5")


def split_size(text: str) -> tuple[str, int]:
    """A size's number, and the bytes in its unit."""
    match = re.fullmatch(r"(.*[0-9])\s*([A-Za-z]+)", text.strip())
    if not match:
        return text, 1
    digits, unit = match[1], re.sub(r"^[Bb]ytes?$|^B$|(?<=i)B$", "", match[2])
    try:
        return digits, parse_size(f"1{unit}")
    except ValueError as error:
        hint = str(error).partition("; ")[2].replace("mean 1", f"mean {digits[:40]}")
        raise ValueError(f"{text[:40]!r} has no unit of size; {hint}") from None


def number(value: object) -> int | float:
    """Whole numbers stay integers, which are exact at any size."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("Input should be a number")
    return _plain(_alone(value)) if isinstance(value, str) else value


def share(value: object) -> int | float:
    if isinstance(value, str) and value.endswith("%"):
        return _plain(_alone(value[:-1]) / 100)
    return number(value)


def size(value: object) -> int | float:
    """A number in any unit, or whole bytes if it has one, such as `128Mi` or `1.5 GiB`."""
    if not isinstance(value, str):
        return number(value)
    digits, unit = split_size(value)
    return number(digits) if unit == 1 else int(_alone(digits) * unit)


def byte_count(value: object) -> int | float:
    """Bytes are whole, so the point in `2.000` is no sure decimal one."""
    if isinstance(value, str) and re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", value):
        raise ValueError(f"the point in {value!r} may mark thousands; write {value.replace('.', '')}, or add a unit")
    return size(value)


def rate(value: object) -> int | float:
    return byte_count(value.removesuffix("/s") if isinstance(value, str) else value)


def duration(value: object) -> float:
    """Seconds in `500ms`, `1m30s` or `1.5 min`."""

    def term(match: re.Match[str]) -> str:
        units = (unit for unit, words in _TIME_WORDS.items() if re.fullmatch(words, match[2]))
        return f"{_alone(match[1]):f}{next(units, '?')}"

    if (text := str(value).strip()) == "0":
        return 0.0
    try:
        return parse_duration(_TIME_TERM.sub(term, text))
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not a duration; write one like 500ms, 1.5s or 5min") from None


def cpu_time(value: object) -> float:
    """In a pod's spec, `cpu: 500m` is half a core."""
    if match := re.fullmatch(r"([0-9.,]+)\s*m", str(value).strip()):
        raise ValueError(
            f"{value!r} looks like millicores, but this is the time that a task computes for;"
            f" write {match[1]}ms or {match[1]}min"
        )
    return duration(value)


def _alone(text: str) -> Decimal:
    """With no neighbours to show which mark is the decimal one. A lone point is, as in JSON and YAML."""
    readings = []
    for point in DECIMAL_MARKS:
        with suppress(ValueError):
            readings.append(decimal(text, point))
    if len(set(readings)) > 1 and "," in text:
        raise ValueError(f"the comma in {text!r} may mark thousands or decimals; write {readings[0]} or {readings[1]}")
    return readings[0] if readings else decimal(text, ".")


def _plain(exact: Decimal) -> int | float:
    return int(exact) if exact == exact.to_integral_value() and math.isfinite(exact) else float(exact)
