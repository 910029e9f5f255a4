"""Learns how an S3 origin takes `If-Match` and `If-None-Match` on a write, by trying them on keys of its own.

Some want the ETag without its quotes, some refuse the headers, and some ignore them, perhaps only on a copy.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from math import inf
from typing import Literal, NamedTuple, Protocol

from tierline.origin.s3.probe import PROBE_KEY
from tierline.store import Condition, StoreError
from tierline.store.errors import AccessDenied, ServiceUnavailable, may_pass

Change = Literal["put", "complete", "copy"]
_CHANGES: tuple[Change, ...] = ("put", "complete", "copy")
# A trial that the origin failed is repeated after this long.
_GUESS_SECONDS = 600.0
QUOTES = ('"', "")


class Way(NamedTuple):
    """How to send the conditions of one kind of change."""

    takes_absent: bool = True
    # What goes around the ETag. None if the origin takes no If-Match.
    quote: str | None = '"'
    # Whether it is known to stop every write whose condition fails.
    enforced: bool = False

    def headers(self, condition: Condition) -> dict[str, str]:
        if condition.absent:
            return {"if-none-match": "*"} if self.takes_absent else {}
        if condition.etag in (None, "*") or self.quote is None:
            return {}
        return {"if-match": f"{self.quote}{condition.etag}{self.quote}"}


class Subject(Protocol):
    async def try_change(self, change: Change, key: str, headers: dict[str, str]) -> str:
        """Write a small object in that way, and return its ETag. A copy is of the object onto itself."""

    async def delete(self, key: str) -> None: ...


class OriginConditions:
    def __init__(self, origin: Subject) -> None:
        self._origin = origin
        self._ways: Mapping[Change, Way] = {}
        self._known_until = -inf
        self._learning = asyncio.Lock()

    @property
    def are_known(self) -> bool:
        return time.monotonic() < self._known_until

    async def ways(self) -> Mapping[Change, Way]:
        async with self._learning:
            if not self.are_known:
                put, complete, copy = await asyncio.gather(*map(self._learn, _CHANGES))
                if isinstance(put, StoreError):  # the caller's own write has not been sent, whatever this says
                    raise ServiceUnavailable(f"the origin's handling of conditions is not yet known: {put}")
                guess = put._replace(enforced=False)
                found = dict(zip(_CHANGES, (put, complete, copy), strict=True))
                self._ways = {change: way if isinstance(way, Way) else guess for change, way in found.items()}
                self._known_until = inf if self._ways == found else time.monotonic() + _GUESS_SECONDS
        return self._ways

    async def _learn(self, change: Change) -> Way | StoreError:
        key = f"{PROBE_KEY}-{secrets.token_hex(8)}"
        try:
            etag = await self._origin.try_change("put", key, {})
            return await _way_of(lambda headers: self._origin.try_change(change, key, headers), etag)
        except StoreError as error:
            return error if may_pass(error) else Way()  # the credentials may not allow the trial
        finally:
            with suppress(StoreError):
                await self._origin.delete(key)


async def _way_of(write: Callable[[dict[str, str]], Awaitable[str]], etag: str) -> Way:
    async def status(headers: dict[str, str]) -> int:
        nonlocal etag
        try:
            etag = await write(headers)
        except StoreError as error:
            if may_pass(error) or isinstance(error, AccessDenied):
                raise
            return error.status
        return 200

    absent = await status({"if-none-match": "*"})
    for quote in QUOTES:
        if await status({"if-match": f"{quote}{etag}{quote}"}) == 200:
            other = await status({"if-match": f"{quote}{'0' * 32}{quote}"})
            return Way(absent in (200, 412), quote, absent == other == 412)
    # If it has no such write at all, none can go wrong.
    return Way(absent in (200, 412), None, enforced=await status({}) in (405, 501))
