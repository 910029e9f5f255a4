"""HTTP/1.1 on a blocking socket: heads, and bodies that pass through without being held."""

import fcntl
import os
import re
import select
import socket
import ssl
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress

from tierline.s3.messages import Headers

PIECE = 64 * 1024
_MAX_HEAD = 64 * 1024
_PIPE = 1024 * 1024
_FIELD = re.compile(rb"([-!#$%&'*+.^_`|~0-9A-Za-z]+):([^\r\n\0]*)").fullmatch
_CHUNK_SIZE = re.compile(rb"([0-9a-fA-F]{1,15})[ \t]*(;.*)?\r\n").fullmatch
# These describe one connection, and are not passed on.
HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection proxy-authorization te trailer transfer-encoding upgrade".split()
) | {b"content-length"}


class BadMessage(OSError):
    """What came is not HTTP."""


class BodyBroke(ConnectionError):
    """The side that a body comes from failed, as against the side that it goes to."""


class Wire:
    def __init__(self, sock: socket.socket) -> None:
        self.sock = sock
        self.plain = not isinstance(sock, ssl.SSLSocket)
        self.buffer = b""
        self._timeout = 0
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(None)

    def set_timeout(self, seconds: int) -> None:
        """For each silence. The kernel keeps it where it can, so that it also holds for `splice`."""
        if seconds == self._timeout:
            return
        self._timeout = seconds
        if self.plain:
            for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
                self.sock.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", seconds, 0))
        else:
            self.sock.settimeout(seconds)

    def is_quiet(self) -> bool:
        """An idle connection with something to read has been closed."""
        poll = select.poll()
        poll.register(self.sock, select.POLLIN)
        return not (self.buffer or poll.poll(0))

    def some(self, most: int) -> bytes:
        """Empty at the end of the stream."""
        if not self.buffer:
            return self.sock.recv(min(most, PIECE))
        taken, self.buffer = self.buffer[:most], self.buffer[most:]
        return taken

    def until(self, mark: bytes) -> bytes:
        while (at := self.buffer.find(mark, 0, _MAX_HEAD)) < 0:
            if len(self.buffer) >= _MAX_HEAD:
                raise BadMessage(f"a head or a line may have at most {_MAX_HEAD} bytes")
            if not (more := self.sock.recv(PIECE)):
                raise ConnectionError("the connection was closed")
            self.buffer += more
        return self.some(at + len(mark))

    def head(self) -> tuple[bytes, Headers, bytes]:
        """The first line, the headers, and as they were written those of them that may be passed on."""
        first, *lines = self.until(b"\r\n\r\n")[:-4].split(b"\r\n")
        headers: Headers = {}
        passed = []
        for line in lines:
            if not (field := _FIELD(line)):
                raise BadMessage("a header is malformed")
            name, value = field[1].lower(), field[2].strip()
            headers[name] = headers[name] + b"," + value if name in headers else value
            if name not in HOP_BY_HOP:
                passed.append(line + b"\r\n")
        return first, headers, b"".join(passed)


def length_in(headers: Headers) -> int | None:
    if b"transfer-encoding" in headers:
        if headers[b"transfer-encoding"].lower() != b"chunked":
            raise BadMessage("the only transfer encoding is chunked")
        return None
    length = headers.get(b"content-length")
    if length is not None and not (length.isdigit() and len(length) < 19):
        raise BadMessage("Content-Length is not a number")
    return None if length is None else int(length)


class Body:
    """One that is still on its wire. With no length and no chunks, it ends with the connection."""

    def __init__(self, wire: Wire, length: int | None, chunked: bool = False) -> None:
        self.length = length
        self.done = length == 0
        # Called before the first byte is read.
        self.on_start: Callable[[], None] | None = None
        self._wire, self._chunked = wire, chunked

    def __iter__(self) -> Iterator[bytes]:
        self._start()
        try:
            if self._chunked:
                yield from self._chunks()
            elif self.length is None:
                yield from iter(lambda: self._wire.some(PIECE), b"")
            else:
                yield from self._exactly(self.length)
        except OSError as error:
            raise BodyBroke(f"the body broke off: {error}") from error
        self.done = True

    def splice(self, target: Wire, head: bytes) -> bool:
        """Send `head` and the body without the bytes leaving the kernel. False, with nothing sent, if it cannot."""
        source = self._wire
        if self.length is None or not (source.plain and target.plain):
            return False
        self._start()
        early = source.some(self.length) if source.buffer else b""
        target.sock.sendall(head + early)
        if left := self.length - len(early):
            _splice(source.sock.fileno(), target.sock.fileno(), left)
        self.done = True
        return True

    def _start(self) -> None:
        if start := self.on_start:
            self.on_start = None
            with suppress(OSError):  # reading will fail too, and say which side it was
                start()

    def _exactly(self, left: int) -> Iterator[bytes]:
        while left:
            if not (piece := self._wire.some(left)):
                raise ConnectionError("the connection was closed")
            left -= len(piece)
            yield piece

    def _chunks(self) -> Iterator[bytes]:
        while True:
            if not (line := _CHUNK_SIZE(self._wire.until(b"\r\n"))):
                raise BadMessage("a chunk does not start with its size")
            if not (size := int(line[1], 16)):
                break
            yield from self._exactly(size)
            if self._wire.until(b"\r\n") != b"\r\n":
                raise BadMessage("a chunk is longer than its size")
        while self._wire.until(b"\r\n") != b"\r\n":
            pass  # S3 has its trailers inside the body, so HTTP's own mean nothing


Content = bytes | Body | Iterator[bytes]


def framing(length: int | None) -> bytes:
    """The end of a head."""
    return b"Transfer-Encoding: chunked\r\n\r\n" if length is None else b"Content-Length: %d\r\n\r\n" % length


def send(wire: Wire, head: bytes, content: Content, length: int | None) -> None:
    """Without a `length` it goes in chunks."""
    if isinstance(content, bytes):
        wire.sock.sendall(head + content)
    elif not (isinstance(content, Body) and content.splice(wire, head)):
        wire.sock.sendall(head)
        for piece in filter(None, content):
            wire.sock.sendall(piece if length is not None else b"%x\r\n%s\r\n" % (len(piece), piece))
        if length is None:
            wire.sock.sendall(b"0\r\n\r\n")


def whole(content: Content, limit: int) -> bytes:
    text = bytearray()
    for piece in [content] if isinstance(content, bytes) else content:
        text += piece
        if len(text) > limit:
            raise BadMessage(f"a document may have at most {limit} bytes")
    return bytes(text)


def _splice(source: int, target: int, left: int) -> None:
    out, into = os.pipe()
    try:
        if left > PIECE:
            with suppress(OSError):  # a user's pipes have a quota
                fcntl.fcntl(into, fcntl.F_SETPIPE_SZ, _PIPE)
        while left:
            try:
                held = os.splice(source, into, min(left, _PIPE))
            except OSError as error:
                raise BodyBroke(f"the body broke off: {error}") from error
            if not held:
                raise BodyBroke("the body broke off")
            left -= held
            while held:
                held -= os.splice(out, target, held)
    finally:
        os.close(out)
        os.close(into)
