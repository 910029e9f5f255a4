"""Writes replies to one client, no faster than it reads them."""

import asyncio
import os
import socket
from contextlib import suppress
from http import HTTPStatus

from tierline.rpc.outlet import Outlet
from tierline.rpc.zero_copy import Lender, send_pages
from tierline.s3.messages import Reply, Request
from tierline.s3.metrics import Metrics
from tierline.store import Chunk, StoreError
from tierline.store.loans import Lending, Loan

_STATUS_LINES = {status: f"HTTP/1.1 {status} Error\r\n".encode() for status in range(100, 1000)} | {
    status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\n".encode() for status in HTTPStatus
}
# How a head ends.
_BODILESS = b"x-amz-request-id: %X\r\n\r\n"
_SIZED = b"x-amz-request-id: %X\r\nContent-Length: %d\r\n\r\n"
_CHUNKED = b"x-amz-request-id: %X\r\nTransfer-Encoding: chunked\r\n\r\n"
# The default without TLS. With it, each slow client would hold eight times as much.
_HIGH_WATER = 64 * 1024
# After this many bytes to a client that keeps up, the others get a turn.
_TURN = 8 * 1024 * 1024
# Up to this size, one copy of a reply is cheaper to send than its pieces.
_WORTH_COPYING = 16 * 1024
# A mount passes a whole reply on through one pipe, which has room for a little under 1 MiB of single pages.
_COPIED_START = 192 * 1024


class ReplyWriter:
    def __init__(self, transport: asyncio.Transport, metrics: Metrics) -> None:
        self.blocked = False
        self._transport, self._metrics = transport, metrics
        self._unblocked = asyncio.Event()
        self._outlet: Outlet | None = None
        self._lender = Lender()
        self._encrypted = transport.get_extra_info("ssl_object") is not None
        transport.set_write_buffer_limits(_HIGH_WATER)
        # What is left of the reply, while its next loan waits for the client.
        self._owed = 0

    @property
    def unsent(self) -> int:
        """It stays the same, and above 0, while the client reads nothing."""
        return self._transport.get_write_buffer_size() + self._owed

    def block(self) -> None:
        self.blocked = True
        self._unblocked.clear()

    def unblock(self) -> None:
        self.blocked = False
        self._unblocked.set()

    async def room(self) -> None:
        if self.blocked:
            await self._unblocked.wait()

    def begin(self, request: Request, reply: Reply, common_headers: bytes) -> None:
        """Send the head and the chunks at hand."""
        self._lender.release()  # a client asks again once it has read the last reply
        status, length, chunks = reply.status, reply.length, reply.chunks
        if length is None:
            ending, chunks = _CHUNKED % request.id, [_framed(b"".join(chunks))]
        else:
            ending = _BODILESS % request.id if status in (204, 304) else _SIZED % (request.id, length)
        if request.method == b"HEAD":
            chunks = ()
        size = len(chunks[0]) if len(chunks) == 1 else sum(map(len, chunks))
        self._metrics.sent += size
        if size <= _WORTH_COPYING:
            self._transport.write(b"".join([_STATUS_LINES[status], common_headers, reply.headers, ending, *chunks]))
            return
        head, transport = _STATUS_LINES[status] + common_headers + reply.headers + ending, self._transport
        is_direct = len(chunks) == 1 and not (self._encrypted or transport.get_write_buffer_size())
        if is_direct and self._lender.may_lend(chunks[0]):
            body, sock = memoryview(chunks[0]), transport.get_extra_info("socket").fileno()
            sent = 0
            with suppress(OSError):  # the transport meets it too
                sent = os.writev(sock, [head, body[:_COPIED_START]])
            if sent == len(head) + _COPIED_START:
                sent += send_pages(sock, body[_COPIED_START:])
            head, chunks = head[sent:], [body[max(0, sent - len(head)) :]]
        transport.writelines([head, *chunks])

    async def stream(self, reply: Reply, rest: Lending) -> None:
        try:
            await self._stream(reply, rest)
        finally:
            if self._outlet:
                self._outlet.close()
                self._outlet = None

    async def _stream(self, reply: Reply, rest: Lending) -> None:
        sent = turn_began = sum(map(len, reply.chunks))
        reply.chunks = ()  # or the first chunk, and the block behind it, stays in memory for the whole reply
        await self._wait_for_client()
        async for chunk in rest:
            if reply.length is not None and sent + len(chunk) > reply.length:
                raise StoreError(f"the store gave too many bytes for a range of {reply.length}")
            if isinstance(chunk, Loan):
                assert reply.length
                await self._send(chunk, reply.length - sent)
            elif chunk:
                self._write(chunk if reply.length is not None else _framed(bytes(chunk)))
            sent += len(chunk)
            if self.blocked:
                await self._wait_for_client()
            elif sent - turn_began >= _TURN:
                turn_began = sent
                await asyncio.sleep(0)
        if reply.length is None:
            self._write(_framed(b""))
        elif sent != reply.length:
            raise StoreError(f"the store gave {sent} bytes for a range of {reply.length}")

    async def _send(self, loan: Loan, owed: int) -> None:
        """Past the transport, which must have nothing left to send."""
        transport = self._transport
        if self._encrypted or transport.is_closing():
            self._write(loan.copy())
        elif transport.get_write_buffer_size():
            loan.decline()
            transport.set_write_buffer_limits(0)
            await self._wait_for_client()
            transport.set_write_buffer_limits(_HIGH_WATER)
        else:
            if not self._outlet:
                self._outlet = Outlet(transport.get_extra_info("socket").dup(), self._lender)
            await self._outlet.send(loan)
            self._metrics.sent += len(loan)
            if self._outlet.full and not transport.is_closing():
                await self._wait_for_socket(self._outlet.sock, owed - len(loan))

    async def _wait_for_socket(self, sock: socket.socket, owed: int) -> None:
        loop, self._owed = asyncio.get_running_loop(), owed
        self.block()
        loop.add_writer(sock.fileno(), self.unblock)
        try:
            await self._wait_for_client()
        finally:
            loop.remove_writer(sock.fileno())
            self._owed = 0

    async def _wait_for_client(self) -> None:
        await self.room()
        if self._transport.is_closing():
            raise ConnectionResetError

    def _write(self, chunk: Chunk) -> None:
        if self._transport.is_closing():
            raise ConnectionResetError
        self._metrics.sent += len(chunk)
        self._transport.write(chunk)


def _framed(chunk: bytes) -> bytes:
    return b"%x\r\n%s\r\n" % (len(chunk), chunk)
