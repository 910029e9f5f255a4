"""Dates and times as logs and spreadsheets write them."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

from dateutil import parser

# How `01/02/03` may be meant.
DATE_ORDERS = ("mdy", "dmy", "ymd")
_NUMERIC_DATE = re.compile(r"(?<![0-9:./-])([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4}|[0-9]{1,2})(?![0-9])")
# What dateutil fills in where a text has no date.
_NO_DATE = datetime(4, 1, 1)
_FIX = "write seconds, or a time like 2026-03-01T10:00:00Z"


class _UnknownZone(Exception):
    pass


def moment(text: str, order: str) -> float:
    """Seconds since 1970. A time with no zone is UTC's."""

    def in_iso_order(match: re.Match[str]) -> str:
        part = dict(zip(order, match.groups(), strict=True))
        year = datetime.strptime(part["y"], "%Y" if len(part["y"]) == 4 else "%y").year
        return f"{datetime(year, int(part['m']), int(part['d'])):%Y-%m-%d}"

    try:
        if re.fullmatch(r"[-+]?[0-9,]*\.?[0-9]*|[0-9.]*,[0-9]*", text.strip()):
            raise ValueError("a number, in which dateutil might see a year and a month")
        found = _parse(_NUMERIC_DATE.sub(in_iso_order, text.strip(), count=1))
        return found.replace(tzinfo=found.tzinfo or UTC).timestamp()
    except _UnknownZone as zone:
        raise ValueError(f"the zone {zone} in {text[:40]!r} has no sure meaning; write it like +01:00") from None
    except (ValueError, ArithmeticError):
        raise ValueError(f"{text[:40]!r} is neither seconds nor a date; {_FIX}") from None


@lru_cache(maxsize=2**16)
def _parse(text: str) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    # Access logs write [01/Mar/2026:10:00:00 +0000], and dateutil takes GMT+2 to be behind Greenwich, as POSIX does.
    text = re.sub(r"(?<=/[0-9]{4}):|(?:UTC|GMT)(?=[-+][0-9])", " ", text.strip("[]"))
    found = parser.parse(
        re.sub(r"(?<=[-+][0-9]{4}) +(?:[A-Z]{3,5}|\(.*\))$", "", text), default=_NO_DATE, tzinfos=_zone
    )
    if found.year < 1900:
        raise ValueError("it has no year")
    return found


def _zone(name: str | None, offset: int | None) -> int | None:
    """CST is one zone in Chicago and another in Shanghai."""
    if name and offset is None:
        raise _UnknownZone(name)
    return offset
