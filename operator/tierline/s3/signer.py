"""Signs requests with SigV4. What those of one second share, or those with the same header names, is made once."""

import re
import time
from collections.abc import Callable
from functools import lru_cache
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote

from msgspec import Struct

from tierline.s3.messages import Headers
from tierline.s3.sigv4 import ALGORITHM, UNSIGNED, SigningKey

if TYPE_CHECKING:
    from hashlib import _Hash

PAYLOAD_HASH = b"x-amz-content-sha256"
# Proxies in front of a server may rewrite the other headers.
_SIGNED = (b"x-amz-", b"x-tierline-mount", b"content-md5", b"content-type")
_is_plain = re.compile(r"[-\w.~/]*", re.ASCII).fullmatch


class Keys(NamedTuple):
    id: str
    secret: str
    token: str = ""

    def __repr__(self) -> str:
        return "Keys(...)"


class Moment(Struct):
    second: int
    stamp: bytes
    key: SigningKey
    begun: "_Hash"
    credential: bytes
    # The date, and the session's token if there is one.
    headers: Headers
    # For `sign_read`: the end of the canonical request, and the lines up to the signature.
    read_canonical: bytes
    read_lines: bytes


class Signer:
    def __init__(self, keys: Keys, region: str, host: bytes, service: str = "s3") -> None:
        self._keys, self._scope, self._host = keys, f"{region}/{service}/aws4_request".encode(), host
        self._moment: Moment | None = None

    def sign(
        self, method: bytes, path: bytes, query: bytes, headers: Headers, payload_hash: bytes
    ) -> tuple[bytes, bytes, Moment]:
        """The header lines to send besides `Host`, the signature, and what signed chunks need to go on from it.

        `path` and `query` are in canonical form. A payload hash in `headers` wins.
        """
        moment = self._moment
        if moment is None or moment.second != int(time.time()):
            moment = self._moment = self._now()
        headers = {PAYLOAD_HASH: payload_hash, **headers, **moment.headers}
        pick, canonical, lines = _forms(self._host, *headers)
        values = pick(headers)
        if len(joined := b"".join(values)) != len(joined.translate(None, b" \t\v\f")):
            values = tuple(b" ".join(value.split()) for value in values)
        text = b"\n".join((method, path, query, canonical % values, headers[PAYLOAD_HASH]))
        signature = moment.key.sign_request(moment.begun, text)
        return lines % (*headers.values(), moment.credential, signature), signature, moment

    def sign_read(self, method: bytes, path: bytes, query: bytes, unsigned: bytes) -> bytes:
        """The same lines for less work, where there is no body and the lines in `unsigned` need no signature."""
        moment = self._moment
        if moment is None or moment.second != int(time.time()):
            moment = self._moment = self._now()
        signature = moment.key.sign_request(moment.begun, b"\n".join((method, path, query, moment.read_canonical)))
        return b"".join((unsigned, moment.read_lines, signature, b"\r\n"))

    def _now(self) -> Moment:
        keys, second, last = self._keys, int(time.time()), self._moment
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(second)).encode()
        scope = b"%s/%s" % (stamp[:8], self._scope)
        key = last.key if last and last.key.scope == scope else SigningKey(keys.secret, scope)
        headers = {b"x-amz-date": stamp} | ({b"x-amz-security-token": keys.token.encode()} if keys.token else {})
        credential, of_read = b"%s/%s" % (keys.id.encode(), scope), {PAYLOAD_HASH: UNSIGNED, **headers}
        pick, canonical, lines = _forms(self._host, *of_read)
        canonical, lines = canonical % pick(of_read), lines % (*of_read.values(), credential, b"")
        return Moment(
            second, stamp, key, key.begun(stamp), credential, headers, canonical + b"\n" + UNSIGNED, lines[:-2]
        )


def canonical_path(path: str) -> bytes:
    return (path if _is_plain(path) else quote(path)).encode()


@lru_cache(maxsize=64)
def _forms(host: bytes, *names: bytes) -> tuple[Callable[[Headers], tuple[bytes, ...]], bytes, bytes]:
    """What picks the signed values, their part of the canonical request, and the header lines, with blanks."""

    def literal(text: bytes) -> bytes:
        return text.replace(b"%", b"%%")

    signed = sorted([b"host", *(name for name in names if name.startswith(_SIGNED))])
    listed = literal(b";".join(signed))
    canonical = b"".join(b"%s:%s\n" % (literal(name), literal(host) if name == b"host" else b"%s") for name in signed)
    lines = b"".join(literal(name) + b": %s\r\n" for name in names)
    lines += b"authorization: %s Credential=%%s, SignedHeaders=%s, Signature=%%s\r\n" % (ALGORITHM, listed)
    return itemgetter(*(name for name in signed if name != b"host")), canonical + b"\n" + listed, lines
