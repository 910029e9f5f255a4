"""Keeps credentials out of errors and logs."""

import re
from collections.abc import Iterable

_MAX_MESSAGE = 500


def redacted(text: str, secrets: Iterable[str]) -> str:
    """A long secret is known by its start, since it may be quoted cut short. A short one must be a whole word."""
    for secret in filter(None, map(str.strip, secrets)):
        start = re.escape(secret[:16])
        quoted = rf"{re.escape(secret)}|{start}[^\s'\",]*" if len(secret) >= 16 else rf"(?<!\w){start}(?!\w)"
        text = re.sub(quoted, "***", text)
    return text[:_MAX_MESSAGE]
