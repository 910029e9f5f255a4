"""Requests to one HTTP server, whose replies can be passed on.

A read is tried again if a kept connection turns out to be closed. Nothing else is ever sent twice.
"""

import ssl
from collections.abc import Callable
from contextlib import suppress

from tierline.agent.messages import READS, Response
from tierline.blocking_http.bodies import Body, BodyBroke, Content, send
from tierline.blocking_http.connection import BadMessage, ReplyHead, Wire, are_header_lines, framing
from tierline.blocking_http.pool import CONNECT_SECONDS, Dial, Pool
from tierline.store.errors import ServiceUnavailable

# Shorter than servers keep an idle connection, so that a write seldom meets one as it closes.
_IDLE_SECONDS = 4
READ_SECONDS = 60
# Some servers say nothing while they copy, or join the parts of an upload.
WRITE_SECONDS = 900


class Unreachable(ServiceUnavailable, status=503, code="ServiceUnavailable"):
    """No answer came. A write may have been carried out all the same."""


class Client:
    def __init__(
        self,
        url: str,
        proxy: str = "",
        tls: Callable[[], ssl.SSLContext] = ssl.create_default_context,
        dial: Dial | None = None,
    ):
        self.pool = Pool(url, _IDLE_SECONDS, proxy, tls, dial)
        self.host, self.base = self.pool.host, self.pool.base

    def request(
        self,
        method: bytes,
        target: bytes,
        lines: bytes,
        content: Content = b"",
        length: int | None = 0,
        expect: bool = False,
        timeout: int = 0,
    ) -> Response:
        """`lines` are whole header lines. With `expect`, the content is not touched if the server refuses the head."""
        pool, reads = self.pool, length == 0 and method in READS
        if expect:
            lines += b"Expect: 100-continue\r\n"
        head = pool.head(method, target, lines, b"\r\n" if reads else framing(length))
        timeout = timeout or (READ_SECONDS if reads else WRITE_SECONDS)
        try:
            if wire := pool.take(reads):
                try:
                    return self._exchange(wire, method, head, content, length, expect, timeout)
                except (ConnectionError, ssl.SSLEOFError):
                    if not reads:
                        raise
            wire = pool.connect(min(timeout, CONNECT_SECONDS), timeout)
            return self._exchange(wire, method, head, content, length, expect, timeout)
        except BodyBroke:
            raise
        except OSError as error:
            cause = "timed out" if isinstance(error, BlockingIOError) else error
            raise Unreachable(f"{self.host.decode()} did not answer: {cause}") from error

    def _exchange(
        self, wire: Wire, method: bytes, head: bytes, content: Content, length: int | None, expect: bool, timeout: int
    ) -> Response:
        try:
            early = _ask_leave(wire, head) if expect else None
            wire.set_timeout(timeout)
            if early is None:
                try:
                    send(wire, b"" if expect else head, content, length)
                except (BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
                    early = wire.reply_head()  # the server may have hung up to give a refusal
            return self.receive(wire, method, length, early)
        except BaseException:
            wire.sock.close()
            raise

    def receive(self, wire: Wire, method: bytes, length: int | None = 0, early: ReplyHead | None = None) -> Response:
        """`length` is that of the request's body. `early` is the reply's head, if that came before all of it went."""
        reply = early or wire.reply_head()
        if not are_header_lines(reply.lines):
            raise BadMessage("a header is malformed")
        status = reply.status
        size = 0 if method == b"HEAD" or status in (204, 304) else reply.length
        # After a refusal, a server may not have read the whole request.
        lasts = not (early or reply.closes) and (status < 300 or length == 0) and (reply.chunked or size is not None)
        if size is None or size > wire.held:
            body = Body(wire, size, reply.chunked)
            return Response(status, reply.lines, reply.length, body, lambda: self._release(wire, lasts and body.done))
        text = wire.some(size) if size else b""
        self._release(wire, lasts)
        return Response(status, reply.lines, reply.length, text)

    def _release(self, wire: Wire, lasts: bool) -> None:
        if lasts:
            self.pool.keep(wire)
        else:
            wire.sock.close()


def _ask_leave(wire: Wire, head: bytes) -> ReplyHead | None:
    """The server's refusal, if it has one. Some never say 100."""
    wire.set_timeout(1)
    wire.sock.sendall(head)
    with suppress(TimeoutError, BlockingIOError):
        if (found := wire.reply_head(interim=True)).status >= 200:
            return found
    return None
