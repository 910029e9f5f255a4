"""Chunks in and out of a pool's Memcached servers. None is ever the only copy, so any failure is just a miss."""

import asyncio
import hashlib
import hmac
import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

from prometheus_client import Counter
from pymemcache.client import base
from pymemcache.exceptions import MemcacheError, MemcacheServerError, MemcacheUnexpectedCloseError

from tierline.burstbuffer.chunks import BUFFER_CHUNK, cuts, rechunk, seal, unseal
from tierline.burstbuffer.hashing import active, ranked
from tierline.messages.config import LiveConfig, PoolConfig
from tierline.messages.flusher import SMALL_BODY, Segment, Slice
from tierline.rpc.address import split_address
from tierline.rpc.tls import client_context, identity
from tierline.store import Body, Chunk

log = logging.getLogger(__name__)
T = TypeVar("T")

USER = "tierline"
BLOCK = 8 * BUFFER_CHUNK
_REST_SECONDS = 2.0
# The library's own 4 KiB a call makes reading a chunk several times dearer.
base.RECV_SIZE = BUFFER_CHUNK

_CHUNKS = Counter("tierline_buffer_chunks", "Chunks sent to or asked of Memcached.", ["result"])


def password(key: str) -> str:
    """Derived, because Memcached is told it, and must not learn the namespace's key."""
    return hmac.new(key.encode(), b"memcached", hashlib.sha256).hexdigest()


def auth_file(key: str) -> str:
    return f"{USER}:{password(key)}\n"


def tls_file(key: str) -> bytes:
    return b"".join(identity(key, "memcached"))


def tls_flags(path: str) -> list[str]:
    """For `memcached`, with `tls_file` at `path`."""
    return ["--enable-ssl", f"--extended=ssl_chain_cert={path},ssl_key={path}"]


def server_flags(memory: int) -> list[str]:
    """For `memcached`, whose default eviction is wanted."""
    return [f"--memory-limit={max(memory >> 20, 2)}", "--threads=2", "--udp-port=0"]


def item(segment: Segment, index: int) -> str:
    return f"{segment.blob}:{index * BUFFER_CHUNK // BLOCK}:{index}"


def server_of(pool: PoolConfig, name: str) -> str:
    """ALW and ADW keep a block's chunks on one server. BLD hashes the whole key."""
    hashed = name if pool.spec.mode == "BLD" else name.rpartition(":")[0]
    order = ranked(active(pool.layout), hashed)
    return pool.shards[order[0]].memcached if order else ""


def _tls(key: str) -> SimpleNamespace:
    """The handshake is left to the log-in, so that a busy server has as long for it as for a reply."""
    wrap = client_context(key, "memcached").wrap_socket
    return SimpleNamespace(wrap_socket=partial(wrap, do_handshake_on_connect=False))


