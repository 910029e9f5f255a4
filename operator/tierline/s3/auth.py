"""Checks the SigV4 signature of a request, given in its Authorization header or in a presigned URL."""

import re
import time
from collections.abc import Callable
from datetime import datetime
from hmac import compare_digest
from operator import itemgetter
from urllib.parse import quote, unquote_to_bytes

from tierline.bounded_map import BoundedMap
from tierline.s3.errors import AuthorizationHeaderMalformed, InvalidRequest, SignatureDoesNotMatch
from tierline.s3.headers import parse_date
from tierline.s3.limits import MAX_PRESIGNED_AGE, MAX_SKEW
from tierline.s3.messages import Headers, Request, whole_number
from tierline.s3.sigv4 import (
    ALGORITHM,
    EMPTY_HASH,
    UNSIGNED,
    SigningKey,
    canonical_query,
    canonical_request,
)
from tierline.store import StoreError
from tierline.store.errors import AccessDenied

_HEADER = re.compile(ALGORITHM + rb" +Credential=([^, ]+)[, ]+SignedHeaders=([^, ]+)[, ]+Signature=[0-9a-f]{64}")
_CREDENTIAL = re.compile(rb"([!-~]{1,256})/(\d{8}/[^/]{0,64}/s3/aws4_request)")
_STAMP = re.compile(rb"\d{8}T\d{6}Z")
_PRESIGNED = ("X-Amz-Credential", "X-Amz-SignedHeaders", "X-Amz-Date", "X-Amz-Signature")
_SIGV2 = "Signature Version 2 is not supported. Please use AWS4-HMAC-SHA256 (in boto3, signature_version='s3v4')."
_REMEMBERED = 4096


class Signer:
    """All that is the same in one client's requests of one kind on one day."""

    __slots__ = ("begun", "caller", "day", "key", "names", "secret", "signed_at", "stamp", "template", "values")

    def __init__(self, caller: str, secret: str, scope: bytes, signed_headers: bytes) -> None:
        self.caller, self.secret, self.day = caller, secret, scope[:8]
        self.key = SigningKey(secret, scope)
        # Its latest x-amz-date, which is the same for a whole second of requests.
        self.stamp: bytes | None = None
        self.signed_at, self.begun = 0.0, self.key.begun(b"")
        self.names = signed_headers.split(b";")
        if b"host" not in self.names or b"%" in signed_headers:
            raise AuthorizationHeaderMalformed("SignedHeaders must be header names, and include host")
        self.values = itemgetter(*self.names)
        self.template = b"".join(name + b":%s\n" for name in self.names) + b"\n" + signed_headers

    def take_stamp(self, stamp: bytes) -> None:
        signed_at = _seconds(stamp)
        if stamp[:8] != self.day:
            raise AuthorizationHeaderMalformed("the credential's date is not that of x-amz-date")
        self.stamp, self.signed_at, self.begun = stamp, signed_at, self.key.begun(stamp)


