"""A request's body: decoded, and checked against all that its headers promise."""

import base64
import hashlib
import re
from collections.abc import AsyncIterator

from tierline.s3.auth import stamp_of
from tierline.s3.checksums import ALGORITHMS, CHECKSUMS, checksum_of, decode_digest
from tierline.s3.chunked import ChunkDecoder, SignatureChain
from tierline.s3.errors import BadDigest, EntityTooLarge, IncompleteBody, InvalidRequest, not_implemented
from tierline.s3.hashers import Hashers
from tierline.s3.limits import MAX_PUT, MAX_XML
from tierline.s3.messages import Headers, Request, whole_number
from tierline.s3.sigv4 import UNSIGNED, SigningKey
from tierline.store import Checksum, Chunk, StoreError
from tierline.store.errors import InvalidArgument

_SIGNED_CHUNKS = (b"STREAMING-AWS4-HMAC-SHA256-PAYLOAD", b"STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER")
_UNSIGNED_CHUNKS = b"STREAMING-UNSIGNED-PAYLOAD-TRAILER"
_SHA256 = re.compile(rb"[0-9a-fA-F]{64}")


class Payload:
    """A `Body`: the last chunk is held back until every check has passed."""

    def __init__(self, request: Request, key: SigningKey, ignore: bytes | None = None) -> None:
        """Checksum headers that start with `ignore` describe something other than this body."""
        self._request = request
        headers = request.headers
        self._form = headers.get(b"x-amz-content-sha256", UNSIGNED)
        self._decoder = _decoder_for(self._form, headers, key)
        self._sha256 = hashlib.sha256() if _SHA256.fullmatch(self._form) else None
        if not (self._decoder or self._sha256 or self._form == UNSIGNED):
            raise InvalidArgument("x-amz-content-sha256 must be a SHA-256, UNSIGNED-PAYLOAD or a SigV4 STREAMING form")

        length = request.text(b"x-amz-decoded-content-length" if self._decoder else b"content-length")
        self._size = None if length is None else whole_number(length, "the content length")
        self._claims = {name: headers[name] for name in CHECKSUMS.keys() & headers.keys()}
        if ignore:
            self._claims = {name: value for name, value in self._claims.items() if not name.startswith(ignore)}
        trailing = headers.get(b"x-amz-trailer", b"").lower().replace(b",", b" ").split()
        if unknown := set(trailing) - CHECKSUMS.keys():
            raise not_implemented(f"the trailer {min(unknown).decode('latin-1')}")
        self._checksums = {name: CHECKSUMS[name]() for name in (*self._claims, *trailing)}
        for name, value in self._claims.items():
            self._decode_claim(name, value)

    @property
    def size(self) -> int:
        """Of an object or a part, which must be stated."""
        if self._size is None:
            raise StoreError.of("MissingContentLength", 411, "an upload must state its length")
        if self._size > MAX_PUT:
            raise EntityTooLarge("one upload may have at most 5 GiB; use a multipart upload")
        return self._size

    @property
    def checksum(self) -> Checksum:
        """The one to keep with the object. Of a trailer, only the algorithm is known beforehand."""
        for algorithm, header in ALGORITHMS.items():
            if header in self._claims:
                return checksum_of(algorithm, decode_digest(self._claims[header]))
            if header in self._checksums:
                return algorithm
        return ""

    async def document(self) -> bytes:
        """The whole of an XML body."""
        too_large = StoreError.of("MaxMessageLengthExceeded", 400, f"an XML body may have at most {MAX_XML} bytes")
        if (self._size or 0) > MAX_XML:
            raise too_large
        text = bytearray()
        async for chunk in self:
            text += chunk
            if len(text) > MAX_XML:
                raise too_large
        return bytes(text)

    def digests(self) -> dict[str, bytes]:
        """By algorithm, for each checksum that comes with the body. They are right once it has been read."""
        checksums = {name: self._checksums.get(header) for name, header in ALGORITHMS.items()}
        checksums["MD5"] = checksums["MD5"] or self._checksums.get(b"content-md5")
        checksums["SHA256"] = checksums["SHA256"] or self._sha256
        return {name: checksum.digest() for name, checksum in checksums.items() if checksum}

    def echo(self) -> bytes:
        """Header lines that confirm the checksums. Clients repeat them when they complete an upload."""
        names = (name for name in self._checksums if name != b"content-md5")
        return b"".join(b"%s: %s\r\n" % (name, base64.b64encode(self._checksums[name].digest())) for name in names)

    async def __aiter__(self) -> AsyncIterator[Chunk]:
        held: Chunk = b""
        seen = 0
        hashers = Hashers([*self._checksums.values(), *filter(None, [self._sha256])])
        if self._request.body:
            async for data in self._request.body:
                for chunk in self._decoder.feed(data) if self._decoder else (data,):
                    seen += len(chunk)
                    if self._size is not None and seen > self._size:
                        raise InvalidRequest("the body is longer than its stated length")
                    await hashers.update(chunk)
                    if held:
                        yield held
                    held = chunk
        await hashers.catch_up()
        self._verify(seen)
        if held:
            yield held

    def _verify(self, seen: int) -> None:
        trailers = self._decoder.finish() if self._decoder and self._request.body else {}
        if self._size is not None and seen != self._size:
            raise IncompleteBody(f"the body has {seen} bytes, not the stated {self._size}")
        if self._sha256 and self._sha256.hexdigest().encode() != self._form.lower():
            raise StoreError.of("XAmzContentSHA256Mismatch", 400, "the body does not match x-amz-content-sha256")
        claims = trailers | self._claims
        if claims.keys() != self._checksums.keys():
            raise StoreError.of("MalformedTrailerError", 400, "the body's trailers are not those in x-amz-trailer")
        for name, checksum in self._checksums.items():
            if self._decode_claim(name, claims[name]) != checksum.digest():
                raise BadDigest(f"the body does not match its {name.decode()}")

    def _decode_claim(self, name: bytes, value: bytes) -> bytes:
        digest = decode_digest(value)
        if len(digest) != len(self._checksums[name].digest()):
            code = "InvalidDigest" if name == b"content-md5" else "InvalidRequest"
            raise StoreError.of(code, 400, f"{name.decode()} is not a checksum in base64")
        return digest


def _decoder_for(form: bytes, headers: Headers, key: SigningKey) -> ChunkDecoder | None:
    if form in _SIGNED_CHUNKS:
        seed = headers.get(b"authorization", b"")[-64:]
        return ChunkDecoder(SignatureChain(key, stamp_of(headers), seed))
    if form == _UNSIGNED_CHUNKS:
        return ChunkDecoder()
    if b"aws-chunked" in headers.get(b"content-encoding", b"") and b"x-amz-decoded-content-length" in headers:
        # Taking it for a plain body would store the framing as data.
        raise InvalidRequest("an aws-chunked body needs a STREAMING form in x-amz-content-sha256")
    return None
