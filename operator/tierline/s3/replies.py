"""Reads what an S3 server answers: listings, errors and results."""

import re
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element

from tierline.s3.errors import MalformedXML
from tierline.s3.headers import STORAGE_CLASS, bare_etag
from tierline.s3.xml_documents import parse
from tierline.store import ObjectInfo, Page, StoreError
from tierline.store.errors import ServiceUnavailable

# A slow copy or completion answers 200 at once, and may then give an error. These are definite refusals.
_STATUSES = {
    400: "BadDigest EntityTooLarge EntityTooSmall InvalidArgument InvalidPart InvalidPartOrder InvalidRequest",
    403: "AccessDenied InvalidObjectState",
    404: "NoSuchBucket NoSuchKey NoSuchUpload NoSuchVersion",
    409: "ConditionalRequestConflict",
    412: "PreconditionFailed",
    501: "NotImplemented",
    503: "ServiceUnavailable SlowDown VersionChanged",
}
_STATUS_OF = {code: status for status, codes in _STATUSES.items() for code in codes.split()}
_is_error = re.compile(rb"\s*(<\?xml[^>]*>)?\s*<Error[ >]").match
_MAX_CODE = 64


class Failure(NamedTuple):
    """Code and message are empty if the body gives none."""

    status: int
    code: str
    message: str

    def error(self) -> StoreError:
        code = self.code or f"HTTP{self.status}"
        return StoreError.of(code, self.status, self.message or code)


def parse_error(status: int, body: bytes) -> Failure | None:
    """The error in a reply, even inside a 200. The body must not be an object's."""
    if status < 300 and not _is_error(body):
        return None
    try:
        tree = parse(body)
        code, message = tree.findtext(".//Code", "")[:_MAX_CODE], tree.findtext(".//Message", "")
    except MalformedXML:
        code = message = ""
    return Failure(status if status >= 300 else _STATUS_OF.get(code, 500), code, message)


def parse_result(body: bytes, root: str = "") -> Element:
    """Servers do not agree on the root element's name, but for that of a listing."""
    try:
        return parse(body, root)
    except MalformedXML as error:
        raise ServiceUnavailable(f"the server does not answer as S3 does: {error}") from error


def parse_entries(body: bytes) -> tuple[list[tuple[str, Element]], list[str], str | None]:
    """Of a page of ListObjectsV2: each key with its element, the common prefixes, and the token for the next."""
    tree = parse_result(body, "ListBucketResult")
    decoded: Callable[[str], str] = unquote_plus if tree.findtext("EncodingType") == "url" else str
    objects = [(decoded(entry.findtext("Key", "")), entry) for entry in tree.findall("Contents")]
    prefixes = [decoded(entry.findtext("Prefix", "")) for entry in tree.findall("CommonPrefixes")]
    if tree.findtext("IsTruncated") != "true":
        return objects, prefixes, None
    if not (token := tree.findtext("NextContinuationToken")):
        raise ServiceUnavailable("the server does not page its listings as ListObjectsV2 does")
    return objects, prefixes, token


def parse_listing(body: bytes) -> Page:
    """Its `last` is the server's token."""
    (entries, prefixes, token), objects = parse_entries(body), []
    for key, entry in entries:
        etag, size, modified = parse_facts(entry)
        kind = entry.findtext("StorageClass") or "STANDARD"
        objects.append(ObjectInfo(key, size, etag, modified, {} if kind == "STANDARD" else {STORAGE_CLASS: kind}))
    return Page(objects, prefixes, token)


def parse_facts(entry: Element) -> tuple[str, int, float]:
    """The ETag, size and time of a listed object or part, or of a copy."""
    try:
        size, modified = int(entry.findtext("Size") or 0), parse_time(entry.findtext("LastModified"))
    except ValueError as error:
        raise ServiceUnavailable(f"the server does not answer as S3 does: {error}") from error
    return bare_etag(entry.findtext("ETag", "")), size, modified


@lru_cache(maxsize=256)  # neighbours in a listing were often written in the same second
def parse_time(text: str | None) -> float:
    return datetime.fromisoformat(text).timestamp() if text else 0.0
