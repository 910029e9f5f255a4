"""The meaning of HTTP's range, condition and metadata headers."""

import re
from collections.abc import Iterable
from email.utils import mktime_tz, parsedate_tz

from tierline.s3.errors import InvalidRange
from tierline.s3.messages import Headers
from tierline.store import Attributes, ObjectInfo
from tierline.store.errors import PreconditionFailed

STANDARD_ATTRIBUTES = frozenset(
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"]
)
USER_ATTRIBUTE = "x-amz-meta-"
# Attributes that only an S3 origin keeps. A write may give the first two.
STORAGE_CLASS, TAGGING, VERSION_ID = "x-amz-storage-class", "x-amz-tagging", "x-amz-version-id"
TAG_COUNT = "x-amz-tagging-count"
ENCRYPTION = ("x-amz-server-side-encryption", "x-amz-server-side-encryption-aws-kms-key-id")
PROPERTIES = (STORAGE_CLASS, VERSION_ID, TAG_COUNT, *ENCRYPTION)
CONDITIONS = frozenset([b"if-match", b"if-none-match", b"if-modified-since", b"if-unmodified-since", b"if-range"])
# For agents and mounts, which ask the origin themselves. docs/design/slave.md says what these mean.
UNCHECKED, KNOWN_SIZE, OPEN = b"x-tierline-unchecked", b"x-tierline-size", b"x-tierline-open"

_match_range = re.compile(rb"bytes=(\d{0,30})-(\d{0,30})\s*").fullmatch
# How the headers begin that ask for what only an origin has. A slave refuses them, so an agent sends them upstream.
ORIGIN_FEATURES = (
    b"x-amz-server-side-encryption",
    b"x-amz-object-lock-",
    b"x-amz-grant-",
    b"x-amz-acl",
    b"x-amz-tagging",
    b"x-amz-storage-class",
    b"x-amz-website-redirect-location",
    b"x-amz-write-offset-bytes",
)


def attributes_in(headers: Iterable[tuple[str, str]]) -> Attributes:
    lowered = ((name.lower(), value) for name, value in headers)
    return {name: value for name, value in lowered if name in STANDARD_ATTRIBUTES or name.startswith(USER_ATTRIBUTE)}


def has_own_key(attributes: Attributes) -> bool:
    """Whether it is encrypted otherwise than S3 encrypts everything. Its ETag is then no MD5."""
    return attributes.get(ENCRYPTION[0], "AES256") != "AES256"


def parse_range(header: bytes, size: int) -> tuple[int, int] | None:
    """[start, stop), or None for a header that S3 ignores: a malformed one, or several ranges."""
    match = _match_range(header)
    if match is None:
        return None
    first, last = match.groups()
    if first:
        start = int(first)
        stop = int(last) + 1 if last else size
        if last and stop <= start:
            return None
    elif last:
        start, stop = max(size - int(last), 0), size
    else:
        return None
    if start >= size:
        raise InvalidRange(f"the range lies outside the object's {size} bytes")
    return start, stop if stop < size else size


def bare_etag(text: str) -> str:
    return text.strip().removeprefix("W/").strip('"')


def parse_date(text: str) -> float | None:
    try:
        parts = parsedate_tz(text)
        return mktime_tz(parts) if parts else None
    except (ValueError, OverflowError):
        return None


def is_modified(headers: Headers, info: ObjectInfo, prefix: bytes = b"") -> bool:
    """False if the client has this version already. Raises if it asked for another."""
    if (etags := headers.get(prefix + b"if-match")) is not None:
        if not _lists(etags, info.etag):
            raise PreconditionFailed(f"{info.key} has another ETag")
    elif _changed_since(headers.get(prefix + b"if-unmodified-since"), info):
        raise PreconditionFailed(f"{info.key} was modified after the given time")
    if (etags := headers.get(prefix + b"if-none-match")) is not None:
        return not _lists(etags, info.etag)
    return _changed_since(headers.get(prefix + b"if-modified-since"), info) is not False


def range_applies(headers: Headers, info: ObjectInfo) -> bool:
    validator = headers.get(b"if-range")
    if validator is None:
        return True
    text = validator.decode("latin-1").strip()
    return text.strip('"') == info.etag or parse_date(text) == int(info.modified)


def _lists(header: bytes, etag: str) -> bool:
    return any(bare_etag(one) in ("*", etag) for one in header.decode("latin-1").split(","))


def _changed_since(header: bytes | None, info: ObjectInfo) -> bool | None:
    since = parse_date(header.decode("latin-1")) if header else None
    return None if since is None else int(info.modified) > since
