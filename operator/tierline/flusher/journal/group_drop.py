"""Drops that come together share one call of their journal."""

import asyncio
from collections.abc import Awaitable, Callable

from tierline.store import StoreError
from tierline.store.errors import ServiceUnavailable

_GATHER_SECONDS = 0.01
_Joined = list[tuple[str, asyncio.Future[StoreError | None]]]


class GroupDrop:
    """The first caller sends for all, so nothing is sent for a caller that has left, nor once all have."""

    def __init__(self, send: Callable[[list[str]], Awaitable[None]]) -> None:
        self._send = send
        self._joined: _Joined | None = None

    async def drop(self, name: str) -> None:
        if self._joined is None:
            return await self._lead(name)
        outcome: asyncio.Future[StoreError | None] = asyncio.get_running_loop().create_future()
        self._joined.append((name, outcome))
        if failure := await outcome:
            raise StoreError.of(failure.code, failure.status, str(failure))

    async def _lead(self, name: str) -> None:
        joined: _Joined = []
        self._joined = joined
        failure: StoreError | None = ServiceUnavailable("the drop was cut short")
        try:
            try:
                await asyncio.sleep(_GATHER_SECONDS)
            finally:
                self._joined = None
            await self._send([name, *(other for other, outcome in joined if not outcome.done())])
            failure = None
        except StoreError as error:
            failure = error
            raise
        finally:
            for _, outcome in joined:
                if not outcome.done():
                    outcome.set_result(failure)
