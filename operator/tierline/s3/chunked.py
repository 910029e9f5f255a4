"""The `aws-chunked` encoding of an upload: sized chunks, each perhaps signed, and then trailers."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from hmac import compare_digest

from tierline.s3.errors import IncompleteBody, InvalidRequest, SignatureDoesNotMatch
from tierline.s3.messages import Headers
from tierline.s3.sigv4 import ALGORITHM, EMPTY_HASH, SigningKey, sha256_hex

_SIZE_LINE = re.compile(rb"([0-9a-fA-F]{1,16})(?:;chunk-signature=([0-9a-f]{64}))?")
_MAX_LINE = 1024
_MAX_TRAILER_LINES = 16


class SignatureChain:
    """Each chunk's signature covers the one before, starting from the request's own."""

    def __init__(self, key: SigningKey, stamp: bytes, seed: bytes) -> None:
        self._key, self._stamp, self._previous = key, stamp, seed

    def sign_chunk(self, sha256: bytes) -> bytes:
        """`sha256` is that of its bytes, in hexadecimal."""
        return self._sign(b"-PAYLOAD", EMPTY_HASH + b"\n" + sha256)

    def sign_trailers(self, trailers: Headers) -> bytes:
        return self._sign(b"-TRAILER", sha256_hex(b"".join(b"%s:%s\n" % pair for pair in sorted(trailers.items()))))

    def _sign(self, kind: bytes, hashes: bytes) -> bytes:
        self._previous = self._key.sign(self._stamp, self._previous + b"\n" + hashes, ALGORITHM + kind)
        return self._previous


def parse_trailers(lines: Iterable[bytes]) -> tuple[Headers, bytes]:
    """The trailers, and apart from them their signature."""
    pairs = (line.partition(b":") for line in lines if line)
    trailers = {name.strip().lower(): value.strip() for name, _, value in pairs}
    return trailers, trailers.pop(b"x-amz-trailer-signature", b"")


def _check(right: bytes, given: bytes) -> None:
    if not compare_digest(right, given):
        raise SignatureDoesNotMatch("the signature of a chunk of the body is wrong")


class ChunkDecoder:
    """Feed it the body in pieces of any size, then call `finish`."""

    def __init__(self, chain: SignatureChain | None = None) -> None:
        self._chain = chain
        self._line = b""
        self._left = 0
        self._hash = hashlib.sha256()
        self._signature = b""
        self._trailers: list[bytes] = []
        self._on_line = self._size_line

    def feed(self, data: bytes) -> Iterator[memoryview]:
        at = 0
        while at < len(data):
            if self._left:
                piece = memoryview(data)[at : at + self._left]
                at += len(piece)
                self._left -= len(piece)
                if self._chain:
                    self._hash.update(piece)
                yield piece
                continue
            end = data.find(b"\n", at) + 1 or len(data)
            self._line += data[at:end]
            at = end
            if len(self._line) > _MAX_LINE:
                raise InvalidRequest("a line of the aws-chunked body is too long")
            if self._line.endswith(b"\n"):
                line, self._line = self._line.rstrip(b"\r\n"), b""
                self._on_line(line)

    def finish(self) -> Headers:
        """The trailers."""
        if self._on_line != self._trailer_line or self._line:
            raise IncompleteBody("the aws-chunked body ends before its last chunk")
        trailers, signature = parse_trailers(self._trailers)
        if self._chain and trailers:
            _check(self._chain.sign_trailers(trailers), signature)
        return trailers

    def _size_line(self, line: bytes) -> None:
        if not (match := _SIZE_LINE.fullmatch(line)):
            raise InvalidRequest("a chunk of the aws-chunked body does not start with its size")
        self._left, self._signature, self._hash = int(match[1], 16), match[2] or b"", hashlib.sha256()
        if self._left:
            self._on_line = self._end_of_chunk
        else:
            self._check_signature()
            self._on_line = self._trailer_line

    def _end_of_chunk(self, line: bytes) -> None:
        if line:
            raise InvalidRequest("a chunk of the aws-chunked body is longer than its size")
        self._check_signature()
        self._on_line = self._size_line

    def _trailer_line(self, line: bytes) -> None:
        self._trailers.append(line)
        if len(self._trailers) > _MAX_TRAILER_LINES:
            raise InvalidRequest("the aws-chunked body has too many trailers")

    def _check_signature(self) -> None:
        if self._chain:
            _check(self._chain.sign_chunk(self._hash.hexdigest().encode()), self._signature)
