"""Keeps other daemons from writing a key, for an origin that cannot test a condition itself."""

import asyncio
import itertools
import random
import time
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from tierline.messages.locks import HOLD
from tierline.runtime.daemon import Daemon
from tierline.store.errors import OutcomeUnknown, ServiceUnavailable, SlowDown
from tierline.store.locks import RENEW_SECONDS, Held, Hold, Lock

WAIT_SECONDS = 20.0
_CALL_SECONDS = 3.0
# A request that is cut off may still land, so the work ends this long before its lease does.
_MARGIN_SECONDS = 2.0


class KeyLeases:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon

    @asynccontextmanager
    async def holding(self, name: str) -> AsyncIterator[None]:
        """`SlowDown` if the block was not begun. `OutcomeUnknown` if it was cancelled because the lease ran out."""
        session, serials, lock = uuid.uuid4().hex, itertools.count(), Lock(name, 0, exclusive=True, family="write")
        term, loop = "", asyncio.get_running_loop()

        async def ask(locks: list[Lock], wanted: Lock | None = None) -> tuple[Held, float]:
            nonlocal term
            sent, hold = loop.time(), Hold(session, next(serials), locks, term, wanted)
            held = await self._daemon.client.call(self._daemon.config.current.master, HOLD, hold, _CALL_SECONDS)
            term = held.term or term
            return held, sent + held.seconds - _MARGIN_SECONDS

        async def acquire() -> float:
            deadline, pause, cause = time.monotonic() + WAIT_SECONDS, 0.005, "another write of it is under way"
            while time.monotonic() < deadline:
                try:
                    held, until = await ask([], lock)
                    if held.state == "granted":
                        return until
                except ServiceUnavailable as error:
                    cause = str(error)
                await asyncio.sleep(random.uniform(0, pause := min(pause * 2, 0.25)))
            raise SlowDown(f"the origin needs a lease on the key for this write, and none was had: {cause}")

        async def renew(limit: asyncio.Timeout) -> None:
            while True:
                await asyncio.sleep(RENEW_SECONDS)
                with suppress(ServiceUnavailable):
                    _, until = await ask([lock])
                    if not limit.expired():
                        limit.reschedule(until)

        limit, settled = asyncio.timeout_at(await acquire()), True
        try:
            async with limit:
                renewing = asyncio.create_task(renew(limit))
                try:
                    yield
                finally:
                    renewing.cancel()
        except (TimeoutError, OutcomeUnknown, asyncio.CancelledError) as error:
            settled = False  # the write may yet land, so the lease is left to run out
            if isinstance(error, TimeoutError) and limit.expired():
                raise OutcomeUnknown("the lease on the key ran out during the write") from None
            raise
        finally:
            if settled:
                with suppress(ServiceUnavailable):
                    await ask([])
