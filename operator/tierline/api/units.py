"""Sizes and durations, written as Kubernetes writes them and held as numbers."""

import re
from decimal import Decimal
from typing import Annotated

from pydantic import BeforeValidator, PlainSerializer

_SIZE_UNITS = {
    "": 1,
    **{unit: 1000**power for power, unit in enumerate("kMGTP", 1)},
    **{f"{unit}i": 1024**power for power, unit in enumerate("KMGTP", 1)},
}
_TIME_UNITS = {"ms": 0.001, "s": 1.0, "m": 60.0, "h": 3600.0}
_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_TIME_TERM = rf"({_NUMBER})(ms|s|m|h)"
SIZE_PATTERN = rf"{_NUMBER}(?:[kMGTP]|[KMGTP]i)?"
DURATION_PATTERN = rf"(?:{_NUMBER}(?:ms|s|m|h))+"


def parse_size(value: object) -> int:
    """Bytes in a quantity such as `512Mi`."""
    match = re.fullmatch(rf"({_NUMBER})([A-Za-z]*)", str(value))
    if not match or isinstance(value, float):
        raise ValueError(f"{value!r} is not a size; write one like 512Mi or 10Gi")
    number, unit = match.groups()
    if unit not in _SIZE_UNITS:
        meant = f"{unit[0].upper()}i"
        hint = f"did you mean {number}{meant}?" if meant in _SIZE_UNITS else "use Ki, Mi, Gi, Ti or Pi"
        raise ValueError(f"{value!r} has no unit of size; {hint}")
    return int(Decimal(number) * _SIZE_UNITS[unit])


def parse_duration(value: object) -> float:
    """Seconds in a duration such as `500ms` or `1m30s`."""
    text = str(value)
    if not re.fullmatch(DURATION_PATTERN, text):
        raise ValueError(f"{value!r} is not a duration; write one like 500ms, 60s or 5m")
    return sum(float(number) * _TIME_UNITS[unit] for number, unit in re.findall(_TIME_TERM, text))


def format_size(size: float) -> str:
    """A size for people, rounded to one decimal: `1.5Gi`."""
    unit = next((unit for unit in ("Pi", "Ti", "Gi", "Mi", "Ki") if size >= _SIZE_UNITS[unit]), "")
    return f"{size / _SIZE_UNITS[unit]:.1f}".removesuffix(".0") + unit


def format_share(share: float | None) -> str | None:
    """A percentage that says 0% and 100% only when that is exact."""
    if share is None:
        return None
    return f"{round(share * 100) if share in (0, 1) else min(max(round(share * 100), 1), 99)}%"


Size = Annotated[int, BeforeValidator(parse_size)]
Duration = Annotated[float, BeforeValidator(parse_duration), PlainSerializer(lambda seconds: f"{seconds:.3f}s")]
