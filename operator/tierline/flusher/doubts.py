"""A key's attempts at the origin that were never answered, and so may yet land."""

import asyncio
import math
import time
from typing import NamedTuple

from tierline.store import ALWAYS, Condition, ObjectInfo

# How long after the origin has answered again an old request is still reckoned with.
LATE_SECONDS = 2.5


class _Doubt(NamedTuple):
    # The record that was sent. Empty for several, or for a write that had none.
    record: str
    until: float


class Doubts:
    __slots__ = ("_by_fence",)

    def __init__(self) -> None:
        # An outage changes no fence, so this stays small however many attempts fail.
        self._by_fence: dict[Condition, _Doubt] = {}

    @property
    def are_running_out(self) -> bool:
        return self._seconds_left() > 0

    @property
    def are_traceable(self) -> bool:
        """Whether each is known to be one record's."""
        return all(doubt.record for doubt in self._live().values())

    def add(self, record: str = "", fence: Condition = ALWAYS) -> None:
        known = self._live().get(fence)
        self._by_fence[fence] = _Doubt("" if known and known.record != record else record, math.inf)

    def threaten(self, record: str, stored: ObjectInfo | None) -> bool:
        """Whether one could replace `record`, which has left the origin holding `stored`."""
        passing = (ALWAYS, Condition.still(stored))
        return any(doubt.record != record for fence, doubt in self._live().items() if fence in passing)

    def start_clock(self) -> None:
        until = time.monotonic() + LATE_SECONDS
        self._by_fence = {fence: one._replace(until=min(one.until, until)) for fence, one in self._live().items()}

    def clear(self) -> None:
        self._by_fence.clear()

    async def run_out(self) -> None:
        """Waits for those whose clock runs."""
        while (left := self._seconds_left()) > 0:
            await asyncio.sleep(left)

    def _seconds_left(self) -> float:
        return max((one.until for one in self._by_fence.values() if one.until < math.inf), default=0) - time.monotonic()

    def _live(self) -> dict[Condition, _Doubt]:
        now = time.monotonic()
        return {fence: doubt for fence, doubt in self._by_fence.items() if doubt.until > now}
