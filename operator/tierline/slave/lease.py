"""The lease under which metadata is trusted, and how a write takes that trust away on every other node."""

import asyncio
import secrets
import socket
import time
from collections.abc import Callable
from contextlib import suppress

from tierline.store import StoreError
from tierline.store.errors import ServiceUnavailable
from tierline.wire import master, slave
from tierline.wire.address import join_address, split_address
from tierline.wire.daemon import Daemon

CONFIRM_TIMEOUT = 3.0


class Lease:
    def __init__(self, daemon: Daemon) -> None:
        self.boot = secrets.token_hex(8)
        # On the monotonic clock.
        self.until = 0.0
        # Whether the master answered lately. If not, misses do not wait for it.
        self.master_answers = False
        self.on_new_term: Callable[[], None] = lambda: None
        self._daemon = daemon
        self._term = ""
        self._request = master.Renew(daemon.node, self.boot, daemon.address)

    @property
    def held(self) -> bool:
        return time.monotonic() < self.until

    async def renew(self) -> None:
        daemon, sent = self._daemon, time.monotonic()
        try:
            lease = await daemon.client.call(daemon.config.current.master, master.RENEW, self._request, timeout=3)
        except StoreError:
            self.master_answers = False
            raise
        if lease.term != self._term:
            self._term = lease.term
            self.on_new_term()
        self.until = sent + lease.seconds
        self.master_answers = True

    async def give_up(self) -> None:
        self.until = 0.0
        with suppress(StoreError):
            await self._daemon.client.call(self._daemon.config.current.master, master.LEAVE, self._request, timeout=1)

    async def invalidate(self, bucket: str, key: str, etag: str | None) -> None:
        """Return once no other slave can answer from what it knew of the key before."""
        # A master that has not answered for a whole lease would only make the write wait for nothing.
        if self.master_answers or self.held:
            with suppress(ServiceUnavailable):
                return await self._through_master(bucket, key, etag)
        try:
            await self._ask_every_slave(slave.Forget(bucket, [key]))
        except (StoreError, OSError) as error:
            try:
                await self._through_master(bucket, key, etag, timeout=CONFIRM_TIMEOUT)
            except StoreError:
                raise ServiceUnavailable(
                    f"the write to {key} may not be visible on every node: the cache-master is away, and not every"
                    f" cache-slave confirmed it ({error}); send it again"
                ) from error

    async def _through_master(
        self, bucket: str, key: str, etag: str | None, timeout: float = 3 * master.LEASE_SECONDS
    ) -> None:
        request = master.Invalidate(bucket, [key], etag, self.boot)
        await self._daemon.client.call(self._daemon.config.current.master, master.INVALIDATE, request, timeout)

    async def _ask_every_slave(self, request: slave.Forget) -> None:
        addresses: set[str] = set()
        async with asyncio.timeout(CONFIRM_TIMEOUT):
            for host, port in map(split_address, self._daemon.config.current.peers):
                found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
                addresses.update(join_address(str(entry[4][0]), port) for entry in found)
        if not addresses:
            raise ServiceUnavailable("the other slaves are not known")
        others = addresses - {self._daemon.address}
        await asyncio.gather(*(self._daemon.client.call(one, slave.FORGET, request, CONFIRM_TIMEOUT) for one in others))
