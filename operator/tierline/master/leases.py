"""Leases on cached metadata, and the invalidation that a write waits for.

The invariant: when a write is acknowledged, every slave has forgotten the key, or holds no lease and will forget
everything before it gets one. A master sees to that for its own holders. It can speak for the other slaves because
only the master in charge (see `election`) grants leases or answers for a write, no lease outlasts its time in charge,
and each takeover begins with new terms.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from tierline.messages.master import CLOCK_DRIFT, LEASE_SECONDS, Renew
from tierline.store import StoreError

# How long a slave may take to confirm before it has to drop all its metadata.
_CONFIRM_TIMEOUT_SECONDS = 1.0
_RETRY_SECONDS = 0.1

Tell = Callable[[str], Awaitable[object]]


@dataclass
class _Holder:
    address: str
    term: str
    expires: float = 0


class Leases:
    """A holder keeps its term only while it has confirmed every invalidation."""

    def __init__(self, alone: bool) -> None:
        self._holders: dict[str, _Holder] = {}
        # An earlier master's leases are unknown, so they have to run out.
        self.inherited = 0 if alone else time.monotonic() + LEASE_SECONDS * CLOCK_DRIFT
        self._unvisited = not alone
        self.invalidations = 0
        self.revocations = 0

    def renew(self, request: Renew) -> str:
        """The holder's term."""
        holder = self._holders.get(request.boot)
        if holder is None:
            holder = self._holders[request.boot] = _Holder(request.address, secrets.token_hex(8))
        holder.expires = time.monotonic() + LEASE_SECONDS * CLOCK_DRIFT
        if self._unvisited:  # slaves may have reached that master until now, however long ago this one started
            self._unvisited, self.inherited = False, holder.expires
        return holder.term

    def change_terms(self) -> None:
        for holder in self._holders.values():
            holder.term = secrets.token_hex(8)

    def release(self, boot: str) -> None:
        if holder := self._holders.pop(boot, None):
            holder.expires = 0

    def prune(self) -> None:
        long_ago = time.monotonic() - 60
        self._holders = {boot: holder for boot, holder in self._holders.items() if holder.expires > long_ago}

    async def invalidate(self, tell: Tell, caller: str) -> None:
        """Return once no holder can trust what it knew before. `tell` gets the confirmation from one address."""
        self.invalidations += 1
        await asyncio.gather(*(self._settle(holder, tell) for boot, holder in self._holders.items() if boot != caller))
        while (left := self.inherited - time.monotonic()) > 0:
            await asyncio.sleep(left)

    async def _settle(self, holder: _Holder, tell: Tell) -> None:
        if holder.expires > time.monotonic():
            if await _confirms(holder, tell, _CONFIRM_TIMEOUT_SECONDS):
                return
            self.revocations += 1
        # From here on a renewal empties the slave's metadata, so only the lease that it has now matters.
        holder.term, deadline = secrets.token_hex(8), holder.expires
        while (left := min(deadline, holder.expires) - time.monotonic()) > 0:
            if await _confirms(holder, tell, left):
                return
            await asyncio.sleep(_RETRY_SECONDS)


async def _confirms(holder: _Holder, tell: Tell, seconds: float) -> bool:
    with suppress(StoreError, TimeoutError):
        async with asyncio.timeout(seconds):
            await tell(holder.address)
        return True
    return False