class Verifier:
    def __init__(self, secret_for: Callable[[str], str | None]) -> None:
        self._secret_for = secret_for
        self._signers: BoundedMap[bytes | tuple[bytes, bytes], Signer] = BoundedMap(_REMEMBERED)

    def verify(self, request: Request, query: dict[str, str]) -> Signer:
        headers = request.headers
        authorization = headers.get(b"authorization")
        if authorization is None:
            return self._verify_presigned(request, query)
        claim = authorization[:-64]
        known = signer = self._signers.get(claim)
        if signer is None or signer.secret != self._secret_for(signer.caller):
            signer = self._from_header(authorization)
        stamp = headers.get(b"x-amz-date") or stamp_of(headers)
        is_new = stamp != signer.stamp
        if abs(time.time() - (_seconds(stamp) if is_new else signer.signed_at)) > MAX_SKEW:
            raise StoreError.of("RequestTimeTooSkewed", 403, "the request's time is over 15 minutes from the server's")
        if is_new:
            signer.take_stamp(stamp)
        payload_hash = headers.get(b"x-amz-content-sha256")
        if payload_hash is None:
            if request.body:
                raise InvalidRequest("a request with a body needs the header x-amz-content-sha256")
            payload_hash = EMPTY_HASH
        canonical = canonical_query(query.items()) if query else b""
        _check(request, signer, canonical, payload_hash, authorization[-64:])
        if signer is not known:
            self._signers.put(claim, signer)
        return signer

    def _from_header(self, authorization: bytes) -> Signer:
        if authorization.startswith(b"AWS "):
            raise InvalidRequest(_SIGV2)
        if not (match := _HEADER.fullmatch(authorization)):
            raise AuthorizationHeaderMalformed("the Authorization header is not of the AWS4-HMAC-SHA256 form")
        return self._signer(match[1], match[2])

    def _signer(self, credential: bytes, signed_headers: bytes) -> Signer:
        if not (match := _CREDENTIAL.fullmatch(credential)):
            raise AuthorizationHeaderMalformed("the credential must be KEY-ID/DATE/REGION/s3/aws4_request")
        caller = match[1].decode()
        secret = self._secret_for(caller)
        if not secret:
            raise StoreError.of("InvalidAccessKeyId", 403, "the access key id is not known here")
        return Signer(caller, secret, match[2], signed_headers)

    def _verify_presigned(self, request: Request, query: dict[str, str]) -> Signer:
        if "AWSAccessKeyId" in query:
            raise InvalidRequest(_SIGV2)
        if "X-Amz-Algorithm" not in query:
            raise AccessDenied("the request is not signed; use TIERLINE_ACCESS_KEY_ID and TIERLINE_SECRET_ACCESS_KEY")
        credential, signed_headers, stamp, signature = (query.get(name, "").encode() for name in _PRESIGNED)
        lifetime = whole_number(query.get("X-Amz-Expires", ""), "X-Amz-Expires")
        if query["X-Amz-Algorithm"].encode() != ALGORITHM or lifetime > MAX_PRESIGNED_AGE:
            message = "a presigned URL must use AWS4-HMAC-SHA256 and last at most 7 days"
            raise StoreError.of("AuthorizationQueryParametersError", 400, message)
        known = signer = self._signers.get((credential, signed_headers))
        if signer is None or signer.secret != self._secret_for(signer.caller):
            signer = self._signer(credential, signed_headers)
        is_new = stamp != signer.stamp
        age = time.time() - (_seconds(stamp) if is_new else signer.signed_at)
        if not -MAX_SKEW <= age <= lifetime:
            raise AccessDenied("Request has expired" if age > 0 else "Request is not valid yet")
        canonical = canonical_query(pair for pair in query.items() if pair[0] != "X-Amz-Signature")
        payload_hash = query.get("X-Amz-Content-Sha256", "").encode() or UNSIGNED
        if is_new:
            signer.take_stamp(stamp)
        _check(request, signer, canonical, payload_hash, signature)
        if signer is not known:
            self._signers.put((credential, signed_headers), signer)
        return signer


def stamp_of(headers: Headers) -> bytes:
    """When a request was signed, in the form that goes into its signature. `Date` stands in for `x-amz-date`."""
    stamp = headers.get(b"x-amz-date") or headers.get(b"date", b"")
    if not _STAMP.fullmatch(stamp) and (seconds := parse_date(stamp.decode("latin-1"))) and 0 < seconds < 2**37:
        return time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(seconds)).encode()
    return stamp


def refuse_unsigned_headers(request: Request, signer: Signer) -> None:
    """Otherwise the holder of a presigned PUT could turn it into a copy of any object."""
    for name in request.headers:
        if name.startswith(b"x-amz-") and name not in signer.names and name != b"x-amz-content-sha256":
            raise AccessDenied(f"the header {name.decode()} is not signed")


def _check(request: Request, signer: Signer, query: bytes, payload_hash: bytes, given: bytes) -> None:
    try:
        lines = signer.template % signer.values(request.headers)
    except KeyError as missing:
        raise SignatureDoesNotMatch(f"the signed header {missing.args[0].decode('latin-1')} is missing") from None
    # Nearly every request is sent in canonical form already.
    canonical = b"\n".join((request.method, request.path, query, lines, payload_hash))
    if compare_digest(signer.key.sign_request(signer.begun, canonical), given):
        return
    headers = [(name, request.headers[name]) for name in signer.names]
    for path in (request.path, quote(unquote_to_bytes(request.path)).encode()):
        canonical = canonical_request(request.method, path, query, headers, payload_hash)
        if compare_digest(signer.key.sign_request(signer.begun, canonical), given):
            return
    raise SignatureDoesNotMatch("the signature is wrong; check the secret access key")


def _seconds(stamp: bytes) -> float:
    try:
        if _STAMP.fullmatch(stamp):
            return datetime.fromisoformat(stamp.decode()).timestamp()
    except ValueError:
        pass
    raise AccessDenied("a signed request needs an x-amz-date such as 20260131T235959Z, or a Date")
