"""A request without the job's signature, and a response whose body may still be on its way."""

import re
import time
from collections.abc import Callable
from datetime import datetime

from msgspec import Struct

from tierline.blocking_http.bodies import Body, Content, whole
from tierline.blocking_http.connection import HOP_BY_HOP, BadMessage, parse_headers
from tierline.s3.errors import not_implemented
from tierline.s3.limits import MAX_XML
from tierline.s3.messages import SIGNING_PARAMETERS, Headers, decode, parse_query, whole_number
from tierline.s3.replies import parse_error
from tierline.s3.signer import PAYLOAD_HASH, canonical_path
from tierline.s3.xml_documents import DECLARATION, XML_TYPE, error_document, escape
from tierline.store import StoreError
from tierline.store.errors import AccessDenied, ServiceUnavailable

COPY_SOURCE = b"x-amz-copy-source"
READS = (b"GET", b"HEAD")
_MAX_DOCUMENT = 16 * 1024 * 1024
_TOKENS = {b"x-amz-security-token", b"x-amz-s3session-token"}
_SIGNING_HEADERS = HOP_BY_HOP | _TOKENS | {b"host", b"authorization", b"x-amz-date", b"expect"}
_SIGNING_PARAMETERS = SIGNING_PARAMETERS | {"awsaccesskeyid", "signature", "expires", "x-amz-s3session-token"}
_CREDENTIAL = re.compile(rb"([^\s=/]{1,128})/\d{8}/([-\w]{1,63})/s3(?:express)?/aws4_request").search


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
    # What the job signed for, and with.
    region: str = ""
    key_id: str = ""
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
    found = _CREDENTIAL(credential or b"")
    region, key_id = (found[2].decode(), found[1].decode("latin-1")) if found else ("", "")
    signer = credential is not None, region, key_id
    if body is None:
        return Request(method, bucket, key, query, headers, b"", 0, *signer)
    return Request(method, bucket, key, query, headers, body, body.length, *signer, body.on_start is not None)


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
    # Given how many bytes are missing if the body breaks off, it gets those from elsewhere.
    resume: Callable[[int], "Response"] | None = None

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

    def explained(self, hint: str) -> "Response":
        """A refusal with `hint` added to its message. Its status and code stay the origin's."""
        if self.body:
            self.body = self.read().replace(b"</Message>", b" (%s)</Message>" % escape(hint).encode(), 1)
            self.length = len(self.body)
        return self

    def checked(self) -> "Response":
        """Raises the error that it holds, if any."""
        if self.status >= 300 and (failure := parse_error(self.status, self.read())):
            raise failure.error()
        return self


def xml_response(text: bytes, status: int = 200) -> Response:
    return Response(status, XML_TYPE, len(DECLARATION) + len(text), DECLARATION + text)


def error_response(error: StoreError) -> Response:
    return xml_response(error_document(error), error.status)
