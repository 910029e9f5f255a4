"""Signs a request anew, its body's chunks included."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache

from tierline.agent.client import Client
from tierline.agent.messages import Request, Response
from tierline.blocking_http.connection import header_lines
from tierline.blocking_http.signer import PAYLOAD_HASH, Keys, Signer
from tierline.s3.errors import IncompleteBody, InvalidRequest
from tierline.s3.sigv4 import ALGORITHM, EMPTY_HASH, UNSIGNED, SigningKey, canonical_query, sha256_hex

_SIGNED_CHUNKS = b"STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
# A chunk's signature comes before its bytes, so a chunk is held whole. SDKs send at most 1 MiB.
MAX_CHUNK = 8 * 1024 * 1024
_MAX_TRAILERS = 16 * 1024
_CHUNK_LINE = re.compile(rb"(([0-9a-fA-F]{1,16});chunk-signature=)[0-9a-f]{64}\r\n").match
_LONGEST_LINE = 100
_TRAILER_SIGNATURE = re.compile(rb"(x-amz-trailer-signature: ?)[0-9a-f]{64}", re.IGNORECASE)
_signer = lru_cache(maxsize=32)(Signer)


def send_signed(client: Client, request: Request, keys: Keys | None, region: str) -> Response:
    """With no `keys` it goes unsigned."""
    path, headers, body = client.base + request.path, request.headers, request.body
    query = canonical_query(request.query.items()) if request.query else b""
    if keys:
        # The body is not changed, so the job's own hash of it still guards it to the end.
        lines, signature, moment = _signer(keys, region, client.host).sign(
            request.method, path, query, headers, EMPTY_HASH if request.length == 0 else UNSIGNED
        )
        if not isinstance(body, bytes) and headers.get(PAYLOAD_HASH, b"").startswith(_SIGNED_CHUNKS):
            body = _resigned(body, moment.key, moment.stamp, signature)
    else:
        lines = header_lines(headers)
    target = path + b"?" + query if query else path
    return client.request(request.method, target, lines, body, request.length, request.expects_continue)


def _resigned(body: Iterable[bytes], key: SigningKey, stamp: bytes, previous: bytes) -> Iterator[bytes]:
    """Only the signatures change, so the length stays."""
    pieces, held = iter(body), bytearray()

    def fill(size: int) -> None:
        while len(held) < size and (piece := next(pieces, b"")):
            held.extend(piece)

    while True:
        fill(_LONGEST_LINE)
        if not (line := _CHUNK_LINE(bytes(held[:_LONGEST_LINE]))):
            raise InvalidRequest("a chunk of the aws-chunked body does not start with its size and signature")
        if (size := int(line[2], 16)) > MAX_CHUNK:
            raise InvalidRequest(f"a signed chunk may have at most {MAX_CHUNK} bytes")
        del held[: line.end()]
        fill(size + 2 if size else _MAX_TRAILERS)
        data = bytes(held[:size])
        previous = key.sign(stamp, b"\n".join((previous, EMPTY_HASH, sha256_hex(data))), ALGORITHM + b"-PAYLOAD")
        if not size:
            break
        if held[size : size + 2] != b"\r\n":
            raise IncompleteBody("a chunk of the aws-chunked body is not as long as its size")
        del held[: size + 2]
        yield b"%s%s\r\n%s\r\n" % (line[1], previous, data)
    if len(held) >= _MAX_TRAILERS:
        raise InvalidRequest("the aws-chunked body has too many trailers")
    pairs = (trailer.partition(b":") for trailer in _TRAILER_SIGNATURE.sub(b"", held).splitlines() if trailer)
    trailers = b"".join(sorted(b"%s:%s\n" % (name.strip().lower(), value.strip()) for name, _, value in pairs))
    last = key.sign(stamp, previous + b"\n" + sha256_hex(trailers), ALGORITHM + b"-TRAILER")
    yield b"%s%s\r\n%s" % (line[1], previous, _TRAILER_SIGNATURE.sub(rb"\g<1>" + last, held))
