"""One connection, and the heads of the messages on it."""

import re
import select
import socket
import ssl
import struct
import time

from msgspec import Struct

from tierline.s3.messages import Headers

# Room for a head and 64 KiB, a common size of read.
PIECE = 72 * 1024
_MAX_HEAD = 64 * 1024
# These describe one connection, and are not passed on.
HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection proxy-authorization te trailer transfer-encoding upgrade".split()
) | {b"content-length"}
_TOKEN = rb"[-!#$%&'*+.^_`|~0-9A-Za-z]+"
_is_name = re.compile(_TOKEN).fullmatch
_status = re.compile(rb"HTTP/1\.([01]) ([1-5]\d\d)[^\r\n]*\r\n").match
_split_at_hops = re.compile(rb"\n(%s):([^\r\n]*)\r" % b"|".join(sorted(HOP_BY_HOP)), re.IGNORECASE).split


class BadMessage(OSError):
    """What came is not HTTP."""


class ReplyHead(Struct):
    status: int
    # Whole header lines as they were written, without those that describe the connection.
    lines: bytes
    length: int | None
    chunked: bool
    closes: bool


class Wire:
    __slots__ = ("_at", "_buffer", "_timeout", "born", "held", "plain", "sock", "used")

    def __init__(self, sock: socket.socket) -> None:
        self.sock = sock
        self.plain = not isinstance(sock, ssl.SSLSocket)
        self.born = self.used = time.monotonic()
        # `held` bytes have come and are not yet taken. They start `_at` bytes into the buffer.
        self._buffer, self._at, self.held = b"", 0, 0
        self._timeout = 0.0
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(None)

    def set_timeout(self, seconds: float) -> None:
        """For each silence. The kernel keeps it where it can: that holds for `splice`, and saves a poll a call."""
        if seconds == self._timeout:
            return
        self._timeout = seconds
        if self.plain:
            for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
                self.sock.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", int(seconds), int(seconds % 1 * 1e6)))
        else:
            self.sock.settimeout(seconds)

    def is_quiet(self) -> bool:
        """An idle connection with something to read has been closed."""
        poll = select.poll()
        poll.register(self.sock, select.POLLIN)
        return not poll.poll(0)

    def take(self, most: int) -> memoryview:
        """Of what has come already, without a copy."""
        taken = memoryview(self._buffer)[self._at : self._at + most]
        if most < self.held:
            self._at += most
            self.held -= most
        else:
            self._buffer, self._at, self.held = b"", 0, 0
        return taken

    def put_back(self, received: bytes) -> None:
        """What was read from the socket itself, while nothing was held."""
        self._buffer, self.held = received, len(received)

    def some(self, most: int) -> bytes:
        """Empty at the end of the stream."""
        return bytes(self.take(most)) if self.held else self.sock.recv(min(most, PIECE))

    def until(self, mark: bytes, room: int = PIECE) -> bytes:
        """What comes before `mark`, which is taken too. It receives up to `room` bytes at a time."""
        buffer, start = self._buffer if self.held else self.sock.recv(room), self._at
        while (end := buffer.find(mark, start, start + _MAX_HEAD)) < 0:
            self._buffer, self.held = buffer, len(buffer) - start  # for another call, if this one times out
            if self.held >= _MAX_HEAD:
                raise BadMessage(f"a head or a line may have at most {_MAX_HEAD} bytes")
            if not (more := self.sock.recv(room)):
                raise ConnectionError("the connection was closed")
            buffer = buffer[start:] + more
            start = self._at = 0
        after = end + len(mark)
        self.held = len(buffer) - after
        self._buffer, self._at = (buffer, after) if self.held else (b"", 0)
        return buffer[start:end]

    def reply_head(self, room: int = PIECE, interim: bool = False) -> ReplyHead:
        """With `interim`, it may be a 1xx."""
        while True:
            text = self.until(b"\r\n\r\n", room) + b"\r\n"
            if not (first := _status(text)):
                raise BadMessage("the reply is not HTTP/1.1")
            if (status := int(first[2])) >= 200 or interim:
                break
        parts = _split_at_hops(text)
        # Nearly always, the length is all that is said of the connection.
        if (
            len(parts) == 4
            and parts[1] == b"Content-Length"
            and (size := parts[2].strip()).isdigit()
            and len(size) < 19
        ):
            return ReplyHead(status, (parts[0] + parts[3])[first.end() :], int(size), False, first[1] == b"0")
        hops = _joined([(name.lower(), value.strip()) for name, value in zip(parts[1::3], parts[2::3], strict=True)])
        closes = first[1] == b"0" or b"close" in hops.get(b"connection", b"").lower()
        lines = b"".join(parts[::3])[first.end() :]
        return ReplyHead(status, lines, length_in(hops), b"transfer-encoding" in hops, closes)


class _Names(dict[bytes, bytes]):
    """Header names in lower case. Each is checked once, since a client uses the same few again and again."""

    def __missing__(self, name: bytes) -> bytes:
        if not _is_name(name):
            raise ValueError
        if len(name) <= 128:
            if len(self) >= 1024:
                self.clear()
            self[name] = name.lower()
        return name.lower()


_names = _Names()


def parse_headers(text: bytes) -> Headers:
    """`text` is header lines, with no line break after the last."""
    lines, headers = text.split(b"\r\n") if text else [], {}
    try:
        if text and not (text.count(10) == text.count(13) == len(lines) - 1 and 0 not in text):
            raise ValueError
        for line in lines:
            name, value = line.split(b":", 1)
            headers[_names[name]] = value.strip()
    except ValueError:
        raise BadMessage("a header is malformed") from None
    if len(headers) == len(lines):
        return headers
    return _joined([(name.lower(), value.strip()) for name, _, value in (line.partition(b":") for line in lines)])


# Whether they are whole, well-formed header lines.
are_header_lines = re.compile(rb"(?:%s:[^\r\n\0]*\r\n)*" % _TOKEN).fullmatch


def header_lines(headers: Headers) -> bytes:
    return b"".join([b"%s: %s\r\n" % pair for pair in headers.items()])


def length_in(headers: Headers) -> int | None:
    if b"transfer-encoding" in headers:
        if headers[b"transfer-encoding"].lower() != b"chunked":
            raise BadMessage("the only transfer encoding is chunked")
        return None
    length = headers.get(b"content-length")
    if length is not None and not (length.isdigit() and len(length) < 19):
        raise BadMessage("Content-Length is not a number")
    return None if length is None else int(length)


def framing(length: int | None) -> bytes:
    """The end of a head."""
    return b"Transfer-Encoding: chunked\r\n\r\n" if length is None else b"Content-Length: %d\r\n\r\n" % length


def _joined(pairs: list[tuple[bytes, bytes]]) -> Headers:
    headers: Headers = {}
    for name, value in pairs:
        headers[name] = headers[name] + b"," + value if name in headers else value
    return headers
