"""The arithmetic of AWS Signature Version 4, for checking requests and for making them."""

import hashlib
import hmac
from binascii import hexlify
from collections.abc import Iterable
from functools import lru_cache
from urllib.parse import quote

ALGORITHM = b"AWS4-HMAC-SHA256"
UNSIGNED = b"UNSIGNED-PAYLOAD"
EMPTY_HASH = hashlib.sha256().hexdigest().encode()


class SigningKey:
    """One secret's key for one scope, `date/region/s3/aws4_request`."""

    __slots__ = ("_inner", "_outer", "scope")

    def __init__(self, secret: str, scope: bytes) -> None:
        self.scope = scope
        key = b"AWS4" + secret.encode()
        for part in scope.split(b"/"):
            key = hmac.digest(key, part, "sha256")
        # HMAC's two keyed states are kept, which halves the cost of each signature.
        block = key.ljust(64, b"\0")
        self._inner = hashlib.sha256(bytes(byte ^ 0x36 for byte in block))
        self._outer = hashlib.sha256(bytes(byte ^ 0x5C for byte in block))

    def begun(self, stamp: bytes) -> "hashlib._Hash":
        """The part of `sign` that all requests of one second share."""
        inner = self._inner.copy()
        inner.update(b"\n".join((ALGORITHM, stamp, self.scope, b"")))
        return inner

    def sign_request(self, begun: "hashlib._Hash", canonical: bytes) -> bytes:
        inner, outer = begun.copy(), self._outer.copy()
        inner.update(hexlify(hashlib.sha256(canonical).digest()))
        outer.update(inner.digest())
        return hexlify(outer.digest())

    def sign(self, stamp: bytes, subject: bytes, algorithm: bytes = ALGORITHM) -> bytes:
        inner, outer = self._inner.copy(), self._outer.copy()
        inner.update(b"\n".join((algorithm, stamp, self.scope, subject)))
        outer.update(inner.digest())
        return outer.hexdigest().encode()


def sha256_hex(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest().encode()


def canonical_query(parameters: Iterable[tuple[str, str]]) -> bytes:
    return "&".join(map("=".join, sorted(map(_quoted, parameters)))).encode()


@lru_cache(maxsize=128)
def _quoted(parameter: tuple[str, str]) -> tuple[str, str]:
    return quote(parameter[0], safe=""), quote(parameter[1], safe="")


def canonical_request(
    method: bytes, path: bytes, query: bytes, headers: list[tuple[bytes, bytes]], payload_hash: bytes
) -> bytes:
    lines = b"".join(b"%s:%s\n" % (name, b" ".join(value.split())) for name, value in headers)
    return b"\n".join((method, path, query, lines, b";".join(name for name, _ in headers), payload_hash))
