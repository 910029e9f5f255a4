"""Signed requests to the S3 endpoint. Nothing here resends."""

import os
import socket
import ssl
from collections.abc import Callable
from typing import NamedTuple, TypeVar
from urllib.parse import urlsplit

from msgspec import Struct

from tierline.blocking_http.bodies import Body
from tierline.blocking_http.connection import PIECE, BadMessage, Wire, framing
from tierline.blocking_http.pool import CONNECT_SECONDS, Dial, Pool
from tierline.mount.workers import Steps
from tierline.s3.messages import Headers
from tierline.s3.signer import Keys, Signer
from tierline.s3.sigv4 import UNSIGNED
from tierline.store import Chunk
from tierline.store.errors import OutcomeUnknown, ServiceUnavailable

T = TypeVar("T")

# The endpoint closes a connection that is idle for 60 s.
_IDLE_SECONDS = 30
_USUAL_HEAD = 1024
_MAX_ROOM = 320 * 1024
# Such a body keeps its thread. It is mostly the kernel's work, and to ask for more at once only fills the buffers.
_LONG_BODY = 256 * 1024
_FROM_MOUNT = {b"x-tierline-mount": b"1"}


class FileRange(NamedTuple):
    descriptor: int
    start: int
    stop: int


# Takes a body of that size off the connection. It returns the bytes, unless it has passed them on.
Relay = Callable[[Wire, int], Chunk | None]


class Response(Struct):
    status: int
    # Whole header lines.
    lines: bytes
    length: int | None
    # None if it was relayed.
    body: Chunk | None

    def header(self, name: bytes) -> str:
        at = (b"\n" + self.lines).lower().find(b"\n%s:" % name)
        return "" if at < 0 else self.lines[at + len(name) + 1 : self.lines.find(b"\r\n", at)].strip().decode()

    def headers(self) -> list[tuple[str, str]]:
        lines = (line.decode(errors="surrogateescape").partition(":") for line in self.lines.split(b"\r\n")[:-1])
        return [(name, value.strip()) for name, _, value in lines]


class Endpoint:
    def __init__(
        self,
        url: str,
        key_id: str,
        secret: str,
        timeout: float,
        on_wait: Callable[[], None] = lambda: None,
        dial: Dial | None = None,
    ) -> None:
        """`timeout` is for how many seconds it may be silent, or away. A thread calls `on_wait` before it waits."""
        parts = urlsplit(url)
        if parts.scheme != "http" or not parts.hostname or parts.path.strip("/"):
            raise ValueError(f"the endpoint must be http://HOST:PORT, not {url!r}")
        self.url, self.timeout, self._on_wait = url, timeout, on_wait
        self._pool = Pool(url, _IDLE_SECONDS, dial=dial)
        self._signer = Signer(Keys(key_id, secret), "us-east-1", self._pool.host)

    def finish(self, steps: Steps[T]) -> T:
        """Take all the steps in this thread."""
        self._on_wait()
        try:
            while True:
                next(steps)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    def read(
        self, method: bytes, path: bytes, query: bytes, lines: bytes, size: int = 0, relay: Relay | None = None
    ) -> Steps[Response]:
        """A GET or a HEAD, with `lines` as further headers. `size` is the body's, if known. No other is relayed."""
        wire = self._pool.take(repeatable=True) or self._connect()
        try:
            lines = self._signer.sign_read(method, path, query, lines)
            wire.sock.sendall(self._pool.head(method, path + b"?" + query if query else path, lines))
            if size > _LONG_BODY:
                self._on_wait()
            else:
                yield wire.sock.fileno()
            return self._receive(wire, method, size, relay)
        except OSError as error:
            raise self._lost(wire, error) from error

    def ask(self, path: bytes, query: bytes, body: bytes) -> Steps[Response]:
        """A POST that may be sent twice."""
        wire = self._pool.take(repeatable=True) or self._connect()
        try:
            wire.sock.sendall(self._head(b"POST", path, query, {}, len(body)) + body)
            yield wire.sock.fileno()
            return self._receive(wire, b"POST")
        except OSError as error:
            raise self._lost(wire, error) from error

    def change(self, method: bytes, path: bytes, query: bytes, headers: Headers, body: bytes | FileRange) -> Response:
        """`OutcomeUnknown` if it may have arrived, and a plain `ServiceUnavailable` if it cannot have."""
        self._on_wait()
        wire = self._pool.take(repeatable=False) or self._connect()
        try:
            if isinstance(body, FileRange):
                wire.sock.sendall(self._head(method, path, query, headers, body.stop - body.start))
                return self._receive(wire, method, lasts=_send_file(wire, body))
            wire.sock.sendall(self._head(method, path, query, headers, len(body)) + body)
            return self._receive(wire, method)
        except OSError as error:
            raise self._lost(wire, error) from error

    def _head(self, method: bytes, path: bytes, query: bytes, headers: Headers, length: int) -> bytes:
        lines = self._signer.sign(method, path, query, headers | _FROM_MOUNT, UNSIGNED)[0]
        return self._pool.head(method, path + b"?" + query if query else path, lines, framing(length))

    def _connect(self) -> Wire:
        try:
            wire = self._pool.connect(min(self.timeout, CONNECT_SECONDS), self.timeout)
            wire.set_timeout(self.timeout)
        except OSError as error:
            raise ServiceUnavailable(f"cannot reach {self.url}: {error}") from error
        return wire

    def _receive(
        self, wire: Wire, method: bytes, size: int = 0, relay: Relay | None = None, lasts: bool = True
    ) -> Response:
        reply = wire.reply_head(_USUAL_HEAD if relay else min(size + _USUAL_HEAD, _MAX_ROOM) if size else PIECE)
        status, length = reply.status, reply.length
        body: Chunk | None
        if method == b"HEAD" or status in (204, 304):
            body = b""
        elif reply.chunked:
            body = b"".join(Body(wire, None, chunked=True))
        elif length is None:
            raise BadMessage("the reply does not state its length")
        elif relay and wire.plain and status < 300 and length == size:
            body = relay(wire, size)
        else:
            body = whole_body(wire, wire.take(length), length)
        if lasts and not reply.closes:
            self._pool.keep(wire)
        else:
            wire.sock.close()
        return Response(status, reply.lines, length, body)

    def _lost(self, wire: Wire, error: OSError) -> OutcomeUnknown:
        wire.sock.close()
        self._pool.clear()  # the others lead to the same slave, and each would take its own time to fail
        return OutcomeUnknown(f"{self.url} did not answer: {error}")


def _send_file(wire: Wire, body: FileRange) -> bool:
    """Whether all of it went. If not, a refusal may be waiting to be read."""
    at = body.start
    try:
        while at < body.stop:
            if wire.plain:
                sent = os.sendfile(wire.sock.fileno(), body.descriptor, at, body.stop - at)
            else:
                sent = wire.sock.send(os.pread(body.descriptor, min(body.stop - at, _LONG_BODY), at))
            if not sent:
                raise OSError("the staged file is too short")
            at += sent
    except (ConnectionError, ssl.SSLEOFError):
        return False
    return True


def whole_body(wire: Wire, first: Chunk, size: int) -> Chunk:
    """Of which `first` has been taken already."""
    if (at := len(first)) == size:
        return first
    whole = memoryview(bytearray(size))
    whole[:at] = first
    while at < size:
        if not (count := wire.sock.recv_into(whole[at:], 0, socket.MSG_WAITALL if wire.plain else 0)):
            raise ConnectionResetError("the reply broke off")
        at += count
    return whole
