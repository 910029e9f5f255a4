"""The lease under which metadata is trusted, and how a write takes that trust away on every other node.

The invariant: when a write is acknowledged, every slave has forgotten the key, or holds no lease and will distrust
all that it knows before it gets one. So a slave holds one master's lease at a time, and distrusts everything when the
term changes, as it does between masters. And it acknowledges a write only on the word of the master that it renews
with, or of every listed slave.
"""

import asyncio
import secrets
import time
from collections.abc import Callable
from contextlib import suppress

from msgspec import structs

from tierline.messages import master, slave
from tierline.rpc.client import RpcClient
from tierline.runtime.daemon import Daemon
from tierline.runtime.peers import Peers
from tierline.slave.pool_routing import PoolRouting
from tierline.store import StoreError
from tierline.store.errors import ServiceUnavailable

CONFIRM_TIMEOUT = 3.0
RENEW_TIMEOUT = 3.0
# A kept-alive connection stays with a master that has been replaced, so a renewal takes a new one this often.
REDIAL_SECONDS = 2.0
REDIAL_TIMEOUT = 1.0
# Long enough for a master that answers to take charge.
TAKEOVER_SECONDS = master.LEASE_SECONDS + 2


class MetadataLease:
    def __init__(self, daemon: Daemon, on_new_term: Callable[[], None]) -> None:
        self.boot = secrets.token_hex(8)
        # On the monotonic clock.
        self.until = 0.0
        # Whether the master answered lately. If not, misses do not wait for it.
        self.master_answers = False
        self._daemon, self._on_new_term = daemon, on_new_term
        self._peers = Peers(daemon.config)
        self.routing = PoolRouting(daemon, self._peers)
        self._last = master.Lease("", 0, "", 0)
        self._request = master.Renew(daemon.node, self.boot, daemon.address)
        self._redial_at = 0.0
        # Whether the last renewal was answered, and the writes that stop waiting for the master if the next is not.
        self._renewing = False
        self._waits: set[asyncio.Timeout] = set()

    @property
    def held(self) -> bool:
        return time.monotonic() < self.until

    @property
    def has_peers(self) -> bool:
        return self._last.has_peers

    async def renew(self) -> None:
        address, sent = self._daemon.config.current.master, time.monotonic()
        self._request = structs.replace(self._request, routed=self.routing.routed())
        try:
            lease = await self._ask_for_lease(address, sent)
        except StoreError:
            self.master_answers = self._renewing = False
            self.routing.not_renewed()
            for wait in self._waits:
                if not wait.expired():
                    wait.reschedule(0)
            raise
        if lease.term != self._last.term:
            self._on_new_term()
        if self._request.master not in ("", lease.master):
            self._daemon.client.drain(address)
        self._last, self._request = lease, structs.replace(self._request, master=lease.master, issued=lease.issued)
        self.until = sent + lease.seconds
        self.routing.renewed(lease, sent)
        self.master_answers = self._renewing = True

    async def give_up(self) -> None:
        self.until = 0.0
        with suppress(StoreError):
            await self._daemon.client.call(self._daemon.config.current.master, master.LEAVE, self._request, timeout=1)

    async def invalidate(self, dataset: str, key: str, etag: str | None) -> None:
        """Return once no other slave can answer from what it knew of the key before."""
        request, forget = master.Invalidate(dataset, [key], etag, self.boot), slave.Forget(dataset, [key])
        if self._renewing and await self._through_master(request, forget):
            return
        deadline = time.monotonic() + TAKEOVER_SECONDS
        while error := await self._ask_every_slave(forget):
            if await self._through_master(request, forget):
                return
            if not self._renewing or time.monotonic() > deadline:
                raise ServiceUnavailable(
                    f"the write to {key} may not be visible on every node: the cache-master is away or not in charge,"
                    f" and not every cache-slave confirmed it ({error}); send it again"
                ) from error
            await asyncio.sleep(master.RENEW_SECONDS)

    async def _ask_for_lease(self, address: str, now: float) -> master.Lease:
        client = self._daemon.client
        if now >= self._redial_at or client.draining(address):
            self._redial_at = now + REDIAL_SECONDS
            with suppress(ServiceUnavailable):  # the old connection may still work, as when DNS is down
                async with RpcClient(client.key, encrypted=client.encrypted) as fresh:
                    return await fresh.call(address, master.RENEW, self._request, REDIAL_TIMEOUT)
        return await client.call(address, master.RENEW, self._request, max(1, now + RENEW_TIMEOUT - time.monotonic()))

    async def _through_master(self, request: master.Invalidate, forget: slave.Forget) -> bool:
        """Whether the master answered for the write."""
        client, address = self._daemon.client, self._daemon.config.current.master
        try:
            async with asyncio.timeout(None if self._renewing else CONFIRM_TIMEOUT) as wait:
                self._waits.add(wait)
                try:
                    reply = await client.call(address, master.INVALIDATE, request, 3 * master.LEASE_SECONDS)
                finally:
                    self._waits.remove(wait)
        except (ServiceUnavailable, TimeoutError):
            return False
        if reply.master != self._last.master:
            client.drain(address)
            return False
        return True

    async def _ask_every_slave(self, request: slave.Forget) -> BaseException | None:
        """Returns why not all of them confirmed."""
        try:
            others = await self._peers.addresses() - {self._daemon.address}
        except StoreError as error:
            return error
        calls = (self._daemon.client.call(one, slave.FORGET, request, CONFIRM_TIMEOUT) for one in others)
        replies = await asyncio.gather(*calls, return_exceptions=True)
        return next((reply for reply in replies if isinstance(reply, BaseException)), None)
