"""Words a failure so that it keeps its cause and quotes no credential."""

import ssl
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import aiohttp

from tierline.api.dataset import S3Origin as S3Spec
from tierline.credentials.redaction import redacted
from tierline.messages.config import Credentials
from tierline.origin.s3.tls import CA_FIELD
from tierline.s3.replies import parse_error
from tierline.store import StoreError
from tierline.store.errors import AccessDenied, NoSuchBucket, ServiceUnavailable, SlowDown

_EXPIRED = ("ExpiredToken", "TokenRefreshRequired")
# New credentials may cure these. Some servers call an expired key id invalid.
STALE_CREDENTIALS = (*_EXPIRED, "InvalidToken", "InvalidTokenId", "InvalidAccessKeyId")
_BARE_STATUSES = {404: "NoSuchKey", 412: "PreconditionFailed", 416: "InvalidRange"}


class Refusal(NamedTuple):
    """An error reply of S3 or STS."""

    status: int
    code: str
    message: str

    @staticmethod
    def parse(status: int, text: bytes, secrets: Iterable[str]) -> "Refusal":
        status, code, message = parse_error(status, text) or (status, "", "")
        return Refusal(status, code, redacted(message, secrets))

    def __str__(self) -> str:
        return ": ".join(filter(None, (self.code or f"HTTP{self.status}", self.message)))


def secrets_of(keys: Credentials | None) -> list[str]:
    return [keys.access_key_id, keys.secret_access_key, keys.session_token or ""] if keys else []


def origin_error(refusal: Refusal, headers: Mapping[str, str], spec: S3Spec, key: str) -> StoreError:
    """`key` is the whole key at the origin, or empty for the bucket."""
    status, name = refusal.status, key.removeprefix(spec.prefix)
    code = refusal.code or _BARE_STATUSES.get(status, f"HTTP{status}")
    if code in _EXPIRED:
        return AccessDenied(f"the origin refuses the Dataset's credentials, which have expired ({code})")
    if code in (*STALE_CREDENTIALS, "SignatureDoesNotMatch"):  # their messages add nothing but quotations
        doubt = "which are wrong" if code == "SignatureDoesNotMatch" else "which are unknown there or have expired"
        return AccessDenied(f"the origin refuses the Dataset's credentials, {doubt} ({code})")
    if code == "AuthorizationHeaderMalformed":
        return AccessDenied(f"the origin refuses the Dataset's credentials or region ({refusal})")
    if code == "InvalidObjectState":
        return StoreError.of(code, 403, f"{name} is archived at the origin; restore it there first ({refusal})")
    if status in (401, 403):
        return AccessDenied(f"the origin refuses the request ({refusal})")
    if status < 400:
        region = headers.get("x-amz-bucket-region", "")[:64]
        where = f"the bucket's own region, {region}" if region else "the bucket's own region"
        return ServiceUnavailable(f"the origin redirects ({code}); give the endpoint of {where}")
    if code == "NoSuchBucket" or (status == 404 and not key):
        return NoSuchBucket(f"the origin has no bucket {spec.bucket}")
    if code == "NoSuchKey":
        return StoreError.of(code, 404, f"{name} does not exist")
    if status == 429 or code == "SlowDown":
        return SlowDown("the origin asks for fewer requests")
    if (status >= 500 and status != 501) or status == 408 or code == "RequestTimeout":
        return ServiceUnavailable(f"the origin failed ({refusal})")
    return StoreError.of(code, status, f"the origin says: {refusal.message or code}")


def why_unreachable(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        why = getattr(error.certificate_error, "verify_message", error.certificate_error)
        return f"the certificate of {error.host} is not trusted ({why}); a private authority goes in {CA_FIELD}"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); a private authority goes in {CA_FIELD}"
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"the proxy answers {error.status} {error.message}"
    if isinstance(error, aiohttp.ClientProxyConnectionError):
        return f"the proxy at {error.host}:{error.port} does not answer ({error.strerror})"
    # aiohttp's own text for a bad reply quotes the request, and with it the credentials.
    cause = error.message if isinstance(error, aiohttp.ClientResponseError) else str(error)
    return cause or type(error).__name__