class Memcached:
    """pymemcache blocks, so each call takes a thread and a connection of its own."""

    def __init__(self, config: LiveConfig) -> None:
        self._config = config
        self._threads = ThreadPoolExecutor(8, "memcached")
        self._idle: dict[str, list[Any]] = {}
        self._resting: dict[str, float] = {}
        # By server, the small chunks that wait for the call under way, and what tells their writers.
        self._batches: dict[str, tuple[dict[str, bytes], list[asyncio.Future[None]]]] = {}

    def close(self) -> None:
        self._threads.shutdown(wait=False)
        for address in list(self._idle):
            self._hang_up(address)

    async def tee(self, pool: PoolConfig, segment: Segment, body: Body) -> AsyncIterator[bytes]:
        """`body` unchanged. It ends once Memcached has answered for every chunk."""
        index, storing = 0, None
        async for chunk in rechunk(body):
            if storing:
                await storing
            storing = self._set(pool, segment, index, chunk)
            index += 1
            yield chunk
        if storing:
            await storing

    async def read(self, pool: PoolConfig, wanted: Slice) -> AsyncGenerator[Chunk, None]:
        """The slice, as far as the first chunk that is missing or damaged."""
        pieces = list(cuts(wanted))
        ahead = self._get(pool, wanted.segment, pieces[0][0])
        for index, cut in pieces:
            if (data := await ahead) is None:
                return
            if index < pieces[-1][0]:
                ahead = self._get(pool, wanted.segment, index + 1)
            yield data[cut]

    def call(self, address: str, command: Callable[[Any], T]) -> asyncio.Future[T | None]:
        """What `command` makes of a client, or None if the server fails."""
        return asyncio.get_running_loop().run_in_executor(self._threads, self._call, address, command)

    def _set(self, pool: PoolConfig, segment: Segment, index: int, chunk: bytes) -> asyncio.Future[None]:
        def store(client: Any) -> None:
            client.set(name, seal(segment.blob, index, chunk) + chunk)
            _CHUNKS.labels("stored").inc()

        name = item(segment, index)
        address = server_of(pool, name)
        if len(chunk) > SMALL_BODY:
            return self.call(address, store)
        loop = asyncio.get_running_loop()
        if address not in self._batches:
            self._batches[address] = {}, []
            loop.call_soon(self._set_batch, address)
        chunks, writers = self._batches[address]
        chunks[name] = seal(segment.blob, index, chunk) + chunk
        writers.append(stored := loop.create_future())
        return stored

    def _set_batch(self, address: str) -> None:
        """Handing a small chunk to a thread costs more than storing it, so those that come together share one."""

        def store(client: Any) -> None:
            client.set_many(chunks)
            _CHUNKS.labels("stored").inc(len(chunks))

        def ended(_: object = None) -> None:
            for stored in writers:
                if not stored.done():
                    stored.set_result(None)
            self._set_batch(address)

        chunks, writers = self._batches.pop(address)
        if chunks:
            self._batches[address] = {}, []
            try:
                self.call(address, store).add_done_callback(ended)
            except RuntimeError:  # it has been closed
                ended()

    def _get(self, pool: PoolConfig, segment: Segment, index: int) -> asyncio.Future[memoryview | None]:
        def fetch(client: Any) -> memoryview | None:
            sealed = client.get(name)
            data = None if sealed is None else unseal(segment, index, sealed)
            _CHUNKS.labels("missed" if sealed is None else "damaged" if data is None else "hit").inc()
            return data

        name = item(segment, index)
        return self.call(server_of(pool, name), fetch)

    def _call(self, address: str, command: Callable[[Any], T]) -> T | None:
        if not address or time.monotonic() < self._resting.get(address, 0):
            return None
        idle, config = self._idle.setdefault(address, []), self._config.current
        try:
            client, reused = idle.pop(), True
        except IndexError:
            tls = _tls(config.key) if config.encryption else None
            client = base.Client(
                split_address(address),
                connect_timeout=1,
                timeout=3,
                no_delay=True,
                default_noreply=False,
                tls_context=tls,
            )
            reused = False
        try:
            if not reused:  # the text protocol's log-in, which lasts as long as the connection
                client.set("auth", f"{USER} {password(config.key)}")
            result = command(client)
        except (MemcacheError, OSError) as error:
            client.close()
            if isinstance(error, MemcacheServerError) and not isinstance(error, MemcacheUnexpectedCloseError):
                _CHUNKS.labels("refused").inc()
                return None
            self._hang_up(address)
            if reused and not isinstance(error, TimeoutError):  # the server may only have restarted
                return self._call(address, command)
            if address not in self._resting:
                log.warning("going on without Memcached at %s: %r", address, error)
            self._resting[address] = time.monotonic() + _REST_SECONDS
            return None
        self._resting.pop(address, None)
        idle.append(client)
        return result

    def _hang_up(self, address: str) -> None:
        for client in self._idle.pop(address, []):
            client.close()
