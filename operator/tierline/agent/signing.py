"""Signs a request anew, its body's chunks included."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache

from tierline.agent.client import Client
from tierline.agent.messages import Request, Response
from tierline.blocking_http.connection import header_lines
from tierline.s3.chunked import SignatureChain, parse_trailers
from tierline.s3.errors import IncompleteBody, InvalidRequest
from tierline.s3.signer import PAYLOAD_HASH, Keys, Signer, canonical_path
from tierline.s3.sigv4 import EMPTY_HASH, UNSIGNED, canonical_query, sha256_hex

_SIGNED_CHUNKS = b"STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
# A chunk's signature comes before its bytes, so a chunk is held whole. SDKs send at most 1 MiB.
MAX_CHUNK = 8 * 1024 * 1024
_MAX_TRAILERS = 16 * 1024
_CHUNK_LINE = re.compile(rb"(([0-9a-fA-F]{1,16});chunk-signature=)[0-9a-f]{64}\r\n").match
_LONGEST_LINE = 100
_TRAILER_SIGNATURE = re.compile(rb"(x-amz-trailer-signature: ?)[0-9a-f]{64}", re.IGNORECASE)
_signer = lru_cache(maxsize=32)(Signer)


def send_signed(
    client: Client, request: Request, keys: Keys | None, region: str, service: str = "s3", virtual: bool = False
) -> Response:
    """With no `keys` it goes unsigned. If `virtual`, the client's host names the bucket."""
    path = client.base + (canonical_path(f"/{request.key}") if virtual else request.path)
    headers, body = request.headers, request.body
    query = canonical_query(request.query.items()) if request.query else b""
    if keys:
        # The body is not changed, so the job's own hash of it still guards it to the end.
        lines, signature, moment = _signer(keys, region, client.host, service).sign(
            request.method, path, query, headers, EMPTY_HASH if request.length == 0 else UNSIGNED
        )
        if not isinstance(body, bytes) and headers.get(PAYLOAD_HASH, b"").startswith(_SIGNED_CHUNKS):
            body = _resigned(body, SignatureChain(moment.key, moment.stamp, signature))
    else:
        lines = header_lines(headers)
    target = path + b"?" + query if query else path
    return client.request(request.method, target, lines, body, request.length, request.expects_continue)


def _resigned(body: Iterable[bytes], chain: SignatureChain) -> Iterator[bytes]:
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
        signature = chain.sign_chunk(sha256_hex(data))
        if not size:
            break
        if held[size : size + 2] != b"\r\n":
            raise IncompleteBody("a chunk of the aws-chunked body is not as long as its size")
        del held[: size + 2]
        yield b"%s%s\r\n%s\r\n" % (line[1], signature, data)
    if len(held) >= _MAX_TRAILERS:
        raise InvalidRequest("the aws-chunked body has too many trailers")
    last = chain.sign_trailers(parse_trailers(bytes(held).splitlines())[0])
    yield b"%s%s\r\n%s" % (line[1], signature, _TRAILER_SIGNATURE.sub(rb"\g<1>" + last, held))
