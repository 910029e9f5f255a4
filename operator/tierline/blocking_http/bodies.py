"""Bodies, which pass through without being held."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress

from tierline.blocking_http.connection import PIECE, BadMessage, Wire
from tierline.rpc.pipes import PIPE_BYTES, return_pipe, take_pipe

_CHUNK_SIZE = re.compile(rb"([0-9a-fA-F]{1,15})[ \t]*(;.*)?").fullmatch


class BodyBroke(ConnectionError):
    """The side that a body comes from failed, as against the side that it goes to."""

    # How many bytes were not passed on, if the length was known.
    left: int | None = None


class Body:
    """One that is still on its wire. With no length and no chunks, it ends with the connection."""

    def __init__(self, wire: Wire, length: int | None, chunked: bool = False) -> None:
        self.length = length
        self.done = length == 0
        # Bytes taken off the wire so far.
        self.taken = 0
        # Called before the first byte is read.
        self.on_start: Callable[[], None] | None = None
        self._wire, self._chunked = wire, chunked

    def __iter__(self) -> Iterator[bytes]:
        self._start()
        try:
            if self._chunked:
                yield from self._chunks()
            elif self.length is None:
                while piece := self._wire.some(PIECE):
                    self.taken += len(piece)
                    yield piece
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
        early = source.take(self.length)
        self.taken = len(early)
        target.sock.sendall(head + early)
        if left := self.length - len(early):
            splice(source, target, left, self._note_taken)
        self.done = True
        return True

    def _note_taken(self, size: int) -> None:
        self.taken += size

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
            self.taken += len(piece)
            yield piece

    def _chunks(self) -> Iterator[bytes]:
        while True:
            if not (line := _CHUNK_SIZE(self._wire.until(b"\r\n"))):
                raise BadMessage("a chunk does not start with its size")
            if not (size := int(line[1], 16)):
                break
            yield from self._exactly(size)
            if self._wire.until(b"\r\n"):
                raise BadMessage("a chunk is longer than its size")
        while self._wire.until(b"\r\n"):
            pass  # S3 has its trailers inside the body, so HTTP's own mean nothing


Content = bytes | Body | Iterator[bytes]


def send(wire: Wire, head: bytes, content: Content, length: int | None) -> None:
    """Without a `length` it goes in chunks."""
    if isinstance(content, bytes):
        wire.sock.sendall(head + content)
    elif not (isinstance(content, Body) and content.splice(wire, head)):
        wire.sock.sendall(head)
        sent = 0
        try:
            for piece in filter(None, content):
                wire.sock.sendall(piece if length is not None else b"%x\r\n%s\r\n" % (len(piece), piece))
                sent += len(piece)
        except BodyBroke as error:
            error.left = None if length is None else length - sent
            raise
        if length is None:
            wire.sock.sendall(b"0\r\n\r\n")


def whole(content: Content, limit: int) -> bytes:
    text = bytearray()
    for piece in [content] if isinstance(content, bytes) else content:
        text += piece
        if len(text) > limit:
            raise BadMessage(f"a document may have at most {limit} bytes")
    return bytes(text)


def splice(source: Wire, target: Wire, left: int, note_taken: Callable[[int], None]) -> None:
    """Both are plain, and the source holds nothing."""
    out, into = pipe = take_pipe()
    held = 0
    try:
        while left:
            try:
                held = os.splice(source.sock.fileno(), into, min(left, PIPE_BYTES))
            except OSError as error:
                raise BodyBroke(f"the body broke off: {error}") from error
            if not held:
                raise BodyBroke("the body broke off")
            left -= held
            note_taken(held)
            while held:
                held -= os.splice(out, target.sock.fileno(), held)
    except BodyBroke as error:
        error.left = left
        raise
    finally:
        return_pipe(pipe, empty=not held)
