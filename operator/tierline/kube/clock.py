"""Times as the API server writes them."""

from datetime import UTC, datetime


def stamp(seconds: float, precise: bool = False) -> str:
    """RFC 3339, in whole seconds or with microseconds."""
    moment = datetime.fromtimestamp(seconds, UTC)
    return moment.isoformat(timespec="microseconds" if precise else "seconds").replace("+00:00", "Z")


def seconds_of(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()
