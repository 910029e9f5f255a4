"""A request without the job's signature, and a response whose body may still be on its way."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime

from msgspec import Struct

from tierline.blocking_http.bodies import Body, Content, whole
from tierline.blocking_http.connection import HOP_BY_HOP, BadMessage, parse_headers
from tierline.blocking_http.signer import PAYLOAD_HASH, canonical_path
from tierline.s3.errors import not_implemented
from tierline.s3.limits import MAX_XML
from tierline.s3.messages import SIGNING_PARAMETERS, Headers, decode, parse_query, whole_number
from tierline.s3.xml_documents import DECLARATION, XML_TYPE, error_document, parse
from tierline.store import StoreError
from tierline.store.errors import AccessDenied, ServiceUnavailable

COPY_SOURCE = b"x-amz-copy-source"
READS = (b"GET", b"HEAD")
_MAX_DOCUMENT = 16 * 1024 * 1024
_SIGNING_HEADERS = HOP_BY_HOP | {b"host", b"authorization", b"x-amz-date", b"x-amz-security-token", b"expect"}
_SIGNING_PARAMETERS = SIGNING_PARAMETERS | {"awsaccesskeyid", "signature", "expires"}
_REGION = re.compile(rb"/\d{8}/([-\w]{1,63})/s3/aws4_request").search


class Request(Struct, frozen=True):
    method: bytes
    bucket: str
    key: str = ""
    query: dict[str, str] = {}
    headers: Headers = {}
    body: Content = b""
    # None if it comes in chunks.
    length: int | None = 0
    signed: bool = True
    # The one that the job signed for.
    region: str = ""
    expects_continue: bool = False

    @property
    def reads(self) -> bool:
        return self.method in READS

    @property
    def path(self) -> bytes:
        return canonical_path(f"/{self.bucket}/{self.key}" if self.key else f"/{self.bucket}")

    def document(self) -> bytes:
        """The body, read whole."""
        try:
            return whole(self.body, MAX_XML)
        except BadMessage as error:
            raise StoreError.of("MaxMessageLengthExceeded", 400, str(error)) from None


def request_of(method: bytes, target: bytes, headers: Headers, body: Body | None) -> Request:
    """It takes `headers` over."""
    path, _, text = target.partition(b"?")
    bucket, _, key = decode(path)[1:].partition("/")
    if not path.startswith(b"/") or (key and not bucket):
        raise StoreError.of("InvalidURI", 400, "the URL must be /bucket/key")
    query = parse_query(text) if text else {}
    credential = headers.get(b"authorization")
    if credential is None and ("X-Amz-Signature" in query or "Signature" in query):
        _check_expiry(query)
        credential = query.get("X-Amz-Credential", "").encode()
        query = {name: value for name, value in query.items() if name.lower() not in _SIGNING_PARAMETERS}
    if headers.get(PAYLOAD_HASH, b"").startswith(b"STREAMING-AWS4-ECDSA"):
        raise not_implemented("chunks signed with Signature Version 4A")
    for name in _SIGNING_HEADERS.intersection(headers):
        del headers[name]
    region = found[1].decode() if (found := _REGION(credential or b"")) else ""
    if body is None:
        return Request(method, bucket, key, query, headers, b"", 0, credential is not None, region)
    expects = body.on_start is not None
    return Request(method, bucket, key, query, headers, body, body.length, credential is not None, region, expects)


def _check_expiry(query: dict[str, str]) -> None:
    if "Signature" in query:
        end: float = whole_number(query.get("Expires", ""), "Expires")
    else:
        try:
            end = datetime.fromisoformat(query.get("X-Amz-Date", "")).timestamp()
        except ValueError:
            raise AccessDenied("a presigned URL needs an X-Amz-Date such as 20260131T235959Z") from None
        end += whole_number(query.get("X-Amz-Expires", ""), "X-Amz-Expires")
    if time.time() > end:
        raise AccessDenied("Request has expired")


class Response(Struct):
    """Whoever has one must close it, or hand it on."""

    status: int
    # Whole header lines, without the body's framing.
    lines: bytes = b""
    length: int | None = 0
    body: Content = b""
    release: Callable[[], None] | None = None

    @property
    def headers(self) -> Headers:
        return parse_headers(self.lines[:-2])

    def close(self) -> None:
        if release := self.release:
            self.release = None
            release()

    def read(self) -> bytes:
        """A document. The response is closed, and can still be passed on."""
        try:
            self.body = whole(self.body, _MAX_DOCUMENT)
        except OSError as error:
            raise ServiceUnavailable(f"the reply cannot be read: {error}") from error
        finally:
            self.close()
        self.length = len(self.body)
        return self.body

    def checked(self) -> "Response":
        """Raises the error that it holds, if any."""
        if self.status < 300:
            return self
        text, code, message = self.read(), f"HTTP{self.status}", ""
        with suppress(StoreError):
            tree = parse(text)
            code, message = tree.findtext(".//Code") or code, tree.findtext(".//Message") or ""
        raise StoreError.of(code, self.status, message or code)


def xml_response(text: bytes, status: int = 200) -> Response:
    return Response(status, XML_TYPE, len(DECLARATION) + len(text), DECLARATION + text)


def error_response(error: StoreError) -> Response:
    return xml_response(error_document(error), error.status)
