"""Large parts of blocks between slaves, which threads encrypt and move at both ends.

The connection goes to the peer's port for calls, and begins with `MARK`. TLS follows, unless encryption is off. Each
request is a length and a signed `ReadBlock`. Its reply is as in HTTP, and a peer that cannot finish it hangs up.
"""

import asyncio
import logging
import socket
import ssl
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from functools import partial

from msgspec import DecodeError, msgpack

from tierline.blocking_http.threaded import ThreadedPool
from tierline.bounded_map import BoundedMap
from tierline.messages.config import LiveConfig
from tierline.messages.slave import READ_BLOCK, ReadBlock
from tierline.rpc.address import split_address
from tierline.rpc.calls import SMALL_MESSAGE, is_signed, sign
from tierline.rpc.client import CONNECT_TIMEOUT
from tierline.rpc.outlet import Outlet
from tierline.rpc.port import ready
from tierline.rpc.tls import client_context, server_context
from tierline.runtime.daemon import Daemon
from tierline.store import Chunk, StoreError
from tierline.store.errors import AccessDenied
from tierline.store.loans import Lending, Loan, MemoryLoan

log = logging.getLogger(__name__)

MARK = b"\x02"
_MAX_PEERS = 4096
# A peer that is silent for this long is given up on, and then passed over for as long.
PEER_TIMEOUT = 10.0
# The caller gives a connection up first.
_IDLE_SECONDS, _SERVER_PATIENCE = 20.0, 30.0


def _dial(peer: str, tls: ssl.SSLContext | None, seconds: float, patience: float) -> socket.socket:
    with socket.create_connection(split_address(peer), min(seconds, CONNECT_TIMEOUT)) as sock:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(patience)
        sock.sendall(MARK)
        return tls.wrap_socket(sock) if tls else sock.dup()


class PeerBlocks:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._pools: BoundedMap[tuple[str, ssl.SSLContext | None], ThreadedPool] = BoundedMap(_MAX_PEERS)
        self._shunned: BoundedMap[str, float] = BoundedMap(_MAX_PEERS)

    async def read(self, peer: str, request: ReadBlock, into: memoryview | None = None) -> AsyncGenerator[Chunk, None]:
        """Ends early if the peer fails. With `into` the chunks are views of that; without, they come by a call."""
        if time.monotonic() < self._shunned.get(peer, 0.0):
            return
        left, client = request.stop - request.start, self._daemon.client
        chunks = self._fill(peer, request, into) if into else client.download(peer, READ_BLOCK, request, PEER_TIMEOUT)
        try:
            async with aclosing(chunks):
                async for chunk in chunks:
                    if (left := left - len(chunk)) < 0:
                        return
                    yield chunk
        except (StoreError, OSError) as error:
            # A quick failure is cheap to repeat. Waiting for a node that is cut off is not.
            if isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError):
                self._shunned.put(peer, time.monotonic() + PEER_TIMEOUT)

    async def _fill(self, peer: str, request: ReadBlock, into: memoryview) -> AsyncGenerator[Chunk, None]:
        config, message = self._daemon.config.current, msgpack.encode(request)
        tls = client_context(config.key) if config.encryption else None
        if not (pool := self._pools.get((peer, tls))):
            pool = ThreadedPool(f"http://{peer}", _IDLE_SECONDS, dial=partial(_dial, peer, tls))
            self._pools.put((peer, tls), pool)
        signed = msgpack.encode((sign(config.key, READ_BLOCK.name, message), message))
        async with await pool.ask(len(signed).to_bytes(4) + signed, PEER_TIMEOUT) as reply:
            async for piece in reply.pieces(into):
                yield piece


async def serve_blocks(config: LiveConfig, read: Callable[[ReadBlock], Lending], sock: socket.socket) -> None:
    if config.current.encryption:
        sock = server_context(config.current.key).wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
    outlet = Outlet(sock)
    try:
        with suppress(OSError, StoreError, DecodeError):
            while True:
                request = await _next_request(config, sock)
                sock.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (request.stop - request.start))
                async with aclosing(read(request)) as pieces:
                    async for piece in pieces:
                        await (_send(outlet, piece) if isinstance(piece, Loan) else _send_all(outlet, piece))
                await _send_all(outlet, b"")
    except Exception:
        log.exception("sending a block to a peer failed")
    finally:
        outlet.close()


async def _next_request(config: LiveConfig, sock: socket.socket) -> ReadBlock:
    async with asyncio.timeout(_SERVER_PATIENCE):
        if (size := int.from_bytes(await _receive(sock, 4))) > SMALL_MESSAGE:
            raise AccessDenied("that is no request for a block")
        signature, message = msgpack.decode(await _receive(sock, size), type=tuple[str, bytes])
    now = config.current
    if not is_signed(now.key, READ_BLOCK.name, message, signature):
        raise AccessDenied("the request is not signed with this namespace's key")
    if now.encryption and not isinstance(sock, ssl.SSLSocket):
        raise AccessDenied("encryption has been turned on")
    return msgpack.decode(message, type=ReadBlock)


async def _receive(sock: socket.socket, size: int) -> bytes:
    """The first call also makes the handshake."""
    data = b""
    while len(data) < size:
        try:
            if not (more := sock.recv(size - len(data))):
                raise ConnectionResetError
            data += more
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError) as error:
            await ready(sock, writing=isinstance(error, ssl.SSLWantWriteError))
    return data


async def _send(outlet: Outlet, loan: Loan) -> None:
    await outlet.send(loan)
    if outlet.full:
        async with asyncio.timeout(_SERVER_PATIENCE):
            await ready(outlet.sock, writing=True)


async def _send_all(outlet: Outlet, chunk: Chunk) -> None:
    while chunk or outlet.unfinished:
        await _send(outlet, loan := MemoryLoan(chunk))
        chunk = memoryview(chunk)[len(loan) :]
